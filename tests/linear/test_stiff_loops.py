"""Setting poles aside must never change the loop, however many decades its poles span."""

import control
import numpy as np
import pytest
from loops import pitch_rate, stiff_lqg
from pytest import approx
from scipy import linalg

import dmsim
from dmsim.linear import origin


def codes(margin):
    return {note.code for note in margin.notes}


def stiff_loops(seeds, fewest_decades=0):
    """Stable LQG loops whose poles span up to twelve decades."""
    for seed in seeds:
        try:
            plant, law, poles = stiff_lqg(seed)
        except (linalg.LinAlgError, ValueError):  # The Riccati solver gave up.
            continue
        decades = np.log10(np.abs(poles).max() / np.abs(poles).min())
        if poles.real.max() < 0 and fewest_decades <= decades <= 12:
            yield plant, law


def test_a_stiff_group_is_as_stable_as_its_points_and_has_no_more_margin():
    loops = [*stiff_loops(range(20)), *stiff_loops(range(20, 260), 9.5)]
    proved = 0
    for plant, law in loops:
        loop = dmsim.close_loop(plant, law)
        group = dmsim.disk_margin(loop, plant.input_labels)
        points = dmsim.loop_margins(loop, plant.input_labels).values()
        assert all(m.stable and "fixed_poles" not in codes(m) for m in (group, *points))
        assert group.alpha <= min(point.alpha_upper for point in points) * (1 + 1e-6)
        proved += group.alpha > 0
    assert proved >= 0.9 * len(loops) > 40


@pytest.mark.parametrize("seed", [24, 72, 124])
def test_the_slow_crossovers_of_a_stiff_loop_are_found(seed):
    plant, law, _ = stiff_lqg(seed)
    grid = np.geomspace(1e-3, 1, 400)
    opened = np.einsum("ijk,jlk->kil", law(1j * grid), plant(1j * grid))
    gain = 1 / np.linalg.inv(np.eye(plant.ninputs) + opened)[:, 0, 0] - 1
    unit = np.diff(np.abs(gain) > 1)
    negative = np.diff(gain.imag > 0) & (gain.real[1:] < 0) & (gain.real[:-1] < 0)
    found = dmsim.classical_margins(dmsim.close_loop(plant, law), "u[0]")
    assert unit.any() or negative.any()
    for changes, listed in ((unit, found.gain_crossovers), (negative, found.phase_crossovers)):
        assert [w for w in listed if 1e-3 < w < 1] == approx(grid[1:][changes], rel=0.02)


SLOW = control.ss(np.diag([-2.0, -1e-5]), [[1], [1e-5]], [[1, -0.9]], 0)


def drop_the_slow_state(whole, precision, dt):
    kept = [0, 2]
    yield whole._replace(system=whole.system[kept][:, kept], states=1, removed=1)


def test_a_wrong_removal_is_refused(monkeypatch):
    truth = 1 / abs(1 / (1 + SLOW(0).real) - 0.5)
    monkeypatch.setattr(origin, "_proposals", drop_the_slow_state)
    margin = dmsim.disk_margin(SLOW)
    assert (margin.alpha, margin.notes) == (approx(truth), ())


def test_a_perturbation_that_misses_the_loop_as_given_proves_nothing(monkeypatch):
    def wrong(whole, precision, dt):
        for reduction in drop_the_slow_state(whole, precision, dt):
            reduction.system[1, 0] *= -3
            yield reduction

    monkeypatch.setattr(origin, "_proposals", wrong)
    monkeypatch.setattr(origin, "is_faithful", lambda *_: True)
    margin = dmsim.disk_margin(SLOW)
    assert margin.alpha == 0 and "not_certified" in codes(margin)


@pytest.mark.parametrize("band", [None, (0.2, 100)])
def test_rough_matrices_do_not_pass_an_unstable_pole_as_an_integrator(band):
    a = [[-1000.0, 0], [1000, 0.05]]
    loop = dmsim.Loop(a, [[1000.0], [0]], [[-0.5, 0]], [[1.0]], ("u",), accuracy=1e-4)
    margin = dmsim.disk_margin(loop, band=band)
    assert codes(margin) & {"unstable", "slow_unstable", "blurred_poles"}


def test_stability_that_rounding_could_overturn_is_warned_of():
    # Its poles are −1 and −2 exactly, but one part in 1e16 of an entry could move them past 0.
    big = 2.0**28
    a = [[big - 1, big], [-big - 1, -big - 2]]
    margin = dmsim.disk_margin(
        dmsim.Loop(linalg.block_diag(-1, a), [[1], [0], [0]], [[-0.5, 0, 0]], [[1]], ("u",))
    )
    assert codes(margin) & {"unstable", "ill_conditioned"}


def test_a_duplicated_integrator_is_set_aside_beside_a_delay_line():
    dt = 0.02
    delay = control.ss(control.tf(1, [1, 0, 0, 0, 0, 0, 0, 0], dt))
    law = control.ss(control.tf([0.1, 0.2], [1, 0]).sample(dt)) * delay
    loop = dmsim.close_loop(pitch_rate(0).sample(dt), law)
    margin = dmsim.disk_margin(loop)
    assert codes(margin) == {"fixed_poles"}
    assert margin.alpha == approx(dmsim.disk_margin(loop, band=(1e-4, 200)).alpha, rel=1e-3)
