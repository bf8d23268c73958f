"""Many samples in one call, against closed forms and against one sample at a time."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import control
import numpy as np
import pytest
from pytest import approx

import dmsim
from dmsim.simulation import engine, runge_kutta
from dmsim.simulation.computer import Computer
from dmsim.simulation.forcing import pulse
from dmsim.simulation.injection import Injection

DT = 0.02


@pytest.fixture
def both_ways(monkeypatch):
    """A run's result with blocks and without, and how many samples the first took one by one."""

    def compare(run):
        single, sample = [], Computer.sample
        with monkeypatch.context() as patch:
            patch.setattr(Computer, "sample", lambda self, k: single.append(k) or sample(self, k))
            found = run()
        with monkeypatch.context() as patch:
            patch.setattr(engine, "CompiledComputer", Computer)
            return found, run(), len(single)

    return compare


def assert_same(found, wanted):
    assert found.ending == wanted.ending
    for name in wanted:
        size = np.abs(wanted[name].values).max()
        assert found[name].values == approx(wanted[name].values, abs=1e-6 * size), name


def servo(x, u, p, tap):
    angle = tap("angle_sensor", x.angle, delay=p.angle_delay)
    wanted = tap("wanted", 2 * (u.target - angle) + x.integral, period=p.outer)
    error = wanted - tap("gyro", x.rate, delay=p.gyro_delay)
    command = tap("command", np.clip(0.3 * error, -0.1, 0.1), period=p.inner, delay=p.latency)
    return {
        "angle": x.rate,
        "rate": 10 * tap("torque", x.fin) - x.rate - np.sin(x.angle) + u.gust,
        "fin": p.actuator * (command - x.fin),
        "integral": x.integral + 0.02 * (u.target - angle),
    }


def servo_at(integral_period=DT, **params):
    defaults = {"angle_delay": 0.0, "gyro_delay": 0.0, "latency": 0.0, "actuator": 20.0}
    model = dmsim.Model(
        servo,
        dict.fromkeys(["angle", "rate", "fin", "integral"], 0.0),
        {"target": 0.2, "gust": 0.0},
        defaults | {"outer": DT, "inner": DT} | params,
        dt=DT,
        sampled={"integral": integral_period},
    )
    return dmsim.trim(model)


def random_servo(rng):
    delays = DT * rng.choice([0, 0.4, 1, 1.6, 2], 3)
    periods = DT * rng.choice([1, 2, 3], 3)
    names = "angle_delay", "gyro_delay", "latency", "outer", "inner", "integral_period"
    actuator = float(rng.choice([5, 20, 60, 5000]))
    return servo_at(actuator=actuator, **dict(zip(names, [*delays, *periods], strict=True)))


@pytest.mark.parametrize("seed", range(6))
def test_delays_rates_and_perturbations_give_the_same_run(seed, both_ways):
    rng = np.random.default_rng(seed)
    op = random_servo(rng)
    systems = [0.8, control.tf([0.7, 9], [1, 10]), control.tf([1, 9, 90], [1, 12, 100])]
    inject = dict(zip(rng.permutation(op.model.taps).tolist(), systems, strict=False))
    # The gust's step falls between two samples, so the blocks must stop there and start again.
    inputs = {"target": lambda t: 0.1 * (t > 0.5), "gust": lambda t: 0.2 * (t > 3.107)}
    options = {"inject": inject, "inputs": inputs, "initial": {"rate": 0.5}}
    step = DT * rng.choice([1, 3])
    found, wanted, single = both_ways(lambda: dmsim.simulate(op, 6.0, step=step, **options))
    assert_same(found, wanted)
    assert 0 < single <= 50


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_with_gains_that_act_between_samples_gives_the_same_run(seed, both_ways):
    rng = np.random.default_rng(100 + seed)
    op = random_servo(rng)
    gains = dict(zip(op.model.taps, rng.uniform(0.8, 1.1, 5).tolist(), strict=True))
    systems = {tap: control.ssdata(control.ss([], [], [], gain)) for tap, gain in gains.items()}
    injection = Injection(op.model.taps, systems, {"torque": op.params["inner"]}, gains)
    forcing = pulse(np.r_[0, 0, rng.normal(size=5)] * 1e-3, 7 * DT)
    spec = engine.RunSpec(injection, forcing, np.zeros(4), DT, 199)
    found, wanted, single = both_ways(lambda: engine.Engine(op, remove_drift=True).run(spec))
    for part in ("states", "before", "after"):
        assert getattr(found, part) == approx(getattr(wanted, part), abs=1e-8)
    assert np.abs(wanted.states).max() > 1e-4 and not single


@pytest.mark.parametrize("speed", [1.0, 30.0, 80.0, 400.0, 1e6])
def test_a_lag_of_any_speed_has_its_exact_discrete_response(speed):
    def lag(x, u, p, tap):
        return {"y": speed * (tap("command", -0.98 * x.y, hold=True) - x.y)}

    op = dmsim.trim(dmsim.Model(lag, {"y": 0.0}, dt=DT))
    run = dmsim.simulate(op, 199 * DT, initial={"y": 1.0})
    pole = math.exp(-speed * DT)
    assert run.y.values == approx((pole - 0.98 * (1 - pole)) ** np.arange(200), abs=1e-6)


