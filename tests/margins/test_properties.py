"""What must hold for every loop, on seeded random ones."""

import math

import control
import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from loops import perturbed_poles, random_loop, sensitivity, sweep_frequencies
from pytest import approx
from scipy import linalg
from slycot import ab13md

import dmsim

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
seeds = st.integers(0, 10**6)
skews = st.sampled_from([0.0, 0.0, 1.0, -1.0, 0.4, -2.0])


def loops(fewest=1, most=5):
    return st.builds(
        random_loop,
        seeds,
        st.integers(1, 10),
        st.integers(fewest, most),
        st.sampled_from([0.0, 0.0, 0.01, 0.2]),
        st.booleans(),
        st.sampled_from([0.02, 1e-5]),
    )


@seeded
@given(loops(), skews, seeds)
def test_nothing_smaller_than_alpha_destabilizes(loop, skew, seed):
    margin, rng = dmsim.disk_margin(loop, skew=skew), np.random.default_rng(seed)
    closed = control.feedback(control.ss([], [], [], np.eye(loop.ninputs), loop.dt), loop)
    through = closed.D + (skew - 1) / 2 * np.eye(loop.ninputs)
    worst = np.angle(list(margin.delta.values()))
    for spread in [0, 0.01, 0.1, 0.3, *[10] * 20]:
        delta = (
            0.9999 * margin.alpha * np.exp(1j * (worst + spread * rng.standard_normal(len(worst))))
        )
        feedback = np.linalg.solve(np.diag(1 / delta) - through, closed.C)
        poles = np.linalg.eigvals(closed.A + closed.B @ feedback)
        assert (np.abs(poles) < 1).all() if loop.dt else (poles.real < 0).all()


@seeded
@given(loops(), skews)
def test_perturbation_puts_a_pole_on_the_boundary(loop, skew):
    margin = dmsim.disk_margin(loop, skew=skew)
    assume(margin.frequency < math.inf and abs(margin.alpha_upper * abs(1 + skew) - 2) > 1e-6)
    factors = margin.perturbation()
    assert all(f.nstates <= 1 and f.dt == loop.dt and np.isrealobj(f.A) for f in factors.values())
    assert max(map(abs, margin.delta.values())) == approx(margin.alpha_upper)
    poles = perturbed_poles(loop, factors.values())
    distance = np.abs(poles.real + 1j * np.abs(poles.imag) - 1j * margin.frequency).min()
    assert distance < 1e-6 * max(margin.frequency, 1)


@seeded
@given(loops(most=3), skews, st.sampled_from([1e-2, 1e-4, 1e-6]))
def test_bounds_meet_for_up_to_three_points(loop, skew, tol):
    margin = dmsim.disk_margin(loop, skew=skew, tol=tol)
    assert margin.alpha <= margin.alpha_upper <= margin.alpha * (1 + tol)


@seeded
@given(loops(), seeds)
def test_coordinates_units_and_time_scale_do_not_matter(loop, seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal(loop.A.shape))[0]
    states, units = (10 ** rng.uniform(-6, 6, count) for count in loop.B.shape)
    speed = 10 ** rng.uniform(-6, 7)
    change = linalg.block_diag(states[:, None] * turn, np.diag(units))
    back = linalg.block_diag(turn.T / states, np.diag(1 / units))
    system, n = change @ np.block([[loop.A, loop.B], [loop.C, loop.D]]) @ back, loop.nstates
    system[:n] *= 1 if loop.dt else speed
    other = control.ss(
        system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:], loop.dt / speed
    )
    tolerance = 1e-7 if loop.issiso() else 3e-5
    assert dmsim.disk_margin(other).alpha == approx(dmsim.disk_margin(loop).alpha, rel=tolerance)


@seeded
@given(loops(fewest=2), skews)
def test_together_is_never_better_than_one_at_a_time(loop, skew):
    each = dmsim.loop_margins(loop, skew=skew)
    assert dmsim.disk_margin(loop, skew=skew).alpha <= min(margin.alpha for margin in each.values())


@settings(seeded, max_examples=30)
@given(loops(), skews)
def test_agrees_with_a_dense_sweep_of_slicot(loop, skew):
    margin, m = dmsim.disk_margin(loop, skew=skew), loop.ninputs
    frequencies = np.r_[sweep_frequencies(loop, 200), min(margin.frequency, 1e14)]
    values = sensitivity(loop, frequencies) + (skew - 1) / 2 * np.eye(m)
    # The norm bounds μ, so only these frequencies can matter.
    values = values[np.linalg.norm(values, 2, axis=(1, 2)) * margin.alpha > 0.999]
    peak = max(ab13md(value, np.ones(m, int), np.full(m, 2))[0] for value in values)
    assert 1 - 2e-4 < margin.alpha * peak < 1 + 1e-7


@seeded
@given(loops(most=1))
def test_classical_limits_are_where_stability_ends(loop):
    found = dmsim.classical_margins(loop)

    def stable(factor):
        closed = loop.A - loop.B @ loop.C * factor / (1 + factor * loop.D[0, 0])
        poles = np.linalg.eigvals(closed)
        return (np.abs(poles) < 1).all() if loop.dt else (poles.real < 0).all()

    low, high = found.gain_range
    assert all(map(stable, np.geomspace(max(low, 1e-4) * 1.00001, min(high, 1e4) / 1.00001, 30)))
    assert low == 0 or not stable(low / 1.00001)
    assert high == math.inf or not stable(high * 1.00001)
    phase = math.radians(found.phase_margin_deg)
    assert all(map(stable, np.exp(1j * np.linspace(0, min(phase, math.pi) * 0.99999, 30))))
    assert phase == math.inf or not stable(np.exp(1.00001j * phase))
    gains = np.abs(1 / sensitivity(loop, sweep_frequencies(loop, 3000))[:, 0, 0] - 1)
    assert len(found.gain_crossovers) == np.count_nonzero(np.diff(gains > 1))


@seeded
@given(loops(fewest=2))
def test_opening_some_points_keeps_the_others_closed(loop):
    closed = dmsim.close_loop(loop, np.eye(loop.ninputs))
    direct = dmsim.disk_margin(loop, ["u[1]", "u[0]"])
    assert dmsim.disk_margin(closed.open(["u[0]", "u[1]"])).alpha == approx(direct.alpha, rel=3e-5)
    assert closed.open(loop.input_labels)(0.7j) == approx(loop(0.7j), rel=1e-7, abs=1e-9)


@seeded
@given(loops())
def test_memory_order_does_not_matter(loop):
    closed = dmsim.close_loop(loop, np.eye(loop.ninputs))
    matrices = [np.asfortranarray(matrix) for matrix in (closed.A, closed.B, closed.C, closed.D)]
    other = dmsim.disk_margin(dmsim.Loop(*matrices, closed.points, closed.dt), loop.input_labels)
    assert other.alpha == approx(dmsim.disk_margin(loop).alpha, rel=3e-5)
