"""Nominal stability, and the split of a loop into the parts that its points can move."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from dmsim.margins.arrays import EPS, Array, balanced, diagonal, reachability
from dmsim.margins.band import Band
from dmsim.margins.loop import Loop
from dmsim.margins.origin import without_origin
from dmsim.margins.response import Response

# A pole is at the origin if this relative change to each row of A can put it there.
_ORIGIN = 3e-13
# Less relative damping than this cannot be told from none.
_UNDAMPED = 1e-10
# Poles this much slower than the fastest get few digits from one eigenvalue problem.
_STIFF = 1e-7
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


def split(
    loop: Loop, names: tuple[str, ...], shift: float, band: Band | None, regardless: bool = False
) -> Parts:
    """Decide stability, setting aside fixed poles at the origin and poles below the band.

    With `regardless`, even an unstable loop gets its groups.
    """
    n, dt = len(loop.A), loop.dt
    accuracy, low = max(loop.accuracy, _ORIGIN), band[0] if band else 0.0
    at_origin, found = 0, []
    boundary: list[complex] = []
    chosen = [loop.points.index(name) for name in names]
    for own, points in _coupled(loop._system_at(names), n):
        part, poles, vectors = _balanced_part(loop, own, [chosen[i] for i in points])
        states = len(own)
        diagonal(part)[states:] += shift
        size = float(lapack.dlange("M", part[:states, :states])) if states else 0.0
        noise = 8 * EPS * max(size, 1 / dt if dt else 0.0)
        slowest = min(map(abs, poles.tolist()), default=math.inf)
        # Rounding scatters a triple pole at the origin by the cube root of its own size.
        scatter, doubts = 1e-4 * size + noise, [noise] * states
        if slowest <= scatter < low:  # The band sets them aside, whether or not they can be moved.
            poles = np.where(np.abs(poles) <= accuracy * size + noise, 0j, poles)
        elif slowest <= scatter:
            part, removed = without_origin(part, states, accuracy, noise)
            if removed:
                at_origin, states = at_origin + removed, len(part) - len(points)
                poles, vectors = _modes(part[:states, :states])
            doubts = [noise] * states
            if states and np.abs(poles).min() < _STIFF * size:
                poles, vectors, doubts = _stiff_modes(
                    part[:states, :states], poles, vectors, noise, dt
                )
        # For a sample time, the left side is (|z|² − 1)/(2·dt).
        boundary += [
            pole
            for pole, doubt in zip(poles.tolist(), doubts, strict=True)
            if pole.real + dt / 2 * abs(pole) ** 2 >= -(doubt + _UNDAMPED * abs(pole))
        ]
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
    if unstable := [pole for pole in boundary if _speed(pole, dt) >= low]:
        note = f"The closed loop is unstable: {_describe(unstable, dt)}, on or beyond the boundary."
        notes, found = (note, *notes), found if regardless else []
    groups = [
        (points, Response(part, poles, vectors, dt, low)) for points, part, poles, vectors in found
    ]
    return Parts(not unstable, groups, notes)


def _coupled(system: Array, states: int) -> list[tuple[list[int], list[int]]]:
    """The states and the points of each group, then all other states."""
    direct = system[states:, states:]
    if states and np.count_nonzero(system) - np.count_nonzero(direct) == system.size - direct.size:
        return [(list(range(states)), list(range(len(system) - states)))]  # A, B and C are full.
    leads = reachability(system)
    mutual = leads[states:] & leads.T[states:]
    groups = {tuple(row.nonzero()[0].tolist()): None for row in mutual}
    found = [([i for i in g if i < states], [i - states for i in g if i >= states]) for g in groups]
    others = sorted(set(range(states)).difference(*groups))
    return found + ([(others, [])] if others else [])


def _balanced_part(loop: Loop, states: list[int], points: list[int]) -> tuple[Array, Array, Array]:
    """A new, balanced system matrix for some states and points, with its poles and eigenvectors.

    Most analyses of one loop involve the same states, so the work is kept with the loop.
    """
    key, count = tuple(states), len(states)
    if key not in loop._parts:
        system = loop._system
        if count < len(loop.A):
            index = np.array([*states, *range(len(loop.A), len(system))])
            system = system.take(index, 0).take(index, 1)
        if loop.dt:  # The delta form keeps the digits of poles that crowd z = 1.
            system = system.copy()
            diagonal(system)[:count] -= 1.0
            system[:count] /= loop.dt
        system = balanced(system)
        loop._parts[key] = system, *_modes(system[:count, :count])
    system, poles, vectors = loop._parts[key]
    if points == list(range(len(loop.points))):
        return system.copy(), poles, vectors
    index = np.array([*range(count), *(count + i for i in points)])
    return system.take(index, 0).take(index, 1), poles, vectors


def _modes(a: Array) -> tuple[Array, Array]:
    """Eigenvalues and right eigenvectors."""
    if not len(a):
        return np.zeros(0, complex), np.zeros((0, 0), complex)
    real, imag, _, parts, info = lapack.dgeev(a, compute_vl=0, lwork=64 * len(a) + 4200)
    if info:
        raise np.linalg.LinAlgError("The eigenvalue iteration did not converge.")
    # LAPACK keeps a complex pair's real and imaginary parts in neighbouring columns.
    signs, columns = np.sign(imag), np.arange(len(a))
    first = columns - (imag < 0)
    return real + 1j * imag, parts.take(first, 1) + parts.take(first + (imag != 0), 1) * (
        1j * signs
    )


def _stiff_modes(
    a: Array, poles: Array, vectors: Array, noise: float, dt: float
) -> tuple[Array, Array, list[float]]:
    """The modes with the slow ones taken from A⁻¹, and how far rounding can move each pole."""
    factors, pivots, singular = lapack.dgetrf(a)
    inverse = lapack.dgetri(factors, pivots)[0]
    if singular or not np.isfinite(inverse).all():
        return poles, vectors, [noise] * len(poles)
    values, left, right = linalg.eig(inverse, left=True)
    slow = np.abs(values) > np.sqrt(np.abs(values).max() / np.abs(poles).max())
    left, right = left[:, slow], right[:, slow]
    spread = np.abs(left) * ((np.abs(a) + (np.eye(len(a)) / dt if dt else 0.0)) @ np.abs(right))
    # The floor keeps a repeated pole, whose two vectors are orthogonal, from seeming unknown.
    overlap = np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-8)
    fast = np.argsort(np.abs(poles))[slow.sum() :]
    doubt = np.r_[np.minimum(8 * EPS * spread.sum(axis=0) / overlap, noise), [noise] * len(fast)]
    return np.r_[1 / values[slow], poles[fast]], np.c_[right, vectors[:, fast]], doubt.tolist()


def _speed(pole: complex, dt: float) -> float:
    """The natural frequency of a pole of the delta form, in rad/s."""
    return float(abs(np.log(1 + dt * pole))) / dt if dt else abs(pole)


def _count(poles: int) -> str:
    return "a pole" if poles == 1 else f"{poles} poles"


def _describe(poles: list[complex], dt: float) -> str:
    upper = sorted({p for p in poles if p.imag >= 0}, key=lambda p: -p.real)
    places = [1 + dt * p if dt else p for p in upper[:_POLES_NAMED]]
    digits = 7 if dt else 4
    texts = [f"{p.real + 0:.{digits}g}" + (f" ± {p.imag:.4g}j" if p.imag else "") for p in places]
    more = " and more" if len(upper) > _POLES_NAMED else ""
    return f"{_count(len(poles))} at {'z' if dt else 's'} = {', '.join(texts)}{more}"
