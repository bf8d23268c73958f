"""Figures of simulations: a run's signals, and the onset against the size of the manoeuvre."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dmsim._names import expanded
from dmsim.linear.arrays import Array
from dmsim.report.figures import axes
from dmsim.report.figures.axes import (
    BLUE,
    GREY,
    figure_of,
    literal,
)

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


_MOST_SIGNALS = 6


def plot_amplitude(sweep: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the onset of instability against the size of the manoeuvre.

    Each mark shows what the run did, and carries the gain (dB) and phase (degrees) margins that
    go with it. They are upper bounds on the nonlinear margin, found along one perturbation.

    Parameters
    ----------
    sweep : xarray.Dataset
        From `margin_vs_amplitude`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `sweep` is not a Dataset over `size`.

    Examples
    --------
    >>> import dmsim
    >>> def roll(x, u, p, tap):
    ...     command = tap("command", -p.gain * x.rate)
    ...     return {"rate": 10 * x.aileron, "aileron": 20 * (command - x.aileron)}
    >>> model = dmsim.Model(roll, {"rate": 0, "aileron": 0}, params={"gain": 2})
    >>> op = dmsim.trim(model)
    >>> margin = dmsim.disk_margin(dmsim.linearize(op))
    >>> ax = dmsim.plot_amplitude(dmsim.margin_vs_amplitude(op, margin, [1], initial={"rate": 0.1}))
    """
    axes.check_dataset(sweep, "size", "margin_vs_amplitude")
    ax = axes.prepared(
        ax, "Size of the manoeuvre (multiple of the one given)", "Onset (× the linear perturbation)"
    )
    sweep = sweep.sortby("size")
    size, onset = sweep["size"].values, sweep["onset"].values
    finite = np.isfinite(onset)
    top = 1.25 * onset[finite].max(initial=1.0)
    linear = sweep.attrs.get("linear_alpha")
    label = "linear margin" + ("" if linear is None else f", α = {figure_of(linear)}")
    ax.axhline(1, color=GREY, linestyle="--", label=label)
    ax.plot(size, np.where(finite, onset, np.nan), color=BLUE, label="upper bound on the margin")
    outcomes = sweep["outcome"].values
    for index, outcome in enumerate(dict.fromkeys(outcomes[finite])):
        chosen = finite & (outcomes == outcome)
        style = {**axes.EDGE_SPOT, "color": BLUE, "marker": "osDPv"[index % 5]}
        ax.plot(size[chosen], onset[chosen], label=literal(outcome), **style)
    for which, level, marker, text in (
        (np.isinf(onset), top, "^", "no onset found"),
        (np.isnan(onset), 0.0, "x", "no answer"),
    ):
        if which.any():
            style = {**axes.EDGE_SPOT, "marker": marker}
            ax.plot(size[which], np.full(which.sum(), level), label=text, **style)
    for i in np.flatnonzero(finite)[:: math.ceil(len(size) / 10)]:
        gain, phase = (float(sweep[name][i]) for name in ("gain_margin_db", "phase_margin_deg"))
        ax.annotate(
            f"{figure_of(gain)} dB\n{figure_of(phase, '°')}",
            (size[i], onset[i]),
            xytext=(4, 6),
            textcoords="offset points",
            fontsize="x-small",
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        )
    if size.min() > 0 and size.max() >= 10 * size.min():
        ax.set_xscale("log")
        ax.minorticks_off()
    ticks = size[:: math.ceil(len(size) / 10)]
    ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.margins(x=0.12)
    ax.set_ylim(0, top)
    return axes.finished(ax)


def plot_run(
    run: xr.Dataset, signals: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a simulation's signals against time in seconds, each in the model's own unit.

    Parameters
    ----------
    run : xarray.Dataset
        From `simulate`, or one of a validation's `runs`.
    signals : str or list of str, optional
        The states, inputs or taps to draw. By default the six that move the most are drawn, as
        changes from the trim.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `run` is not a Dataset over `time`, or a signal is unknown.

    Examples
    --------
    >>> import dmsim
    >>> def roll(x, u, p, tap):
    ...     command = tap("command", -p.gain * x.rate)
    ...     return {"rate": 10 * x.aileron, "aileron": 20 * (command - x.aileron)}
    >>> model = dmsim.Model(roll, {"rate": 0, "aileron": 0}, params={"gain": 2})
    >>> run = dmsim.simulate(dmsim.trim(model), 1.0, initial={"rate": 0.1})
    >>> ax = dmsim.plot_run(run, ["command", "aileron"])
    """
    axes.check_dataset(run, "time", "simulate")
    known = [str(name) for name, values in run.data_vars.items() if values.dims == ("time",)]
    if signals is None:
        names = sorted(known, key=lambda name: -_movement(run[name].values))[:_MOST_SIGNALS]
    else:
        names = list(expanded("signal", [signals] if isinstance(signals, str) else signals, known))
    units = {name: str(run[name].attrs.get("units", "")) for name in names}
    shared = set(units.values())
    unit = shared.pop() or "the model's unit" if len(shared) == 1 else "units in the legend"
    trimmed = all("trim" in run[name].attrs for name in names)
    what = names[0] if len(names) == 1 else "Signal"
    if signals is None:
        what = "Change from trim" if trimmed else "Change from the start"
    ax = axes.prepared(ax, "Time (s)", literal(f"{what} ({unit})"))
    for name in names:
        values = run[name].values
        if signals is None:
            values = values - (run[name].attrs["trim"] if trimmed else values[0])
        label = literal(f"{name} ({units[name]})" if units[name] else name)
        ax.plot(run["time"].values, values, label=label, **axes.series_style(len(ax.lines)))
    if "outcome" in run.attrs:
        ax.set_title(literal(run.attrs["outcome"]), loc="right", fontsize="medium")
    ax.margins(x=0)
    return axes.finished(ax)


def _movement(values: Array) -> float:
    """The range of a signal, less its net drift, which heading and position have in plenty."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0
    return float(np.ptp(values - np.linspace(values[0], values[-1], len(values))))
