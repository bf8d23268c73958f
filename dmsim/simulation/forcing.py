"""What drives a run: offsets to the inputs, and signals added at the taps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dmsim._errors import InputError, check_names
from dmsim.linear.arrays import Array
from dmsim.modeling.model import Named
from dmsim.modeling.signals import finite_numbers, number

Inputs: TypeAlias = Mapping[str, float | Callable[[float], float]] | None

# A change below this share of an input's range is none. Otherwise an exponential would never end.
_NEGLIGIBLE = 1e-12


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Forcing:
    """`at(t)` gives the offset of each input, then what is added at each tap.

    It is constant except between `starts[k]` and `ends[k]`. An integrator must stop at each of
    `edges`, or it could step over a short pulse unawares. It acts either on the inputs or,
    with `at_taps`, on the taps.
    """

    at: Callable[[float], Array]
    starts: Array = field(default_factory=_nothing)
    ends: Array = field(default_factory=_nothing)
    edges: Array = field(default_factory=_nothing)
    at_taps: bool = False

    @property
    def finish(self) -> float:
        """The time after which nothing changes."""
        return float(self.ends[-1]) if len(self.ends) else 0.0

    def changes(self, times: Array, margin: float) -> Array:
        """Whether it changes within each interval of `times`, leaving `margin` at their ends."""
        begun = np.searchsorted(self.starts, times[1:] - margin)
        return begun > np.searchsorted(self.ends, times[:-1] + margin, side="right")

    def scaled(self, factor: float) -> Forcing:
        """The same, at another size."""
        return replace(self, at=lambda t: factor * self.at(t))


def pulse(values: Array, length: float) -> Forcing:
    """`values`, added at the taps until the time `length`, then nothing."""
    instant = np.array([length])
    return Forcing(lambda t: values * (t < length), instant, instant, instant, at_taps=True)


def from_inputs(model: Named, inputs: Inputs, times: Callable[[], Array]) -> Forcing:
    """The user's offsets, with their functions of time scanned at `times()` for changes."""
    if not isinstance(inputs, Mapping | None):
        raise InputError("inputs must be a dict from input names to numbers or functions of time.")
    inputs = inputs or {}
    check_names("input", inputs, model.inputs)
    constants = finite_numbers("input", {k: v for k, v in inputs.items() if not callable(v)})
    base = np.array([constants.get(name, 0.0) for name in model.inputs] + [0.0] * len(model.taps))
    functions = [
        (k, name, f) for k, name in enumerate(model.inputs) if callable(f := inputs.get(name))
    ]
    if not functions:
        return Forcing(lambda t: base)

    def at(time: float) -> Array:
        values = base.copy()
        for k, name, function in functions:
            value = function(time)
            values[k] = value if type(value) is float else number(value, f"The input {name!r}")
            if not math.isfinite(values[k]):
                raise InputError(
                    f"The input {name!r} is {value} at t = {time:g} s. Keep it finite."
                )
        return values

    grid = times()
    values = np.array([at(time) for time in grid.tolist()])
    steps = np.diff(values, axis=0)
    steps[np.abs(steps) <= _NEGLIGIBLE * np.ptp(values, axis=0)] = 0.0
    moving = steps.any(axis=1)
    # A step or a corner: the slopes on the two sides differ by more than their mean size.
    abrupt = np.abs(np.diff(steps, axis=0)) > 0.5 * (np.abs(steps[1:]) + np.abs(steps[:-1]))
    return Forcing(at, grid[:-1][moving], grid[1:][moving], grid[1:-1][abrupt.any(axis=1)])


def initial_offsets(model: Named, initial: Mapping[str, float] | None) -> Array:
    """The user's offsets to the states, as a vector."""
    offsets = finite_numbers("initial offset", initial)
    check_names("state", offsets, model.states)
    return np.array([offsets.get(name, 0.0) for name in model.states])
