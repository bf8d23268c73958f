"""Whether the nonlinear simulation bears out a disk margin."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Literal

from dmsim._errors import InputError, check_names, listing, within
from dmsim._notes import Note
from dmsim._notes.margins import DATA_EDGE
from dmsim._notes.simulation import DRIFT_REMOVED, LARGE_PULSE
from dmsim.linear.band import nyquist, on_edge
from dmsim.margins.result import DiskMargin
from dmsim.modeling.operating_point import OperatingPoint, check_operating_point
from dmsim.simulation.forcing import Inputs
from dmsim.simulation.recording import Recording
from dmsim.simulation.simulate import MAX_RECORDS, positive
from dmsim.validation import thresholds as th
from dmsim.validation.experiment import Experiment, Response
from dmsim.validation.manoeuvre import Manoeuvre
from dmsim.validation.onset import Onset, Responses, find_onset, injectable
from dmsim.validation.pulse_test import PulseTest
from dmsim.validation.thresholds import ABOVE, BELOW

if TYPE_CHECKING:
    import xarray as xr

Verdict = Literal["confirmed", "contradicted", "inconclusive", "not_applicable"]

_DOES = {
    "decay": "decays",
    "growth": "grows",
    "limit cycle": "settles into a limit cycle",
    "departure": "departs",
}


@dataclass(frozen=True, repr=False)
class Validation:
    """What simulating a margin's perturbation showed.

    Attributes:
        verdict: "confirmed", "contradicted", "inconclusive" or "not_applicable".
        reason: Why, in words.
        frequency: The mean frequency of the runs at 0.95 and 1.05, in rad/s; NaN if unknown.
        onset: The least scale of the perturbation at which the run stops decaying, to 1%. It is
            0 if the unperturbed loop fails, inf if no scale up to 10 does, and NaN if unknown.
        notes: Whatever qualifies the answer, each as a `Note`.
    """

    verdict: Verdict
    reason: str
    frequency: float = math.nan
    onset: float = math.nan
    notes: tuple[Note, ...] = ()
    _recordings: dict[float, Recording] = field(default_factory=dict, compare=False)

    @cached_property
    def runs(self) -> dict[float, xr.Dataset]:
        """The runs at 0.95 and 1.05, by scale. Each has its `outcome` as an attribute."""
        return {scale: recording.dataset() for scale, recording in self._recordings.items()}

    def __repr__(self) -> str:
        lines = [f"Validation: {self.verdict}", f"  reason     {self.reason}"]
        if not math.isnan(self.onset):
            lines.append(f"  onset      {self.onset:.3g} times the perturbation")
        return "\n".join(lines + [f"  note       {note}" for note in self.notes])


def validate(
    op: OperatingPoint,
    margin: DiskMargin,
    *,
    initial: Mapping[str, float] | None = None,
    inputs: Inputs = None,
) -> Validation:
    """Simulate at 0.95 and 1.05 times a margin's perturbation, and find where decay stops.

    `op` may belong to another, more detailed model with the same point names. `initial` and
    `inputs` are a manoeuvre, as offsets from the trim (see `simulate`; times are in seconds),
    whose inputs must become constant. Without one, a small test pulse is used.
    """
    if obstacle := why_not_injectable(op, margin):
        return Validation("not_applicable", obstacle, onset=math.nan if margin.stable else 0.0)
    experiment = Experiment(op, margin)
    disturbance, response = _disturbance(experiment, initial, inputs)
    notes = []
    if isinstance(disturbance, PulseTest) and disturbance.size > th.USUAL_PULSE:
        notes.append(LARGE_PULSE(factor=disturbance.size / th.USUAL_PULSE))
    if experiment.drifting:
        notes.append(DRIFT_REMOVED(states=listing(experiment.drifting)))
    onset = find_onset(response, margin)
    verdict, reason = _judge(response, onset, margin, manoeuvre=bool(initial or inputs))
    runs = {
        scale: Recording(op, response(scale).history, scale=scale, outcome=response(scale).outcome)
        for scale in (BELOW, ABOVE)
    }
    frequency = _mean_pole(response(BELOW), response(ABOVE), margin)[0].imag
    return Validation(verdict, reason, frequency, onset.scale, tuple(notes), runs)


def run_at(
    op: OperatingPoint,
    margin: DiskMargin,
    scale: float,
    *,
    initial: Mapping[str, float] | None = None,
    inputs: Inputs = None,
    duration: float | None = None,
) -> xr.Dataset:
    """One run as `validate` makes them, at any scale, and optionally for `duration` seconds."""
    if obstacle := why_not_injectable(op, margin, scale):
        raise InputError(obstacle)
    experiment = Experiment(op, margin)
    disturbance, response = _disturbance(experiment, initial, inputs)
    step, history = experiment.steps[0], response(scale).history
    if duration is not None:
        count = math.ceil(positive(duration, "duration") / step)
        if count > MAX_RECORDS:
            raise InputError(f"duration can be at most {MAX_RECORDS * step:.4g} s for this case.")
        history = experiment.engine.run(replace(disturbance.spec(scale, step), count=count))
    return Recording(op, history, scale=scale, outcome=response(scale).outcome).dataset()


def why_not_injectable(op: OperatingPoint, margin: DiskMargin, scale: float = ABOVE) -> str:
    """What prevents injecting this margin's perturbation at a scale; empty if nothing does."""
    check_operating_point(op)
    if not isinstance(margin, DiskMargin):
        raise InputError(
            f"This needs one DiskMargin, not {type(margin).__name__}. From loop_margins, pick one"
            " by its point."
        )
    check_names("point", margin.points, op.model.taps)
    if not within(scale, 0, 1e300):
        raise InputError(f"scale must be a finite number, zero or more, not {scale!r}.")
    if not margin.stable:
        return "The loop is unstable as it is, so there is no perturbation to inject."
    if not margin.delta:
        return "No perturbation destabilizes this loop."
    if margin.frequency == math.inf:
        return "The worst case is at infinite frequency, which no simulation can show."
    if margin.frequency > nyquist(op.model.dt) * (1 + 1e-9):
        return "The worst case lies past this model's Nyquist frequency."
    if not injectable(margin, scale):
        return (
            f"No stable system realizes {scale:g} times the perturbation: at that size the disk"
            " reaches infinite gain."
        )
    return ""


