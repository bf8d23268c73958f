"""Which test pulse to judge a margin by, and what must be said of that choice."""

from __future__ import annotations

from dataclasses import replace

from dmsim._notes import Note
from dmsim._notes.simulation import LARGE_PULSE, SMALL_PULSE
from dmsim.margins.result import DiskMargin
from dmsim.validation import thresholds as th
from dmsim.validation.experiment import Experiment
from dmsim.validation.judgement import at_edge, matches, mean_pole
from dmsim.validation.pulse_test import PulseTest
from dmsim.validation.runs import Runs
from dmsim.validation.thresholds import ABOVE, BELOW


def best_pulse(experiment: Experiment) -> tuple[Runs, list[Note]]:
    """The runs of the first pulse that bears out the prediction, or else of the clearest one."""
    margin, usual = experiment.margin, PulseTest.usual(experiment)
    small = [usual, replace(usual, precise=True)]
    if experiment.noise.least_signal <= th.SMALLER_PULSE:
        small.append(replace(usual, size=th.SMALLER_PULSE))
    large = [replace(usual, size=size) for size in th.LARGER_PULSES if size > usual.size]
    must_decay, scales = ((0.0, BELOW), (0.0, BELOW, ABOVE)) if experiment.injects else [(0.0,)] * 2
    tried: list[tuple[PulseTest, Runs]] = []

    def caveats(attempt: tuple[PulseTest, Runs]) -> int:
        return sum(bool(attempt[1](scale).caveat) for scale in scales)

    for test in small + large:
        # A larger pulse may get past a dead zone, but cannot excuse a failure near the trim.
        if test.size > usual.size and all(
            any(runs(scale).fails for scale in must_decay) for _, runs in tried[: len(small)]
        ):
            break
        runs = Runs(test)
        tried.append((test, runs))
        clear = not caveats(tried[-1])
        if runs(0.0).outcome == "decay" and (
            not experiment.injects or _crosses(test, runs, margin)
        ):
            return runs, _notes(test, usual, runs)
        if runs.errors or (clear and (at_edge(margin) or not margin.stable)):
            break
    # A later pulse that raised an error must not displace what the earlier ones showed.
    test, best = min([each for each in tried if not each[1].errors] or tried, key=caveats)
    best.errors = runs.errors
    return best, _notes(test, usual, best)


def _crosses(test: PulseTest, runs: Runs, margin: DiskMargin) -> bool:
    """Whether a mode crosses from decay to growth, as predicted or as clearly as can be shown."""
    below, above = runs(BELOW), runs(ABOVE)
    if below.outcome != "decay" or above.outcome != "growth" or above.caveat:
        return False
    fast_enough = above.rate > th.LIGHT_DAMPING * margin.frequency
    return test.precise or (fast_enough and matches(mean_pole(below, above, margin)[0], margin))


def _notes(test: PulseTest, usual: PulseTest, runs: Runs) -> list[Note]:
    # A failure needs no such warning: if the smaller pulse fails, so does any real disturbance.
    if test.size < usual.size and runs.least_failing > BELOW:
        return [SMALL_PULSE(factor=usual.size / test.size)]
    return [LARGE_PULSE(factor=test.size / usual.size)] if test.size > usual.size else []
