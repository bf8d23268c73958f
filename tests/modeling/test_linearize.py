import math
import pickle
import warnings

import casadi
import cloudpickle
import control
import numpy as np
import pytest
from pendulums import pendulum, pendulum_loop, with_if, with_math
from pytest import approx
from scipy.interpolate import RegularGridInterpolator

import dmsim
from dmsim.modeling.tracing.evaluation import SlowPathWarning

s = control.tf("s")
both_paths = pytest.mark.parametrize("path", [lambda x: x, float], ids=["traced", "plain"])
pytestmark = pytest.mark.filterwarnings("ignore:The model runs on the slow path")


def slope(function, at, path=lambda x: x):
    """The slope that `linearize` finds for a function, and its notes."""
    trim = dmsim.Trim(fix={"x": at}, drift=["x"])
    model = dmsim.Model(
        lambda x, u, p, tap: {"x": function(path(tap("t", x.x)))}, {"x": at}, trim=trim
    )
    loop = dmsim.linearize(dmsim.trim(model))
    return loop.A[0, 0], " ".join(loop.notes)


@pytest.mark.parametrize(("parts", "line"), [(with_math, "math.sin"), (with_if, "if abs")])
def test_one_model_written_three_ways(parts, line):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ops = [dmsim.trim(pendulum()), dmsim.trim(pendulum(parts))]
        margins = [dmsim.disk_margin(dmsim.linearize(op)) for op in ops]
        verdicts = [
            dmsim.validate(op, margin).verdict for op, margin in zip(ops, margins, strict=True)
        ]
    assert [warning.category for warning in caught] == [SlowPathWarning]
    assert line in str(caught[0].message) and "pendulums.py" in str(caught[0].message)
    assert margins[0].alpha == approx(margins[1].alpha, rel=1e-8)
    assert verdicts == ["confirmed"] * 2
    for op in ops:
        assert dmsim.linearize(op).open("command")(1.3j) == approx(pendulum_loop()(1.3j), rel=1e-8)
    assert casadi.GlobalOptions.getNumpyMode() == 0


TABLE = dmsim.Table([0, 1, 2], [0, 3, 4])


@both_paths
@pytest.mark.parametrize(
    ("function", "at", "expected", "note"),
    [
        (lambda x: np.sign(x) * TABLE(abs(x)), 0, 3, ""),
        (TABLE, 1, 2, "corner"),
        (TABLE, 1 + 1e-6, 1, ""),
        (abs, 0, 0, "corner"),
        (lambda x: np.clip(x, -1, 1), 1, 0.5, "corner"),
        (lambda x: np.clip(x, -1e-8, 1e-8), 0, 1, ""),
        (lambda x: x * abs(x), 0, 0, ""),
        (lambda x: x**3 + np.cos(x), 0, 0, ""),
        (lambda x: 2 * x + np.sign(x), 0, 2, "jumps"),
        (lambda x: np.sqrt(x), 1e-9, 0.5e9 * 1e-9**0.5, ""),
        (lambda x: 1e4 + 1e-6 * x, 0, 1e-6, ""),
        (lambda x: np.sin(1e6 * x), 0, 1e6, ""),
    ],
)
def test_slopes_at_awkward_points(path, function, at, expected, note):
    found, notes = slope(function, at, path)
    assert found == approx(expected, rel=1e-4, abs=1e-9)
    assert note in notes if note else not notes


def test_a_dead_zone_that_differences_bridge_is_noted():
    assert "dead zone" in slope(lambda x: x - np.clip(x, -1e-6, 1e-6), 0, float)[1]


def test_single_precision_inside_a_model():
    assert slope(lambda x: float(np.sin(np.float32(x))), 0.7)[0] == approx(math.cos(0.7), rel=1e-3)


def test_a_loop_that_a_quantizer_opens_is_not_called_healthy():
    model = dmsim.Model(
        lambda x, u, p, tap: {"x": -x.x - np.floor(tap("t", x.x) * 10 + 0.5)}, {"x": 0}
    )
    notes = dmsim.disk_margin(dmsim.linearize(dmsim.trim(model))).notes
    assert [note.code for note in notes] == ["coarse_steps", "no_feedback"]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (
            np.arctan2(x, 2)
            + np.hypot(x, 1) * np.tanh(x)
            - 2**x / (1 + x)
            + x % 0.3
            + np.radians(x)
        ),
        lambda x: np.where((x > 0) & ~(x > 1), x**2, -x) + np.maximum(x, 0.1) + np.clip(x, None, 5),
        lambda x: np.interp(x, [0, 0.5, 1], [0, 2, 3]) + np.float64(2) * x + np.log10(x),
        lambda x: np.array([1.0, 2.0]) @ np.sin(np.array([x, 2 * x])) + np.sum(x * np.arange(3)),
        lambda x: (
            np.cross([x, 1, 0], [0, x, 1]).sum()
            + np.linalg.norm([x, 2 * x])
            + np.dot([x, 1], [x, x])
        ),
        lambda x: TABLE(np.array([x, 2 * x])).sum() + np.hstack([x, 1.0]).prod(),
    ],
)
def test_numpy_stays_on_the_fast_path(function):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = slope(function, 0.7)[0]
    assert found == approx((function(0.7 + 1e-6) - function(0.7 - 1e-6)) / 2e-6, rel=1e-7)


def test_a_graph_that_differs_from_the_function_is_not_used():
    with pytest.warns(SlowPathWarning, match="does not give the values"):
        assert slope(lambda x: 3 * x if isinstance(x, float) else x, 0)[0] == approx(3)


