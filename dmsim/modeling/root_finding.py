"""A root finder for trims: bounded, indifferent to units, and able to leave a saturation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dmsim.linear.arrays import Array

_RESTARTS = 6
# Newton's method aims for residuals this small, relative to the terms that make up each.
_TOLERANCE = 1e-13
# A residual up to this many tolerances is accepted, since constants that cancel, such as weight
# and lift, add rounding that the slopes do not show.
_ACCEPTED = 1e4
# A residual below this is accepted without asking whether the slopes can be believed.
_NEGLIGIBLE = 1e-11
# Scaled equations count as dependent beyond this condition number's reciprocal.
_RANK_TOLERANCE = 1e-11
# A variable that makes up less than this share of an equation has no effect on it.
_NO_EFFECT = 1e-9
# A variable with less than this share of its effect left has reached the end of its range.
_SATURATED = 1e-6
# How often one search may leave a saturation, and how many equations it solves each time.
_MOST_ESCAPES = 6
# A root this many times a guess's size away from it may have been reached by a step along a slope
# that should be zero. One that is nearer by the second factor replaces it.
_FAR, _NEARER = 30.0, 10.0


@dataclass(frozen=True)
class Problem:
    """Equations in the variables `unknown` of a longer vector, whose other entries stay put.

    `owners` gives, for each equation, the variable whose rate it is, or −1. `resolution` is
    the residual that each must be allowed because the model moves in steps.
    """

    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    unknown: Array
    low: Array
    high: Array
    owners: Array
    resolution: Array | float = 0.0


class Attempt(NamedTuple):
    """Where a search ended. `errors` are the residuals in units of their tolerances."""

    values: Array
    residual: Array
    errors: Array
    slopes: Array

    @property
    def unmet(self) -> Array:
        """Which equations are not met."""
        return ~(self.errors <= _ACCEPTED)

    @property
    def solved(self) -> bool:
        """Whether every equation is met."""
        return bool(self.errors.max(initial=0.0) <= _ACCEPTED)


def solve(problem: Problem, start: Array) -> Attempt:
    """A root near the start, or else the nearest miss."""
    found = _any_root(problem, start)
    return _nearest_root(problem, start, found) if found.solved else found


def _any_root(problem: Problem, start: Array) -> Attempt:
    first = newton(problem, start)
    if first.solved or not len(problem.unknown):
        return first
    weights = _equilibrated(_assess(problem, start).slopes[:, problem.unknown], start, problem)[0]
    attempts = [first, newton(problem, _trust_region(problem, start, weights))]
    for guess in _other_guesses(problem, start):
        if attempts[-1].solved:
            break
        attempts.append(newton(problem, guess, steps=25))
    if attempts[-1].solved:
        return attempts[-1]
    return min(
        attempts,
        key=lambda found: np.nan_to_num(_sum_of_squares(weights * found.residual), nan=1e300),
    )


def _other_guesses(problem: Problem, start: Array) -> Iterator[Array]:
    """Points ever farther from the start. A fixed seed keeps results repeatable."""
    generator = np.random.default_rng(0)
    for k in range(_RESTARTS):
        guess, moved = start.copy(), problem.unknown
        spread = 0.03 * 2.5**k * np.where(start[moved], np.abs(start[moved]), 1.0)
        spread = np.minimum(spread, (problem.high - problem.low)[moved] / 3)
        guess[moved] += spread * generator.standard_normal(len(moved))
        yield np.clip(guess, problem.low, problem.high)


def _nearest_root(problem: Problem, start: Array, found: Attempt) -> Attempt:
    """The root that was found, unless it is far off and there is a much nearer one.

    A saturation hides the slope that leads to the near root, and leaves only stray ones.
    """

    def distances(attempt: Attempt) -> Array:
        return np.abs(attempt.values - start) / np.maximum(np.abs(start), 1.0)

    if distances(found).max() <= _FAR:
        return found
    far, first = np.flatnonzero(distances(found) > _FAR), _assess(problem, start)
    # Equations that are linear, near the start on both sides and far from it, have no other root:
    # the unknown is simply large.
    near = _FAR / distances(found).max()
    if all(
        np.allclose(
            problem.residual(start + share * (found.values - start)),
            (1 - share) * first.residual,
            rtol=1e-6,
            atol=_NEGLIGIBLE,
        )
        for share in (-near, near, 0.5)
    ):
        return found
    pairs = [(int(i), int(j)) for j in far for i in np.flatnonzero(first.unmet)][:_MOST_ESCAPES]
    guesses = [_root_along(problem, start, i, j) for i, j in pairs]
    guesses += _other_guesses(problem, start)
    attempts = [newton(problem, guess, steps=25) for guess in guesses if guess is not None]
    roots = [found, *(attempt for attempt in attempts if attempt.solved)]
    # The variables that went far decide, since others may have to be large at every root.
    reach = distances(found).argmax()
    nearest = min(roots, key=lambda root: distances(root)[reach])
    if distances(nearest).max() > distances(found).max():
        return found
    return nearest if _NEARER * distances(nearest)[reach] < distances(found)[reach] else found


def uncertainty(problem: Problem, found: Attempt, resolution: Array) -> Array:
    """How far each unknown could be from the root, if the residuals are known only so finely."""
    slopes = found.slopes[:, problem.unknown]
    rows, columns = _equilibrated(slopes, found.values, problem)
    inverse = np.linalg.pinv(rows[:, None] * slopes * columns, _RANK_TOLERANCE)
    return columns * (np.abs(inverse) @ (rows * resolution))


def is_unique(problem: Problem, found: Attempt) -> bool:
    """Whether the equations fix every unknown that they depend on at all."""
    slopes = found.slopes[:, problem.unknown]
    rows, columns = _equilibrated(slopes, found.values, problem)
    scaled = (rows[:, None] * slopes * columns)[:, slopes.any(axis=0)]
    if not scaled.size:
        return True
    return _least_norm(scaled, found.residual)[1] == scaled.shape[1]


def saturating(problem: Problem, start: Array, found: Attempt) -> list[int]:
    """The unknowns that ran out along a saturation, to where going as far again changes nothing."""
    slopes, moved = np.abs(found.slopes), np.abs(found.values - start)
    terms = slopes @ np.maximum(np.abs(found.values), 1.0)
    idle = (slopes * moved <= _SATURATED * terms[:, None]).all(axis=0) & (moved > _NEGLIGIBLE)
    culprits = []
    for j in np.flatnonzero(idle).tolist():
        back, onward = found.values.copy(), found.values.copy()
        back[j] = start[j]
        onward[j] = np.clip(2 * found.values[j] - start[j], problem.low[j], problem.high[j])
        gained = np.abs(problem.residual(back) - found.residual)
        # Over a short way an unknown changes little too, but then it does so in both directions.
        if (row := gained > _NEGLIGIBLE + _SATURATED * terms).any():
            left = np.abs(problem.residual(onward) - found.residual)
            culprits += [j] if (left <= _SATURATED * gained)[row].all() else []
    return culprits


def _sum_of_squares(vector: Array) -> float:
    return float(vector @ vector)


def _assess(problem: Problem, values: Array, residual: Array | None = None) -> Attempt:
    residual = problem.residual(values) if residual is None else residual
    slopes = problem.jacobian(values)
    if not math.isfinite(slopes.sum()):
        slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    sizes = np.abs(slopes)
    # Each residual is measured against the terms that make it up, so that units do not matter.
    # The second part gives a tolerance to an equation whose terms are all zero at the root.
    total = sizes.sum(axis=1)
    allowed = _TOLERANCE * (sizes @ np.abs(values) + np.where(total, np.minimum(total, 1.0), 1e-3))
    allowed += problem.resolution / _ACCEPTED
    return Attempt(values, residual, np.abs(residual) / allowed, slopes)


def _equilibrated(slopes: Array, values: Array, problem: Problem) -> tuple[Array, Array]:
    """Row and column factors that bring the largest entry of each row and column near 1."""
    sizes = np.abs(slopes)
    largest = (sizes * np.maximum(np.abs(values[problem.unknown]), 1.0)).max(axis=1, initial=0.0)
    rows = 1 / (largest + (largest == 0))
    largest = (sizes * rows[:, None]).max(axis=0, initial=0.0)
    return rows, 1 / (largest + (largest == 0))


def newton(problem: Problem, start: Array, steps: int = 80) -> Attempt:
    """Newton's method from one start."""
    unknown, now, escapes = problem.unknown, _assess(problem, start), 0
    for _ in range(steps if len(unknown) and len(now.residual) else 0):
        if not 1 < now.errors.max() < np.inf:
            break
        # A saturated equation shows no slope. The step solves the others, and only when it gains
        # no more is a way out of the saturation searched for.
        better = _step(problem, now)
        if better is None and not now.solved and escapes < _MOST_ESCAPES:
            better, escapes = _escape(problem, now), escapes + 1
        if better is None:
            break
        now = better
    if now.solved and np.abs(now.residual).max(initial=0.0) > _NEGLIGIBLE:
        # Beside an infinite slope, as at the edge of a square root, the tolerance is infinite too.
        # So the residual must also be small beside the change that a finite step makes.
        change = np.zeros(len(now.residual))
        for step in np.diag(1e-6 * np.maximum(np.abs(now.values), 1.0)):
            changes = [problem.residual(now.values + side) - now.residual for side in (step, -step)]
            change += np.nan_to_num(np.fmax(*np.abs(changes)), posinf=0.0)
        allowed = 1e-3 * change + _NEGLIGIBLE + problem.resolution
        return now._replace(errors=np.where(np.abs(now.residual) > allowed, 1e30, now.errors))
    return now


