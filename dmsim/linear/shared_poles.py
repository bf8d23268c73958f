"""The poles that the entries of a transfer matrix share.

Realizing each entry on its own repeats them, and no feedback can move the spare copies. Those that
are not clearly damped would make the loop seem unstable, so they are merged.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from dmsim._notes import Note
from dmsim._notes.margins import CANCELLED_POLE, UNMERGED_POLES
from dmsim.linear.arrays import Array, balancing, packed
from dmsim.linear.poles import STILL
from dmsim.linear.polynomials import Entry
from dmsim.linear.reduction import OFF_AXIS
from dmsim.linear.resolvent import response_at

Part = tuple[Array, Array, Array]

# Directions weaker than a tolerance are taken for copies. Within these limits it follows the
# coefficients' rounding, times an allowance for the conversion that made them.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-9, 1e-4
_ALLOWANCE = 100
# Directions weaker than this might be copies, if the coefficients were typed with a few digits.
_SUSPECT = 1e-2
# Merging may change each entry's response by this share.
_AGREEMENT = 1e-3
# Poles better damped than this do no harm as hidden copies, so they are left as they come.
_CLEARLY_DAMPED = 1e-3
# Rounding scatters a repeated root at z = 1 this far, and one at s = 0 by this share of A.
_SCATTER_IN_Z, _SCATTER_IN_S = 3e-5, 1e-13
# A residue below this share of the rest of its entry is rounding error, and marks a cancelled pole.
_CANCELLED = 1e-13


def joined(parts: list[Part], rows: int, columns: int) -> Part:
    """The sum of some systems."""
    return (
        linalg.block_diag(np.zeros((0, 0)), *(a for a, _, _ in parts)),
        np.vstack([np.zeros((0, columns)), *(b for _, b, _ in parts)]),
        np.hstack([np.zeros((rows, 0)), *(c for _, _, c in parts)]),
    )


def without_copies(
    parts: list[Part], entries: list[Entry], dt: float
) -> tuple[list[Part], tuple[Note, ...]]:
    """The parts, with the undamped and unstable poles that they share merged.

    Poles are handled a group of like size at a time, so that no rank decision spans time scales.
    For a sample time, the parts are in terms of z − 1.
    """
    rows, columns = parts[0][2].shape[0], parts[0][1].shape[1]
    zero = _SCATTER_IN_Z if dt else _SCATTER_IN_S * max(np.abs(a).max() for a, _, _ in parts)

    def size(pole: complex) -> float:
        """The pole's distance from the origin, or −1 for a clearly damped pole."""
        growth = abs(1 + pole) - 1 if dt else pole.real
        if abs(pole) <= zero:
            return zero
        return abs(pole) if growth > -_CLEARLY_DAMPED * abs(pole) else -1.0

    def place(pole: complex) -> str:
        pole += 1.0 if dt else 0.0
        return f"{'z' if dt else 's'} = {pole if pole.imag else pole.real:.{7 if dt else 4}g}"

    sizes = sorted({size(pole) for a, _, _ in parts for pole in linalg.eigvals(a)} - {-1.0})
    tops = [s for s, above in zip(sizes, [*sizes[1:], np.inf], strict=False) if above > 1.1 * s]
    merged, notes = [], []
    for top in tops:
        splits = [_split(part, lambda p, top=top: 0 <= size(p) <= 1.05 * top) for part in parts]
        parts = [rest for _, rest in splits]
        group = joined([chosen for chosen, _ in splits], rows, columns)
        if not len(group[0]):
            continue
        poles, speed = np.linalg.eigvals(group[0]), top if top > zero else 0.0
        least = _merged(group, speed, _tolerance(entries, poles, speed, dt))
        merged.append(least)
        kept = np.linalg.eigvals(least[0])
        if speed:
            gone = [pole for pole in poles if not np.isclose(kept, pole, _SUSPECT, 0).any()]
        else:  # Fast sampling puts real modes as near to z = 1 as a scattered integrator.
            fastest_kept = max(STILL * (dt or 1.0), 2 * kept.real.max(initial=0.0))
            gone = [pole for pole in poles if pole.real > fastest_kept]
        notes += [CANCELLED_POLE(pole=place(pole)) for pole in gone if pole.imag >= 0]
        if len(_minimal(least, speed, _SUSPECT)[0]) < len(kept):
            notes.append(UNMERGED_POLES(pole=place(max(kept, key=lambda p: (p.real, p.imag)))))
        elif speed:
            # A pole that is still there twice may be meant. The closed loop will tell.
            twice = [p for p in kept if p.imag >= 0 and np.isclose(kept, p, _SUSPECT, 0).sum() > 1]
            notes += [UNMERGED_POLES(pole=place(p), if_fixed=p / (dt or 1.0)) for p in twice]
    return parts + merged, tuple(dict.fromkeys(notes))


def _tolerance(entries: list[Entry], poles: Array, speed: float, dt: float) -> float:
    """The rank tolerance that suits the relative error of the denominators around some poles."""
    pole = poles[np.abs(poles).argmax()]
    errors = [0.0]
    for entry in entries:
        # Half a pole's own size away from it, or else beside the origin's scatter.
        s = pole + OFF_AXIS * (speed / 2 or (_SCATTER_IN_Z if dt else 1.0))
        s += 1.0 if dt and not entry.shifted else 0.0
        errors.append(np.polyval(entry.errors, abs(s)) / abs(np.polyval(entry.den, s)))
    return float(np.clip(_ALLOWANCE * np.nanmax(errors), _LEAST_TOLERANCE, _MOST_TOLERANCE))


def _merged(group: Part, speed: float, tolerance: float) -> Part:
    """The minimal part of a group, or the group as it is if that has not the same response."""
    least = _minimal(group, speed, tolerance)
    speed = speed or float(np.abs(group[0]).max()) or 1.0
    direct = np.zeros((len(group[2]), group[1].shape[1]))
    places = OFF_AXIS * speed * np.array([0.3, 3])
    given, found = (
        np.array([response_at(packed(*part, direct), len(part[0]), s) for s in places])
        for part in (group, least)
    )
    # An entry that lacks the pole is measured against what its row and column would give it.
    sizes = np.abs(given).max(axis=0)
    implied = np.outer(sizes.max(axis=1), sizes.max(axis=0)) / (sizes.max() or 1.0)
    allowed = _AGREEMENT * np.where(sizes > 0, sizes, implied) + tolerance * implied
    return least if (np.abs(given - found) <= allowed).all() or not len(least[0]) else group


def _split(part: Part, chosen: Callable[..., bool]) -> tuple[Part, Part]:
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
    head[2][np.abs(head[2]) <= _CANCELLED * np.abs(c).max(axis=1, keepdims=True)] = 0.0
    return head, tail


def _minimal(part: Part, speed: float, tolerance: float) -> Part:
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
        basis = _reachable(a / speed, b, tolerance)
        a, b, c = (basis.T @ a @ basis).T, (c @ basis).T, (basis.T @ b).T
    return a, b / column, c / row[:, None]


def _reachable(a: Array, b: Array, tolerance: float) -> Array:
    """An orthonormal basis of the reachable states, for matrices of size about 1."""
    basis, fresh = np.zeros((len(a), 0)), b
    while fresh.size and basis.shape[1] < len(a):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        fresh = directions[:, strengths > tolerance]
        basis, fresh = np.hstack([basis, fresh]), a @ fresh
    return basis
