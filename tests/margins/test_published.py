"""The loops of Seiler, Packard and Gahinet (2020), and of MathWorks' `diskmargin` page.

The expected values are the paper's, recomputed to more digits with SLICOT.
"""

import math

import control
import numpy as np
import pytest
from pytest import approx

import dmsim

THIRD_ORDER = control.tf(25, [1, 10, 10, 10])
FRAGILE = control.tf(
    [-47.252, -20.234, -135.4086, 61.6166, 804.6454, 600.0611, 59.1451, 1.888],
    [99.8696, 175.5045, 673.7378, 890.5109, 553.1742, -49.2268, 12.1448, 1],
)
RESONANT = control.tf([6.25, 50, 93.75], [1, 2.18, 101.36, 200.18, 100, 0])


def satellite(coupling=10):
    return control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, coupling], [-10, 1]], 0)


@pytest.mark.parametrize(
    ("loop", "alpha", "frequency", "gains", "phase"),
    [
        (THIRD_ORDER, 0.4580925477, 1.9550269, (0, 3.6), 29.110369),
        (FRAGILE, 0.1265696825, 2.3440523, (0.20008724, 2.11355287), 44.855551),
        (RESONANT, 0.7178783534, 0.7915119, (0, 2.90123245), 42.446222),
    ],
)
def test_single_loops(loop, alpha, frequency, gains, phase):
    margin, classical = dmsim.disk_margin(loop), dmsim.classical_margins(loop)
    assert (margin.alpha, margin.alpha_upper) == approx((alpha, alpha), rel=1e-9)
    assert margin.frequency == approx(frequency, rel=1e-6)
    assert classical.gain_range == approx(gains, rel=1e-7)
    assert classical.phase_margin_deg == approx(phase, rel=1e-7)


def test_third_order_perturbation():
    margin = dmsim.disk_margin(THIRD_ORDER)
    assert margin.gain_range == approx((0.627278, 1.594189), abs=1e-6)
    assert margin.phase_margin_deg == approx(25.8017, abs=1e-4)
    assert margin.gain_margin_db == approx(4.05, abs=5e-3)
    assert margin.delta["u[0]"] == approx(0.213081 - 0.405519j, abs=2e-6)
    factor = control.tf(margin.perturbation()["u[0]"])
    assert factor.num[0][0] == approx([0.627278, 3.23576], abs=1e-5)
    assert factor.den[0][0] == approx([1, 2.02972], abs=1e-5)
    assert factor(1j * margin.frequency) == approx(1.128852 - 0.483116j, abs=2e-6)


@pytest.mark.parametrize(("skew", "alpha"), [(-1, 0.4863675), (1, 0.4021459)])
def test_third_order_skewed(skew, alpha):
    assert dmsim.disk_margin(THIRD_ORDER, skew=skew).alpha == approx(alpha, abs=1e-7)


@pytest.mark.parametrize(("law", "sign"), [(np.eye(2), -1), (-np.eye(2), 1)])
def test_satellite(law, sign):
    plant = satellite()
    loop = dmsim.close_loop(plant, law, sign)
    assert loop.points == ("u[0]", "u[1]", "y[0]", "y[1]")
    for margin in dmsim.loop_margins(loop).values():
        assert margin.alpha == approx(2, rel=1e-9)
        assert margin.gain_range == (0, math.inf)
        assert margin.phase_margin_deg == approx(90)
    for points, alpha in [
        (plant.input_labels, 0.0997512422),
        (plant.output_labels, 0.0997512422),
        (None, 0.0498446423),
    ]:
        margin = dmsim.disk_margin(loop, points)
        assert alpha * (1 - 1e-4) < margin.alpha <= alpha
        assert margin.alpha_upper == approx(alpha, rel=1e-8)
        assert margin.frequency == approx(0.0498756, rel=1e-3)
    assert margin.gain_range == approx((0.951367, 1.051119), abs=1e-5)


@pytest.mark.parametrize(
    ("coupling", "alpha", "frequency"), [(10, 0.37615207, 0), (8, 0.48993715, 0.2332204)]
)
def test_mathworks_satellite(coupling, alpha, frequency):
    plant = satellite(coupling)
    loop = dmsim.close_loop(plant, [[1, -2], [0, 1]])
    margin = dmsim.disk_margin(loop, plant.output_labels, tol=1e-7)
    assert margin.alpha == approx(alpha, rel=2e-7)
    assert margin.frequency == approx(frequency, rel=1e-4)


def test_summary_is_short_and_readable():
    assert str(dmsim.disk_margin(THIRD_ORDER)).splitlines() == [
        "Disk margin at u[0]",
        "  alpha      0.4581",
        "  gain       0.6273 to 1.594 (±4.05 dB)",
        "  phase      ±25.8 deg",
        "  frequency  1.955 rad/s",
    ]
