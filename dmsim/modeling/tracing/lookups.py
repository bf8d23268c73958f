"""Table lookups in a traced graph.

Aerodynamic tables come in families that share their breakpoints and their arguments. Finding the
cell costs more than reading it, so each family becomes one lookup with several results.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import casadi as ca
import numpy as np

from dmsim.linear.arrays import Array

# Arguments count as the same if their expressions match to this depth.
_DEPTH = 4


class _Family(NamedTuple):
    axes: list[list[float]]
    point: ca.SX
    tables: list[Array]
    stand_ins: list[ca.SX]


_families: ContextVar[list[_Family]] = ContextVar("families")


def look_up(axes: list[list[float]], entries: Array, point: ca.SX) -> ca.SX:
    """A symbol that stands for a table's value until `filled_in` replaces it."""
    families = _families.get()
    for family in families:
        if family.axes == axes and ca.is_equal(family.point, point, _DEPTH):
            break
    else:
        families.append(family := _Family(axes, point, [], []))
    family.tables.append(entries)
    family.stand_ins.append(ca.SX.sym("entry"))
    return family.stand_ins[-1]


@contextmanager
def collecting() -> Iterator[list[_Family]]:
    """Gather the lookups of one trace."""
    token = _families.set([])
    try:
        yield _families.get()
    finally:
        _families.reset(token)


def filled_in(results: ca.SX, families: list[_Family]) -> ca.SX:
    """The results with real lookups in place of their stand-ins."""
    pairs = [(ca.vertcat(*family.stand_ins), _table(family)(family.point)) for family in families]
    return _replaced(results, pairs)


def jacobian(results: ca.SX, args: ca.SX, families: list[_Family]) -> ca.SX:
    """The Jacobian of `filled_in`.

    CasADi would look a table's slopes up again in every sweep. Differentiating its tangent plane
    instead looks them up once.
    """
    planes, pairs = [], []
    for family in families:
        table, point, count = _table(family), family.point, len(family.tables)
        value, origin = ca.SX.sym("value", count), ca.SX.sym("origin", point.numel())
        slopes = ca.SX.sym("slopes", count, point.numel())
        planes.append((ca.vertcat(*family.stand_ins), value + slopes @ (point - origin)))
        found = ca.densify(table.jacobian()(point, 0))
        pairs += [(value, table(point)), (origin, point), (ca.vec(slopes), ca.vec(found))]
    return filled_in(_replaced(ca.jacobian(_replaced(results, planes), args), pairs), families)


def _table(family: _Family) -> ca.Function:
    return ca.interpolant("table", "linear", family.axes, np.ravel(family.tables, order="F"))


def _replaced(results: ca.SX, pairs: list[tuple[ca.SX, ca.SX]]) -> ca.SX:
    if pairs:
        symbols, values = (ca.vertcat(*side) for side in zip(*pairs, strict=True))
        pending = {symbol.element_hash() for symbol in ca.vertsplit(symbols)}
        # One table's value may be another's argument.
        while any(symbol.element_hash() in pending for symbol in ca.symvar(results)):
            results = ca.substitute(results, symbols, values)
    return results
