"""The least scale of a perturbation at which a simulation stops decaying."""

from __future__ import annotations

import math
from typing import NamedTuple

from dmsim._errors import InputError
from dmsim.margins.perturbation import coefficients
from dmsim.margins.result import DiskMargin
from dmsim.validation import thresholds as th
from dmsim.validation.experiment import Response
from dmsim.validation.runs import Runs


class Onset(NamedTuple):
    """The scale, and the runs just below and above it. It is NaN if a run was unclear."""

    scale: float
    below: Response | None = None
    above: Response | None = None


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


def find_onset(runs: Runs, margin: DiskMargin) -> Onset:
    """Step up to the first scale that fails, then bisect."""
    if runs(0.0).fails:
        return Onset(0.0, None, runs(0.0))
    scales: tuple[float, ...] = th.SCALES_BELOW
    if runs(th.BELOW).outcome == "decay":
        scales = (th.BELOW, th.ABOVE) if runs(th.ABOVE).fails else th.SCALES_ABOVE
    low = 0.0
    for high in scales:
        if not injectable(margin, high):
            high = th.SHORT_OF_INFINITE_GAIN * 2 / (margin.alpha_upper * abs(1 + margin.skew))
            if high <= low or not runs(high).fails:
                return Onset(math.nan if high > low and runs(high).error else math.inf)
        if runs(high).fails:
            return _bisect(runs, low, high)
        if runs(high).outcome == "unclear" and high != th.JUST_ABOVE:
            return Onset(math.nan)
        low = high
    return Onset(math.inf)


def _bisect(runs: Runs, low: float, high: float) -> Onset:
    """Narrow a range of scales whose low end decays and whose high end does not."""

    def crossing() -> float:
        falls, rises = runs(low).rate, runs(high).rate
        if falls < 0 < rises:
            return low + (high - low) * falls / (falls - rises)
        return (low + high) / 2

    probes = 0
    while high - low > th.ONSET_RESOLUTION * high and high > th.SMALLEST_SCALE:
        # Aim just beside the interpolated crossing, so that two runs enclose it.
        aim = crossing() if probes < th.INTERPOLATED_RUNS else (low + high) / 2
        beside = 0.45 * th.ONSET_RESOLUTION * aim
        probe = aim - beside if aim - low > high - aim else aim + beside
        probe, probes = min(max(probe, low + beside / 2), high - beside / 2), probes + 1
        if runs(probe).error:
            return Onset(math.nan)
        # This near the onset the outcome may be unclear, but the rate's sign still gives the side.
        decays = runs(probe).outcome == "decay" or runs(probe).rate < 0
        low, high = (probe, high) if decays else (low, probe)
    return Onset(crossing(), runs(low), runs(high))
