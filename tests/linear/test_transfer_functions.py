"""A plant gets the same answer as a transfer function as in state space, or a note says why not."""

import control
import pytest
from loops import lqg, pitch_rate
from pytest import approx
from scipy import signal

import dmsim

s = control.tf("s")
PI = 0.5 + 1 / s


def codes(margin):
    return {note.code for note in margin.notes}


def by_scipy(plant):
    num, den = signal.ss2tf(plant.A, plant.B, plant.C, plant.D)
    return control.tf(num[0], den, plant.dt)


@pytest.mark.parametrize(("dt", "fewest_plain"), [(0, 40), (0.1, 40), (0.01, 28), (0.001, 10)])
def test_both_forms_agree_or_a_note_says_why_not(dt, fewest_plain):
    plain = 0
    for seed in range(40):
        plant, law = lqg(seed, dt)
        truth, found = (
            dmsim.disk_margin(dmsim.close_loop(form, law), plant.input_labels)
            for form in (plant, control.tf(plant))
        )
        assert truth.stable
        if not codes(found) & {"imprecise_coefficients", "unmerged_poles"}:
            assert found.stable and found.alpha == approx(truth.alpha, rel=0.01)
            plain += 1
    assert plain >= fewest_plain


@pytest.mark.filterwarnings("ignore:Badly conditioned")
@pytest.mark.parametrize("convert", [control.tf, by_scipy])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_zero_that_rounding_moved_off_the_origin_is_put_back(convert, dt):
    law = PI.sample(dt) if dt else PI
    for seed in range(8):
        plant = pitch_rate(seed, actuator=30 * (seed % 2))
        plant = plant.sample(dt) if dt else plant
        truth = dmsim.disk_margin(control.ss(law) * plant).alpha
        product = law * convert(plant)
        forms = [product, dmsim.close_loop(convert(plant), law)]
        for loop in forms if dt else [*forms, control.ss(product)]:
            margin = dmsim.disk_margin(loop, "u[0]")
            assert margin.alpha == approx(truth, rel=1e-4) and truth > 0.5
            assert "fixed_poles" in codes(margin)


@pytest.mark.parametrize(("last", "stable"), [(1e-15, True), (-1e-15, True), (-1e-6, False)])
def test_only_rounding_is_taken_for_rounding(last, stable):
    plant = control.tf([8, 9.94, 0.2094, last], [1, 2.921, 6.340, 0.1174, 0.04465])
    margin = dmsim.disk_margin(PI * plant)
    assert margin.alpha == approx(1.973 * stable, rel=1e-3)
    assert ("rounded_roots" in codes(margin)) == stable


def test_a_slow_unstable_pole_of_a_stiff_transfer_function_stays():
    assert not dmsim.disk_margin((s - 1) / (s * (1e-10 * s + 1)) * 0.5).stable


def test_copies_of_a_pole_in_typed_coefficients_are_named():
    first, second = 1 / (s - 1), 1 / (s - 1.0002)
    typed = control.combine_tf([[2 * first, 1.001 * second], [2 * second, first]])
    assert codes(dmsim.disk_margin(typed)) == {"unstable", "unmerged_poles"}


def test_distinct_poles_that_coincide_are_not_taken_for_copies():
    zero = control.tf(0, 1, 0)
    margin = dmsim.disk_margin(control.combine_tf([[3 / (s - 1), zero], [zero, 0.5 / (s - 1)]]))
    assert codes(margin) == {"unstable"}


def test_coefficients_that_lose_the_slow_modes_are_warned_of():
    loop = control.ss(PI).sample(1e-3) * pitch_rate(0, actuator=30).sample(1e-3)
    assert "imprecise_coefficients" in codes(dmsim.disk_margin(control.tf(loop)))
    assert not dmsim.disk_margin(((s + 1) / s**2).sample(1e-3)).notes


def test_notes_survive_opening_the_loop():
    loop = dmsim.close_loop(control.tf(0.5, [1, -0.5], True), 1)
    assert codes(dmsim.disk_margin(loop.open("u[0]"))) == {"assumed_sample_time"}


def test_a_slow_unstable_pole_that_cancels_at_a_high_sample_rate_is_named():
    z = control.tf([1, 0], 1, 1e-3)
    hidden = (z - 1.00002) / (z - 1.00002) * 0.1 / (z - 0.5)
    margin = dmsim.disk_margin(control.combine_tf([[hidden, 0 * z], [0 * z, 0.1 / z]]))
    assert codes(margin) & {"unstable", "cancelled_pole"}
