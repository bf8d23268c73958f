"""One case's frequency response on a short grid, shared by all its analyses.

`margin_curve` would search for each margin again, which is too slow for hundreds of cases.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from dmsim.linear.arrays import Array
from dmsim.linear.band import nyquist
from dmsim.linear.frequency_data import Measured
from dmsim.linear.loop import Loop
from dmsim.margins.curve import pick_frequencies
from dmsim.margins.mu.upper_bound import norms, rough_logs, upper_bounds
from dmsim.margins.result import DiskMargin
from dmsim.results.reader import Stored

_FREQUENCIES = 48
# Each round halves this many of the intervals over which the response moves the most.
_ROUNDS, _HALVED = 3, 14
# With no band, the grid starts no further than this factor below the lowest critical frequency.
_REACH = 1e3
_ENTRIES_AT_ONCE = 2_000_000
_SCALING_TOLERANCE = 1e-2


class Responses:
    """The sensitivity over `frequency`, which holds every critical frequency and resonance."""

    def __init__(self, loop: Loop | Measured, margins: list[DiskMargin], stored: Stored) -> None:
        self._points = loop.points
        bands = [stored.band or (0.0, math.inf), *(r.band for r in stored.requirements if r.band)]
        band = min(low for low, _ in bands), max(high for _, high in bands)
        grid = pick_frequencies(loop, None, band, _FREQUENCIES)
        critical = [margin.frequency for margin in margins if margin.delta]
        marks = np.array([*critical, *np.ravel(bands)])
        self.quality: Array | None = None
        respond: Callable[[Array], Array]
        if isinstance(loop, Measured):
            self.quality = np.array([loop.omega, loop.quality])
            marks = np.append(marks, np.geomspace(grid[0], grid[-1], _FREQUENCIES)[1:-1])
            self.frequency = np.union1d(grid, marks[(grid[0] < marks) & (marks < grid[-1])])
            respond = loop.curve(loop.points, 0.0)
        else:
            marks = marks[(marks > 0) & (marks < nyquist(loop.dt))]
            if not band[0] and marks.size and 0 not in critical and grid[0] < marks.min() / _REACH:
                grid = pick_frequencies(loop, None, (marks.min() / _REACH, band[1]), _FREQUENCIES)
            self.frequency, respond = np.union1d(grid, marks), partial(_sensitivity, loop)
        self._sensitivity = respond(self.frequency)
        for _ in range(_ROUNDS):
            self._refine(respond)

    def _refine(self, respond: Callable[[Array], Array]) -> None:
        moves = np.abs(np.diff(np.diagonal(self._sensitivity, axis1=1, axis2=2), axis=0))
        widest = np.argsort(moves.max(axis=1))[-_HALVED:]
        added = np.sqrt(self.frequency[widest] * self.frequency[widest + 1])
        self.frequency, order = np.unique(np.append(self.frequency, added), return_index=True)
        self._sensitivity = np.concatenate([self._sensitivity, respond(added)])[order]

    def nearest(self, frequency: float) -> int:
        """The index of a critical frequency."""
        return min(int(np.searchsorted(self.frequency, frequency)), len(self.frequency) - 1)

    def open_loop(self, point: str) -> Array:
        """L at one point, the other loops closed."""
        i = self._points.index(point)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 / self._sensitivity[:, i, i] - 1

    def margins(self, margin: DiskMargin, tight_below: float) -> Array:
        """A guaranteed alpha at each frequency.

        For several points it comes from a quick scaling, which errs on the safe side. The best
        scaling is sought only where the quick one gives less than `tight_below`.
        """
        index = [self._points.index(point) for point in margin.points]
        shift = (margin.skew - 1) / 2 * np.eye(len(index))
        matrices = self._sensitivity[:, index][:, :, index] + shift
        if len(index) == 1:
            gains = np.abs(matrices[:, 0, 0])
        else:
            gains = norms(matrices, rough_logs(matrices))
            close = gains * tight_below > 1
            if close.any():
                tight = upper_bounds(matrices[close], _SCALING_TOLERANCE)
                gains[close] = np.minimum(gains[close], tight)
        with np.errstate(divide="ignore"):
            return 1 / gains


def _sensitivity(loop: Loop, frequency: Array) -> Array:
    """S, indexed [frequency, output, input]."""
    n = len(loop.A)
    if not n:
        return np.tile(loop.D + 0j, (len(frequency), 1, 1))
    a, (scale, _) = linalg.matrix_balance(loop.A, permute=False, separate=True)
    b, c = loop.B / scale[:, None], loop.C * scale
    s = np.exp(1j * frequency * loop.dt) if loop.dt else 1j * frequency
    parts = np.array_split(s, math.ceil(len(s) * n * n / _ENTRIES_AT_ONCE))
    return loop.D + np.concatenate(
        [c @ np.linalg.solve(part[:, None, None] * np.eye(n) - a, b[None]) for part in parts]
    )
