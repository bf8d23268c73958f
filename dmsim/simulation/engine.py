"""One interface for running continuous, sampled and stepped models from an operating point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import EPS, Array
from dmsim.modeling.model import Model
from dmsim.modeling.operating_point import OperatingPoint, check_operating_point, evaluator_at
from dmsim.modeling.stepped import SteppedModel, Stepper
from dmsim.simulation.forcing import Forcing
from dmsim.simulation.injection import Injection
from dmsim.simulation.integrator import CHUNK, LONG_CHUNK, Flow

MAX_SAMPLES = 20_000_000
# A state this many times its own size from the trim has left for good.
_FAR_AWAY = 1e12


@dataclass(frozen=True)
class Plan:
    """One run: `count` intervals of `step` seconds. It ends once a tap has moved by `limits`, or
    a state by `state_limits`.

    `atol` is relative to each state's size in trim, or to 1, unless `absolute`.
    """

    injection: Injection
    forcing: Forcing
    initial: Array
    step: float
    count: int
    rtol: float = 1e-8
    atol: float = 1e-11
    absolute: bool = False
    limits: Array | float = math.inf
    state_limits: Array | None = None


@dataclass(frozen=True)
class Trace:
    """Deviations from trim, a row for each time. `before` and `after` are the sides of the taps.

    `ending` is "complete", "limit" if a tap passed its limit, "departure" if the model left the
    region where it is defined, or "stalled" if the integrator could not go on.
    """

    time: Array
    states: Array
    inputs: Array
    after: Array
    before: Array
    ending: str
    outputs: dict[str, Array] = field(default_factory=dict)

    def until(self, count: int) -> Trace:
        """The first `count` records."""
        time, states, inputs = self.time[:count], self.states[:count], self.inputs[:count]
        outputs = {name: values[:count] for name, values in self.outputs.items()}
        return Trace(
            time, states, inputs, self.after[:count], self.before[:count], "limit", outputs
        )


class Rig:
    """Runs of one operating point.

    With `hold`, whatever drift the trim has is taken out, so that a run stays at the operating
    point that was analysed and shows only the response to its own forcing.
    """

    def __init__(self, op: OperatingPoint, hold: bool) -> None:
        check_operating_point(op)
        self.op, self.model, self.hold, self.dt = op, op.model, hold, op.model.dt
        self.states = np.array(list(op.states.values()))
        self.signals = np.array(list(op.signals.values()))
        self.inputs = np.array(list(op.inputs.values()))
        self._reference, self.steady = np.zeros((0, 0)), np.ones(len(self.states), bool)
        if isinstance(self.model, Model):
            self._evaluate = evaluate = evaluator_at(op)
            self._sampled = np.array([name in self.model.sampled for name in op.states], bool)
            rates = evaluate(evaluate.nominal)[: evaluate.n] - self._sampled * self.states
            self._residual = rates * hold
            self.steady = np.array([name not in self.model.trim.drift for name in op.states])

    def grid(self, step: float) -> float:
        """The nearest step that this model can be recorded at."""
        return max(1, round(step / self.dt)) * self.dt if self.dt else step

    def run(self, plan: Plan) -> Trace:
        """Carry out a plan whose step comes from `grid`."""
        if self.dt and plan.count * plan.step > MAX_SAMPLES * self.dt:
            raise InputError(
                f"A run of {plan.count * plan.step:g} s takes more than {MAX_SAMPLES:,} samples of"
                f" {self.dt:g} s, which is the limit. Shorten it, or analyse a higher band."
            )
        self._ending, self._outputs = "complete", list[dict[str, float]]()
        if isinstance(self.model, SteppedModel):
            blocks = self._stepped(plan, self.model, self._reference_for(plan, self.model))
        else:
            blocks = self._digital(plan) if self.dt else self._continuous(plan)
        edges = np.cumsum([len(self.states), len(self.inputs), len(self.signals)])
        bounds = np.full(edges[-1] + len(self.signals), math.inf)
        bounds[: edges[0]] = _FAR_AWAY * np.maximum(np.abs(self.states), 1.0)
        bounds[: edges[0]] += _FAR_AWAY * np.abs(plan.initial)
        if plan.state_limits is not None:
            bounds[: edges[0]] = np.minimum(bounds[: edges[0]], plan.state_limits)
        limits = bounds.copy()
        limits[edges[-1] :] = plan.limits
        kept = [np.zeros((0, len(bounds)))]
        with np.errstate(all="ignore"):
            for block in blocks:
                inside = np.abs(block) < limits
                if inside.all():
                    kept.append(block)
                    continue
                end = int(inside.all(axis=1).argmin())
                self._ending = "limit" if (np.abs(block[end]) < bounds).all() else "departure"
                kept.append(block[:end])
                break
        rows = np.concatenate(kept)
        outputs = {
            name: np.array([sample[name] for sample in self._outputs[: len(rows)]])
            for name in (self._outputs[0] if self._outputs else ())
        }
        states, inputs, after, before = np.split(rows, edges, axis=1)
        time = plan.step * np.arange(len(rows))
        return Trace(time, states, inputs, after, before, self._ending, outputs)

    def _flow(self, plan: Plan, injection: Injection, outputs: int) -> Flow:
        sizes = np.concatenate([self.states, np.repeat(self.signals, injection.orders)])
        atol = plan.atol * (np.ones(len(sizes)) if plan.absolute else np.maximum(np.abs(sizes), 1))
        step = self.dt or plan.step
        tolerances = plan.rtol, np.maximum(atol, 8 * EPS * np.abs(sizes))
        return Flow(
            self._evaluate,
            injection,
            self._residual,
            1.0 - self._sampled,
            tolerances,
            step,
            outputs,
        )

    def _far(self, y: Array, start: Array) -> bool:
        """Whether a state that is steady in trim has moved by several times its own size."""
        sizes = np.maximum(np.abs(self.states), np.maximum(np.abs(start), 1.0))
        return bool((np.abs(y[: len(sizes)]) > 3 * sizes)[self.steady].any())

    def _broke_down(self, flow: Flow, y: Array, start: Array) -> None:
        """Name a run's early end: an escape in finite time also stops the integrator."""
        self._ending = "departure" if flow.undefined or self._far(y, start) else "stalled"

    def _continuous(self, plan: Plan) -> Iterator[Array]:
        # A trial may end at any moment, whereas a plain run is better off with few restarts.
        chunk = CHUNK if self.hold or plan.count < LONG_CHUNK else LONG_CHUNK
        evaluate, flow = self._evaluate, self._flow(plan, plan.injection, chunk)
        n, forcing = evaluate.n, plan.forcing
        if self.hold:  # A trial that has left its trim is not worth a second integrator.
            flow.hopeless = lambda y: self._far(y, plan.initial)

        def rows(times: Array, ys: Array) -> Array:
            forced = np.empty((len(ys), len(flow.forced)))
            moving = int(np.searchsorted(times, forcing.finish + plan.step / 2))
            for k, time in enumerate(times[: min(moving + 1, len(ys))].tolist()):
                forced[k:] = forcing.at(time)
            taps = evaluate.each(flow.arguments(ys, forced), n) - np.tile(self.signals, 2)
            return np.hstack([ys[:, :n], forced[:, : len(self.inputs)], taps])

        y = np.concatenate([plan.initial, np.zeros(len(plan.injection.a))])
        # A tumbling vehicle is slow to integrate, so look up more often where that can end a run.
        chunk //= 1 if plan.state_limits is None else 5
        for first in range(0, plan.count, chunk):
            times = plan.step * np.arange(first, min(first + chunk, plan.count) + 1)
            ys = flow.advance(y, times, forcing)
            yield rows(times[1:], ys) if first else rows(times, np.vstack([y, ys]))
            y = ys[-1] if len(ys) else y
            if len(ys) < len(times) - 1:
                return self._broke_down(flow, y, plan.initial)

    def _digital(self, plan: Plan) -> Iterator[Array]:
        evaluate, injection, forcing = self._evaluate, plan.injection, plan.forcing
        flow = self._flow(plan, Injection(self.model.taps, {}), 1)
        n, count = evaluate.n, len(self.inputs)
        digital = self._sampled.all()
        passing = np.ones(len(self.signals))
        passing[evaluate.held] = 0.0
        flow.base[evaluate.gains] = passing
        # What is added at a tap is held from the sample, so only the inputs vary in between.
        nothing = np.zeros(count + len(passing))
        between = Forcing(lambda t: nothing) if forcing.at_taps else forcing
        args, trim = evaluate.nominal.copy(), np.tile(self.signals, 2)
        args[evaluate.gains] = injection.d
        offsets = self.signals * (1 - injection.d)
        y, filters = plan.initial, np.zeros(len(injection.a))
        every, block = round(plan.step / self.dt), []
        for k in range(plan.count * every + 1):
            forced = forcing.at(k * self.dt * (1 + 1e-12))
            args[:n], args[n : n + count] = self.states + y, self.inputs + forced[:count]
            args[evaluate.offsets] = offsets + injection.c @ filters + forced[count:]
            results = evaluate(args)
            if k % every == 0:
                block.append(np.concatenate([y, forced[:count], results[n:] - trim]))
            if len(block) == 20:
                yield np.array(block)
                block = []
            before = results[evaluate.before]
            filters = injection.a @ filters + injection.b @ (before - self.signals)
            flow.base[evaluate.offsets] = results[evaluate.after] - passing * before
            ys = y[None] if digital else flow.advance(y, self.dt * np.array([k, k + 1.0]), between)
            if not len(ys):
                self._broke_down(flow, y, plan.initial)
                break
            y = np.where(self._sampled, results[:n] - self.states - self._residual, ys[0])
        if block:
            yield np.array(block)

    def _reference_for(self, plan: Plan, model: SteppedModel) -> Array:
        """The states and taps that deviations are taken from, at each sample."""
        samples = plan.count * round(plan.step / self.dt) + 1
        trim = np.concatenate([self.states, self.signals])
        if not self.hold:
            return np.broadcast_to(trim, (samples, len(trim)))
        if len(self._reference) < samples:
            stepper, inputs, rows = self._started(model), self.inputs.tolist(), []
            try:
                for _ in range(samples):
                    rows.append(stepper.states + stepper.step(inputs).after)
            except ArithmeticError:
                pass  # The undisturbed loop diverges, and so will every run, at the same point.
            self._reference = np.array(rows, float).reshape(-1, len(trim))
        return self._reference[:samples]

    def _started(self, model: SteppedModel) -> Stepper:
        stepper = Stepper(model, self.op.params, model.taps)
        for _ in range(self.op._steps):
            stepper.step(self.inputs.tolist())
        return stepper

    def _stepped(self, plan: Plan, model: SteppedModel, reference: Array) -> Iterator[Array]:
        injection, stepper = plan.injection, self._started(model)
        n, count = len(self.states), len(self.inputs)
        stepper.states = (stepper.states + plan.initial).tolist()
        gains, filters = injection.d.tolist(), np.zeros(len(injection.a))
        every, block = round(plan.step / self.dt), []
        for k, trim in enumerate(reference):
            forced = plan.forcing.at(k * self.dt * (1 + 1e-12))
            offsets = trim[n:] * (1 - injection.d) + injection.c @ filters + forced[count:]
            states, outputs = stepper.states, stepper.outputs
            try:
                tap = stepper.step((self.inputs + forced[:count]).tolist(), gains, offsets.tolist())
            except ArithmeticError:
                break
            before = tap.before - trim[n:]
            filters = injection.a @ filters + injection.b @ before
            if k % every == 0:
                self._outputs.append(outputs)
                deviations = [states - trim[:n], forced[:count], tap.after - trim[n:], before]
                block.append(np.concatenate(deviations))
            if len(block) == 20:
                yield np.array(block)
                block = []
        if len(self._outputs) <= plan.count:
            self._ending = "departure"
        if block:
            yield np.array(block)
