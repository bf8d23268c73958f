"""Bringing a result that an earlier release stored up to today's schema, as it is opened."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dmsim._notes import Note, margins, models, simulation, worst_level
from dmsim._notes.campaigns import SIMULATION_FAILED
from dmsim._notes.note import OTHER
from dmsim.results import schema
from dmsim.results.outcomes import outcomes, scores_from_slack, stored_requirements

if TYPE_CHECKING:
    import xarray as xr

# Release 0.1.0 stored only the words of its notes. These are its words, which can no longer
# change, and so this is the one place that reads them.
_WORDS_OF_0_1_0 = {
    "No feedback passes through": margins.NO_FEEDBACK,
    "The closed loop is unstable": margins.UNSTABLE,
    "The closed loop diverged": margins.UNSTABLE,
    "No bound could be certified": margins.NOT_CERTIFIED,
    "Set aside as slower than the band, though not stable": margins.SLOW_UNSTABLE,
    "Set aside as slower than the band: the loop diverges": margins.SLOW_UNSTABLE,
    "Set aside as slower than the band": margins.INTEGRATORS_BELOW_BAND,
    "Set aside: ": margins.FIXED_POLES,
    "The worst case is on the band's edge": margins.BAND_EDGE,
    "A pole at ": margins.CANCELLED_POLE,
    "The loop's fastest poles blur": margins.BLURRED_POLES,
    "The sample time is unspecified": margins.ASSUMED_SAMPLE_TIME,
    "Stability was assumed": margins.STABILITY_ASSUMED,
    "The worst case is at the edge of the data": margins.DATA_EDGE,
    "The data are too sparse": margins.SPARSE_DATA,
    "The measurement is poor": margins.POOR_MEASUREMENT,
    "The loop's matrices fix its response": margins.LOWERED_FOR_ROUNDING,
    "The search could not certify": margins.LOOSE_BOUND,
    "The true margin lies between": margins.BOUND_GAP,
    "The trim is not unique": models.TRIM_NOT_UNIQUE,
    "The trim is on a corner": models.CORNER,
    "The model is noisy": models.ROUGH_SLOPES,
    "The model jumps": models.JUMP,
    "A mode near ": simulation.UNRESOLVED_MODE,
    "This took a kick": simulation.LARGE_PULSE,
    "The trim's own drift": simulation.DRIFT_REMOVED,
}
_FAILED_IN_0_1_0 = ("The simulation failed.", "The model to be simulated has no trim here.")
_REQUIREMENTS_BAND = re.compile(r"^From \S+ to \S+ rad/s: ")
# The fastest of the slow unstable modes, which such a note names first.
_SLOW_MODE = re.compile(r"not stable: [^=]* ([sz]) = (\S+?)(?: ± (\S+)j)?(?:,| and|\.$)", re.M)
_SLOW_DIVERGENCE = re.compile(r"the loop diverges at about (\S+) 1/s")


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """The result with every variable and attribute of today. What it holds already is kept."""
    held = schema.held_by(result.attrs["loop_kind"], "amplitude_size" in result.coords)
    lacking = {
        name: variable
        for name, variable in held.items()
        if variable.default is not None and name not in result.data_vars
    }
    if not lacking and schema.ATTRIBUTE_DEFAULTS.keys() <= result.attrs.keys():
        return result
    encoding, skew = result.encoding, float(result.attrs["skew"])
    result = _with_names_freed(result, set(lacking))
    result.attrs, result.encoding = schema.ATTRIBUTE_DEFAULTS | result.attrs, dict(encoding)
    for prefix in ("", schema.SEARCH_PREFIX):
        if prefix + "status" not in result:
            continue
        for name, variable in lacking.items():
            dims = (*result[prefix + "status"].dims, *variable.dims)
            kind = object if variable.units is None else float
            values = np.full([result.sizes[dim] for dim in dims], variable.default, kind)
            result[prefix + name] = (dims, values, schema.attributes(variable))
        for name in lacking.keys() & {"score", "validation_score"}:
            slack = result[prefix + name.replace("score", "slack")].transpose(..., "requirement")
            requirements = stored_requirements(result.attrs, result["requirement"].values)
            scores = scores_from_slack(requirements, skew, slack.values)
            result[prefix + name].values = (
                slack.copy(data=scores).transpose(*result[prefix + name].dims).values
            )
        if "note_codes" in lacking:
            _give_codes(result, prefix)
    return result


def _with_names_freed(result: xr.Dataset, wanted: set[str]) -> xr.Dataset:
    """A copy in which no parameter has the name of a new variable, as in a new result."""
    renamed: dict[str, str] = {}
    for name in wanted & set(map(str, result.coords)):
        free = name
        while free in wanted or free in result.variables:
            free += "_param"
        renamed |= {name: free, schema.SEARCH_PREFIX + name: schema.SEARCH_PREFIX + free}
    result = result.rename({old: new for old, new in renamed.items() if old in result.coords})
    dims = [renamed.get(dim, dim) for dim in json.loads(result.attrs["case_dimensions"])]
    return result.assign_attrs(case_dimensions=json.dumps(dims))


def _give_codes(result: xr.Dataset, prefix: str) -> None:
    def derive(name: str, rule: Callable[..., object], *sources: str) -> None:
        target = result[prefix + name]
        given = [result[prefix + s].broadcast_like(target).transpose(*target.dims) for s in sources]
        target.values = np.vectorize(cache(rule), [target.dtype])(*(g.values for g in given))

    derive("note_codes", _codes, "notes")
    derive("note_level", lambda text: worst_level(_notes(text)), "notes")
    derive("loop_note_codes", _codes, "loop_notes")
    derive("verdict_note_codes", _verdict_codes, "verdict_reason")
    derive("time_to_double", _time_to_double, "notes", "dt")
    # A requirement that passed on an invalid number has no answer.
    outcome = result[prefix + "outcome"]
    leading = result[prefix + "status"].dims
    rows = {
        name: result[prefix + name].transpose(*leading, *schema.OVER_CASES[name].dims).values
        for name in ("status", "score", "note_codes", "validation_score", "validation_alpha")
    }
    count = rows["status"].size
    rows = {name: each.reshape(count, *each.shape[len(leading) :]) for name, each in rows.items()}
    judged = outcomes(rows, result["required_on"].values.astype(bool), accept=())
    shape = (*result[prefix + "status"].shape, result.sizes["requirement"])
    result[prefix + "outcome"] = ((*leading, "requirement"), judged.reshape(shape), outcome.attrs)


def without_requirements_notes(notes: Iterable[Note]) -> list[Note]:
    """An analysis's own notes, in a result from before `requirement_notes` counted the others."""
    return [note for note in notes if not _REQUIREMENTS_BAND.match(note)]


def _notes(text: str) -> list[Note]:
    notes = []
    for line in text.splitlines():
        words = _REQUIREMENTS_BAND.sub("", line)
        kinds = (kind for start, kind in _WORDS_OF_0_1_0.items() if words.startswith(start))
        notes.append(Note(line, next(kinds, OTHER).code))
    return notes


def _codes(text: str) -> str:
    return "\n".join(note.code for note in _notes(text))


def _verdict_codes(reason: str) -> str:
    notes = reason.partition("\n")[2]
    if reason.startswith(_FAILED_IN_0_1_0):  # Any further lines belong to the error's message.
        return "\n".join([SIMULATION_FAILED.code] * max(len(notes.splitlines()), 1))
    return _codes(notes)


def _time_to_double(notes: str, dt: float) -> float:
    rates = [float(rate) for rate in _SLOW_DIVERGENCE.findall(notes)]
    for plane, real, imag in _SLOW_MODE.findall(notes):
        size = math.hypot(float(real), float(imag or 0))
        rates.append(math.log(size) / dt if plane == "z" else float(real))
    if not rates:
        return math.nan
    return math.log(2) / max(rates) if max(rates) > 0 else math.inf
