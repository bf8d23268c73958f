import math
import subprocess
import sys

import control
import numpy as np
import pytest
from loops import as_model, random_loop
from pendulums import pendulum, pendulum_loop, with_math, with_numpy
from pytest import approx

import dmsim

pytestmark = pytest.mark.filterwarnings("ignore:The model runs on the slow path")


def scalar(rate, **options):
    def function(x, u, p, tap):
        return {"x": rate(tap("seen", x.x)) + u.push}

    return dmsim.trim(dmsim.Model(function, {"x": 0.0}, {"push": 0.0}, **options))


@pytest.mark.parametrize("parts", [with_numpy, with_math])
def test_small_response_with_a_perturbation_is_the_linear_one(parts):
    op = dmsim.trim(pendulum(parts))
    factor = dmsim.disk_margin(dmsim.linearize(op, "command")).perturbation(1.05)["command"]
    factor = factor * control.ss(control.tf([1, 3, 9], [1, 2, 9]))
    run = dmsim.simulate(op, 3.0, inject={"command": factor}, inputs={"gust": 1e-5}, atol=1e-15)
    plant = control.tf(1, [1, 0, 9.81 * math.cos(2.5)])
    linear = control.step_response(
        control.feedback(plant, control.tf(factor) * control.tf([7, 25, 15], [1, 0])),
        run.time.values,
    )
    assert (run.angle.values - 2.5) / 1e-5 == approx(linear.outputs, abs=1e-5)
    assert set(run) == {"angle", "rate", "integral", "gust", "command", "weight"}


def test_a_perturbation_leaves_the_trim_alone():
    op = dmsim.trim(pendulum())
    run = dmsim.simulate(op, 2.0, inject={"command": 0.5, "weight": pendulum_loop().feedback()})
    assert run.command.values == approx(op.signals["command"], abs=1e-9)


@pytest.mark.parametrize("inject_dt", [0.05, 0, 0.01])
def test_sampled_run_is_the_discrete_response(inject_dt):
    loop, lag = random_loop(4, 4, 1, 0.05), control.tf([0.8, 2], [1, 2])
    given = lag.sample(inject_dt, "tustin") if inject_dt else lag
    run = dmsim.simulate(
        dmsim.trim(as_model(loop)), 3.0, inject={"u[0]": given}, inputs={"push": 1.0}
    )
    closed = control.feedback(control.ss(lag.sample(0.05, "tustin")) * loop)
    assert run["u[0]"].values == approx(
        -control.step_response(closed, run.time.values).outputs, abs=1e-9
    )


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
@pytest.mark.parametrize(
    ("push", "area"),
    [
        (lambda t: 100.0 * (7.003 < t < 7.013), 1),
        (lambda t: math.sin(3 * t), (1 - math.cos(60)) / 3),
        (0.5, 10),
    ],
)
def test_inputs_are_never_stepped_over(options, push, area):
    run = dmsim.simulate(scalar(lambda x: 0 * x, **options), 20.0, inputs={"push": push})
    assert float(run.x[-1]) == approx(area, rel=1e-5)


@pytest.mark.parametrize("wrap", [lambda x: x, float])
@pytest.mark.parametrize(
    ("rate", "end"),
    [
        (lambda x: x**2, 1.0),
        (lambda x: 10 * x, math.log(1e12) / 10),
        (lambda x: x + 0 * np.sqrt(3 - x) + 1e-300 * (3 - x) ** 0.5, math.log(3)),
    ],
)
def test_a_run_that_blows_up_ends_early_and_quietly(wrap, rate, end, capfd):
    run = dmsim.simulate(scalar(lambda x: rate(wrap(x))), 10.0, initial={"x": 1.0})
    assert run.ending == "departure"
    assert float(run.time[-1]) == approx(end, abs=0.1)
    assert capfd.readouterr() == ("", "")


def test_chatter_ends_the_run_with_a_warning():
    with pytest.warns(RuntimeWarning, match="stalled"):
        run = dmsim.simulate(scalar(lambda x: -np.sign(x)), 2.0, initial={"x": 1.0})
    assert float(run.time[-1]) == approx(1.0, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "positive"),
        ({"initial": {"angel": 1}}, "Did you mean 'angle'"),
        ({"inputs": {"gusts": 1}}, "Did you mean 'gust'"),
        ({"inputs": {"gust": lambda t: math.nan}}, "finite"),
        ({"inject": {"comand": 1}}, "Did you mean 'command'"),
        ({"inject": {"command": np.eye(2)}}, "one input and one output"),
        ({"step": 1e-9}, "at most"),
    ],
)
def test_the_error_names_the_cause(options, message):
    with pytest.raises(dmsim.InputError, match=message):
        dmsim.simulate(dmsim.trim(pendulum()), **{"duration": 1.0} | options)


def test_ctrl_c_stops_a_compiled_run():
    script = """
import os, signal, dmsim
signal.signal(signal.SIGINT, signal.default_int_handler)
model = dmsim.Model(lambda x, u, p, tap: {"a": x.b, "b": -1e4 * x.a}, {"a": 0, "b": 0})
op = dmsim.trim(model)
dmsim.simulate(op, 100, initial={"a": 1}, step=0.1)
os.system(f"(sleep 0.3; kill -INT {os.getpid()}) &")
dmsim.simulate(op, 1e5, initial={"a": 1}, step=0.1)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.strip().endswith("KeyboardInterrupt")