def newton_step(problem: Problem, now: Attempt) -> tuple[Array, Array]:
    """The step of least norm that pushes against no bound, and the weight of each equation."""
    unknown = problem.unknown
    slopes = now.slopes[:, unknown]
    if not slopes.size:
        return np.zeros(len(unknown)), np.zeros(len(slopes))
    rows, columns = _equilibrated(slopes, now.values, problem)
    here, low, high = now.values[unknown], problem.low[unknown], problem.high[unknown]
    for _ in range(len(unknown) + 1):
        matrix = rows[:, None] * slopes * columns
        step = columns * _least_norm(matrix, -rows * now.residual)[0]
        blocked = ((here <= low) & (step < 0)) | ((here >= high) & (step > 0))
        if not blocked.any():
            break
        columns = np.where(blocked, 0.0, columns)
    return step, rows * slopes.any(axis=1)


def _step(problem: Problem, now: Attempt) -> Attempt | None:
    """A Newton step, kept within the bounds and shortened until it gains."""
    unknown, (step, rows) = problem.unknown, newton_step(problem, now)
    here, low, high = now.values[unknown], problem.low[unknown], problem.high[unknown]
    slopes = now.slopes[:, unknown]
    before, solved = _sum_of_squares(rows * now.residual), now.solved
    # There is nothing to gain if the step barely changes the equations that have a slope, or if
    # those are met already.
    if _sum_of_squares(rows * (slopes @ step)) < 1e-6 * before or now.errors @ (rows > 0) <= 1:
        return None
    for length in (0.4**k for k in range(1 if solved else 20)):
        values = now.values.copy()
        values[unknown] = np.minimum(np.maximum(here + length * step, low), high)
        residual = problem.residual(values)
        # Armijo's rule of sufficient decrease.
        if _sum_of_squares(rows * residual) < before * (1 - 1e-3 * length):
            return _assess(problem, values, residual)
    return None


