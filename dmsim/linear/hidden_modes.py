"""Lightly damped modes between the frequencies of a measurement.

Such a mode leaves its mark on the samples around it: a term r/(ω − p), which changes sign across
the mode and dies away on both sides. A spline smooths that over, but a local fit finds it.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dmsim.linear.arrays import Array

# Each run of this many samples is fitted by one pole and a polynomial of this degree. That leaves
# enough samples spare to tell a mode from noise.
_WINDOW, _DEGREE = 12, 5
# The pole counts only if the fit places it to within this share of the spacing of the samples.
_LOCATED = 0.05
# A mode that is wider than this share of the spacing shows in the samples themselves.
_NARROW = 0.5
# What the polynomial leaves must exceed this many times what it leaves in the quieter runs nearby.
_ABOVE_NOISE, _NEARBY = 5, 15
# Less than this, beside the response itself, is rounding error.
_ROUNDING = 1e-9
# Where the response is worked out, in half-widths from the mode's centre.
_ACROSS = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])


def hidden_modes(omega: Array, values: Array) -> tuple[Array, Array]:
    """Frequencies across each mode that the samples point to, and the matrix expected at each.

    Where the fit leaves the damping in doubt, it is taken to be light.
    """
    values, omega = values[omega > 0], omega[omega > 0]
    if len(omega) < _WINDOW:
        return omega[:0], values[:0]
    sizes = np.abs(values).max(axis=0) + 1e-300
    samples = sliding_window_view((values / sizes).reshape(len(omega), -1), _WINDOW, axis=0)
    logs = sliding_window_view(np.log(omega), _WINDOW)
    middle, half = (logs[:, -1:] + logs[:, :1]) / 2, (logs[:, -1:] - logs[:, :1]) / 2
    x = (logs - middle) / half
    basis = np.linalg.qr(x[:, :, None] ** np.arange(_DEGREE + 2), mode="complete")[0]
    # y = polynomial + r/(x − p) makes x·y − p·y a polynomial, which is linear in p.
    spare = basis[:, :, _DEGREE + 2 :]
    y, xy = samples @ spare, (samples * x[:, None]) @ spare
    left = np.linalg.norm(y, axis=(1, 2)) + 1e-150
    poles = (y.conj() * xy).sum(axis=(1, 2)) / left**2
    errors = np.linalg.norm(xy - poles[:, None, None] * y, axis=(1, 2)) / left
    nearby = sliding_window_view(np.pad(left, _NEARBY, mode="reflect"), 2 * _NEARBY + 1)
    noise = np.maximum(_ABOVE_NOISE * np.quantile(nearby, 0.2, axis=1), _ROUNDING)

    runs = np.arange(len(x))
    after = np.clip((x < poles.real[:, None]).sum(axis=1), 1, _WINDOW - 1)
    spacing = x[runs, after] - x[runs, after - 1]
    # Each run answers for its middle, and the first and the last for the data's ends too.
    central = (np.abs(after - _WINDOW / 2) <= 1) | (runs == 0) | (runs == runs[-1])
    found = central & (np.abs(poles.real) < 1) & (left > noise) & (errors < _LOCATED * spacing)
    found &= np.abs(poles.imag) < _NARROW * spacing

    frequencies, expected = [omega[:0]], [values[:0]]
    for k in np.flatnonzero(found):
        pole, width = poles[k], abs(poles[k].imag)
        width = max(width - errors[k], 0.1 * width, 1e-12)
        places = pole.real + width * _ACROSS
        fit = np.linalg.lstsq(_terms(x[k], pole), samples[k].T)[0]
        narrowed = complex(pole.real, np.copysign(width, pole.imag))
        frequencies.append(np.exp(middle[k] + half[k] * places))
        expected.append((_terms(places, narrowed) @ fit).reshape(-1, *sizes.shape) * sizes)
    return np.concatenate(frequencies), np.concatenate(expected)


def _terms(x: Array, pole: complex) -> Array:
    return np.column_stack([x[:, None] ** np.arange(_DEGREE + 1), 1 / (x - pole + 1e-15j)])
