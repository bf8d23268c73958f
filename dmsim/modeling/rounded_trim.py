"""The trim of a model that is rounded, or computed in single precision.

The usual differences are too fine for it, and the usual tolerance is finer than its steps.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from dmsim._errors import listing
from dmsim._notes import Note
from dmsim._notes.models import COARSE_TRIM
from dmsim.linear.arrays import Array
from dmsim.modeling.jacobian import checked_jacobian
from dmsim.modeling.root_finding import Attempt, Problem, newton, solve, uncertainty
from dmsim.modeling.trim_equations import TrimEquations

# Relative steps that span many steps of six digits. The first stays within most limits, and the
# second sees a weak term.
_WIDTHS = (1e-4, 1e-2)
# Over a relative step of 1e-4, a smooth model's fourth differences are near 1e-12 of its first
# ones, and those of single precision near 1e-3.
_SCATTER = 1e-7
# The best point may miss by a step, and by as much again for each other rounded term.
_STEPS_ALLOWED = 3.0
# Slopes change with the trim, so a larger relative error could show in a margin's third digit.
_COARSE = 1e-3
# Each round takes the slopes anew. The first usually starts beside the root.
_ROUNDS = 4


def looks_rounded(equations: TrimEquations, values: Array) -> bool:
    """Whether the residuals scatter about a smooth curve, along a short line from `values`."""
    direction = np.where(values, np.abs(values), 1.0) * np.cos(2.4 * np.arange(len(values)) + 1)
    line = np.array([equations.residual(values + 1e-4 * k * direction) for k in range(1, 13)])
    # The median ignores a corner or a jump on the way.
    scatter = np.median(np.abs(np.diff(line, 4, axis=0)), axis=0)
    return bool((scatter > _SCATTER * np.ptp(line, axis=0) + 1e-13 * np.abs(line[0])).any())


def solve_rounded(
    equations: TrimEquations, problem: Problem
) -> tuple[Attempt, tuple[Note, ...]] | None:
    """A root to within the model's steps, and any note; None if it has no steps, or no root."""
    fine, coarse = (replace(problem, jacobian=partial(_wide_slopes, problem, w)) for w in _WIDTHS)
    for wide in (fine, coarse):
        if found := _polished(equations, problem, newton(wide, equations.start).values):
            return found
    if not looks_rounded(equations, equations.start + 0.01):
        return None
    return _polished(equations, problem, solve(fine, equations.start).values)


def _wide_slopes(problem: Problem, width: float, values: Array) -> Array:
    base = problem.residual(values)
    slopes = np.zeros((len(base), len(values)))
    for j in problem.unknown:
        trial, step = values.copy(), width * max(abs(values[j]), 1.0)
        trial[j] += step if values[j] + step <= problem.high[j] else -step
        slopes[:, j] = (problem.residual(trial) - base) / (trial[j] - values[j])
    return slopes


def _polished(
    equations: TrimEquations, problem: Problem, values: Array
) -> tuple[Attempt, tuple[Note, ...]] | None:
    """Newton's method with slopes taken through the steps, and a tolerance to suit them."""
    searched: list[int] = []
    for _ in range(_ROUNDS):
        args, columns = equations.args(values), np.arange(len(values))
        sizes = np.maximum(np.abs(values), 1.0)
        taken = checked_jacobian(equations.evaluate, args, columns, searched)
        steps = _STEPS_ALLOWED * taken.resolution[equations.rows]
        slopes = taken.slopes[equations.rows] - equations.own
        fixed = replace(problem, jacobian=partial(_constant, slopes))
        errors = uncertainty(fixed, here := newton(fixed, values, steps=0), steps)
        # What the steps leave uncertain in the unknowns shows in the exact equations too.
        allowed = steps + np.abs(here.slopes[:, problem.unknown]) @ errors
        found = newton(replace(fixed, resolution=allowed), values, steps=10)
        # The slopes and steps hold only near where they were taken.
        if found.solved and (np.abs(found.values - values) <= _WIDTHS[-1] * sizes).all():
            coarse = problem.unknown[errors / _STEPS_ALLOWED > _COARSE * sizes[problem.unknown]]
            names = listing(equations.names[k] for k in coarse)
            return found, (COARSE_TRIM(signals=names),) if len(coarse) else ()
        # A miss that steps could not explain is a trim out of reach.
        if (np.abs(found.residual) > _COARSE * (np.abs(found.slopes) @ sizes))[found.unmet].any():
            break
        unmet = [row for row in equations.rows[found.unmet].tolist() if row not in searched]
        if not unmet and (not steps.any() or (found.values == values).all()):
            break
        values, searched = found.values, searched + unmet
    return None


def _constant(slopes: Array, values: Array) -> Array:
    return slopes
