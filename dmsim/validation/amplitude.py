"""How much of a margin is left as a manoeuvre grows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import Array
from dmsim.margins.disk import Disk
from dmsim.margins.result import DiskMargin
from dmsim.modeling.operating_point import OperatingPoint
from dmsim.simulation.forcing import Inputs
from dmsim.simulation.simulate import positive
from dmsim.validation.experiment import Experiment
from dmsim.validation.manoeuvre import Manoeuvre
from dmsim.validation.onset import find_onset
from dmsim.validation.verdict import why_not_injectable

if TYPE_CHECKING:
    import xarray as xr

_UPPER_BOUND = (
    "This is an upper bound on the nonlinear margin, found along one perturbation and one"
    " manoeuvre. Another of either may destabilize sooner."
)


def margin_vs_amplitude(
    op: OperatingPoint,
    margin: DiskMargin,
    sizes: Sequence[float] | Array,
    *,
    initial: Mapping[str, float] | None = None,
    inputs: Inputs = None,
) -> xr.Dataset:
    """The onset of `validate` for each of `sizes`, which multiply one manoeuvre.

    The result has, over `size`: `onset`; the `alpha`, `gain_margin_db` and `phase_margin_deg` of
    the perturbation at that scale; and the `outcome` just past it. These are upper bounds on the
    nonlinear margin, since only one perturbation is tried.
    """
    import xarray as xr

    if obstacle := why_not_injectable(op, margin):
        raise InputError(obstacle)
    factors = [positive(size, "Each size") for size in np.ravel(sizes)]
    if not factors:
        raise InputError("sizes is empty. Give the factors by which to multiply the manoeuvre.")
    manoeuvre = Manoeuvre.of(Experiment(op, margin), initial, inputs)
    onsets = [find_onset(cache(manoeuvre.scaled(size).response), margin) for size in factors]
    scales = np.array([onset.scale for onset in onsets])
    alphas = scales * margin.alpha_upper

    def of_disk(name: str) -> list[float]:
        return [
            a if math.isnan(a) else getattr(Disk(a, margin.skew), name) for a in alphas.tolist()
        ]

    outcomes = [
        o.above.outcome if o.above else "unclear" if math.isnan(o.scale) else "decay"
        for o in onsets
    ]
    variables = {
        "onset": (scales, "scale of the perturbation at which decay stops", "1"),
        "alpha": (alphas, "disk margin, upper bound", "1"),
        "gain_margin_db": (of_disk("gain_margin_db"), "disk gain margin, upper bound", "dB"),
        "phase_margin_deg": (of_disk("phase_margin_deg"), "disk phase margin, upper bound", "deg"),
    }
    return xr.Dataset(
        {
            name: ("size", values, {"long_name": long_name, "units": units})
            for name, (values, long_name, units) in variables.items()
        }
        | {"outcome": ("size", outcomes, {"long_name": "what the run does just past the onset"})},
        coords={"size": ("size", factors, {"long_name": "size of the manoeuvre", "units": "1"})},
        attrs={
            "note": _UPPER_BOUND,
            "linear_alpha": margin.alpha,
            "skew": margin.skew,
            "points": ", ".join(margin.points),
        },
    )
