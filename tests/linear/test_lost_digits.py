"""Loops whose realization loses digits get the right answer, or a warning."""

import control
import numpy as np
import pytest

import dmsim
from dmsim.linear.response import Response

s = control.tf("s")


def codes(margin):
    return [note.code for note in margin.notes]


@pytest.mark.parametrize("form", [control.tf, control.ss, lambda L: dmsim.close_loop(1.0, L)])
@pytest.mark.parametrize("corner", [3, 1e2, 1e3, 1e4, 3e4])
def test_a_feedthrough_that_swamps_the_low_frequencies(form, corner):
    # |L| rises from 1.1 at s = 0, where 1 + L = −0.1 and so alpha is at most 2/21.
    lead = (10 * s + 1) / (s / corner + 1)
    loop = form(-1.1 * lead**3)
    margin = dmsim.disk_margin(loop, "u[0]")
    assert "ill_conditioned" in codes(margin) or margin.alpha <= 2 / 21 * 1.001
    assert corner > 1e2 or "ill_conditioned" not in codes(margin)


def test_a_copy_that_rounding_keeps_from_merging_is_named():
    # Where a channel has no share in a mode, the conversion leaves rounding in place of zero.
    named = 0
    for seed in range(150):
        chance = np.random.default_rng(seed)
        poles = np.array([1, -1, -1]) * 10 ** chance.uniform(-2, 1, 3)
        b = chance.normal(size=(3, 3)) * (chance.random((3, 3)) < 0.7)
        units = 10 ** chance.uniform(-3, 3, 3)
        opened = control.ss(np.diag(poles), b * units, 5 * b.T / units[:, None], 0)
        if np.linalg.eigvals(opened.A - opened.B @ opened.C).real.max() < 0:
            margin = dmsim.disk_margin(control.tf(opened))
            assert margin.stable or "unmerged_poles" in codes(margin), seed
            named += not margin.stable
    assert named < 15


def test_two_like_axes_are_no_copies():
    axes = control.combine_tf([[3 / (s - 1), 0 * s], [0 * s, 0.5 / (s - 1)]])
    assert codes(dmsim.disk_margin(axes)) == ["unstable"]


def test_a_response_can_be_asked_for_at_a_pole():
    # A double pole at s = 0, which has no modal form.
    system = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])
    response = Response(system, np.zeros(2, complex), np.array([[1, 1], [0, 0]], complex), 0.0, 0.0)
    at_pole, beside = response.at(np.array([0.0, 2.0])).ravel()
    assert 1e20 < abs(at_pole) < np.inf and beside == pytest.approx(-1 / 4)
