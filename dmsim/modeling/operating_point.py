"""A trimmed model."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmsim._errors import InputError, check_names, listing
from dmsim._notes import Note, as_notes
from dmsim._notes.models import MODEL_CHANGED
from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model
from dmsim.modeling.signals import finite_numbers
from dmsim.modeling.stepped import SteppedModel
from dmsim.modeling.tracing.contents import copy_of_data
from dmsim.modeling.tracing.evaluation import Evaluator, small_shift

# A model has changed if its answer has, by this share of its response to a small shift. The second
# is for a model that is known to scatter, and the third is rounding, as a share of the answer.
_CHANGED, _CHANGED_IF_SCATTERING, _ROUNDOFF = 1e-4, 1e-2, 1e-11


class Answer(NamedTuple):
    """What a model gave just beside its trim, where a changed gain shows as it does not at it."""

    args: Array
    numbers: Array
    results: Array
    allowed: Array


@dataclass(frozen=True, repr=False)
class OperatingPoint:
    """A model in trim, as `trim` returns it. Values are in the model's own units.

    Attributes:
        model: The model that was trimmed.
        states: The value of each state.
        inputs: The value of each input.
        signals: The value of each tap.
        params: Every parameter, the defaults included. Arrays and other data are copies.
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
    # None for a point that was made or changed by hand.
    _answer: Answer | None = field(default=None, compare=False, init=False)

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
        kept = {k: v if type(v) is float else copy_of_data(v) for k, v in self.params.items()}
        object.__setattr__(self, "params", kept)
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
    evaluate = Evaluator(op.model, op.params, np.array([*op.states.values(), *op.inputs.values()]))
    if (then := op._answer) and np.array_equal(then.numbers, evaluate.values):
        changed = np.abs(evaluate(then.args) - then.results) > then.allowed
        if changed.any():
            names = np.array([*op.states, *op.signals, *op.signals])[changed].tolist()
            note = MODEL_CHANGED(signals=listing(dict.fromkeys(names)))
            evaluate.notes += (note,)
            warnings.warn(str(note), stacklevel=3)  # A simulation has no notes to carry it.
    return evaluate


def remember_answer(op: OperatingPoint, evaluate: Evaluator, args: Array, results: Array) -> None:
    """Keep what the model gives beside its trim `args`, to tell later whether it has changed."""
    beside = args + small_shift(args)
    answer = evaluate(beside)
    share = _CHANGED_IF_SCATTERING if evaluate.notes else _CHANGED
    allowed = share * np.abs(answer - results) + _ROUNDOFF * (np.abs(answer) + 1e-3)
    object.__setattr__(op, "_answer", Answer(beside, evaluate.values, answer, allowed))
