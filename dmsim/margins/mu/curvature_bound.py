"""Clearing short intervals with scalings that vary along them.

Where two singular values meet at the peak, a constant scaling clears only a sliver beside it, and
hundreds of eigenvalue problems would follow. Here log D runs linearly between knots. Over a step h,
the scaled matrix N then differs from its linear interpolation by at most h²/8·max‖N″‖. The norm of
that interpolation is largest at an end, and the modal form bounds N″. This is a proof too, and
needs no eigenvalues.
"""

from __future__ import annotations

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.linear.band import Band
from dmsim.linear.response import Response
from dmsim.margins.mu.upper_bound import best_scaling, norms

# Past this many knots, an eigenvalue problem is the cheaper proof.
_MOST_KNOTS = 400


def clear_by_curvature(
    response: Response, interval: Band, start: Array, height: float, level: float, tol: float
) -> bool:
    """Whether μ is proved to stay below `level` over an interval; `height` is the peak so far."""

    def knots(frequencies: Array, logs: Array) -> Array | None:
        """Rows of frequency, norm and log D, with D improved wherever it leaves no room."""
        matrices = response.at(frequencies)
        gains = norms(matrices, logs)
        for k in np.flatnonzero(gains > (height + level) / 2):
            scaled = best_scaling(matrices[k], logs[k], tol, level, near=True)
            gains[k], logs[k] = scaled.value, scaled.logs
            if scaled.value > (height + level) / 2:
                return None
        return np.column_stack([frequencies, gains, logs])

    ends = knots(np.array(interval), np.array([start, start]))
    if ends is None:
        return False
    left, right, count = ends[:1], ends[1:], 2
    while count < _MOST_KNOTS:
        unproved = (
            np.maximum(left[:, 1], right[:, 1]) + _interpolation_error(response, left, right)
            > level
        )
        if not unproved.any():
            return True
        left, right = left[unproved], right[unproved]
        guesses = (left + right) / 2
        middle = knots(guesses[:, 0], guesses[:, 2:])
        if middle is None:
            return False
        left, right, count = (
            np.vstack([left, middle]),
            np.vstack([middle, right]),
            count + len(left),
        )
    return False


def _interpolation_error(response: Response, left: Array, right: Array) -> Array:
    """How far N can stray from its linear interpolation between each pair of knots."""
    low, high, poles = left[:, :1], right[:, :1], response.poles
    change = np.ptp(right[:, 2:] - left[:, 2:], axis=1)  # The most that any ratio in D changes.
    scale = np.exp((left[:, 2:] + right[:, 2:]) / 2)
    outputs, inputs = response.modes
    residues = np.sqrt((scale**2 @ np.abs(outputs) ** 2) * (scale**-2 @ np.abs(inputs.T) ** 2))
    distances = np.abs(1j * np.clip(poles.imag, low, high) - poles)
    direct = np.linalg.norm(response.d * scale[:, :, None] / scale[:, None, :], axis=(1, 2))
    # Each mode's term of M, M′ and M″, in units of the step, combines with D's own change.
    steps, changes = (high - low) / distances, change[:, None]
    modes = (residues / distances * (2 * steps**2 + 2 * steps * changes + changes**2)).sum(axis=1)
    return np.exp(change / 2) * (modes + direct * change**2) / 8
