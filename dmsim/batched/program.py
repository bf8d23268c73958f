"""A traced graph as a list of NumPy calls, each of which works on all the cases at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from operator import getitem
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.tracing.graph import BUILDING, Graph
from dmsim.modeling.tracing.lookups import Family, jacobian_in_stand_ins


class UnsuitedError(Exception):
    """The model has something that only the careful path can analyse."""


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands) * 1.0


_CALLS: dict[int, Callable[..., Any]] = {
    getattr(ca, f"OP_{name}"): call
    for name, call in {
        "ASSIGN": np.positive,
        "ADD": np.add,
        "SUB": np.subtract,
        "MUL": np.multiply,
        "DIV": np.divide,
        "NEG": np.negative,
        "SQ": np.square,
        "TWICE": lambda x: x + x,
        "INV": np.reciprocal,
        "POW": np.power,
        "CONSTPOW": np.power,
        "FABS": np.abs,
        "ATAN2": np.arctan2,
        "NOT": _as_number(np.logical_not),
        "AND": _as_number(np.logical_and),
        "OR": _as_number(np.logical_or),
        "LT": _as_number(np.less),
        "LE": _as_number(np.less_equal),
        "EQ": _as_number(np.equal),
        "NE": _as_number(np.not_equal),
        "IF_ELSE_ZERO": lambda test, value: np.where(test, value, 0.0),
        **{f"A{n}".upper(): getattr(np, f"arc{n}") for n in "sin cos tan sinh cosh tanh".split()},
        **{n.upper(): getattr(np, n) for n in "sin cos tan sinh cosh tanh sqrt exp log".split()},
        **{n.upper(): getattr(np, n) for n in "log1p expm1 sign copysign fmin fmax hypot".split()},
    }.items()
}


class _Lookup:
    """A family of tables, read linearly along each axis and on past its ends.

    A call gives the tables' values and then, if asked, their slopes along each axis.
    """

    def __init__(self, family: Family, with_slopes: bool) -> None:
        self._axes, self._with_slopes = [np.array(axis) for axis in family.axes], with_slopes
        # Each cell's polynomial, over (table, then a power of 0 or 1 for each axis, then cell).
        terms, count = np.array(family.tables, float), len(self._axes)
        for k, axis in enumerate(self._axes):
            along = np.moveaxis(terms, k - count, -1)
            pair = np.array([along[..., :-1], np.diff(along) / np.diff(axis)])
            terms = np.moveaxis(pair, -1, k - count)
        self._terms = terms.reshape(*terms.shape[: count + 1], -1)

    def __call__(self, *point: Any) -> list[Array]:
        cell, offsets = np.zeros((), int), []
        for axis, x in zip(self._axes, np.broadcast_arrays(*point), strict=True):
            k = axis[1:-1].searchsorted(x, "right")
            cell = cell * (len(axis) - 1) + k
            offsets.append(x - axis[k])
        value, slopes = self._terms.take(cell, axis=-1), list[Array]()
        for offset in reversed(offsets):
            if self._with_slopes:
                slopes = [value[1], *(each[0] + each[1] * offset for each in slopes)]
            value = value[0] + value[1] * offset
        return [row for part in (value, *slopes) for row in part]


class _Step(NamedTuple):
    """A call, the slots of its operands, and the slot of its result."""

    call: Callable[..., Any]
    operands: tuple[int, ...]
    result: int


class Program:
    """Some of a graph's `results`, followed by their slopes along the arguments in `columns`.

    Values are kept in slots. The first have the graph's arguments, and then its parameters. Each is
    a number, or an array over the cases.
    """

    def __init__(self, graph: Graph, results: Sequence[int], columns: Sequence[int] = ()) -> None:
        self._shape = len(results), len(columns)
        with BUILDING:
            values, families = graph._traced[list(results)], graph._lookups
            slopes, symbols = ca.SX(len(results), 0), [ca.SX(0, 1)] * len(families)
            if columns:
                along = graph._args[list(columns)]
                slopes, symbols = jacobian_in_stand_ins(values, along, families)
            self._nonzero = tuple(np.array(each, int) for each in slopes.sparsity().get_triplet())
            looked_up = [
                ca.vertcat(*family.stand_ins, ca.vec(own))
                for family, own in zip(families, symbols, strict=True)
            ]
            # The tables' points come first, so that each is computed before its values are needed.
            self._translate(
                ca.Function(
                    "batched",
                    [ca.vertcat(graph._args, graph._params), *looked_up],
                    [*(ca.densify(each.point) for each in families), values, slopes],
                    {"cse": True},
                ),
                [_Lookup(family, bool(columns)) for family in families],
            )
        self._downstream = cache(self._find_downstream)

    def _translate(self, function: ca.Function, lookups: list[_Lookup]) -> None:
        self._given = function.nnz_in(0)
        self._slots: list[Any] = [None] * self._given
        self._steps: list[_Step] = []
        outputs: list[list[int]] = [[] for _ in range(function.n_out())]
        registers, tables = dict[int, int](), dict[int, int]()

        def slot(value: Any = None) -> int:
            self._slots.append(value)
            return len(self._slots) - 1

        def step(call: Callable[..., Any], *operands: int) -> int:
            self._steps.append(_Step(call, operands, slot()))
            return self._steps[-1].result

        for k in range(function.n_instructions()):
            code, reads = function.instruction_id(k), function.instruction_input(k)
            if code == ca.OP_OUTPUT:
                outputs[function.instruction_output(k)[0]].append(registers[reads[0]])
                continue
            if code == ca.OP_CONST:
                found = slot(np.float64(function.instruction_constant(k)))
            elif code == ca.OP_INPUT and not reads[0]:
                found = reads[1]
            elif code == ca.OP_INPUT:
                if (family := reads[0] - 1) not in tables:
                    tables[family] = step(lookups[family], *outputs[family])
                found = step(getitem, tables[family], slot(reads[1]))
            elif code in _CALLS:
                found = step(_CALLS[code], *(registers[each] for each in reads))
            else:
                raise UnsuitedError
            registers[function.instruction_output(k)[0]] = found
        self._results, self._slopes = outputs[-2:]

    def run(self, given: Sequence[Any]) -> list[Any]:
        """Every slot's value, for these arguments and parameters."""
        return _carried_out(self._steps, [*given, *self._slots[self._given :]])

    def results(self, slots: list[Any], count: int) -> Array:
        """Over (result, case)."""
        return _filled([slots[k] for k in self._results], count)

    def slopes(self, slots: list[Any], count: int) -> Array:
        """Over (slope, case), without those that are always zero."""
        return _filled([slots[k] for k in self._slopes], count)

    def with_zeros(self, slopes: Array) -> Array:
        """The same over (result, column, case)."""
        found = np.zeros((*self._shape, slopes.shape[1]))
        found[self._nonzero] = slopes
        return found

    def has_slopes_along(self, columns: list[int]) -> bool:
        return bool(np.isin(self._nonzero[1], columns).any())

    def with_changed(self, slots: list[Any], place: int, value: Array) -> tuple[list[int], Array]:
        """The results that depend on one argument, and their values if only that one changes."""
        steps, rows = self._downstream(place)
        slots = slots.copy()
        slots[place] = value
        _carried_out(steps, slots)
        return rows, np.array([slots[self._results[row]] for row in rows])

    def _find_downstream(self, place: int) -> tuple[list[_Step], list[int]]:
        changed, steps = {place}, []
        for step in self._steps:
            if not changed.isdisjoint(step.operands):
                changed.add(step.result)
                steps.append(step)
        return steps, [row for row, slot in enumerate(self._results) if slot in changed]


def _carried_out(steps: list[_Step], slots: list[Any]) -> list[Any]:
    for call, operands, result in steps:
        if len(operands) == 2:
            slots[result] = call(slots[operands[0]], slots[operands[1]])
        else:
            slots[result] = call(*[slots[k] for k in operands])
    return slots


def _filled(values: list[Any], count: int) -> Array:
    found = np.empty((len(values), count))
    for row, value in zip(found, values, strict=True):
        row[:] = value
    return found
