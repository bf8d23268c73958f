"""A verdict says only what the runs showed, and nothing that they showed is lost."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
from loops import as_model, random_loop
from pytest import approx

import dmsim
from dmsim.validation.verdict import run_at

pytestmark = pytest.mark.filterwarnings("ignore:The model runs on the slow path")

s = control.tf("s")
THIRD_ORDER = control.ss(25 / (s**3 + 10 * s**2 + 10 * s + 10))


def codes(result):
    return [note.code for note in result.notes]


def first_order(gain, shape=lambda v: v, refuses=lambda x, command: False):
    """x' = x − gain·x, whose alpha is 2(gain − 1)/(gain + 1), at zero frequency."""

    def function(x, u, p, tap):
        command = tap("u[0]", shape(-gain * x.x))
        if refuses(x.x, command):
            raise LookupError("off the end of the table")
        return {"x": x.x + command}

    return dmsim.trim(dmsim.Model(function, {"x": 0.0}))


class Plant:
    """A sampled linear plant whose output passes through `read`, about a trim value of `bias`."""

    commands = ["drive"]

    def __init__(self, loop, read=float, bias=0.0):
        self.loop, self.read, self.bias, self.dt = loop, read, bias, loop.dt

    def reset(self, params):
        self.x = np.zeros(self.loop.nstates)
        return {"y": self.read(self.bias)}

    def step(self, commands):
        self.x = self.loop.A @ self.x + self.loop.B[:, 0] * commands["drive"]
        return {"y": self.read(self.bias + self.loop.C[0] @ self.x)}


def stepped(loop, read=float, bias=0.0):
    def law(x, u, p, tap, y):
        return {"drive": tap("u[0]", y.start.y - y.y)}

    return dmsim.trim(dmsim.SteppedModel(Plant(loop, read, bias), law))


NOT_INJECTABLE = {
    "infinite frequency": dmsim.disk_margin(0.5 / (s + 1)),
    "no stable perturbation": dmsim.disk_margin(1.0 / (s + 0.01) * 50 / (s + 50)),
    "no delta": replace(dmsim.disk_margin(THIRD_ORDER), delta={}, frequency=math.nan),
}


@pytest.mark.parametrize(
    ("obstacle", "kind"),
    [*((name, "continuous") for name in NOT_INJECTABLE), ("no stable perturbation", "stepped")],
)
def test_the_unperturbed_run_is_made_when_nothing_can_be_injected(obstacle, kind):
    margin = NOT_INJECTABLE[obstacle]

    def at(loop):
        return stepped(loop.sample(0.05)) if kind == "stepped" else dmsim.trim(as_model(loop))

    good = dmsim.validate(at(THIRD_ORDER), margin)
    assert good.verdict == "not_applicable" and "decays" in good.reason
    for loop in (4 * THIRD_ORDER, control.ss(0.5 / (s - 1))):
        bad = dmsim.validate(at(loop), margin)
        assert (bad.verdict, bad.onset) == ("contradicted", 0)
    assert run_at(at(4 * THIRD_ORDER), margin, 0.0).outcome == "growth"


def test_a_manoeuvre_is_flown_when_nothing_can_be_injected():
    op, margin = first_order(4, lambda v: np.clip(v, -1, 1)), NOT_INJECTABLE["no delta"]
    assert dmsim.validate(op, margin, initial={"x": 0.9}).verdict == "not_applicable"
    assert dmsim.validate(op, margin, initial={"x": 1.1}).verdict == "contradicted"


def test_stable_random_loops_pass_the_unperturbed_run():
    for seed in range(8):
        op = dmsim.trim(as_model(random_loop(seed, 2 + seed % 7, 1, least_damping=1e-3)))
        assert "run decays" in dmsim.validate(op, NOT_INJECTABLE["no delta"]).reason, seed


@pytest.mark.parametrize("mode", [[[0.3]], [[0.05, 7], [-7, 0.05]]])
def test_an_unstable_mode_that_the_points_cannot_see_contradicts(mode):
    hidden = control.ss(mode, np.zeros((len(mode), 1)), np.zeros((1, len(mode))), 0)
    op = dmsim.trim(as_model(THIRD_ORDER + hidden))
    found = dmsim.validate(op, dmsim.disk_margin(THIRD_ORDER))
    assert (found.verdict, found.onset, found.own_margin.stable) == ("contradicted", 0, False)
    assert codes(found) == ["own_margin_smaller", "unstable"] and "UNSTABLE" in repr(found)