def _disturbance(
    experiment: Experiment, initial: Mapping[str, float] | None, inputs: Inputs
) -> tuple[PulseTest | Manoeuvre, Responses]:
    """What disturbs the loop, and what that leads to at any scale, with each run kept."""
    if not (initial or inputs):
        return _best_pulse(experiment)
    manoeuvre = Manoeuvre.of(experiment, initial, inputs)
    return manoeuvre, cache(manoeuvre.response)


def _best_pulse(experiment: Experiment) -> tuple[PulseTest, Responses]:
    """The first pulse that bears out the prediction, or else the first with the clearest runs."""
    margin, tried = experiment.margin, list[tuple[PulseTest, Responses]]()
    usual = PulseTest(experiment)
    small = [usual, replace(usual, precise=True), replace(usual, size=th.SMALLER_PULSE)]
    for test in small + [replace(usual, size=size) for size in th.LARGER_PULSES]:
        # A larger pulse may get past a dead zone, but cannot excuse a failure near the trim.
        if test.size > usual.size and all(ran(BELOW).fails for _, ran in tried[: len(small)]):
            break
        response = cache(test.response)
        below, above = response(BELOW), response(ABOVE)
        crosses = below.outcome == "decay" and above.outcome == "growth" and not above.caveat
        crosses &= test.precise or above.rate > th.LIGHT_DAMPING * margin.frequency
        if crosses and (test.precise or _matches(_mean_pole(below, above, margin)[0], margin)):
            return test, response
        tried.append((test, response))
        if _at_edge(margin) and not below.caveat and not above.caveat:
            break

    def caveats(attempt: tuple[PulseTest, Responses]) -> int:
        return sum(bool(attempt[1](scale).caveat) for scale in (BELOW, ABOVE))

    return min(tried, key=caveats)


