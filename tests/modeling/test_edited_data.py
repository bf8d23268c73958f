"""Parameters and globals that are edited in place, between or after trims."""

import abc
import array
import collections
import configparser
import ctypes
import dataclasses
import types

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.interpolate import RegularGridInterpolator, interp1d

import dmsim
from dmsim.modeling.operating_point import evaluator_at


def settings():
    parser = configparser.ConfigParser()
    parser["law"] = {"k": "1"}
    return parser


# How each container is made, read and edited.
DATA = {
    "array": (lambda: np.ones(1), lambda box: box[0], lambda box, k: box.fill(k)),
    "nested": (lambda: {"k": [1.0]}, lambda box: box["k"][0], lambda box, k: box["k"].insert(0, k)),
    "namespace": (
        lambda: types.SimpleNamespace(k=1.0),
        lambda box: box.k,
        lambda box, k: setattr(box, "k", k),
    ),
    "data frame": (
        lambda: pd.DataFrame({"k": [1.0]}),
        lambda box: box.k[0],
        lambda box, k: box.loc.__setitem__((0, "k"), k),
    ),
    "buffer": (lambda: array.array("d", [1]), lambda box: box[0], lambda box, k: box.insert(0, k)),
    "chain": (
        lambda: collections.ChainMap({"k": 1.0}),
        lambda box: box["k"],
        lambda box, k: box.update(k=k),
    ),
    "settings": (
        settings,
        lambda box: box.getfloat("law", "k"),
        lambda box, k: box.set("law", "k", str(k)),
    ),
}
OBJECTS = {
    "interp1d": (
        lambda: interp1d([0, 1], [1.0, 1.0]),
        lambda box: float(box(0.5)),
        lambda box, k: box.y.fill(k),
    ),
    "grid": (
        lambda: RegularGridInterpolator([[0, 1]], np.ones(2)),
        lambda box: box([0.5])[0],
        lambda box, k: box.values.fill(k),
    ),
    "pointer": (
        lambda: ctypes.pointer(ctypes.c_double(1)),
        lambda box: box[0],
        lambda box, k: box.__setitem__(0, k),
    ),
}


def lag(law, box=None):
    return dmsim.Model(
        lambda x, u, p, tap: {"y": tap("command", law(x.y, p.box))}, {"y": 0}, params={"box": box}
    )


@pytest.mark.parametrize(("make", "read", "edit"), DATA.values(), ids=DATA)
def test_a_point_keeps_the_data_that_it_was_trimmed_with(make, read, edit):
    model, box, points = lag(lambda y, box: -read(box) * y, make()), make(), []
    for gain in (10.0, 6.0):
        edit(box, gain)
        points.append(dmsim.trim(model, box=box))
    edit(box, 2.0)
    loops = [dmsim.linearize(op) for op in points]
    assert [(loop.A[0, 0], loop.notes) for loop in loops] == [(-10, ()), (-6, ())]


@pytest.mark.parametrize("as_parameter", [True, False])
@pytest.mark.parametrize(("make", "read", "edit"), (DATA | OBJECTS).values(), ids=DATA | OBJECTS)
def test_an_edited_limit_reaches_the_graph(make, read, edit, as_parameter):
    box = make()
    if as_parameter:
        model = lag(lambda y, given: -np.minimum(y, read(given)), box)
    else:
        model = lag(lambda y, given: -np.minimum(y, read(box)))
    for top in (5.0, 3.0):
        edit(box, top)
        assert evaluator_at(dmsim.trim(model))(np.array([99.0, 1, 0]))[0] == approx(-top)


def test_equal_data_shares_a_graph():
    model = lag(lambda y, box: -box.k[0] * y, pd.DataFrame({"k": [2.0]}))
    first, second = (evaluator_at(dmsim.trim(model)).graph for _ in range(2))
    assert first is second is not None


def test_ordinary_classes_do_not_cost_a_new_trace():
    @dataclasses.dataclass(frozen=True)
    class Law(abc.ABC):  # noqa: B024
        gains: types.MappingProxyType

    model = lag(lambda y, law: -law.gains["k"] * y, Law(types.MappingProxyType({"k": 2.0})))
    first, second = (evaluator_at(dmsim.trim(model)).graph for _ in range(2))
    assert first is second is not None


def test_an_object_that_is_told_by_its_identity_is_not_copied():
    landing = object()
    model = lag(lambda y, box: -(3 if box["mode"] is landing else 1) * y, {"mode": landing})
    assert dmsim.linearize(dmsim.trim(model)).A[0, 0] == -3


@pytest.mark.filterwarnings("ignore:The model runs on the slow path")
@pytest.mark.parametrize("path", [lambda y: y, float], ids=["traced", "plain"])
def test_a_model_that_changed_after_its_trim_says_so(path):
    class Law:
        gain = 6.0

    op = dmsim.trim(lag(lambda y, law: -law.gain * path(y), Law()))
    assert not dmsim.linearize(op).notes
    Law.gain = 2.0
    with pytest.warns(UserWarning, match="no longer gives the values of 'y'"):
        assert [note.code for note in dmsim.linearize(op).notes] == ["model_changed"]
    with pytest.warns(UserWarning, match="no longer gives"):
        dmsim.simulate(op, 0.1)
    assert not dmsim.linearize(dataclasses.replace(op, states={"y": 0.1})).notes
