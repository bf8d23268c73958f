"""Figures of one margin. Each draws on `ax`, or on new axes, and returns the axes."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from dmsim._errors import InputError, a_type, check_names
from dmsim.linear.arrays import Array
from dmsim.linear.response import LoopResponse
from dmsim.margins import regions
from dmsim.margins.analysis import analysable, at_worst_gains, disk_margin
from dmsim.margins.disk import Disk
from dmsim.margins.result import DiskMargin
from dmsim.report.figures import axes
from dmsim.report.figures.axes import (
    BLUE,
    INK,
    LIMIT,
    SHADE,
    SPOT,
    VERMILION,
    figure_of,
    literal,
)

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from dmsim.linear.loop import LoopLike

# Each quantity's axis label, its unit, and the value past which more margin is of no interest.
_QUANTITIES = {
    "alpha": ("Disk margin α (dimensionless)", "", 2.5),
    "gain_margin_db": ("Disk gain margin (±dB)", " dB", 40.0),
    "phase_margin_deg": ("Disk phase margin (±deg)", "°", 180.0),
}


def plot_margin_curve(
    curve: xr.Dataset,
    ax: Axes | None = None,
    *,
    requirement: Disk | None = None,
    quantity: str = "alpha",
) -> Axes:
    """Draw the disk margin against frequency in rad/s, and mark its least value.

    Where the margin is infinite, a dotted line runs along the top.

    Parameters
    ----------
    curve : xarray.Dataset
        From `margin_curve`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.
    requirement : Disk, optional
        A required margin to draw, with the curve's skew.
    quantity : {"alpha", "gain_margin_db", "phase_margin_deg"}, optional
        Which measure of the margin to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `curve` is not over frequency, `quantity` is unknown, or the two skews differ.

    Examples
    --------
    >>> import control, dmsim
    >>> L = control.tf(25, [1, 10, 10, 10])
    >>> ax = dmsim.plot_margin_curve(dmsim.margin_curve(L), quantity="phase_margin_deg")
    >>> ax.get_ylabel()
    'Disk phase margin (±deg)'
    """
    axes.check_dataset(curve, "frequency", "margin_curve")
    check_names("quantity", [quantity], _QUANTITIES)
    label, unit, ample = _QUANTITIES[quantity]
    limits = [getattr(disk, quantity) for disk in axes.required(requirement)]
    if requirement is not None and requirement.skew != curve.attrs.get("skew", requirement.skew):
        raise InputError(
            f"The requirement has skew {requirement.skew:g} and the curve {curve.attrs['skew']:g},"
            " so their sizes cannot be compared. Give both the same skew."
        )
    ax = axes.prepared(ax, "Frequency (rad/s)", label)
    ax.set_xscale("log")
    curve = curve.sortby("frequency")
    frequency, values = curve["frequency"].values, curve[quantity].values
    drawn = (frequency > 0) & (frequency < math.inf)
    w, y = frequency[drawn], values[drawn]
    finite = values[np.isfinite(values)]
    highest = min(finite.max(), max(ample, 2 * finite.min())) if finite.size else 0.0
    top = 1.1 * max([highest, *(1.2 * x for x in limits if x < math.inf)]) or ample
    if ax.lines:  # Keep an earlier curve on the same axes in view.
        top = max(top, ax.get_ylim()[1])

    (line,) = ax.plot(w, np.minimum(y, 1e3 * top), label=literal(curve.attrs.get("points", "")))
    if np.isinf(y).any():
        ceiling = np.where(np.isinf(y), 0.985 * top, np.nan)
        ax.plot(w, ceiling, ":", color=line.get_color(), label="infinite")
    for limit in limits:
        ax.axhline(min(limit, top), label=f"required: {figure_of(limit, unit)}", **LIMIT)
    stable = bool(curve.attrs.get("stable", 1))
    if stable and finite.size and w.size:
        least = int(np.argmin(values))
        where = float(frequency[least])
        text = f"least: {figure_of(values[least], unit)} at {figure_of(where)} rad/s"
        style = {**axes.EDGE_SPOT, "marker": {0.0: "<", math.inf: ">"}.get(where, "o")}
        ax.plot(np.clip(where, w[0], w[-1]), values[least], label=text, **style)
    ax.margins(x=0)
    ax.set_ylim(0, top)
    return axes.finished(ax, unstable=not stable)


def plot_safe_region(
    margin_or_disk: DiskMargin | Disk, ax: Axes | None = None, *, requirement: Disk | None = None
) -> Axes:
    """Draw the changes of gain (dB) and phase (degrees) that are safe together.

    Parameters
    ----------
    margin_or_disk : DiskMargin or Disk
        For a margin, the variation that destabilizes is marked, one mark for each point.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.
    requirement : Disk, optional
        A required margin to outline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If it is given neither a margin nor a disk, or `requirement` is no `Disk`.

    Examples
    --------
    >>> import control, dmsim
    >>> L = control.tf(25, [1, 10, 10, 10])
    >>> ax = dmsim.plot_safe_region(dmsim.disk_margin(L), requirement=dmsim.Disk(0.4))
    """
    disk, limits = axes.disk_of(margin_or_disk), axes.required(requirement)
    ax = axes.prepared(ax, "Gain variation (dB)", "Phase variation (deg)")
    gain, phase = regions.safe_outline(disk)
    ax.fill(gain, phase, label=axes.disk_label("safe", disk), **SHADE)
    ax.plot(gain, phase, color=BLUE, linewidth=1)
    for limit in limits:
        ax.plot(*regions.safe_outline(limit), label=axes.disk_label("required", limit), **LIMIT)
    worst = np.array([f for f in _worst_factors(margin_or_disk) if f])
    if worst.size:
        spots = 20 * np.log10(np.abs(worst)), np.angle(worst, deg=True)
        ax.plot(*spots, label="destabilizes", **SPOT)
    width, height = _safe_extent([disk, *limits])
    ax.set(xlim=(-width, width), ylim=(-0.85 * height, 1.15 * height))
    return axes.finished(ax, unstable=_unstable(margin_or_disk))


def plot_disk(
    margin_or_disk: DiskMargin | Disk, ax: Axes | None = None, *, requirement: Disk | None = None
) -> Axes:
    """Draw the safe factors f in the complex plane: a disk, a half-plane or a disk's outside.

    Parameters
    ----------
    margin_or_disk : DiskMargin or Disk
        For a margin, the factor that destabilizes is marked, one mark for each point.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.
    requirement : Disk, optional
        A required margin to outline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If it is given neither a margin nor a disk, or `requirement` is no `Disk`.

    Examples
    --------
    >>> import dmsim
    >>> ax = dmsim.plot_disk(dmsim.Disk.covering(gain=(0.5, 2), phase_deg=30))
    """
    disk, limits = axes.disk_of(margin_or_disk), axes.required(requirement)
    ax = axes.prepared(ax, "Re f (gain factor)", "Im f (gain factor)")
    axes.shade(ax, disk._region, axes.disk_label("safe", disk))
    for limit in limits:
        axes.outline_requirement(ax, limit._region, limit)
    ax.plot(1, 0, "+", color=INK, markersize=10, label="nominal, f = 1")
    worst = np.array(_worst_factors(margin_or_disk))
    if worst.size:
        ax.plot(worst.real, worst.imag, label="destabilizes", **SPOT)
    ends = [x for each in (disk, *limits) for x in each._region.intercepts if abs(x) < 50]
    left, right = min([1.0, *ends]), max([1.0, *ends])
    reach = (right - left) * (1.5 if disk.kind == "half-plane" else 0.7) or 1.0
    middle = (left + right) / 2
    axes.frame_plane(ax, middle - 1.2 * reach, middle + 1.2 * reach, reach)
    return axes.finished(ax, unstable=_unstable(margin_or_disk))


def plot_nyquist(
    loop: LoopLike,
    margin: DiskMargin | None = None,
    ax: Axes | None = None,
    *,
    requirement: Disk | None = None,
) -> Axes:
    """Draw the Nyquist curve of L, the margin's exclusion region, and where the two touch.

    A multi-loop margin gives one curve for each point, the other loops closed, and these need not
    touch the region. A curve is dotted outside the margin's band.

    Parameters
    ----------
    loop : Loop, control.LTI or DelayedSystem
        As for `disk_margin`.
    margin : DiskMargin, optional
        By default `disk_margin(loop)`. If it has worst `gains`, the loop is drawn at those.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.
    requirement : Disk, optional
        A required margin, whose exclusion region is outlined.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `margin` is no `DiskMargin`, or has a point that the loop lacks.

    Examples
    --------
    >>> import control, dmsim
    >>> L = control.tf(25, [1, 10, 10, 10])
    >>> ax = dmsim.plot_nyquist(L)
    """
    loop, margin = _with_margin(loop, margin)
    limits, touching = axes.required(requirement), regions.contact(margin)
    ax = axes.prepared(ax, "Re L (gain factor)", "Im L (gain factor)")
    if margin.stable:
        axes.shade(ax, margin.disk.exclusion, axes.disk_label("excluded", margin.disk))
    for limit in limits:
        axes.outline_requirement(ax, limit.exclusion, limit)
    for index, (response, in_band, _) in enumerate(_responses(loop, margin)):
        color = _draw_response(ax, response.real, response.imag, in_band, margin, index)
        ax.plot(response.real, -response.imag, color=color, linewidth=0.8, alpha=0.3)
    ax.plot(-1, 0, "+", color=VERMILION, markersize=10, markeredgewidth=1.5)
    if touching is not None:
        ax.plot(touching.real, touching.imag, label=_contact_label(margin), **SPOT)
    axes.frame_plane(ax, *regions.nyquist_view([margin.disk, *limits], touching))
    return axes.finished(ax, unstable=not margin.stable)


def plot_nichols(
    loop: LoopLike,
    margin: DiskMargin | None = None,
    ax: Axes | None = None,
    *,
    requirement: Disk | None = None,
) -> Axes:
    """Draw the gain (dB) of L against its phase (degrees), with the exclusion region.

    The region repeats every 360 degrees. The curves are those of `plot_nyquist`.

    Parameters
    ----------
    loop : Loop, control.LTI or DelayedSystem
        As for `disk_margin`.
    margin : DiskMargin, optional
        By default `disk_margin(loop)`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.
    requirement : Disk, optional
        A required margin, whose exclusion region is outlined.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        As `plot_nyquist` does.

    Examples
    --------
    >>> import control, dmsim
    >>> L = control.tf(25, [1, 10, 10, 10])
    >>> ax = dmsim.plot_nichols(L, requirement=dmsim.Disk.covering(phase_deg=35))
    """
    loop, margin = _with_margin(loop, margin)
    limits, touching = axes.required(requirement), regions.contact(margin)
    ax = axes.prepared(ax, "Open-loop phase (deg)", "Open-loop gain (dB)")
    height = max(30.0, _safe_extent([margin.disk, *limits])[0])
    left, right = -360.0, 0.0
    for index, (response, in_band, anchor) in enumerate(_responses(loop, margin)):
        phase, gain = regions.nichols(response, anchor)
        _draw_response(ax, phase, gain, in_band, margin, index)
        seen = phase[np.abs(gain) < height]
        left, right = seen.min(initial=left), seen.max(initial=right)
    left, right = max(left, -1080.0), min(right, 720.0)

    for turn, center in enumerate(360 * np.arange(left // 360, math.ceil(right / 360)) + 180):
        if margin.stable:
            gain, phase = regions.safe_outline(margin.disk)
            label = "" if turn else axes.disk_label("excluded", margin.disk)
            ax.fill(center + phase, -gain, label=label, **SHADE)
            ax.plot(center + phase, -gain, color=BLUE, linewidth=1)
        for limit in limits:
            gain, phase = regions.safe_outline(limit)
            label = "" if turn else axes.disk_label("required", limit)
            ax.plot(center + phase, -gain, label=label, **LIMIT)
        ax.plot(center, 0, "+", color=VERMILION, markersize=10, markeredgewidth=1.5)
    if touching:
        spot = math.degrees(cmath.phase(-touching)) - 180, 20 * math.log10(abs(touching))
        ax.plot(*spot, label=_contact_label(margin), **SPOT)
    step = 45 if right - left <= 450 else 180
    ax.set_xticks(step * np.arange(left // step, right // step + 1))
    ax.set(xlim=(left - 5, right + 5), ylim=(-height, height))
    return axes.finished(ax, unstable=not margin.stable)


def _unstable(margin_or_disk: DiskMargin | Disk) -> bool:
    return isinstance(margin_or_disk, DiskMargin) and not margin_or_disk.stable


def _worst_factors(margin_or_disk: DiskMargin | Disk) -> list[complex]:
    if isinstance(margin_or_disk, Disk):
        return []
    return list(regions.factors(margin_or_disk).values())


def _safe_extent(disks: list[Disk]) -> tuple[float, float]:
    """The half-width in dB and half-height in degrees of a view of these disks."""
    gain = max(abs(regions.decibels(end)) for disk in disks for end in disk.gain_range)
    phase = max(min(disk.max_phase_deg, 180.0) for disk in disks)
    return min(1.3 * gain, 40.0) or 6.0, min(1.5 * phase, 220.0) or 45.0


def _with_margin(loop: Any, margin: DiskMargin | None) -> tuple[LoopResponse, DiskMargin]:
    if margin is not None and not isinstance(margin, DiskMargin):
        raise InputError(
            f"margin must be a DiskMargin or None, not {a_type(margin)}. Pass axes as"
            " ax=, and a Disk as requirement=."
        )
    loop = analysable(loop)
    margin = margin or disk_margin(loop)
    check_names("point", margin.points, loop.points)
    return at_worst_gains(loop, margin), margin


def _responses(loop: LoopResponse, margin: DiskMargin) -> Iterator[tuple[Array, Array, int]]:
    """For each point: L, which samples lie in the band, and the sample that matters most."""
    low, high = margin.band or (0.0, math.inf)
    for point in margin.points:
        grid = np.union1d(
            loop.frequencies((point,), None, 800), loop.frequencies((point,), margin.band)
        )
        critical = len(margin.points) == 1 and 0 < margin.frequency < math.inf
        grid = np.union1d(grid, [margin.frequency] if critical else [])
        response = loop.open_loop(point, grid)
        response = np.where(np.isfinite(response), response, np.nan)
        in_band = (low <= grid) & (grid <= high)
        if len(margin.points) == 1 and margin.delta:
            anchor = min(int(np.searchsorted(grid, margin.frequency)), len(grid) - 1)
        else:
            anchor = int(np.argmin(np.nan_to_num(np.abs(1 + response), nan=math.inf)))
        yield response, in_band, anchor


def _draw_response(
    ax: Axes, x: Array, y: Array, in_band: Array, margin: DiskMargin, index: int
) -> str:
    """Draw one point's curve, and return its colour."""
    single = len(margin.points) == 1
    color = INK if single else axes.series_style(index + 1)["color"]
    gains = ", with the worst gains" * bool(margin.gains)
    label = literal(f"L at {margin.points[index]}{gains}") if index < 8 else ""
    ax.plot(x[in_band], y[in_band], color=color, linewidth=1.5, label=label)
    if not in_band.all():
        ax.plot(x, y, ":", color=color, linewidth=1, label="" if index else "outside the band")
    return color


def _contact_label(margin: DiskMargin) -> str:
    return f"contact at {figure_of(margin.frequency)} rad/s"
