"""Every frequency at which some condition on one point's S holds, with none missed.

On each interval the condition's polynomial shows that it has no zero, or that it is monotonic and
so has one at most. Otherwise the interval is halved.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dmsim.batched.modes import Fractions, reciprocals
from dmsim.batched.taylor import POWERS, Intervals, conjugate_product, intervals
from dmsim.linear.arrays import Array
from dmsim.margins.crossovers import FARTHEST_LIMIT

_MOST_HALVINGS, _MOST_INTERVALS, _MOST_NEWTON_STEPS = 24, 100, 40
# Newton's method has converged once its step is this share of the frequency. The error left is
# about the square of that.
_CONVERGED = 1e-7
# At an end of the axis, a term is rounding error if it is this share of the next that can count.
_VANISHES = 1e-7


class Zeros(NamedTuple):
    """Each zero's row, its frequency, and S there. `unproved` marks the rows that may have more."""

    rows: Array
    frequencies: Array
    values: Array
    unproved: Array


class Condition(ABC):
    """A real function of S, whose zeros are wanted."""

    # An odd function of frequency is zero at both ends of the axis. Those zeros are not listed.
    odd = False

    def matters(self, pieces: Intervals) -> Array:
        """Which intervals could hold a zero that is of use."""
        return np.ones(len(pieces.rows), bool)

    @abstractmethod
    def polynomial(self, pieces: Intervals) -> tuple[Array, Array, Array]:
        """Its terms on each interval, and bounds on the error of its value and of its slope."""

    @abstractmethod
    def at(self, value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """Its value and slope, from those of S."""


class UnitGain(Condition):
    """|L| = 1, where the real part of S is ½."""

    def polynomial(self, pieces: Intervals) -> tuple[Array, Array, Array]:
        return _shifted(pieces, -0.5).real, *pieces.errors[:2]

    def at(self, value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        return value.real - 0.5, slope.real


class NegativeReal(Condition):
    """L is real and negative, where S is real and not between 0 and 1."""

    odd = True

    def matters(self, pieces: Intervals) -> Array:
        reach = np.abs(_shifted(pieces, -0.5).real).sum(axis=0) + pieces.error[0]
        return ~(reach <= 0.5 + 1 / FARTHEST_LIMIT)

    def polynomial(self, pieces: Intervals) -> tuple[Array, Array, Array]:
        return pieces.terms[:, 0].imag, *pieces.errors[:2]

    def at(self, value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        return value.imag, slope.imag


class Level(Condition):
    """|S| = `size`, within a band."""

    def __init__(self, size: float, band: tuple[float, float]) -> None:
        self._size, self._band = size, band

    def matters(self, pieces: Intervals) -> Array:
        return (pieces.high > self._band[0]) & (pieces.low < self._band[1])

    def polynomial(self, pieces: Intervals) -> tuple[Array, Array, Array]:
        terms, (value, slope, _) = pieces.terms[:, 0], pieces.errors
        most, steepest, _ = _bounds(terms)
        square = conjugate_product(terms, terms)
        square[0] -= self._size**2
        return square, value * (2 * most + value), 2 * (slope * (most + value) + value * steepest)

    def at(self, value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        return _dot(value, value) - self._size**2, 2 * _dot(value, slope)


class Stationary(Condition):
    """|S + shift| is level, within a band, where it could be above its row's `floor`."""

    odd = True

    def __init__(self, shift: float, band: tuple[float, float], floor: Array) -> None:
        self._shift, self._band, self._floor = shift, band, floor

    def matters(self, pieces: Intervals) -> Array:
        (low, high), sizes = self._band, np.abs(_shifted(pieces, self._shift))
        inside = (low <= pieces.low) & (pieces.high <= high)
        reached = np.nan_to_num(sizes[0, inside]) * (1 - 1e-9)
        np.maximum.at(self._floor, pieces.rows[inside], reached)
        below = sizes.sum(axis=0) + pieces.error[0] < self._floor[pieces.rows]
        return (pieces.high > low) & (pieces.low < high) & ~below

    def polynomial(self, pieces: Intervals) -> tuple[Array, Array, Array]:
        terms, (value, slope, curvature) = _shifted(pieces, self._shift), pieces.errors
        most, steepest, bend = _bounds(terms)
        return (
            conjugate_product(terms, terms[1:] * POWERS[1:, None]),
            most * slope + value * (steepest + slope),
            slope * (2 * steepest + slope) + most * curvature + value * (bend + curvature),
        )

    def at(self, value: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        value = value + self._shift
        return _dot(value, slope), _dot(slope, slope) + _dot(value, curvature)


def zeros(condition: Condition, single: Fractions, pieces: Intervals) -> Zeros:
    """A condition's zeros. Each row of `single` is one point of one case, and `pieces` cover it."""
    unproved, brackets = np.zeros(len(single.poles), bool), []
    for halvings in range(_MOST_HALVINGS + 1):
        pieces = pieces.where(condition.matters(pieces))
        terms, value_error, slope_error = condition.polynomial(pieces)
        sizes, powers = np.abs(terms), np.arange(len(terms))[:, None]
        none = sizes[0] > sizes[1:].sum(axis=0) + value_error
        monotonic = (sizes[1] > (powers * sizes)[2:].sum(axis=0) + slope_error) & ~none
        ends = pieces.at_end
        if condition.odd and ends.any():
            none[ends] = monotonic[ends] | _only_at_end(sizes[:, ends], value_error[ends])
        monotonic &= ~ends
        brackets.append([each[monotonic] for each in pieces[:3]])
        pieces = pieces.where(~(none | monotonic))
        crowded = np.bincount(pieces.rows, minlength=len(unproved))
        unproved |= crowded > (_MOST_INTERVALS if halvings < _MOST_HALVINGS else 0)
        if not (pieces := pieces.where(~unproved[pieces.rows])).rows.size:
            break
        pieces = intervals(single, pieces.rows, pieces.edges(2))
    rows, low, high = map(np.concatenate, zip(*brackets, strict=True))
    return _polished(condition, single, rows, low, high, unproved)


def _only_at_end(sizes: Array, error: Array) -> Array:
    """Whether an odd polynomial that starts with its third or fifth power is ruled by that term.

    That is so of L with two integrators, and of one that rolls off twice or four times over.
    """
    odd = sizes[1::2]
    ruled = np.zeros(len(error), bool)
    for k in (1, 2):
        vanish = odd[:k].max(axis=0) < _VANISHES * odd[k]
        ruled |= vanish & (odd[k] > 2 * (odd[k + 1 :].sum(axis=0) + error))
    return ruled


def _polished(
    condition: Condition, single: Fractions, rows: Array, low: Array, high: Array, unproved: Array
) -> Zeros:
    """The zero in each bracket that has one, by Newton's method within a shrinking bracket."""
    first, last = (condition.at(*with_slopes(single, rows, w))[0] for w in (low, high))
    has = (first > 0) != (last > 0)
    rows, low, high, first, last = (each[has] for each in (rows, low, high, first, last))
    frequencies = low + (high - low) * first / (first - last)
    values, active = np.zeros(len(rows), complex), np.arange(len(rows))
    for _ in range(_MOST_NEWTON_STEPS):
        here = frequencies[active]
        value, slope, curvature = with_slopes(single, rows[active], here)
        miss, gradient = condition.at(value, slope, curvature)
        short = (miss > 0) == (first[active] > 0)
        low[active[short]], high[active[~short]] = here[short], here[~short]
        step = -miss / gradient
        done = np.abs(step) < _CONVERGED * here
        inside = (low[active] < here + step) & (here + step < high[active])
        frequencies[active] = np.where(done | inside, here + step, (low + high)[active] / 2)
        values[active] = value + (slope + curvature * (step / 2)) * step
        if not (active := active[~done]).size:
            break
    unproved[rows[active]] = True
    return Zeros(rows, frequencies, values, unproved)


def with_slopes(single: Fractions, rows: Array, frequencies: Array) -> tuple[Array, Array, Array]:
    """S of these rows, each at its own finite frequency, and its first two derivatives."""
    reciprocal = reciprocals(1j * frequencies[:, None] - single.poles.take(rows, axis=0))[0]
    terms, sums = single.residues[..., 0].take(rows, axis=0), []
    for _ in range(3):
        terms *= reciprocal
        sums.append(np.einsum("ij->i", terms))
    return sums[0] + single.direct[rows, 0], -1j * sums[1], -2 * sums[2]


def _shifted(pieces: Intervals, shift: float) -> Array:
    terms = pieces.terms[:, 0].copy()
    terms[0] += shift
    return terms


def _bounds(terms: Array) -> tuple[Array, Array, Array]:
    """The most that each polynomial, its slope and its curvature can be."""
    sizes, powers = np.abs(terms), POWERS[:, None]
    first = powers * sizes
    return sizes.sum(axis=0), first.sum(axis=0), (first * (powers - 1)).sum(axis=0)


def _dot(first: Array, second: Array) -> Array:
    return first.real * second.real + first.imag * second.imag
