"""What a model's function is handed, and how its answer is read."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from dmsim._errors import InputError, listing, unknown_name
from dmsim._names import entry_names, parse_entry
from dmsim.modeling.layout import Layout, entries_in, shape_of


class UnknownSignal(InputError, AttributeError):
    """A misspelt name. It is an AttributeError too, so that `hasattr` works."""


class Signals:
    """Named values, read as `x.angle` or `x["angle"]`."""

    __slots__ = ("__dict__", "_kind")

    def __init__(self, kind: str, values: dict[str, Any]) -> None:
        self._kind, self.__dict__ = kind, values

    def __getattr__(self, name: str) -> Any:
        if name == "_kind" or name.startswith("__"):
            raise AttributeError(name)
        raise UnknownSignal(*unknown_name(self._kind, name, self.__dict__).args)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            first = next(iter(self.__dict__), "name")
            raise UnknownSignal(
                f"The {self._kind}s are read by name, as in [{first!r}], not by position, as in"
                f" [{name!r}]. Their names are {listing(self.__dict__)}."
            )
        if name in self.__dict__:
            return self.__dict__[name]
        whole, index = parse_entry(name)
        shape = np.shape(self.__dict__.get(whole, 0))
        return (
            self[whole][index]
            if index and name in entry_names(whole, shape)
            else self.__getattr__(name)
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __repr__(self) -> str:
        return f"{self._kind}s {self.__dict__}"


class States(Signals):
    """A model's states, which know the sample time of each.

    A `LinearBlock` is handed only the states, so it reports to the call's `tap` through them.
    """

    __slots__ = ("_dt", "_periods", "_tap")

    def __init__(
        self, values: dict[str, Any], dt: float, periods: Mapping[str, float], tap: Any
    ) -> None:
        self._kind, self.__dict__, self._dt, self._periods = "state", values, dt, periods
        self._tap = tap

    def _leave_block(self, block: Any, output: Any) -> Any:
        """Pass on a discrete block's output, unless the call's `tap` has another in its place."""
        stand_in = getattr(self._tap, "block_output", None)
        return output if stand_in is None else stand_in(block, output)

    def _check_timing(self, block: str, names: Iterable[str], dt: float) -> None:
        """Refuse a block whose next values would be read as derivatives, or the reverse."""
        for name in names:
            if math.isclose(dt, self._periods.get(name, 0.0), rel_tol=1e-9):
                continue
            if not dt:
                remedy = "is continuous, but its states are sampled. Use control.sample_system"
            elif 0 < self._dt < dt * (1 - 1e-9):
                remedy = (
                    f"has dt={dt:g}. Give the model that dt, or give its states that period in"
                    " `sampled`, as dict.fromkeys(block.sampled, block.dt)"
                )
            else:
                remedy = (
                    f"has dt={dt:g}. Give the model that dt, and add block.sampled to `sampled`"
                )
            raise InputError(f"The block {block!r} {remedy}.")


def check_name(kind: str, name: object) -> None:
    """Refuse a name that could not label a variable of a result."""
    if not isinstance(name, str) or not name or name == "time":
        raise InputError(f"A {kind} needs a name in text, other than 'time'. It has {name!r}.")


def number(value: Any, what: str) -> float:
    """One real number, or an error."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be one real number, not {value!r}. {_remedy(value)}")
    return float(value)


def _remedy(value: Any) -> str:
    """What to do about a value that is not a real number."""
    if isinstance(value, complex):
        return "Is a negative number raised to a fractional power?"
    if isinstance(value, list | tuple | np.ndarray):
        return "Give one entry."
    return "Convert it with float()." if hasattr(value, "__float__") else "Give a number."


def finite_numbers(kind: str, values: Mapping[str, Any] | None) -> dict[str, Any]:
    """A mapping from names to finite numbers or arrays of them, or an error."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"The {kind}s must be a dict from names to numbers, not {values!r}.")
    checked = {}
    for name, value in (values or {}).items():
        check_name(kind, name)
        what = f"The {kind} {name!r}"
        shape = shape_of(value, what)
        entries = [number(entry, what) for entry in entries_in(value, shape, what)]
        if not all(map(math.isfinite, entries)):
            raise InputError(f"{what} is {value!r}. Give a finite number.")
        checked[name] = np.reshape(entries, shape) if shape else entries[0]
    return checked


def returned(answer: Any, layout: Layout, kind: str = "state") -> list[Any]:
    """The values that a model's function returned, entry by entry."""
    if not isinstance(answer, Mapping):
        raise InputError(
            f"The model must return a dict with an entry for each {kind}"
            f" ({listing(layout.shapes)}), not {type(answer).__name__}."
        )
    return layout.read(answer, kind, "What the model returns")
