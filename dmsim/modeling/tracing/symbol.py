"""The scalar that stands for a number while a model is traced.

CasADi's own symbols turn into NaN under `float()`, with no error, and need a global setting to
work with NumPy. This wrapper raises instead, at the very line that cannot be traced.
"""

from __future__ import annotations

import functools
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import casadi as ca
import numpy as np

BRANCH = "it branches on a signal; use np.where, np.clip or np.maximum instead"
NEEDS_NUMBER = "it needs a plain number; use NumPy's functions rather than math's, and no float()"


class Untraceable(TypeError):
    """The model needs the value of a symbol."""


def expression(value: Any) -> Any:
    """The CasADi form of a symbol or a number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, numbers.Real | np.bool_):
        return float(value)
    raise Untraceable(f"{type(value).__name__} is not a number")


def _lifted(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: Symbol(ca.SX(function(*map(expression, values))))


def _modulo(a: Any, b: Any) -> Any:
    return a - b * ca.floor(a / b)


def _keeping_nan(limit: Callable[..., Any]) -> Callable[..., Any]:
    """CasADi's fmin and fmax return the other argument for NaN, whereas NumPy's limits keep it."""

    def limited(*values: Any) -> Any:
        result = limit(*values)
        for value in values:
            if isinstance(value, float):
                result = math.nan if math.isnan(value) else result
            elif not value.is_symbolic():  # A state or a parameter itself is never NaN.
                result = ca.if_else(value <= math.inf, result, math.nan)
        return result

    return limited


_clip = _keeping_nan(lambda value, low, high: ca.fmin(ca.fmax(value, low), high))


_SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 log log1p log10 sqrt sign floor ceil"
_SAME_NAME += " fabs fmin fmax fmod hypot copysign logical_and logical_or logical_not"
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name.replace("logical", "logic")) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in "sin cos tan tan2 sinh cosh tanh".split()},
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: a * (180 / math.pi)),
    **dict.fromkeys(["radians", "deg2rad"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["positive", "conjugate"], lambda a: a),
    **dict.fromkeys(["power", "float_power"], operator.pow),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": _modulo,
    "negative": operator.neg,
    "absolute": ca.fabs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "minimum": _keeping_nan(ca.fmin),
    "maximum": _keeping_nan(ca.fmax),
    "clip": _clip,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "bitwise_and": ca.logic_and,
    "bitwise_or": ca.logic_or,
    "invert": ca.logic_not,
}


def _elementwise(function: Callable[..., Any], *values: Any) -> Any:
    if not any(isinstance(value, np.ndarray | list | tuple) for value in values):
        return _lifted(function)(*values)
    arrays = [np.array(value, dtype=object) for value in values]
    return np.frompyfunc(_lifted(function), len(values), 1)(*arrays)


def _numpy_clip(value: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        raise Untraceable(f"np.clip with {', '.join(named)} is not traced")
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return _elementwise(_clip, value, low, high)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    if any(isinstance(entry, float) and not math.isfinite(entry) for entry in fp):
        raise Untraceable("its table has NaN or infinite entries; fill them in")
    total = fp[0]
    for k in range(len(xp) - 1):
        total = total + (fp[k + 1] - fp[k]) * np.clip((x - xp[k]) / (xp[k + 1] - xp[k]), 0, 1)
    return total


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.clip: _numpy_clip,
    np.where: functools.partial(_elementwise, ca.if_else),
    np.interp: _interp,
}


class Symbol:
    """One real scalar of a traced model."""

    __slots__ = ("node",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, node: ca.SX) -> None:
        self.node = node

    def __repr__(self) -> str:
        return "<symbol>"

    def __bool__(self) -> NoReturn:
        raise Untraceable(BRANCH)

    def __float__(self) -> NoReturn:
        raise Untraceable(NEEDS_NUMBER)

    __int__ = __index__ = __complex__ = __float__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            raise Untraceable(f"this use of np.{ufunc.__name__} is not traced")
        return _elementwise(_UFUNCS[ufunc.__name__], *values)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # NumPy's own code serves for whatever only stacks, sums or multiplies.
        return _FUNCTIONS.get(function, function._implementation)(*args, **kwargs)


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*values: Any) -> Any:
        return _elementwise(_UFUNCS[name], *(values[::-1] if reflected else values))

    return method


_BINARY = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_BINARY |= {"floordiv": "floor_divide", "mod": "remainder"}
_BINARY |= {"and": "bitwise_and", "or": "bitwise_or"}
_OTHER = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
_OTHER |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_OTHER |= {"eq": "equal", "ne": "not_equal"}
for _operator, _name in (_BINARY | _OTHER).items():
    setattr(Symbol, f"__{_operator}__", _method(_name))
for _operator, _name in _BINARY.items():
    setattr(Symbol, f"__r{_operator}__", _method(_name, reflected=True))
# On an array of objects, np.sin calls each entry's method `sin`, and so on.
for _name in _UFUNCS:
    setattr(Symbol, _name, _method(_name))
