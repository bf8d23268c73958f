"""One validation: a case's perturbation, injected into the simulation. This runs in the workers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import dmsim
from dmsim.margins.result import DiskMargin
from dmsim.results import schema
from dmsim.results.records import Record, stack

if TYPE_CHECKING:
    from dmsim.simulation.recording import Recording

_MOST_STEPS = 600


@dataclass(frozen=True)
class ValidationSettings:
    """How to validate. `inputs` holds each input's [time, value] corners."""

    fixed: dict[str, Any]
    initial: dict[str, float]
    inputs: dict[str, list[list[float]]]
    sizes: tuple[float, ...] = ()
    signals: tuple[str, ...] = ()

    def manoeuvre(self, size: float = 1.0) -> dict[str, Any]:
        """The arguments `initial` and `inputs` of a simulation."""
        inputs = {
            name: partial(
                np.interp, xp=[c[0] for c in corners], fp=[size * c[1] for c in corners], left=0.0
            )
            for name, corners in self.inputs.items()
        }
        initial = {name: size * offset for name, offset in self.initial.items()}
        return {"initial": initial or None, "inputs": inputs or None}


class ValidationTask(NamedTuple):
    """A margin to validate at a case's parameters. Runs are kept if `keep`, or if they disagree."""

    params: dict[str, Any]
    margin: DiskMargin
    keep: bool


def inconclusive(reason: str) -> Record:
    return {"verdict": "inconclusive", "verdict_reason": reason}


def validate_case(model: Any, wanted: ValidationSettings, task: ValidationTask) -> Record:
    """One validation's record. The model's own errors pass through."""
    try:
        op = dmsim.trim(model, **wanted.fixed, **task.params)
    except dmsim.TrimError as error:
        return inconclusive(f"The model to be simulated has no trim here. {error}")
    validation = dmsim.validate(op, task.margin, **wanted.manoeuvre())
    record: Record = {
        "verdict": validation.verdict,
        "verdict_reason": "\n".join(filter(None, [validation.reason, *validation.notes])),
        "simulated_frequency": float(validation.frequency),
        "onset": float(validation.onset),
    }
    if validation._recordings and (task.keep or validation.verdict == "contradicted"):
        lead, record["kept"] = task.margin.points[0], int(task.keep)
        runs = [validation._recordings.get(scale) for scale in schema.SCALES]
        record |= stack([{} if r is None else _thinned(r, wanted.signals, lead) for r in runs])
    if wanted.sizes and validation.verdict != "not_applicable":
        sweep = dmsim.margin_vs_amplitude(op, task.margin, wanted.sizes, **wanted.manoeuvre())
        record |= {name: sweep[name.removeprefix("amplitude_")].values for name in schema.AMPLITUDE}
    return record


def _thinned(run: Recording, signals: Sequence[str], lead: str) -> Mapping[str, Any]:
    steps = peak_steps(run.signals[lead])
    return {
        "run_outcome": str(run.attrs["outcome"]),
        "run_time": run.time[steps],
        "run_value": np.array([run.signals[name][steps] for name in signals], dtype=float),
    }


def peak_steps(values: np.ndarray) -> np.ndarray:
    """A few hundred indices, with the extremes of each stretch: an even stride would alias."""
    if len(values) <= _MOST_STEPS:
        return np.arange(len(values))
    width = math.ceil(len(values) / (_MOST_STEPS // 2 - 1))
    stretches = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    extremes = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    return np.unique(np.concatenate([*extremes, [0, len(values) - 1]]))
