"""Nominal stability, and the split of a loop into the parts that its points can move."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from dmsim.margins.arrays import EPS, Array, balanced, packed, reachability, unpacked
from dmsim.margins.band import Band
from dmsim.margins.loop import Loop
from dmsim.margins.response import Response

# A pole is at the origin if this relative change to each row of A can put it there.
_ORIGIN = 3e-13
# Less relative damping than this cannot be told from none.
_UNDAMPED = 1e-10
_POLES_NAMED = 4


@dataclass(frozen=True)
class Parts:
    """M = S + shift·I, as groups of points that lie on a feedback path with one another.

    Coupling that runs one way only, between groups, cannot change any margin. `groups` holds the
    positions of each group's points and its response, and is empty for an unstable loop.
    """

    stable: bool
    groups: list[tuple[list[int], Response]]
    notes: tuple[str, ...]


def split(loop: Loop, names: tuple[str, ...], shift: float, band: Band | None) -> Parts:
    """Decide stability, setting aside fixed poles at the origin and poles below the band."""
    n, dt = len(loop.A), loop.dt
    system = packed(loop.A, *loop._at(names))
    diagonal = system.reshape(-1)[:: len(system) + 1]
    diagonal[n:] += shift
    if dt:  # The delta form keeps the digits of poles that crowd z = 1.
        diagonal[:n] -= 1.0
        system[:n] /= dt

    accuracy, low = max(loop.accuracy, _ORIGIN), band[0] if band else 0.0
    at_origin, found = 0, []
    boundary: list[complex] = []
    for members in _coupled(system, n):
        points = [int(i) - n for i in members if i >= n]
        part = balanced(system if len(members) == len(system) else system[members][:, members])
        states = len(members) - len(points)
        size = float(np.abs(part[:states, :states]).max(initial=0.0))
        noise = 8 * EPS * max(size, 1 / dt if dt else 0.0)
        poles, vectors = _modes(part[:states, :states])
        # Rounding scatters a triple pole at the origin by the cube root of its own size.
        if states and np.abs(poles).min() <= 1e-4 * size + noise:
            part, removed = _without_origin(part, states, accuracy, noise)
            if removed:
                at_origin, states = at_origin + removed, len(part) - len(points)
                poles, vectors = _modes(part[:states, :states])
        growth = poles.real
        if dt:
            growth = growth + (dt / 2) * np.abs(poles) ** 2  # (|z|² − 1)/(2·dt)
        boundary += poles[growth >= -(noise + _UNDAMPED * np.abs(poles))].tolist()
        if points:
            found.append((points, part, poles, vectors))

    notes = loop.notes
    if at_origin:
        notes += (
            f"Set aside: {_count(at_origin)} at {'z = 1' if dt else 's = 0'} that the points"
            " cannot move, as heading, position or a duplicated integrator has.",
        )
    slow = [pole for pole in boundary if _speed(pole, dt) < low]
    if slow:
        notes += (
            f"Set aside as slower than the band: {_describe(slow, dt)}, on or beyond the"
            " stability boundary.",
        )
    if len(slow) < len(boundary):
        unstable = [pole for pole in boundary if _speed(pole, dt) >= low]
        note = f"The closed loop is unstable: {_describe(unstable, dt)}, on or beyond the boundary."
        return Parts(False, [], (note, *notes))
    return Parts(True, [(points, Response(*rest, dt)) for points, *rest in found], notes)


def _coupled(system: Array, states: int) -> list[Array]:
    """The indices of each group of points with its states, then those of all other states."""
    if np.count_nonzero(system) == system.size:
        return [np.arange(len(system))]
    leads = reachability(system)
    mutual = leads[states:] & leads.T[states:]
    first = mutual[:, states:].argmax(axis=1)
    groups = [np.flatnonzero(row) for i, row in enumerate(mutual) if first[i] == i]
    others = np.flatnonzero(~mutual.any(axis=0))
    return groups + ([others] if len(others) else [])


def _modes(a: Array) -> tuple[Array, Array]:
    """Eigenvalues and right eigenvectors."""
    if not a.any():
        return np.zeros(len(a), complex), np.eye(len(a), dtype=complex)
    real, imag, _, parts, info = lapack.dgeev(a, compute_vl=0, lwork=64 * len(a) + 4200)
    if info:
        raise np.linalg.LinAlgError("The eigenvalue iteration did not converge.")
    vectors = parts.astype(complex)
    upper = np.flatnonzero(imag > 0)
    vectors.imag[:, upper] = parts[:, upper + 1]
    vectors[:, upper + 1] = vectors[:, upper].conj()
    return real + 1j * imag, vectors


def _without_origin(system: Array, states: int, accuracy: float, noise: float) -> tuple[Array, int]:
    """The system less its poles at the origin that the points cannot move, and their number."""
    points = len(system) - states
    system, left = _without_hidden(system, states, accuracy, noise)
    removed = states - left
    for _ in range(left if points > 1 else 0):
        for trial in _reweighted(system, left, accuracy, noise):
            before = _nullity(system[:left, :left], accuracy, noise)
            trial, kept = _without_hidden(trial, len(trial) - points, 30 * accuracy, 30 * noise)
            after = _nullity(trial[:kept, :kept], 30 * accuracy, 30 * noise)
            if after < before:
                system, left, removed = trial, kept, removed + before - after
                break
        else:
            break
    return system, removed


def _weighted(rows: Array, accuracy: float, noise: float) -> Array:
    """Rows in units of their own uncertainty, so that a slow state is not lost beside a fast."""
    return rows / (accuracy * np.abs(rows).max(axis=1, keepdims=True) + noise + 1e-300)


def _nullity(a: Array, accuracy: float, noise: float) -> int:
    return int((linalg.svdvals(_weighted(a, accuracy, noise)) <= 1).sum()) if len(a) else 0


def _without_hidden(system: Array, states: int, accuracy: float, noise: float) -> tuple[Array, int]:
    """Remove, one by one, the modes at the origin that no output sees or no input reaches."""
    unchanged, flipped = 0, False
    while states and unchanged < 2:
        columns = system[:, :states]
        evidence = np.vstack(
            [
                _weighted(columns[:states], accuracy, noise),
                _weighted(columns[states:], 30 * accuracy, noise),
            ]
        )
        _, strengths, directions = np.linalg.svd(evidence, full_matrices=False)
        if strengths[-1] <= 1:
            # Elimination, unlike a rotation, leaves the other states their own time scales.
            pivot = int(np.abs(directions[-1]).argmax())
            system = system.copy()
            system[:states] -= np.outer(directions[-1] / directions[-1, pivot], system[pivot])
            kept = np.arange(len(system)) != pivot
            system, states, unchanged = system[kept][:, kept], states - 1, 0
        else:
            system, flipped, unchanged = system.T, not flipped, unchanged + 1
    return (system.T if flipped else system), states


def _reweighted(system: Array, states: int, accuracy: float, noise: float) -> list[Array]:
    """Systems with the same margins, in which a pole at the origin may have become hidden.

    An integrator that duplicates pitch angle is reached from the rate sensor and seen at the
    elevator, yet no gain at either moves it. Multiplying some outputs by (s + w)/s and the same
    inputs by s/(s + w) commutes with every perturbation, and cancels such a pole.
    """
    a, b, c, d = unpacked(system, states)
    count = _nullity(a, accuracy, noise)
    if not count:
        return []
    left, strengths, right = np.linalg.svd(a)
    reached = np.abs(left[:, -count:].T @ b).max(axis=0) > 1e-7 * np.abs(b).max(axis=0)
    seen = np.abs(c @ right[-count:].T).max(axis=1) > 1e-7 * np.abs(c).max(axis=1)
    if (reached & seen).any():
        return []
    corner = float(np.median(strengths)) or 1.0
    trials = []
    for chosen in [reached] if (reached == ~seen).all() else [reached, ~seen]:
        pick = np.eye(len(d))[:, chosen]
        k = pick.shape[1]
        zeros, lead = np.zeros((k, k)), -corner * pick
        big = np.block(
            [
                [a, b @ lead, np.zeros((states, k)), b],
                [np.zeros((k, states)), -corner * np.eye(k), zeros, pick.T],
                [pick.T @ c, pick.T @ d @ lead, zeros, pick.T @ d],
                [c, d @ lead, corner * pick, d],
            ]
        )
        trials.append(balanced(big))
    return trials


def _speed(pole: complex, dt: float) -> float:
    """The natural frequency of a pole of the delta form, in rad/s."""
    return float(abs(np.log(1 + dt * pole))) / dt if dt else abs(pole)


def _count(poles: int) -> str:
    return "a pole" if poles == 1 else f"{poles} poles"


def _describe(poles: list[complex], dt: float) -> str:
    upper = sorted((p for p in poles if p.imag >= 0), key=lambda p: -p.real)
    places = [1 + dt * p if dt else p for p in upper[:_POLES_NAMED]]
    digits = 7 if dt else 4
    texts = [f"{p.real + 0:.{digits}g}" + (f" ± {p.imag:.4g}j" if p.imag else "") for p in places]
    more = " and more" if len(upper) > _POLES_NAMED else ""
    return f"{_count(len(poles))} at {'z' if dt else 's'} = {', '.join(texts)}{more}"
