"""Linear models from MATLAB's .mat files."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any

import control
import matio
import numpy as np
from scipy import sparse

from dmsim._errors import InputError, listing
from dmsim._files import MEGABYTE, check_file
from dmsim.linear.realization import MAX_STATES

SIZE_LIMIT = 100 * MEGABYTE
# A small file can unpack to any size, so what it declares is limited too.
MOST_NUMBERS = 25_000_000

_FORMS = (("a", "b", "c"), ("num", "den"))
_SAMPLE_TIMES = ("ts", "dt", "sampletime", "sample_time", "tsample")
# A lone number under one of these names may be a sample time or rate, or may be something else.
_DOUBTFUL_TIMES = ("t", "h", "fs", "t_s", "f_s", "samplerate", "sample_rate", "sampleperiod")
_WANTED = {"a", "b", "c", "d", "e", "num", "den", *_SAMPLE_TIMES}
_MODEL_CLASSES = {"ss", "tf", "zpk", "pid", "pidstd", "genss", "uss", "idss", "idtf", "sparss"}

Variables = Mapping[str, Any]
_Contents = tuple[dict[str, Any], dict[str, str]]


def read_mat(path: str | os.PathLike[str]) -> control.LTI | np.ndarray:
    """Read a linear model from a MATLAB .mat file (v4 to v7.3) of up to 100 MB.

    The file holds A, B, C and D, or num and den, in either letter case, as variables or as the
    fields of a struct. A sample time Ts or dt, in seconds, makes the model discrete.

    Returns a python-control system or, for an array of models, a NumPy object array of systems
    in the shape of their grid.
    """
    return _read(path, _load)


def read_mat_apart(path: Path) -> control.LTI | np.ndarray:
    """`read_mat`, with the compiled decoder in another process: a damaged file can crash it."""
    return _read(path, _load_apart)


def _read(
    path: str | os.PathLike[str], load: Callable[[Path], _Contents]
) -> control.LTI | np.ndarray:
    path = check_file(path, SIZE_LIMIT)
    try:
        grid = _find_models(*load(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return grid.item() if grid.size == 1 else grid


def _load_apart(path: Path) -> _Contents:
    try:
        with futures.ProcessPoolExecutor(1) as pool:
            return pool.submit(_load, path).result()
    except futures.BrokenExecutor:
        raise _unreadable("it crashed the decoder") from None


def _load(path: Path) -> _Contents:
    """The variables that could hold a model, and the class of every variable."""
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = matio.whosmat(path)
            classes = {name: str(kind) for name, (_, kind) in contents.items()}
            names = [name for name in contents if name.lower() in _WANTED or _is_delay(name)]
            names += [
                name
                for name, (shape, _) in contents.items()
                if name.lower() in _DOUBTFUL_TIMES and math.prod(shape) == 1
            ]
            if not _forms_in(names):
                names += [name for name in classes if classes[name] == "struct"]
            names = [name for name in dict.fromkeys(names) if classes[name] not in _MODEL_CLASSES]
            _check_count(sum(math.prod(map(int, contents[name][0])) for name in names))
            options = {"raw_data": True, "spmatrix": False}
            loaded = matio.load_from_mat(path, None, list(names), **options) if names else {}
            for value in filter(sparse.issparse, loaded.values()):
                value.tocsc().check_format()  # A damaged index would crash the conversion to dense.
            return {name: loaded[name] for name in names}, classes
    except InputError:
        raise
    # A damaged file can fail anywhere in the decoder, with any kind of error.
    except Exception as error:
        raise _unreadable(f"{type(error).__name__}: {str(error)[:100]}") from None


def _unreadable(cause: str) -> InputError:
    return InputError(
        f"this is not a readable .mat file ({cause}). "
        "Save the matrices again with save('loop.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')."
    )


def _is_delay(name: str) -> bool:
    return "delay" in name.lower() or name.lower() in ("td", "deadtime", "dead_time")


def _check_count(count: int) -> None:
    if count > MOST_NUMBERS:
        raise InputError(
            f"it unpacks to {count:,} numbers, past the limit of {MOST_NUMBERS:,}. Save only "
            "the loop, and split a large grid over several files."
        )


def _forms_in(names: Iterable[str]) -> list[tuple[str, ...]]:
    lowered = {name.lower() for name in names}
    return [form for form in _FORMS if lowered.issuperset(form)]


def _find_models(variables: Variables, classes: Mapping[str, str]) -> np.ndarray:
    for name, kind in classes.items():
        # Their storage is undocumented, so a delay there could be missed; and matrices saved
        # beside one may be those of the plant, not of the loop.
        if kind in _MODEL_CLASSES:
            raise InputError(
                f"{name!r} is a MATLAB {kind} object, which only MATLAB can read. Export it there "
                f"with:\n  [A, B, C, D, Ts] = ssdata({name}); "
                "save('loop.mat', 'A', 'B', 'C', 'D', 'Ts')\n"
                f"That drops any delay, so first replace {name} by pade({name}, 6), or by "
                f"absorbDelay({name}) if it is discrete."
            )
    if _forms_in(variables):
        return _models(variables)
    structs = {
        name: value
        for name, value in variables.items()
        if classes[name] == "struct" and _forms_in(value.dtype.names or ())
    }
    if len(structs) > 1:
        raise InputError(f"it holds several models, {listing(structs)}. Save only the loop.")
    for struct in structs.values():
        shared = {name: value for name, value in variables.items() if classes[name] != "struct"}
        grids = [_models(shared | {f: one[f] for f in struct.dtype.names}) for one in struct.flat]
        if len(grids) == 1:
            return grids[0]
        if {grid.size for grid in grids} != {1}:
            raise InputError("each element of a struct array must hold exactly one model.")
        grid = np.concatenate([grid.ravel() for grid in grids]).reshape(struct.shape)
        return grid.ravel() if 1 in grid.shape and grid.ndim == 2 else grid
    held = f"It holds {listing(classes)}." if classes else "It is empty."
    raise InputError(f"found neither A, B, C and D, nor num and den. {held}")


def _models(variables: Variables) -> np.ndarray:
    """The grid of models in one set of variables."""
    if len(_forms_in(variables)) > 1:
        raise InputError("it holds both A, B, C and num, den. Save only the loop.")
    values: dict[str, Any] = {}
    for name, value in variables.items():
        if name.lower() in values and name.lower() in _WANTED:
            raise InputError(f"it holds {name!r} in two letter cases. Save only the loop.")
        values[name.lower()] = value
    for name, value in variables.items():
        if _is_delay(name) and _numbers(name, value).any():
            raise InputError(
                f"it holds a delay, {name!r}, which the margin would leave out. Make it part of "
                "the model, with pade or absorbDelay, and save without that variable."
            )
        lone = name.lower() in _DOUBTFUL_TIMES and np.size(value) == 1
        if lone and not values.keys() & _SAMPLE_TIMES:
            raise InputError(
                f"it holds {name!r} but no Ts, so the model may be discrete or continuous. Save "
                "its sample time in seconds as Ts, or Ts = 0 if it is continuous."
            )
    dt = _sample_time(values)
    grid = _transfer_functions(values, dt) if "num" in values else _state_spaces(values, dt)
    if not grid.size:
        raise InputError("its array of models is empty.")
    return grid


def _numbers(name: str, value: Any) -> np.ndarray:
    """A dense array of floats; integer types would wrap around when negated."""
    if sparse.issparse(value):
        _check_count(math.prod(value.shape))
        value = value.toarray()
    value = np.asarray(value)
    if value.dtype.kind not in "biufc":
        raise InputError(f"{name} is not an array of numbers.")
    if not np.isfinite(value).all():
        raise InputError(f"{name} holds NaN or Inf.")
    if value.imag.any():
        raise InputError(f"{name} is complex. Save a real model.")
    return value.real.astype(float)


def _sample_time(values: Variables) -> float:
    names = [name for name in _SAMPLE_TIMES if name in values]
    times = {float(time) for name in names for time in _numbers(name, values[name]).flat}
    if len(times) > 1:
        raise InputError(f"it holds several sample times, {listing(sorted(times))}. Keep one.")
    dt = times.pop() if times else 0.0
    if dt < 0:
        raise InputError(f"the sample time is {dt:g}. Set it in seconds, or to 0 if continuous.")
    return dt


def _state_spaces(values: Variables, dt: float) -> np.ndarray:
    stacks = {
        name: _stack(name, values[name.lower()]) for name in "ABCDE" if name.lower() in values
    }
    shapes = {stack.shape for stack in stacks.values() if stack.size != 1}
    if len(shapes) > 1:
        raise InputError(f"the matrices lie on different grids, {listing(sorted(shapes))}.")
    grid = np.empty(shapes.pop() if shapes else (), dtype=object)
    for index in np.ndindex(grid.shape):
        matrices = {name: s.item() if s.size == 1 else s[index] for name, s in stacks.items()}
        grid[index] = _state_space(matrices, dt)
    return grid


def _stack(name: str, value: Any) -> np.ndarray:
    """An object array of matrices, from a cell array or from an array with further axes."""
    if value.dtype == object:
        cells = value.ravel() if value.ndim == 2 and 1 in value.shape else value
        stack = np.empty(cells.shape, dtype=object)
        for index in np.ndindex(stack.shape):
            stack[index] = np.atleast_2d(_numbers(name, cells[index]))
        return stack
    numbers = np.atleast_2d(_numbers(name, value))
    stack = np.empty(numbers.shape[2:], dtype=object)
    for index in np.ndindex(stack.shape):
        stack[index] = numbers[(..., *index)]
    return stack


def _state_space(matrices: Mapping[str, np.ndarray], dt: float) -> control.StateSpace:
    A, B, C = (matrices[name] for name in "ABC")
    D, E = (matrices.get(name, np.zeros((0, 0))) for name in "DE")
    n = len(A)
    if n > MAX_STATES:
        raise InputError(f"the model has {n} states, past the limit of {MAX_STATES}. Reduce it.")
    if n == 0 and D.size:
        return control.ss([], [], [], D, dt)
    # A vector fits in one way only, whichever way it was saved.
    B = B.T if B.shape == (1, n) else B
    C = C.T if C.shape == (n, 1) else C
    if D.size <= 1 and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    m, p = B.shape[1], len(C)
    if not n or (A.shape, B.shape, C.shape, D.shape) != ((n, n), (n, m), (p, n), (p, m)):
        sizes = ", ".join(f"{k} is {'x'.join(map(str, v.shape))}" for k, v in matrices.items())
        raise InputError(f"the sizes do not fit: {sizes}. In an array of models, the grid is last.")
    if E.size:
        if E.shape != A.shape or np.linalg.matrix_rank(E) < n:
            raise InputError("E is singular, or not the size of A. Export with ssdata, without E.")
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return control.ss(A, B, C, D, dt, remove_useless_states=False)


def _transfer_functions(values: Variables, dt: float) -> np.ndarray:
    num, den = (_polynomials(name, values[name]) for name in ("num", "den"))
    if den.size == 1:
        den = np.broadcast_to(den.reshape(()), num.shape)
    if num.shape != den.shape:
        raise InputError(f"num is a cell array of size {num.shape}, but den of size {den.shape}.")
    for top, bottom in zip(num.flat, den.flat, strict=True):
        if not bottom.any() or len(np.trim_zeros(top, "f")) > len(np.trim_zeros(bottom, "f")):
            raise InputError("den must not be zero, nor of lower degree than num.")
    grid = np.empty(num.shape[2:], dtype=object)
    for index in np.ndindex(grid.shape):
        grid[index] = control.tf(num[(..., *index)].tolist(), den[(..., *index)].tolist(), dt)
    return grid


def _polynomials(name: str, value: Any) -> np.ndarray:
    """Coefficients in the layout of MATLAB's tfdata: outputs, inputs, then any grid."""
    cells = np.atleast_2d(value) if value.dtype == object else None
    polynomials = np.empty((1, 1) if cells is None else cells.shape, dtype=object)
    for index in np.ndindex(polynomials.shape):
        numbers = _numbers(name, value if cells is None else cells[index])
        if not 0 < numbers.size == max(numbers.shape, default=1) <= MAX_STATES:
            raise InputError(
                f"{name} must be a vector of at most {MAX_STATES} coefficients, or a cell array "
                "of them, as [num, den, Ts] = tfdata(L) gives."
            )
        polynomials[index] = numbers.ravel()
    return polynomials
