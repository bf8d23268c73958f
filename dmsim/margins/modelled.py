"""The disk margin of a state-space loop, which is proved at every frequency."""

from __future__ import annotations

import math

from dmsim._errors import listing
from dmsim._notes.margins import (
    BOUND_GAP,
    LOOSE_BOUND,
    LOWERED_FOR_ROUNDING,
    NO_FEEDBACK,
    NOT_CERTIFIED,
)
from dmsim.linear.band import Band, unwarp, warped_band
from dmsim.linear.model_response import ModelResponse
from dmsim.linear.stability import split
from dmsim.margins.disk import reciprocal
from dmsim.margins.mu.peak import find_peak
from dmsim.margins.result import DiskMargin

# The rounding error is a first-order estimate, so the peak is raised by this many times as much.
_SAFETY_FACTOR = 10
# Past this share of the peak, a first-order estimate of the error cannot be relied on.
_MOST_ERROR = 0.05
# An error below this share of `tol` is lost in the tolerance.
_NEGLIGIBLE = 0.01


def model_margin(
    loop: ModelResponse, names: tuple[str, ...], skew: float, band: Band | None, tol: float
) -> DiskMargin:
    """The margin from the highest peak of μ among the groups of coupled points."""
    parts = split(loop.model, names, (skew - 1) / 2, band)
    if not parts.stable:
        return DiskMargin(0.0, 0.0, math.nan, {}, names, skew, False, parts.notes, loop.dt, band)
    limits = warped_band(band, loop.dt)
    peaks = [(find_peak(response, limits, tol), members) for members, response in parts.groups]
    (worst, members), *others = peaks
    upper, estimate, error = worst.upper, worst.estimate, worst.error
    for peak, group in others:
        upper, estimate = max(upper, peak.upper), max(estimate, peak.estimate)
        error = max(error, peak.error)
        if peak.lower > worst.lower:
            worst, members = peak, group

    notes = list(parts.notes)
    idle = [
        names[group[0]]
        for group, response in parts.groups
        if response.size == 1 and not response.states and response.d[0, 0] == (skew + 1) / 2
    ]
    if idle:
        notes.append(NO_FEEDBACK(points=listing(idle)))
    if upper == math.inf or error > _MOST_ERROR * upper:
        upper = math.inf
        notes.append(NOT_CERTIFIED(estimate=reciprocal(estimate)))
    elif error > _NEGLIGIBLE * tol * upper:
        notes.append(LOWERED_FOR_ROUNDING(error=error / upper))
        upper += _SAFETY_FACTOR * error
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
        delta.update(zip([names[i] for i in members], worst.delta.tolist(), strict=True))
    alpha, alpha_upper = reciprocal(upper), reciprocal(worst.lower)
    return DiskMargin(
        alpha, alpha_upper, frequency, delta, names, skew, True, tuple(notes), loop.dt, band
    )
