"""State-space matrices from python-control systems, without Slycot."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmsim._errors import InputError
from dmsim._notes import Note, as_notes
from dmsim._notes.margins import (
    ASSUMED_SAMPLE_TIME,
    ILL_CONDITIONED,
    IMPRECISE_COEFFICIENTS,
    ROUNDED_ROOTS,
)
from dmsim.linear.arrays import EPS, Array, balancing, packed
from dmsim.linear.polynomials import Entry, prepared
from dmsim.linear.shared_poles import Part, joined, without_copies

MAX_STATES = 2000
MAX_SIGNALS = 512
# In state space, the gain at low frequency is what is left when C(sI − A)⁻¹B nearly cancels D. If
# D is more than this many times larger, that has fewer than five digits.
MOST_FEEDTHROUGH = 1e-5 / EPS


class Realization(NamedTuple):
    """Matrices, the sample time (None for a plain gain, which fits any) and remarks on them."""

    a: Array
    b: Array
    c: Array
    d: Array
    dt: float | None
    notes: tuple[Note, ...] = ()


def check_size(states: int, signals: int, what: str) -> None:
    """Refuse a system that would take hours."""
    if states > MAX_STATES:
        raise InputError(
            f"{what} has {states:,} states, and the limit is {MAX_STATES:,}. Reduce its order."
        )
    if signals > MAX_SIGNALS:
        raise InputError(
            f"{what} has {signals:,} channels, and the limit is {MAX_SIGNALS}. Close the loops"
            " that you do not analyse."
        )


def check_finite(values: Array, what: str) -> None:
    """Refuse NaN and infinite entries."""
    if np.count_nonzero(np.isfinite(values)) < values.size:
        raise InputError(f"{what} has NaN or infinite entries. Check how it was computed.")


def sample_time(system: Any) -> tuple[float | None, tuple[Note, ...]]:
    """A python-control system's sample time in seconds, with a note if it had to be assumed."""
    if system.dt is True:
        return 1.0, (ASSUMED_SAMPLE_TIME(),)
    return (None if system.dt is None else float(system.dt)), ()


def realize(system: Any, what: str) -> Realization:
    """Matrices for a StateSpace, a TransferFunction or a matrix of gains."""
    if isinstance(system, int | float | list | tuple | np.ndarray):
        return _gain(system, what)
    if hasattr(system, "A") and hasattr(system, "nstates"):
        check_size(system.nstates, max(system.ninputs, system.noutputs), what)
        found = Realization(system.A, system.B, system.C, system.D, *sample_time(system))
    elif hasattr(system, "num_array"):
        found = _from_transfer_matrix(system, what)
    else:
        raise InputError(
            f"{what} must be a linear python-control system (control.ss or control.tf), not"
            f" {type(system).__name__}. For a nonlinear model, call dmsim.trim and then"
            " dmsim.linearize."
        )
    check_finite(np.concatenate(found[:4], axis=None), what)
    return found._replace(notes=found.notes + as_notes(getattr(system, "notes", ())))


def _gain(values: Any, what: str) -> Realization:
    try:
        gain = np.atleast_2d(values).astype(float, casting="same_kind")
        rows, columns = gain.shape
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a python-control system or a real matrix of gains. For state-space"
            " matrices, pass control.ss(A, B, C, D)."
        ) from None
    check_size(0, max(rows, columns), what)
    check_finite(gain, what)
    return Realization(np.zeros((0, 0)), np.zeros((0, columns)), np.zeros((rows, 0)), gain, None)


def _from_transfer_matrix(system: Any, what: str) -> Realization:
    dt, notes = sample_time(system)
    rows, columns = system.noutputs, system.ninputs
    check_size(0, max(rows, columns), what)
    d = np.zeros((rows, columns))
    entries = []
    # The entries of one column that have the same denominator share their states.
    shared: dict[tuple[int, bool, tuple[float, ...]], Array] = {}
    for (i, j), numerator in np.ndenumerate(system.num_array):
        denominator = system.den_array[i, j]
        check_finite(np.concatenate([numerator, denominator]), what)
        num, den = (np.trim_zeros(np.asarray(p, float), "f") for p in (numerator, denominator))
        if len(num) > len(den):
            raise InputError(
                f"{what} is improper: entry ({i}, {j}) has more zeros than poles. Add the"
                " roll-off that the real system has, such as a filter on a derivative term."
            )
        check_size(len(den) - 1, 0, what)
        entries.append(entry := prepared(num, den, dt or 0.0))
        num, den = entry.num, entry.den
        d[i, j] = num[0]
        if len(den) > 1:
            key = j, entry.shifted, tuple(den[1:])
            shared.setdefault(key, np.zeros((rows, len(den) - 1)))[i] = num[1:] - num[0] * den[1:]
    check_size(sum(len(den) for _, _, den in shared), 0, what)
    if any(map(_swamped, entries)):
        notes += (ILL_CONDITIONED(what="its response at low frequency"),)
    if any(entry.rounded for entry in entries):
        notes += (ROUNDED_ROOTS(origin="z = 1" if dt else "s = 0"),)
    if resolution := max(entry.resolution for entry in entries):
        notes += (IMPRECISE_COEFFICIENTS(frequency=resolution),)

    parts = []
    for (j, shifted, coefficients), outputs in shared.items():
        a, b, c = _companion(np.array(coefficients), j, columns, outputs)
        parts.append((a - np.eye(len(a)) if dt and not shifted else a, b, c))
    if rows * columns > 1 and parts:
        parts, remarks = without_copies(parts, entries, dt or 0.0)
        notes += remarks
    a, b, c = joined(parts, rows, columns)
    return Realization(a + np.eye(len(a)) if dt else a, b, c, d, dt, notes)


def _swamped(entry: Entry) -> bool:
    """Whether an entry's gain at infinite frequency dwarfs that of its lowest terms."""
    both = np.flatnonzero(entry.num * entry.den)
    if not entry.num[0] or not both.size:
        return False
    return abs(entry.num[0] * entry.den[both[-1]] / entry.num[both[-1]]) > MOST_FEEDTHROUGH


def _companion(den: Array, column: int, columns: int, c: Array) -> Part:
    a = np.eye(len(den), k=-1)
    a[0] = -den
    b = np.zeros((len(den), columns))
    b[0, column] = 1.0
    # Closing the chain through the outputs lets the balancing see states behind an integrator.
    scale = balancing(packed(a, b[:, [column]], np.abs(c).max(axis=0)[None], np.zeros((1, 1))))
    scale = scale[:-1] / scale[-1]
    return a * scale / scale[:, None], b / scale[:, None], c * scale
