"""Array types, and the LAPACK calls whose NumPy wrappers cost more than small problems do."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]
Matrices: TypeAlias = tuple[Array, Array, Array, Array]

EPS = float(np.finfo(float).eps)
# A gain of 1, with no states.
UNIT_GAIN: Matrices = (np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
_PAIR = np.array([[1, 1], [1j, -1j]])


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues of a real or complex matrix, as complex numbers."""
    options = {"compute_vl": 0, "compute_vr": 0, "lwork": _workspace(matrix)}
    if matrix.dtype.kind == "c":
        values, _, _, info = lapack.zgeev(matrix, **options)
    else:
        real, imag, _, _, info = lapack.dgeev(matrix, **options)
        values = real + 1j * imag
    if info:
        raise np.linalg.LinAlgError("The eigenvalue iteration did not converge.")
    return values


def eigensystem(a: Array) -> tuple[Array, Array]:
    """The eigenvalues and right eigenvectors of a real matrix."""
    if not len(a):
        return np.zeros(0, complex), np.zeros((0, 0), complex)
    real, imag, _, parts, info = lapack.dgeev(a, compute_vl=0, lwork=_workspace(a))
    if info:
        raise np.linalg.LinAlgError("The eigenvalue iteration did not converge.")
    # LAPACK keeps a complex pair's real and imaginary parts in neighbouring columns.
    mixing = np.zeros((len(a), len(a)), complex)
    for k, part in enumerate(imag.tolist()):
        if part > 0:
            mixing[k : k + 2, k : k + 2] = _PAIR
        elif not part:
            mixing[k, k] = 1.0
    return real + 1j * imag, parts @ mixing


def _workspace(matrix: Array) -> int:
    """Enough scratch for LAPACK's blocked eigenvalue code, which small matrices do not use."""
    return 64 * len(matrix) + 4200 if len(matrix) > 70 else 12 * len(matrix) + 4


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the singular values and V* of a small complex matrix."""
    left, values, right, info = lapack.zgesvd(matrix)
    if info:
        raise np.linalg.LinAlgError("The singular value iteration did not converge.")
    return left, values, right


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonal of a matrix, or of each of a stack, in any memory order."""
    view = matrices.diagonal(0, -2, -1)
    view.flags.writeable = True
    return view


def balancing(matrix: Array) -> Array:
    """Powers of two d such that matrix[i, j]·d[j]/d[i] has rows and columns of like size."""
    return balancings(matrix[None])[0]


def balancings(stack: Array) -> Array:
    """`balancing` of each matrix of a stack."""
    # LAPACK counts the diagonal, which no scaling changes, and so would stop early.
    columns = stack.swapaxes(1, 2).copy()
    diagonal(columns)[:] = 0.0
    return np.array([lapack.dgebal(each.T, scale=1, overwrite_a=1)[3] for each in columns])


def balanced(matrix: Array) -> Array:
    """A similar matrix whose rows and columns have like size."""
    scale = balancing(matrix)
    return matrix * (scale / scale[:, None])


def packed(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The system matrix [[A, B], [C, D]]."""
    return np.concatenate([np.concatenate([a, b], axis=1), np.concatenate([c, d], axis=1)])


def unpacked(system: Array, states: int) -> Matrices:
    """A, B, C and D of a system matrix."""
    top, bottom = system[:states], system[states:]
    return top[:, :states], top[:, states:], bottom[:, :states], bottom[:, states:]


def reachability(matrix: Array) -> Array:
    """Whether a chain of nonzero entries leads from index j to index i, as [i, j]."""
    linked = (matrix != 0).astype(np.float32)
    np.fill_diagonal(linked, 1.0)
    count = np.count_nonzero(linked)
    while count < linked.size:
        linked = np.minimum(linked @ linked, 1.0)
        count, before = np.count_nonzero(linked), count
        if count == before:
            break
    return linked > 0
