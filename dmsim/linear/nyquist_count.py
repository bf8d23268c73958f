"""Nyquist's criterion for a loop of a measured part and a model whose unstable poles are known.

Multiplying det(I + L) by (s − p)/(s + p̄) for each unstable pole p leaves its size alone, and gives
a function with no unstable pole, whose zeros are the closed loop's poles. If those are all stable
too, it has minimum phase: by Bode's relation its phase at low frequency is 90° for each 20 dB a
decade of slope. Each unstable one adds 180° to that. A sampled loop is taken to the w-plane.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmsim._notes import Note
from dmsim._notes.tables import NYQUIST_UNSTABLE, UNSTABLE_POLES_UNCHECKED
from dmsim.linear.arrays import EPS, Array, eigenvalues
from dmsim.linear.band import nyquist, unwarp_each
from dmsim.linear.delayed_system import DelayedSystem, cut_open, response_of
from dmsim.linear.frequency_data import turned
from dmsim.linear.poles import STILL, counted

# A pole with less relative damping than the first, of either sign, lies on the boundary. It is
# moved to the second, as is one that is barely unstable, so that the phase can be followed past it.
_UNDAMPED, _LEAST_DAMPING = 1e-7, 1e-3
# The phase is also checked at these multiples of a pole's half-width from its frequency.
_AROUND_POLE = np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9])
# The slope at low frequency is fitted over this ratio of frequencies, at this many of them.
_SLOPE_SPAN, _SLOPE_SAMPLES = 2.0, 20
# A count means something only if it is this near to a whole number.
_WHOLE = 0.3
# The model is known below the data too. It is followed down to this share of their first
# frequency, in this many steps, but stays this many times above the poles that count as still.
_BELOW, _STEPS_BELOW, _ABOVE_STILL = 1e-3, 150, 10


def nyquist_notes(
    model: Any, part: str, loop: Callable[[Array], Array], grid: Array, dt: float
) -> list[Note]:
    """A note unless the data show that the loop stabilizes the `model`, which is its `part`.

    `loop` gives L at frequencies up to the end of the `grid`, indexed [frequency, output, input].
    """
    grid, poles = grid[grid > 0], _poles(model, part, dt)
    unstable = poles[poles.real > np.maximum(_UNDAMPED * np.abs(poles), STILL)]
    has_inner_loop = not np.allclose(_inner_loop(model, grid), 1)
    if len(grid) < 2 or not (unstable.size or has_inner_loop):
        return []

    def unchecked(reason: str) -> list[Note]:
        what = f"has {counted(len(unstable))} beyond the stability boundary"
        what = "has a delay in a loop of its own, and may be unstable" if has_inner_loop else what
        return [UNSTABLE_POLES_UNCHECKED(part=part, what=what, reason=reason)]

    low, high = _warped(grid[[0, -1]], dt)
    gains = np.linalg.eigvals(loop(grid[-1:])[0])
    if (np.abs(unstable) > high).any():
        return unchecked("the data end below the frequency of such a pole")
    if np.abs(gains).max() >= 1 and not math.isclose(grid[-1], nyquist(dt)):
        return unchecked("the loop's gain is still above 1 where the data end")

    moved = poles[poles.real > -_UNDAMPED * np.abs(poles)]
    mirrors = 1j * moved.imag - np.maximum(moved.real, _LEAST_DAMPING * np.abs(moved))

    def factors(frequencies: Array) -> Array:
        s = 1j * _warped(frequencies, dt)[:, None]
        return (s - moved) / (s - mirrors)

    def characteristic(frequencies: Array) -> Array:
        difference = np.linalg.det(np.eye(len(gains)) + loop(frequencies))
        return difference * _inner_loop(model, frequencies) * factors(frequencies).prod(axis=1)

    # Above the data the gain is taken to stay below 1, so the phase returns to 0 the short way.
    top = np.angle(np.r_[1 + gains, factors(grid[-1:])[0], _inner_loop(model, grid[-1:])]).sum()

    def count_from(omega: Array) -> float:
        """The unstable closed-loop poles that are faster than the first of these frequencies."""
        turn = turned(lambda w: characteristic(w)[:, None, None], _around(poles, omega, dt))
        return (top - turn) / math.pi - _slope(characteristic, omega) / 2

    # A mode near the start of the data falsifies the slope there, and below them the measured part
    # is a guess. So a verdict needs the count from both places.
    lowest = min(max(_BELOW * grid[0], _ABOVE_STILL * STILL), grid[0])
    within = count_from(grid)
    whole = count_from(np.union1d(np.geomspace(lowest, grid[0], _STEPS_BELOW), grid))
    count = np.round(whole)
    agree = count >= 0 and np.sign(np.round(within)) == np.sign(count)
    if not (agree and abs(whole - count) < _WHOLE):
        return unchecked("the count of encirclements depends on what lies below the data")
    if count:
        return [NYQUIST_UNSTABLE(part=part, poles=counted(int(count)))]
    if (np.abs(unstable) < low).any():
        return unchecked("the data start above the frequency of such a pole")
    return []


def _poles(model: Any, part: str, dt: float) -> Array:
    """The model's poles in the s-plane or the w-plane. One that entries share counts once."""
    import control

    if isinstance(model, control.TransferFunction):
        pairs = zip(model.num_array.flat, model.den_array.flat, strict=True)
        # Stable lags make it proper, so that it can be realized.
        for _ in range(max(len(num) - len(den) for num, den in pairs)):
            lagged = [[np.convolve(den, [1, 0 if dt else 1]) for den in row] for row in model.den]
            model = control.tf(model.num, lagged, model.dt)
    a = cut_open(model, f"The {part}")[0].a
    poles = np.array(eigenvalues(a) if len(a) else [], complex)
    if not dt:
        return poles
    poles = poles[np.abs(poles + 1) > EPS]  # z = −1 is at infinity.
    return 2 / dt * (poles - 1) / (poles + 1)


