"""Models that were saved as plain matrices or coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import control
import numpy as np
from scipy import sparse

from dmsim._errors import InputError, listing
from dmsim.linear.realization import MAX_STATES

# A small file can unpack to any size, so what it declares is limited too.
MOST_NUMBERS = 25_000_000

_FORMS = (("a", "b", "c"), ("num", "den"))
_SAMPLE_TIMES = ("ts", "dt", "sampletime", "sample_time", "tsample", "t_sample", "tsamp")
# A lone number under one of these names may be a sample time or rate, or may be something else.
_DOUBTFUL_TIMES = ("t", "h", "fs", "t_s", "f_s", "samplerate", "sample_rate", "sampleperiod")
_DELAYS = ("td", "t_d", "deadtime", "dead_time", "latency")
_WANTED = {"a", "b", "c", "d", "e", "num", "den", *_SAMPLE_TIMES}

Variables = Mapping[str, Any]


def bears_on_matrices(name: str, size: int) -> bool:
    """Whether a variable could be part of a model, or its sample time or a delay."""
    return name.lower() in _WANTED or may_be_timing(name, size)


def is_timing(name: str) -> bool:
    """Whether this is a name for a sample time or a delay."""
    return name.lower() in _SAMPLE_TIMES or _is_delay(name)


def may_be_timing(name: str, size: int) -> bool:
    return is_timing(name) or (name.lower() in _DOUBTFUL_TIMES and size == 1)


def _is_delay(name: str) -> bool:
    return "delay" in name.lower() or name.lower() in _DELAYS


def check_count(count: int) -> None:
    if count > MOST_NUMBERS:
        raise InputError(
            f"it unpacks to {count:,} numbers, past the limit of {MOST_NUMBERS:,}. Save only "
            "the loop, and split a large grid over several files."
        )


def forms_in(names: Iterable[str]) -> list[tuple[str, ...]]:
    lowered = {name.lower() for name in names}
    return [form for form in _FORMS if lowered.issuperset(form)]


def without_unit_axis(grid: np.ndarray) -> np.ndarray:
    """MATLAB keeps a list as a row or a column."""
    return grid.ravel() if grid.ndim == 2 and 1 in grid.shape else grid


def models_in_struct(struct: np.ndarray, beside: Variables) -> np.ndarray:
    """The grid of models in a struct or an array of them, with the variables beside it."""
    fields = struct.dtype.names or ()
    grids = [models_of({**beside, **{f: one[f] for f in fields}}) for one in struct.flat]
    if len(grids) == 1:
        return grids[0]
    if {grid.size for grid in grids} != {1}:
        raise InputError("each element of a struct array must hold exactly one model.")
    return without_unit_axis(np.concatenate([grid.ravel() for grid in grids]).reshape(struct.shape))


def models_of(variables: Variables) -> np.ndarray:
    """The grid of models in one set of variables."""
    if len(forms_in(variables)) > 1:
        raise InputError("it holds both A, B, C and num, den. Save only the loop.")
    values: dict[str, Any] = {}
    for name, value in variables.items():
        if name.lower() in values and name.lower() in _WANTED:
            raise InputError(f"it holds {name!r} in two letter cases. Save only the loop.")
        values[name.lower()] = value
    dt = sample_time_among(variables)
    grid = _transfer_functions(values, dt) if "num" in values else _state_spaces(values, dt)
    if not grid.size:
        raise InputError("its array of models is empty.")
    return grid


def numbers(name: str, value: Any) -> np.ndarray:
    """A dense array of floats; integer types would wrap around when negated."""
    if isinstance(value, tuple):  # One of MATLAB's objects.
        raise InputError(f"{name} is not an array of numbers.")
    if sparse.issparse(value):
        check_count(math.prod(value.shape))
        value = value.toarray()
    value = np.asarray(value)
    if value.dtype.kind not in "biufc":
        raise InputError(f"{name} is not an array of numbers.")
    if not np.isfinite(value).all():
        raise InputError(f"{name} holds NaN or Inf.")
    if value.imag.any():
        raise InputError(f"{name} is complex. Save a real model.")
    return value.real.astype(float)


def sample_time_among(variables: Variables) -> float:
    """The sample time that is saved beside matrices, or 0. A delay there is refused."""
    names = [name for name in variables if name.lower() in _SAMPLE_TIMES]
    for name, value in variables.items():
        if _is_delay(name) and numbers(name, value).any():
            raise InputError(
                f"it holds a delay, {name!r}, which the margin would leave out. Save an ss or tf "
                "object that has the delay, instead of matrices."
            )
        if name.lower() in _DOUBTFUL_TIMES and np.size(value) == 1 and not names:
            raise InputError(
                f"it holds {name!r} but no Ts, so the model may be discrete or continuous. Save "
                "its sample time in seconds as Ts, or Ts = 0 if it is continuous."
            )
    times = {float(time) for name in names for time in numbers(name, variables[name]).flat}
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
        grid[index] = state_space_of(matrices, dt)
    return grid


def _stack(name: str, value: Any) -> np.ndarray:
    """An object array of matrices, from a cell array or from an array with further axes."""
    if value.dtype == object:
        cells = without_unit_axis(value)
        stack = np.empty(cells.shape, dtype=object)
        for index in np.ndindex(stack.shape):
            stack[index] = np.atleast_2d(numbers(name, cells[index]))
        return stack
    matrices = np.atleast_2d(numbers(name, value))
    stack = np.empty(matrices.shape[2:], dtype=object)
    for index in np.ndindex(stack.shape):
        stack[index] = matrices[(..., *index)]
    return stack


def state_space_of(matrices: Mapping[str, np.ndarray], dt: float) -> control.StateSpace:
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
            raise InputError(
                "E is singular, or not the size of A. Remove the algebraic states in MATLAB, with "
                "ss(sys, 'explicit')."
            )
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    return control.ss(A, B, C, D, dt, remove_useless_states=False)


def _transfer_functions(values: Variables, dt: float) -> np.ndarray:
    num, den = (polynomials(name, values[name]) for name in ("num", "den"))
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


def polynomials(name: str, value: Any) -> np.ndarray:
    """Coefficients in the layout of MATLAB's tfdata: outputs, inputs, then any grid."""
    cells = np.atleast_2d(value) if value.dtype == object else None
    found = np.empty((1, 1) if cells is None else cells.shape, dtype=object)
    for index in np.ndindex(found.shape):
        vector = numbers(name, value if cells is None else cells[index])
        if not 0 < vector.size == max(vector.shape, default=1) <= MAX_STATES:
            raise InputError(
                f"{name} must be a vector of at most {MAX_STATES} coefficients, or a cell array "
                "of them, as [num, den, Ts] = tfdata(L) gives."
            )
        found[index] = vector.ravel()
    return found
