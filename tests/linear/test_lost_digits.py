"""Loops whose realization loses digits get the right answer, or a warning."""

import control
import numpy as np
import pytest

import dmsim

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


@pytest.mark.parametrize("seed", range(20))
def test_a_copy_that_rounding_keeps_from_merging_is_named(seed):
    # One unstable mode, with rounding where the other channel has no share in it.
    noise = 1e-17 * np.random.default_rng(seed).normal(size=3)
    den = [1, 1, -2]
    num = [[[3, 6], [noise[0], noise[1]]], [[noise[2], 0], [2, -2]]]
    num[1][1][1] += 1e-3 * (seed % 2)
    margin = dmsim.disk_margin(control.tf(num, [[den, den], [den, den]]))
    assert margin.stable or "unmerged_poles" in codes(margin)


def test_two_like_axes_are_no_copies():
    axes = control.combine_tf([[3 / (s - 1), 0 * s], [0 * s, 0.5 / (s - 1)]])
    assert codes(dmsim.disk_margin(axes)) == ["unstable"]