def test_a_slow_divergence_of_a_stepped_model_contradicts():
    margin = dmsim.disk_margin(THIRD_ORDER.sample(0.15))
    found = dmsim.validate(
        stepped((THIRD_ORDER + control.ss(0.015, 1e-3, 1, 0)).sample(0.15)), margin
    )
    assert (found.verdict, found.onset, found.own_margin) == ("contradicted", 0, None)


def test_an_early_failure_contradicts_a_margin_on_the_bands_edge():
    margin = dmsim.disk_margin(3 / (s - 1), band=(0.3, 100))
    assert codes(margin) == ["band_edge"]
    assert dmsim.validate(first_order(3), margin).verdict == "inconclusive"
    assert dmsim.validate(first_order(1.2), margin).verdict == "contradicted"
    weak = control.ss(1.2 / (s - 1)).sample(0.25)
    assert dmsim.validate(stepped(weak), margin).verdict == "contradicted"
    limited = first_order(3, lambda v: np.clip(v, -1, 1))
    assert dmsim.validate(limited, margin, initial={"x": 0.8}).verdict == "contradicted"


def test_the_same_loops_peak_outside_the_band_is_no_contradiction():
    loop = (THIRD_ORDER + control.ss(-1.2 * s / (s**2 + 1.3 * s + 12**2))).sample(0.05)
    band = (2.6, 6)
    found = dmsim.validate(dmsim.trim(as_model(loop)), dmsim.disk_margin(loop, band=band))
    assert found.verdict == "inconclusive" and found.onset < 0.95 and not found.notes
    measured = dmsim.disk_margin(dmsim.measure_loop(stepped(loop), band=band))
    found = dmsim.validate(stepped(loop), measured)
    assert found.verdict == "inconclusive" and found.onset < 0.95


@pytest.mark.parametrize(
    ("refuses", "onset", "scales"),
    [
        # The perturbation at scale k leaves (2 − k)/(2 + k) of the gain of 1.5.
        (lambda x, c: abs(x) > 1e-7 and 0.46 < -c / x < 0.48, 0.4, [0.95]),
        (lambda x, c: abs(x) > 1e-7 and abs(c / x + 0.9) < 1e-3, None, [0.95, 1.05]),
    ],
    ids=["at 1.05", "in the search"],
)
def test_a_later_error_does_not_undo_a_contradiction(refuses, onset, scales):
    found = dmsim.validate(first_order(1.5, refuses=refuses), dmsim.disk_margin(3 / (s - 1)))
    assert found.verdict == "contradicted" and list(found.runs) == scales
    assert "run_raised" in codes(found) and "LookupError: off the end" in found.notes[0]
    if onset:
        assert found.onset == approx(onset, rel=0.01)
    else:
        assert math.isnan(found.onset) and "at most 0.95" in found.reason


def test_an_error_passes_through_if_nothing_was_contradicted():
    op = first_order(3, refuses=lambda x, c: abs(x) > 1e-7 and 0.92 < -c / x < 0.95)
    with pytest.raises(LookupError):
        dmsim.validate(op, dmsim.disk_margin(3 / (s - 1)))


def test_an_error_at_one_size_leaves_the_others():
    op, margin = first_order(1.5, refuses=lambda x, c: abs(x) > 50), dmsim.disk_margin(3 / (s - 1))
    with pytest.warns(RuntimeWarning, match="At size 100 a run ended with LookupError"):
        sweep = dmsim.margin_vs_amplitude(op, margin, [100, 1e-3], initial={"x": 1.0})
    assert float(sweep.onset[1]) == approx(0.4, rel=0.01) and math.isnan(sweep.onset[0])
    assert [bool(error) for error in sweep.error.values] == [True, False]
    with pytest.raises(LookupError):
        dmsim.margin_vs_amplitude(op, margin, [100], initial={"x": 1.0})


def test_a_detailed_model_with_less_margin_elsewhere_is_warned_of():
    detailed = THIRD_ORDER + control.ss(-0.5 * s / (s**2 + 0.6 * s + 30**2))
    margin = dmsim.disk_margin(THIRD_ORDER, skew=0.5, band=(0.5, 80))
    found = dmsim.validate(dmsim.trim(as_model(detailed)), margin)
    response = detailed(1j * np.linspace(29, 31, 4001))
    peak = np.abs(1 / (1 + response) + (margin.skew - 1) / 2).max()
    assert found.own_margin.alpha == approx(1 / peak, rel=1e-3)
    assert (found.verdict, codes(found)) == ("confirmed", ["own_margin_smaller"])
    assert found.notes[0].level == "warning" and "own margin" in repr(found)


