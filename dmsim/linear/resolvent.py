"""A system's response at one complex s by solving with sI − A, and the error of that."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from dmsim.linear.arrays import EPS, Array, unpacked

REFINEMENTS = 2


def response_at(system: Array, states: int, s: complex) -> Array:
    """A system matrix's response C(sI − A)⁻¹B + D, by the quickest solution."""
    a, b, c, d = unpacked(system, states)
    return c.dot(lapack.zgesv(_shifted(a, s), b)[2]) + d if states else d


def response_and_error(system: Array, states: int, s: complex) -> tuple[Array, Array]:
    """The same with more care, and its first-order bound for unit relative errors in A, B and C.

    Times EPS, that bound also covers what the solution itself has lost.
    """
    a, b, c, d = unpacked(system, states)
    if not states:
        return d, np.zeros_like(d)
    left, right = resolvent_products(a, b, c, s, refine=True)
    outer, inner = np.abs(left), np.abs(right)
    lost = np.abs(left @ (b - _shifted(a, s) @ right)) / EPS
    bound = (outer @ np.abs(a) + np.abs(c)) @ inner + outer @ np.abs(b)
    return c @ right + d, np.maximum(bound, lost)


def resolvent_products(
    a: Array, b: Array, c: Array, s: complex, refine: bool
) -> tuple[Array, Array]:
    """C(sI − A)⁻¹ and (sI − A)⁻¹B.

    Elimination errs by a share of A's largest entries, which can swamp the slow states of a stiff
    loop. With `refine`, solving again for the residual leaves each entry only its own rounding
    error (Skeel, 1980).
    """
    shifted = _shifted(a, s)
    factors, pivots, _ = lapack.zgetrf(shifted)

    def solved(matrix: Array, known: Array, trans: int) -> Array:
        found = lapack.zgetrs(factors, pivots, known, trans=trans)[0]
        for _ in range(REFINEMENTS if refine else 0):
            found += lapack.zgetrs(factors, pivots, known - matrix @ found, trans=trans)[0]
        return found

    return solved(shifted.T, c.T, 1).T, solved(shifted, b, 0)


def _shifted(a: Array, s: complex) -> Array:
    """sI − A."""
    shifted = np.negative(a, dtype=complex, order="C")
    shifted.ravel()[:: len(a) + 1] += s
    return shifted
