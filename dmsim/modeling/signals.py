"""What a model's function is handed, and how its answer is read."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dmsim._errors import InputError, check_names, listing, unknown_name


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
        return self.__dict__[name] if name in self.__dict__ else self.__getattr__(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __repr__(self) -> str:
        return f"{self._kind}s {self.__dict__}"


class States(Signals):
    """A model's states, which know the sample time of each.

    A `LinearBlock` is handed only the states, so it reports to the call's `tap` through them.
    """

    __slots__ = ("_dt", "_sampled", "_tap")

    def __init__(
        self, values: dict[str, Any], dt: float, sampled: Collection[str], tap: Any
    ) -> None:
        self._kind, self.__dict__, self._dt, self._sampled = "state", values, dt, sampled
        self._tap = tap

    def _check_timing(self, block: str, names: Iterable[str], dt: float) -> None:
        """Refuse a block whose next values would be read as derivatives, or the reverse."""
        for name in names:
            if not math.isclose(dt, self._dt if name in self._sampled else 0.0, rel_tol=1e-9):
                remedy = (
                    f"has dt={dt:g}. Give the model that dt, and add block.sampled to `sampled`"
                    if dt
                    else "is continuous, but its states are sampled. Use control.sample_system"
                )
                raise InputError(f"The block {block!r} {remedy}.")


class Taps:
    """The `tap` of one call: it passes on gain·value + offset, and records both sides."""

    def __init__(
        self, index: Mapping[str, int], gains: Sequence[Any], offsets: Sequence[Any]
    ) -> None:
        self._index, self._gains, self._offsets = index, gains, offsets
        self.before: list[Any] = [None] * len(index)
        self.after: list[Any] = [None] * len(index)
        self.held: list[int] = []
        self.blocks: dict[Any, Any] = {}

    def __call__(self, name: str, value: Any, hold: bool = False) -> Any:
        k = self._index.get(name)
        if k is None or self.before[k] is not None:
            raise _irregular_tap(name)
        if type(value) is np.ndarray:
            value = value.item()
        if hold:
            self.held.append(k)
        self.before[k] = value
        self.after[k] = passed = self._gains[k] * value + self._offsets[k]
        return passed

    def enter_block(self, block: Any, signals: list[Any], time_scale: Any) -> list[Any]:
        """Record a `LinearBlock`, and pass on its inputs."""
        self.blocks[block] = time_scale
        return signals

    def check_all_called(self) -> None:
        """Refuse a call that skipped a tap."""
        for name, value in zip(self._index, self.before, strict=True):
            if value is None:
                raise _irregular_tap(name)


def _irregular_tap(name: str) -> InputError:
    return InputError(
        f"The tap {name!r} must be called exactly once each time the model runs. Move it out of"
        " any `if` or loop, or give each call its own name."
    )


class TapFinder:
    """A `tap` that only finds out which taps there are."""

    def __init__(self, taken: Sequence[str], sampled: bool) -> None:
        self._taken, self._sampled = taken, sampled
        self.names: tuple[str, ...] = ()
        self._blocks: dict[str, Any] = {}

    def __call__(self, name: str, value: Any, hold: bool = False) -> Any:
        check_name("tap", name)
        if name in self.names:
            raise _irregular_tap(name)
        if name in self._taken:
            raise InputError(
                f"The tap {name!r} has the name of a state or input. They share one set of names:"
                f" call it {name + '_sensor'!r}, say."
            )
        if hold and not self._sampled:
            raise InputError(f"The tap {name!r} is held, so the model needs a sample time dt.")
        self.names += (name,)
        return number(value, f"The tap {name!r}")

    def enter_block(self, block: Any, signals: list[Any], time_scale: Any) -> list[Any]:
        """Pass on the inputs of a `LinearBlock`, unless it shares its states with another."""
        other = self._blocks.setdefault(block._name, block)
        if block.states and other.states and block._rates != other._rates:
            raise InputError(
                f"Two different blocks are named {block._name!r}, so they would share their"
                " states. Give each its own name."
            )
        return signals


def check_name(kind: str, name: object) -> None:
    """Refuse a name that could not label a variable of a result."""
    if not isinstance(name, str) or not name or name == "time":
        raise InputError(f"A {kind} needs a name in text, other than 'time'. It has {name!r}.")


def number(value: Any, what: str) -> float:
    """One real number, or an error."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be one real number, not {value!r}. {_remedy(value)}")
    return float(value)


def _remedy(value: Any) -> str:
    """What to do about a value that is not a real number."""
    if isinstance(value, complex):
        return "Is a negative number raised to a fractional power?"
    shape = getattr(value, "shape", None)
    if isinstance(value, list | tuple) or shape is not None and math.prod(shape) != 1:
        return "Give each entry of a vector its own name."
    return "Convert it with float()." if hasattr(value, "__float__") else "Give a number."


def finite_numbers(kind: str, values: Mapping[str, Any] | None) -> dict[str, float]:
    """A mapping from names to finite numbers, or an error."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"The {kind}s must be a dict from names to numbers, not {values!r}.")
    checked = {}
    for name, value in (values or {}).items():
        check_name(kind, name)
        checked[name] = number(value, f"The {kind} {name!r}")
        if not math.isfinite(checked[name]):
            raise InputError(f"The {kind} {name!r} is {value!r}. Give a finite number.")
    return checked


def returned(answer: Any, names: Sequence[str], kind: str = "state") -> list[Any]:
    """The values that a model's function returned, in the order of `names`."""
    if not isinstance(answer, Mapping):
        raise InputError(
            f"The model must return a dict with an entry for each {kind} ({listing(names)}), not"
            f" {type(answer).__name__}."
        )
    try:
        if len(answer) == len(names):
            values = [answer[name] for name in names]
            return [v.item() if type(v) is np.ndarray and v.size == 1 else v for v in values]
    except KeyError:
        pass
    check_names(f"{kind} in what the model returns:", answer, names)
    missing = [name for name in names if name not in answer]
    raise InputError(f"The model returns nothing for the {kind} {listing(missing)}. Add it.")
