"""Slopes through the steps of a term that is rounded, or computed in single precision.

Over a small enough distance such a term does not move at all. The rest of its equation then looks
perfectly smooth, and fine differences leave the term out. So each slope is compared with wide
differences. Where they disagree, and the model is found to move in steps on both sides of the
point, the slope is taken over as many steps as the model's curvature allows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.differences import ROUNDOFF, Differences, Stencil

# Relative widths of the differences, from the widest down. The finer ones serve where a limit
# leaves the model only a narrow linear range.
_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
# A smaller share of a slope, if lost, would not show in a margin.
_LOST = 1e-4
# A change that outlasts this many halvings of its interval is a step, and not a slope.
_HALVINGS = 8
# Each value is off by up to half a step, which the central difference turns into 0.75 steps over
# its width. Twice that allows for several rounded terms.
_STEPS_OF_ERROR = 1.5
# Where in an interval the slope between steps is sampled. Round shares would all land on the edges
# of steps whose size is a round number.
_PLACES = (0.1370711, 0.5190173, 0.8713319)


class Staircase(NamedTuple):
    """An entry of a Jacobian that moves in steps of `height`, with its mean slope."""

    row: int
    column: int
    height: float
    slope: float
    error: float


def staircases(stencil: Stencil, slopes: Array, smooth: Array, roundoff: Array) -> list[Staircase]:
    """The entries that move in steps. `slopes` and `smooth` are what fine differences found."""
    return [
        found
        for column in range(len(stencil.columns))
        for found in _in_column(stencil, column, slopes[:, column], smooth[:, column], roundoff)
    ]


def _in_column(
    stencil: Stencil, column: int, slopes: Array, smooth: Array, roundoff: Array
) -> Iterator[Staircase]:
    @cache
    def results_at(distance: float) -> Array:
        args = stencil.args.copy()
        args[stencil.columns[column]] += distance
        return stencil.evaluate(args)

    @cache
    def differences(width: float) -> Differences:
        return stencil.differences(width, np.array([column]))

    pending, roundoff = np.isfinite(slopes), roundoff[:, 0]
    for level, width in enumerate(_WIDTHS):
        try:
            wide = differences(width)
            step, lost = float(wide.steps[0]), wide.central[:, 0] - slopes
            differs = np.abs(lost) > _LOST * np.abs(slopes) + 4 * roundoff / step
            # Curvature also parts the two, but it parts the wide estimates themselves far more.
            suspect = ~smooth | differs & (wide.spread[:, 0] < 3 * np.abs(lost))
            heights = {
                row: _height(
                    lambda distance, row=row: float(results_at(distance)[row]),  # type: ignore[misc]
                    step,
                    float(stencil.sizes[column]),
                    float(roundoff[row]),
                    float(lost[row]) if smooth[row] else 0.0,
                )
                for row in np.flatnonzero(pending & suspect).tolist()
            }
        except Exception:  # A model may refuse to go this far from its trim.
            continue
        for row, height in heights.items():
            if height:
                pending[row] = False
                ladder = [differences(finer) for finer in reversed(_WIDTHS[level:])]
                yield Staircase(row, column, height, *_mean_slope(ladder, row, height))
        # One width can miss by chance, but two that agree with the fine slope confirm it.
        if level and np.isfinite(lost[pending]).all() and not (pending & (differs | ~smooth)).any():
            return


def _height(
    function: Callable[[float], float], step: float, size: float, roundoff: float, lost: float
) -> float:
    """The height of the steps between one and two `step` away; 0 unless both sides have some.

    A relay or a table's edge lies on one side only, or at the point itself. `lost` is the slope
    that the steps must at least partly account for, or 0 if it is not known.
    """
    # Short enough to fall between two steps of single precision, and long enough to show a slope.
    tread = max(1e-8 * step, 1e-11 * size)
    sides = []
    for low, high in ((step, 2 * step), (-2 * step, -step)):
        places = [low + share * step for share in _PLACES]
        # The median ignores a sample that happens to straddle a step.
        slope = sorted((function(at + tread) - function(at)) / tread for at in places)[1]
        unexplained = (function(high) - function(low)) / step - slope
        if not abs(unexplained) >= 0.1 * abs(lost):
            return 0.0
        sides.append((low, high, slope))
    height = 0.0
    for low, high, slope in sides:
        floor = roundoff + ROUNDOFF * (abs(function(low)) + abs(slope) * size)
        if not (found := _bisected(function, low, high, slope, floor)):
            return 0.0
        height = max(height, found)
    return height


def _bisected(
    function: Callable[[float], float], low: float, high: float, slope: float, floor: float
) -> float:
    """The height of a step within an interval, or 0 if the function is continuous there."""

    def unexplained(interval: tuple[float, float]) -> float:
        start, end = interval
        return abs(function(end) - function(start) - slope * (end - start))

    changes = [unexplained((low, high))]
    while changes[-1] > floor and low < (middle := (low + high) / 2) < high:
        low, high = max((low, middle), (middle, high), key=unexplained)
        changes.append(unexplained((low, high)))
        if len(changes) > _HALVINGS and changes[-1] > 0.7 * max(changes[-1 - _HALVINGS :]):
            return changes[-1]
    return 0.0


def _mean_slope(ladder: list[Differences], row: int, height: float) -> tuple[float, float]:
    """The best of ever wider differences, and its error.

    A wider one must agree with the finer, within their error, or it has reached past a limit.
    """
    slope, error = 0.0, np.inf
    for found in ladder:
        wider = float(found.central[row, 0])
        bound = float(_STEPS_OF_ERROR * height / found.steps[0] + found.spread[row, 0])
        if bound < error and abs(wider - slope) <= error + bound:
            slope, error = wider, bound
    return slope, error
