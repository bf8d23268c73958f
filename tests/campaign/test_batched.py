"""Many cases at once, against the careful path and against closed forms."""

import copy
from pathlib import Path

import numpy as np
import pytest
from campaign.random_loops import campaign_of
from campaign.workspace import true_alpha

import dmsim
from dmsim.batched import taylor
from dmsim.batched.modes import Fractions
from dmsim.campaign.execution.worker import LoadedJob
from dmsim.campaign.plan import Plan
from dmsim.campaign.stages.batch import analyse_together
from dmsim.campaign.stages.margins import analyse
from dmsim.results.records import rebuild_loop

CAMPAIGNS = Path(__file__).parents[2] / "campaigns"
# A multi-loop margin is found to 1e-4, and the frequency of its flat peak far more roughly.
BOUNDED = ("alpha", "alpha_upper", "gain_margin_db", "phase_margin_deg", "score", "slack")
NOT_UNIQUE = ("frequency", "delta_real", "delta_imag")


class Both:
    """Some of a campaign's cases, which can be analysed either way."""

    def __init__(self, campaign, cases=slice(None)):
        plan = Plan(campaign, Path("unused.nc"))
        self.model, self.wanted = LoadedJob(plan.job(remote=False))._models[0].model, plan.margins
        self.points = [plan.cases.case(number) for number in range(len(plan.cases))[cases]]

    def batched(self, size=1000):
        """The records of the cases that are proved, by their places."""
        found = {}
        for first in range(0, len(self.points), size):
            for batch in analyse_together(
                self.model, self.wanted, self.points[first : first + size]
            ):
                for row, key in enumerate(batch.pop("key")):
                    found[first + key] = {name: column[row] for name, column in batch.items()}
        return found

    def compared(self):
        """The same, once each is seen to equal the careful path's."""
        found = self.batched()
        for case, record in found.items():
            careful = analyse(self.model, self.wanted, self.points[case])
            assert record.keys() - {"batched"} == careful.keys()
            for name in careful.keys() - set(NOT_UNIQUE):
                if np.asarray(careful[name]).dtype.kind in "OU":
                    assert np.array_equal(record[name], careful[name]), name
                else:
                    rtol = 2e-4 if name in BOUNDED else 1e-6
                    np.testing.assert_allclose(
                        record[name], careful[name], rtol, rtol, err_msg=name
                    )
            self.check_that_delta_destabilizes(record)
        return found

    def check_that_delta_destabilizes(self, record):
        loop, shift = rebuild_loop(record, self.wanted.points), (self.wanted.skew - 1) / 2
        deltas = record["delta_real"] + 1j * record["delta_imag"]
        for delta, w, upper in zip(deltas, record["frequency"], record["alpha_upper"], strict=True):
            if 0 < w < np.inf:
                s = np.exp(1j * w * loop.dt) if loop.dt else 1j * w
                m = loop.C @ np.linalg.solve(s * np.eye(len(loop.A)) - loop.A, loop.B) + loop.D
                m = (m + shift * np.eye(len(m))) * np.nan_to_num(delta)
                assert np.abs(np.linalg.eigvals(m) - 1).min() < 1e-7
                assert np.nanmax(np.abs(delta)) == pytest.approx(upper)


@pytest.mark.parametrize(
    ("name", "cases", "least"),
    [
        ("f16_dispersion", slice(30), 30),
        ("f16_envelope", slice(None, None, 9), 27),
        ("airframe", slice(None, None, 3), 10),
        ("satellite", slice(None, None, 4), 5),
    ],
)
def test_the_shipped_models_agree_with_the_careful_path(name, cases, least):
    both = Both(dmsim.Campaign.from_file(CAMPAIGNS / f"{name}.toml"), cases)
    assert len(both.compared()) >= least


def test_random_loops_agree_with_the_careful_path():
    found = [r for seed in range(6, 30) for r in Both(campaign_of(seed, 4)).compared().values()]
    statuses = [record["status"] for record in found]
    assert statuses.count("ok") > 50 and statuses.count("unstable") > 3


@pytest.mark.parametrize("seed", [0, 13])
def test_no_digit_depends_on_the_company_that_a_case_is_in(seed):
    both = Both(campaign_of(seed, 9))
    whole = both.batched()
    for size in (1, 4):
        np.testing.assert_equal(both.batched(size), whole)


