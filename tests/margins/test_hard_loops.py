"""Kinds of loop on which a frequency grid, or a careless eigenvalue problem, goes wrong."""

import math

import control
import numpy as np
import pytest
from loops import perturbed_poles, random_loop
from pytest import approx
from scipy import linalg, optimize

import dmsim
from dmsim.margins.mu import peak

s = control.tf("s")
THIRD_ORDER, ALPHA, CRITICAL = 25 / (s**3 + 10 * s**2 + 10 * s + 10), 0.4580925477, 1.9550269


def least_margin(response, grid):
    """1/max|S − ½| of a function of frequency, refined from the best point of a dense grid."""

    def margin(w):
        return 1 / np.abs(1 / (1 + response(w)) - 0.5)

    k = int(np.clip(margin(grid).argmin(), 1, len(grid) - 2))
    step = grid[k + 1] - grid[k - 1]
    found = optimize.minimize_scalar(
        lambda t: margin(grid[k - 1] + t * step), bounds=(0, 1), options={"xatol": 1e-10}
    )
    return found.fun


def mixed(system, seed=0):
    """The same system in rotated coordinates, so that no entry is exactly zero."""
    system = control.ss(system)
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal(system.A.shape))[0]
    return control.similarity_transform(system, turn)


def from_sensitivity(a, b, c, d=1.0):
    return dmsim.Loop(a, np.reshape(b, (-1, 1)), np.reshape(c, (1, -1)), [[d]], ("u",))


@pytest.mark.parametrize(
    ("loop", "alpha", "frequency"),
    [
        (
            control.tf(
                [-0.006714, 39.86572, 0.2984, 55651.6], [1, 20.00746, 1391.4392, 27825.8, 0]
            ),
            0.0809540537,
            37.30004,
        ),
        (1.25 / (s - 1), 2 / 9, 0),
        ((1 - 0.8 * s) / (s + 2), 2 / 9, math.inf),
        ((s + 2) / (s + 1), 6, 0),
        (control.tf(1.5, [1, -1], 0.02), 2 / 7, math.pi / 0.02),
        (control.ss(THIRD_ORDER).sample(1e-4), 0.458001478, 1.955003),
    ],
)
def test_known_values(loop, alpha, frequency):
    margin = dmsim.disk_margin(loop)
    assert margin.alpha == approx(alpha, rel=1e-8)
    assert margin.frequency == approx(frequency, rel=1e-6)
    assert not margin.notes