def test_a_changed_global_is_noticed():
    gains = {"k": 1.0}
    model = dmsim.Model(lambda x, u, p, tap: {"x": tap("t", -gains["k"] * x.x)}, {"x": 0})
    for gains["k"] in (1.0, 1.001):
        assert dmsim.linearize(dmsim.trim(model)).A[0, 0] == approx(-gains["k"], rel=1e-12)


LIMIT = 1.0


def limited(value):
    return np.clip(value, -LIMIT, LIMIT)


def test_a_changed_limit_is_noticed(monkeypatch):
    limits = [5.0]

    def function(x, u, p, tap):
        return {"x": limited(np.minimum(u.push, limits[0])) - x.x}

    op = dmsim.trim(dmsim.Model(function, {"x": 0}, {"push": 0}))
    for limit, limits[0] in [(1.0, 5.0), (2.0, 5.0), (2.0, 1.5)]:
        monkeypatch.setitem(globals(), "LIMIT", limit)
        end = float(dmsim.simulate(op, 30, inputs={"push": 9}).x[-1])
        assert end == approx(min(limit, limits[0]))


def test_a_model_is_traced_once_for_all_parameters():
    traces = [0]

    def function(x, u, p, tap):
        traces[0] += not isinstance(x.x, float)
        return {"x": tap("t", -p.gain * x.x)}

    model = dmsim.Model(function, {"x": 0}, params={"gain": 1})
    assert [dmsim.linearize(dmsim.trim(model, gain=k)).A[0, 0] for k in (1, 2, 3)] == [-1, -2, -3]
    assert traces == [1]


def test_a_traced_model_pickles():
    model = dmsim.Model(lambda x, u, p, tap: {"x": 1 - TABLE(tap("t", x.x))}, {"x": 0.1})
    op = dmsim.trim(model)
    assert dmsim.linearize(pickle.loads(cloudpickle.dumps(op))).A[0, 0] == approx(-3)


def test_table_matches_scipy_on_numbers_and_traced():
    rng = np.random.default_rng(0)
    axes = [np.sort(rng.uniform(0, 1, count)) for count in (2, 5, 3)]
    values = rng.standard_normal((2, 5, 3))
    truth = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
    table, held = dmsim.Table(axes, values), dmsim.Table(axes, values, extrapolate=False)

    def function(x, u, p, tap):
        return {"x": table(p.a, p.b, p.c) - x.x, "y": held(p.a, p.b, p.c) - x.y}

    model = dmsim.Model(function, {"x": 0, "y": 0}, params=dict.fromkeys("abc", 0.0))
    for point in rng.uniform(-0.5, 1.5, (10, 3)):
        inside = [np.clip(x, axis[0], axis[-1]) for x, axis in zip(point, axes, strict=True)]
        assert [table(*point), held(*point)] == approx(truth([point, inside]))
        op = dmsim.trim(model, **dict(zip("abc", point, strict=True)))
        assert list(op.states.values()) == approx(truth([point, inside]))


@both_paths
@pytest.mark.parametrize("feedthrough", [0, 2])
def test_sampled_loop_is_the_zero_order_hold_one(path, feedthrough):
    law = control.tf([feedthrough, 0.3], [1, -0.5], 0.1)
    block = dmsim.LinearBlock("law", law)

    def function(x, u, p, tap):
        output, following = block(x, -tap("sensor", path(x.y)))
        return {"y": x.v, "v": tap("command", output, hold=True) - x.v} | following

    model = dmsim.Model(function, {"y": 0, "v": 0} | block.states, dt=0.1, sampled=block.sampled)
    loop = dmsim.linearize(dmsim.trim(model))
    truth = (1 / (s * (s + 1))).sample(0.1) * law
    for point in loop.points:
        assert loop.open(point)(np.exp(0.3j)) == approx(truth(np.exp(0.3j)), rel=1e-8)


@both_paths
def test_blocks(path):
    lead, delay = (
        dmsim.LinearBlock("lead", (2 * s + 1) / (s + 5)),
        dmsim.LinearBlock.delay("lag", 1.0, 5),
    )
    plant = dmsim.LinearBlock("plant", 4 / (s**2 + s))

    def function(x, u, p, tap):
        led, lead_rates = lead(x, u.target - path(plant.output(x)))
        late, delay_rates = delay(x, tap("command", led), time_scale=p.delay)
        moving = dmsim.actuator(x.surface, late, 20.0, rate_limit=0.5, limits=(-0.2, 0.1))
        return {"surface": moving} | lead_rates | delay_rates | plant(x, x.surface)[1]

    states = {"surface": 0} | lead.states | delay.states | plant.states
    op = dmsim.trim(dmsim.Model(function, states, {"target": 0}, {"delay": 0.1}), delay=0.05)
    truth = ((2 * s + 1) / (s + 5) * 4 / (s**2 + s) * 20 / (s + 20))(3j) * np.exp(-0.15j)
    assert dmsim.linearize(op).open()(3j) == approx(truth, rel=1e-7)
    surface = dmsim.simulate(op, 2.0, inputs={"target": 50.0}).surface
    assert float(surface.max()) == approx(0.1, rel=1e-5)
    assert float(surface.differentiate("time").max()) == approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("block_dt", "dt", "sampled"), [(0.1, 0.1, False), (0.1, 0.2, True), (0, 0.1, True)]
)
def test_a_block_at_the_wrong_rate_is_refused(block_dt, dt, sampled):
    block = dmsim.LinearBlock("f", control.tf(1, [1, 0.5], block_dt))
    model = dmsim.Model(
        lambda x, u, p, tap: block(x, 0.0)[1],
        block.states,
        dt=dt,
        sampled=block.states if sampled else (),
    )
    with pytest.raises(dmsim.InputError, match="The block 'f'"):
        dmsim.trim(model)