def lag(function, sweep, require=(), **options):
    """A campaign on the plant 1/(s − 1), whose law is `function`."""

    def loop(x, u, p, tap):
        return {"angle": x.angle + tap("command", function(x.angle, p)) + u.push}

    options["params"] = {"gain": 3.0, "bias": 0.0} | options.get("params", {})
    model = dmsim.Model(loop, {"angle": 0.0}, {"push": 0.0}, **options)
    keys = {"margins": {"points": ["command"]}, "require": list(require)}
    return Both(dmsim.Campaign(model, sweep=sweep, **keys))


def test_switches_arrays_inputs_and_setup():
    def law(angle, p):
        return -(p.gain if p.mode == "a" else p.table[1] * p.derived) * angle

    params = {"mode": "a", "table": np.ones(2), "derived": 0.0}
    sweep = {"mode": ["a", "b"], "gain": [2, 3], "table[1]": [1, 2], "push": [0, 0.5]}
    both = lag(law, sweep, params=params, setup=lambda p: {"derived": 2 * p.gain})
    found = both.compared()
    assert len(found) == 16
    for case, record in found.items():
        values = both.points[case].params
        gain = values["gain"] * (1 if values["mode"] == "a" else 2 * values["table[1]"])
        assert record["alpha"][0] == pytest.approx(true_alpha(gain))


@pytest.mark.parametrize("place", ["array", "dict", "returned object", "outside object", "file"])
def test_a_setup_that_fills_the_same_object_again_gives_each_case_its_own(place, tmp_path):
    class Law:
        gain = 1.0

    array, table, law = np.ones(1), {"gain": 1.0}, Law()
    kept, read = {
        "array": (array, lambda p: p.kept[0]),
        "dict": (table, lambda p: p.kept["gain"]),
        "returned object": (law, lambda p: p.kept.gain),
        "outside object": (None, lambda p: law.gain),
        "file": (None, lambda p: float((tmp_path / "gain").read_text())),
    }[place]

    def setup(p):
        array[0] = table["gain"] = law.gain = p.gain
        (tmp_path / "gain").write_text(str(p.gain))
        return {"kept": kept}

    (tmp_path / "gain").write_text("1")
    sweep, params = {"gain": [3, 0.5, 4]}, {"kept": copy.deepcopy(kept)}
    found = lag(lambda angle, p: -read(p) * angle, sweep, params=params, setup=setup).compared()
    assert len(found) == (3 if place in ("array", "dict") else 1)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ({}, {"delay": 0.1}),
        ({"delay": 0.0}, {"delay": 0.1}),
        ({}, {"hold": True}),
        ({"hold": True}, {}),
        ({"period": 0.05}, {"period": 0.1}),
    ],
)
def test_a_case_whose_setup_keeps_other_timing_outside_the_parameters_is_not_batched(usual, odd):
    kept = {"timing": usual}

    def loop(x, u, p, tap):
        seen = tap("seen", x.angle, **kept["timing"])
        return {"angle": x.angle + tap("command", -p.gain * seen, hold=True) - seen}

    def setup(p):
        kept["timing"] = odd if p.gain == 3 else usual
        return {}

    model = dmsim.Model(loop, {"angle": 0.0}, params={"gain": 2.0}, dt=0.05, setup=setup)
    both = Both(dmsim.Campaign(model, sweep={"gain": [2, 3, 4]}, margins={"points": ["command"]}))
    assert set(both.compared()) == {0, 2}


def test_a_cached_helper_of_a_model_object_shares_the_models_globals():
    script = """
import functools
current = {"gain": 1.0}
@functools.cache
def gain(depth=1):
    return gain(0) if depth else current["gain"]
def setup(p):
    current["gain"] = p.gain
    gain.cache_clear()
    return {}
law = lambda angle, p: -gain() * angle
"""
    exec(script, scope := {"__name__": "__main__"})
    both = lag(scope["law"], {"gain": [3, 0.5]}, setup=scope["setup"])
    statuses = [analyse(both.model, both.wanted, point)["status"] for point in both.points]
    assert statuses == ["ok", "unstable"]


