"""Frequency bands, and the bilinear map that carries discrete loops to continuous time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import Array

Band: TypeAlias = tuple[float, float]

EVERYWHERE: Band = (0.0, math.inf)


def checked_band(band: Sequence[float] | None, dt: float = 0.0) -> Band | None:
    """A band in rad/s as two floats, or an error."""
    if band is None:
        return None
    try:
        low, high = (float(edge) for edge in band)
    except (TypeError, ValueError):
        raise InputError(f"band must be (low, high) in rad/s, not {band!r}.") from None
    if not 0 <= low < high:
        raise InputError(f"The band {band!r} is empty. It needs 0 <= low < high, in rad/s.")
    if low >= nyquist(dt):
        raise InputError(
            f"The band {band!r} is empty: it starts past the Nyquist frequency of"
            f" {nyquist(dt):.6g} rad/s. Lower it."
        )
    return low, high


def nyquist(dt: float) -> float:
    """The highest frequency, in rad/s, that a loop with this sample time has."""
    return math.pi / dt if dt else math.inf


def warp(frequency: float, dt: float) -> float:
    """The continuous frequency to which the bilinear map takes a discrete one."""
    if not dt:
        return frequency
    return 2 / dt * math.tan(frequency * dt / 2) if frequency < nyquist(dt) else math.inf


def unwarp(frequency: float, dt: float) -> float:
    """The inverse of `warp`."""
    if frequency == math.inf:
        return nyquist(dt)
    return 2 / dt * math.atan(frequency * dt / 2) if dt else frequency


def unwarp_each(frequencies: Array, dt: float) -> Array:
    """`unwarp` of an array."""
    return 2 / dt * np.arctan(frequencies * dt / 2) if dt else frequencies


def warped_band(band: Band | None, dt: float) -> Band:
    """The continuous frequencies that a band covers."""
    return EVERYWHERE if band is None else (warp(band[0], dt), warp(band[1], dt))


def on_edge(frequency: float, band: Band | None, dt: float) -> bool:
    """Whether a frequency lies where the band cuts the loop's frequencies short."""
    return band is not None and any(
        0 < edge < nyquist(dt) and math.isclose(frequency, edge, rel_tol=1e-9) for edge in band
    )
