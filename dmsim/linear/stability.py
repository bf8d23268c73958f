"""Nominal stability, and the split of a loop into the parts that its points can move."""

from __future__ import annotations

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from dmsim._notes import Note
from dmsim._notes.margins import (
    BLURRED_POLES,
    FIXED_POLES,
    INTEGRATORS_BELOW_BAND,
    SLOW_UNSTABLE,
    UNSTABLE,
)
from dmsim.linear.arrays import EPS, Array, diagonal, eigensystem, reachability
from dmsim.linear.band import Band
from dmsim.linear.loop import Loop
from dmsim.linear.origin import without_origin
from dmsim.linear.response import Response, delta_form

# A pole is at the origin if this relative change to each row of A can put it there.
_ORIGIN = 3e-13
# Less relative damping than this cannot be told from none.
_UNDAMPED = 1e-10
# Poles this much slower than the fastest get few digits from one eigenvalue problem.
_STIFF = 1e-7
# A pole slower than this, in rad/s, takes months to matter.
_SHARP = 1e-7
_POLES_NAMED = 4


class Parts(NamedTuple):
    """M = S + shift·I, as groups of points that lie on a feedback path with one another.

    Coupling that runs one way only, between groups, cannot change any margin. `groups` holds the
    positions of each group's points and its response, and is empty for an unstable loop.
    """

    stable: bool
    groups: list[tuple[list[int], Response]]
    notes: tuple[Note, ...]


def split(
    loop: Loop,
    names: tuple[str, ...],
    shift: float,
    band: Band | None,
    even_if_unstable: bool = False,
) -> Parts:
    """Decide stability, setting aside fixed poles at the origin and poles below the band.

    With `even_if_unstable`, even an unstable loop gets its groups.
    """
    low, at_origin, blur, found = band[0] if band else 0.0, 0, 0.0, []
    boundary: list[complex] = []
    chosen = [loop.points.index(name) for name in names]
    for states, points in _coupled(loop._system_at(names), len(loop.A)):
        key = tuple(states), low
        if key not in loop._blocks:  # Most analyses of one loop involve the same states.
            loop._blocks[key] = _Block.of(loop, states, low)
        block = loop._blocks[key].at([chosen[i] for i in points], shift)
        at_origin += block.removed
        boundary += block.boundary
        blur = max(blur, block.noise)
        if points:
            found.append((points, block))

    dt = loop.dt
    notes, origin = loop.notes, "z = 1" if dt else "s = 0"
    if at_origin:
        notes += (FIXED_POLES(poles=_count(at_origin), origin=origin),)
    if at_origin and blur > _SHARP:
        notes += (BLURRED_POLES(blur=blur),)
    slow = [pole for pole in boundary if _speed(pole, dt) < low]
    if still := slow.count(0):
        notes += (INTEGRATORS_BELOW_BAND(poles=_count(still), origin=origin),)
    if moving := [pole for pole in slow if pole]:
        growth = max(_in_s(pole, dt).real for pole in moving)
        doubling = math.log(2) / growth if growth > 0 else math.inf
        notes += (SLOW_UNSTABLE(modes=_describe(moving, dt), time_to_double=doubling),)
    if unstable := [pole for pole in boundary if _speed(pole, dt) >= low]:
        notes = (UNSTABLE(poles=_describe(unstable, dt)), *notes)
        found = found if even_if_unstable else []
    groups = [(points, Response(b.system, b.poles, b.vectors, dt, low)) for points, b in found]
    return Parts(not unstable, groups, notes)


def _coupled(system: Array, states: int) -> list[tuple[list[int], list[int]]]:
    """The states and the points of each group, then all other states."""
    direct = system[states:, states:]
    if states and np.count_nonzero(system) - np.count_nonzero(direct) == system.size - direct.size:
        return [(list(range(states)), list(range(len(system) - states)))]  # A, B and C are full.
    leads = reachability(system)
    mutual = leads[states:] & leads.T[states:]
    groups = {row.tobytes(): row for row in mutual}.values()
    found = [(g[:states].nonzero()[0].tolist(), g[states:].nonzero()[0].tolist()) for g in groups]
    others = (mutual[:, :states].sum(axis=0) == 0).nonzero()[0].tolist()
    return found + ([(others, [])] if others else [])


