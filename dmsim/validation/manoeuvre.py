"""What a user's manoeuvre, large or small, leads to in a perturbed loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model
from dmsim.simulation.engine import Plan, Trace
from dmsim.simulation.forcing import Forcing, Inputs, from_inputs, initial_offsets
from dmsim.simulation.modal_fit import FEWEST_SAMPLES, fit_modes
from dmsim.validation.envelope import WINDOWS, trend
from dmsim.validation.experiment import BELOW, SAMPLES_PER_PERIOD, Experiment, Reading
from dmsim.validation.pulse_test import SWALLOWED, Kick

# A copy this much smaller shows what the response would be if the loop stayed linear.
_SMALL = 1e-3
# A run ends once it is this many times larger than that.
_RUNAWAY = 100.0
# Within this share of that, a run has arrived.
_NEAR = 0.05


@dataclass(frozen=True)
class Manoeuvre:
    """Offsets to the states and inputs. `kicked` reads the small-signal behaviour at a scale."""

    experiment: Experiment
    initial: Array
    forcing: Forcing
    kicked: Callable[[float], Reading]

    @classmethod
    def of(cls, test: Experiment, initial: Mapping[str, float] | None, inputs: Inputs) -> Manoeuvre:
        """The user's manoeuvre, which must disturb the loop and then come to an end."""
        step, model = test.steps[0], test.rig.model
        horizon = max(20_000 * step, 600.0)

        def scan() -> Array:
            return np.r_[0.0, np.geomspace(min(step, 1e-2) / 10, horizon, 12_000)]

        offsets, forcing = initial_offsets(model, initial), from_inputs(model, inputs, scan)
        if forcing.finish > horizon / 2:
            raise InputError(
                f"The manoeuvre's inputs still change after {horizon / 2:.4g} s. Let them become"
                " constant, so that the response can be seen to decay."
            )
        if not (offsets.any() or forcing.finish or forcing.at(0.0).any()):
            raise InputError(
                "The manoeuvre disturbs nothing. Give a nonzero offset, or leave out `initial` and"
                " `inputs` to use a small kick."
            )
        return cls(test, offsets, forcing, cache(Kick(test).read))

    def scaled(self, factor: float) -> Manoeuvre:
        """The same, at another size."""
        return replace(self, initial=factor * self.initial, forcing=self.forcing.scaled(factor))

    def plan(self, scale: float, step: float) -> Plan:
        """The run, still without its length."""
        return Plan(self.experiment.injection(scale), self.forcing, self.initial, step, 0, 1e-7)

    def _linear(self, scale: float, count: int) -> tuple[Array, Array]:
        """The response of the perturbed taps and of the states, as a linear loop would give it."""
        test = self.experiment
        plan = replace(self.scaled(_SMALL).plan(scale, test.steps[0]), count=count, atol=1e-13)
        trace = test.rig.run(replace(plan, rtol=1e-4))
        return trace.before[:, test.index] / _SMALL, trace.states / _SMALL

    def _state_limits(self, linear: Array) -> Array | None:
        """A state has departed once it is far past its trim bounds and its linear response."""
        rig = self.experiment.rig
        if not isinstance(rig.model, Model) or not rig.model.trim.bounds:
            return None
        bounds = [rig.model.trim.bounds.get(name, (-math.inf, math.inf)) for name in rig.op.states]
        return np.maximum(1.5 * np.diff(bounds)[:, 0], 10 * np.abs(linear).max(axis=0))

    def read(self, scale: float) -> Reading:
        """What the manoeuvre leads to, in the end."""
        flown = self._fly(scale)
        if flown.outcome != "decay":
            return flown
        # A large response can shrink for as long as anyone looks, and still never come to rest.
        small = self.kicked(scale)
        if small.fails:
            return replace(small, trace=flown.trace)
        if scale and small.doubt == SWALLOWED:
            nominal = self._fly(0.0).trace.before
            count, size = min(len(nominal), len(flown.trace.before)), np.abs(nominal).max(axis=0)
            if (np.abs(nominal[:count] - flown.trace.before[:count]) <= 1e-4 * size).all():
                doubt = "the manoeuvre is too small to pass around the loop"
                return Reading("unclear", flown.trace, doubt=doubt)
        return flown

    def _fly(self, scale: float) -> Reading:
        """Run until the outcome is clear."""
        test, step, rate = self.experiment, self.experiment.steps[0], -self.kicked(BELOW).rate
        start, window = math.ceil(self.forcing.finish / step) + 1, 8 * SAMPLES_PER_PERIOD
        steady = 3e-3
        if rate > 0:  # A window must show the decay at 0.99, a fifth as fast as `rate`.
            window *= int(np.clip(0.1 / (rate * window * step), 1, 16))
            steady = min(steady, 0.1 * rate * window * step)
        sizes = test.sizes(step)
        taps, states = self._linear(scale, start + 2 * SAMPLES_PER_PERIOD)
        shares = np.abs(taps).max(axis=0) / sizes
        # With nothing to go by, a dead zone has swallowed the small copy.
        units = sizes * (np.maximum(shares, 0.01 * shares.max()) if shares.any() else 1.0)
        limits = test.limits(_RUNAWAY * units) if shares.any() else math.inf
        rtol = 3e-4 * steady
        atol = 0.01 * rtol * float(np.clip(shares.max() or 1.0, 1e-8, 1.0))
        plan = replace(self.plan(scale, step), rtol=rtol, atol=atol, limits=limits)
        plan = replace(plan, state_limits=self._state_limits(states))
        for stretch in (1, 2, 4, 8, 32):
            trace = test.rig.run(replace(plan, count=start + (WINDOWS + 1) * window * stretch))
            record = trace.before[:, test.index] / units
            lasting = self.forcing.at(trace.time[-1]).any() if len(trace.time) else False
            if trace.ending == "limit" and lasting and self._distance(scale, trace, units) < _NEAR:
                return replace(self.kicked(scale), trace=trace)  # A linear loop following a ramp.
            if trace.ending != "complete":
                return self._escape(trace, record[start:])
            tail, peak = record[-WINDOWS * window * stretch :], float(np.abs(record).max())
            if not peak:
                return Reading("unclear", trace, doubt="the manoeuvre did not reach the loop")
            found = trend(tail, step, peak, test.drift(len(tail) * step), steady)
            calm = found.outcome == "decay" and shares.any()
            distance = self._distance(scale, trace, units) if calm else 0.0
            # A lasting input leads to a new trim, which nonlinearity alone moves a good deal.
            away, resting = distance > (10.0 if lasting else 0.5), _at_rest(trace, test.rig.steady)
            if away and resting:
                return Reading("departure", trace)
            # A run that is calm but still on its way, as against a rate limit, needs more time.
            if (resting or distance < _NEAR) and (found.final or stretch >= 8):
                break
        if away:
            if np.abs(record[-1]).max() > 0.99 * peak:
                return Reading("departure", trace)
            return Reading("unclear", trace, doubt="the run had not come to rest when it ended")
        if steady < 2e-4 and found.outcome == "limit cycle":
            return Reading(
                "unclear", trace, doubt="the loop is too lightly damped to judge in time"
            )
        poles = _early_poles(record[start:], step, found.outcome != "decay")
        if not poles and found.outcome == "decay":  # It ends as a small signal.
            poles = self.kicked(scale).poles
        return Reading(found.outcome, trace, poles or (complex(found.rate, found.frequency),))

    def _distance(self, scale: float, trace: Trace, units: Array) -> float:
        """How far a run ends from where a small one does, as a share of that one's size."""
        end = trace.before[-1, self.experiment.index] / units
        if np.abs(end).max() < _NEAR:
            return 0.0
        expected = self._linear(scale, len(trace.time) - 1)[0] / units
        return float(np.abs(end - expected[-1]).max() / max(np.abs(expected).max(), 1.0))

    def _escape(self, trace: Trace, record: Array) -> Reading:
        """A run that ended early: growth if it is still a linear loop's, otherwise departure."""
        step = self.experiment.steps[0]
        if trace.ending == "stalled":
            return Reading("unclear", trace, doubt="the integrator stalled")
        if trace.ending == "limit" and len(record) > FEWEST_SAMPLES:
            fit = fit_modes(record[-600:], step, 1e-5)
            growing = tuple(mode.pole for mode in fit.modes if mode.pole.real > 0)
            if fit.misfit < 1e-3 and growing:
                if max(map(abs, growing)) >= self.experiment.slowest:
                    return Reading("growth", trace, growing)
                doubt = "a mode slower than the band carried the run away first"
                return Reading("unclear", trace, doubt=doubt)
        return Reading("departure", trace, _early_poles(record, step, growing=True))


def _at_rest(trace: Trace, steady: Array) -> bool:
    """Whether the states and taps have all but stopped over the last fifth of a run."""
    signals = np.hstack([trace.states[:, steady], trace.before])
    late = signals[-len(signals) // 5 :]
    return bool((np.ptp(late, axis=0) <= 1e-2 * np.ptp(signals, axis=0)).all())


def _early_poles(record: Array, step: float, growing: bool) -> tuple[complex, ...]:
    """The modes just after a manoeuvre, over as long a time as the response stays linear."""
    for count in (300, 150, 80, FEWEST_SAMPLES):
        if len(record) >= FEWEST_SAMPLES and np.ptp(record[:count], axis=0).any():
            fit = fit_modes(record[:count], step, 1e-5)
            poles = tuple(mode.pole for mode in fit.modes if (mode.pole.real > 0) == growing)
            if fit.misfit < 3e-3 and poles:
                return poles
    return ()
