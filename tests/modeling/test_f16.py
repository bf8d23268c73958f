"""The F-16 against Stevens, Lewis and Johnson, Aircraft Control and Simulation (3rd ed., 2015)."""

from types import SimpleNamespace

import f16
import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import dmsim

INPUTS = {"throttle": 0.3, "elevator": -1.0, "aileron": 0.0, "rudder": 0.0}


def bare(x, u, p, tap):
    surfaces = [tap(f"{name}_in", u[name]) for name in ("elevator", "aileron", "rudder")]
    rates = f16.airframe(x, u.throttle, surfaces, p, tap)
    tap("turn_rate", rates["psi"])
    tap("climb", x.theta - x.alpha)
    tap(
        "bank_error",
        np.tan(x.phi) * (np.cos(x.alpha) - 0.3 * x.V / 32.17 * np.sin(x.alpha) * np.sin(x.beta))
        - 0.3 * x.V / 32.17 * np.cos(x.beta),
    )
    return rates


def airframe(fix, drift=(), **guesses):
    fix = {"V": "speed", "h": 0, "psi": 0, "north": 0, "east": 0} | fix
    trim = dmsim.Trim(fix=fix, free=list(INPUTS), drift=["north", "east", *drift])
    states = f16.AIRFRAME_STATES | {k: v for k, v in guesses.items() if k not in INPUTS}
    inputs = INPUTS | {k: v for k, v in guesses.items() if k in INPUTS}
    return dmsim.Model(bare, states, inputs, f16.AIRFRAME_PARAMS, trim=trim)


LEVEL = airframe({"phi": 0})


def test_state_derivative_of_table_3_5_2():
    names = "V alpha beta phi theta psi p q r north east h power".split()
    state = dict(
        zip(names, [500, 0.5, -0.2, -1, 1, -1, 0.7, -0.8, 0.9, 1000, 900, 10000, 90], strict=True)
    )
    published = [-75.23724, -0.8813491, -0.4759990, 2.505734, 0.3250820, 2.145926, 12.62679]
    published += [0.9649671, 0.5809759, 342.4439, -266.7707, 248.1241, -58.68999]
    params = SimpleNamespace(**f16.AIRFRAME_PARAMS | {"xcg": 0.4})
    rates = f16.airframe(SimpleNamespace(**state), 0.9, (20, -15, -20), params, lambda _, v: v)
    assert [rates[name] for name in names] == approx(published, rel=1e-6)


def printed(text):
    """A value to the digits printed, give or take one in the last place."""
    return approx(float(text), abs=0.6 * 10.0 ** -len(text.partition(".")[2]))


@pytest.mark.parametrize(
    "row",
    """130 0.816 45.6 20.1; 140 0.736 40.3 -1.36; 150 0.619 34.6 0.173; 170 0.464 27.2 0.621;
    200 0.287 19.7 0.723; 260 0.148 11.6 -0.090; 300 0.122 8.49 -0.591; 350 0.107 5.87 -0.539;
    400 0.108 4.16 -0.591; 440 0.113 3.19 -0.671; 500 0.137 2.14 -0.756; 540 0.160 1.63 -0.798;
    600 0.200 1.04 -0.846; 640 0.230 0.742 -0.871; 700 0.282 0.382 -0.900;
    800 0.378 -0.045 -0.943""".split(";"),
    ids=lambda row: row.split()[0],
)
def test_level_trims_of_table_3_6_2(row):
    speed, *published = row.split()
    # The slowest trim lies past the tables, where there is more than one.
    model = (
        airframe({"phi": 0}, alpha=0.8, theta=0.8, elevator=20, throttle=0.8, power=60)
        if speed == "130"
        else LEVEL
    )
    op = dmsim.trim(model, speed=float(speed))
    found = op.inputs["throttle"], np.degrees(op.states["alpha"]), op.inputs["elevator"]
    assert list(found) == [printed(text) for text in published]


@pytest.mark.parametrize(
    ("xcg", "published"),
    [
        (0.35, "0.03691 0.1385 -0.7588"),
        (0.30, "0.03936 0.1485 -1.931"),
        (0.38, "0.03544 0.1325 -0.05590"),
    ],
)
def test_closed_loop_trims_where_the_airframe_does(xcg, published):
    op = dmsim.trim(f16.model, xcg=xcg)
    found = op.states["alpha"], op.inputs["throttle"], op.states["elevator"]
    assert list(found) == [printed(text) for text in published.split()]
    assert not op.notes


def test_coordinated_turn():
    model = airframe(
        {"turn_rate": 0.3, "bank_error": 0},
        ["psi"],
        phi=1.3,
        alpha=0.2,
        q=0.3,
        throttle=0.85,
        power=65,
    )
    op = dmsim.trim(model)
    found = [op.states[name] for name in ("alpha", "phi", "theta", "p", "q", "r")]
    assert found == approx(
        [0.2392628, 1.366289, 0.05000808, -0.01499617, 0.2933811, 0.06084932], abs=1e-6
    )
    assert op.states["beta"] == approx(5.061803e-4, abs=2e-7)
    assert list(op.inputs.values()) == approx(
        [0.8349601, -1.481766, 0.09553108, -0.4118124], abs=2e-5
    )


