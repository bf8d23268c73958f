"""The peaks, crossovers and bandwidths of single points, for many cases at once."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmsim.batched.modes import Fractions
from dmsim.batched.taylor import TERMS, Intervals, intervals, spread
from dmsim.batched.zeros import Level, NegativeReal, Stationary, UnitGain, with_slopes, zeros
from dmsim.linear.arrays import Array
from dmsim.linear.band import EVERYWHERE, Band, nyquist, unwarp_each, warp, warped_band
from dmsim.linear.poles import STILL
from dmsim.margins import crossovers

# The axis starts as this many intervals from below the slowest pole to above the fastest, by the
# second factor. One more reaches to each end.
_INTERVALS, _BEYOND = 20, 4.0
# A point clearly has feedback if S differs from 1 by this much somewhere.
_CLEAR_GAIN = 1e-3


class Peak(NamedTuple):
    """For each row: the largest value of S + shift, its frequency, and whether that is proved."""

    values: Array
    frequencies: Array
    proved: Array


class Limits(NamedTuple):
    """For each row, the least gain factor, the greatest, and the degrees and seconds of margin."""

    fall: Array
    rise: Array
    phase: Array
    delay: Array

    def tighter_than(self, other: Limits) -> Array:
        """Over (limit, row)."""
        pairs = zip((-self.fall, *self[1:]), (-other.fall, *other[1:]), strict=True)
        return np.array([mine < theirs for mine, theirs in pairs])


class _Crossings(NamedTuple):
    rows: Array
    frequencies: Array
    values: Array


class SingleLoops:
    """Each diagonal entry of `diagonal`, for each case. A row is one point of one case.

    The rows go point by point. Bands and frequencies are in rad/s. `low` is the low edge of the
    campaign's band, below which a pole may sit at the origin.
    """

    def __init__(self, diagonal: Fractions, dt: float, low: float) -> None:
        cases, points = diagonal.direct.shape
        self.dt, self.count, self._diagonal = dt, cases * points, diagonal
        self._single = Fractions(
            diagonal.direct.T.reshape(-1, 1),
            diagonal.residues.transpose(2, 0, 1).reshape(self.count, -1, 1),
            np.tile(diagonal.poles, (points, 1)),
        )
        speeds, self._low = np.abs(diagonal.poles), warp(low, dt)
        still = (speeds <= STILL) & (low > 0)
        slowest = np.where(still, self._low, speeds).min(axis=1)
        # As on the careful path, the search stops just short of a pole at the origin.
        short = np.where(still, np.inf, speeds).min(axis=1).clip(max=self._low)
        start = np.where(still.any(axis=1), crossovers._NEAR_ZERO * short, 0.0)
        top = np.maximum(speeds.max(axis=1), slowest) * _BEYOND
        edges = spread(slowest / _BEYOND, top, _INTERVALS)
        edges = np.column_stack([start, edges, np.full(cases, np.inf)])
        shared = intervals(diagonal, np.arange(cases), edges)
        self._pieces = Intervals(
            np.arange(self.count).repeat(edges.shape[1] - 1),
            np.tile(shared.low, points),
            np.tile(shared.high, points),
            shared.terms.reshape(TERMS, 1, -1),
            shared.error.reshape(1, -1),
            np.tile(shared.ratio, points),
        )
        self.start = np.tile(start, points)

    def _at(self, frequencies: Array | float) -> Array:
        """Each row's S at a frequency of the bilinear image."""
        if np.ndim(frequencies) == 0 and frequencies == math.inf:
            return self._single.direct[:, 0] + 0j
        every = np.arange(self.count)
        return with_slopes(self._single, every, np.broadcast_to(frequencies, self.count))[0]

    def _in_rad_s(self, frequencies: Array) -> Array:
        return unwarp_each(frequencies, self.dt)

    @cached_property
    def has_feedback(self) -> Array:
        gains = np.abs(self._pieces.terms[0, 0] - 1).reshape(self.count, -1)
        return np.nan_to_num(gains[:, 1:]).max(axis=1) > _CLEAR_GAIN

    def peak(self, band: Band | None, shift: float) -> Peak:
        limits, (low, high) = warped_band(band, self.dt), band or EVERYWHERE
        first, last = (self._at(edge) + shift for edge in limits)
        later = np.abs(last) > np.abs(first)
        values = np.where(later, last, first)
        frequencies = np.where(later, min(high, nyquist(self.dt)), low)
        found = zeros(Stationary(shift, limits, np.abs(values)), self._single, self._pieces)
        inside = (limits[0] < found.frequencies) & (found.frequencies < limits[1])
        rows, tops = found.rows[inside], found.values[inside] + shift
        heights = np.abs(values)
        np.maximum.at(heights, rows, np.abs(tops))
        highest = np.abs(tops) == heights[rows]
        values[rows[highest]] = tops[highest]
        frequencies[rows[highest]] = self._in_rad_s(found.frequencies[inside][highest])
        proved = ~found.unproved & (self.start <= limits[0]) & (heights > 0) & (heights < np.inf)
        return Peak(values, frequencies, proved)

    def bandwidth(self, band: Band | None, level: float) -> tuple[Array, Array]:
        """Where |S| first rises through a level, and whether it is proved to start below that."""
        low, high = limits = warped_band(band, self.dt)
        found, first = zeros(Level(level, limits), self._single, self._pieces), self._full(np.inf)
        inside = (low < found.frequencies) & (found.frequencies < high)
        np.minimum.at(first, found.rows[inside], found.frequencies[inside])
        proved = ~found.unproved & (self.start <= low) & (np.abs(self._at(low)) < level)
        return self._in_rad_s(first), proved & (first < np.inf)

    def _full(self, value: float) -> Array:
        return np.full(self.count, value)

    @cached_property
    def _crossovers(self) -> tuple[_Crossings, _Crossings, Array]:
        """Where |L| = 1, where L is real, and for each row whether those are proved to be all."""
        unit, real = (
            zeros(each(), self._single, self._pieces) for each in (UnitGain, NegativeReal)
        )
        first, last, every = self._at(self.start), self._at(math.inf), np.arange(self.count)
        nearly_real = np.abs(first.imag) < 10 * crossovers._NEAR_ZERO * (
            np.abs(first.real - 0.5) - 0.5
        )
        starts = every[(self.start == 0) | nearly_real]
        # With a gain of 1 or more at the top, the delay margin needs the careful path.
        proved = ~unit.unproved & ~real.unproved & (last.real > 0.5 + 1e-9)
        frequencies = [0.0 * starts, self._in_rad_s(real.frequencies), self._full(nyquist(self.dt))]
        return (
            _Crossings(unit.rows, self._in_rad_s(unit.frequencies), unit.values),
            _Crossings(
                np.concatenate([starts, real.rows, every]),
                np.concatenate(frequencies),
                np.concatenate([first[starts], real.values, last]),
            ),
            proved,
        )

    @property
    def crossovers_proved(self) -> Array:
        return self._crossovers[2]

    def limits(self, band: Band | None) -> Limits:
        """The margins that the crossovers within a band set."""
        return self._limits(*self._crossovers[:2], band or EVERYWHERE)

    def highest_crossover(self, band: Band | None) -> Array:
        """The highest frequency in a band at which |L| = 1; 0 if there is none."""
        (rows, frequencies, _), highest = _within(self._crossovers[0], band), self._full(0.0)
        np.maximum.at(highest, rows, frequencies)
        return highest

    def _limits(self, unit: _Crossings, real: _Crossings, band: Band) -> Limits:
        found = Limits(self._full(0.0), *(self._full(np.inf) for _ in range(3)))
        rows, _, values = _within(real, band)
        # The factor f = −1/L = S/(S − 1) puts a closed-loop pole at that frequency.
        counts = np.abs(values.real - 0.5) > 0.5 + 1 / crossovers.FARTHEST_LIMIT
        rows, gains = rows[counts], values.real[counts] / (values.real[counts] - 1)
        np.maximum.at(found.fall, rows[gains < 1], gains[gains < 1])
        np.minimum.at(found.rise, rows[gains > 1], gains[gains > 1])
        rows, frequencies, values = _within(unit, band)
        lags = -np.angle(values / (values - 1))
        np.minimum.at(found.phase, rows, np.degrees(np.abs(lags)))
        np.minimum.at(found.delay, rows, lags % math.tau / frequencies)
        return found

    def entering(self, rows: Array) -> Limits:
        """The variations at which a slow unstable mode of these rows gets as fast as the band.

        Those are the crossovers along an arc in the right half-plane.
        """
        points, cases = np.divmod(rows, len(self._diagonal.poles))
        cases, places = np.unique(cases, return_inverse=True)
        arc = self._low * np.exp(1j * crossovers._ARC)
        values = self._diagonal.of(cases).at(arc[None])[places, :, points]

        def crossings(part: Array) -> _Crossings:
            row, k = np.nonzero(part[:, 1:] * part[:, :-1] < 0)
            share = part[row, k] / (part[row, k] - part[row, k + 1])
            found = values[row, k] + (values[row, k + 1] - values[row, k]) * share
            return _Crossings(rows[row], np.ones(len(row)), found)

        imaginary = values.imag * (crossovers._ARC > 0)
        on_axis = rows, np.ones(len(rows)), values[:, 0]
        real = _Crossings(*map(np.concatenate, zip(crossings(imaginary), on_axis, strict=True)))
        return self._limits(crossings(values.real - 0.5), real, EVERYWHERE)


def _within(found: _Crossings, band: Band | None) -> _Crossings:
    low, high = band or EVERYWHERE
    inside = (low <= found.frequencies) & (found.frequencies <= high)
    return _Crossings(*(each[inside] for each in found))
