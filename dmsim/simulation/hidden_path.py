"""A feedback path that small signals do not reach, as behind coarse rounding or a dead zone.

The loop gain is estimated from short pulses of growing size. A hidden path shows as a second linear
range, in which the gain is higher. A saturation lowers the gain, and a smooth nonlinearity goes on
changing it as the signal grows, so neither is taken for one.
"""

from __future__ import annotations

import numpy as np

from dmsim._notes import Note
from dmsim._notes.simulation import HIDDEN_PATH
from dmsim.linear.arrays import Array
from dmsim.simulation.engine import Engine
from dmsim.simulation.small_signal import PULSE_SAMPLES, NoiseFloor, pulse_step, pulsed, tap_sizes

# The pulses, as shares of the tap's size. One that shows more gain is doubled up to this many times
# in search of the second linear range.
_PULSES, _DOUBLINGS = (1e-2, 1e-1, 1.0), 4
# A run is three periods of the worst frequency. It is weighted by an exponential that falls by this
# many e-folds more than the response grows, so that it need not have died away.
_RECORDS, _FADE = 60, 6.0
# One pulse tells the gain between these multiples of the worst frequency.
_NEAR = (0.25, 3.0)
# The gain has risen if it is up by the first share, and by the second figure times the relative
# noise. That matters if it moves S by the third share of its peak, 0.2 dB in a margin of 6 dB.
_LEAST_RISE, _ABOVE_NOISE, _MATTERS = 0.01, 10, 0.03
# The loop is linear again if doubling the pulse alters the change in gain by less than this share.
# A smooth nonlinearity alters it by a half or more. The response itself must double too, within the
# same share.
_SETTLED = 0.25


def hidden_path_notes(
    engine: Engine,
    tap: int,
    frequencies: Array,
    sensitivity: Array,
    share: float,
    noise: NoiseFloor,
) -> list[Note]:
    """A warning if a tap's loop has more gain than was measured with `share` of the tap's size.

    `sensitivity` is the measured S of that tap alone, at `frequencies`.
    """
    distance = np.abs(sensitivity - 0.5)
    worst = float(frequencies[distance.argmax()])
    near = (_NEAR[0] * worst <= frequencies) & (frequencies <= _NEAR[1] * worst)
    step, measured = pulse_step(engine, worst), sensitivity[near]
    size = float(tap_sizes(engine, [tap], step)[0])

    def response(pulse: float) -> Array:
        try:
            history = pulsed(engine, [tap], np.array([pulse * size]), step, _RECORDS)
        except Exception:  # A model may refuse a large signal, which says nothing of its gain.
            return np.zeros(0)
        return history.before[:, tap] / (pulse * size)

    small = response(share)
    if len(small) <= _RECORDS or not (peak := np.abs(small).max()):
        return []
    least = 1 + max(_LEAST_RISE, _ABOVE_NOISE * noise.level / (share * peak))

    def gain_ratio(large: Array) -> Array:
        # A response that starts the other way is an unstable plant's, whose feedback is clipped.
        start = slice(PULSE_SAMPLES + 1)
        if len(large) <= PULSE_SAMPLES or large[start] @ small[start] < 0:
            return np.ones(len(measured))
        growth = np.log(max(np.abs(large).max() / peak, 1.0))
        s = (_FADE + growth) / (len(large) * step) + 1j * frequencies[near]
        gains = [_loop_gain(each, step, engine.dt, s) for each in (large, small[: len(large)])]
        return gains[0] / gains[1]

    def harmful(ratio: Array) -> Array:
        change = np.abs(1 / (1 + ratio * (1 / measured - 1)) - measured)
        return (np.abs(ratio) > least) & (change > _MATTERS * distance.max())

    for pulse in (each for each in _PULSES if each > share):
        large = response(pulse)
        for _ in range(_DOUBLINGS):
            last, before = large, gain_ratio(large)
            if not (where := harmful(before)).any():
                break
            large = response(pulse := 2 * pulse)
            ratio = gain_ratio(large)
            settled = np.abs(ratio - before)[where].max() < _SETTLED * abs(ratio - 1)[where].max()
            if settled and (where := where & harmful(ratio)).any() and _alike(last, large):
                gain = float(np.median(np.abs(ratio[where])))
                return [HIDDEN_PATH(point=engine.model.taps[tap], size=pulse * size, gain=gain)]
    return []


def _alike(first: Array, second: Array) -> bool:
    """Whether two responses build up alike, which they do not if they run away in saturation."""
    count = min(len(first), len(second))
    one, other = (np.maximum.accumulate(np.abs(each[:count])) for each in (first, second))
    return bool((np.abs(one - other) <= _SETTLED * np.maximum(one, other))[PULSE_SAMPLES:].all())


def _loop_gain(response: Array, step: float, dt: float, s: Array) -> Array:
    """L(s), from the Laplace transforms of a unit pulse and of the response to it."""
    returned = step * np.exp(-np.outer(s, step * np.arange(len(response)))) @ response
    integral = dt / (1 - np.exp(-s * dt)) if dt else 1 / s
    added = integral * (1 - np.exp(-s * PULSE_SAMPLES * step))
    return -returned / (returned + added)