@pytest.mark.parametrize("damping", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("mode", [0.037, 37.3, 4100.0])
def test_narrow_resonances(damping, mode):
    def response(s):
        return 4 / (s + 2) + 3 * damping * mode**2 / (s**2 + 2 * damping * mode * s + mode**2)

    loop = response(s)
    grid = np.union1d(
        np.geomspace(1e-3, 1e5, 4000), mode * (1 + damping * np.linspace(-30, 30, 4000))
    )
    truth = least_margin(lambda w: response(1j * w), grid)
    assert dmsim.disk_margin(loop).alpha == approx(truth, rel=1e-7)


@pytest.mark.parametrize("speed", [1e-6, 1e-3, 1e4, 1e7])
@pytest.mark.parametrize("matrices", [False, True])
def test_time_scales(speed, matrices):
    loop = control.tf(25 * speed**3, [1, 10 * speed, 10 * speed**2, 10 * speed**3])
    if matrices:
        base = control.ss(THIRD_ORDER)
        loop = control.ss(speed * base.A, speed * base.B, base.C, 0)
    margin = dmsim.disk_margin(loop)
    assert (margin.alpha, margin.frequency / speed) == approx((ALPHA, CRITICAL), rel=1e-7)
    assert dmsim.classical_margins(loop).gain_range == approx((0, 3.6))


@pytest.mark.parametrize(("slow", "fast"), [(1e-3, 1e4), (1e-6, 1e3), (1e-6, 1e7)])
def test_stiff_loop_with_a_slow_peak(slow, fast):
    base = control.ss(THIRD_ORDER)
    loop = control.ss(slow * base.A, slow * base.B, base.C, 0) * control.ss(-fast, fast, 1, 0)
    grid = slow * np.geomspace(0.1, 10, 2000)
    truth = least_margin(lambda w: THIRD_ORDER(1j * w / slow) / (1 + 1j * w / fast), grid)
    margin = dmsim.disk_margin(loop)
    assert (margin.alpha, margin.notes) == (approx(truth, rel=1e-8), ())
    assert dmsim.classical_margins(loop).gain_range[1] == approx(3.6, rel=1e-5)


@pytest.mark.parametrize("center", [1e-5, 1.0, 1e5])
def test_level_sets_find_a_peak_that_no_pole_points_to(center):
    # A broad bump between two real poles, a little higher than the resonances that are seen first.
    decoys = [[[-0.01 * w, w], [-w, -0.01 * w]] for w in (3e-7 if center > 1e-5 else 1.0, 3e7)]
    a = linalg.block_diag(-center / 3, -center * 3, *decoys)
    b = [center / 3, center * 3, 0, -decoys[0][0][0], 0, -decoys[1][0][0]]
    c = [-5, 5, 0, 7.4, 0, 7.4]
    loop = from_sensitivity(a, b, c, 0.5)
    grid = np.geomspace(center / 2, center * 2, 2001)
    values = np.array(c) @ np.linalg.solve(
        1j * grid[:, None, None] * np.eye(6) - a, np.array(b)[None, :, None]
    )
    assert dmsim.disk_margin(loop).alpha == approx(1 / np.abs(values).max(), rel=1e-6)


@pytest.mark.parametrize("order", [2, 4, 8, 12])
def test_repeated_poles(order):
    # S has one Jordan block, and so no modal form.
    a = -np.eye(order) + np.eye(order, k=-1)
    loop = from_sensitivity(a, np.eye(order)[0], -0.9 * np.eye(order)[-1])
    truth = least_margin(
        lambda w: 1 / (1 - 0.9 / (1j * w + 1) ** order) - 1, np.linspace(0, 5, 5000)
    )
    assert dmsim.disk_margin(loop).alpha == approx(truth, rel=1e-8)
    assert dmsim.disk_margin(mixed(loop.open())).alpha == approx(truth, rel=1e-8)


@pytest.mark.parametrize("order", [3, 8, 12, 20])
@pytest.mark.parametrize("delay", [1e-3, 0.1])
def test_pade_delays(order, delay):
    pade = control.tf(*control.pade(delay, order))
    truth = least_margin(
        lambda w: THIRD_ORDER(1j * w) * np.exp(-1j * w * delay), np.linspace(1, 3, 500)
    )
    for loop in (THIRD_ORDER * pade, control.ss(THIRD_ORDER) * control.ss(pade)):
        assert dmsim.disk_margin(loop).alpha == approx(truth, rel=1e-7)
    limit = dmsim.classical_margins(THIRD_ORDER).delay_margin - delay
    assert dmsim.classical_margins(THIRD_ORDER * pade).delay_margin == approx(limit, rel=1e-6)


def test_pade_delay_past_what_a_polynomial_holds():
    margin = dmsim.disk_margin(THIRD_ORDER * control.tf(*control.pade(0.1, 36)))
    assert margin.alpha == approx(0.28394891) or (margin.alpha < 0.28394891 and margin.notes)


@pytest.mark.parametrize("samples", [1, 10, 60])
def test_delay_line(samples):
    loop = control.tf(0.01, np.r_[1, -1, np.zeros(samples)], 0.1)
    truth = least_margin(lambda w: loop(np.exp(0.1j * w)), np.geomspace(1e-3, 31.4, 5000))
    assert dmsim.disk_margin(loop).alpha == approx(truth, rel=1e-7)


@pytest.mark.parametrize(
    "loop", [1 / s, 1e6 / s, (s**2 + 4) / (s * (s**2 + 9)), control.tf([1, 1], [1, -1], 0.1)]
)
def test_flat_curves(loop):
    margin = dmsim.disk_margin(loop)
    assert margin.alpha == approx(2, rel=1e-9)
    assert margin.gain_range == (0, math.inf)


def test_flat_curve_at_several_points():
    coupling = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 1]])  # Lossless, so |M| = ½ everywhere.
    margin = dmsim.disk_margin(control.ss(np.zeros((3, 3)), coupling, np.eye(3), 0))
    assert 2 * (1 - 1e-4) < margin.alpha <= 2 <= margin.alpha_upper * (1 + 1e-12) < 2.0002


@pytest.mark.parametrize(
    ("gain", "skew", "alpha"),
    [(0, 0, 2), (3, 0, 4), (1, 0, math.inf), (-0.5, 0, 2 / 3), (0, -1, math.inf)],
)
def test_static_gains(gain, skew, alpha):
    for loop in (control.tf(gain, 1), control.ss([], [], [], gain * np.eye(3))):
        margin = dmsim.disk_margin(loop, skew=skew)
        assert margin.alpha == approx(alpha)
        assert any("No feedback" in note for note in margin.notes) == (gain == 0)
        assert str(margin)


