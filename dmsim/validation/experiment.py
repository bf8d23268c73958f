"""Runs with a margin's perturbation at some scale, and what their signals show.

The linearization, where there is one, only helps to choose how long to look. Every outcome is
read from simulated signals.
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
from dmsim.simulation.engine import Rig, Trace
from dmsim.simulation.injection import Injection, from_margin
from dmsim.simulation.small_signal import tap_sizes
from dmsim.validation.envelope import WINDOWS

BELOW, ABOVE = 0.95, 1.05
SAMPLES_PER_PERIOD = 20


@dataclass(frozen=True)
class Reading:
    """What one run showed: "decay", "growth", "limit cycle", "departure" or "unclear".

    `poles` are the modes that bear this out: the growing ones, or for a decay all of them.
    `rate` is the fastest growth in 1/s, where it is known.
    """

    outcome: str
    trace: Trace
    poles: tuple[complex, ...] = ()
    rate: float = math.nan
    doubt: str = ""

    @property
    def fails(self) -> bool:
        """Whether the run clearly does not decay."""
        return self.outcome not in ("decay", "unclear")


class Experiment:
    """One margin's perturbation, in one operating point."""

    def __init__(self, op: OperatingPoint, margin: DiskMargin) -> None:
        self.rig, self.margin, self.taps = Rig(op, hold=True), margin, op.model.taps
        self.index = [self.taps.index(point) for point in margin.points if margin.delta[point]]
        self.slowest = margin.band[0] if margin.band else 0.0
        self._sizes: dict[float, Array] = {}

    def injection(self, scale: float) -> Injection:
        """The perturbation at this scale."""
        return from_margin(self.taps, self.margin, scale, self.rig.dt)

    @cached_property
    def _loop(self) -> Loop | None:
        try:
            return linearize(self.rig.op, self.margin.points)
        except InputError:
            return None

    @property
    def drifting(self) -> list[str]:
        """The states whose drift is taken out of the runs, and would have changed the loop."""
        model, loop = self.rig.model, self._loop
        if loop is None or not isinstance(model, Model):
            return []
        felt = loop.A[self.rig.steady].any(axis=0) | loop.C.any(axis=0)
        return [
            name
            for name, matters in zip(model.states, felt & ~self.rig.steady, strict=True)
            if matters
        ]

    def limits(self, sizes: Array) -> Array:
        """Limits for a plan: these at the perturbed taps, and none elsewhere."""
        limits = np.full(len(self.taps), math.inf)
        limits[self.index] = sizes
        return limits

    def _expected(self, scale: float) -> Array:
        """The linear model's poles in the band, less those at the origin."""
        if (loop := self._loop) is None:
            return np.zeros(0, complex)
        poles = from_margin(loop.points, self.margin, scale, loop.dt).poles_with(loop)
        floor = max(1e-13, 10 * loop.accuracy) * np.abs(poles).max(initial=0.0)
        floor = max(floor, 1e-12 / loop.dt if loop.dt else 0.0, self.slowest)
        return poles[np.abs(poles) > floor]

    @cached_property
    def steps(self) -> list[float]:
        """The time between records for each look: at the predicted mode, and at any other."""
        frequency = self.margin.frequency
        if frequency:
            first = 2 * math.pi / (SAMPLES_PER_PERIOD * frequency)
        else:
            poles = self._expected(ABOVE)
            growing = poles[(poles.real > 0) & (poles.imag == 0)]
            speeds = np.abs(growing if len(growing) else poles)
            first = 0.01 / float(speeds.min()) if len(speeds) else 0.1
        steps = [self.rig.grid(first)]
        # Another model may fail early, at a time scale that the first look would miss.
        for scale in (0.0, BELOW):
            poles = self._expected(scale)
            for pole in sorted(poles[poles.real > 0], key=lambda p: -p.real)[:1]:
                step = self.rig.grid(0.3 / max(abs(pole), 10 * pole.real))
                if all(not 0.5 < step / other < 3 for other in steps):
                    steps.append(step)
        return steps

    def sizes(self, step: float) -> Array:
        """The size of a unit kick at each perturbed tap."""
        if step not in self._sizes:
            self._sizes[step] = tap_sizes(self.rig, self.index, step)
        return self._sizes[step]

    def drift(self, span: float) -> float:
        """The frequency below which an envelope takes motion for drift."""
        return max(self.slowest, 8 * WINDOWS / span) if self.margin.frequency else 0.0
