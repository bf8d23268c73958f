"""Lookup tables that work on numbers and while tracing."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from dmsim._errors import InputError
from dmsim.modeling.tracing.lookups import look_up
from dmsim.modeling.tracing.symbol import Symbol, expression

_SCALARS = frozenset([float, int, np.float64])


class Table:
    """An N-dimensional table, linear along each axis: `table(alpha, mach)`.

    Args:
        breakpoints: One rising list for each axis; for one axis, the list itself will do.
        values: The entries, with one dimension for each axis, in the same order.
        extrapolate: Whether to continue the end cells linearly, or hold the end values.
    """

    # A traced graph need not watch its entries.
    _immutable = True

    def __init__(
        self, breakpoints: Sequence[Any] | np.ndarray, values: Any, *, extrapolate: bool = True
    ) -> None:
        try:
            single = np.ndim(breakpoints[0]) == 0
            axes = [np.array(axis, float) for axis in ([breakpoints] if single else breakpoints)]
            entries = np.array(values, float)
        except (TypeError, ValueError, LookupError):
            raise InputError(
                "A table needs a list of breakpoints for each axis, and a full array of numbers."
            ) from None
        for k, axis in enumerate(axes):
            rising = axis.ndim == 1 and len(axis) > 1 and (np.diff(axis) > 0).all()
            if not rising or not np.isfinite(axis).all():
                raise InputError(f"Axis {k} of the table needs two or more rising breakpoints.")
        shape = tuple(len(axis) for axis in axes)
        if entries.shape != shape:
            raise InputError(
                f"The table's breakpoints call for values of shape {shape}, not {entries.shape}."
                " The values' dimensions must be in the order of the axes."
            )
        if not np.isfinite(entries).all():
            raise InputError("The table has NaN or infinite values. Fill them in.")
        self._axes = [axis.tolist() for axis in axes]
        self._entries, self._nested, self._extrapolate = entries, entries.tolist(), extrapolate

    def __call__(self, *point: Any) -> Any:
        """The value at a point, given by one coordinate for each axis, in that axis's units."""
        if len(point) != len(self._axes):
            raise InputError(f"The table has {len(self._axes)} axes, but got {len(point)} values.")
        if not _SCALARS.issuperset(map(type, point)) or not self._extrapolate:
            if any(np.ndim(x) for x in point if not isinstance(x, Symbol)):
                traced = any(np.asarray(x).dtype == object for x in point)
                return np.vectorize(self, otypes=[object if traced else float])(*point)
            if not self._extrapolate:
                point = tuple(
                    np.clip(x, a[0], a[-1]) for x, a in zip(point, self._axes, strict=True)
                )
            if any(isinstance(x, Symbol) for x in point):
                return Symbol(
                    look_up(self._axes, self._entries, ca.vertcat(*map(expression, point)))
                )
        # Plain floats are several times faster than NumPy's at this.
        axis, x = self._axes[0], float(point[0])
        k = bisect_right(axis, x, 1, len(axis) - 1)
        low, high = self._nested[k - 1 : k + 1]
        if len(point) > 1:
            low, high = self._along(low, high, point, 1)
        return low + (high - low) * (x - axis[k - 1]) / (axis[k] - axis[k - 1])

    def _along(self, first: Any, second: Any, point: Any, depth: int) -> tuple[float, float]:
        """Two neighbouring slices of the table, each interpolated along the axes from `depth`."""
        axis, x = self._axes[depth], float(point[depth])
        k = bisect_right(axis, x, 1, len(axis) - 1)
        share = (x - axis[k - 1]) / (axis[k] - axis[k - 1])
        a, b, c, d = first[k - 1], first[k], second[k - 1], second[k]
        if depth + 1 < len(point):
            (a, b), (c, d) = (
                self._along(a, b, point, depth + 1),
                self._along(c, d, point, depth + 1),
            )
        return a + (b - a) * share, c + (d - c) * share
