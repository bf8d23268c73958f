"""Whatever puts a margin in doubt reaches the user, and nothing else does."""

import math
import warnings

import control
import numpy as np
import pytest
from pytest import approx
from scipy import linalg

import dmsim

s = control.tf("s")
THIRD_ORDER = 25 / (s**3 + 10 * s**2 + 10 * s + 10)
SERVO = 2 / (s * (0.3 * s + 1) * (0.05 * s + 1))


def codes(margin):
    return {note.code for note in margin.notes} - {"stability_assumed"}


def measured(loop, low, high, count=80):
    return control.frd(loop, np.geomspace(low, high, count))


def without_feedback(way):
    """An L with states, through which nothing returns."""
    lag = control.ss(1 / (s**2 + s + 3))
    if way == "zero gain":
        return 0 * lag
    if way == "unstable":
        return 0 * control.ss(1 / (s - 1))
    if way == "integrators":
        return control.ss(1 / s) - control.ss(1 / s)
    cancelling = 0.3 * lag - 0.1 * lag - 0.2 * lag
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    return control.similarity_transform(cancelling, turn) if way == "rotated" else cancelling


@pytest.mark.parametrize("way", ["zero gain", "unstable", "integrators", "paths", "rotated"])
@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("band", [None, (0.1, 100)])
def test_a_point_with_no_loop_is_invalid(way, dt, band):
    both = control.append(control.ss(THIRD_ORDER), without_feedback(way))
    both = both.sample(dt) if dt else both
    for find, points in (
        (dmsim.disk_margin, "u[1]"),
        (dmsim.disk_margin, None),
        (dmsim.classical_margins, "u[1]"),
    ):
        (note,) = [n for n in find(both, points, band=band).notes if n.code == "no_feedback"]
        assert note.level == "invalid" and "u[1]" in note and "u[0]" not in note
    assert "no_feedback" not in codes(dmsim.disk_margin(both, "u[0]", band=band))


@pytest.mark.parametrize("dt", [0, 0.01])
def test_taps_that_are_unused_or_cancel_are_invalid(dt):
    def function(x, u, p, tap):
        tap("unused", x.x)
        both = tap("cancelled", x.x)
        rate = tap("used", -x.x) + 0.3 * both - 0.1 * both - 0.2 * both
        return {"x": x.x + dt * rate if dt else rate}

    model = dmsim.Model(function, {"x": 0.0}, dt=dt, sampled=["x"] if dt else ())
    margins = dmsim.loop_margins(dmsim.linearize(dmsim.trim(model)))
    assert {name for name, m in margins.items() if "no_feedback" in codes(m)} == {
        "unused",
        "cancelled",
    }


@pytest.mark.parametrize(
    "loop", [1e-6 / (s + 1), 1e-6 / (s * (1e-7 * s + 1)), s / (s + 1e6) ** 2 * 1e3]
)
def test_weak_feedback_is_feedback(loop):
    assert "no_feedback" not in codes(dmsim.disk_margin(loop))


@pytest.mark.parametrize(
    ("loop", "band", "answer", "code"),
    [
        (measured(0.1 / (s - 1), 0.01, 100), None, True, "stability_assumed"),
        (0.95 / (s - 1), (0.1, 100), True, "slow_unstable"),
        (0 / (s + 1), None, False, "no_feedback"),
    ],
)
def test_tolerates_tells_what_a_bool_cannot(loop, band, answer, code):
    with pytest.warns(UserWarning) as caught:
        assert dmsim.tolerates(loop, dmsim.Disk(0.1), band=band) is answer
    assert code in [warning.message.args[0].code for warning in caught]
    assert caught[0].filename == __file__


def test_tolerates_is_silent_about_a_plain_answer():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert dmsim.tolerates(THIRD_ORDER, dmsim.Disk(0.45)) is True
        assert dmsim.tolerates(4 * THIRD_ORDER, dmsim.Disk(0.1)) is False


@pytest.mark.parametrize(
    ("loop", "band", "code", "words"),
    [
        (THIRD_ORDER, (4, 100), "crossover_outside_band", "gain to 3.6, 29.1 deg"),
        (THIRD_ORDER, (0.1, 2.5), "crossover_outside_band", "gain to 3.6."),
        (1.25 / (s - 1), (0.1, 100), "crossover_outside_band", "gain to 0.8."),
        (3 * (s + 2) / (s + 1), (0.1, 100), "crossover_outside_band", "delay of 0 s"),
        (measured(THIRD_ORDER, 0.1, 99, 300), (4, 50), "crossover_outside_band", "gain to 3.6,"),
        (2 / (s - 0.01), (0.1, 100), "slow_crossover", "gain to 0.005."),
    ],
)
def test_a_tighter_limit_outside_the_band_is_given(loop, band, code, words):
    (note,) = [n for n in dmsim.classical_margins(loop, band=band).notes if n.code == code]
    assert words in note


def test_a_looser_limit_outside_the_band_is_not_mentioned():
    loop = 2 / s * control.tf(*control.pade(0.2, 6))
    assert dmsim.classical_margins(loop).phase_crossovers[-1] > 20
    assert not dmsim.classical_margins(loop, band=(0.1, 20)).notes


