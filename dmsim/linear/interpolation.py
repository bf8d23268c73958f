"""A sensitivity between the frequencies at which it was measured."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmsim.linear.arrays import Array

# With fewer samples, half of them are too few for a cubic spline, and no interval is trusted.
_FEWEST_TO_CHECK = 8


class Interpolant:
    """S + shift·I, from cubic splines over the logarithm of frequency.

    S peaks sharply where I + L is smooth, and the reverse holds at a resonance of the plant. Each
    interval therefore uses a spline of whichever better predicts samples that it was not given.
    `errors` is that error for each interval, as a share of the largest value.
    """

    def __init__(self, omega: Array, values: Array, shift: float) -> None:
        self._offset = 0.0 if omega[0] else omega[1]
        self._knots, self._shift = np.log(omega + self._offset), shift * np.eye(values.shape[-1])
        self._splines = [_spline(self._knots, form) for form in (values, _inverse(values))]
        errors = np.zeros((2, len(omega)))
        sizes = np.abs(values + self._shift).max(axis=0)
        # Entries that are only noise are measured against their row and column instead.
        sizes = np.maximum(
            sizes, 1e-3 * np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal())) + 1e-300
        )
        for first in (0, 1) if len(omega) >= _FEWEST_TO_CHECK else ():
            given = np.arange(len(omega)) % 2 == first
            given[[0, -1]] = True
            knots, places = self._knots[given], self._knots[~given]
            direct = _spline(knots, values[given])(places)
            inverted = _inverse(_spline(knots, _inverse(values[given]))(places))
            errors[:, ~given] = (np.abs([direct, inverted] - values[~given]) / sizes).max(
                axis=(2, 3)
            )
        errors = np.maximum(errors[:, 1:], errors[:, :-1])
        self._inverted = errors[1] < errors[0]
        self.errors = (
            errors.min(axis=0) if len(omega) >= _FEWEST_TO_CHECK else np.ones(len(omega) - 1)
        )

    def interval(self, frequencies: Array) -> Array:
        """The interval between samples in which each frequency lies."""
        found = np.searchsorted(self._knots, np.log(frequencies + self._offset)) - 1
        return np.clip(found, 0, len(self._knots) - 2)

    def __call__(self, frequencies: Array) -> Array:
        places = np.log(frequencies + self._offset)
        values, inverted = self._splines[0](places), self._inverted[self.interval(frequencies)]
        if inverted.any():
            values[inverted] = _inverse(self._splines[1](places[inverted]))
        return values + self._shift


def _spline(knots: Array, values: Array) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values)


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # At a pole of L. The other spline will be chosen there.
        return np.linalg.pinv(matrices)
