"""The small-signal behaviour of a perturbed loop, from the modes in its response to a pulse."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.simulation.engine import Plan, Trace
from dmsim.simulation.forcing import pulse
from dmsim.simulation.modal_fit import FEWEST_SAMPLES, Fit, Mode, fit_modes
from dmsim.simulation.small_signal import PULSE_SAMPLES
from dmsim.validation.envelope import trend
from dmsim.validation.experiment import Experiment, Reading

# A run is read only until it has grown this much, while it is still a small signal.
_LINEAR_GROWTH = 300.0
# A response that is further than this from a sum of modes is read by its envelope.
_LINEAR = 0.02

SWALLOWED = "the kick did not come back around the loop"


@dataclass(frozen=True)
class Kick:
    """A pulse that moves the states by the share `size`; `careful` runs longer and tighter."""

    experiment: Experiment
    size: float = 1e-5
    careful: bool = False

    def plan(self, scale: float, step: float) -> Plan:
        """Pulses at the perturbed taps, of unequal heights so that no symmetry hides a mode."""
        test = self.experiment
        rig, sizes = test.rig, self.size * test.sizes(step)
        values = np.zeros(len(rig.inputs) + len(test.taps))
        values[len(rig.inputs) :][test.index] = sizes * (-0.83) ** (np.arange(len(sizes)) % 7)
        length = step * (PULSE_SAMPLES if step > 2 * rig.dt else 1)
        count, tolerance = (1200, 1e-12) if self.careful else (300, 1e-9)
        plan = Plan(test.injection(scale), pulse(values, length), 0 * rig.states, step, count)
        return replace(plan, rtol=tolerance, atol=tolerance * self.size)

    def read(self, scale: float) -> Reading:
        """The worst that any of the experiment's looks shows."""
        steps = self.experiment.steps
        first = self._look(scale, steps[0], bool(self.experiment.margin.frequency))
        others = (self._look(scale, step, False) for step in steps[1:])
        return first if first.fails else next((found for found in others if found.fails), first)

    def _look(self, scale: float, step: float, oscillating: bool) -> Reading:
        test = self.experiment
        for _ in range(6):  # Look closer while the run escapes before it can be read.
            plan, units = self.plan(scale, step), self.size * test.sizes(step)
            trace = test.rig.run(replace(plan, limits=test.limits(1e3 * _LINEAR_GROWTH * units)))
            if trace.ending == "stalled":
                return Reading("unclear", trace, doubt="the integrator stalled")
            sizes = np.abs(trace.before[:, test.index] / units).max(axis=1, initial=0.0)
            early = sizes[: 4 * PULSE_SAMPLES].max(initial=0.0)
            if early and (grown := sizes > _LINEAR_GROWTH * early).any():
                trace = trace.until(int(grown.argmax()))
            record = trace.before[PULSE_SAMPLES + 1 :, test.index] / units
            if len(record) > FEWEST_SAMPLES or step == (step := test.rig.grid(step / 6)):
                break
        if len(record) <= FEWEST_SAMPLES // 3:
            return Reading("departure", trace)
        rounding = 1e-14 * np.abs(test.rig.signals[test.index] / units).max()
        if sizes.max() <= rounding:
            return Reading("unclear", trace, doubt=SWALLOWED)
        swing = np.ptp(record, axis=0).max()
        if swing <= max(rounding, 1e3 * plan.rtol * sizes.max()):
            return Reading("decay", trace)
        late = len(record) // 4
        if (
            not self.careful
            or trace.ending != "complete"
            or np.ptp(record[late:], axis=0).max() < 1e-8 * swing
        ):
            late = 0  # A careful look leaves behind the strong modes, which could hide a weak one.
        record = record[late:]
        noise = max(10 * plan.rtol * sizes.max(), rounding) / np.ptp(record, axis=0).max()
        fit = fit_modes(record, plan.step, noise)
        doubtful = [m for m in fit.modes if m.pole.real > -4 * abs(m.doubt) - 1e-6 * abs(m.pole)]
        if fit.misfit > 1e-5 or len(doubtful) > 1 or any(mode.share < 0.3 for mode in doubtful):
            # A slight nonlinearity passes for extra modes. Half the kick shows how large it is.
            half = replace(plan, forcing=plan.forcing.scaled(0.5), count=len(trace.time) - 1)
            twice = 2 * test.rig.run(half).before[PULSE_SAMPLES + 1 + late :, test.index] / units
            if len(twice) == len(record):
                distortion = np.linalg.norm(np.diff(twice - record, axis=0))
                noise = max(noise, float(distortion / np.linalg.norm(np.diff(record, axis=0))))
                fit = fit_modes(record, plan.step, noise) if noise < _LINEAR else Fit([], 1.0)
        return self._read(trace, record, plan, fit, oscillating)

    def _read(
        self, trace: Trace, record: Array, plan: Plan, fit: Fit, oscillating: bool
    ) -> Reading:
        test, escaped, span = self.experiment, trace.ending != "complete", plan.step * len(record)
        if fit.misfit > _LINEAR:
            if escaped:
                return Reading("departure", trace)
            found = trend(record, plan.step, np.abs(record).max(), test.drift(span), 0.02)
            seen = (complex(found.rate, found.frequency),)
            doubt = "the response is not that of a linear loop"
            return Reading(found.outcome if found.final else "unclear", trace, seen, doubt=doubt)

        def error(mode: Mode) -> float:
            bias = 400 * plan.rtol * abs(mode.pole)  # The integrator's own damping.
            return 4 * abs(mode.doubt.real) + 0.5 * abs(mode.doubt) + bias

        # What is slow beside the record cannot be told from drift, and is left to another look.
        floor = max(test.slowest, (1.0 if oscillating else 0.01) / span)
        modes = [mode for mode in fit.modes if abs(mode.pole) >= floor]
        if growing := tuple(mode.pole for mode in modes if mode.pole.real > error(mode)):
            return Reading("growth", trace, growing, max(pole.real for pole in growing))
        if escaped and not any(mode.pole.real > 0 for mode in fit.modes if abs(mode.pole) < floor):
            return Reading("departure", trace)
        sound = [mode for mode in modes if abs(mode.doubt) < 0.01 * abs(mode.pole)]
        poles = tuple(mode.pole for mode in sound)
        if not sound:
            return Reading("decay", trace)
        critical = min(sound, key=lambda mode: abs(mode.pole - 1j * test.margin.frequency))
        if critical.pole.real > -error(critical):
            doubt = "an oscillation neither grew nor decayed by a measurable amount"
            return Reading("unclear", trace, poles, critical.pole.real, doubt)
        return Reading("decay", trace, poles, critical.pole.real)
