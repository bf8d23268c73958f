"""State-space matrices from python-control systems, without Slycot."""

from __future__ import annotations

from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from dmsim._errors import InputError
from dmsim._notes import Note
from dmsim._notes.margins import ASSUMED_SAMPLE_TIME, CANCELLED_POLE
from dmsim.linear.arrays import Array, balancing, packed

MAX_STATES = 2000
MAX_SIGNALS = 512

# Directions weaker than this are taken for copies of a pole that several entries share.
_RANK_TOLERANCE = 1e-9
# Poles better damped than this do no harm as hidden copies, so they are left as they come.
_CLEARLY_DAMPED = 1e-3


class Realization(NamedTuple):
    """Matrices, the sample time (None for a plain gain, which fits any) and remarks on them."""

    a: Array
    b: Array
    c: Array
    d: Array
    dt: float | None
    notes: tuple[Note, ...] = ()


def check_size(states: int, signals: int, what: str) -> None:
    """Refuse a system that would take hours."""
    if states > MAX_STATES:
        raise InputError(
            f"{what} has {states:,} states, and the limit is {MAX_STATES:,}. Reduce its order."
        )
    if signals > MAX_SIGNALS:
        raise InputError(
            f"{what} has {signals:,} channels, and the limit is {MAX_SIGNALS}. Close the loops"
            " that you do not analyse."
        )


def check_finite(values: Array, what: str) -> None:
    """Refuse NaN and infinite entries."""
    if np.count_nonzero(np.isfinite(values)) < values.size:
        raise InputError(f"{what} has NaN or infinite entries. Check how it was computed.")


def sample_time(system: Any) -> tuple[float | None, tuple[Note, ...]]:
    """A python-control system's sample time in seconds, with a note if it had to be assumed."""
    if system.dt is True:
        return 1.0, (ASSUMED_SAMPLE_TIME(),)
    return (None if system.dt is None else float(system.dt)), ()


def realize(system: Any, what: str) -> Realization:
    """Matrices for a StateSpace, a TransferFunction or a matrix of gains."""
    if isinstance(system, int | float | list | tuple | np.ndarray):
        return _gain(system, what)
    if hasattr(system, "A") and hasattr(system, "nstates"):
        check_size(system.nstates, max(system.ninputs, system.noutputs), what)
        found = Realization(system.A, system.B, system.C, system.D, *sample_time(system))
    elif hasattr(system, "num_array"):
        found = _from_transfer_matrix(system, what)
    else:
        raise InputError(
            f"{what} must be a linear python-control system (control.ss or control.tf), not"
            f" {type(system).__name__}. For a nonlinear model, call dmsim.trim and then"
            " dmsim.linearize."
        )
    check_finite(np.concatenate(found[:4], axis=None), what)
    return found


def _gain(values: Any, what: str) -> Realization:
    try:
        gain = np.atleast_2d(values).astype(float, casting="same_kind")
        rows, columns = gain.shape
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a python-control system or a real matrix of gains. For state-space"
            " matrices, pass control.ss(A, B, C, D)."
        ) from None
    check_size(0, max(rows, columns), what)
    check_finite(gain, what)
    return Realization(np.zeros((0, 0)), np.zeros((0, columns)), np.zeros((rows, 0)), gain, None)


def _from_transfer_matrix(system: Any, what: str) -> Realization:
    dt, notes = sample_time(system)
    rows, columns = system.noutputs, system.ninputs
    check_size(0, max(rows, columns), what)
    d = np.zeros((rows, columns))
    # The entries of one column that have the same denominator share their states.
    shared: dict[tuple[int, bool, tuple[float, ...]], Array] = {}
    for (i, j), numerator in np.ndenumerate(system.num_array):
        denominator = system.den_array[i, j]
        check_finite(np.concatenate([numerator, denominator]), what)
        num, den = (np.trim_zeros(np.asarray(p, float), "f") for p in (numerator, denominator))
        if len(num) > len(den):
            raise InputError(
                f"{what} is improper: entry ({i}, {j}) has more zeros than poles. Add the"
                " roll-off that the real system has, such as a filter on a derivative term."
            )
        # In powers of z − 1, poles that crowd z = 1 give a well-conditioned companion form. A
        # delay's poles, at z = 0, are better left as they are.
        shifted = bool(dt) and len(den) > 1 and -den[1] / den[0] > 0.6 * (len(den) - 1)
        if shifted:
            num, den = _about_one(num), _about_one(den)
        num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
        d[i, j] = num[0]
        if len(den) > 1:
            outputs = shared.setdefault(
                (j, shifted, tuple(den[1:])), np.zeros((rows, len(den) - 1))
            )
            outputs[i] = num[1:] - num[0] * den[1:]
    check_size(sum(len(den) for _, _, den in shared), 0, what)

    parts = []
    for (j, shifted, coefficients), outputs in shared.items():
        a, b, c = _companion(np.array(coefficients), j, columns, outputs)
        parts.append((a - np.eye(len(a)) if dt and not shifted else a, b, c))
    if rows * columns > 1 and parts:
        parts, cancelled = _without_copies(parts, dt or 0.0)
        notes += cancelled
    a, b, c = _joined(parts, rows, columns)
    return Realization(a + np.eye(len(a)) if dt else a, b, c, d, dt, notes)


def _about_one(polynomial: Array) -> Array:
    """The coefficients in powers of z − 1, computed exactly and then rounded."""
    terms = [Fraction(coefficient) for coefficient in polynomial.tolist()]
    for count in range(len(terms), 1, -1):
        terms[:count] = accumulate(terms[:count])
    return np.array(terms, dtype=float)


Part = tuple[Array, Array, Array]


