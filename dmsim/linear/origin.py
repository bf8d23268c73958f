"""Poles at s = 0 that no perturbation at the points can move, and their removal."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from dmsim.linear.arrays import EPS, Array, balanced, eigenvalues, unpacked
from dmsim.linear.response import response_and_error


def without_origin(system: Array, states: int, accuracy: float, noise: float) -> tuple[Array, int]:
    """The system less its poles at the origin that the points cannot move, and their number."""
    points = len(system) - states
    reduced, left = _without_hidden(system, states, accuracy, noise)
    if points and left < states and not _same_response(system, reduced, points, accuracy, noise):
        reduced, left = system, states
    system = reduced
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


def _same_response(
    whole: Array, reduced: Array, points: int, accuracy: float, noise: float
) -> bool:
    """Whether the poles that were removed did nothing for the response.

    A rank test alone can take a stiff loop's slow pole for one at the origin, and dropping that
    would raise the margin.
    """
    n, k = len(whole) - points, len(reduced) - points
    a, b, c, _ = unpacked(whole, n)
    removed = np.sort(np.abs(eigenvalues(a)))[n - k - 1]
    kept = np.abs(eigenvalues(reduced[:k, :k])) if k else np.zeros(0)
    near = max(2 * removed, 30 * noise, 1e-300)
    value, error = response_and_error(whole, n, near)
    # So near a pole, the data's own errors are magnified.
    residue = noise * np.abs(b).max() * np.abs(c).max() / (np.abs(a).max() + 1e-300)
    allowed = 1e-3 * np.abs(value).max() + 30 * accuracy * error + residue / near
    if (np.abs(value - response_and_error(reduced, k, near)[0]) > allowed).any():
        return False
    # Where the other poles act, they must not be: such a loop's slow poles could be anywhere.
    others = kept[kept > min(near, 1e-3 * kept.max(initial=0.0))]
    frequency = others.min() if len(others) else np.abs(a).max() + near
    value, error = response_and_error(whole, n, frequency)
    change = np.abs(value - response_and_error(reduced, k, frequency)[0]) + 1e3 * EPS * error
    return bool(change.max() <= 1e-3 * np.abs(value).max())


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
