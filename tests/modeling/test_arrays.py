"""Vectors, matrices, `setup`, quaternions and points that are taken as given."""

import collections
import functools

import control
import numpy as np
import pytest
from pytest import approx

import dmsim

pytestmark = pytest.mark.filterwarnings("error:The model runs on the slow path")
INERTIA = np.array([[2.0, 0.3], [0.3, 1.0]])


def with_vectors(x, u, p, tap):
    torque = tap("torque", -p.gains @ tap("gyro", x.rate) - 3 * np.sin(x.angle) + u.push)
    return {"angle": x.rate, "rate": np.linalg.solve(p.inertia, np.clip(torque, -5, 5))}


def with_scalars(x, u, p, tap):
    first, second = tap("gyro[0]", x.p), tap("gyro[1]", x.q)
    roll = tap("torque[0]", -(2 * first + second) - 3 * np.sin(x.phi) + 1)
    pitch = tap("torque[1]", -4 * second - 3 * np.sin(x.theta))
    rates = {"p": (roll - 0.3 * pitch) / 1.91, "q": (2 * pitch - 0.3 * roll) / 1.91}
    return {"phi": x.p, "theta": x.q} | rates


def body(function=with_vectors, **options):
    params = {"gains": np.array([[2, 1], [0, 4]]), "inertia": INERTIA, "aim": np.array([0.1, 0.2])}
    states = {"angle": np.zeros(2), "rate": [0, 0]}
    return dmsim.Model(function, states, {"push": np.array([1.0, 0.0])}, params, **options)


def test_vectors_and_scalars_give_the_same_margins_and_both_trace():
    scalars = dmsim.Model(with_scalars, dict.fromkeys(["phi", "theta", "p", "q"], 0.0))
    first, second = (dmsim.linearize(dmsim.trim(model)) for model in (body(), scalars))
    assert first.points == second.points == ("gyro[0]", "gyro[1]", "torque[0]", "torque[1]")
    assert approx(second.A) == first.A
    assert dmsim.disk_margin(first, "torque").alpha == approx(
        dmsim.disk_margin(second, ["torque[0]", "torque[1]"]).alpha
    )
    assert list(dmsim.loop_margins(first, "gyro")) == ["gyro[0]", "gyro[1]"]


def test_a_new_matrix_or_entry_needs_no_new_graph():
    model = body()
    for change in ({"inertia": [[1, 0], [0, 5]]}, {"inertia": np.eye(2), "inertia[1,1]": 5}):
        op = dmsim.trim(model, **change, **{"gains[0,1]": 0.5})
        assert dmsim.linearize(op).A[2:, 2:] == approx(-np.array([[2, 0.5], [0, 0.8]]))
    assert len(model._graphs) == 1 and model.params["gains"][0, 1] == 1


def test_an_array_that_indexes_or_goes_to_a_library_is_fixed_alone():
    def law(x, u, p, tap):
        return {"y": tap("command", -p.gains[p.order[p.gear]] * x.y)}

    params = {"gains": np.array([1.0, 2.0, 3.0]), "order": np.array([2, 0]), "gear": 0}
    model = dmsim.Model(law, {"y": 0.0}, params=params)
    changes = [{}, {"gains[2]": 7}, {"gear": 1}, {"order[0]": 1}]
    poles = [dmsim.linearize(dmsim.trim(model, **each)).A.item() for each in changes]
    assert poles == [-3, -7, -1, -2] and len(model._graphs) == 3


def test_trim_takes_whole_vectors_and_entries():
    trim = dmsim.Trim(fix={"angle": "aim"}, free=["push"], bounds={"push": ([-1, -2], 2)})
    op = dmsim.trim(body(trim=trim, units={"angle": "rad"}), **{"aim[1]": -0.3})
    assert op.states["angle"] == approx([0.1, -0.3]) and op.states["angle[1]"] == approx(-0.3)
    assert op.inputs["push"] == approx(3 * np.sin([0.1, -0.3])) and op.signals["gyro"].shape == (2,)
    assert "angle=[0.1, -0.3]" in repr(op) and op.model.units["angle[1]"] == "rad"
    with pytest.raises(dmsim.TrimError, match=r"push\[0\]"):
        dmsim.trim(op.model, aim=[-0.5, 0])
    mixed = dmsim.Trim(fix={"angle[0]": "aim[1]"}, free="push[0]")
    assert dmsim.trim(body(trim=mixed)).states["angle"] == approx([0.2, 0])


def test_an_input_can_be_set_for_a_trim():
    op = dmsim.trim(body(), **{"push[1]": 1.5})
    assert op.states["angle"] == approx(np.arcsin([1 / 3, 0.5]))


