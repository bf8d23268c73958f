"""Jacobians that are checked against differences on both sides of the point.

A symbolic slope can be wrong where a formula has a corner and its value does not: that of
sign(β)·T(|β|) at 0 is 0. Where the two sides agree they are right, and the symbolic value is kept
only for its extra digits. Where they differ the point is on a corner, and their mean is used.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import EPS, Array
from dmsim.modeling.tracing.evaluation import Evaluator

# Relative steps. A finer one is tried only for the entries that a coarser one left in doubt.
_STEPS = (1e-5, 1e-8, 1e-11, 1e-14)
_COARSE_STEP = 1e-2
_OFFSETS = np.array([1.0, -1.0, 2.0, -2.0])


class Jacobian(NamedTuple):
    """Slopes, and masks of the entries on a corner, with few digits, or at a jump."""

    slopes: Array
    corner: Array
    rough: Array
    jump: Array
    exact: bool


class _Differences:
    """Slopes from two steps to each side, indexed [result, column]."""

    def __init__(self, evaluate: Evaluator, args: Array, columns: Array, steps: Array) -> None:
        rows = np.tile(args, (4, len(columns), 1))
        rows[:, np.arange(len(columns)), columns] += _OFFSETS[:, None] * steps
        values = evaluate.each(rows.reshape(-1, len(args))).reshape(4, len(columns), -1)
        ratios = (values - evaluate(args)) / (_OFFSETS[:, None] * steps)[:, :, None]
        up, down, far_up, far_down = ratios.transpose(0, 2, 1)
        self.steps = steps
        self.left, self.right = 2 * down - far_down, 2 * up - far_up
        self.bend = np.maximum(np.abs(far_up - up), np.abs(far_down - down))
        near, far = (up + down) / 2, (far_up + far_down) / 2
        self.central = (4 * near - far) / 3
        self.doubt = np.maximum(np.abs(self.left - self.right), np.abs(far - near))
        self.beyond = 2 * far - near  # The slope between the two steps, which no jump at 0 enters.
        self.steepest = np.maximum(np.abs(up), np.abs(down))


def checked_jacobian(evaluate: Evaluator, args: Array, columns: Array) -> Jacobian:
    """The slopes of every result with respect to the arguments in `columns`."""
    with np.errstate(all="ignore"):
        return _checked(evaluate, args, columns)


def _confirms(differences: Array, slack: Array, symbolic: Array) -> Array:
    return np.abs(symbolic - differences) <= 1e-4 * np.abs(differences) + 3 * slack


def _checked(evaluate: Evaluator, args: Array, columns: Array) -> Jacobian:
    results, symbolic = evaluate(args), evaluate.jacobian(args)
    values = np.abs(args)
    values[evaluate.offsets] = np.abs(results[evaluate.after])  # An offset adds to its tap.
    sizes = np.maximum(values[columns], 1.0)

    def differences(step: float, among: Array | slice = slice(None)) -> _Differences:
        steps = np.maximum(step * sizes, 1e-11 * values[columns])[among]
        at = values[columns][among]  # A step that adds to the argument without rounding.
        return _Differences(evaluate, args, columns[among], (at + steps) - at)

    first = differences(_STEPS[0])
    known, terms = (first.beyond, values[columns]) if symbolic is None else (symbolic, values)
    rounding = (
        32 * EPS * (np.abs(results) + np.where(np.isfinite(known), np.abs(known), 0.0) @ terms)
    )[:, None]

    if symbolic is not None:  # Most trims are smooth all round, and need nothing more.
        size, noise = np.abs(first.central), rounding / first.steps
        if (smooth := first.doubt <= 1e-5 * size + noise).all():
            better = symbolic[:, columns]
            agrees = _confirms(first.central, first.doubt + noise, better)
            slopes = np.where(agrees, better, first.central)
            return Jacobian(slopes, ~smooth, ~smooth, ~smooth, bool(agrees.all()))

    slopes, slack = first.central.copy(), np.full(first.central.shape, np.inf)
    pending, corner = np.ones(slopes.shape, bool), np.zeros(slopes.shape, bool)
    steepest, faded = np.zeros(slopes.shape), corner.copy()
    coarse = differences(_COARSE_STEP) if symbolic is None else None
    if coarse is not None:
        trusted = coarse.doubt < 0.05 * np.abs(coarse.central)
        slopes[trusted], slack[trusted] = coarse.central[trusted], coarse.doubt[trusted]
    for step in _STEPS:
        among = np.flatnonzero(pending.any(axis=0))
        if not len(among):
            break
        found = first if step == _STEPS[0] else differences(step, among)
        noise, size = rounding / found.steps, np.abs(found.central)
        smooth = found.doubt <= 1e-5 * size + noise
        # Each side is straight, and they differ by far more than either bends.
        kinked = ~smooth & (found.bend <= 1e-3 * np.abs(found.left - found.right) + noise)
        # Below a model's own resolution nothing moves, which is no proof of a zero slope.
        vanished = (found.steepest == 0) & (slack[:, among] < np.inf) & (step != _STEPS[0])
        settled = (smooth | kinked) & ~vanished
        doubt = np.where(kinked, 0.0, found.doubt) + noise
        improved = (doubt < 0.05 * size) & (doubt < slack[:, among])
        taken = pending[:, among] & (settled | improved)
        estimate = np.where(kinked, (found.left + found.right) / 2, found.central)
        slopes[:, among] = np.where(taken, estimate, slopes[:, among])
        slack[:, among] = np.where(taken, doubt, slack[:, among])
        corner[:, among] |= pending[:, among] & kinked
        faded[:, among] |= pending[:, among] & vanished
        steepest[:, among] = found.steepest
        pending[:, among] &= ~settled

    lost = pending & (slack == np.inf)
    jump = lost & ~(steepest <= first.steepest)
    slopes[lost] = np.where(jump, first.beyond, 0.0)[lost]
    rough = pending & ~lost & (faded | (slack > 1e-3 * np.abs(slopes)))
    # A better estimate replaces the differences wherever they confirm it.
    if coarse is not None:
        better, agrees = coarse.central, np.abs(coarse.central - slopes) <= slack / 16
        agrees &= (coarse.doubt <= slack) & ~lost
    else:
        better = known[:, columns]
        agrees = _confirms(slopes, slack, better)
        agrees &= ~corner | (np.abs(better - slopes) <= 1e-9 * np.abs(slopes))
        rough &= ~agrees
    agrees &= ~jump
    exact = coarse is None and bool(agrees.all())
    return Jacobian(np.where(agrees, better, slopes), corner, rough, jump, exact)