def test_the_same_model_adds_no_note_and_another_adds_its_own():
    spiral = dmsim.trim(as_model(THIRD_ORDER + control.ss(0.01, 1e-4, 1, 0)))
    margin = dmsim.disk_margin(dmsim.linearize(spiral), band=(0.3, 100))
    same = dmsim.validate(spiral, margin)
    assert codes(margin) == ["slow_unstable"] and same.own_margin.alpha == approx(margin.alpha)
    assert not same.notes and "own margin" not in repr(same)
    other = dmsim.validate(spiral, dmsim.disk_margin(THIRD_ORDER, band=(0.3, 100)))
    assert (other.verdict, codes(other)) == ("confirmed", ["slow_unstable"])


def test_a_model_that_cannot_be_linearized_says_so(monkeypatch):
    def refuse(*arguments):
        raise dmsim.InputError("No slopes here.")

    monkeypatch.setattr("dmsim.validation.experiment.linearize", refuse)
    margin = dmsim.disk_margin(THIRD_ORDER)
    found = dmsim.validate(dmsim.trim(as_model(THIRD_ORDER)), margin)
    assert (found.verdict, codes(found)) == ("confirmed", ["own_margin_unknown"])
    assert dmsim.validate(dmsim.trim(as_model(1.3 * THIRD_ORDER)), margin).verdict == "contradicted"


def test_a_smaller_signal_is_warned_of():
    op = dmsim.trim(as_model(THIRD_ORDER, lambda v: np.minimum(v, 1e-6)))
    found = dmsim.validate(op, dmsim.disk_margin(THIRD_ORDER))
    assert (found.verdict, codes(found)) == ("confirmed", ["small_pulse"])
    op = dmsim.trim(as_model(THIRD_ORDER.sample(0.1), lambda v: np.clip(v, -2e-5, 2e-5)))
    assert codes(dmsim.measure_loop(op, band=(1, 4))) == ["small_pulse"]


ROUNDINGS = {"float32": lambda v: float(np.float32(v)), "six digits": lambda v: float(f"{v:.6g}")}


@pytest.mark.parametrize("read", ROUNDINGS.values(), ids=ROUNDINGS)
def test_rounding_neither_contradicts_a_right_margin_nor_excuses_a_wrong_one(read):
    # The plant is unstable, so it never stops chattering on the rounding.
    loop = control.ss(3 * (s + 1) / (s * (s - 0.5)) * 10 / (s + 10)).sample(0.1)
    margin, op = dmsim.disk_margin(loop), stepped(loop, read, bias=2.5)
    found = dmsim.validate(op, margin)
    # Near the onset, noise leaves some runs unclear, and the search counts those as failing.
    assert found.verdict == "confirmed" and 0.97 < found.onset < 1.01
    assert [(note.code, note.level) for note in found.notes] == [("noise_floor", "info")]
    assert dmsim.validate(stepped(1.4 * loop, read, bias=2.5), margin).verdict == "contradicted"
    measured = dmsim.measure_loop(op, band=(1, 9))
    assert dmsim.disk_margin(measured).alpha == approx(margin.alpha, rel=0.01)
    assert measured.quality.min() > 0.95 and codes(measured) == ["noise_floor"]


def test_a_continuous_model_in_single_precision_is_confirmed():
    def function(x, u, p, tap):
        return {"x": x.x + tap("u[0]", -3 * (float(np.float32(x.x + 2.5)) - 2.5))}

    op, margin = dmsim.trim(dmsim.Model(function, {"x": 0.0})), dmsim.disk_margin(3 / (s - 1))
    found = dmsim.validate(op, margin)
    assert (found.verdict, found.onset) == ("confirmed", approx(1, abs=0.02))
    assert found.own_margin.alpha == approx(1, rel=0.01)
    # What is left of a small manoeuvre is chatter, which is no limit cycle.
    assert run_at(op, margin, 0.0, initial={"x": 1e-4}).outcome == "decay"


def test_a_small_limit_cycle_is_not_taken_for_rounding():
    def read(y):
        return y + 3 * np.clip(y, -1e-6, 1e-6)

    loop = THIRD_ORDER.sample(0.15)
    found = dmsim.validate(stepped(loop, read), dmsim.disk_margin(loop))
    assert found.verdict == "contradicted" and "noise_floor" not in codes(found)
