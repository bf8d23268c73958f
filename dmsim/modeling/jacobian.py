"""Jacobians that are checked against differences on both sides of the point.

A symbolic slope can be wrong where a formula has a corner and its value does not: that of
sign(β)·T(|β|) at 0 is 0. Where the two sides agree they are right, and the symbolic value is kept
only for its extra digits. Where they differ the point is on a corner, and their mean is used.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import EPS, Array
from dmsim.modeling.differences import Differences, Stencil
from dmsim.modeling.tracing.evaluation import Evaluator

# Relative steps. A finer one is tried only for the entries that a coarser one did not decide,
# as when a table's breakpoint lies within it.
_STEPS = (1e-5, 1e-8, 1e-11, 1e-14)
# With no symbolic slope, a wide step gives the most digits wherever the model is smooth over it.
_WIDE_STEP = 1e-2
# The rounding error of a result, relative to its terms: that of a few dozen operations.
_ROUNDOFF = 32 * EPS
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


class Jacobian(NamedTuple):
    """Slopes, and masks of the entries on a corner, with few digits, or at a jump."""

    slopes: Array
    corner: Array
    rough: Array
    jump: Array
    exact: bool


def checked_jacobian(evaluate: Evaluator, args: Array, columns: Array) -> Jacobian:
    """The slopes of every result with respect to the arguments in `columns`."""
    with np.errstate(all="ignore"):
        stencil, symbolic = Stencil(evaluate, args, columns), evaluate.jacobian(args)
        first = stencil.differences(_STEPS[0])
        if symbolic is None:
            roundoff = _roundoff(stencil.results, first.outer, stencil.magnitudes[columns])
            return _refined(stencil, first, roundoff, None)
        roundoff, symbolic = (
            _roundoff(stencil.results, symbolic, stencil.magnitudes),
            symbolic[:, columns],
        )
        noise = roundoff / first.steps
        smooth = first.spread <= _SMOOTH * np.abs(first.central) + noise
        if not smooth.all():
            return _refined(stencil, first, roundoff, symbolic)
        agrees = _confirms(first.central, first.spread + noise, symbolic)
        slopes = np.where(agrees, symbolic, first.central)
        return Jacobian(slopes, ~smooth, ~smooth, ~smooth, bool(agrees.all()))


def _roundoff(results: Array, slopes: Array, magnitudes: Array) -> Array:
    """Each result's rounding error, as a column. Slope times argument estimates each term."""
    terms = np.where(np.isfinite(slopes), np.abs(slopes), 0.0) @ magnitudes
    return (_ROUNDOFF * (np.abs(results) + terms))[:, None]


def _confirms(differences: Array, error: Array, symbolic: Array) -> Array:
    return np.abs(symbolic - differences) <= _CONFIRMED * np.abs(differences) + 3 * error


def _refined(
    stencil: Stencil, first: Differences, roundoff: Array, symbolic: Array | None
) -> Jacobian:
    """The slopes by ever finer steps, until each entry shows itself smooth or on a corner."""
    slopes, error = first.central.copy(), np.full(first.central.shape, np.inf)
    pending, corner = np.ones(slopes.shape, bool), np.zeros(slopes.shape, bool)
    steepest, went_flat = np.zeros(slopes.shape), corner.copy()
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
        corner[:, among] |= pending[:, among] & on_corner
        went_flat[:, among] |= pending[:, among] & flat
        steepest[:, among] = found.steepest
        pending[:, among] &= ~decided

    # Where no step gave a slope, the differences grew as the step shrank, as they do across a
    # jump, or else they shrank with it, as those of x·|x| do, and the slope is zero.
    unknown = pending & (error == np.inf)
    jump = unknown & ~(steepest <= first.steepest)
    slopes[unknown] = np.where(jump, first.outer, 0.0)[unknown]
    rough = pending & ~unknown & (went_flat | (error > _ROUGH * np.abs(slopes)))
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
    exact = symbolic is not None and bool(agrees.all())
    return Jacobian(np.where(agrees, better, slopes), corner, rough, jump, exact)
