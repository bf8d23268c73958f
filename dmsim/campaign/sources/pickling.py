"""A model that was given as an object: its pickle for the workers, and its hash."""

from __future__ import annotations

import hashlib
import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType
from typing import Any

import cloudpickle

from dmsim._errors import InputError
from dmsim.campaign.sources.loading import is_users
from dmsim.modeling.tracing.cache import CACHED

_CLASS_TOKEN = re.compile(r"[0-9a-f]{32}")


@contextmanager
def _users_code_by_value() -> Iterator[None]:
    """Code is pickled by name unless told otherwise, and workers may lack the user's files."""
    known = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if is_users(module) and module.__name__ == name and name not in known
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _cached_anew(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


class _Pickler(cloudpickle.Pickler):
    """Sends the user's cached functions by value too. By name they would keep other globals."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED) and (
            value.__module__ == "__main__" or is_users(sys.modules.get(value.__module__))
        ):
            return _cached_anew, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


class _Hasher(_Pickler):
    """Pickles without what differs between two sessions that define the same model."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, list(value.co_consts), repr(names), value.co_exceptiontable]
        if isinstance(value, str):
            # A new object each time, since whether equal strings are shared is chance.
            return bytearray(value.encode(errors="backslashreplace"))
        if type(value) in (set, frozenset) and all(isinstance(each, str) for each in value):
            return sorted(value)
        return None

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if not isinstance(value, type) or reduced is NotImplemented:
            return reduced
        # cloudpickle marks each class with a random token.
        arguments = [
            a for a in reduced[1] if not (isinstance(a, str) and _CLASS_TOKEN.fullmatch(a))
        ]
        return (reduced[0], tuple(arguments), *reduced[2:])


def _dump(model: Any, pickler: type[cloudpickle.Pickler]) -> bytes:
    file = io.BytesIO()
    try:
        with _users_code_by_value():
            pickler(file).dump(model)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to workers ({type(error).__name__}: {error}). Put it in a "
            "file, and name it as 'file.py:name'."
        ) from error
    return file.getvalue()


def pickle_model(model: Any) -> bytes:
    return _dump(model, _Pickler)


def hash_model(model: Any) -> str:
    """A SHA-256 of the model's code, and of the values that the code uses."""
    return hashlib.sha256(_dump(model, _Hasher)).hexdigest()
