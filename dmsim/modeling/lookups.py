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

from dmsim.margins.arrays import Array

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
    if not families:
        return results
    stand_ins = ca.vertcat(*(symbol for family in families for symbol in family.stand_ins))
    values = ca.vertcat(
        *(
            ca.interpolant("table", "linear", axes, np.ravel(tables, order="F"))(point)
            for axes, point, tables, _ in families
        )
    )
    while ca.depends_on(results, stand_ins):  # One table's value may be another's argument.
        results = ca.substitute(results, stand_ins, values)
    return results