def _companion(den: Array, column: int, columns: int, c: Array) -> Part:
    a = np.eye(len(den), k=-1)
    a[0] = -den
    b = np.zeros((len(den), columns))
    b[0, column] = 1.0
    # Closing the chain through the outputs lets the balancing see states behind an integrator.
    scale = balancing(packed(a, b[:, [column]], np.abs(c).max(axis=0)[None], np.zeros((1, 1))))
    scale = scale[:-1] / scale[-1]
    return a * scale / scale[:, None], b / scale[:, None], c * scale


def _joined(parts: list[Part], rows: int, columns: int) -> Part:
    return (
        linalg.block_diag(np.zeros((0, 0)), *(a for a, _, _ in parts)),
        np.vstack([np.zeros((0, columns)), *(b for _, b, _ in parts)]),
        np.hstack([np.zeros((rows, 0)), *(c for _, _, c in parts)]),
    )


def _without_copies(parts: list[Part], dt: float) -> tuple[list[Part], tuple[Note, ...]]:
    """Merge the undamped and unstable poles that entries share, which feedback could not move.

    They are handled a group of like size at a time, so that no rank decision spans time scales.
    For a sample time, the parts are in terms of z − 1.
    """
    origin = 1.0 if dt else 0.0
    rows, columns = parts[0][2].shape[0], parts[0][1].shape[1]
    # A repeated root at z = 1 is scattered by the rounding of its coefficients.
    zero = 3e-5 if dt else 1e-13 * max(np.abs(a).max() for a, _, _ in parts)

    def size(pole: complex) -> float:
        """The pole's distance from the origin, or −1 for a clearly damped pole."""
        growth = abs(1 + pole) - 1 if dt else pole.real
        if abs(pole) <= zero:
            return zero
        return abs(pole) if growth > -_CLEARLY_DAMPED * abs(pole) else -1.0

    sizes = sorted({size(pole) for a, _, _ in parts for pole in linalg.eigvals(a)} - {-1.0})
    tops = [s for s, above in zip(sizes, [*sizes[1:], np.inf], strict=False) if above > 1.1 * s]
    merged, notes = [], []
    for top in tops:
        splits = [_split(part, lambda p, top=top: 0 <= size(p) <= 1.05 * top) for part in parts]
        parts = [rest for _, rest in splits]
        group = _joined([chosen for chosen, _ in splits], rows, columns)
        least = _minimal(group, top if top > zero else 0.0)
        merged.append(least)
        kept = np.linalg.eigvals(least[0])
        notes += [
            CANCELLED_POLE(pole=f"{'z' if dt else 's'} = {pole + origin:.4g}")
            for pole in np.linalg.eigvals(group[0])
            if top > zero and pole.imag >= 0 and not np.isclose(kept, pole, 1e-3, 0).any()
        ]
    return parts + merged, tuple(dict.fromkeys(notes))


def _split(part: Part, chosen: Any) -> tuple[Part, Part]:
    """Two systems that sum to `part`, the first with the chosen poles."""
    a, b, c = part
    if not len(a):
        return part, part
    t, q, k = linalg.schur(a, sort=lambda re, im: chosen(complex(re, im)))
    b, c = q.T @ b, c @ q
    x = np.zeros((k, len(a) - k))
    if x.size:
        x = linalg.solve_sylvester(t[:k, :k], -t[k:, k:], -t[:k, k:])
    head, tail = (
        (t[:k, :k], b[:k] - x @ b[k:], c[:, :k]),
        (t[k:, k:], b[k:], c[:, :k] @ x + c[:, k:]),
    )
    # A residue that is rounding error beside the rest of its entry marks a cancelled pole.
    head[2][np.abs(head[2]) <= 1e-13 * np.abs(c).max(axis=1, keepdims=True)] = 0.0
    return head, tail


def _minimal(part: Part, speed: float) -> Part:
    """The reachable and observable part of a system whose poles have about this size."""
    a, b, c = part
    speed = speed or float(np.abs(a).max(initial=0.0)) or 1.0
    # Rank decisions must not depend on the channels' units: bring every residue near 1.
    sizes = np.abs(c) @ np.linalg.matrix_power(np.eye(len(a)) + np.abs(a) / speed, 4) @ np.abs(b)
    row, column = np.ones(len(c)), np.ones(b.shape[1])
    i, j = np.nonzero(sizes)
    if len(i):
        incidence = np.hstack([np.eye(len(row))[i], np.eye(len(column))[j]])
        logs = np.linalg.lstsq(incidence, -np.log(sizes[i, j]))[0]
        row, column = np.exp(logs[: len(row)]), np.exp(logs[len(row) :])
    b, c = b * column, c * row[:, None]
    # Tying every output to every input lets the balancing share each residue between B and C.
    tied = packed(a / speed, np.abs(b).sum(1, keepdims=True), np.abs(c).sum(0)[None], np.eye(1))
    scale = balancing(tied)
    scale = scale[:-1] / scale[-1]
    a, b, c = a * scale / scale[:, None], b / scale[:, None], c * scale
    for _ in range(2):
        basis = _reachable(a / speed, b)
        a, b, c = (basis.T @ a @ basis).T, (c @ basis).T, (basis.T @ b).T
    return a, b / column, c / row[:, None]


def _reachable(a: Array, b: Array) -> Array:
    """An orthonormal basis of the reachable states, for matrices of size about 1."""
    basis, fresh = np.zeros((len(a), 0)), b
    while fresh.size and basis.shape[1] < len(a):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        fresh = directions[:, strengths > _RANK_TOLERANCE]
        basis, fresh = np.hstack([basis, fresh]), a @ fresh
    return basis
