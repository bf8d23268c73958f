"""The peak of μ over frequency for several points together, for many cases at once.

A climb finds a peak and a perturbation that destabilizes there, which bounds μ from below. Then
every interval of frequency is proved to lie under a level just above that. One that does not is
where the next climb starts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmsim.batched import scaling
from dmsim.batched.modes import Fractions
from dmsim.batched.taylor import TERMS, Intervals, intervals, spread
from dmsim.linear.arrays import Array
from dmsim.linear.band import Band

_PER_DECADE, _WITH_NO_EDGE, _BEYOND = 4, 16, 4.0
_MOST_CLIMBS, _MOST_STEPS, _MOST_CUTS, _MOST_INTERVALS = 5, 25, 14, 100
# The level is this share of `tol` above the lower bound, as on the careful path.
_OF_TOLERANCE = 0.7
# A climb that passes the poles by this factor is heading for an end of the axis.
_AT_END = 100.0
_NEAR_EDGE = 0.02
# From a polynomial's terms on [−1, 1] to its Bézier points, whose convex hull holds the curve.
_BEZIER = np.linalg.inv(
    [
        math.comb(TERMS - 1, k)
        * np.polynomial.polynomial.polyfromroots([-1] * k + [1] * (TERMS - 1 - k))
        * (-1) ** (TERMS - 1 - k)
        / 2 ** (TERMS - 1)
        for k in range(TERMS)
    ]
).T


class Bounds(NamedTuple):
    """For each case: bounds on the peak of μ, and the δ and frequency that reach the lower."""

    lower: Array
    upper: Array
    delta: Array
    frequencies: Array
    proved: Array


def peak_bounds(matrix: Fractions, band: Band, tol: float) -> Bounds:
    """The peak of μ(M) within a band, for M in partial fractions."""
    count, size = len(matrix.poles), math.isqrt(matrix.direct.shape[1])
    speeds = np.abs(matrix.poles)
    slowest, fastest = speeds.min(axis=1).clip(max=band[1]), speeds.max(axis=1).clip(band[0])
    reach = np.maximum(slowest / _AT_END, band[0]), np.minimum(fastest * _AT_END, band[1])
    pieces = intervals(matrix, np.arange(count), _edges(band, slowest, fastest))
    heights = scaling.rough_bound(pieces.terms[0].reshape(size, size, -1)).reshape(count, -1)
    starts = _middles(pieces).reshape(count, -1)[
        range(count), np.nan_to_num(heights).argmax(axis=1)
    ]

    lower, frequencies, proved = np.zeros(count), np.zeros(count), np.zeros(count, bool)
    delta, scales = np.zeros((count, size), complex), np.ones((count, size))
    active = np.arange(count)
    for _ in range(_MOST_CLIMBS):
        limits = reach[0][active], reach[1][active]
        found = _climb(matrix.of(active), starts[active].clip(*limits), limits, tol)
        higher = found[0] > lower[active] * (1 + 1e-7)
        active = active[higher]
        lower[active], frequencies[active], delta[active], scales[active] = (
            each[higher] for each in found
        )
        level = lower * (1 + _OF_TOLERANCE * tol)
        starts = _above(matrix, pieces.where(np.isin(pieces.rows, active)), level, scales, tol)
        proved[active] = np.isnan(starts[active])
        if not (active := active[~proved[active]]).size:
            break
    for edge, end in zip(band, reach, strict=True):
        there = np.isclose(frequencies, end, rtol=1e-12, atol=0)
        frequencies[there] = edge
        proved &= ~there | (end == edge)
        # Whether a peak this near is on the edge, which gets a note, is for the careful path.
        proved &= there | ~np.isclose(frequencies, edge, rtol=_NEAR_EDGE, atol=0)
        if 0 < edge < math.inf:  # So is a curve that is as high at the edge as at its peak.
            proved &= there | _is_below(matrix, edge, lower * (1 - tol))
    return Bounds(lower, lower * (1 + _OF_TOLERANCE * tol), delta, frequencies, proved)


def _is_below(matrix: Fractions, frequency: float, level: Array) -> Array:
    """For each case, whether μ at one frequency is proved to be below its level."""
    count, size = len(level), math.isqrt(matrix.direct.shape[1])
    values = matrix.at(np.full((count, 1), 1j * frequency))[:, 0].T.reshape(size, size, count)
    scales = scaling.balancing_scales(values)
    values = values * (scales[:, None] / scales)
    below = scaling.norm_is_below(values, level)
    if (high := np.flatnonzero(~below)).size:
        stack = np.ascontiguousarray(values[..., high].transpose(2, 0, 1))
        below[high] = scaling.rescaled(stack, level[high])[1] < level[high]
    return below


def _edges(band: Band, slowest: Array, fastest: Array) -> Array:
    (low, high), ones = band, np.ones(len(slowest))
    if low and high < math.inf:
        return spread(low * ones, high * ones, math.ceil(_PER_DECADE * math.log10(high / low)))
    first = low * ones if low else slowest / _BEYOND
    edges = spread(first, high * ones if high < math.inf else fastest * _BEYOND, _WITH_NO_EDGE)
    return np.column_stack([0 * ones] * (not low) + [edges] + [high * ones] * (high == math.inf))


def _middles(pieces: Intervals) -> Array:
    return pieces.edges(2)[:, 1]


def _climb(
    matrix: Fractions, start: Array, limits: tuple[Array, Array], tol: float
) -> tuple[Array, Array, Array, Array]:
    """A lower bound, its frequency, its δ, and the scales beyond those that balance M there.

    Secant steps in log ω go beside Newton steps in the scales. The bound is true wherever they end.
    """
    count, size = len(start), math.isqrt(matrix.direct.shape[1])
    place, (lowest, highest) = np.log(start), np.log(limits)
    last_place, last_slope, bend = np.zeros((3, count))
    extra, active = np.zeros((count, size)), np.arange(count)
    scaled, phases = np.zeros((count, size, size), complex), np.zeros((count, size), complex)
    frequencies = start.copy()
    for steps in range(_MOST_STEPS):
        here = place[active]
        frequencies[active] = w = np.exp(here)
        reciprocal = 1 / (1j * w[:, None] - matrix.poles[active])
        both = np.stack([reciprocal, reciprocal * reciprocal * (-1j * w[:, None])], axis=1)
        value, change = (both @ matrix.residues[active]).swapaxes(0, 1)
        value = (value + matrix.direct[active]).reshape(-1, size, size)
        scales = scaling.balancing_scales(value.transpose(1, 2, 0)).T * np.exp(extra[active])
        ratios = np.ascontiguousarray(scales[:, :, None] / scales[:, None])
        scaled[active] = stack = scaling.finite(value * ratios)
        left, values, right = np.linalg.svd(stack)
        u, v = left[:, :, 0], right[:, 0].conj()
        phases[active] = np.exp(1j * np.angle(v * u.conj()))
        weights = (u.conj()[:, :, None] * ratios * v[:, None]).reshape(len(w), -1)
        slope = (weights * change).real.sum(axis=1) / values[:, 0]

        # M changes over about the distance to its nearest pole, which sets the size of a step.
        room = np.minimum(1 / (np.abs(reciprocal).max(axis=1) * w), 0.5)
        if steps:
            moved = here - last_place[active]
            secant = (last_slope[active] - slope) / moved
            secant = np.where(secant > 0, secant, bend[active] / 3)
            bend[active] = np.where(np.abs(moved) > 1e-7 * room, secant, bend[active])
        else:
            bend = np.maximum(10 * np.abs(slope) / room, 0.1 / room**2)
        last_place[active], last_slope[active] = here, slope
        step = (slope / bend[active]).clip(-0.4 * room, 0.4 * room)
        there = (here + step).clip(lowest[active], highest[active])
        rescale, gain = scaling.newton_step(stack, left, values, right)
        going = (np.abs(there - here) > 0.04 * math.sqrt(tol) * room) | (gain > 0.01 * tol)
        if not (active := active[going]).size:
            break
        place[active] = there[going]
        extra[active] += rescale[going]
    eigenvalues = np.linalg.eigvals(scaling.finite(phases[:, :, None] * scaled))
    largest = eigenvalues[range(count), np.abs(eigenvalues).argmax(axis=1)]
    return np.abs(largest), frequencies, phases / largest[:, None], np.exp(extra)


def _above(matrix: Fractions, pieces: Intervals, level: Array, scales: Array, tol: float) -> Array:
    """For each case, a frequency at which μ may be above its level; NaN if there is none.

    Each interval has a scaling of its own, which its parts inherit.
    """
    count, size = scales.shape
    starts, heights, extra = np.full(count, np.nan), np.zeros(count), scales.T.take(pieces.rows, 1)
    for cuts in range(_MOST_CUTS + 1):
        # μ is below the spectral radius of any matrix that bounds M entry by entry.
        entries = (np.abs(pieces.terms).sum(axis=0) + pieces.error).reshape(size, size, -1)
        left = ~scaling.has_positive_pivots(np.eye(size)[..., None] * level[pieces.rows] - entries)
        pieces, extra = pieces.where(left), extra.compress(left, 1)

        # The norm is convex, so it is below the level if it is so at each Bézier point.
        own = scaling.balancing_scales(pieces.terms[0].reshape(size, size, -1)) * extra
        ratios = (own[:, None] / own).reshape(size * size, -1)
        terms = np.ascontiguousarray(pieces.terms * ratios)
        room = level[pieces.rows] - np.sqrt(np.square(pieces.error * ratios).sum(axis=0))
        hull = (_BEZIER @ terms.reshape(TERMS, -1).view(float)).view(complex)
        hull = hull.reshape(TERMS, size, size, -1).transpose(1, 2, 0, 3)
        left = scaling.norm_is_below(hull, room).sum(axis=0) < TERMS
        pieces, extra = pieces.where(left), extra.compress(left, 1)

        # An interval whose middle is too high needs a better scaling, or else holds a higher peak.
        middles = terms[0].compress(left, 1).reshape(size, size, -1)
        nearly = level[pieces.rows] * (1 - 0.3 * tol)
        if (high := np.flatnonzero(~scaling.norm_is_below(middles, nearly))).size:
            stack = np.ascontiguousarray(middles[..., high].transpose(2, 0, 1))
            further, norms = scaling.rescaled(stack, 0.97 * nearly[high])
            extra[:, high] *= further.T
            high, norms = high[norms > nearly[high]], norms[norms > nearly[high]]
            np.maximum.at(heights, pieces.rows[high], norms)
            highest = pieces.where(high[norms == heights[pieces.rows[high]]])
            starts[highest.rows] = _middles(highest)
        crowded = np.bincount(pieces.rows, minlength=count) > _MOST_INTERVALS * (cuts < _MOST_CUTS)
        stuck = pieces.where(crowded[pieces.rows] & np.isnan(starts[pieces.rows]))
        starts[stuck.rows] = _middles(stuck)
        if not (left := np.isnan(starts[pieces.rows])).any():
            break
        pieces, extra = pieces.where(left), extra.compress(left, 1).repeat(3, axis=1)
        pieces = intervals(matrix, pieces.rows, pieces.edges(3))
    return starts
