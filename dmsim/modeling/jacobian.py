"""Jacobians that are checked against differences on both sides of the point.

A symbolic slope can be wrong where a formula has a corner and its value does not: that of
sign(β)·T(|β|) at 0 is 0. Where the two sides agree they are right, and the symbolic value is kept
only for its extra digits. Where they differ the point is on a corner, and their mean is used.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.differences import ROUNDOFF, Differences, Stencil
from dmsim.modeling.quantization import staircases
from dmsim.modeling.small_scales import differs_nearby, local_slopes
from dmsim.modeling.tracing.evaluation import Evaluator

# Relative steps. A finer one is tried only for the entries that a coarser one did not decide,
# as when a table's breakpoint lies within it.
_STEPS = (1e-5, 1e-8, 1e-11, 1e-14)
# With no symbolic slope, a wide step gives the most digits wherever the model is smooth over it.
_WIDE_STEP = 1e-2
# An entry is smooth if its estimates agree this closely, which is far finer than a margin needs.
_SMOOTH = 1e-5
# It is on a corner if each side's slope changes by less than this share of the gap between them.
_STRAIGHT = 1e-3
# Estimates that disagree by more than this share of the slope say nothing about it.
_USABLE = 0.05
# A slope with a larger relative error could show in a margin's third digit, and gets a note.
_ROUGH = 1e-3
# A wrong symbolic slope is wrong by a whole term, so one this near the differences is right.
_CONFIRMED = 1e-4
# Terms that cancel leave rounding noise, which has corners and jumps of its own. A change of slope
# below this share of its equation's slopes is such noise.
_NOISE = 1e-11
# The relative error of slopes from differences, and the most that is claimed for rounded ones: a
# loop takes poles that near the origin to be at it.
_DIFFERENCE_ACCURACY, _ROUNDED_ACCURACY = 1e-9, 1e-6


class Jacobian(NamedTuple):
    """Slopes, indexed [result, column], with masks of the entries that need a note.

    Attributes:
        corner, rough, jump: The entries on a corner, with few digits, or at a jump.
        coarse: Those that move in steps too coarse to take a slope through.
        narrow: Those with one slope very near the point, and a clear other one beyond.
        accuracy: The slopes' relative error, or 0 if it is only that of rounding.
        resolution: The height of each result's steps; 0 if it moves smoothly.
    """

    slopes: Array
    corner: Array
    rough: Array
    jump: Array
    coarse: Array
    narrow: Array
    accuracy: float
    resolution: Array


def checked_jacobian(
    evaluate: Evaluator, args: Array, columns: Array, searched: Sequence[int] = ()
) -> Jacobian:
    """The slopes of every result with respect to the arguments in `columns`.

    A difference that spans a whole number of steps gives the right slope, and no sign of them.
    So the results that need a `resolution` can be `searched` for steps along every slope.
    """
    with np.errstate(all="ignore"):
        stencil, symbolic = Stencil(evaluate, args, columns), evaluate.jacobian(args)
        first = stencil.differences(_STEPS[0])
        if symbolic is None:
            roundoff = _roundoff(stencil.results, first.outer, stencil.magnitudes[columns])
        else:
            roundoff = _roundoff(stencil.results, symbolic, stencil.magnitudes)
            symbolic = symbolic[:, columns]
        noise = roundoff / first.steps
        smooth = first.spread <= _SMOOTH * np.abs(first.central) + noise
        if symbolic is None or not smooth.all():
            found = _refined(stencil, first, roundoff, symbolic)
        else:
            agrees = _confirms(first.central, first.spread + noise, symbolic)
            slopes = np.where(agrees, symbolic, first.central)
            accuracy = 0.0 if agrees.all() else _DIFFERENCE_ACCURACY
            none = ~smooth
            found = Jacobian(slopes, none, none, none, none, none, accuracy, np.zeros(len(slopes)))
        if evaluate.may_round:
            stepless = smooth.copy()
            for row in searched:
                stepless[row] &= found.slopes[row] == 0
            found = _through_steps(found, stencil, stepless, roundoff)
        return _nearest(found, stencil, smooth, roundoff, symbolic)


def _nearest(
    found: Jacobian, stencil: Stencil, smooth: Array, roundoff: Array, symbolic: Array | None
) -> Jacobian:
    """The Jacobian with the slopes that fine differences agree on, where wider ones hid them."""
    if not found.accuracy:
        return found
    if symbolic is None:
        doubted = ~smooth | differs_nearby(stencil, found.slopes, roundoff)
    else:
        # A symbolic slope that is wrong at the point alone is right a hair's breadth away.
        beside = stencil.args.copy()
        beside[stencil.columns] += 1e-15 * stencil.magnitudes[stencil.columns] + 1e-30
        nearby = stencil.evaluate.jacobian(beside)
        assert nearby is not None
        doubted = np.abs(nearby[:, stencil.columns] - found.slopes) > _ROUGH * np.abs(found.slopes)
    doubted &= ~(found.corner | found.jump)
    if not doubted.any():
        return found
    slopes, rough, coarse, narrow = (
        array.copy() for array in (found.slopes, found.rough, found.coarse, found.narrow)
    )
    accuracy, negligible = found.accuracy, _NOISE * _scale(slopes, stencil) / stencil.sizes
    for row, column, slope, error in local_slopes(stencil, found.slopes, doubted, roundoff):
        entry = row, column
        # A tiny dead zone that was bridged has its note already.
        if abs(slope - slopes[entry]) <= negligible[entry] or (rough[entry] and not slope):
            continue
        narrow[entry] = smooth[entry]
        # A flat spot in a clear slope is most often a guard, as in y·|y|/(|y| + 1e-12).
        if not narrow[entry] or abs(slope) > abs(slopes[entry]):
            slopes[entry], coarse[entry], rough[entry] = slope, False, error > _ROUGH * abs(slope)
            accuracy = max(accuracy, min(error / abs(slope or 1.0), _ROUNDED_ACCURACY))
    return found._replace(
        slopes=slopes, rough=rough, coarse=coarse, narrow=narrow, accuracy=accuracy
    )


def _through_steps(found: Jacobian, stencil: Stencil, smooth: Array, roundoff: Array) -> Jacobian:
    """The Jacobian with mean slopes for the entries that move in steps."""
    slopes, corner, rough, jump, coarse = (array.copy() for array in found[:5])
    accuracy, resolution = found.accuracy, found.resolution.copy()
    scale = _scale(slopes, stencil)
    for row, column, height, slope, error in staircases(stencil, found.slopes, smooth, roundoff):
        entry = row, column
        resolution[row] = max(resolution[row], height)
        if height <= ROUNDOFF * scale[row, 0]:
            continue
        if error > max(_USABLE * abs(slope), abs(slope - slopes[entry]) / 2):
            coarse[entry] = True
            continue
        slopes[entry], corner[entry], jump[entry] = slope, False, False
        rough[entry] = error > _ROUGH * abs(slope)
        accuracy = max(accuracy, min(error / abs(slope or error), _ROUNDED_ACCURACY))
    return Jacobian(slopes, corner, rough, jump, coarse, found.narrow, accuracy, resolution)


def _scale(slopes: Array, stencil: Stencil) -> Array:
    """How far each result moves if every argument changes by its own size, as a column."""
    # The least value stands in for an equation whose terms all cancel.
    moves = np.where(np.isfinite(slopes), np.abs(slopes), 0.0) @ stencil.sizes
    return np.maximum(moves, 1e-6)[:, None]


def _roundoff(results: Array, slopes: Array, magnitudes: Array) -> Array:
    """Each result's rounding error, as a column. Slope times argument estimates each term."""
    terms = np.where(np.isfinite(slopes), np.abs(slopes), 0.0) @ magnitudes
    return (ROUNDOFF * (np.abs(results) + terms))[:, None]


