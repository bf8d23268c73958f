"""Rounding is measured, and a fine ripple is not taken for it."""

import control
import numpy as np
import pytest
from loops import as_model
from pytest import approx

import dmsim
from dmsim.simulation.noise import rounding

LAGS = control.tf(1, [1, 3, 3, 1])


@pytest.mark.parametrize(("count", "records"), [(16, 1), (8, 20)], ids=["function", "runs"])
def test_rounding_is_told_from_a_ripple_of_the_same_size(count, records):
    def found(shape):
        course = np.linspace(1, 0.2, records)[:, None]
        return rounding(lambda sizes: shape(sizes[:, None, None] * course), count)

    for pitch in np.geomspace(1e-9, 3e-6, 25):
        steps = found(lambda x, q=pitch: x + x**2 + q * np.round(x / q))
        assert steps.scale == 1 and 0.03 * pitch < steps.levels[0] < pitch, pitch
        ripple = found(lambda x, q=pitch: x + q * np.sin(x / q))
        assert ripple.levels[0] == 0 and pitch / 10 < ripple.scale < 20 * pitch, pitch


def rippled(gain, pitch):
    """A loop whose gain is 2 for any signal well above `pitch`, and `gain` below it."""
    return dmsim.trim(as_model(LAGS, lambda v: 2 * v + (gain - 2) * pitch * np.sin(v / pitch)))


@pytest.mark.parametrize(("gain", "pitch"), [(10, 1e-6), (6, 1e-8)])
def test_a_ripple_does_not_raise_the_pulse_past_itself(gain, pitch):
    op = rippled(gain, pitch)
    wrong = dmsim.validate(op, dmsim.disk_margin(2 * LAGS))
    assert wrong.verdict == "contradicted" and wrong.onset < 0.3
    assert "noise_floor" not in [note.code for note in wrong.notes]


def test_the_right_margin_of_a_rippled_loop_is_measured_and_confirmed():
    op, margin = rippled(6, 1e-8), dmsim.disk_margin(6 * LAGS)
    found = dmsim.validate(op, margin)
    assert (found.verdict, found.onset) == ("confirmed", approx(1, abs=0.01))
    measured = dmsim.measure_loop(op, band=(1, 3))
    assert measured.frdata[0, 0] == approx(6 * LAGS(1j * measured.omega), rel=0.01)
