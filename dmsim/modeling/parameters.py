"""A case's parameters: the defaults, the user's changes, and what `setup` derives from them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import numpy as np

from dmsim._errors import InputError, check_names, unknown_name
from dmsim._names import entry_names, parse_entry
from dmsim.modeling.parameter_log import ParameterLog, as_signals
from dmsim.modeling.shared_objects import SharedObjects
from dmsim.modeling.signals import number
from dmsim.modeling.tracing.contents import content_key, copy_of_data

Setup = Callable[[Any], Mapping[str, Any]]


def is_number(value: object) -> bool:
    """Whether a parameter is a number, which can be swept, rather than a switch."""
    return type(value) is float or isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_array(value: object) -> TypeGuard[np.ndarray]:
    """Whether a parameter is an array of real numbers, whose entries can be swept."""
    return type(value) is np.ndarray and value.dtype.kind in "fiu" and value.ndim > 0


def with_entries(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, and each entry of an array under its own name too."""
    found = dict(values)
    for name, value in values.items():
        if is_array(value):
            entries = zip(entry_names(name, value.shape), map(float, value.flat), strict=True)
            found = {**found, **dict(entries), **values}
    return found


def changed(defaults: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults with some changed, as a whole or entry by entry."""
    params = dict(defaults)
    for name in sorted(changes, key=lambda name: name not in defaults):
        value, what = changes[name], f"The parameter {name!r}"
        if name not in defaults:
            whole, index = parse_entry(str(name))
            array = params.get(whole)
            if not is_array(array) or name not in entry_names(whole, array.shape):
                raise unknown_name("parameter", name, with_entries(params))
            value = _number(value, what)
            # An array of whole numbers stays one if it can, since the model may index with it.
            params[whole] = array.astype(float if value % 1 else array.dtype)
            params[whole][index] = value
        elif is_number(defaults[name]):
            if (
                isinstance(value, list | tuple | np.ndarray)
                and np.size(np.array(value, object)) > 1
            ):
                raise InputError(
                    f"{what} has a number as its default, and was given several. Give one number,"
                    " or make its default in the model an array."
                )
            params[name] = _number(value, what)
        else:
            params[name] = _array(value, what) if is_array(defaults[name]) else value
    return params


def _number(value: Any, what: str) -> float:
    if math.isnan(value := number(value, what)):
        raise InputError(f"{what} is NaN. Give a number.")
    return value


def _array(value: Any, what: str) -> Any:
    if not isinstance(value, list | tuple | np.matrix):
        return value
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"{what} has rows of unequal length. Make it a full array.") from None
    return array if is_array(array) else value


def after_setup(
    setup: Setup, params: dict[str, Any], changes: Mapping[str, Any]
) -> tuple[dict[str, Any], frozenset[str]]:
    """The parameters with the new values that `setup` returns, and the names that it may read."""
    log = ParameterLog(copy_of_data(params))
    objects = {name: list[Any]() for name in params}
    before = {name: content_key(value, objects[name]) for name, value in dict.items(log)}
    shared = {name: SharedObjects(each) for name, each in objects.items() if each}
    try:
        derived = setup(signals := as_signals(log))
    finally:
        edited = [name for name, each in shared.items() if each.undo_edits()]
    if edited:
        raise InputError(
            f"setup edits an object in the parameter {edited[0]!r}, which every case shares. Edit"
            " a copy, from copy.deepcopy, and return that."
        )
    if not isinstance(derived, Mapping):
        raise InputError(
            f"setup must return a dict of new values for parameters, not {type(derived).__name__}."
        )
    # Read in this way, the values do not count as read by setup.
    for name, value in object.__getattribute__(signals, "__dict__").items():
        if name in before and name not in derived and content_key(value, []) != before[name]:
            raise InputError(
                f"setup changes the parameter {name!r} in `p`, where the model would not see that."
                " Return its new value, or work on a copy."
            )
    try:
        check_names("parameter", derived, with_entries(params))
        found = changed(params, copy_of_data(dict(derived)))  # It may fill the same array again.
    except InputError as error:
        raise InputError(f"In what setup returns: {error} Declare each in `params`.") from None
    for name in map(str, changes):
        whole = name if name in params else parse_entry(name)[0]
        if whole not in log.read and _differ(_entry(params, name), _entry(found, name)):
            raise InputError(
                f"The parameter {name!r} is computed by setup, which would overwrite the value"
                " given for it. Change what setup computes it from instead."
            )
    return found, log.possibly_read(setup).difference(derived).union(log.read)


def _entry(params: Mapping[str, Any], name: str) -> Any:
    return params[name] if name in params else with_entries(params).get(name)


def _differ(first: Any, second: Any) -> bool:
    if is_array(first) and is_array(second):
        return not np.array_equal(first, second)
    return content_key(first, []) != content_key(second, [])
