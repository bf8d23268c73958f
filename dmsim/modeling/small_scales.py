"""Slopes that hold only very near the point, as they do where a state's usual values are tiny.

The usual differences reach far past the range of such a term, and see it saturated or averaged
out. Finer ones see its slope, but they also see the flat tread between two steps of a rounded term.
The two differ in how they end: a true slope bends away gradually, and a tread ends in a step.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.differences import Differences, Stencil

# Relative widths, from the usual one down.
_WIDTHS = tuple(10.0**-k for k in range(5, 16))
# Two widths agree on another slope if they differ by less than this share of its gap to the old.
_AGREED = 0.1
# A slope has ended where the secant has left it by this share of that gap. The first step of a
# staircase takes the secant at least half of the way.
_ENDED = 0.3
# These narrow a decade to 0.2%, over which a gradual bend changes little.
_HALVINGS = 10
# A slope that bends by less than this share has not changed enough to show in a margin.
_SAME = 1e-3


class LocalSlope(NamedTuple):
    """An entry of a Jacobian, with the slope that holds nearest to the point."""

    row: int
    column: int
    slope: float
    error: float


def local_slopes(
    stencil: Stencil, slopes: Array, doubted: Array, roundoff: Array
) -> Iterator[LocalSlope]:
    """Those of the `doubted` entries for which finer differences agree on another slope."""
    for column in np.flatnonzero(doubted.any(axis=0)).tolist():
        ladder: list[Differences] = []
        for width in _WIDTHS:
            found = stencil.differences(width, np.array([column]))
            if ladder and found.steps[0] > ladder[-1].steps[0] / 2:
                break  # The argument has no more digits.
            ladder.append(found)
        for row in np.flatnonzero(doubted[:, column]).tolist():
            first = best = LocalSlope(row, column, float(slopes[row, column]), 0.0)
            for wider, finer in pairwise(ladder):
                slope, step = float(wider.central[row, 0]), float(wider.steps[0])
                error = float(wider.spread[row, 0] + abs(finer.central[row, 0] - slope))
                error += float(roundoff[row, 0]) / step
                gap, rival = abs(slope - best.slope), LocalSlope(row, column, slope, error)
                if gap <= best.error:
                    best = rival if error < best.error else best
                elif gap > max(error / _AGREED, _SAME * abs(slope)):
                    bends = (_bends_away(stencil, rival, gap, side) for side in (step, -step))
                    best = rival if all(bends) else best
            if best is not first:
                yield best


def _bends_away(stencil: Stencil, entry: LocalSlope, gap: float, near: float) -> bool:
    """Whether the slope, which holds as far as `near`, ends gradually and not in a step."""

    def departure(distance: float) -> float:
        args = stencil.args.copy()
        args[stencil.columns[entry.column]] += distance
        secant = (stencil.evaluate(args) - stencil.results)[entry.row] / distance
        return float(abs(secant - entry.slope) / gap)

    start = near
    try:
        while departure(far := 10 * near) < _ENDED:
            if abs(near := far) > 0.02 * stencil.sizes[entry.column]:
                return False
        for _ in range(_HALVINGS):
            middle = near * (far / near) ** 0.5
            near, far = (middle, far) if departure(middle) < _ENDED else (near, middle)
        gradual = abs(departure(far) - departure(near)) < _AGREED * _ENDED
        # An inner solver that starts from its last solution stands still within its tolerance.
        # That looks like a slope too, but not once the solver has been elsewhere.
        departure(_WIDTHS[0] * stencil.sizes[entry.column])
        return gradual and departure(start) < _ENDED
    except Exception:  # A model may refuse to go this far from its trim.
        return False


def differs_nearby(stencil: Stencil, slopes: Array, roundoff: Array) -> Array:
    """The entries whose slope is another one just beside the point, by one call for each column."""
    steps = np.maximum(1e-13, 1e-9 * stencil.magnitudes[stencil.columns])
    rows = np.tile(stencil.args, (len(steps), 1))
    rows[np.arange(len(steps)), stencil.columns] += steps
    secants = (stencil.evaluate.each(rows) - stencil.results).T / steps
    return np.abs(secants - slopes) > _SAME * np.abs(slopes) + roundoff / steps
