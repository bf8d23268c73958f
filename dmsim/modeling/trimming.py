"""Trim: the states and inputs at which a model is steady."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dmsim._errors import InputError, TrimError, listing
from dmsim._notes.models import TRIM_NOT_UNIQUE
from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model
from dmsim.modeling.operating_point import OperatingPoint
from dmsim.modeling.parameter_log import ParameterLog
from dmsim.modeling.root_finding import Attempt, Problem, is_unique, newton, solve
from dmsim.modeling.signals import number
from dmsim.modeling.stepped import SteppedModel, settle
from dmsim.modeling.tracing.evaluation import Evaluator, run_plain

_EQUATIONS_NAMED = 4
# A search that ends this near a bound, relative to its size, was stopped by it.
_AT_BOUND = 1e-7


def trim(model: Model | SteppedModel, /, **params: Any) -> OperatingPoint:
    """Find the operating point at these parameter values, in the model's own units.

    The other parameters keep their defaults. Raises `TrimError` if there is none to be found.
    """
    if not isinstance(model, Model | SteppedModel):
        raise InputError(
            f"trim needs a dmsim.Model, not {type(model).__name__}. Wrap a function in dmsim.Model,"
            " or a python-control system in dmsim.from_control."
        )
    params = model._with_params(params)
    if isinstance(model, SteppedModel):
        log = ParameterLog(params)
        model._taps_at(params)
        steps, values = settle(model, log)
        states = dict(zip(model.states, values, strict=False))
        signals = dict(zip(model.taps, values[len(states) :], strict=True))
        read = log.possibly_read(model.law, model.simulator)
        return OperatingPoint(
            model, states, dict(model.inputs), signals, params, _steps=steps, _parameters_read=read
        )
    with np.errstate(all="ignore"):
        return _Trimmer(model, params).solve()


class _Trimmer:
    """The equations of one trim, over the vector of states and inputs."""

    def __init__(self, model: Model, params: dict[str, Any]) -> None:
        self.model, self.params, spec = model, params, model.trim
        self.names = [*model.states, *model.inputs]
        self.pins = {
            name: number(params[pin], f"The parameter {pin!r}") if isinstance(pin, str) else pin
            for name, pin in spec.fix.items()
        }
        guesses = model.states | model.inputs
        limits = [spec.bounds.get(name, (-math.inf, math.inf)) for name in self.names]
        self.low, self.high = np.array(limits).T.copy()
        start = np.array([self.pins.get(name, guesses[name]) for name in self.names])
        movable = [n not in self.pins and (n in model.states or n in spec.free) for n in self.names]
        self.unknown = np.flatnonzero(movable)
        self.start = np.where(movable, np.minimum(np.maximum(start, self.low), self.high), start)
        self.evaluate = Evaluator(model, params, self.start)

        # Each equation is one result of the model, less a target and, if sampled, its own state.
        results = [*model.states, *model.taps]
        n = len(model.states)
        steady = [k for k in range(n) if results[k] not in spec.drift]
        pinned = [k for k in range(n, len(results)) if results[k] in self.pins]
        self.rows = np.array(steady + pinned, dtype=int)
        self.labels = [results[k] for k in self.rows]
        self.targets = np.array([0.0] * len(steady) + [self.pins[results[k]] for k in pinned])
        self.own = np.zeros((len(self.rows), len(self.names)))
        for name in model.sampled:
            if name in self.labels:
                self.own[self.labels.index(name), results.index(name)] = 1.0

    def _args(self, values: Array) -> Array:
        args = self.evaluate.nominal.copy()
        args[: len(values)] = values
        return args

    def residual(self, values: Array) -> Array:
        return self.evaluate(self._args(values))[self.rows] - self.own @ values - self.targets

    def jacobian(self, values: Array) -> Array:
        slopes = self.evaluate.jacobian(self._args(values))
        if slopes is not None:
            slopes = slopes[:, : len(values)].take(self.rows, 0) - self.own
            if math.isfinite(slopes.sum()):
                return slopes
        base, columns = self.residual(values), []
        for j, value in enumerate(values):
            # A step sized to the value suits a tiny unknown; it grows until the residuals
            # change by more than their rounding.
            size = abs(value) or abs(self.start[j]) or 1.0
            for step in (1e-7 * size, 1e-7 * max(size, 1.0), 1e-2 * max(size, 1.0)):
                trial = values.copy()
                trial[j] += step if value + step <= self.high[j] else -step
                change = self.residual(trial) - base
                if (np.abs(change) > 1e-11 * np.maximum(np.abs(base), 1e-2)).any():
                    break
            columns.append(change / (trial[j] - value))
        return np.column_stack(columns)

    def solve(self) -> OperatingPoint:
        self._check_bounds(dict(zip(self.names, self.start.tolist(), strict=True)) | self.pins)
        self._check_defined()
        owners = np.where(self.rows < len(self.model.states), self.rows, -1)
        problem = Problem(self.residual, self.jacobian, self.unknown, self.low, self.high, owners)
        # Drifting states keep their guesses, unless the trim needs them to move.
        drifting = np.array([self.names[k] in self.model.trim.drift for k in self.unknown], bool)
        held = replace(problem, unknown=self.unknown[~drifting])
        found = solve(held, self.start)
        if not found.solved and found.slopes[:, self.unknown[drifting]].any():
            held, found = problem, solve(problem, self.start)
        if not found.solved:
            raise TrimError(self._failure(found) + self._unbounded(held))

        values, n = found.values.tolist(), len(self.model.states)
        taps = self.evaluate(self._args(found.values))[self.evaluate.after].tolist()
        signals = dict(zip(self.model.taps, taps, strict=True))
        self._check_bounds(signals)
        return OperatingPoint(
            self.model,
            dict(zip(self.model.states, values[:n], strict=True)),
            dict(zip(self.model.inputs, values[n:], strict=True)),
            signals,
            self.params,
            () if is_unique(held, found) else (TRIM_NOT_UNIQUE(),),
            _parameters_read=self.evaluate.parameters_read(self._args(found.values)).union(
                pin for pin in self.model.trim.fix.values() if isinstance(pin, str)
            ),
        )

    def _check_bounds(self, values: dict[str, float]) -> None:
        for name, (low, high) in self.model.trim.bounds.items():
            if name in values and not low <= values[name] <= high:
                raise TrimError(
                    f"No trim: it needs {name} = {values[name]:.6g}, outside its bounds of"
                    f" {low:g} to {high:g}."
                )

    def _check_defined(self) -> None:
        args = self._args(self.start)
        results = self.evaluate(args)[: self.evaluate.after.stop]
        if not np.isfinite(results).all():
            run_plain(self.model, args.tolist(), self.params)  # An exception says more than NaN.
            names = np.array([*self.model.states, *self.model.taps])[~np.isfinite(results)]
            raise InputError(
                f"The model gives NaN or infinity for {listing(names.tolist())} at its starting"
                " guess. Check the parameters, or start where the model is defined."
            )

    def _failure(self, found: Attempt) -> str:
        terms = np.abs(found.slopes) @ np.maximum(np.abs(found.values), 1.0)
        order = np.argsort(-np.nan_to_num(np.abs(found.residual) / terms, nan=0.0))
        unmet = []
        for i in order[found.unmet[order]]:
            name, miss = self.labels[i], found.residual[i]
            if name in self.model.taps:
                unmet.append(f"{name} misses {self.pins[name]:g} by {miss:.3g}")
            else:
                unmet.append(
                    f"{name} changes by {miss:.3g} a {'sample' if self.own[i].any() else 'second'}"
                )
        extra = len(unmet) - _EQUATIONS_NAMED
        text = "No trim: " + "; ".join(unmet[:_EQUATIONS_NAMED])
        text += f"; and {extra} more." if extra > 0 else "."
        hit = [
            f"{self.names[k]} is at its {side} bound of {bound:g}"
            for k in self.unknown
            for side, bound in (("lower", self.low[k]), ("upper", self.high[k]))
            if abs(found.values[k] - bound) <= _AT_BOUND * (abs(bound) or 1.0) < np.inf
        ]
        return f"{text} At the nearest point, {'; '.join(hit)}." if hit else text

    def _unbounded(self, problem: Problem) -> str:
        """What a trim would take without the bounds, or else what to try."""
        infinite = np.full(len(self.names), np.inf)
        found = newton(replace(problem, low=-infinite, high=infinite), self.start, steps=25)
        outside = np.flatnonzero((found.values < self.low) | (found.values > self.high))
        if found.solved and len(outside):
            needs = ", ".join(f"{self.names[k]} = {found.values[k]:.4g}" for k in outside)
            return f" Beyond the bounds there is one, with {needs}."
        return " If there should be one, try other guesses, free an input, or let a state drift."
