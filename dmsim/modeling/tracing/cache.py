"""The globals and closure variables that a traced function has read.

A graph holds their values at the time of tracing. Comparing it with the function near the trim
finds a changed gain, but not a changed limit, which only a large signal would reach.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np

# Larger containers are watched only for being replaced.
_MOST_ENTRIES = 200


class Snapshot:
    """The present values of the variables that a function, or one that it calls, refers to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._watched = [(read, read(), _contents(read())) for read in _readers(function, set())]

    @property
    def changed(self) -> bool:
        """Whether any of it has been replaced, or edited in place."""
        return not all(_same(*each) for each in self._watched)

    def forget_changed(self) -> None:
        """Stop watching what the function itself changes, such as a counter of its calls."""
        self._watched = [each for each in self._watched if _same(*each)]


def _same(read: Callable[[], Any], value: Any, contents: object) -> bool:
    return read() is value and (contents is None or _contents(value) == contents)


def _readers(function: Any, seen: set[int]) -> Iterator[Callable[[], Any]]:
    if not isinstance(function, FunctionType) or id(function) in seen:
        return
    seen.add(id(function))
    scope = function.__globals__
    readers = [partial(scope.get, name) for name in _names(function.__code__) if name in scope]
    readers += [partial(_held_in, cell) for cell in function.__closure__ or ()]
    for read in readers:
        yield read
        if getattr(value := read(), "__globals__", None) is scope:
            yield from _readers(value, seen)


def _names(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _held_in(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _contents(value: Any) -> object:
    """A copy of a small container's numbers, or None."""
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.size <= _MOST_ENTRIES else None
    if isinstance(value, dict | list) and len(value) <= _MOST_ENTRIES:
        entries = value.values() if isinstance(value, dict) else value
        return [entry for entry in entries if isinstance(entry, float | int)] or None
    return None
