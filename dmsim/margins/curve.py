"""Margins, and the loop's response, against frequency."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import EPS, Array, unpacked
from dmsim.linear.band import EVERYWHERE, checked_band, nyquist, warp
from dmsim.linear.frequency_data import Measured
from dmsim.linear.loop import Loop, Points, chosen_points, one_point
from dmsim.linear.stability import split
from dmsim.margins.analysis import analysable, disk_margin, points_together
from dmsim.margins.disk import Disk, reciprocal
from dmsim.margins.mu.upper_bound import upper_bounds

if TYPE_CHECKING:
    import xarray as xr

# Where to sample a resonance, in half-widths from its centre.
_ACROSS_RESONANCE = np.array([-10, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 10])


def margin_curve(
    loop: Any,
    points: Points = None,
    *,
    skew: float = 0.0,
    band: Sequence[float] | None = None,
    frequencies: Sequence[float] | Array | None = None,
) -> xr.Dataset:
    """The disk margin at each frequency: `alpha`, `gain_margin_db` and `phase_margin_deg`.

    The arguments are those of `disk_margin`. The coordinate `frequency` is in rad/s. Unless
    `frequencies` are given, it includes each resonance and the critical frequency, even one at
    zero or infinity. An unstable loop has no margin at any frequency.
    """
    import xarray as xr

    loop = analysable(loop)
    names = points_together(points, loop.points)
    margin = disk_margin(loop, names, skew=skew, band=band)
    if frequencies is None:
        grid = pick_frequencies(loop, names, band)
        grid = np.union1d(grid, [margin.frequency] if margin.delta else [])
    else:
        grid = _checked(frequencies, loop)

    shift = (skew - 1) / 2
    if isinstance(loop, Measured):
        gains = upper_bounds(loop.curve(names, shift)(grid))
    elif margin.stable and margin.alpha:
        warped = np.array([warp(frequency, loop.dt) for frequency in grid])
        groups = split(loop, names, shift, None, regardless=True).groups
        gains = np.max([upper_bounds(response.at(warped)) for _, response in groups], axis=0)
    else:
        gains = np.full(len(grid), math.inf)
    disks = [Disk(reciprocal(gain), skew) for gain in gains.tolist()]

    def variable(name: str, long_name: str, units: str) -> tuple[str, list[float], dict[str, str]]:
        values = [getattr(disk, name) for disk in disks]
        return "frequency", values, {"long_name": long_name, "units": units}

    return xr.Dataset(
        {
            "alpha": variable("alpha", "disk margin", "1"),
            "gain_margin_db": variable("gain_margin_db", "disk gain margin", "dB"),
            "phase_margin_deg": variable("phase_margin_deg", "disk phase margin", "deg"),
        },
        coords={"frequency": ("frequency", grid, {"long_name": "frequency", "units": "rad/s"})},
        attrs={
            "points": ", ".join(names),
            "skew": margin.skew,
            "stable": int(margin.stable),
            "critical_frequency": margin.frequency,
            "notes": "\n".join(margin.notes),
        },
    )


def _checked(frequencies: Sequence[float] | Array, loop: Loop | Measured) -> Array:
    try:
        grid = np.atleast_1d(np.asarray(frequencies, dtype=float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    low, high = loop.span(None) if isinstance(loop, Measured) else (0.0, nyquist(loop.dt))
    inside = (low * (1 - 1e-9) <= grid) & (grid <= high * (1 + 1e-9))
    if grid.ndim != 1 or not grid.size or not inside.all():
        raise InputError(f"frequencies must be a list of values from {low:g} to {high:g} rad/s.")
    return grid


def pick_frequencies(
    loop: Any, points: Points = None, band: Sequence[float] | None = None, count: int = 200
) -> Array:
    """Positive, finite frequencies in rad/s: `count` of them, and more across each resonance."""
    loop = analysable(loop)
    limits = checked_band(band, loop.dt)
    if isinstance(loop, Measured):
        grid = loop.grid(limits)
        return grid[grid > 0]
    _, b, c, d = unpacked(loop._system_at(chosen_points(points, loop.points)), len(loop.A))
    # The zeros of S are the open loop's poles, where L has resonances of its own.
    opened = loop.A - b @ np.linalg.pinv(d) @ c
    own = np.linalg.eigvals(loop.A)
    poles = np.concatenate([own, np.linalg.eigvals(opened)]).astype(complex)
    if loop.dt:
        poles = np.log(poles[np.abs(poles) > 1e-3]) / loop.dt
    speeds = np.abs(poles)
    closed = np.abs(np.linalg.eigvals((loop.A - np.eye(len(b))) / loop.dt) if loop.dt else own)
    closed = closed[closed > 1e3 * EPS * closed.max(initial=0.0)]
    speeds = speeds[speeds > 1e-3 * closed.min(initial=math.inf)]
    slowest, fastest = (speeds.min(), speeds.max()) if speeds.size else (1.0, 1.0)

    low, high = limits or EVERYWHERE
    high = min(high, nyquist(loop.dt))
    if high == math.inf:
        high = 10 * max(fastest, 10 * low)
    low = low or min(slowest, high / 10) / 10
    light = poles[poles.imag > 5 * np.abs(poles.real)]
    widths = np.maximum(np.abs(light.real), 1e-7 * light.imag)
    across = (light.imag[:, None] + widths[:, None] * _ACROSS_RESONANCE).ravel()
    return np.union1d(np.geomspace(low, high, count), across[(low < across) & (across < high)])


def open_response(loop: Any, point: str | None, frequencies: Sequence[float] | Array) -> Array:
    """The complex L at one point, the others closed, at frequencies in rad/s. L may be unstable."""
    loop = analysable(loop)
    names = one_point(point, loop.points)
    grid = _checked(frequencies, loop)
    if isinstance(loop, Measured):
        sensitivity = loop.curve(names, 0.0)(grid)[:, 0, 0]
    else:
        ((_, response),) = split(loop, names, 0.0, None, regardless=True).groups
        sensitivity = response.at(np.array([warp(w, loop.dt) for w in grid]))[:, 0, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / sensitivity - 1