def _inner_loop(model: Any, frequencies: Array) -> Array:
    """The return difference around a model's own delays, which is 1 unless it feeds them back."""
    import control

    if not isinstance(model, DelayedSystem):
        return np.ones(len(frequencies))
    whole = response_of(control.ss(*model.cut[:4], model.dt), frequencies)
    lags = np.exp(-1j * np.outer(frequencies, [*model.delays.values()]))
    around = lags[:, :, None] * whole[:, model.noutputs :, model.ninputs :]
    return np.linalg.det(np.eye(len(model.delays)) - around)


def _warped(frequencies: Array, dt: float) -> Array:
    """Frequencies as they lie in the w-plane, where the Nyquist frequency is at infinity."""
    return 2 / dt * np.abs(np.tan(frequencies * dt / 2)) if dt else frequencies


def _around(poles: Array, grid: Array, dt: float) -> Array:
    """The grid, with frequencies on both flanks of each resonance, and none on an undamped one."""
    poles = poles[poles.imag > 0]
    widths = np.abs(poles.real)
    undamped = widths <= _UNDAMPED * np.abs(poles)
    widths = np.r_[widths[~undamped], _LEAST_DAMPING * np.abs(poles)]
    flanks = (np.r_[poles.imag[~undamped], poles.imag] + np.outer(_AROUND_POLE, widths)).ravel()
    flanks = unwarp_each(flanks, dt)
    fine = np.union1d(grid, flanks[(grid[0] < flanks) & (flanks < grid[-1])])
    distances = np.abs(_warped(fine, dt)[:, None] / poles.imag[undamped] - 1)
    return fine[(distances > _UNDAMPED).all(axis=1)]


def _slope(function: Callable[[Array], Array], grid: Array) -> float:
    """The slope of a function's size at the start of the grid, in units of 20 dB a decade."""
    omega = np.geomspace(grid[0], min(_SLOPE_SPAN * grid[0], grid[-1]), _SLOPE_SAMPLES)
    sizes = np.log(np.abs(function(omega)))
    return float(np.polyfit(np.log(omega), sizes, 1)[0]) if np.isfinite(sizes).all() else math.nan
