"""The disk and classical margins of many stable loops of one structure."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmsim.batched.modes import Block, Fractions, Modes
from dmsim.batched.multi_loop import peak_bounds
from dmsim.batched.single_loop import Limits, Peak, SingleLoops
from dmsim.linear.arrays import Array
from dmsim.linear.band import Band, nyquist, unwarp_each, warped_band
from dmsim.margins import classical
from dmsim.margins.disk import Disk


class Disks(NamedTuple):
    """One analysis's disk margin in each case. `delta` is over (case, point of the loop)."""

    alpha: Array
    alpha_upper: Array
    frequency: Array
    delta: Array
    proved: Array


class Classical(NamedTuple):
    """One point's margins within a band in each case, and those over `every` frequency.

    `serious` says whether a tighter limit outside the band is cause for a warning.
    """

    inside: Limits
    every: Limits
    serious: Array
    proved: Array


class Margins:
    """The margins of the `cases` of `modes`. Points go by their places in the loop."""

    def __init__(self, modes: Modes, cases: Array, tol: float) -> None:
        self._dt, self._low, self._tol, self._count = modes.dt, modes.low, tol, len(cases)
        self._blocks = [Block(each.members, each.fractions.of(cases)) for each in modes.blocks]
        self._singles: dict[int, tuple[SingleLoops, slice]] = {}
        self._peaks: dict[object, Peak] = {}
        self._disks: dict[object, Disks] = {}
        self._classical: dict[object, Classical] = {}
        for block in self._blocks:
            loops = SingleLoops(block.entries([(i, i) for i in block.members]), self._dt, self._low)
            for k, point in enumerate(block.members):
                self._singles[point] = loops, slice(k * len(cases), (k + 1) * len(cases))

    def disk(self, points: tuple[int, ...], band: Band | None, skew: float) -> Disks:
        """The margin of points together: the least among those that share a feedback path."""
        if (key := (points, band, skew)) not in self._disks:
            groups = ([i for i in block.members if i in points] for block in self._blocks)
            parts = [
                self._coupled(block, group, band, (skew - 1) / 2)
                for block, group in zip(self._blocks, groups, strict=True)
                if group
            ]
            alpha, upper, frequency, delta, proved = map(np.array, zip(*parts, strict=True))
            worst = upper.argmin(axis=0), np.arange(self._count)
            delta = np.where(np.isin(range(delta.shape[2]), points), delta[worst], np.nan * 1j)
            proved = proved.min(axis=0)
            for point in points:
                loops, rows = self._singles[point]
                proved &= loops.has_feedback[rows]
            self._disks[key] = Disks(alpha.min(0), upper[worst], frequency[worst], delta, proved)
        return self._disks[key]

    def _coupled(self, block: Block, group: list[int], band: Band | None, shift: float) -> Disks:
        delta = np.zeros((self._count, len(self._singles)), complex)
        if len(group) == 1:
            loops, rows = self._singles[group[0]]
            if (key := (loops, band, shift)) not in self._peaks:
                self._peaks[key] = loops.peak(band, shift)
            values, frequencies, proved = (each[rows] for each in self._peaks[key])
            delta[:, group[0]] = 1 / values
            return Disks(1 / np.abs(values), 1 / np.abs(values), frequencies, delta, proved)
        direct, residues, poles = block.entries([(i, j) for i in group for j in group])
        matrix = Fractions(direct + shift * np.eye(len(group)).ravel(), residues, poles)
        found = peak_bounds(matrix, limits := warped_band(band, self._dt), self._tol)
        delta[:, group], frequencies = found.delta, unwarp_each(found.frequencies, self._dt)
        for edge, warped in zip(band or (), limits, strict=False):
            frequencies[found.frequencies == warped] = min(edge, nyquist(self._dt))
        return Disks(1 / found.upper, 1 / found.lower, frequencies, delta, found.proved)

    def classical(self, point: int, band: Band | None) -> Classical:
        loops, rows = self._singles[point]
        if (loops, band) not in self._classical:
            self._classical[loops, band] = self._all_classical(loops, band)
        inside, every, serious, proved = self._classical[loops, band]
        inside, every = (Limits(*(each[rows] for each in limits)) for limits in (inside, every))
        return Classical(inside, every, serious[rows], proved[rows])

    def _all_classical(self, loops: SingleLoops, band: Band | None) -> Classical:
        """By the rules of `margins.classical`."""
        inside, every = loops.limits(band), loops.limits(None)
        # A crossover near the Nyquist frequency has a note of its own.
        aliased = loops.highest_crossover(band) > 0.99 * classical._ALIASING * nyquist(self._dt)
        serious = np.zeros(loops.count, bool)
        if band:
            serious |= loops.limits((band[0], math.inf)).tighter_than(inside).any(axis=0)
            serious |= (every.phase < inside.phase) & (inside.phase == math.inf)
            entering = loops.entering(np.flatnonzero(every.tighter_than(inside).any(0) & ~serious))
            serious |= entering.fall > np.maximum(inside.fall, 1 / classical._LIKELY_GAIN)
            serious |= entering.rise < np.minimum(inside.rise, classical._LIKELY_GAIN)
            serious |= entering.phase < np.minimum(inside.phase, classical._LIKELY_PHASE)
        return Classical(inside, every, serious, loops.crossovers_proved & ~aliased)

    def bandwidth(self, point: int, band: Band | None, level: float) -> tuple[Array, Array]:
        """Where |S| first rises through a level, and whether that is proved."""
        loops, rows = self._singles[point]
        frequencies, proved = loops.bandwidth(band, level)
        return frequencies[rows], proved[rows]


def symmetric_db(low: Array, high: Array) -> Array:
    """The change of gain, in dB, that each range of factors allows both ways."""
    return 20 * np.log10(np.minimum(np.where(low > 0, 1 / low, np.inf), high))


def gain_and_phase(alpha: Array, skew: float) -> tuple[Array, Array]:
    """The dB and the degrees that each disk covers."""
    a, b = alpha * (1 - skew) / 2, alpha * (1 + skew) / 2
    decibels = symmetric_db((1 - a) / (1 + b), (1 + a) / (1 - b))
    degrees = 2 * np.degrees(np.arcsin(alpha / (2 * np.sqrt(1 + a * b))))
    # Those formulas are for a disk that stays clear of zero gain and of infinite gain.
    for k in np.flatnonzero((np.maximum(np.abs(a), np.abs(b)) > 0.99) & (alpha >= 0)).tolist():
        disk = Disk(float(alpha[k]), skew)
        decibels[k], degrees[k] = disk.gain_margin_db, disk.phase_margin_deg
    return decibels, degrees