@pytest.mark.parametrize(
    ("data", "unknown"),
    [
        (measured(SERVO, 1.9, 100), [True, False, True, True]),
        (measured(THIRD_ORDER, 0.1, 2.8), [False, True, False, False]),
        (measured(THIRD_ORDER, 0.1, 1), [True, True, True, True]),
        (measured(2 / (s - 1), 0.1, 1e4, 200), [True, False, False, False]),
        (measured(SERVO, 0.1, 100), [False] * 4),
        (measured(0.5 / (s + 1), 0.01, 1e3, 200), [False] * 4),
    ],
)
def test_a_margin_whose_crossover_is_beyond_the_data_is_unknown(data, unknown):
    found = dmsim.classical_margins(data)
    assert (
        np.isnan([*found.gain_range, found.phase_margin_deg, found.delay_margin]).tolist()
        == unknown
    )
    assert math.isnan(found.gain_margin_db) == any(unknown[:2])
    assert ("crossover_unknown" in codes(found)) == any(unknown)


def test_measured_crossovers_at_zero_and_at_the_nyquist_frequency_count():
    data = control.frd(control.tf(0.8, [1, -1.2], 0.1), np.linspace(0, math.pi / 0.1, 300))
    assert dmsim.classical_margins(data).gain_range == approx((0.25, 2.75))


@pytest.mark.parametrize("mode", [0.7, 1.0, 2.3, 5.1])
@pytest.mark.parametrize("points", [1, 2])
def test_a_mode_between_samples_is_warned_of(mode, points):
    loop = control.ss(
        0.3 / (s * (0.2 * s + 1)) - 0.002 * mode * s / (s**2 + 0.004 * mode * s + mode**2)
    )
    loop = control.append(loop, control.ss(1 / s)) if points == 2 else loop
    margin = dmsim.disk_margin(measured(loop, 0.0106, 106, 81))
    assert margin.alpha > 1.1 * dmsim.disk_margin(loop).alpha
    (note,) = [note for note in margin.notes if note.code == "sparse_data"]
    assert note._facts["frequency"] == approx(mode, rel=0.02)


@pytest.mark.parametrize("noise", [0, 1e-4, 3e-3])
def test_noise_and_harmless_modes_are_not_warned_of(noise):
    rng, grid = np.random.default_rng(0), np.geomspace(0.0106, 106, 161)
    harmless = SERVO + 0.0004 * 30 * s / (s**2 + 0.3 * s + 900)
    for loop in [SERVO, harmless] * 5:
        values = loop(1j * grid) * (1 + noise * rng.standard_normal(2 * len(grid)).view(complex))
        assert not codes(dmsim.disk_margin(control.frd(values, grid)))


def test_delay_margin_of_a_sampled_loop_with_high_gain_at_the_nyquist_frequency():
    dt, plant = 0.1, control.ss([[0, 1], [-841, -1.16]], [[0], [841]], [[0, -0.006]], 0)

    def radius(delay):
        """With the held input delayed by part of a sample."""
        system = np.block([[plant.A, plant.B], [np.zeros((1, 3))]])
        late, early = linalg.expm(system * (dt - delay))[:2], linalg.expm(system * delay)[:2]
        top = [late[:, :2] @ early[:, :2] - late[:, 2:] @ plant.C, late[:, :2] @ early[:, 2:]]
        return np.abs(linalg.eigvals(np.block([top, [-plant.C, np.zeros((1, 1))]]))).max()

    found = dmsim.classical_margins(plant.sample(dt))
    assert codes(found) == {"delay_between_samples"}
    assert radius(0.95 * found.delay_margin) < 1 < radius(1.05 * found.delay_margin)


@pytest.mark.parametrize(
    "loop", [control.tf(0.2, [1, -1], 0.1), control.tf([2, 0.4], [1, -0.5], 0.1)]
)
def test_delay_margin_of_a_sampled_loop_is_safe_for_whole_samples(loop):
    samples = math.ceil(dmsim.classical_margins(loop).delay_margin / 0.1)
    radii = [
        np.abs(control.feedback(loop * control.tf(1, [1] + [0] * k, 0.1)).poles()).max()
        for k in range(samples + 1)
    ]
    assert max(radii[:-1]) < 1 < radii[-1]


@pytest.mark.parametrize(
    "loop", [THIRD_ORDER, SERVO, 2 / (s - 1), 3 * (s + 1) ** 2 / s**3, 9 * s / (s + 2) ** 4]
)
@pytest.mark.parametrize("gain", [1, 30])
def test_data_that_encircle_the_critical_point_are_warned_of(loop, gain):
    stable = control.feedback(gain * loop).poles().real.max() < 0
    assert (
        "encirclement" in codes(dmsim.disk_margin(measured(gain * loop, 0.02, 500, 400)))
    ) != stable


def test_a_quality_that_is_unknown_is_poor():
    data = measured(THIRD_ORDER, 0.1, 30)
    data.quality = np.full(80, np.nan)
    assert "poor_measurement" in codes(dmsim.disk_margin(data))