class _Block(NamedTuple):
    """The balanced system matrix of some states, its modes, and the poles that are not stable.

    `boundary` is None while that depends on which poles at the origin the points can move.
    """

    system: Array
    poles: Array
    vectors: Array
    boundary: Any
    dt: float
    accuracy: float
    noise: float
    removed: int = 0

    @classmethod
    def of(cls, loop: Loop, states: list[int], low: float) -> _Block:
        """These states with every point of the loop."""
        system, count, dt = loop._system, len(states), loop.dt
        if count < len(loop.A):
            index = np.array([*states, *range(len(loop.A), len(system))])
            system = system.take(index, 0).take(index, 1)
        system = delta_form(system, count, dt)
        a, accuracy = system[:count, :count], max(loop.accuracy, _ORIGIN)
        size = float(lapack.dlange("M", a)) if count else 0.0
        noise = 8 * EPS * max(size, 1 / dt if dt else 0.0)
        poles, vectors = eigensystem(a)
        # Rounding scatters a triple pole at the origin by the cube root of its own size.
        scatter = 1e-4 * size + noise
        if min(map(abs, poles.tolist()), default=math.inf) <= scatter:
            if low <= scatter:
                return cls(system, poles, vectors, None, dt, accuracy, noise)
            # The band sets them aside, whether or not they can be moved.
            poles[np.abs(poles) <= accuracy * size + noise] = 0.0
        return cls(
            system, poles, vectors, _boundary(poles, [noise] * count, dt), dt, accuracy, noise
        )

    def at(self, points: list[int], shift: float) -> _Block:
        """The block for M = S + shift·I at some points, less its fixed poles at the origin."""
        system, poles, vectors, boundary, dt, accuracy, noise, removed = self
        states = len(poles)
        if not points and boundary is not None:
            return self
        if points == list(range(len(system) - states)):
            system = system.copy()
        else:
            index = np.array([*range(states), *(states + i for i in points)])
            system = system.take(index, 0).take(index, 1)
        diagonal(system)[states:] += shift
        if boundary is None:
            system, removed = without_origin(system, states, accuracy, noise)
            states = len(system) - len(points)
            a, errors = system[:states, :states], [noise] * states
            poles, vectors = eigensystem(a) if removed else (poles, vectors)
            if states and np.abs(poles).min() < _STIFF * np.abs(a).max():
                poles, vectors, errors = _stiff_modes(a, poles, vectors, noise, dt)
            boundary = _boundary(poles, errors, dt)
        return _Block(system, poles, vectors, boundary, dt, accuracy, noise, removed)


def _boundary(poles: Array, errors: list[float], dt: float) -> list[complex]:
    """The poles that are unstable, or within their rounding error of it."""
    # For a sample time, the left side is (|z|² − 1)/(2·dt).
    return [
        pole
        for pole, error in zip(poles.tolist(), errors, strict=True)
        if pole.real + (dt / 2 * abs(pole) + _UNDAMPED) * abs(pole) >= -error
    ]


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
    error = np.r_[np.minimum(8 * EPS * spread.sum(axis=0) / overlap, noise), [noise] * len(fast)]
    return np.r_[1 / values[slow], poles[fast]], np.c_[right, vectors[:, fast]], error.tolist()


def _in_s(pole: complex, dt: float) -> complex:
    """A pole of the delta form, as the continuous pole that moves in the same way."""
    return cmath.log(1 + dt * pole) / dt if dt else pole


def _speed(pole: complex, dt: float) -> float:
    """The natural frequency of a pole of the delta form, in rad/s."""
    return abs(_in_s(pole, dt))


def _count(poles: int) -> str:
    return "a pole" if poles == 1 else f"{poles} poles"


def _describe(poles: list[complex], dt: float) -> str:
    upper = sorted({p for p in poles if p.imag >= 0}, key=lambda p: -p.real)
    places = [1 + dt * p if dt else p for p in upper[:_POLES_NAMED]]
    digits = 7 if dt else 4
    texts = [f"{p.real + 0:.{digits}g}" + (f" ± {p.imag:.4g}j" if p.imag else "") for p in places]
    more = " and more" if len(upper) > _POLES_NAMED else ""
    return f"{_count(len(poles))} at {'z' if dt else 's'} = {', '.join(texts)}{more}"