def test_a_simulation_takes_vectors_and_records_entries():
    op = dmsim.trim(body())
    whole = {"initial": {"rate": [0, 0.1]}, "inputs": {"push": lambda t: [t, 0]}}
    parts = {"initial": {"rate[1]": 0.1}, "inputs": {"push[0]": lambda t: t}}
    first = dmsim.simulate(op, 0.2, step=0.1, inject={"gyro": 0.5}, **whole)
    second = dmsim.simulate(op, 0.2, step=0.1, inject={"gyro[0]": 0.5, "gyro[1]": 0.5}, **parts)
    assert first.equals(second) and first["gyro[1]"][0] == approx(0.05)
    assert first["push[0]"].values == approx([1, 1.1, 1.2])


def test_an_array_of_one_entry_is_a_number_unless_the_model_needs_it():
    def as_number(x, u, p, tap):
        return {"y": np.array([tap("command", np.array([-2 * x.y])), 1.0])[0]}

    def as_array(x, u, p, tap):
        return {"y": np.eye(1) @ tap("command", -2 * np.eye(1) @ x.y)}

    for function, point in [(as_number, "command"), (as_array, "command[0]")]:
        loop = dmsim.linearize(dmsim.trim(dmsim.Model(function, {"y": np.zeros(1)})), "command")
        assert loop.points == (point,) and loop.A.item() == -2


def designed(x, u, p, tap):
    return {"y": p.pole * x.y + tap("command", -p.gain[0, 0] * x.y)}


def test_setup_runs_once_a_case_and_the_model_still_traces():
    calls = []

    def design(p):
        calls.append(p.pole)
        return {"gain": control.lqr(p.pole, 1, 1, 1)[0]}

    model = dmsim.Model(
        designed, {"y": 0}, params={"pole": 0, "gain": np.ones((1, 1))}, setup=design
    )
    for pole in (1.0, 3.0):
        op = dmsim.trim(model, pole=pole)
        assert dmsim.linearize(op).A.item() == approx(-np.hypot(pole, 1))
        dmsim.simulate(op, 0.1)
    assert calls == [1, 3] and len(model._graphs) == 1
    assert dmsim.trim(model, **op.params).params["gain"] == op.params["gain"]
    with pytest.raises(dmsim.InputError, match="'gain.0,0.' is computed by setup"):
        dmsim.trim(model, **{"gain[0,0]": 5})


def pointing(x, u, p, tap):
    w, v = x.q[0], x.q[1:]
    # The error is not normalized, so its gain would follow the quaternion's length.
    error = p.aim[0] * v - w * p.aim[1:] - np.cross(p.aim[1:], v)
    torque = tap("torque", -8 * error - 3 * x.rate, hold=p.digital)
    turning = np.concatenate([[-v @ x.rate], w * x.rate + np.cross(v, x.rate)]) / 2
    return {"q": turning, "rate": torque - np.cross(x.rate, [1, 2, 3] * x.rate)}


@pytest.mark.parametrize("dt", [0, 1e-3])
@pytest.mark.parametrize("guess", [[1, 0, 0, 0], [2, 0.3, 0, 0.1]])
def test_a_quaternion_trims_to_unit_length_and_adds_no_pole_on_the_boundary(dt, guess):
    params = {"aim": np.array([0.8, 0.0, 0.36, 0.48]), "digital": bool(dt)}
    op = dmsim.trim(dmsim.Model(pointing, {"q": guess, "rate": np.zeros(3)}, params=params, dt=dt))
    margin = dmsim.disk_margin(dmsim.linearize(op), "torque[1]")
    axis = control.tf([3, 4], [1, 0, 0])
    assert op.states["q"] == approx(params["aim"], abs=1e-9) and not margin.notes
    assert margin.alpha == approx(dmsim.disk_margin(axis).alpha, rel=1e-6 + 3 * dt)


def test_two_oscillators_are_no_quaternion():
    def law(x, u, p, tap):
        wave = np.array([x.wave[1], -x.wave[0], x.wave[3], -x.wave[2]])
        return {"wave": (2 + x.y) * wave, "y": tap("command", x.wave[0] - x.y)}

    op = dmsim.trim(dmsim.Model(law, {"wave": [1, 0, 0, 0], "y": 0.0}))
    assert op.states["wave"] == approx(0) and not dmsim.disk_margin(dmsim.linearize(op)).stable


def climbing(x, u, p, tap):
    fin = tap("command", -0.02 * x.speed * x.angle - x.rate)
    return {"speed": u.thrust, "angle": x.rate, "rate": x.fin, "fin": 10 * (fin - x.fin)}