def test_pull_up():
    fix = {"phi": 0, "p": 0, "r": 0, "q": 0.3, "climb": 0}
    op = dmsim.trim(airframe(fix, ["theta", "h"], alpha=0.3, throttle=0.9, power=80), xcg=0.3)
    assert op.states["alpha"] == printed("0.3006")
    assert list(op.inputs.values()) == [
        printed(text) for text in ("1.023", "-7.082", "-0.0006", "0.0165")
    ]


def jacobians(states, inputs=(), **params):
    loop = dmsim.linearize(dmsim.trim(LEVEL, **params))
    rows = [list(LEVEL.states).index(name) for name in states.split()]
    return loop.A[np.ix_(rows, rows)], loop.B[
        np.ix_(rows, [loop.points.index(f"{n}_in") for n in inputs])
    ]


def near(matrix):
    return approx(np.array(matrix), rel=1e-4, abs=1e-8)


def test_jacobians_at_502_with_the_centre_of_gravity_forward():
    assert jacobians("V alpha theta q", xcg=0.3)[0] == near(
        [
            [-2.0244e-2, 7.8763, -32.170, -0.65020],
            [-2.5372e-4, -1.0190, 0, 0.90484],
            [0, 0, 0, 1],
            [0, -2.4982, 0, -1.3861],
        ]
    )
    # The symbolic slopes of rolling and yawing moment with sideslip are zero here.
    assert jacobians("beta phi p r", xcg=0.3)[0] == near(
        [
            [-0.32200, 0.064032, 0.038904, -0.99156],
            [0, 0, 1, 0.039385],
            [-30.919, 0, -3.6730, 0.67425],
            [9.4724, 0, -0.026358, -0.49849],
        ]
    )


def test_longitudinal_jacobian_at_502():
    a, b = jacobians("V alpha theta q", ["elevator"])
    assert a == near(
        [
            [-1.9311e-2, 8.8157, -32.170, -0.57499],
            [-2.5389e-4, -1.0189, 0, 0.90506],
            [0, 0, 0, 1],
            [0, 0.82225, 0, -1.0774],
        ]
    )
    assert b[:, 0] == near([0.17370, -2.1499e-3, 0, -0.17555])


def test_lateral_jacobian_at_205():
    a, b = jacobians("beta phi p r", ["aileron", "rudder"], speed=205)
    assert a == near(
        [
            [-0.13150, 0.14858, 0.32434, -0.93964],
            [0, 0, 1, 0.33976],
            [-10.614, 0, -1.1793, 1.0023],
            [0.99655, 0, -0.0018174, -0.25855],
        ]
    )
    assert b == near(
        [[0.00012049, 0.00032897], [0, 0], [-0.1031578, 0.020987], [-0.0021330, -0.010715]]
    )


@pytest.mark.parametrize("altitude", [12_000, 27_000, 38_000])
def test_no_trim_is_missed_at_the_edge_of_the_envelope(altitude):
    def needed_power(speed):
        """From the three equations of level flight, solved apart from dmsim."""

        def rates(unknown):
            alpha, elevator, power = unknown
            state = f16.AIRFRAME_STATES | {"V": speed, "h": altitude, "power": power}
            x = SimpleNamespace(**state | {"alpha": alpha, "theta": alpha})
            found = f16.airframe(
                x, 0, (elevator, 0, 0), SimpleNamespace(**f16.AIRFRAME_PARAMS), lambda _, v: v
            )
            return found["V"] / 100, found["alpha"], found["q"]

        found = optimize.root(rates, [0.2, 0, 50], method="lm")
        return found.x[2] if np.abs(found.fun).max() < 1e-9 and found.x[0] < np.pi / 4 else np.inf

    for speed in range(190, 620, 15):
        power = needed_power(speed)
        if power <= 100:
            assert dmsim.trim(f16.model, speed=speed, altitude=altitude).states["power"] == approx(
                power
            )
        elif speed % 4 == 0:
            with pytest.raises(dmsim.TrimError):
                dmsim.trim(f16.model, speed=speed, altitude=altitude)


def test_duplicated_pitch_integrator_is_set_aside_at_sensor_and_surface_together():
    loop = dmsim.linearize(dmsim.trim(f16.model, xcg=0.3), ["elevator_cmd", "q_sensor"])
    margin = dmsim.disk_margin(loop)
    assert margin.stable and "cannot move" in margin.notes[0]
    assert margin.alpha == approx(dmsim.disk_margin(loop, band=(1e-6, 1e3)).alpha, rel=1e-3)
