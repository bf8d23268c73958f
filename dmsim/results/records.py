"""One case's numbers as a record, and many records as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from dmsim._notes import Note
from dmsim.linear.band import Band
from dmsim.margins.result import DiskMargin

# What one piece of work produces, by variable name, and several of those stacked along axis 0.
Record = dict[str, Any]
Batch = dict[str, np.ndarray]


def blank(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """An array of missing values: NaN, empty text, or -1 for integers."""
    if dtype.kind in "OU":
        return np.full(shape, "", dtype=object)
    return np.full(shape, np.nan if dtype.kind == "f" else -1, dtype=dtype)


def padded(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`array`, extended with missing values until it is at least `shape`."""
    wanted = tuple(map(max, array.shape, shape))
    if wanted == array.shape:
        return array
    larger = blank(wanted, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def stack(records: Sequence[Mapping[str, Any]]) -> Batch:
    """Stack records, padding what a record lacks or has less of, since NetCDF cannot be ragged."""
    batch = {}
    for name in {name: None for record in records for name in record}:
        given = {i: np.asarray(record[name]) for i, record in enumerate(records) if name in record}
        shape = map(max, zip(*(value.shape for value in given.values()), strict=True))
        column = blank((len(records), *shape), next(iter(given.values())).dtype)
        for row, value in given.items():
            place: tuple = (row, *map(slice, value.shape))
            column[place] = value if value.ndim else value.item()
        batch[name] = column
    return batch


def note_lines(notes: Iterable[Note]) -> tuple[str, str]:
    """The notes' words and their codes as they are stored: one a line."""
    pairs = [(" ".join(note.splitlines()), note.code) for note in notes]
    return "\n".join(words for words, _ in pairs), "\n".join(code for _, code in pairs)


def notes_from(words: str, codes: str) -> tuple[Note, ...]:
    """The inverse of `note_lines`. Words that lack a code make a note of no known kind."""
    pairs = zip_longest(words.splitlines(), codes.split(), fillvalue="")
    return tuple(Note(line, code) if code else Note(line) for line, code in pairs)


def rebuild_margin(
    record: Mapping[str, Any],
    column: int,
    points: tuple[str, ...],
    all_points: Sequence[str],
    skew: float,
    band: Band | None,
) -> DiskMargin:
    """The margin of one analysis, from a case's stored numbers."""
    alpha, upper, frequency = (
        float(record[name][column]) for name in ("alpha", "alpha_upper", "frequency")
    )
    parts = record["delta_real"][column], record["delta_imag"][column]
    stored = dict(zip(all_points, map(complex, *parts), strict=True))
    delta = {point: stored[point] for point in points if not math.isnan(stored[point].real)}
    notes = notes_from(record["notes"][column], record["note_codes"][column])
    stable = record["status"] != "unstable" or upper > 0
    dt = float(record["dt"])
    return DiskMargin(alpha, upper, frequency, delta, points, skew, stable, notes, dt, band)