ROCKET = dmsim.Model(climbing, dict.fromkeys(["speed", "angle", "rate", "fin"], 0.0), {"thrust": 9})


def test_a_given_point_is_frozen_for_the_margin_and_held_for_the_validation():
    op = dmsim.operating_point(
        ROCKET, {"speed": 100, "angle": 0.1, "rate": 0, "fin": -0.2}, {"thrust": 20}
    )
    margin = dmsim.disk_margin(dmsim.linearize(op))
    assert margin.alpha == approx(dmsim.disk_margin(control.tf([10, 20], [1, 10, 0, 0])).alpha)
    (note,) = op.notes
    assert note.code == "not_steady" and note.endswith("speed by 20, rate by -0.2.")
    found = dmsim.validate(op, margin)
    assert found.verdict == "confirmed" and "drift_removed" in [note.code for note in found.notes]
    assert dmsim.simulate(op, 1.0).speed[-1] == approx(120)


def returning(rate):
    return dmsim.trim(body(lambda x, u, p, tap: {"angle": x.rate, "rate": rate}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: returning(np.zeros(3)), r"'rate' must be an array of shape \(2,\), not .*\(3,\)"),
        (lambda: returning(0.0), "'rate' must be an array of shape .*, not one number"),
        (lambda: dmsim.trim(body(), inertia=np.eye(3)), r"'inertia' must be .* \(2, 2\), not"),
        (lambda: dmsim.trim(body(), gains=[[1, 2], [3]]), "unequal length"),
        (lambda: dmsim.trim(body(), **{"gains[2,0]": 1}), r"Unknown parameter 'gains\[2,0\]'"),
        (lambda: dmsim.trim(body(), push=[1, 2, 3]), r"'push' must be an array of shape \(2,\)"),
        (lambda: dmsim.trim(body(trim=dmsim.Trim(free="push")), push=0), "freed or pinned"),
        (lambda: dmsim.trim(body(trim=dmsim.Trim(fix={"rate": "gains"}))), "'rate' must be"),
        (lambda: dmsim.trim(body(setup=lambda p: {"gain": 1})), "what setup returns.*'gains'"),
        (lambda: dmsim.trim(body(setup=lambda p: None)), "setup must return a dict"),
        (lambda: dmsim.simulate(dmsim.trim(body()), 1, initial={"rate": [1] * 3}), "shape"),
        (lambda: dmsim.operating_point(body(), {"angle": [0, 0]}), "nothing for the state 'rate'"),
        (lambda: dmsim.operating_point(body(), {"angle": 0, "rate": 0}), "must be an array"),
        (lambda: dmsim.Model(with_vectors, {"a": [0, 0], "a[1]": 0}), "name of an array's entry"),
    ],
)
def test_a_wrong_shape_or_name_is_refused(call, message):
    with pytest.raises(dmsim.InputError, match=message):
        call()


def product(a, b):
    vector = a[0] * b[1:] + b[0] * a[1:] + np.cross(a[1:], b[1:])
    return np.append(a[0] * b[0] - a[1:] @ b[1:], vector)


def turning(form):
    """A turn at 0.3 rad/s, banked by 1 rad, with its attitude written in one of several ways."""
    rate, start = 0.3 * np.array([0, np.sin(1), np.cos(1)]), [np.cos(0.5), np.sin(0.5), 0, 0]
    shift = -1 if form == "scalar last" else 0

    def law(x, u, p, tap):
        if form == "euler":
            (bank, pitch), (_, q, r) = x.q, x.w
            about_z = q * np.sin(bank) + r * np.cos(bank)
            moves = [x.w[0] + about_z * np.tan(pitch), q * np.cos(bank) - r * np.sin(bank)]
        else:
            a, b, c, d = q = np.roll(x.q, -shift)
            bank = np.arctan2(2 * (a * b + c * d), 1 - 2 * (b * b + c * c))
            pitch, moves = np.arcsin(2 * (a * c - b * d)), product(q, np.append(0, x.w)) / 2
            moves = np.roll(moves + (form == "restored") * (1 - q @ q) * q, shift)
            if form == "sampled":
                moves = (q + 1e-3 * moves) / np.linalg.norm(q + 1e-3 * moves)
        error = np.array([bank - 1, pitch, 0])
        return {"q": moves, "w": tap("torque", -0.1 * error - [0.5, 2, 1] * (x.w - rate))}

    states = {"q": [1, 0] if form == "euler" else np.roll(start, shift), "w": rate}
    options = {"dt": 1e-3, "sampled": ["q"]} if form == "sampled" else {}
    return dmsim.operating_point(dmsim.Model(law, states, **options), states)


