"""The contents of parameters and of libraries' objects: compared, and copied."""

from __future__ import annotations

import copy
import dataclasses
import io
import numbers
import pickle
import threading
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

SCALARS = (str, bytes, numbers.Number, np.generic, type(None))

# Code, and what holds no settings and cannot be pickled.
_LOCKS = type(threading.Lock()), type(threading.RLock())
_BY_IDENTITY = (FunctionType, type, ModuleType, io.IOBase, *_LOCKS)


class _Fingerprinter(pickle.Pickler):
    def __init__(self, file: io.BytesIO, objects: list[Any]) -> None:
        super().__init__(file)
        self._objects = objects

    def reducer_override(self, value: Any) -> Any:
        if value is int or not isinstance(value, _BY_IDENTITY):
            return NotImplemented
        self._objects.append(value)
        return int, (id(value),)


def fingerprint(value: Any, objects: list[Any]) -> bytes | None:
    """Bytes that change whenever the value's contents do, or None if those cannot be read.

    The functions and classes in it are known by their identity, and added to `objects`.
    """
    try:
        _Fingerprinter(file := io.BytesIO(), objects).dump(value)
    except Exception:  # Each class fails in its own way.
        return None
    return file.getvalue()


def _is_data(value: Any) -> bool:
    """Whether it can be edited and is compared by value, which Python marks by having no hash."""
    return type(value).__hash__ is None


def _is_record(value: Any) -> bool:
    named = isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(value)
    return named and _is_data(value) and hasattr(value, "__dict__")


def content_key(value: Any, objects: list[Any]) -> object:
    """A key that is the same for equal data.

    Anything but data is known by its identity and added to `objects`, for a `Snapshot` to watch.
    """
    kind = type(value)
    if isinstance(value, SCALARS):
        return kind, value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if kind in (list, tuple, dict):
        entries = value.items() if kind is dict else value
        return kind, tuple(content_key(entry, objects) for entry in entries)
    if _is_record(value):
        return content_key((kind, vars(value)), objects)
    if _is_data(value) and (contents := fingerprint(value, objects)):
        return contents
    objects.append(value)
    return id(value)


def copy_of_data(value: Any) -> Any:
    """A copy that later edits of the value do not reach.

    Other objects are kept as they are, since a model may tell them apart by their identity.
    """
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(copy_of_data, value))
    if kind is dict:
        return {key: copy_of_data(entry) for key, entry in value.items()}
    if _is_record(value):
        record = copy.copy(value)
        vars(record).update(copy_of_data(vars(value)))
        return record
    try:
        return copy.deepcopy(value) if _is_data(value) else value
    except Exception:  # It holds something that cannot be copied, such as an open file.
        return value
