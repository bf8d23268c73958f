"""A path that small signals do not reach is warned of, and other nonlinearities are not."""

import control
import numpy as np
import pytest
from loops import as_model, random_loop
from pytest import approx

import dmsim

LAGS = control.ss(control.tf(1, [1, 3, 3, 1])).sample(0.2)


class Lags:
    """Three equal lags, behind an actuator that moves by at most `rate` in a second."""

    dt, commands = LAGS.dt, ["drive"]

    def __init__(self, rate):
        self.most = rate * self.dt

    def reset(self, params):
        self.x, self.position = np.zeros(3), 0.0
        return {"y": 0.0}

    def step(self, commands):
        self.position += min(max(commands["drive"] - self.position, -self.most), self.most)
        self.x = LAGS.A @ self.x + LAGS.B[:, 0] * self.position
        return {"y": float(LAGS.C[0] @ self.x)}


def margin_of(gain, rate=np.inf, **options):
    model = dmsim.SteppedModel(Lags(rate), lambda x, u, p, tap, y: {"drive": tap("u", gain(-y.y))})
    return dmsim.disk_margin(dmsim.measure_loop(dmsim.trim(model), band=(0.5, 5), **options))


def warnings_of(margin):
    return [note for note in margin.notes if note.code != "stability_assumed"]


def limited(value, limit):
    return min(max(value, -limit), limit)


@pytest.mark.parametrize(
    "gain",
    [
        pytest.param(lambda e: 2 * e + 8 * round(e, 2), id="unstable"),
        pytest.param(lambda e: 2 * e + 0.3 * round(e, 3), id="slight"),
        pytest.param(lambda e: 2 * e + 3 * round(e, 1), id="coarse"),
        pytest.param(lambda e: limited(2 * e + 4 * round(e, 3), 0.1), id="before a limit"),
        pytest.param(lambda e: 5 * e - 3 * limited(e, 0.01), id="dead zone"),
    ],
)
def test_a_path_that_only_large_signals_reach_is_warned_of(gain):
    assert [(n.code, n.level) for n in warnings_of(margin_of(gain))] == [("hidden_path", "warning")]


def test_the_remedy_finds_the_margin_of_both_paths():
    margin = margin_of(lambda e: 2 * e + 2 * round(e, 3), amplitude=1.0)
    assert margin.alpha == approx(dmsim.disk_margin(4 * LAGS).alpha, rel=0.01)
    assert not warnings_of(margin)


def refuses(error):
    if abs(error) > 0.01:
        raise LookupError("off the end of the table")
    return 4 * error


@pytest.mark.parametrize(
    ("gain", "rate"),
    [
        pytest.param(lambda e: limited(4 * e, 0.02), np.inf, id="saturation"),
        pytest.param(lambda e: 2 * e + limited(2 * e, 0.02), np.inf, id="one path saturates"),
        pytest.param(lambda e: 4 * e, 0.05, id="rate limit"),
        pytest.param(lambda e: 4 * e + 4 * e**3, np.inf, id="smooth"),
        pytest.param(refuses, np.inf, id="error"),
    ],
)
def test_other_nonlinearities_get_no_warning(gain, rate):
    margin = margin_of(gain, rate)
    assert margin.alpha == approx(dmsim.disk_margin(4 * LAGS).alpha, rel=0.01)
    assert not warnings_of(margin)


@pytest.mark.parametrize("limit", [0.003, 0.03, 0.3])
def test_nor_does_an_unstable_plant_that_runs_away_in_saturation(limit):
    loop = control.tf([3, 3], [1, -0.5, 0]).sample(0.1)
    op = dmsim.trim(as_model(loop, lambda v: np.clip(v, -limit, limit)))
    assert not dmsim.measure_loop(op, band=(1, 10)).notes


def test_nor_do_random_loops_behind_a_one_sided_limit():
    for seed in (12, 14, 76):
        model = as_model(random_loop(seed, 2 + seed % 5, 1, 0.1), lambda v: np.minimum(v, 0.05))
        notes = dmsim.measure_loop(dmsim.trim(model), band=(0.3, 3)).notes
        assert "hidden_path" not in [note.code for note in notes], seed
