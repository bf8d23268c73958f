"""The definition of a nonlinear closed loop, and of its trim."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmsim._errors import InputError, check_names, listing
from dmsim._notes import Note
from dmsim.linear.realization import check_size
from dmsim.modeling.parameter_log import as_signals
from dmsim.modeling.signals import Signals, States, TapFinder, finite_numbers, number, returned


def _names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


@dataclass(frozen=True)
class Trim:
    """What a trim must satisfy. By default every state is steady and the inputs stay put.

    Attributes:
        fix: Pins a state, input or tap to a number, or to a parameter given by its name.
        free: The inputs that the solver may move.
        drift: The states that need not be steady, such as position.
        bounds: (low, high) for a state, input or tap, in its own units; None for no limit.
    """

    fix: Mapping[str, float | str] = field(default_factory=dict)
    free: Sequence[str] = ()
    drift: Sequence[str] = ()
    bounds: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.fix, Mapping | None) or not isinstance(self.bounds, Mapping | None):
            raise InputError("fix and bounds must be dicts, such as fix={'speed': 500.0}.")
        fix = dict(self.fix or {})
        fix |= finite_numbers("pin", {k: v for k, v in fix.items() if not isinstance(v, str)})
        bounds = {name: _range(name, pair) for name, pair in (self.bounds or {}).items()}
        tidy = {
            "fix": fix,
            "free": _names(self.free),
            "drift": _names(self.drift),
            "bounds": bounds,
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if both := [name for name in self.free if name in fix]:
            raise InputError(f"The input {listing(both)} is both fixed and free. Choose one.")


def _range(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if low < high:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The bounds of {name!r} must be (low, high) with low < high, not {pair!r}.")


def is_number(value: object) -> bool:
    """Whether a parameter is a number, which can be swept, rather than a switch."""
    return type(value) is float or isinstance(value, numbers.Real) and not isinstance(value, bool)


class Named(ABC):
    """What every kind of model has: named states, inputs, parameters and taps."""

    states: dict[str, float]
    inputs: dict[str, float]
    params: dict[str, Any]
    units: dict[str, str]
    dt: float
    _taps: tuple[str, ...] | None = None
    # The parameters that the model counts or indexes with. They reach it as int, and the rest as
    # float.
    _integers: frozenset[str] = frozenset()

    def _declare(
        self,
        states: Mapping[str, float] | None,
        inputs: Mapping[str, float] | None,
        params: Mapping[str, Any] | None,
        units: Mapping[str, str] | None,
    ) -> None:
        self.states, self.inputs = finite_numbers("state", states), finite_numbers("input", inputs)
        check_size(len(self.states), 0, "The model")
        if both := [name for name in self.inputs if name in self.states]:
            raise InputError(f"{listing(both)} is both a state and an input. Rename one.")
        if not isinstance(params, Mapping | None):
            raise InputError(f"The params must be a dict of default values, not {params!r}.")
        self.params = {k: float(v) if is_number(v) else v for k, v in (params or {}).items()}
        self._whole = [k for k, v in (params or {}).items() if is_number(v) and v % 1 == 0]
        self.units = dict(units or {})

    @property
    def taps(self) -> tuple[str, ...]:
        """The names of the analysis points, in the order in which the model reaches them."""
        return self._taps_at(self.params)

    def _taps_at(self, params: Mapping[str, Any]) -> tuple[str, ...]:
        """The taps, found at these parameters, since the defaults need not be a valid case."""
        if self._taps is None:
            try:
                self._taps = self._find_taps(self._typed(params))
            except (TypeError, IndexError):
                self._integers = self._needed_as_integers(params)
                if not self._integers:
                    raise
                self._taps = self._find_taps(self._typed(params))
        return self._taps

    def _needed_as_integers(self, params: Mapping[str, Any]) -> frozenset[str]:
        """The parameters with whole defaults that the model fails on as floats, and not as ints."""

        def runs(names: set[str]) -> bool:
            try:
                self._find_taps({k: int(v) if k in names else v for k, v in params.items()})
            except (TypeError, IndexError):
                return False
            return True

        needed = {name for name in self._whole if math.isfinite(params[name])}
        if not needed or not runs(needed):
            return frozenset()
        for name in sorted(needed):
            if runs(needed - {name}):
                needed.remove(name)
        return frozenset(needed)

    def _typed(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        """The parameters as the model is handed them."""
        floats = [name for name in self._integers if type(params[name]) is not int]
        for name in floats:
            if params[name] % 1 != 0:
                raise InputError(
                    f"The model counts or indexes with the parameter {name!r}, so it must be a"
                    f" whole number, not {params[name]:g}."
                )
        return {**params, **{name: int(params[name]) for name in floats}} if floats else params

    @abstractmethod
    def _find_taps(self, params: Mapping[str, Any]) -> tuple[str, ...]:
        """Run the model once, to learn its taps and to check what it returns."""

    def _with_params(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        check_names("parameter", changes, self.params)
        params = dict(self.params)
        for name, value in changes.items():
            if is_number(params[name]):
                value = number(value, f"The parameter {name!r}")
                if math.isnan(value):
                    raise InputError(f"The parameter {name!r} is NaN. Give a number.")
            params[name] = value
        return params

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.states)} states; params {listing(self.params)};"
            f" taps {listing(self.taps)}>"
        )


class Model(Named):
    """A closed loop, written as one function `function(x, u, p, tap)`.

    The function reads states, inputs and parameters as `x.name`, `u.name` and `p.name`, and
    returns a dict of each state's derivative per second. `tap(name, value)` returns the value
    and makes it an analysis point, a logged signal and a possible trim target.

    Args:
        function: The closed loop.
        states: Each state's starting guess for the trim.
        inputs: Each input's value in trim, or its starting guess if it is free.
        params: Each parameter's default: a number, or anything else as a switch.
        trim: What the trim must satisfy.
        dt: The sample time of a digital controller, in seconds; 0 for none.
        sampled: The states of that controller. For them the function returns the next value.
        units: Optional units, by name, for results and figures.
    """

    def __init__(
        self,
        function: Callable[..., Mapping[str, Any]],
        states: Mapping[str, float],
        inputs: Mapping[str, float] | None = None,
        params: Mapping[str, Any] | None = None,
        *,
        trim: Trim | None = None,
        dt: float | None = 0.0,
        sampled: Iterable[str] = (),
        units: Mapping[str, str] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"A model needs a function (x, u, p, tap), not {function!r}.")
        self._declare(states, inputs, params, units)
        if not self.states:
            raise InputError("A model needs at least one state. List them in `states`.")
        if not isinstance(trim, Trim | None):
            raise InputError(f"trim must be a dmsim.Trim, not {trim!r}.")
        self.function, self.trim = function, trim or Trim()
        self.dt, self.sampled = number(dt or 0.0, "dt"), _names(sampled)
        if not 0 <= self.dt < math.inf or (self.sampled and not self.dt):
            raise InputError(f"A digital controller needs a sample time dt in seconds, not {dt!r}.")
        check_names("sampled state", self.sampled, self.states)
        check_names("free input", self.trim.free, self.inputs)
        check_names("drifting state", self.trim.drift, self.states)
        pins = [value for value in self.trim.fix.values() if isinstance(value, str)]
        check_names("parameter", pins, self.params)
        # What an adapter knows that qualifies every trim.
        self._notes: tuple[Note, ...] = ()
        # Traced graphs, by the values of the switches; None where tracing has failed.
        self._graphs: dict[object, Any] = {}
        # Copies with taps at some Padé delays, by the delays' names.
        self._variants: dict[tuple[str, ...], Model] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graphs": {}, "_variants": {}}

    def _find_taps(self, params: Mapping[str, Any]) -> tuple[str, ...]:
        finder = TapFinder([*self.states, *self.inputs], bool(self.dt))
        with np.errstate(all="ignore"):
            rates = self._call(list(self.states.values()), self.inputs.values(), params, finder)
        for name, rate in zip(self.states, rates, strict=True):
            number(rate, f"What the model returns for {name!r}")
        known = [*self.states, *self.inputs, *finder.names]
        check_names("state, input or tap", [*self.trim.fix, *self.trim.bounds], known)
        return finder.names

    def _call(
        self, x: Iterable[Any], u: Iterable[Any], params: Mapping[str, Any], tap: Any
    ) -> list[Any]:
        answer = self.function(
            States(dict(zip(self.states, x, strict=True)), self.dt, self.sampled, tap),
            Signals("input", dict(zip(self.inputs, u, strict=True))),
            as_signals(params),
            tap,
        )
        return returned(answer, tuple(self.states))
