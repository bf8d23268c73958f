"""One finished batch as a file, from which a single variable can be read without the rest.

The file is a zip archive, whose checksums show any damage. `columns` holds the arrays one after
another, and `layout` says where each lies. Two members are far quicker to write than one for each
variable.
"""

from __future__ import annotations

import json
import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dmsim._errors import InputError
from dmsim.results.pieces import OnDemand
from dmsim.results.records import Batch, storable

DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
# The kinds of column that are not stored as NumPy holds them.
_TEXT, _MATRICES = "text", "matrices"
# Packing matrices adds two rows, which fewer cases than this could not win back.
_FEWEST_TO_PACK = 4


class _Place(NamedTuple):
    start: int
    size: int
    kind: str
    shape: tuple[int, ...]

    def unpacked(self, raw: bytes | memoryview) -> np.ndarray:
        if self.kind == _MATRICES:
            numbers, size = np.frombuffer(raw, np.float64), math.prod(self.shape[1:])
            varying, first = np.flatnonzero(numbers[:size]), numbers[size : 2 * size]
            rows = np.repeat(first[None], self.shape[0], axis=0)
            rows[:, varying] = numbers[2 * size :].reshape(len(rows), len(varying))
            return rows.reshape(self.shape)
        if self.kind != _TEXT:
            return np.frombuffer(raw, self.kind).reshape(self.shape)
        texts = str(raw, "utf-8").split("\0") if all(self.shape) else []
        return np.array(texts, dtype=object).reshape(self.shape)


def _saved(path: Path, offset: int, places: dict[str, _Place]) -> OnDemand:
    """A batch that stays in its file. The arrays begin `offset` bytes into that."""
    return OnDemand(places, partial(_read_column, path, offset, places))


def _read_column(path: Path, offset: int, places: dict[str, _Place], name: str) -> np.ndarray:
    place = places[name]
    try:
        with open(path, "rb") as file:
            file.seek(offset + place.start)
            return place.unpacked(file.read(place.size))
    except (OSError, ValueError):
        raise InputError(
            f"{path}, which held finished cases, is gone or damaged. If the run has "
            "ended since, open its result again. Otherwise the same command resumes it."
        ) from None


def _packed(column: np.ndarray) -> tuple[str, list[Any]]:
    """A column's kind, and its bytes in one or more buffers."""
    if column.dtype == object:
        return _TEXT, [_packed_text(column)]
    if column.dtype != np.float64 or column.ndim < 3 or len(column) < _FEWEST_TO_PACK:
        return column.dtype.str, [column.ravel().view(np.uint8)]
    # Most entries of a loop's matrices are the same in every case, and are written only once.
    bits = column.ravel().view(np.uint64).reshape(len(column), math.prod(column.shape[1:]))
    varying = (bits != bits[0]).any(axis=0)
    parts = varying.astype(np.float64), bits[0], bits.take(np.flatnonzero(varying), axis=1)
    return _MATRICES, [part.ravel().view(np.uint8) for part in parts]


def _packed_text(column: np.ndarray) -> bytes:
    """The texts with a zero byte between them, which a stored text cannot hold."""
    texts = column.ravel().tolist()
    packed = "\0".join(texts).encode(errors="backslashreplace")
    if len(packed) - np.count_nonzero(np.frombuffer(packed, np.uint8)) >= len(texts):
        return "\0".join(map(storable, texts)).encode()
    return packed


def write_batch(file: IO[bytes], path: Path, batch: Batch) -> OnDemand:
    """Write to an open file, which is to be found at `path` afterwards."""
    places, start = {}, 0
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open("columns", "w", force_zip64=True) as member:
            offset = file.tell()
            for name, column in batch.items():
                kind, buffers = _packed(column)
                places[name] = _Place(start, sum(map(member.write, buffers)), kind, column.shape)
                start += places[name].size
        archive.writestr("layout", json.dumps([offset, places]))
    return _saved(path, offset, places)


def read_batch(path: Path) -> tuple[Batch, OnDemand | None]:
    """The whole batch, and where it lies if it can stay there. Damage raises one of `DAMAGE`."""
    with zipfile.ZipFile(path) as archive:
        if "layout" not in archive.namelist():
            return _read_first_release(path), None
        offset, layout = json.loads(archive.read("layout"))
        raw = memoryview(archive.read("columns"))
    places = {name: _Place(*place) for name, place in layout.items()}
    batch = {name: at.unpacked(raw[at.start : at.start + at.size]) for name, at in places.items()}
    return batch, _saved(path, offset, places)


def _read_first_release(path: Path) -> Batch:
    """That release wrote a member for each array of numbers, and all the texts as JSON."""
    with open(path, "rb") as file, np.load(file) as arrays:
        batch = dict(arrays)
    texts = json.loads(batch.pop("texts").tobytes())
    return batch | {name: np.array(each, dtype=object) for name, each in texts.items()}
