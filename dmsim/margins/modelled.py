"""The disk margin of a state-space loop, which is proved at every frequency."""

from __future__ import annotations

import math

import numpy as np

from dmsim._notes.margins import (
    BOUND_GAP,
    LOOSE_BOUND,
    LOWERED_FOR_ROUNDING,
    NOT_CERTIFIED,
)
from dmsim.linear.arrays import Array, eigenvalues
from dmsim.linear.band import Band, unwarp, warped_band
from dmsim.linear.model_response import ModelResponse
from dmsim.linear.resolvent import response_and_error, response_at
from dmsim.linear.stability import Group, split
from dmsim.margins.disk import reciprocal
from dmsim.margins.mu.peak import SAFETY_FACTOR, Peak, find_peak
from dmsim.margins.result import DiskMargin

# Past this share of the peak, a first-order estimate of the error cannot be relied on.
_MOST_ERROR = 0.05
# An error below this share of `tol` is lost in the tolerance.
_NEGLIGIBLE = 0.01
# The perturbation may miss the boundary of the loop as given by this share of its size.
_MOST_MISS = 1e-3
# The loop as given cannot be evaluated at a pole that was removed. It is evaluated no nearer to the
# origin than this share of the next pole's speed.
_BESIDE_ORIGIN = 0.01


def model_margin(
    loop: ModelResponse, names: tuple[str, ...], skew: float, band: Band | None, tol: float
) -> DiskMargin:
    """The margin from the highest peak of μ among the groups of coupled points."""
    parts = split(loop.model, names, (skew - 1) / 2, band)
    if not parts.stable:
        return DiskMargin(0.0, 0.0, math.nan, {}, names, skew, False, parts.notes, loop.dt, band)
    limits = warped_band(band, loop.dt)
    peaks = [(find_peak(group.response, limits, tol), group) for group in parts.groups]
    (worst, critical), *others = peaks
    upper, estimate, error = worst.upper, worst.estimate, worst.error
    for peak, group in others:
        upper, estimate = max(upper, peak.upper), max(estimate, peak.estimate)
        error = max(error, peak.error)
        if peak.lower > worst.lower:
            worst, critical = peak, group
    if worst.lower and (miss := _miss(critical, worst, loop.dt)) > _MOST_MISS:
        error = max(error, miss * worst.lower)

    notes = list(parts.notes)
    if upper == math.inf or error > _MOST_ERROR * upper:
        upper = math.inf
        notes.append(NOT_CERTIFIED(estimate=reciprocal(estimate)))
    elif error > _NEGLIGIBLE * tol * upper:
        notes.append(LOWERED_FOR_ROUNDING(error=error / upper))
        upper += SAFETY_FACTOR * error
    elif upper > estimate * (1 + tol):
        notes.append(LOOSE_BOUND(estimate=reciprocal(estimate)))
    elif upper > worst.lower * (1 + tol):
        notes.append(BOUND_GAP(alpha=reciprocal(upper), alpha_upper=reciprocal(worst.lower)))

    frequency, delta = math.nan, {}
    if worst.lower:
        frequency = unwarp(worst.frequency, loop.dt)
        if band and worst.frequency in limits and worst.frequency < math.inf:
            frequency = band[limits.index(worst.frequency)]
        delta = dict.fromkeys(names, 0j)
        delta.update(zip([names[i] for i in critical.members], worst.delta.tolist(), strict=True))
    alpha, alpha_upper = reciprocal(upper), reciprocal(worst.lower)
    return DiskMargin(
        alpha, alpha_upper, frequency, delta, names, skew, True, tuple(notes), loop.dt, band
    )


def _miss(group: Group, peak: Peak, dt: float) -> float:
    """By what share δ fails to destabilize the loop as given: how far M·δ is from an eigenvalue 1.

    The search worked on a modal form, perhaps with poles removed. This uses neither.
    """
    response, frequency = group.response, peak.frequency
    if frequency == math.inf and not dt:
        return 0.0  # Only D is left, which nothing has changed.

    def nearest(matrix: Array, target: complex) -> complex:
        if response.size == 1:
            return matrix.item() * peak.delta.item()
        return min(eigenvalues(matrix * peak.delta).tolist(), key=lambda value: abs(value - target))

    expected = 1 + 0j
    if group.removed and frequency < _BESIDE_ORIGIN * response.slowest:
        frequency = _BESIDE_ORIGIN * response.slowest
        expected = nearest(response.at(np.array([frequency]))[0], expected)
    # The inverse of the bilinear map, into delta form.
    s = 1j * frequency / (1 - 0.5j * frequency * dt) if frequency < math.inf else -2 / dt
    at = group.given, len(group.given) - response.size, s
    given = response_and_error(*at)[0] if response.stiff else response_at(*at)
    return abs(nearest(given, expected) - expected)
