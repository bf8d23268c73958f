"""Runs with a margin's perturbation at some scale, and what their signals show.

The linearization, where there is one, only helps to choose the runs' time scales. Every outcome
is read from simulated signals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import Array
from dmsim.linear.loop import Loop
from dmsim.margins.result import DiskMargin
from dmsim.modeling.linearization import linearize
from dmsim.modeling.model import Model
from dmsim.modeling.operating_point import OperatingPoint
from dmsim.simulation.engine import Engine, History
from dmsim.simulation.injection import Injection, from_margin
from dmsim.simulation.small_signal import tap_sizes
from dmsim.validation import thresholds as th

STALLED = "the integrator stalled"


@dataclass(frozen=True)
class Response:
    """What one run showed: "decay", "growth", "limit cycle", "departure" or "unclear".

    `poles` are the modes that bear this out: the growing ones, or for a decay all of them.
    `rate` is the critical mode's growth rate in 1/s, where it is known. `caveat` says why the
    outcome is unclear, or less sure than usual.
    """

    outcome: str
    history: History
    poles: tuple[complex, ...] = ()
    rate: float = math.nan
    caveat: str = ""

    @property
    def fails(self) -> bool:
        """Whether the run clearly does not decay."""
        return self.outcome not in ("decay", "unclear")


class Experiment:
    """One margin's perturbation, in one operating point.

    `index` has the perturbed taps' places among `taps`. Modes below `slowest` rad/s are ignored.
    """

    def __init__(self, op: OperatingPoint, margin: DiskMargin) -> None:
        self.engine, self.margin, self.taps = Engine(op, remove_drift=True), margin, op.model.taps
        self.index = [self.taps.index(point) for point in margin.points if margin.delta[point]]
        self.slowest = margin.band[0] if margin.band else 0.0
        self._sizes: dict[float, Array] = {}

    def injection(self, scale: float) -> Injection:
        """The perturbation at this scale."""
        return from_margin(self.taps, self.margin, scale, self.engine.dt)

    @cached_property
    def _loop(self) -> Loop | None:
        try:
            return linearize(self.engine.op, self.margin.points)
        except InputError:
            return None

    @property
    def drifting(self) -> list[str]:
        """The states whose drift is taken out of the runs, and would have changed the loop."""
        model, loop = self.engine.model, self._loop
        if loop is None or not isinstance(model, Model):
            return []
        # A state matters if it drives a steady state or a tap.
        felt = loop.A[self.engine.steady].any(axis=0) | loop.C.any(axis=0)
        return [
            name
            for name, matters in zip(model.states, felt & ~self.engine.steady, strict=True)
            if matters
        ]

    def limits(self, sizes: Array) -> Array:
        """Limits for a run: these at the perturbed taps, and none elsewhere."""
        limits = np.full(len(self.taps), math.inf)
        limits[self.index] = sizes
        return limits

    def _linear_poles(self, scale: float) -> Array:
        """The linear model's poles in the band, less those at the origin."""
        if (loop := self._loop) is None:
            return np.zeros(0, complex)
        poles = from_margin(loop.points, self.margin, scale, loop.dt).poles_with(loop)
        floor = max(th.ORIGIN_ROUNDING, th.ORIGIN_ACCURACY * loop.accuracy) * np.abs(poles).max(
            initial=0.0
        )
        floor = max(floor, th.ORIGIN_SAMPLED / loop.dt if loop.dt else 0.0, self.slowest)
        return poles[np.abs(poles) > floor]

    @cached_property
    def steps(self) -> list[float]:
        """Times between records: first for the predicted mode, then for other unstable ones."""
        frequency = self.margin.frequency
        if frequency:
            first = 2 * math.pi / (th.SAMPLES_PER_PERIOD * frequency)
        else:
            poles = self._linear_poles(th.ABOVE)
            growing = poles[(poles.real > 0) & (poles.imag == 0)]
            speeds = np.abs(growing if len(growing) else poles)
            first = th.REAL_POLE_STEP / float(speeds.min()) if len(speeds) else th.DEFAULT_STEP
        steps = [self.engine.grid(first)]
        # A more detailed model may have an unstable mode too fast or too slow for that step.
        shorter, longer = th.SIMILAR_STEPS
        for scale in (0.0, th.BELOW):
            poles = self._linear_poles(scale)
            for pole in sorted(poles[poles.real > 0], key=lambda p: -p.real)[:1]:
                speed = max(abs(pole), th.RECORDS_FOR_GROWTH * pole.real)
                step = self.engine.grid(th.OTHER_POLE_STEP / speed)
                if all(not shorter < step / other < longer for other in steps):
                    steps.append(step)
        return steps

    def sizes(self, step: float) -> Array:
        """For each perturbed tap, the pulse that would move the states by their own size."""
        if step not in self._sizes:
            self._sizes[step] = tap_sizes(self.engine, self.index, step)
        return self._sizes[step]

    def drift_frequency(self, span: float) -> float:
        """The frequency below which the envelope of `span` seconds takes motion for drift."""
        return (
            max(self.slowest, th.DRIFT_RADIANS * th.WINDOWS / span)
            if self.margin.frequency
            else 0.0
        )
