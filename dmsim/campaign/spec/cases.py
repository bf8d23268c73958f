"""The cases of a campaign: a grid, a list and a dispersion, each crossed with the others."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmsim._errors import InputError, check_names, unknown_name
from dmsim._files import MEGABYTE, read_text
from dmsim._notes import Note
from dmsim.adapters.delimited import TextTable, read_table
from dmsim.campaign.spec.settings import MOST_CASES, CaseFile, Disperse, Settings, too_many_cases

_LARGEST_LIST = 200 * MEGABYTE
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Cases:
    """Parameter values: `grid` has an axis for each, and `rows` an entry for each `case`.

    `sources` says where each of them came from; `fixed` holds those that never vary.
    `notes` name the lines of a case list that were not read.
    """

    grid: dict[str, np.ndarray]
    rows: dict[str, np.ndarray]
    fixed: dict[str, Any]
    sources: dict[str, str]
    notes: tuple[Note, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        axes = tuple(map(len, self.grid.values()))
        return (*axes, len(next(iter(self.rows.values())))) if self.rows else axes or (1,)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def params(self, number: int) -> dict[str, Any]:
        """The values that vary, for the case with this number."""
        index = np.unravel_index(number, self.shape)
        swept = {name: axis.item(index[i]) for i, (name, axis) in enumerate(self.grid.items())}
        return swept | {name: column.item(index[-1]) for name, column in self.rows.items()}


def build_cases(settings: Settings, defaults: Mapping[str, Any], folder: Path) -> Cases:
    """The campaign's cases, checked against the model's parameters and their `defaults`."""
    listed, notes = _listed(settings.cases, defaults, folder)
    length = len(next(iter(listed.values()))) if listed else 1
    if length * settings.unlisted_count > MOST_CASES:
        raise too_many_cases(length * settings.unlisted_count)
    dispersed = settings.disperse.parameters if settings.disperse else {}
    sources: dict[str, str] = {}
    given: dict[str, Any] = {"sweep": settings.sweep, "list": listed, "dispersion": dispersed}
    for source, names in (*given.items(), ("fixed values", settings.fixed)):
        check_names("parameter", names, defaults)
        for name in names:
            if sources.setdefault(name, source) != source:
                raise InputError(
                    f"The parameter {name!r} is in the {sources[name]} and in the {source}. "
                    "Keep one of them."
                )
    drawn = _draw(settings.disperse) if settings.disperse else {}
    draws = settings.disperse.count if settings.disperse else 1

    def column(name: str, values: Sequence[Any]) -> np.ndarray:
        check_values(name, values, defaults[name])
        return np.array(values, dtype=_dtype(values[0]))

    for name, value in settings.fixed.items():
        check_values(name, [value], defaults[name])
    return Cases(
        grid={name: column(name, values) for name, values in settings.sweep.items()},
        rows={name: np.repeat(column(name, values), draws) for name, values in listed.items()}
        | {name: np.tile(column(name, values), length) for name, values in drawn.items()},
        fixed=dict(settings.fixed),
        sources={name: source for name, source in sources.items() if source in given},
        notes=notes,
    )


def _dtype(default: Any) -> Any:
    return object if isinstance(default, str) else bool if isinstance(default, bool) else float


def check_values(name: str, values: Sequence[Any], default: Any) -> None:
    """Refuse values of another kind than the parameter's default."""
    wanted = _dtype(default if isinstance(default, bool | float | str) else values[0])
    for value in values:
        if _dtype(value) is not wanted:
            kind = {object: "text", bool: "true or false", float: "a number"}[wanted]
            raise InputError(f"The parameter {name!r} takes {kind}, not {value!r}.")


def _listed(
    cases: Any, defaults: Mapping[str, Any], folder: Path
) -> tuple[dict[str, list[Any]], tuple[Note, ...]]:
    if not isinstance(cases, CaseFile):
        return {name: [case[name] for case in cases] for name in (cases or [{}])[0]}, ()

    def parameter(heading: str) -> str | None:
        if heading in defaults:
            return heading
        folded = re.sub(r"[\s-]+", "_", heading.casefold())
        alike = [name for name in defaults if name.casefold() == folded]
        return alike[0] if len(alike) == 1 else None

    path = cases.path(folder)
    # Counting lines is far quicker than parsing them. Twice the limit allows for blank ones.
    if (lines := read_text(path, _LARGEST_LIST).count("\n")) > 2 * MOST_CASES:
        raise too_many_cases(lines - 1)
    ignored = {name.casefold() for name in cases.ignore}
    table = read_table(
        path,
        lambda cell: parameter(cell) is not None,
        _LARGEST_LIST,
        is_label=lambda heading: heading.casefold() in ignored,
    )
    if len(table.rows) > MOST_CASES:
        raise too_many_cases(len(table.rows))
    columns: dict[str, list[Any]] = {}
    for index, heading in enumerate(table.header):
        name = parameter(heading)
        if heading.casefold() in ignored:
            continue
        if not heading:
            raise InputError(f"{path}: column {index + 1} has no name. Name it or delete it.")
        if name is None:
            raise InputError(
                f"{path}: {unknown_name('parameter', heading, defaults)} To skip this column, "
                f'write cases = {{ file = "{cases.file}", ignore = ["{heading}"] }}.'
            )
        if name in columns:
            raise InputError(f"{path} has two columns for {name!r}. Delete one.")
        columns[name] = _read_column(table, index, defaults[name])
    if not columns:
        raise InputError(f"{path} has no column for any parameter. Ignore fewer columns.")
    for row, line in zip(table.rows, table.lines, strict=True):
        # In a list of text alone, nothing else would show a header whose columns have moved.
        if len(row) > 1 and sorted(row) == sorted(table.header):
            raise InputError(
                f"{path}, line {line}: the columns change their order here. Keep one order."
            )
    return columns, table.notes


def _read_column(table: TextTable, index: int, default: Any) -> list[Any]:
    if _dtype(default) is float:
        return table.numbers(index)
    cells = [row[index] for row in table.rows]
    text = isinstance(default, str)
    for cell, line in zip(cells, table.lines, strict=True):
        if not (cell if text else cell.casefold() in _SWITCHES):
            raise InputError(
                f"{table.path}, line {line}, column {table.header[index]!r}: "
                f"give {'a value' if text else 'true or false'}, not {cell!r}."
            )
    return cells if text else [_SWITCHES[cell.casefold()] for cell in cells]


def _draw(disperse: Disperse) -> dict[str, list[float]]:
    """Seeded quasi-random values, each parameter's through its inverse distribution function."""
    from scipy import stats

    engine = stats.qmc.Sobol if disperse.method == "sobol" else stats.qmc.LatinHypercube
    with warnings.catch_warnings():
        # Any count of scrambled Sobol points is still more even than random ones.
        warnings.filterwarnings("ignore", "The balance properties")
        unit = engine(len(disperse.parameters), rng=disperse.seed).random(disperse.count)
    drawn = {}
    # A share of exactly 0 would put a normal value at minus infinity.
    for (name, law), share in zip(disperse.parameters.items(), unit.clip(1e-12).T, strict=True):
        low = -math.inf if law.low is None else law.low
        high = math.inf if law.high is None else law.high
        if law.mean is None or law.std is None:
            values = low + (high - low) * share
        else:
            limits = (low - law.mean) / law.std, (high - law.mean) / law.std
            values = stats.truncnorm.ppf(share, *limits, loc=law.mean, scale=law.std)
        drawn[name] = values.tolist()
    return drawn
