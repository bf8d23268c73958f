"""Disk margins of a loop, at one point or at several together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dmsim._errors import InputError, listing, within
from dmsim._notes.margins import (
    BAND_EDGE,
    BOUND_GAP,
    LOOSE_BOUND,
    LOWERED_FOR_ROUNDING,
    NO_FEEDBACK,
    NOT_CERTIFIED,
)
from dmsim.linear.band import Band, checked_band, on_edge, unwarp, warped_band
from dmsim.linear.frequency_data import Measured, is_measured
from dmsim.linear.loop import Loop, Points, as_loop, chosen_points
from dmsim.linear.stability import split
from dmsim.margins.disk import Disk, checked_skew, reciprocal
from dmsim.margins.measured import measured_margin
from dmsim.margins.mu.peak import find_peak
from dmsim.margins.result import DiskMargin

MAX_POINTS = 64


def analysable(loop: Any) -> Loop | Measured:
    """Whatever the margin functions take, in one of the two forms that they work on."""
    if isinstance(loop, Loop | Measured):
        return loop
    return Measured(loop) if is_measured(loop) else as_loop(loop)


def points_together(points: Points, known: Sequence[str]) -> tuple[str, ...]:
    """The points of one multi-loop analysis."""
    names = chosen_points(points, known)
    if len(names) > MAX_POINTS:
        raise InputError(
            f"{len(names)} points were asked for together, and the limit is {MAX_POINTS}."
            " Analyse them in smaller groups."
        )
    return names


def disk_margin(
    loop: Any,
    points: Points = None,
    *,
    skew: float = 0.0,
    band: Sequence[float] | None = None,
    tol: float = 1e-4,
) -> DiskMargin:
    """The disk margin against independent perturbations at all of `points` at once.

    Args:
        loop: A `Loop`, or a loop transfer function for negative feedback as a python-control
            system or `FrequencyResponseData`, whose points are its input labels.
        points: A name or several; by default, all. The others stay closed.
        skew: 0 for equal rise and fall of gain; 1 bounds the sensitivity S, and −1 bounds T.
        band: (low, high) in rad/s. Only these frequencies count, and poles slower than `low`
            are set aside.
        tol: The relative gap allowed between the bounds, for several points.
    """
    loop = analysable(loop)
    names = points_together(points, loop.points)
    skew, limits = checked_skew(skew), checked_band(band, loop.dt)
    if not within(tol, 1e-9, 0.5):
        raise InputError(f"tol must lie between 1e-9 and 0.5, not {tol!r}.")
    if isinstance(loop, Measured):
        margin = measured_margin(loop, names, skew, limits, tol)
    else:
        margin = _model_margin(loop, names, skew, limits, tol)
    if on_edge(margin.frequency, limits, loop.dt):
        margin = replace(margin, notes=(*margin.notes, BAND_EDGE(frequency=margin.frequency)))
    return margin


def loop_margins(
    loop: Any,
    points: Points = None,
    *,
    skew: float = 0.0,
    band: Sequence[float] | None = None,
    tol: float = 1e-4,
) -> dict[str, DiskMargin]:
    """The disk margin at each point on its own, the other loops closed.

    The arguments are those of `disk_margin`; `band` is in rad/s. These margins can be far
    larger than the loop has when the points vary together.
    """
    loop = analysable(loop)
    return {
        name: disk_margin(loop, name, skew=skew, band=band, tol=tol)
        for name in chosen_points(points, loop.points)
    }


def tolerates(
    loop: Any, disk: Disk, points: Points = None, *, band: Sequence[float] | None = None
) -> bool:
    """Whether the loop is guaranteed stable for every variation in `disk`, at all `points` at once.

    The other arguments are those of `disk_margin`; `band` is in rad/s.
    """
    if not isinstance(disk, Disk):
        raise InputError(f"disk must be a dmsim.Disk, as Disk.covering gives, not {disk!r}.")
    margin = disk_margin(loop, points, skew=disk.skew, band=band)
    return margin.stable and margin.alpha >= disk.alpha


def _model_margin(
    loop: Loop, names: tuple[str, ...], skew: float, band: Band | None, tol: float
) -> DiskMargin:
    parts = split(loop, names, (skew - 1) / 2, band)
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
    if upper == math.inf or error > 0.05 * upper:
        upper = math.inf
        notes.append(NOT_CERTIFIED(estimate=reciprocal(estimate)))
    elif error > 0.01 * tol * upper:
        notes.append(LOWERED_FOR_ROUNDING(error=error / upper))
        upper += 10 * error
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