def test_static_matrix_whose_worst_case_is_complex():
    gain = np.array([[0.0, 3.0], [-3.0, 0.0]])
    margin = dmsim.disk_margin(control.ss([], [], [], gain), skew=1)
    assert margin.alpha == approx(math.sqrt(10), rel=1e-4)
    values = [factor(1j * margin.frequency) for factor in margin.perturbation().values()]
    assert np.linalg.det(np.eye(2) + gain * values) == approx(0, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("coupling", [0, 1, 1e4])
@pytest.mark.parametrize("rotate", [False, True])
def test_one_way_coupling_leaves_the_loop_at_a_time_margin(seed, coupling, rotate):
    parts = [random_loop(10 * seed + k, 3, 1) for k in range(3)]
    loop = control.append(*parts)
    loop = control.ss(loop.A, loop.B @ (np.eye(3) + coupling * np.eye(3, k=1)), loop.C, 0)
    margin = dmsim.disk_margin(mixed(loop) if rotate and coupling < 1e4 else loop)
    least = min(dmsim.disk_margin(part).alpha for part in parts)
    assert least * (1 - 1e-4) < margin.alpha <= least * (1 + 1e-6)
    assert margin.alpha_upper == approx(least, rel=1e-4)


@pytest.mark.parametrize("units", [1, 1e-7, 1e9])
@pytest.mark.parametrize("dt", [0, 0.01])
def test_transfer_matrix_whose_entries_share_poles_on_the_boundary(units, dt):
    plant = control.ss(
        [[0, 10], [-10, 0]], np.diag([1, units]), [[1, 10], [-10 / units, 1 / units]], 0
    )
    plant = (0.5 * plant).sample(dt) if dt else plant
    entries = [[control.tf(plant[i, j]) for j in range(2)] for i in range(2)]
    matrix = control.combine_tf(entries)
    assert dmsim.disk_margin(matrix).stable
    assert dmsim.disk_margin(matrix).alpha == approx(dmsim.disk_margin(plant).alpha, rel=1e-6)


@pytest.mark.parametrize(
    "shared", [1 / s, (2 * s + 1) / s**2, 5 / (s - 1), (3 * s + 1) * 9 / (s - 0.5) ** 2]
)
def test_transfer_matrix_of_rank_one(shared):
    # Every entry has the pole, but the system has it only once.
    matrix = control.combine_tf([[0.3 * shared, 20 * shared], [0.0105 * shared, 0.7 * shared]])
    truth = (
        control.ss([], [], [], [[1], [0.035]])
        * control.ss(shared)
        * control.ss([], [], [], [[0.3, 20]])
    )
    margin = dmsim.disk_margin(matrix)
    assert margin.stable and not margin.notes
    assert margin.alpha == approx(dmsim.disk_margin(truth).alpha, rel=1e-5)


def test_an_unstable_pole_that_cancels_is_not_lost():
    hidden = (s - 1) / (s + 1) * 2 / (s - 1)
    assert not dmsim.disk_margin(hidden).stable
    zero = control.tf(0, 1, 0)
    margin = dmsim.disk_margin(control.combine_tf([[hidden, zero], [zero, 1 / s]]))
    assert not margin.stable or "cancels" in margin.notes[0]


@pytest.mark.parametrize(
    "loop",
    [
        4 * THIRD_ORDER,
        3.6 * THIRD_ORDER,
        1 / s**2,
        -1 / (s + 1),
        control.ss(np.diag([-1, 0.5]), [[1], [0]], [[2, 1]], 0),
        mixed(control.ss(np.diag([-1, 1e-6]), [[1], [0]], [[2, 1]], 0)),
        control.ss(np.diag([-1e7, 1e-6]), [[1e7], [0]], [[2, 1]], 0),
        mixed(
            control.ss(linalg.block_diag(-1, [[0, 5], [-5, 0]]), [[1], [0], [0]], [[2, 1, 1]], 0)
        ),
        control.tf(2, [1, -1], 0.1),
        control.ss(np.diag([0.5, -1]), [[1], [0]], [[0.1, 1]], 0, 0.1),
    ],
)
def test_unstable_loops_have_no_margin(loop):
    margin, classical = dmsim.disk_margin(loop), dmsim.classical_margins(loop)
    assert (margin.stable, margin.alpha, margin.gain_range) == (False, 0, (1, 1))
    assert (classical.stable, classical.phase_margin_deg, classical.delay_margin) == (False, 0, 0)
    assert "UNSTABLE" in str(margin) and "UNSTABLE" in str(classical)
    assert not dmsim.margin_curve(loop).alpha.any()
    with pytest.raises(dmsim.InputError, match="unstable"):
        margin.perturbation()


@pytest.mark.parametrize("chain", [1, 2, 3])
@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("dt", [0, 1e-3])
def test_heading_and_position_are_set_aside(chain, rotate, dt):
    base = control.ss(THIRD_ORDER)
    a = linalg.block_diag(base.A, np.eye(chain, k=-1))
    a[3, 0] = 1
    loop = control.ss(
        a, np.r_[base.B, np.zeros((chain, 1))], np.c_[base.C, np.zeros((1, chain))], 0
    )
    loop, base = (loop.sample(dt), base.sample(dt)) if dt else (loop, base)
    margin = dmsim.disk_margin(mixed(loop) if rotate else loop)
    assert margin.alpha == approx(dmsim.disk_margin(base).alpha, rel=1e-8)
    assert "cannot move" in margin.notes[0]


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("points", ["u[0]", "y[0]", None])
def test_an_integrator_that_duplicates_pitch_angle_is_set_aside(dt, points):
    # Pitch rate has a zero at the origin, which the law's integrator cancels.
    plant = control.ss(
        4 * s * (s + 1) / ((s**2 + 2 * s + 5) * (s**2 + 0.1 * s + 0.02)) * 20 / (s + 20) * (s + 0.1)
    )
    law = control.ss((s + 3) / s)
    if dt:
        plant, law = plant.sample(dt), law.sample(dt)
    margin = dmsim.disk_margin(dmsim.close_loop(plant, law), points)
    nearby = dmsim.disk_margin(dmsim.close_loop(plant, law), points, band=(1e-4, math.inf))
    assert margin.stable and "cannot move" in margin.notes[0]
    assert margin.alpha == approx(nearby.alpha, rel=1e-4)


def test_band_sets_slow_poles_aside_and_notes_its_edge():
    spiral = control.ss(THIRD_ORDER) + control.ss(0.01, 1e-6, 1, 0)
    assert not dmsim.disk_margin(spiral).stable
    assert not dmsim.disk_margin(spiral, band=(0.001, 100)).stable
    margin = dmsim.disk_margin(spiral, band=(0.1, 100))
    assert margin.alpha == approx(ALPHA, rel=1e-5)
    assert "slower than the band" in margin.notes[0]
    edge = dmsim.disk_margin(spiral, band=(3, 100))
    assert edge.frequency == 3 and "edge" in edge.notes[-1]
    assert edge.alpha == approx(1 / abs(1 / (1 + spiral(3j)) - 0.5))
    assert not dmsim.disk_margin(4 * THIRD_ORDER, band=(0.1, 1)).stable


def test_real_response_at_zero_with_a_complex_worst_case():
    # M(0) is a rotation, and the peak is at zero: no real gain there is as small as the bound.
    turn = np.array([[1.0, 2], [-2, 1]])
    loop = dmsim.Loop([[-1, 0], [0, -1]], np.eye(2), turn, 0.5 * np.eye(2), ("a", "b"))
    margin = dmsim.disk_margin(loop)
    assert margin.alpha_upper == approx(1 / math.sqrt(5), rel=1e-4)
    poles = perturbed_poles(loop.open(), margin.perturbation().values())
    assert np.abs(poles - 1j * margin.frequency).min() < 1e-6 * margin.frequency + 1e-9


def test_a_search_that_gives_up_claims_nothing(monkeypatch):
    monkeypatch.setattr(peak, "_MOST_PROBLEMS", 1)
    margin = dmsim.disk_margin(THIRD_ORDER)
    assert margin.alpha == 0 and "certified" in margin.notes[0]
    assert margin.alpha_upper == approx(ALPHA)


@pytest.mark.parametrize("digits", [3, 4, 5, 6, 7, 8, 9])
@pytest.mark.parametrize("seed", range(3))
def test_ill_conditioned_coordinates_never_flatter(digits, seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((3, 3)))[0] for _ in range(2))
    change = left @ np.diag([1, 10 ** (digits / 2), 10.0**digits]) @ right
    margin = dmsim.disk_margin(control.similarity_transform(control.ss(THIRD_ORDER), change))
    assert margin.alpha == approx(ALPHA, rel=1e-5) or (margin.alpha < ALPHA and margin.notes)


def test_a_slow_pole_fifteen_decades_down_is_not_passed_in_silence():
    margin = dmsim.disk_margin(1e11 * (s - 1e-4) / ((s + 1) * (s + 2)))
    assert not margin.stable or "may be a slow unstable pole" in margin.notes[-1]
