"""The variables of the stored result. docs/format.md is the same table in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

FORMAT = 1
STATUSES = ("ok", "unstable", "no_trim", "error", "timeout", "pending")
VERDICTS = ("confirmed", "contradicted", "inconclusive", "not_applicable")
SCALES = (0.95, 1.05)
SEARCH_PREFIX = "search_"
FOUND_PER_SEARCH = 3


class Variable(NamedTuple):
    """One stored variable. `dims` leaves out the cases; text has no `units`."""

    dims: tuple[str, ...]
    units: str | None
    long_name: str


_EACH = ("analysis",)
_SIZES = ("analysis", "amplitude_size")
_RESPONSE = ("point", "point_in", "tone")

MARGINS = {
    "status": Variable((), None, "status of the case"),
    "message": Variable((), None, "why the case has its status"),
    "alpha": Variable(_EACH, "1", "guaranteed disk margin"),
    "alpha_upper": Variable(_EACH, "1", "size of a destabilizing perturbation"),
    "frequency": Variable(_EACH, "rad/s", "critical frequency"),
    "gain_margin_db": Variable(_EACH, "dB", "disk gain margin"),
    "phase_margin_deg": Variable(_EACH, "deg", "disk phase margin"),
    "delta_real": Variable(("analysis", "point"), "1", "worst perturbation, real part"),
    "delta_imag": Variable(("analysis", "point"), "1", "worst perturbation, imaginary part"),
    "notes": Variable(_EACH, None, "what qualifies the margin"),
    "classical_gain_low": Variable(_EACH, "1", "classical lower gain limit"),
    "classical_gain_high": Variable(_EACH, "1", "classical upper gain limit"),
    "classical_gain_margin_db": Variable(_EACH, "dB", "classical gain margin"),
    "classical_phase_margin_deg": Variable(_EACH, "deg", "classical phase margin"),
    "classical_delay_margin": Variable(_EACH, "s", "classical delay margin"),
    "trim": Variable(("signal",), "see signal_unit", "value at the trim"),
    "dt": Variable((), "s", "sample time of the loop, 0 if continuous"),
    "loop_notes": Variable((), None, "notes on the trim and the loop"),
    "slack": Variable(("requirement", "analysis"), "1", "disk margin beyond the requirement"),
    "outcome": Variable(("requirement",), None, "outcome of the requirement"),
}
LOOPS = {
    "linear": {
        "loop_a": Variable(("loop_state", "loop_state_in"), "mixed", "A of the sensitivity"),
        "loop_b": Variable(("loop_state", "point_in"), "mixed", "B of the sensitivity"),
        "loop_c": Variable(("point", "loop_state_in"), "mixed", "C of the sensitivity"),
        "loop_d": Variable(("point", "point_in"), "mixed", "D of the sensitivity"),
        "loop_accuracy": Variable((), "1", "relative error of the matrices, 0 if only rounding"),
    },
    "measured": {
        "response_frequency": Variable(("tone",), "rad/s", "frequency of the measured response"),
        "response_real": Variable(_RESPONSE, "mixed", "measured open loop, real part"),
        "response_imag": Variable(_RESPONSE, "mixed", "measured open loop, imaginary part"),
        "response_quality": Variable(("tone",), "1", "quality of the measurement"),
    },
}
VALIDATION = {
    "verdict": Variable(_EACH, None, "verdict of the simulation"),
    "verdict_reason": Variable(_EACH, None, "reason for the verdict"),
    "simulated_frequency": Variable(_EACH, "rad/s", "frequency measured in simulation"),
    "onset": Variable(_EACH, "1", "least scale of the perturbation that stops the decay"),
}
AMPLITUDE = {
    "amplitude_onset": Variable(_SIZES, "1", "onset at this size of the manoeuvre"),
    "amplitude_alpha": Variable(_SIZES, "1", "upper bound on the nonlinear disk margin"),
    "amplitude_gain_margin_db": Variable(_SIZES, "dB", "gain margin at the onset"),
    "amplitude_phase_margin_deg": Variable(_SIZES, "deg", "phase margin at the onset"),
    "amplitude_outcome": Variable(_SIZES, None, "what the run did at the onset"),
}
OVER_CASES = MARGINS | LOOPS["linear"] | LOOPS["measured"] | VALIDATION | AMPLITUDE

# All that the file holds of its cases while they are running. The rest is in the batches.
OUTLINE = ("status", "message", "alpha")

RUNS = {
    "run_case": Variable((), "1", "number of the simulated case"),
    "run_analysis": Variable((), None, "analysis whose perturbation was injected"),
    "run_outcome": Variable(("run_scale",), None, "what the run did"),
    "run_time": Variable(("run_scale", "run_step"), "s", "time"),
    "run_value": Variable(("run_scale", "run_signal", "run_step"), "see run_signal_unit", "signal"),
}
FOUND = {
    "found_target": Variable((), None, "what the search minimized"),
    "found_alpha": Variable((), "1", "the margin that it reached"),
    "found_start": Variable((), "1", "number of the case that the search started from"),
    "found_evaluations": Variable((), "1", "cases that the search tried"),
}
PLAN = {
    "analysis_point": Variable(("analysis", "point"), "1", "1 where the analysis has the point"),
    "signal_kind": Variable(("signal",), None, "state, input or tap"),
    "signal_unit": Variable(("signal",), None, "unit of the signal"),
    "run_signal_unit": Variable(("run_signal",), None, "unit of the signal"),
    "required_alpha": Variable(("requirement",), "1", "least disk margin that passes"),
    "required_gain_margin_db": Variable(("requirement",), "dB", "required gain margin"),
    "required_phase_margin_deg": Variable(("requirement",), "deg", "required phase margin"),
    "required_band_low": Variable(("requirement",), "rad/s", "low end of the requirement's band"),
    "required_band_high": Variable(("requirement",), "rad/s", "high end of the requirement's band"),
    "required_on": Variable(("requirement", "analysis"), "1", "1 where the requirement applies"),
}

_ALL = OVER_CASES | RUNS | FOUND | PLAN
_RESERVED = {"case", "run", "found", *_ALL, *(dim for each in _ALL.values() for dim in each.dims)}


def coordinate_names(parameters: Sequence[str]) -> dict[str, str]:
    """The name under which each parameter is stored: its own, unless that is taken."""
    names: dict[str, str] = {}
    for parameter in parameters:
        name = parameter.replace("/", "_")
        if name.startswith(SEARCH_PREFIX):
            name = f"param_{name}"
        while name in _RESERVED or name in names.values():
            name += "_param"
        names[parameter] = name
    return names


def attributes(variable: Variable) -> dict[str, str]:
    units = {} if variable.units is None else {"units": variable.units}
    return {"long_name": variable.long_name, **units}
