"""The equations that a trim must satisfy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmsim._errors import InputError, listing
from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model
from dmsim.modeling.root_finding import Problem
from dmsim.modeling.signals import number
from dmsim.modeling.tracing.evaluation import Evaluator, run_plain


class TrimEquations:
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

    def args(self, values: Array) -> Array:
        """The model's arguments, for these states and inputs."""
        args = self.evaluate.nominal.copy()
        args[: len(values)] = values
        return args

    def residual(self, values: Array) -> Array:
        """By how much each equation is missed."""
        return self.evaluate(self.args(values))[self.rows] - self.own @ values - self.targets

    def jacobian(self, values: Array) -> Array:
        """The residuals' slopes: the graph's, or else forward differences."""
        slopes = self.evaluate.jacobian(self.args(values))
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
                if np.isnan(change).any() and value - step >= self.low[j]:
                    trial[j] = value - step
                    change = self.residual(trial) - base
                if (np.abs(change) > 1e-11 * np.maximum(np.abs(base), 1e-2)).any():
                    break
            columns.append(change / (trial[j] - value))
        return np.column_stack(columns)

    def problem(self) -> Problem:
        """The equations as the root finder takes them."""
        owners = np.where(self.rows < len(self.model.states), self.rows, -1)
        return Problem(self.residual, self.jacobian, self.unknown, self.low, self.high, owners)

    def undefined(self, values: Array) -> str:
        """What the model does where it is not defined, as a predicate; elsewhere, nothing."""
        args = self.args(values)
        results = self.evaluate(args)[: self.evaluate.after.stop]
        if np.isfinite(results).all():
            return ""
        try:
            run_plain(self.model, args.tolist(), self.evaluate.params)
        except (ArithmeticError, ValueError) as error:
            return f"raises {type(error).__name__} ({error})"
        names = np.array([*self.model.states, *self.model.taps])[~np.isfinite(results)]
        return f"gives NaN or infinity for {listing(names.tolist())}"

    def check_defined(self) -> None:
        """Refuse a model that is not defined at its starting guess."""
        if symptom := self.undefined(self.start):
            # The model's own exception, with its traceback, says most.
            run_plain(self.model, self.args(self.start).tolist(), self.evaluate.params)
            raise InputError(
                f"The model {symptom} at its starting guess. Check the parameters, or start where"
                " the model is defined."
            )
