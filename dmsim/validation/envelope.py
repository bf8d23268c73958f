"""What a large or nonlinear response does in the long run, read from its envelope."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.validation import thresholds as th


class Trend(NamedTuple):
    """An outcome, whether it is final or needs a longer run, and the latest rate and frequency."""

    outcome: str
    final: bool
    rate: float
    frequency: float


def trend(
    record: Array, step: float, peak: float, slowest: float, steady: float, chatter: float
) -> Trend:
    """The trend of a record, indexed [time, channel], over which the forcing is constant.

    `peak` is the largest size the response has had. Motion slower than `slowest` rad/s is drift;
    with 0, only a ramp is. An envelope that changes by less than the share `steady` from one window
    to the next is a limit cycle, unless it is smaller than `chatter`.
    """
    length = len(record) // th.WINDOWS
    windows = record[len(record) - th.WINDOWS * length :].reshape(th.WINDOWS, length, -1)
    # The taper makes a window's size indifferent to the phase at which it starts.
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length)[:, None] ** 2
    basis = np.polynomial.legendre.legvander(
        np.linspace(-1, 1, length), th.DRIFT_DEGREE if slowest else 1
    )
    basis = np.linalg.qr(basis * taper)[0]
    waves = windows * taper
    waves = waves - basis @ (basis.T @ waves)
    sizes = np.sqrt((waves**2).mean(axis=(1, 2))) + 1e-300
    # The logarithmic growth over each of the last two steps from window to window.
    _, earlier, last = np.diff(np.log(sizes)).tolist()
    # Zero padding interpolates the spectrum, to place its peak between the lines.
    power = (np.abs(np.fft.rfft(waves[-1], 32 * length, axis=0)) ** 2).sum(axis=1)
    frequency = 2 * math.pi * int(power.argmax()) / (32 * length * step)

    def found(outcome: str, final: bool = True) -> Trend:
        return Trend(outcome, final, last / (length * step), frequency)

    rising = min(earlier, last) > steady
    if frequency < slowest or sizes[-1] < max(th.NEGLIGIBLE * peak, chatter):
        return found("decay")
    if sizes[-1] < th.DIED_AWAY * peak:
        exponential = rising and abs(last - earlier) < th.EXPONENTIAL * last
        return found("growth" if exponential else "decay")
    if rising:
        return found("growth" if last > (1 - th.EXPONENTIAL) * earlier else "limit cycle")
    if max(abs(earlier), abs(last)) <= steady or (earlier > steady and abs(last) <= steady):
        return found("limit cycle")
    if max(earlier, last) < -steady and last < th.STEADY_DECAY * earlier:
        return found("decay")
    # The decay is slowing, toward zero or toward a limit cycle, or the envelope wanders.
    falling = max(earlier, last) < -steady and last < th.SLOWING_DECAY * earlier
    return found("decay" if falling else "limit cycle", final=False)
