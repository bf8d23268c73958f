"""Whether a traced graph still stands for its function.

A graph holds the values that the switches, globals and objects had when it was traced. Comparing
it with the function near the trim finds a changed gain, but not a changed limit, which only a
large signal would reach. So those values are compared themselves.
"""

from __future__ import annotations

import ctypes
import operator
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, KeysView, ValuesView
from functools import cached_property, partial
from itertools import compress
from types import (
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from dmsim.modeling.parameter_log import names_in
from dmsim.modeling.tracing.contents import SCALARS, fingerprint

LIBRARIES = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))

# The search goes outward from the function. What lies beyond this many objects is compared whole.
_MOST_OBJECTS = 2000
# Compiled functions and the parts of a class, which hold no settings.
_CODE = (np.ufunc, type(np.clip), GetSetDescriptorType, MemberDescriptorType, cached_property)
# The type of a function under `functools.cache`.
CACHED = type(names_in)
# What Python itself keeps in a class. Much of it cannot be pickled, and none of it is a setting.
_BOOKKEEPING = {"_abc_impl", "__slotnames__", "__annotations__", "__dataclass_fields__"}
_BOOKKEEPING |= {"__orig_bases__", "__parameters__"}
# A larger dict is data rather than settings, and is compared as a whole.
_MOST_KEYS = 200


class Snapshot:
    """The present value of all that a function can reach, through its variables and `objects`."""

    def __init__(self, function: Callable[..., Any], objects: Iterable[Any] = ()) -> None:
        self._readers: list[Callable[[], Any]] = []
        self._values: list[Any] = []
        self._home = getattr(function, "__globals__", None)
        # Whether it reaches an object whose contents cannot be read, and so may change unseen.
        self.opaque = False
        # Of a module or a library's object, only the attributes that some code names are followed.
        self._names: set[str] = set()
        self._namespaces: list[tuple[dict[str, Any], set[str]]] = []
        self._pending = deque([function, *objects])
        # Holding each object also keeps its identity from passing to a new one.
        self._seen = {id(each): each for each in self._pending}
        for _ in range(_MOST_OBJECTS):
            if not self._pending:
                for namespace, watched in self._namespaces:
                    self._watch_keys(namespace, new := (self._names & namespace.keys()) - watched)
                    watched |= new
            if not self._pending:
                break
            self._visit(self._pending.popleft())
        if self._pending:
            self._watch_contents(list(self._pending))

    @property
    def changed(self) -> bool:
        """Whether any of it has been replaced, or edited in place."""
        return not all(map(operator.is_, map(operator.call, self._readers), self._values))

    def forget_changed(self) -> None:
        """Stop watching what the function itself changes, such as a counter of its calls."""
        same = list(map(operator.is_, map(operator.call, self._readers), self._values))
        self._readers = list(compress(self._readers, same))
        self._values = list(compress(self._values, same))

    def _watch(self, read: Callable[[], Any]) -> None:
        self._readers.append(read)
        self._values.append(value := read())
        self._follow([value])

    def _watch_contents(self, value: Any) -> None:
        parts: list[Any] = []
        if (before := fingerprint(value, parts)) is None:
            self.opaque = True
        else:
            self._watch(lambda: fingerprint(value, []) == before)
            self._follow(parts)

    def _watch_keys(self, mapping: Any, keys: Iterable[Any]) -> None:
        for key in keys:
            self._watch(partial(mapping.get, key))

    def _follow(self, values: Iterable[Any]) -> None:
        for value in values:
            if not isinstance(value, SCALARS) and id(value) not in self._seen:
                self._seen[id(value)] = value
                self._pending.append(value)

    def _visit(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            self._watch(partial(_has_bytes, value, value.tobytes()))
        elif isinstance(value, dict | MappingProxyType) and len(value) <= _MOST_KEYS:
            self._watch(partial(_has_entries, value, list(value)))
            self._watch_keys(value, list(value))
        elif isinstance(value, dict | list | set | deque | tuple | KeysView | ValuesView):
            entries = value.values() if isinstance(value, dict) else value
            self._watch(partial(_has_entries, entries, list(entries)))
            self._follow(entries)
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, MethodType):
            self._follow([value.__func__, value.__self__])
        elif isinstance(value, CACHED):
            self._follow([value.__wrapped__])
        elif isinstance(value, partial):
            self._follow([value.func, value.args, value.keywords])
        elif isinstance(value, property | staticmethod | classmethod):
            self._follow([value.fget if isinstance(value, property) else value.__func__])
        elif isinstance(value, ModuleType):
            if not self._is_library(vars(value)):
                self._namespaces.append((vars(value), set()))
        elif isinstance(value, type):
            if not self._is_library(_scope_of(value)):
                self._watch_keys(vars(value), vars(value).keys() - _BOOKKEEPING)
                self._follow(value.__bases__)
        elif isinstance(value, ctypes.Structure | ctypes.Array):
            self._watch(partial(_has_raw_bytes, value, bytes(value)))
        elif hasattr(type(value), "_wrapped_parts"):
            self._follow(value._wrapped_parts())
        elif not hasattr(type(value), "_immutable"):
            self._visit_object(value)

    def _visit_function(self, function: FunctionType) -> None:
        for cell in function.__closure__ or ():
            self._watch(partial(_held_in, cell))
        if not self._is_library(scope := function.__globals__):
            names = names_in(function.__code__)
            self._names |= names
            self._watch_keys(scope, names & scope.keys())
            self._follow([function.__defaults__, function.__kwdefaults__, vars(function)])

    def _visit_object(self, value: Any) -> None:
        kind = type(value)
        self._follow([kind])
        attributes = vars(value) if kind.__dictoffset__ else {}
        if self._is_library(_scope_of(kind)) and not kind.__module__.startswith("dmsim.adapters"):
            self._namespaces.append((attributes, set()))
            # Its own methods read the rest, as those of a data frame or an interpolator do.
            if not kind.__module__.startswith("dmsim.") and not isinstance(value, _CODE):
                self._watch_contents(value)
            return
        self._follow([attributes])
        for base in kind.__mro__:
            for name, member in vars(base).items():
                if isinstance(member, MemberDescriptorType):
                    self._watch(partial(getattr, value, name, None))

    def _is_library(self, scope: dict[str, Any]) -> bool:
        """Whether these are the globals of dmsim or of an installed package, which stay put."""
        name = str(scope.get("__name__"))
        installed = str(scope.get("__file__")).startswith(LIBRARIES) and name != "__main__"
        fixed = installed or name in sys.builtin_module_names or name.startswith("dmsim.")
        return scope is not self._home and (fixed or name == "dmsim")


def _scope_of(kind: type) -> dict[str, Any]:
    return getattr(sys.modules.get(kind.__module__), "__dict__", {})


def _has_bytes(array: np.ndarray, before: bytes) -> bool:
    return array.tobytes() == before


def _has_raw_bytes(structure: Any, before: bytes) -> bool:
    return bytes(structure) == before


def _has_entries(entries: Any, before: list[Any]) -> bool:
    return len(entries) == len(before) and all(map(operator.is_, entries, before))


def _held_in(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None