@pytest.mark.parametrize("moment", [1.0003, 1.0051, 1.0064, 1.0127, 1.0199])
def test_a_switch_between_samples_is_found(moment):
    def valve(x, u, p, tap):
        return {"clock": u.run, "level": tap("flow", np.where(x.clock > moment, 1.0, 0.0))}

    op = dmsim.trim(dmsim.Model(valve, {"clock": 0.0, "level": 0.0}, {"run": 0.0}, dt=DT))
    run = dmsim.simulate(op, 3.0, inputs={"run": 1.0})
    assert run.level.values == approx(np.maximum(run.time.values - moment, 0), abs=1e-7)


def test_only_an_input_that_the_plant_reads_must_be_steady(both_ways):
    op = servo_at()

    def through_the_law(x, u, p, tap):
        return {"y": tap("command", u.target - x.y, hold=True)}

    held = dmsim.trim(dmsim.Model(through_the_law, {"y": 0.0}, {"target": 0.0}, dt=DT))
    for point, name, singly in [(held, "target", 0), (op, "gust", 121)]:
        inputs = {name: math.sin}
        found, wanted, single = both_ways(partial(dmsim.simulate, point, 2.4, inputs=inputs))
        assert_same(found, wanted)
        assert single == singly


def test_a_pulse_that_only_one_sample_sees_is_not_lost():
    def counter(x, u, p, tap):
        return {"total": x.total + tap("seen", u.push)}

    model = dmsim.Model(counter, {"total": 0.0}, {"push": 0.0}, dt=1.0, sampled=["total"])
    inputs = {"push": lambda t: float(abs(t - 77) < 1e-6)}
    assert dmsim.simulate(dmsim.trim(model), 301.0, inputs=inputs).total[-1] == 1


@pytest.mark.filterwarnings("ignore:The integrator stalled")
@pytest.mark.parametrize(
    ("rate", "stiffness", "ending"),
    [
        (lambda y: y**2 / 3.01, 1.0, "departure"),
        (lambda y: y / 3 + 1e-9 * (np.sqrt(3 - y) - math.sqrt(3)), 1.0, "departure"),
        (lambda y: -np.sign(y) / 3.01, 1.0, "stalled"),
        (lambda y: -np.sign(y) / 3.01, 1e5, "stalled"),
    ],
)
def test_a_run_that_breaks_down_ends_as_it_does_one_by_one(
    rate, ending, stiffness, both_ways, capfd
):
    def plant(x, u, p, tap):
        return {"y": rate(tap("seen", x.y)), "lag": -stiffness * x.lag}

    op = dmsim.trim(dmsim.Model(plant, {"y": 0.0, "lag": 0.0}, dt=DT))
    found, wanted, single = both_ways(lambda: dmsim.simulate(op, 8.0, initial={"y": 1, "lag": 1}))
    assert found.ending == wanted.ending == ending and single < len(wanted.time)
    assert found.y.values == approx(wanted.y.values, rel=1e-3, abs=1e-6)
    out, err = capfd.readouterr()
    # In older versions of SciPy, LSODA is Fortran code that reports a stall itself.
    assert not err and (not out or out.startswith(" lsoda--"))


@pytest.mark.parametrize("sampled", [[], ["q"]])
def test_a_turning_quaternion_is_held_still_in_the_same_way(sampled, both_ways):
    def turn(x, u, p, tap):
        scalar, vector = x.q[0], x.q[1:]
        moves = np.append(-vector @ x.w, scalar * x.w + np.cross(vector, x.w)) / 2
        if sampled:
            moves = (x.q + DT * moves) / np.linalg.norm(x.q + DT * moves)
        return {"q": moves, "w": tap("torque", [0, 0.3, 0.4] - x.w, hold=True)}

    states = {"q": [0.8, 0.6, 0, 0], "w": [0, 0.3, 0.4]}
    op = dmsim.operating_point(dmsim.Model(turn, states, dt=DT, sampled=sampled), states)
    runs, forcing = engine.Engine(op, remove_drift=True), pulse(np.array([0.1, 0.2, 0.3]), DT)
    spec = engine.RunSpec(Injection(op.model.taps, {}), forcing, np.zeros(7), DT, 120)
    found, wanted, single = both_ways(lambda: runs.run(spec))
    assert found.states == approx(wanted.states, abs=1e-10)
    assert runs._turning and not single


def test_threads_share_a_model():
    op = servo_at(actuator=300.0, latency=0.03)

    def final(rate):
        return float(dmsim.simulate(op, 4.0, initial={"rate": rate}).angle[-1])

    rates = np.linspace(0.1, 1, 6).tolist()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(final, rates)) == list(map(final, rates))


def test_the_coefficients_are_those_of_scipys_dop853():
    from scipy.integrate import DOP853

    for stage, weights in zip(runge_kutta._STAGES, DOP853.A, strict=True):
        assert np.pad(stage, (0, 12 - len(stage))) == approx(weights, rel=1e-15)
    assert np.array(runge_kutta._STEP) == approx(DOP853.B, rel=1e-15)
    assert np.append(runge_kutta._ERROR, 0) == approx(DOP853.E5, rel=1e-15)
