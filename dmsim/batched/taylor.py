"""A response over an interval of frequency, as a polynomial with a bound on what that leaves out.

A ratio ω = (α + βτ)/(γ + δτ) carries τ from −1 to 1 over the interval. Each partial fraction
1/(jω − p) is then a geometric series in τ, whose tail is known. An interval that ends at zero or at
infinite frequency has that end at τ = 0, and so takes in its mirror image too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmsim.batched.modes import Fractions, reciprocals
from dmsim.linear.arrays import Array

TERMS = 6
POWERS = np.arange(float(TERMS))
# The rounding error of a sum of partial fractions, as a share of its terms.
_ROUNDING = 1e-14
# Intervals are taken this many at a time, so that the work stays in the processor's cache.
_AT_ONCE = 1000


class Intervals(NamedTuple):
    """A polynomial for each of many intervals, which are on the last axis of everything.

    `rows` says whose response each is of. `terms` are over (power, entry, interval), and `error`
    over (entry, interval). No partial fraction's series falls more slowly than by `ratio`.
    """

    rows: Array
    low: Array
    high: Array
    terms: Array
    error: Array
    ratio: Array

    def where(self, chosen: Array) -> Intervals:
        """Those that a mask or a list of places picks."""
        if chosen.dtype == bool and chosen.all():
            return self
        # Unlike indexing, `take` leaves the intervals side by side in memory.
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Intervals(*(each.take(places, axis=-1) for each in self))

    @property
    def at_end(self) -> Array:
        """Whether each ends at zero or infinite frequency."""
        return (self.low == 0) | (self.high == np.inf)

    @property
    def errors(self) -> tuple[Array, Array, Array]:
        """Bounds on the error of a single entry, of its slope and of its curvature, along τ."""
        growth = 1 / np.maximum(1 - self.ratio, 1e-30)
        first = self.error[0] * TERMS * growth
        return self.error[0], first, first * (TERMS + 1) * growth

    def edges(self, parts: int) -> Array:
        """Over (interval, edge), to cut each into parts of like ratio, or off its end."""
        low = np.where(self.low == 0, self.high / 3**parts, self.low)
        high = np.where(self.high == np.inf, self.low * 3**parts, self.high)
        edges = spread(low, high, parts)
        edges[:, 0], edges[:, -1] = self.low, self.high
        return edges


def spread(low: Array, high: Array, count: int) -> Array:
    """Over (case, edge): `count` intervals of like ratio, with exactly these ends."""
    edges = low[:, None] * np.exp(np.log(high / low)[:, None] * (np.arange(count + 1) / count))
    edges[:, -1] = high
    return edges


def intervals(fractions: Fractions, rows: Array, edges: Array) -> Intervals:
    """The polynomials of these rows of `fractions`, between `edges` over (row, edge)."""
    each, entries = edges.shape[1] - 1, fractions.direct.shape[1]
    low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    terms = np.empty((TERMS, entries, len(rows), each), complex)
    error, ratio = np.empty(terms.shape[1:]), np.empty(terms.shape[2:])
    speeds = np.abs(fractions.poles[rows].T, order="C")
    maps = _ratio(low, high, speeds.min(axis=0).repeat(each), speeds.max(axis=0).repeat(each))
    maps = maps.reshape(4, len(rows), each)
    for first in range(0, len(rows), step := max(_AT_ONCE // each, 1)):
        some = slice(first, first + step)
        direct, residues, poles = fractions.of(rows[some])
        series, tails, ratio[some] = _series(poles, *maps[:, some])
        terms[:, :, some] = _summed(residues, series)
        terms[0, :, some] += direct.T[..., None]
        error[:, some] = _summed(np.abs(residues), tails[None])[0]
    terms, error = terms.reshape(TERMS, entries, -1), error.reshape(entries, -1)
    return Intervals(rows.repeat(each), low, high, terms, error, ratio.ravel())


def _series(
    poles: Array, alpha: Array, beta: Array, gamma: Array, delta: Array
) -> tuple[Array, Array, Array]:
    """The terms of each 1/(jω − p), over (power, pole, row, interval), and a bound on the rest.

    Third comes each interval's largest ratio of one term to the last.
    """
    poles = poles.T.repeat(alpha.shape[1], axis=1).reshape(-1, *alpha.shape)
    reciprocal, squared = reciprocals(1j * alpha - poles * (gamma + 0j))
    ratio, slope = (poles * (delta + 0j) - 1j * beta) * reciprocal, alpha * delta - beta * gamma
    series = np.empty((TERMS, *poles.shape), complex)
    np.multiply(reciprocal, gamma + 0j, out=series[0])
    np.multiply(reciprocal * reciprocal, 1j * slope, out=series[1])
    for power in range(2, TERMS):
        np.multiply(series[power - 1], ratio, out=series[power])
    size = np.abs(ratio)
    rest = np.abs(series[-1]) * size / np.maximum(1 - size, 1e-30)
    rounding = _ROUNDING * gamma * np.sqrt(squared) + _ROUNDING * np.abs(slope) * squared
    return series, rest + rounding, size.max(axis=0)


def _summed(residues: Array, series: Array) -> Array:
    """Over (power, entry, row, interval): the sum of the poles' series, each times its residue."""
    if residues.shape[2] == 1:  # So many small products of matrices would be slower.
        weights = residues[..., 0].T.repeat(series.shape[3], axis=1).reshape(series.shape[1:])
        return (series * weights).sum(axis=1)[:, None]
    return (residues.swapaxes(1, 2).copy() @ series.swapaxes(1, 2)).swapaxes(1, 2)


def _ratio(low: Array, high: Array, slowest: Array, fastest: Array) -> Array:
    """α, β, γ and δ for each interval, whose row has poles between these speeds.

    Below all the poles a response is nearly a polynomial in ω, and above them one in 1/ω. Among
    them the interval is centred on a logarithmic scale.
    """
    below, above = high < slowest, low > fastest
    centre = np.where(above, 2 * low * high / (low + high), np.sqrt(low * high))
    centre = np.where(below, (low + high) / 2, centre)
    delta = (2 * centre - low - high) / np.maximum(high - low, 1e-300)
    beta = centre - low * (1 - delta)
    start, end = low == 0, high == np.inf
    alpha = np.where(start, 0.0, np.where(end, low, centre))
    beta = np.where(start, high, np.where(end, 0.0, beta))
    return np.array([alpha, beta, ~end, np.where(start, 0.0, np.where(end, 1.0, delta))])


def conjugate_product(first: Array, second: Array) -> Array:
    """The terms of Re(f·ḡ), from those of two complex polynomials over (power, interval)."""
    found = np.zeros((len(first) + len(second) - 1, first.shape[1]))
    for power, term in enumerate(first):
        found[power : power + len(second)] += term.real * second.real + term.imag * second.imag
    return found
