"""Poles at s = 0 that no perturbation at the points can move, and their removal.

A rank test proposes each removal. It can mistake the slow pole of a stiff loop for one at the
origin, so nothing is removed unless the result passes `is_faithful` against the loop as given.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from dmsim.linear.arrays import Array, balancing, unpacked
from dmsim.linear.reduction import ALLOWANCE, Precision, Reduction, is_faithful

# A point does not reach a mode, or see it, if its coupling is below this share of its largest.
_UNCOUPLED = 1e-7
# In rad/s. A pole this slow takes centuries to double.
_NEVER = 1e-10


def without_origin(system: Array, states: int, precision: Precision, dt: float) -> Reduction:
    """The system less the poles at the origin that the points cannot move, if it has any."""
    whole = Reduction(system, states, 0, np.ones(len(system) - states))
    for reduction in reversed(list(_proposals(whole, precision, dt))):
        if is_faithful(reduction, whole, precision):
            return reduction
    return whole


def _proposals(whole: Reduction, precision: Precision, dt: float) -> Iterator[Reduction]:
    """Reductions that each remove more than the one before."""
    system, states = _without_hidden(whole.system, whole.states, precision)
    now = whole._replace(system=system, states=states, removed=whole.states - states)
    if now.removed:
        yield now
    # The filters add rounding of their own.
    coarse = Precision(ALLOWANCE * precision.relative, ALLOWANCE * precision.absolute)
    while len(now.scale) > 1 and (before := _nullity(now.a, precision)):
        for trial in _filtered(now, before, dt):
            system, states = _without_hidden(trial.system, trial.states, coarse)
            removed = now.removed + now.states + trial.filters[-1][0].sum() - states
            trial = trial._replace(system=system, states=states, removed=int(removed))
            if removed > now.removed and _nullity(trial.a, coarse) < before:
                yield (now := trial)
                break
        else:
            break
    # A zero that came from a transfer function's coefficients has more error than one rounding.
    loose = precision._replace(absolute=precision.absolute + min(1e3 * precision.absolute, _NEVER))
    if _nullity(now.a, loose):
        # Balancing spreads a residue that is only rounding error over B and C, as its square root.
        weak = np.sqrt(loose.absolute * np.abs(now.a).max())
        system, states = _without_hidden(now.system, now.states, loose, weak)
        if states < now.states:
            yield now._replace(
                system=system, states=states, removed=now.removed + now.states - states
            )


def _in_error_units(rows: Array, relative: float, absolute: float) -> Array:
    """Rows in units of their own uncertainty, so that a slow state is not lost beside a fast."""
    return rows / (relative * np.abs(rows).max(axis=1, keepdims=True) + absolute + 1e-300)


def _nullity(a: Array, precision: Precision) -> int:
    return int((linalg.svdvals(_in_error_units(a, *precision)) <= 1).sum()) if len(a) else 0


def _without_hidden(
    system: Array, states: int, precision: Precision, weak: float = 0.0
) -> tuple[Array, int]:
    """Remove, one by one, the modes at the origin that are unobservable or uncontrollable.

    This is the rank test of Popov, Belevitch and Hautus, on the system and then its transpose.
    A coupling below `weak` counts as none.
    """
    unchanged, transposed = 0, False
    while states and unchanged < 2:
        a, c = system[:states, :states], system[states:, :states]
        outputs = _in_error_units(c, ALLOWANCE * precision.relative, precision.absolute + weak)
        stacked = np.vstack([_in_error_units(a, *precision), outputs])
        _, strengths, directions = np.linalg.svd(stacked, full_matrices=False)
        if strengths[-1] <= 1:
            # Elimination, unlike a rotation, leaves the other states their own time scales.
            pivot = int(np.abs(directions[-1]).argmax())
            system = system.copy()
            system[:states] -= np.outer(directions[-1] / directions[-1, pivot], system[pivot])
            kept = np.arange(len(system)) != pivot
            system, states, unchanged = system[kept][:, kept], states - 1, 0
        else:
            system, transposed, unchanged = system.T, not transposed, unchanged + 1
    return (system.T if transposed else system), states


def _filtered(now: Reduction, nullity: int, dt: float) -> Iterator[Reduction]:
    """Systems with the same margins, in which a pole at the origin may have become hidden.

    An integrator that duplicates pitch angle is reached from the rate sensor and seen at the
    elevator, yet no gain at either moves it. Multiplying some outputs by (s + w)/s and the same
    inputs by s/(s + w) commutes with every perturbation, and cancels such a pole.
    """
    states = now.states
    a, b, c, d = unpacked(now.system, states)
    left, strengths, right = np.linalg.svd(a)
    reached = np.abs(left[:, -nullity:].T @ b).max(axis=0) > _UNCOUPLED * np.abs(b).max(axis=0)
    seen = np.abs(c @ right[-nullity:].T).max(axis=1) > _UNCOUPLED * np.abs(c).max(axis=1)
    if (reached & seen).any():
        return
    corner = float(np.median(strengths)) or 1.0
    if dt:  # In delta form, a pole beyond −2/dt is unstable.
        corner = min(corner, 1 / dt)
    for chosen in [reached] if (reached == ~seen).all() else [reached, ~seen]:
        pick = np.eye(len(d))[:, chosen]
        k = pick.shape[1]
        zeros, lead = np.zeros((k, k)), -corner * pick
        system = np.block(
            [
                [a, b @ lead, np.zeros((states, k)), b],
                [np.zeros((k, states)), -corner * np.eye(k), zeros, pick.T],
                [pick.T @ c, pick.T @ d @ lead, zeros, pick.T @ d],
                [c, d @ lead, corner * pick, d],
            ]
        )
        scale = balancing(system)
        yield now._replace(
            system=system * (scale / scale[:, None]),
            states=states + 2 * k,
            scale=now.scale / scale[-len(d) :],
            filters=(*now.filters, (chosen, corner)),
        )
