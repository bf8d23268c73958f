"""Models in .mat files from SciPy (v5) and mat-io (v7.3), read with and without mat-io."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import dmsim
from dmsim.adapters import matlab
from dmsim.adapters.matlab import contents
from dmsim.adapters.matlab.reading import read_mat_apart

A = np.array([[0.0, 1, 0], [0, 0, 1], [-10, -10, -10]])
B, C = np.array([[0.0], [0], [1]]), np.array([[25.0, 0, 0]])
LOOP = {"A": A, "B": B, "C": C, "D": 0.0}
NUM, DEN = np.array([25.0]), np.array([1.0, 10, 10, 10])
AT_2J = 25 / np.polyval(DEN, 2j)


def cells(*items, shape=None):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape or (-1, 1))


@pytest.fixture(params=["mat-io", "without"], autouse=True)
def decoder(request, monkeypatch):
    if request.param == "mat-io":
        pytest.importorskip("matio")
    else:
        monkeypatch.setattr(contents, "matio", None)


@pytest.fixture(params=["v5", "v7.3"])
def load(request, tmp_path):
    def load(variables):
        path = tmp_path / "loop.mat"
        if request.param == "v5":
            scipy.io.savemat(path, variables)
        else:
            pytest.importorskip("matio").save_to_mat(path, variables, version="v7.3")
        return dmsim.read_mat(path)

    return load


@pytest.mark.parametrize(
    "variables",
    [
        LOOP,
        {"a": A, "b": B, "c": C, "ts": 0.0, "comment": "no D"},
        {"A": sparse.csc_array(A), "B": B.astype(np.uint8), "C": C.astype(np.int16), "D": 0},
        {**LOOP, "A": 2 * A, "B": 2 * B, "E": 2 * np.eye(3), "InputDelay": 0.0},
        {"linsys": LOOP, "speed": 3.0},
        {"num": NUM, "den": DEN, "T": np.eye(3)},
        {"num": NUM, "den": DEN, "h": 3000.0, "Ts": 0.0},
        {"NUM": cells(NUM), "DEN": cells(DEN)},
    ],
)
def test_every_form_gives_the_same_loop(load, variables):
    system = load(variables)
    assert system.dt == 0
    assert system(2j) == pytest.approx(AT_2J, rel=1e-12)
    assert (-system)(2j) == pytest.approx(-AT_2J, rel=1e-12)


def test_sample_time_and_channels(load):
    num = cells([1.0], [2.0], [3.0], [4.0], shape=(2, 2))
    system = load({"num": num, "den": np.array([1, -0.5]), "Ts": 0.02})
    assert system.dt == 0.02
    np.testing.assert_allclose(system(1.5), [[1, 2], [3, 4]])


def test_grids_keep_their_axes(load):
    gains = np.arange(1.0, 7).reshape(2, 3)
    grid = load({**LOOP, "B": B[:, :, None, None] * gains})
    np.testing.assert_allclose([[one(2j) for one in row] for row in grid], gains * AT_2J)
    grid = load({"A": cells(A, -np.eye(1)), "B": cells(B, np.eye(1)), "C": cells(C, np.eye(1))})
    np.testing.assert_allclose([one(2j) for one in grid], [AT_2J, 1 / (2j + 1)])
    structs = np.array([(A, B, C), (A, B, 2 * C)], dtype=[(name, object) for name in "abc"])
    np.testing.assert_allclose([one(2j) for one in load({"s": structs})], [AT_2J, 2 * AT_2J])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": A, "K": B}, "neither.*It holds 'A', 'K'"),
        ({**LOOP, "B": B[:2]}, "A is 3x3, B is 2x1"),
        ({**LOOP, "A": A * np.nan}, "A holds NaN"),
        ({**LOOP, "A": A * 1j}, "A is complex"),
        ({**LOOP, "A": "text"}, "not an array of numbers"),
        ({**LOOP, "a": 2 * A}, "two letter cases"),
        ({**LOOP, "num": NUM, "den": DEN}, "both"),
        ({**LOOP, "E": np.zeros((3, 3))}, "singular"),
        ({**LOOP, "Ts": -1.0}, "sample time is -1"),
        ({**LOOP, "Ts": 0.0, "dt": 0.1}, "several sample times"),
        ({**LOOP, "InputDelay": 0.1}, "delay"),
        ({**LOOP, "ioDelayMatrix": 0.1}, "delay"),
        ({"num": NUM, "den": DEN, "Fs": 100.0}, "'Fs' but no Ts"),
        ({**LOOP, "B": np.dstack([B] * 2), "C": np.dstack([C] * 3)}, "different grids"),
        ({"plant": LOOP, "law": LOOP}, "several models"),
        ({"num": DEN, "den": NUM}, "lower degree"),
        ({"num": A, "den": DEN}, "must be a vector"),
    ],
)
def test_doubt_gives_a_message(load, variables, message):
    with pytest.raises(dmsim.InputError, match=message):
        load(variables)


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "loop.mat", LOOP, format="4")
    assert dmsim.read_mat(tmp_path / "loop.mat")(2j) == pytest.approx(AT_2J, rel=1e-12)


def test_damaged_and_oversized_files(tmp_path):
    path = tmp_path / "loop.mat"
    scipy.io.savemat(path, LOOP)
    for content in (b"", b"A = [1 2 3]\n" * 20, path.read_bytes()[:200]):
        path.write_bytes(content)
        with pytest.raises(dmsim.InputError, match="not a readable .mat file"):
            dmsim.read_mat(path)
    scipy.io.savemat(path, {**LOOP, "A": sparse.eye_array(6000)}, do_compression=True)
    with pytest.raises(dmsim.InputError, match="unpacks to 36,000,007 numbers"):
        dmsim.read_mat(path)
    with path.open("wb") as file:
        file.truncate(matlab.SIZE_LIMIT + 1)
    with pytest.raises(dmsim.InputError, match="limit of 100 MB"):
        dmsim.read_mat(path)


@pytest.mark.parametrize("name", ["K", "law.K"])
def test_a_gain_takes_the_sample_time_beside_it_and_refuses_a_delay(tmp_path, name):
    def gain(**beside):
        saved = {"K": 5.0, **beside}
        scipy.io.savemat(tmp_path / "k.mat", {"law": saved} if "." in name else saved)
        return read_mat_apart(tmp_path / "k.mat", name, gains=True)

    assert (gain().dt, gain(Ts=0.5).dt, gain(delay=0.0).D.item()) == (None, 0.5, 5)
    with pytest.raises(dmsim.InputError, match="a delay, 'Td'"):
        gain(Td=0.2)


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_a_sample_time_or_a_delay_in_any_struct_around_the_model_applies_to_it(tmp_path, depth):
    def read(**beside):
        levels = [beside if level == depth else {} for level in range(3)]
        pitch = {"L": {"num": NUM, "den": DEN}, **levels[2]}
        scipy.io.savemat(tmp_path / "l.mat", {"design": {"pitch": pitch, **levels[1]}, **levels[0]})
        return dmsim.read_mat(tmp_path / "l.mat")

    assert (read(mass=3.0).dt, read(Ts=0.1).dt, read(Tsamp=0.2).dt) == (0, 0.1, 0.2)
    for name in ("delay", "latency"):
        with pytest.raises(dmsim.InputError, match=f"a delay, '{name}'"):
            read(**{name: 0.3})


@pytest.mark.parametrize("name", ["Ts", "delay"])
def test_a_lone_sample_time_or_delay_is_no_gain(tmp_path, name):
    scipy.io.savemat(tmp_path / "k.mat", {name: 0.2})
    with pytest.raises(dmsim.InputError, match="found neither"):
        read_mat_apart(tmp_path / "k.mat", gains=True)