@pytest.mark.parametrize("form", ["scalar first", "scalar last", "restored", "sampled"])
def test_a_quaternion_in_a_steady_turn_has_the_margin_of_euler_angles(form):
    op, euler = turning(form), dmsim.disk_margin(dmsim.linearize(turning("euler")), "torque[0]")
    margin = dmsim.disk_margin(dmsim.linearize(op), "torque[0]")
    assert margin.alpha == approx(euler.alpha, rel=1e-3 if form == "sampled" else 1e-7)
    if form == "scalar last":
        assert dmsim.validate(op, margin).onset == approx(1, abs=0.01)


def test_a_quaternion_may_be_split_or_be_an_estimate():
    def law(x, u, p, tap):
        q = np.append(x.scalar, x.vector)
        error = product(x.estimate * [1, -1, -1, -1], q)[1:]
        moves = product(q, np.append(0, x.rate)) / 2
        estimate = x.estimate + 0.005 * product(x.estimate, np.append(0, x.rate + 4 * error))
        torque = tap("torque", -8 * x.estimate[1:] - 2 * x.rate, hold=True) + [6, 0, 0]
        return {"vector": moves[1:], "rate": torque, "scalar": moves[0], "estimate": estimate}

    states = {"vector": np.zeros(3), "rate": np.zeros(3), "scalar": 1, "estimate": [1, 0.1, 0, 0]}
    op = dmsim.trim(dmsim.Model(law, states, dt=0.01, sampled=["estimate"]))
    true = [np.sqrt(7) / 4, 0.75, 0, 0]
    assert op.states["estimate"] == approx(true) and op.states["scalar"] == approx(true[0])
    assert not dmsim.disk_margin(dmsim.linearize(op), "torque[0]").notes


@pytest.mark.parametrize("edit", ["p.k = 2.0", "p.law['k'] = 2.0", "p.gains[0] = 2.0"])
def test_an_edit_that_setup_does_not_return_is_refused(edit):
    def setup(p):
        exec(edit)
        return {}

    params = {"k": 1.0, "law": {"k": 1.0}, "gains": np.ones(2)}
    with pytest.raises(dmsim.InputError, match="setup changes the parameter.*Return its new value"):
        dmsim.trim(dmsim.Model(lambda x, u, p, tap: {"a": -x.a}, {"a": 0}, {}, params, setup=setup))


class Law:
    def __init__(self):
        self.k, self.gains, self.table, self.rows = 1.0, np.ones(2), {"k": 1.0}, [[1.0]]
        self.spare = None

    @functools.cached_property
    def twice(self):
        return 2 * self.k


def with_shared_objects(code):
    def setup(p):
        if p.slow:
            exec(code)
        return {"law": p.law, "pair": p.pair, "block": p.block, "laws": p.laws}

    def loop(x, u, p, tap):
        total = p.law.k + p.law.gains[0] + p.law.table["k"] + p.law.rows[0][0] + p.laws["a"].k
        return {"a": total + p.pair.gains[0] + p.block.D[0, 0] - x.a}

    pair = collections.namedtuple("Pair", "gains")(np.ones(1))
    params = {"law": Law(), "pair": pair, "block": control.ss(-1, 1, 1, 1), "laws": {"a": Law()}}
    return dmsim.Model(loop, {"a": 0}, {}, params | {"slow": False}, setup=setup)


@pytest.mark.parametrize(
    "edit",
    [
        "p.law.k = 2.0",
        "del p.law.k",
        "p.law.gains[0] = 2.0",
        "p.law.gains = p.law.gains / 2",
        "p.law.table['k'] = 2.0",
        "p.law.rows[0][0] = 2.0",
        "p.laws['a'].k = 2.0",
        "p.pair.gains[0] = 2.0",
        "p.block.D[:] /= 2",
        "p.law.k = 2.0; 1 / 0",
    ],
)
def test_an_edit_of_an_object_that_cases_share_is_refused_and_reaches_no_other_case(edit):
    model = with_shared_objects(edit)
    with pytest.raises((dmsim.InputError, ZeroDivisionError), match="every case shares|by zero"):
        dmsim.trim(model, slow=True)
    assert dmsim.trim(model).states["a"] == approx(7)


@pytest.mark.parametrize(
    "use", ["p.law.twice", "p.law.spare = 3", "p.law.k = 1.0", "p.block.dynamics(0, [0], [0])"]
)
def test_using_a_shared_object_or_filling_its_cache_is_no_edit(use):
    assert dmsim.trim(with_shared_objects(use), slow=True).states["a"] == approx(7)
