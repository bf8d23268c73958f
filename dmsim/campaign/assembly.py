"""The result as a Dataset: its frame, which the campaign fixes, filled with the finished work."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dmsim.campaign import layout
from dmsim.campaign.collection import Collection
from dmsim.campaign.gate import outcomes
from dmsim.campaign.journal import Journal

if TYPE_CHECKING:
    import xarray as xr

# A variable as xarray takes it: dimensions, values and attributes.
Entry = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]
_WHOLE_NUMBERS = ("run_case", "found_start", "found_evaluations")


@dataclass(frozen=True)
class Frame:
    """The part of a result that is known before any case has run."""

    coords: dict[str, Entry]
    variables: dict[str, Entry]
    attrs: dict[str, Any]


def with_finished_work(unfinished: xr.Dataset, path: Path) -> xr.Dataset:
    """Bring an unfinished result up to date from the batches that lie beside it."""
    journal = Journal(path.resolve(), unfinished.attrs["fingerprint"])
    if not journal.exists():
        return unfinished

    def entry(name: Any) -> Entry:
        variable = unfinished.variables[name]
        return tuple(map(str, variable.dims)), variable.values, variable.attrs

    coords = {
        str(name): entry(name)
        for name, each in unfinished.coords.items()
        if "found" not in each.dims
    }
    frame = Frame(coords, {name: entry(name) for name in layout.PLAN}, unfinished.attrs)
    collection = Collection(unfinished["status"].size, unfinished.sizes["analysis"])
    for phase, batch in journal.read():
        collection.add(phase, batch)
    return assemble(frame, collection, complete=False)


def assemble(frame: Frame, collection: Collection, complete: bool) -> xr.Dataset:
    import xarray as xr

    case_dims = tuple(json.loads(frame.attrs["case_dimensions"]))
    sizes = {dims[0]: len(values) for dims, values, _ in frame.coords.values()}
    sizes["point_in"] = sizes["point"]
    wanted = layout.MARGINS | layout.LOOPS[frame.attrs["loop_kind"]] | layout.VALIDATION
    wanted |= layout.AMPLITUDE if "amplitude_size" in sizes else {}
    planned, found = collection.planned, collection.found_rows()
    rows = max(planned, *(found + 1), 0)
    columns = _filled(collection.columns, wanted | layout.FOUND, rows, sizes)
    applies = frame.variables["required_on"][1].astype(bool)
    columns["outcome"] = outcomes(columns["status"], columns["slack"], applies)

    variables, coords = dict(frame.variables), dict(frame.coords)
    shape = tuple(sizes[dim] for dim in case_dims)
    for name, variable in wanted.items():
        values = columns[name][:planned].reshape(shape + columns[name].shape[1:])
        variables[name] = ((*case_dims, *variable.dims), values, layout.attributes(variable))
    if found.size:
        for name, variable in (wanted | layout.FOUND).items():
            twin = name if name in layout.FOUND else layout.SEARCH_PREFIX + name
            dims = ("found", *variable.dims)
            variables[twin] = (dims, columns[name][found], layout.attributes(variable))
        coords |= _found_parameters(frame, case_dims, shape, collection.columns, found)
    variables |= _runs(collection, frame.coords["analysis"][1], found, sizes)

    def storable(entries: Mapping[str, Entry]) -> dict[str, Entry]:
        # xarray would store an empty array of objects as numbers.
        return {
            name: (
                dims,
                values.astype(str) if values.dtype == object and not values.size else values,
                attrs,
            )
            for name, (dims, values, attrs) in entries.items()
        }

    return xr.Dataset(
        storable(variables), storable(coords), frame.attrs | {"complete": int(complete)}
    )


def _filled(
    columns: layout.Batch,
    wanted: Mapping[str, layout.Variable],
    rows: int,
    sizes: Mapping[str, int],
) -> layout.Batch:
    """Each wanted variable at its full size, blank where no work has filled it."""
    filled = {}
    for name, variable in wanted.items():
        shape = (rows, *(sizes.get(dim, 0) for dim in variable.dims))
        kind = object if variable.units is None else int if name in _WHOLE_NUMBERS else float
        given = columns.get(name)
        filled[name] = (
            layout.blank(shape, np.dtype(kind)) if given is None else layout.padded(given, shape)
        )
    return filled


def _found_parameters(
    frame: Frame,
    case_dims: tuple[str, ...],
    shape: tuple[int, ...],
    columns: layout.Batch,
    found: np.ndarray,
) -> dict[str, Entry]:
    """The parameters of the found cases: those of their starts, but for the searched ones."""
    start = np.unravel_index(columns["found_start"][found], shape)
    searched = json.loads(frame.attrs["searched_parameters"])
    twins: dict[str, Entry] = {}
    for name, (dims, values, attrs) in frame.coords.items():
        if attrs.get("parameter") in searched:
            values = columns["found_values"][found, searched.index(attrs["parameter"])]
        elif "parameter" in attrs:
            values = values[start[case_dims.index(dims[0])]]
        else:
            continue
        twins[layout.SEARCH_PREFIX + name] = (("found",), values, attrs)
    return twins


def _runs(
    collection: Collection, analyses: np.ndarray, found: np.ndarray, sizes: Mapping[str, int]
) -> dict[str, Entry]:
    numbers = {row: collection.planned + i for i, row in enumerate(found.tolist())}
    records = []
    for key, history in sorted(collection.runs.items()):
        row, column = divmod(key, collection.analyses)
        # The padding that it came with depends on its batch, and so on the order of the work.
        steps = int((~np.isnan(history["run_time"])).sum(axis=1).max())
        history = history | {name: history[name][..., :steps] for name in ("run_time", "run_value")}
        records.append(
            history | {"run_case": numbers.get(row, row), "run_analysis": analyses[column]}
        )
    columns = _filled(layout.stack(records), layout.RUNS, len(records), sizes)
    return {
        name: (("run", *variable.dims), columns[name], layout.attributes(variable))
        for name, variable in layout.RUNS.items()
    }
