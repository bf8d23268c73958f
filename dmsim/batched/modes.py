"""The poles of many loops, and their responses as sums of partial fractions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmsim.batched.linearization import reachabilities
from dmsim.linear import poles as careful
from dmsim.linear import response, stability
from dmsim.linear.arrays import EPS, Array, balancings, diagonal
from dmsim.linear.band import warp

# A pole is clear of a threshold, on which the careful path must decide, by this share.
CLEAR = 1e-6
# A pole is clearly not at the origin beyond this share of A's size. Where the band sets it aside
# anyway, only its sign matters, and the second share will do.
_OFF_ORIGIN, _SIGNED = 1e-6, 1e-10
# Rounding cannot move a pole across the boundary from this share of A's size away.
_SAFE = 1e-4


def reciprocals(values: Array) -> tuple[Array, Array]:
    """1/z and |1/z|², for less than a division and a modulus cost."""
    squared = 1 / (np.square(values.real) + np.square(values.imag))
    return values.conj() * squared, squared


class Fractions(NamedTuple):
    """S(s) = direct + Σ residues/(s − poles), for each of some cases.

    They are over (case, entry), (case, pole, entry) and (case, pole). The entries are those of a
    square matrix, row by row, or its diagonal. A sampled loop is in its bilinear image.
    """

    direct: Array
    residues: Array
    poles: Array

    def of(self, cases: Array) -> Fractions:
        return Fractions(self.direct[cases], self.residues[cases], self.poles[cases])

    def at(self, s: Array) -> Array:
        """Over (case, place, entry), for finite `s` over (case, place)."""
        return (1 / (s[..., None] - self.poles[:, None])) @ self.residues + self.direct[:, None]


class Block(NamedTuple):
    """Points that lie on a feedback path with one another, by their places, and their S."""

    members: list[int]
    fractions: Fractions

    def entries(self, pairs: list[tuple[int, int]]) -> Fractions:
        """Some entries of S, each by the places of its two points in the loop."""
        size, place = len(self.members), self.members.index
        chosen = [place(row) * size + place(column) for row, column in pairs]
        direct, residues, poles = self.fractions
        return Fractions(direct[:, chosen], np.ascontiguousarray(residues[..., chosen]), poles)


class Modes:
    """Loops of one structure. Poles are over (case, pole), in delta form, and `speeds` in rad/s.

    `low` is the campaign's band's low edge, and `lowest` that of any requirement's. `sound` says
    for each case whether these poles decide its stability beyond doubt, and `modal` whether the
    `blocks` are accurate. `removed` marks the poles at the origin that lie outside every loop,
    where no band sets them aside.
    """

    def __init__(
        self, systems: Array, states: int, coupled: Array, dt: float, low: float, lowest: float
    ) -> None:
        self.dt, self.low, count = dt, low, len(systems)
        self.sound, self.modal = np.ones((2, count), bool)
        self.blocks: list[Block] = []
        self._found: list[tuple[Array, ...]] = []
        for row in {row.tobytes(): row for row in coupled}.values():
            self._add(systems, states, row[:states], np.flatnonzero(row[states:]).tolist(), lowest)
        if (others := coupled[:, :states].sum(axis=0) == 0).any():
            self._add(systems, states, others, [], lowest)
        self.poles, self.not_stable, self.removed, self.scatter = map(
            np.hstack, zip(*self._found, strict=True)
        )
        self.in_s = _in_s(self.poles, dt)
        self.speeds = np.abs(self.in_s)
        self.sound &= ~(self.not_stable & (np.abs(self.speeds - low) < CLEAR * low)).any(axis=1)
        self.unstable = self.not_stable & (self.speeds >= low)

    def _add(self, systems: Array, n: int, own: Array, members: list[int], lowest: float) -> None:
        dt, k = self.dt, int(own.sum())
        if not k:  # No feedback passes through a point, or only with no dynamics.
            self.sound[:] = False
            self._found.append(
                tuple(np.zeros((len(systems), 0), t) for t in (complex, *[bool] * 3))
            )
            return
        places = np.r_[np.flatnonzero(own), n : systems.shape[1]]
        system = np.ascontiguousarray(systems[:, places[:, None], places])
        if dt:
            diagonal(system)[:, :k] -= 1.0
            system[:, :k] /= dt
        scales = balancings(system)
        system *= scales[:, None] / scales[:, :, None]
        a = system[:, :k, :k]
        size = np.abs(a).max(axis=(1, 2))[:, None]
        poles, vectors = np.linalg.eig(a) if members else (np.linalg.eigvals(a), a)
        poles = self._judged(poles.astype(complex), a, size, bool(members))
        if members:
            ports, scales = [k + i for i in members], scales[:, k:][:, members]
            b = system[:, :k][:, :, ports] / scales[:, None]
            c = system[:, ports][:, :, :k] * scales[:, :, None]
            d = systems[:, n:, n:][:, members][:, :, members]
            fractions = self._fractions(poles, vectors.astype(complex), b, c, d, size, lowest)
            self.blocks.append(Block(members, fractions))

    def _judged(self, poles: Array, a: Array, size: Array, in_loop: bool) -> Array:
        """Record which poles are not stable, as the careful path would. Put some at the origin."""
        dt, low, speeds = self.dt, self.low, np.abs(poles)
        error = careful.ROUNDING * np.maximum(size, 1 / dt if dt else 0.0)
        scatter = stability._SCATTER * size + error
        still = speeds <= np.minimum(stability._ORIGIN * size + error, careful.STILL)
        aside = low > scatter
        doubtful = ~still & (speeds < np.where(aside, _SIGNED, _OFF_ORIGIN) * size)
        # With no band above it, a pole at the origin counts unless no point can move it.
        removed = still & ~aside
        doubtful |= removed & (in_loop | (poles != 0) | (error > stability._MOST_ROUNDING))
        poles = np.where(still, 0.0, poles)
        growth = poles.real + dt / 2 * speeds**2 * ~still
        doubtful |= ~still & (np.abs(growth) < CLEAR * speeds)
        self.sound &= ~doubtful.any(axis=1) & np.isfinite(speeds).all(axis=1)
        if not in_loop:  # In a loop, the accuracy of the modal form vouches for this.
            near = (growth > -_SAFE * size) & (growth < 0) & (speeds >= low / 2)
            for case in np.flatnonzero(near.any(axis=1) & self.sound).tolist():
                self.sound[case] = not careful.rounding_could_destabilize(
                    a[case], poles[case], dt, low
                )
        found = poles, (growth >= 0) & ~removed, removed, np.broadcast_to(scatter, poles.shape)
        self._found.append(found)
        return poles

    def _fractions(
        self, poles: Array, vectors: Array, b: Array, c: Array, d: Array, size: Array, low: float
    ) -> Fractions:
        """The partial fractions, under the careful path's test of their accuracy."""
        inverse, half = _inverses(vectors), self.dt / 2
        residues = (c @ vectors).swapaxes(1, 2)[..., None] * (inverse @ b)[:, :, None]
        residues, direct = residues.reshape(*poles.shape, -1), d.reshape(len(d), -1)
        if half:
            ratios = 1 / (1 + half * poles)
            direct = direct - half * (ratios[:, None] @ residues)[:, 0].real
            poles, residues = poles * ratios, residues * (ratios * ratios)[..., None]
            size = size * np.abs(ratios).max(axis=1, keepdims=True) ** 2
        distances = np.maximum(np.abs(poles.real), warp(low or self.low, self.dt) - np.abs(poles))
        allowed = (distances * (response._MODAL_ERROR / EPS) / size).clip(
            max=response._MODAL_CONDITION
        )
        self.modal &= (np.abs(inverse).max(axis=2) < allowed).all(axis=1)
        return Fractions(direct, residues, poles)

    def alike_from(self, low: float) -> Array:
        """For each case, whether a band from `low` sets aside just what the campaign's does."""
        if low == self.low:
            return np.ones(len(self.poles), bool)
        moving = self.not_stable & (self.speeds >= low * (1 - CLEAR))
        still = (self.speeds == 0) & (self.removed | (low <= self.scatter))
        return ~(moving | still).any(axis=1)


def by_structure(systems: Array, states: int) -> Iterator[tuple[Array, Array]]:
    """Cases whose points are coupled alike, and for each point all that is in a loop with it."""
    leads = reachabilities(systems)
    mutual = leads[:, states:] & leads.swapaxes(1, 2)[:, states:]
    groups: dict[bytes, list[int]] = {}
    for case, each in enumerate(mutual):
        groups.setdefault(each.tobytes(), []).append(case)
    for cases in groups.values():
        yield np.array(cases), mutual[cases[0]]


def _in_s(poles: Array, dt: float) -> Array:
    return np.log(1 + dt * poles) / dt if dt else poles


def _inverses(matrices: Array) -> Array:
    """Each matrix's inverse, or NaN for one that has none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return matrices * np.nan
        return np.concatenate([_inverses(each) for each in np.array_split(matrices, 2)])
