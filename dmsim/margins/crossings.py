"""The frequencies at which a response meets a level, as eigenvalues and so with no grid."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from dmsim.margins.arrays import Array, eigenvalues
from dmsim.margins.band import Band
from dmsim.margins.response import Response

# Every eigenvalue this near the axis counts as a crossing. A false one costs one evaluation,
# whereas a true one that rounding had pushed off the axis could hide a peak.
_NEAR_AXIS = 0.02
# One eigenvalue problem serves this many decades, losing half as many digits at either end.
_DECADES = 7


def level_crossings(response: Response, scale: Array, level: float, band: Band) -> list[float]:
    """Frequencies that include all where diag(scale)·M/scale has a singular value at `level`.

    They are the imaginary eigenvalues of the Hamiltonian pencil (Bruinsma and Steinbuch, 1990).
    """
    n, m = response.states, response.size
    root = math.sqrt(level)
    b, c = response.b / (scale * root), response.c * (scale / root)[:, None]
    d = response.d * (scale[:, None] / (scale * level))
    pencil = _doubled(response.a, 2 * m)
    x, y, u, v = slice(0, n), slice(n, 2 * n), slice(2 * n, 2 * n + m), slice(2 * n + m, None)
    pencil[x, u], pencil[y, v] = b, -c.T
    pencil[v, x], pencil[u, y] = c, b.T
    pencil[v, u], pencil[u, v] = d, d.T
    pencil.reshape(-1)[2 * n * (len(pencil) + 1) :: len(pencil) + 1] = -1.0
    return _axis_zeros(pencil, response, band)


def part_zeros(response: Response, real: bool, band: Band) -> list[float]:
    """Frequencies that include all where the real, or imaginary, part of a scalar M is zero."""
    n, sign = response.states, 1.0 if real else -1.0
    pencil = _doubled(response.a, 1)
    pencil[:n, -1], pencil[n:-1, -1] = response.b[:, 0], -response.c[0]
    pencil[-1, :n], pencil[-1, n:-1] = response.c[0], sign * response.b[:, 0]
    pencil[-1, -1] = (1 + sign) * response.d[0, 0]
    return _axis_zeros(pencil, response, band)


def _doubled(a: Array, signals: int) -> Array:
    n = len(a)
    pencil = np.zeros((2 * n + signals, 2 * n + signals))
    pencil[:n, :n], pencil[n : 2 * n, n : 2 * n] = a, -a.T
    return pencil


def _axis_zeros(pencil: Array, response: Response, band: Band) -> list[float]:
    """The sorted frequencies, inside the band, of a system matrix's zeros near the axis."""
    low = min(max(response.slowest, band[0]), band[1])
    high = max(min(response.fastest, band[1]), low)
    count = max(1, math.ceil(math.log10(high / low) / _DECADES))
    found: list[float] = []
    for k in range(count):
        zeros = _zeros_near(pencil, 2 * response.states, low * (high / low) ** ((k + 0.5) / count))
        found += zeros.imag[np.abs(zeros.real) < _NEAR_AXIS * zeros.imag].tolist()
    return sorted(frequency for frequency in found if band[0] < frequency < band[1])


def _zeros_near(pencil: Array, states: int, center: float) -> Array:
    """The finite zeros, most accurate near the frequency `center`.

    Shifting and inverting gives an ordinary eigenvalue problem. The usual Hamiltonian matrix
    would need the inverse of level² − DᵀD, which is singular for a peak at infinite frequency,
    and would lose the slow zeros of a stiff loop.
    """
    best, least = None, math.inf
    for factor in (1.1307, 0.6421, 2.2713):  # Any will do, unless it is itself a zero.
        shifted = pencil.copy()
        shifted.reshape(-1)[: states * (len(pencil) + 1) : len(pencil) + 1] -= center * factor
        factors, pivots, singular = lapack.dgetrf(shifted.T, overwrite_a=1)
        if singular:
            continue
        inverse = lapack.dgetri(factors, pivots, lwork=64 * len(pencil), overwrite_lu=1)[0]
        values = eigenvalues(inverse[:states, :states])
        sizes = np.abs(values) * center
        if sizes.max() < least:
            best, least = center * factor + 1 / values[sizes > 1e-15], sizes.max()
        if least < 1e3:
            break
    # A pencil that is singular everywhere belongs to a response that never leaves the level.
    return np.zeros(0, complex) if best is None else best