def _least_norm(matrix: Array, target: Array) -> tuple[Array, int]:
    """The shortest least-squares solution and the rank, sparing SciPy's checks."""
    rows, columns = matrix.shape
    padded = np.zeros(max(rows, columns))
    padded[:rows] = target
    pivots, work = np.zeros(columns, np.int32), 70 * (rows + columns + 2)
    _, solution, _, rank, _ = lapack.dgelsy(matrix, padded, pivots, _RANK_TOLERANCE, work)
    return solution[:columns], rank


def _escape(problem: Problem, now: Attempt) -> Attempt | None:
    """Solve unmet equations, as inside a limit, each by a search along one variable.

    A variable that shows no slope anywhere goes first, since moving it disturbs nothing else: it
    may be an integrator behind a saturated command. Then comes the equation's own state.
    """
    values, slopes = now.values, now.slopes[:, problem.unknown]
    # Each variable's effect is its slope times its size, to be compared with the whole equation.
    effects = np.abs(slopes) * np.maximum(np.abs(values[problem.unknown]), 1.0)
    terms = effects.sum(axis=1) + np.abs(now.residual)
    idle = problem.unknown[(effects <= _NO_EFFECT * terms[:, None]).all(axis=0)].tolist()
    flat = effects.sum(axis=1) <= _NO_EFFECT * terms
    unmet = now.errors > _ACCEPTED
    for i in np.flatnonzero(unmet & flat if (unmet & flat).any() else unmet)[:_MOST_ESCAPES]:
        own = [problem.owners[i]] if flat[i] and problem.owners[i] in problem.unknown else []
        for j in dict.fromkeys(idle + own):
            if (found := _root_along(problem, values, i, j)) is not None:
                values, idle = found, [other for other in idle if other != j]
                break
    return None if values is now.values else _assess(problem, values)


def _root_along(problem: Problem, values: Array, equation: int, variable: int) -> Array | None:
    """The nearest root of one equation along one variable, bracketed by ever longer steps."""

    def moved(value: float) -> Array:
        trial = values.copy()
        trial[variable] = min(max(value, problem.low[variable]), problem.high[variable])
        return trial

    def miss(value: float) -> float:
        return float(problem.residual(moved(value))[equation])

    here = float(values[variable])
    sign = np.sign(miss(here))
    for distance in (abs(here) or 1.0) * 5.0 ** np.arange(-3, 13):
        for there in (here + sign * distance, here - sign * distance):
            if miss(there) * sign < 0:
                # Bisection, since the function is flat and may have gaps where it is NaN.
                for _ in range(50):
                    middle = (here + there) / 2
                    here, there = (here, middle) if miss(middle) * sign < 0 else (middle, there)
                return moved(here)
    return None


def _trust_region(problem: Problem, start: Array, weights: Array) -> Array:
    from scipy.optimize import least_squares

    unknown = problem.unknown

    def whole(part: Array) -> Array:
        values = start.copy()
        values[unknown] = part
        return values

    try:
        found = least_squares(
            lambda part: weights * problem.residual(whole(part)),
            start[unknown],
            lambda part: weights[:, None] * _assess(problem, whole(part)).slopes[:, unknown],
            bounds=(problem.low[unknown], problem.high[unknown]),
            x_scale="jac",
            max_nfev=60,
        )
    except (ValueError, np.linalg.LinAlgError):  # The model is not defined where it looked.
        return start
    return whole(found.x)
