"""The lower bound on μ: a diagonal δ, as small as can be found, that makes I − M·δ singular.

Any phases q give such a δ, namely q/λ for the largest eigenvalue λ of diag(q)·M. The bound is
therefore always true, and the search only makes it tight.
"""

from __future__ import annotations

import numpy as np

from dmsim.linear.arrays import Array, eigenvalues
from dmsim.margins.mu.upper_bound import Scaled

_EXTRA_STARTS = 10
# The search ends once it is within this share of `tol` of the upper bound.
CLOSE_ENOUGH = 0.1


def destabilizer(scaled: Scaled, tol: float) -> tuple[float, Array]:
    """The bound and its δ, whose entries all have the size 1/bound."""
    matrix, goal = scaled.matrix, scaled.value * (1 - CLOSE_ENOUGH * tol)
    v = scaled.vh.conj().T
    best = _best_of(matrix, _unit(v[:, :1] * scaled.u[:, :1].conj()))
    if best[0] >= goal:
        return best
    mixes = _balanced_mixes(scaled)
    best = max(best, _best_of(matrix, _unit(v @ mixes * (scaled.u @ mixes).conj())), key=_bound)
    if best[0] >= goal:
        return best

    # A fixed seed keeps results repeatable.
    extra = np.random.default_rng(0).standard_normal((len(v), 2 * _EXTRA_STARTS)).view(complex)
    starts = v @ np.hstack([mixes, extra * (scaled.sigma[:, None] / scaled.value) ** 8])
    best = max(best, _best_of(matrix, _power_iteration(matrix, starts)), key=_bound)
    if 0 < best[0] < goal and len(matrix) <= 3:
        best = max(best, _polished(matrix, best[1]), key=_bound)
    return best


def real_destabilizer(matrix: Array, delta: Array) -> tuple[float, Array]:
    """The best real δ near a complex one, for a real matrix; the bound is 0 if there is none."""
    turned = delta * _unit(delta[np.abs(delta).argmax()]).conj()
    signs = np.where(turned.real < 0, -1.0, 1.0)
    values = np.linalg.eigvals(signs[:, None] * matrix.real)
    value = max(values.real[np.abs(values.imag) <= 1e-12 * np.abs(values)], key=abs, default=0.0)
    return abs(float(value)), (signs / value if value else 0 * signs) + 0j


def _bound(found: tuple[float, Array]) -> float:
    return found[0]


def _unit(values: Array) -> Array:
    return np.exp(1j * np.angle(values))


def _best_of(matrix: Array, phases: Array) -> tuple[float, Array]:
    """The best of the δ that the columns of `phases` give."""
    values = np.array([eigenvalues(turned) for turned in phases.T[:, :, None] * matrix])
    column, k = divmod(int(np.abs(values).argmax()), len(matrix))
    value = complex(values[column, k])
    return abs(value), phases[:, column] / value if value else 0 * phases[:, column]


def _balanced_mixes(scaled: Scaled) -> Array:
    """Two mixes η of the two leading singular vectors with |Uη| = |Vη|, entry by entry.

    On the Bloch sphere of η these conditions are planes, and the scaling's shares give a point
    on all of them inside the sphere. Up to three points they leave a line, which meets the
    sphere twice: this is why the bounds meet there (Doyle, 1982).
    """
    u, v = scaled.u[:, :2], scaled.vh[:2].conj().T
    cross = u[:, 0].conj() * u[:, 1] - v[:, 0].conj() * v[:, 1]
    excess = np.abs(u) ** 2 - np.abs(v) ** 2
    normals = np.column_stack([cross.real, -cross.imag, (excess[:, 0] - excess[:, 1]) / 2])
    line = np.linalg.svd(normals)[2][-1]
    first, second = scaled.shares[:2]
    height = (first - second) / (first + second)
    along = height * line[2]
    lengths = -along + np.array([1.0, -1.0]) * np.sqrt(max(along**2 + 1 - height**2, 0.0))
    x, y, z = line[:, None] * lengths
    polar = np.arccos(np.clip(z + height, -1.0, 1.0)) / 2
    mixes = np.zeros((len(u), 2), complex)
    mixes[0], mixes[1] = np.cos(polar), np.sin(polar) * _unit(x + 1j * y)
    return mixes


def _power_iteration(matrix: Array, starts: Array) -> Array:
    """Phases from each start, by the iteration of Packard, Fan and Doyle (1988)."""
    matrix = matrix / np.abs(matrix).max()
    adjoint, b, w = matrix.conj().T, starts, starts
    for _ in range(40):
        a = matrix @ b
        size = np.abs(a) + 1e-150
        w = adjoint @ (a * (np.abs(w) / size))
        w /= np.abs(w).max(axis=0) + 1e-150
        b = w * (size / (size.max(axis=0) * (np.abs(w) + 1e-150)))
    return _unit(w * a.conj())


def _polished(matrix: Array, delta: Array) -> tuple[float, Array]:
    from scipy import optimize

    def loss(angles: Array) -> float:
        return -_best_of(matrix, np.exp(1j * np.append(0.0, angles))[:, None])[0] * abs(delta[0])

    start = np.angle(delta[1:] / delta[0])
    simplex = start + 0.2 * np.eye(len(delta), len(start))
    options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-13}
    angles = optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    return _best_of(matrix, np.exp(1j * np.append(0.0, angles))[:, None])
