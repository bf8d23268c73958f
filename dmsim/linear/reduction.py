"""A loop less some poles at the origin, and the check of it against the loop as given."""

from __future__ import annotations

import cmath
from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import EPS, Array, balancing, eigenvalues
from dmsim.linear.resolvent import response_and_error

# Errors add up over many entries, so each first-order bound is widened by this factor.
ALLOWANCE = 30
# The share by which the response, and the characteristic polynomial, may differ.
_AGREEMENT = 1e-3
# A mode that the points can move by only this share of the next pole's speed is as good as fixed.
_NEGLIGIBLE_SHIFT = 1e-9
_MOST_TEST_POINTS = 12
# Test points lie along this direction, clear of the axis and so of lightly damped poles.
OFF_AXIS = cmath.exp(1.2j)


class Precision(NamedTuple):
    """How well a matrix is known: as a share of each row's largest entry, and in rad/s."""

    relative: float
    absolute: float


class Reduction(NamedTuple):
    """A system matrix whose response is W·M·W⁻¹, with `removed` fewer poles at the origin than M.

    W is diagonal, so no margin depends on it. It is `scale`, times (s + corner)/s at the chosen
    points of each of `filters`.
    """

    system: Array
    states: int
    removed: int
    scale: Array
    filters: tuple[tuple[Array, float], ...] = ()

    @property
    def a(self) -> Array:
        return self.system[: self.states, : self.states]


def is_faithful(reduced: Reduction, whole: Reduction, precision: Precision) -> bool:
    """Whether a reduction has the poles and the response of the whole, but for poles at zero."""
    size = np.abs(whole.a).max()
    speeds = np.abs(eigenvalues(reduced.a)) if reduced.states else np.zeros(0)
    # Poles at the origin that the points can move are still there, and are no place to compare.
    speeds = np.sort(speeds[speeds > ALLOWANCE * precision.absolute])
    removed = np.sort(np.abs(eigenvalues(whole.a)))[reduced.removed - 1]
    beside = max(2 * removed, ALLOWANCE * precision.absolute, 1e-100)
    slowest = speeds[0] if speeds.size else size + beside

    # Among the poles that stay, the two must agree outright: one test for each octave that has any.
    places = speeds[np.unique(np.floor(np.log2(speeds)), return_index=True)[1]]
    places = places[:: 1 + len(places) // _MOST_TEST_POINTS]
    for s in OFF_AXIS * (places if places.size else np.array([slowest])):
        if speeds.size and not _same_poles(reduced, whole, s):
            return False
        if not _same_response(reduced, whole, s, -ALLOWANCE * EPS, 0.0):
            return False
    # Beside the removed poles their effect is largest, but so is that of the matrices' own errors.
    shift = max(precision.absolute, _NEGLIGIBLE_SHIFT * min(slowest, 1.0))
    allowed = ALLOWANCE * precision.relative
    return _same_response(reduced, whole, OFF_AXIS * beside, allowed, shift / beside)


def _same_poles(reduced: Reduction, whole: Reduction, s: complex) -> bool:
    """Compare det(sI − A), which unlike the poles themselves is accurate where they repeat."""

    def log_determinant(a: Array) -> complex:
        phase, size = np.linalg.slogdet(s * np.eye(len(a)) - a)
        return complex(size, cmath.phase(phase))

    added = sum(chosen.sum() * cmath.log(s + corner) for chosen, corner in reduced.filters)
    expected = log_determinant(whole.a) + added - reduced.removed * cmath.log(s)
    return bool(abs(np.exp(log_determinant(reduced.a) - expected) - 1) <= _AGREEMENT)


def _same_response(
    reduced: Reduction, whole: Reduction, s: complex, accuracy: float, share: float
) -> bool:
    """Whether the responses agree at s, but for this further `share`.

    Relative errors of size `accuracy` in the matrices excuse a difference. If it is negative they
    count against agreement, so that a response that is lost in rounding confirms nothing.
    """
    if not len(whole.scale):
        return True
    given, error = response_and_error(whole.system, whole.states, s)
    weights = reduced.scale.astype(complex)
    for chosen, corner in reduced.filters:
        weights[chosen] *= (s + corner) / s
    ratios = weights[:, None] / weights
    given, error = given * ratios, error * np.abs(ratios)
    found = response_and_error(reduced.system, reduced.states, s)[0]
    sizes = np.abs(given) + np.abs(found)
    if not np.isfinite(sizes).all():
        return False
    # The points' units must not decide which entries count as small.
    scale = balancing(sizes + np.maximum(-accuracy * error, 0.0))
    units = scale / scale[:, None]
    difference = (np.abs(given - found) - accuracy * error) * units
    # A gain below ½ is a margin above 2, so differences are measured against at least that.
    return bool(difference.max() <= (_AGREEMENT + share) * max((np.abs(found) * units).max(), 0.5))