def _confirms(differences: Array, error: Array, symbolic: Array) -> Array:
    return np.abs(symbolic - differences) <= _CONFIRMED * np.abs(differences) + 3 * error


def _refined(
    stencil: Stencil, first: Differences, roundoff: Array, symbolic: Array | None
) -> Jacobian:
    """The slopes by ever finer steps, until each entry shows itself smooth or on a corner."""
    slopes, error = first.central.copy(), np.full(first.central.shape, np.inf)
    pending, corner = np.ones(slopes.shape, bool), np.zeros(slopes.shape, bool)
    steepest, went_flat = np.zeros(slopes.shape), corner.copy()
    scale, last_steps = _scale(first.outer, stencil), first.steps.copy()
    negligible = _NOISE * scale / stencil.sizes
    if symbolic is None:
        wide = stencil.differences(_WIDE_STEP)
        usable = wide.spread < _USABLE * np.abs(wide.central)
        slopes[usable], error[usable] = wide.central[usable], wide.spread[usable]
    for step in _STEPS:
        among = np.flatnonzero(pending.any(axis=0))
        if not len(among):
            break
        found = first if step == _STEPS[0] else stencil.differences(step, among)
        noise, size = roundoff / found.steps, np.abs(found.central)
        smooth = found.spread <= _SMOOTH * size + noise
        gap = np.abs(found.left - found.right)
        on_corner = ~smooth & (found.curvature <= _STRAIGHT * gap + noise)
        # Below a model's own resolution nothing moves, which is no proof of a zero slope.
        flat = (found.steepest == 0) & (error[:, among] < np.inf) & (step != _STEPS[0])
        decided = (smooth | on_corner) & ~flat
        new_error = np.where(on_corner, 0.0, found.spread) + noise
        improved = (new_error < _USABLE * size) & (new_error < error[:, among])
        taken = pending[:, among] & (decided | improved)
        estimate = np.where(on_corner, (found.left + found.right) / 2, found.central)
        slopes[:, among] = np.where(taken, estimate, slopes[:, among])
        error[:, among] = np.where(taken, new_error, error[:, among])
        corner[:, among] |= pending[:, among] & on_corner & (gap > negligible[:, among])
        went_flat[:, among] |= pending[:, among] & flat
        steepest[:, among], last_steps[among] = found.steepest, found.steps
        pending[:, among] &= ~decided

    # Where no step gave a slope, the differences grew as the step shrank, as they do across a
    # jump, or else they shrank with it, as those of x·|x| do, and the slope is zero.
    unknown = pending & (error == np.inf)
    jump = unknown & ~(steepest <= first.steepest)
    slopes[unknown] = np.where(jump, first.outer, 0.0)[unknown]
    jump &= ~(steepest * last_steps <= ROUNDOFF * scale)
    rough = pending & ~unknown & (went_flat | (error > _ROUGH * np.abs(slopes)))
    rough &= np.abs(slopes) > negligible
    # An estimate with more digits replaces the fine differences wherever they confirm it.
    if symbolic is None:
        better = wide.central
        agrees = (np.abs(better - slopes) <= error / 16) & (wide.spread <= error) & ~unknown
    else:
        better, agrees = symbolic, _confirms(slopes, error, symbolic)
        # On a corner, the symbolic slope may be that of one side rather than the mean.
        agrees &= ~corner | (np.abs(better - slopes) <= 1e-9 * np.abs(slopes))
        rough &= ~agrees
    agrees &= ~jump
    accuracy = 0.0 if symbolic is not None and agrees.all() else _DIFFERENCE_ACCURACY
    slopes, none = np.where(agrees, better, slopes), np.zeros(slopes.shape, bool)
    return Jacobian(slopes, corner, rough, jump, none, none, accuracy, np.zeros(len(slopes)))
