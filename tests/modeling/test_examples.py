"""The airframe and the satellite of Seiler, Packard and Gahinet (2020)."""

import airframe
import pytest
import satellite
from pytest import approx

import dmsim


@pytest.mark.parametrize(
    ("held", "points", "alpha", "paper"),
    [
        (False, "fin", 0.7762, 0.774),
        (False, ["fin", "Fz", "M"], 0.4152, None),
        (True, ["fin", "Fz", "M"], 0.4289, 0.428),
        (False, ["az_sensor", "q_sensor"], 0.4653, None),
    ],
)
def test_airframe(held, points, alpha, paper):
    loop = dmsim.linearize(dmsim.trim(airframe.model, hold_aerodynamics=held), points)
    margin = dmsim.disk_margin(loop, tol=1e-6)
    assert loop.dt == 0.01
    assert margin.alpha == approx(alpha, abs=6e-5)
    assert paper is None or margin.alpha == approx(paper, rel=5e-3)


def test_airframe_trim_and_classical_margins():
    op = dmsim.trim(airframe.model)
    assert (op.states["q"], op.signals["fin"]) == approx((-0.0097235, 0.0014161), abs=1e-7)
    found = dmsim.classical_margins(dmsim.linearize(op), "fin")
    assert (*found.gain_range, found.phase_margin_deg) == approx((0.1590, 17.72, 44.53), rel=5e-4)


def test_satellite():
    loop = dmsim.linearize(dmsim.trim(satellite.model))
    assert [margin.alpha for margin in dmsim.loop_margins(loop).values()] == approx([2] * 4)
    assert dmsim.disk_margin(loop, ["u1", "u2"]).alpha == approx(0.0997512, rel=1e-4)
    assert dmsim.disk_margin(loop).alpha == approx(0.0498446, rel=1e-4)
