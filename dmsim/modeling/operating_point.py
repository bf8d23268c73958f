"""A trimmed model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmsim._errors import InputError, check_names, listing
from dmsim._notes import Note, as_notes
from dmsim.modeling.model import Model
from dmsim.modeling.signals import finite_numbers
from dmsim.modeling.stepped import SteppedModel
from dmsim.modeling.tracing.evaluation import Evaluator


@dataclass(frozen=True, repr=False)
class OperatingPoint:
    """A model in trim, as `trim` returns it. Values are in the model's own units.

    Attributes:
        model: The model that was trimmed.
        states: The value of each state.
        inputs: The value of each input.
        signals: The value of each tap.
        params: Every parameter, the defaults included.
        notes: Whatever qualifies the trim, each as a `Note`.
    """

    model: Model | SteppedModel
    states: dict[str, float]
    inputs: dict[str, float]
    signals: dict[str, float]
    params: dict[str, Any]
    notes: tuple[Note, ...] = ()
    # How many steps a stepped simulator takes from its reset to this point.
    _steps: int = field(default=0, compare=False)
    # The parameters that the model or its trim may read; None if that is not known.
    _parameters_read: frozenset[str] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", as_notes(self.notes))
        # All that reads a point does so by position, so one made by hand is put in the model's
        # order. Inputs and parameters that it leaves out keep their defaults.
        model = self.model
        if list(self.states) != list(model.states):
            object.__setattr__(self, "states", _in_order("state", self.states, model.states))
        if list(self.inputs) != list(model.inputs):
            inputs = _in_order("input", {**model.inputs, **self.inputs}, model.inputs)
            object.__setattr__(self, "inputs", inputs)
        if list(self.params) != list(model.params):
            object.__setattr__(self, "params", model._with_params(self.params))
        if tuple(self.signals) != (taps := model._taps_at(self.params)):
            signals = dict(self.signals)
            if isinstance(model, Model) and not signals.keys() >= set(taps):
                evaluate = evaluator_at(self)
                values = evaluate(evaluate.nominal)[evaluate.after].tolist()
                signals = dict(zip(taps, values, strict=True)) | signals
            object.__setattr__(self, "signals", _in_order("tap", signals, taps))

    def __repr__(self) -> str:
        groups = {"states": self.states, "inputs": self.inputs, "signals": self.signals}
        lines = [
            f"  {title:8} " + ", ".join(f"{name}={value:.6g}" for name, value in values.items())
            for title, values in groups.items()
            if values
        ]
        return "\n".join(["Operating point", *lines, *(f"  note     {n}" for n in self.notes)])


def _in_order(kind: str, values: Mapping[str, float], names: Collection[str]) -> dict[str, float]:
    check_names(kind, values, names)
    if missing := [name for name in names if name not in values]:
        raise InputError(f"The operating point lacks the {kind} {listing(missing)}. Give a value.")
    return finite_numbers(kind, {name: values[name] for name in names})


def check_operating_point(op: object) -> None:
    """Refuse anything else, most likely the model itself."""
    if not isinstance(op, OperatingPoint):
        raise InputError(
            f"This needs an operating point, not {type(op).__name__}. Call dmsim.trim(model) first."
        )


def unread_parameters(op: OperatingPoint) -> set[str]:
    """The parameters that the model certainly never read at this operating point."""
    return set() if op._parameters_read is None else set(op.params) - op._parameters_read


def evaluator_at(op: OperatingPoint) -> Evaluator:
    """The evaluator whose nominal arguments are this point."""
    if not isinstance(op.model, Model):
        raise InputError(
            "A stepped simulator cannot be linearized. Measure its loop with dmsim.measure_loop."
        )
    return Evaluator(op.model, op.params, np.array([*op.states.values(), *op.inputs.values()]))
