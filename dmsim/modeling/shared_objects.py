"""Edits of the objects that all cases share, which would pass from one case into the next."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from dmsim.modeling.tracing.contents import SCALARS, content_key

# The search goes outward from the objects, and stops after this many.
_MOST_OBJECTS = 2000


class SharedObjects:
    """The arrays, attributes and entries that some objects hold now.

    What is added later, or takes the place of None, is no edit: that is how a cache is filled.
    """

    def __init__(self, objects: Iterable[Any]) -> None:
        # For each value, whether it is still the same, and how to put it back.
        self._kept: list[tuple[Callable[[], bool], Callable[[], object]]] = []
        found, seen = list(objects), set[int]()
        for value in found:
            if id(value) not in seen and len(seen) < _MOST_OBJECTS:
                seen.add(id(value))
                found += [each for each in self._keep(value) if not isinstance(each, SCALARS)]

    def undo_edits(self) -> bool:
        """Put back whatever has been edited, and say whether anything was."""
        return bool([restore() for is_same, restore in self._kept if not is_same()])

    def _keep(self, value: Any) -> Iterable[Any]:
        """Note what a value holds itself, and give the values within it."""
        if isinstance(value, np.ndarray):
            old = np.array(value)
            self._kept.append((partial(_has_bytes, value, old), partial(np.copyto, value, old)))
            return ()
        if isinstance(value, dict):
            for key, old in value.items():
                if old is not None:
                    restore = partial(operator.setitem, value, key, old)
                    self._kept.append((partial(_has_entry, value, key, old), restore))
            return value.values()
        if isinstance(value, list):
            restore = partial(operator.setitem, value, slice(None), entries := value.copy())
            self._kept.append((partial(_starts_with, value, entries), restore))
        if isinstance(value, list | tuple):
            return value
        if isinstance(value, FunctionType | ModuleType | type) or hasattr(value, "_immutable"):
            return ()
        return [vars(value)] if type(value).__dictoffset__ else ()


def _has_bytes(array: np.ndarray, old: np.ndarray) -> bool:
    return np.asarray(array).tobytes() == old.tobytes()


def _has_entry(mapping: dict[Any, Any], key: Any, old: Any) -> bool:
    return key in mapping and _is_same(mapping[key], old)


def _starts_with(entries: list[Any], old: list[Any]) -> bool:
    return len(entries) >= len(old) and all(map(_is_same, entries, old))


def _is_same(new: Any, old: Any) -> bool:
    return new is old or content_key(new, []) == content_key(old, [])
