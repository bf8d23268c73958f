"""A result as a CSV table, with one row for each case and analysis."""

from __future__ import annotations

import csv
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from dmsim._errors import InputError
from dmsim._files import atomic
from dmsim.results import schema
from dmsim.results.reader import Stored

# A spreadsheet that parts cells at semicolons starts a new cell there, whatever the quotes say.
_FORMULA = re.compile(r'(^(?=\s*[=+\-@])|;(?="*[=+\-@]))')


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", re.sub(r"[\x00-\x1f\x7f]+", " ", value))
    return "" if value != value else value


def _columns(stored: Stored) -> Iterator[tuple[str, np.ndarray]]:
    """Each heading, with values that broadcast over (case, analysis)."""
    cases, numbers = stored.cases, np.arange(len(stored))[:, None]
    yield "case", numbers
    for name in stored.parameters.values():
        yield name, cases[name].values[:, None]
    if len(stored) > stored.planned:
        yield "found_by_search", numbers >= stored.planned
    yield "analysis", cases["analysis"].values
    yield "status", cases["status"].values[:, None]
    each = [name for name, variable in schema.OVER_CASES.items() if variable.dims == ("analysis",)]
    words = ("verdict_reason", "notes")
    yield from ((name, cases[name].values) for name in each if name not in words)
    for i, requirement in enumerate(stored.requirements):
        slack = cases["slack"].values[:, i]
        outcome = np.where(slack >= 0, "pass", cases["outcome"].values[:, i, None])
        applies = [requirement.applies_to(name) for name in stored.analyses]
        yield f"outcome: {requirement.label}", np.where(applies, outcome, "")
        yield f"slack: {requirement.label}", slack
    yield "message", cases["message"].values[:, None]
    yield from ((name, cases[name].values) for name in words)


def _write(stored: Stored, file: IO[str]) -> None:
    headings, columns = zip(*_columns(stored), strict=True)
    shape = len(stored), len(stored.analyses)
    writer = csv.writer(file)
    writer.writerow(map(_cell, headings))
    rows = zip(*(np.broadcast_to(column, shape).flat for column in columns), strict=True)
    writer.writerows(map(_cell, row) for row in rows)


def write_csv(stored: Stored, path: Path) -> None:
    """Write the table to `path`, or to standard output if that is "-"."""
    if str(path) == "-":
        return _write(stored, sys.stdout)
    if path.suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"Name the table NAME.csv, or - for standard output, not {path}.")
    with atomic(path) as file:
        # The byte-order mark is how Excel knows that the text is UTF-8.
        text = io.TextIOWrapper(file, encoding="utf-8-sig", newline="")
        _write(stored, text)
        text.detach()
    return None