def _mean_pole(below: Response, above: Response, margin: DiskMargin) -> tuple[complex, float]:
    """The mean of the two runs' modes that lies nearest the prediction, and how far they differ."""
    pairs = [((a + b) / 2, abs(a - b)) for a in below.poles for b in above.poles]
    unknown = complex(math.nan, math.nan), math.nan
    if not margin.frequency:
        return min(pairs, key=lambda pair: (pair[0].imag, abs(pair[0])), default=unknown)
    return min(pairs, key=lambda pair: abs(pair[0] - 1j * margin.frequency), default=unknown)


def _matches(pole: complex, margin: DiskMargin) -> bool:
    return abs(pole.imag - margin.frequency) <= th.FREQUENCY_TOLERANCE * margin.frequency


def _at_edge(margin: DiskMargin) -> bool:
    cut_short = bool(DATA_EDGE.among(margin.notes))
    return cut_short or on_edge(margin.frequency, margin.band, margin.dt)


def _judge(
    response: Responses, onset: Onset, margin: DiskMargin, manoeuvre: bool
) -> tuple[Verdict, str]:
    below, above, predicted = response(BELOW), response(ABOVE), margin.frequency
    if response(0.0).fails:
        return (
            "contradicted",
            f"With no perturbation at all, the run {_DOES[response(0.0).outcome]}.",
        )
    if _at_edge(margin):
        return "inconclusive", (
            "The worst case is on the edge of the band or of the data, and so is no peak that a"
            " simulation could confirm. Widen the band."
        )
    if below.fails:
        said = f"At {BELOW} times the perturbation the run {_DOES[below.outcome]}"
        if onset.scale * margin.alpha_upper >= th.REACHES_ALPHA * margin.alpha:
            return "inconclusive", f"{said}, but only past alpha, in the gap between the bounds."
        if margin.band and below.poles and min(map(abs, below.poles)) > margin.band[1]:
            return "inconclusive", f"{said}, at a frequency above the band. Widen the band."
        return "contradicted", f"{said}: the margin is optimistic, with onset {onset.scale:.3g}."
    for scale, run in ((BELOW, below), (ABOVE, above)):
        if run.outcome == "unclear":
            return "inconclusive", f"At {scale} times the perturbation, {run.caveat}."
    if not above.fails:
        if onset.scale < ABOVE:
            return "inconclusive", (
                f"The run stops decaying at {onset.scale:.3g} times the perturbation, but decays"
                f" again at {ABOVE}."
            )
        return "contradicted", (
            f"At {ABOVE} times the perturbation the run still decays: this perturbation does less"
            " harm than predicted. Another one may do more."
        )

    mean, spread = _mean_pole(below, above, margin)
    said = f"The run decays at {BELOW} times the perturbation and {_DOES[above.outcome]} at {ABOVE}"
    if math.isnan(spread):
        return "inconclusive", f"{said}, but shows no frequency to compare."
    seen = f"at {mean.imag:.4g} rad/s against {predicted:.4g} predicted"
    if _matches(mean, margin):
        return "confirmed", f"{said}, {seen if predicted else 'without oscillating, as predicted'}."
    if manoeuvre:
        return "inconclusive", f"{said}, but {seen}. A large signal can shift the frequency."
    at_onset = _mean_pole(onset.below or below, onset.above or above, margin)[0]
    if _matches(at_onset, margin) or abs(mean.imag - predicted) < spread / 2:
        return "inconclusive", (
            f"{said}, but {seen}. The mode moves too far between the two scales for their mean to"
            f" tell; at the onset it is at {at_onset.imag:.4g} rad/s."
        )
    return "contradicted", f"{said}, but {seen}."
