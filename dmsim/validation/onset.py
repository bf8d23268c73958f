"""The least scale of a perturbation at which a simulation stops decaying."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from dmsim._errors import InputError
from dmsim.margins.perturbation import coefficients
from dmsim.margins.result import DiskMargin
from dmsim.validation.experiment import ABOVE, BELOW, Reading

LARGEST_SCALE = 10.0
_RESOLUTION = 0.009


class Onset(NamedTuple):
    """The scale, and the runs just below and above it. It is NaN if a run was unclear."""

    scale: float
    below: Reading | None = None
    above: Reading | None = None


def injectable(margin: DiskMargin, scale: float) -> bool:
    """Whether every f̂ is stable up to this scale, and has not passed through infinite gain."""
    try:
        factors = coefficients(margin, scale)
    except InputError:
        return False
    reach = scale * (1 + margin.skew) / 2
    return all(
        reach * (delta.real if len(factors[point][1]) == 1 else math.copysign(abs(delta), reach))
        < 1
        for point, delta in margin.delta.items()
    )


def find_onset(read: Callable[[float], Reading], margin: DiskMargin) -> Onset:
    """Step up to the first scale that fails, then close in on it. `read` should keep its runs."""
    if read(0.0).fails:
        return Onset(0.0, None, read(0.0))
    if read(BELOW).outcome != "decay":
        ladder = [0.25, 0.5, 0.75, BELOW]
    elif read(ABOVE).fails:
        ladder = [BELOW, ABOVE]
    else:  # A narrow range of scales may be unstable, with stability again beyond it.
        ladder = [BELOW, 1.01, ABOVE, *(ABOVE * 1.25**k for k in range(1, 11)), LARGEST_SCALE]
    low = 0.0
    for high in ladder:
        if not injectable(margin, high):
            high = 0.99 * 2 / (margin.alpha_upper * abs(1 + margin.skew))
            if high <= low or not read(high).fails:
                return Onset(math.inf)
        if read(high).fails:
            return _close_in(read, low, high)
        if read(high).outcome == "unclear" and high != 1.01:
            return Onset(math.nan)
        low = high
    return Onset(math.inf)


def _close_in(read: Callable[[float], Reading], low: float, high: float) -> Onset:
    def crossing() -> float:
        falls, rises = read(low).rate, read(high).rate
        if falls < 0 < rises:
            return low + (high - low) * falls / (falls - rises)
        return (low + high) / 2

    probes = 0
    while high - low > _RESOLUTION * high and high > 1e-3:
        # Aim just beside the interpolated crossing, so that two runs enclose it.
        aim = crossing() if probes < 4 else (low + high) / 2
        beside = 0.45 * _RESOLUTION * aim
        probe = aim - beside if aim - low > high - aim else aim + beside
        probe, probes = min(max(probe, low + beside / 2), high - beside / 2), probes + 1
        # So near the onset, a rate too small to be sure of still tells the side.
        decays = read(probe).outcome == "decay" or read(probe).rate < 0
        low, high = (probe, high) if decays else (low, probe)
    return Onset(crossing(), read(low), read(high))
