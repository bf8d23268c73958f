"""Classical margins, margins against frequency, and measured responses."""

import math

import control
import numpy as np
import pytest
from loops import random_loop
from pytest import approx

import dmsim
from dmsim.margins.analysis import analysable

s = control.tf("s")
THIRD_ORDER = 25 / (s**3 + 10 * s**2 + 10 * s + 10)
NARROW = control.tf([-0.006714, 39.86572, 0.2984, 55651.6], [1, 20.00746, 1391.4392, 27825.8, 0])
INF = math.inf


@pytest.mark.parametrize(
    ("loop", "gains", "phase", "delay", "unit", "negative"),
    [
        (2 / s, (0, INF), 90, math.pi / 4, [2], []),
        (0.5 / (s + 1), (0, INF), INF, INF, [], []),
        (2 / (s - 1), (0.5, INF), 60, math.pi / 3 / 3**0.5, [3**0.5], [0]),
        (-0.5 / (s + 1), (0, 2), INF, INF, [], [0]),
        (0.5 * (1 - s) / (1 + s), (0, 2), INF, INF, [], [INF]),
        ((s + 2) / (s + 1) * 3, (0, INF), INF, 0, [], []),
        ((s + 1) / s**2 / 2**0.5, (0, INF), 45, math.pi / 4, [1], []),
        (control.tf(1, [1, -1], 0.1), (0, 2), 60, 0.1, [math.pi / 0.3], [math.pi / 0.1]),
        (control.tf(0, 1), (0, INF), INF, INF, [], []),
    ],
)
def test_classical_closed_forms(loop, gains, phase, delay, unit, negative):
    found = dmsim.classical_margins(loop)
    assert (*found.gain_range, found.phase_margin_deg, found.delay_margin) == approx(
        (*gains, phase, delay)
    )
    assert (found.gain_crossovers, found.phase_crossovers) == (approx(unit), approx(negative))


def test_classical_margins_see_a_narrow_resonance():
    gains, phases, _, negative, unit, _ = control.stability_margins(NARROW, returnall=True)
    found = dmsim.classical_margins(NARROW)
    assert found.gain_crossovers == approx(unit)
    assert found.phase_crossovers == approx(negative)
    assert found.phase_margin_deg == approx(np.abs(phases).min())
    assert found.gain_range[1] == approx(gains[gains > 1].min())


@pytest.mark.parametrize(
    "loop",
    [
        NARROW,
        1.25 / (s - 1),
        (1 - 0.8 * s) / (s + 2),
        random_loop(1, 6, 3),
        random_loop(2, 6, 2, 0.05),
    ],
)
def test_curve_includes_the_worst_case(loop):
    curve, margin = dmsim.margin_curve(loop), dmsim.disk_margin(loop)
    assert float(curve.alpha.min()) == approx(margin.alpha, rel=1e-4)
    assert float(curve.gain_margin_db.sel(frequency=margin.frequency)) == approx(
        margin.gain_margin_db, rel=2e-4
    )
    assert curve.frequency.units == "rad/s"


def test_curve_matches_python_control_and_shows_each_resonance():
    loop = 6.25 * (s + 3) * (s + 5) / (s * (s + 1) ** 2 * (s**2 + 0.18 * s + 100))
    curve = dmsim.margin_curve(loop, skew=0.3)
    assert curve.alpha.values == approx(
        control.disk_margins(loop, curve.frequency.values, 0.3, True)[0]
    )
    dip = dmsim.disk_margin(loop, skew=0.3, band=(5, 20)).alpha
    assert float(curve.alpha.sel(frequency=slice(5, 20)).min()) == approx(dip, rel=0.03)
    assert analysable(4 * loop).open_loop("u[0]", np.array([0.5, 9.9])) == approx(
        4 * loop([0.5j, 9.9j])
    )


@pytest.mark.parametrize(
    "loop",
    [THIRD_ORDER, random_loop(3, 6, 2), random_loop(8, 6, 3), control.ss(THIRD_ORDER).sample(0.01)],
)
def test_measured_response_gives_the_models_margin(loop):
    data = control.frd(loop, np.geomspace(0.01, 300, 4000))
    found, truth = dmsim.disk_margin(data), dmsim.disk_margin(loop)
    assert found.alpha == approx(truth.alpha, rel=1e-3)
    assert found.frequency == approx(truth.frequency, rel=1e-2)
    assert len(found.notes) == 1 and "Stability was assumed" in found.notes[0]
    at = np.exp(1j * found.frequency * loop.dt) if loop.dt else 1j * found.frequency
    factors = [factor(at) for factor in found.perturbation().values()]
    values = np.linalg.eigvals(np.atleast_2d(loop(at)) * factors)
    assert np.abs(values + 1).min() < 1e-3
    for name, margin in dmsim.loop_margins(data).items():
        assert margin.alpha == approx(
            dmsim.disk_margin(loop, name, band=(0.01, 300)).alpha, rel=1e-3
        )


def test_measured_classical_margins_and_curve():
    data = control.frd(THIRD_ORDER, np.geomspace(0.1, 30, 200))
    found = dmsim.classical_margins(data)
    assert (found.gain_range[1], found.phase_margin_deg) == approx((3.6, 29.11037), rel=1e-4)
    assert float(dmsim.margin_curve(data).alpha.min()) == approx(0.45809, rel=1e-4)


@pytest.mark.parametrize(
    ("loop", "frequencies", "warning"),
    [
        (THIRD_ORDER, np.geomspace(0.1, 1.5, 50), "edge of the data"),
        (THIRD_ORDER, np.geomspace(2.5, 100, 50), "edge of the data"),
        (THIRD_ORDER, np.geomspace(0.1, 100, 12), "too sparse"),
        (NARROW, np.union1d(np.geomspace(0.1, 100, 100), [37.29, 37.31]), "too sparse"),
        (random_loop(3, 6, 2), np.geomspace(0.01, 300, 12), "too sparse"),
    ],
)
def test_measured_warnings(loop, frequencies, warning):
    assert any(warning in note for note in dmsim.disk_margin(control.frd(loop, frequencies)).notes)


def test_measured_classical_margins_warn_too():
    sparse = dmsim.classical_margins(control.frd(THIRD_ORDER, np.geomspace(0.1, 100, 7)))
    assert any("too sparse" in note for note in sparse.notes)
    short = dmsim.classical_margins(control.frd(THIRD_ORDER, np.geomspace(0.1, 1, 50)))
    assert math.isnan(short.phase_margin_deg) and "unknown" in short.notes[-1]