@pytest.mark.filterwarnings("ignore::dmsim.SlowPathWarning")
@pytest.mark.parametrize(("limit", "scale"), [(1e-4, 1), (1e-6, 1), (1, 1e6), (1, 1e-12)])
def test_neither_a_limit_nor_a_scale_hides_that_a_graph_is_unlike_its_function(limit, scale):
    def law(angle, p):
        gain = 0.5 if isinstance(p.bias, float) and p.bias > 0 else 3.0
        return np.clip(-gain * angle * scale, -limit, limit) / scale

    both = lag(law, {"bias": [0, 1]})
    assert 1 not in both.batched()
    assert analyse(both.model, both.wanted, both.points[1])["status"] == "unstable"


def test_pinned_taps_and_tables_of_three_axes():
    axes = [[-2, 0.1, 2], [0, 2.5, 5], [-1, 0.7, 1]]
    table = dmsim.Table(axes, np.random.default_rng(0).uniform(2, 3, (3, 3, 3)))
    trim = dmsim.Trim(fix={"command": "bias"}, free=["push"])
    law = lambda angle, p: -table(angle, p.gain, table(angle, 1.0, p.bias) - 2) * angle  # noqa: E731
    assert len(lag(law, {"gain": [1, 4, 6], "bias": [-1, 0.5]}, trim=trim).compared()) == 6


def test_requirements_that_cannot_be_proved_are_judged_carefully():
    require = [{"kind": "nichols", "region": [[0, 3], [20, 2]]}]
    require += [{"kind": "response", "loop_gain_db": 0, "band": [10, 100]}]
    found = lag(lambda angle, p: -p.gain * angle, {"gain": [0.5, 2, 4]}, require).compared()
    assert len(found) == 3 and np.isfinite(found[2]["score"]).all()


@pytest.mark.parametrize(
    ("law", "proved"),
    [
        (lambda angle, p: -3 * angle - abs(angle - p.bias), [0, 2]),
        (lambda angle, p: -(3 + (isinstance(p.bias, float) and p.bias > 0)) * angle, [0, 1]),
        (lambda angle, p: -3 * angle * (p.bias != 0), [0, 2]),
        (lambda angle, p: -3 * angle * np.sqrt(p.bias + 0.5), [1, 2]),
        (lambda angle, p: -3 * np.floor(angle * 1e9) / 1e9, []),
    ],
    ids=["a corner", "unlike its graph", "no feedback", "not defined", "rounded"],
)
def test_what_needs_a_note_is_left_to_the_careful_path(law, proved):
    found = lag(law, {"bias": [-1, 0, 1]}).compared()
    assert [case for case in sorted(found) if found[case]["status"] == "ok"] == proved


@pytest.mark.filterwarnings("ignore:invalid value")  # Intervals at the ends have no centre.
@pytest.mark.parametrize("seed", range(5))
def test_a_polynomial_is_within_its_bound_of_the_response(seed):
    generator = np.random.default_rng(seed)
    poles = -(10 ** generator.uniform(-1, 1, (1, 6))) * np.exp(1j * generator.uniform(-1.4, 1.4, 6))
    residues = generator.normal(size=(1, 6, 1)) + 1j * generator.normal(size=(1, 6, 1))
    response = Fractions(np.ones((1, 1)), residues, poles)
    edges = np.r_[0, np.geomspace(0.02, 50, 30), np.inf][None]
    pieces, tau = taylor.intervals(response, np.zeros(1, int), edges), np.linspace(-1, 1, 20)
    speeds = np.abs(poles).min(), np.abs(poles).max()
    alpha, beta, gamma, delta = taylor._ratio(edges[:, :-1], edges[:, 1:], *speeds)
    frequencies = (alpha.T + beta.T * tau) / (gamma.T + delta.T * tau)
    np.testing.assert_allclose(frequencies[1:-1, [0, -1]], np.c_[edges[0, 1:-2], edges[0, 2:-1]])
    exact = response.at(1j * frequencies.reshape(1, -1)).reshape(frequencies.shape)
    misses = np.abs(np.polynomial.polynomial.polyval(tau, pieces.terms[:, 0]) - exact).max(axis=1)
    assert (misses <= pieces.error[0]).all() and np.median(pieces.error[0] / misses) < 100
