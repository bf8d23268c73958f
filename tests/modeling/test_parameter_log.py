"""Which parameters a model never reads."""

import copy

import numpy as np
import pytest

import dmsim
from dmsim.modeling.operating_point import unread_parameters

pytestmark = pytest.mark.filterwarnings("ignore:The model runs on the slow path")
PARAMS = {"gain": 2.0, "limit": 5.0, "level": 0.1, "spare": 1.0}


def unread(law, **options):
    def closed_loop(x, u, p, tap):
        return {"y": tap("command", law(x, p) + u.bias)}

    model = dmsim.Model(closed_loop, {"y": 0.0}, {"bias": 0.0}, PARAMS, **options)
    return unread_parameters(dmsim.trim(model))


def test_a_parameter_read_only_by_large_signals_counts_as_read():
    def branching(x, p):
        return -p["gain"] * x.y if x.y < 3 else -p.limit

    assert unread(lambda x, p: np.where(x.y < 3, -p.gain * x.y, -p.limit)) == {"level", "spare"}
    assert unread(branching) == {"level", "spare"}


def test_a_pin_reads_its_parameter():
    pinned = dmsim.Trim(fix={"y": "level"}, free=["bias"])
    assert unread(lambda x, p: -p.gain * x.y, trim=pinned) == {"limit", "spare"}


@pytest.mark.parametrize("whole", [vars, copy.copy, lambda p: {name: p[name] for name in p}])
@pytest.mark.parametrize("cast", [float, lambda y: y])
def test_copying_the_parameters_reads_them_all(whole, cast):
    assert unread(lambda x, p: -whole(p)["gain"] * cast(x.y)) == set()


@pytest.mark.parametrize(
    ("take", "expected"),
    [(lambda p: p, {"limit", "spare"}), (dict, set()), (copy.deepcopy, set())],
)
def test_a_simulator_and_its_law_both_read(take, expected):
    class Plant:
        dt, commands = 0.1, ["push"]

        def reset(self, params):
            return {"out": take(params)["level"]}

        def step(self, commands):
            return {"out": 0.1}

    def law(x, u, p, tap, y):
        return {"push": tap("command", p.gain * y.out)}

    op = dmsim.trim(dmsim.SteppedModel(Plant(), law, params=PARAMS))
    assert unread_parameters(op) == expected
