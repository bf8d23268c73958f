"""A trimmed model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmsim._errors import InputError
from dmsim._notes import Note, as_notes
from dmsim.modeling.model import Model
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

    def __repr__(self) -> str:
        groups = {"states": self.states, "inputs": self.inputs, "signals": self.signals}
        lines = [
            f"  {title:8} " + ", ".join(f"{name}={value:.6g}" for name, value in values.items())
            for title, values in groups.items()
            if values
        ]
        return "\n".join(["Operating point", *lines, *(f"  note     {n}" for n in self.notes)])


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
