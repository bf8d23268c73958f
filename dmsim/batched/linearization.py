"""The loops of many trimmed cases, from slopes that are checked against differences."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from dmsim.batched.cases import Cases
from dmsim.linear.arrays import Array, balancings, reachability
from dmsim.modeling import jacobian
from dmsim.modeling.differences import ROUNDOFF
from dmsim.modeling.linearization import RINGING

_MULTIPLES = np.array([1.0, -1.0, 2.0, -2.0])[:, None]


def loops(
    cases: Cases, args: Array, results: Array, among: Array, points: tuple[str, ...]
) -> tuple[Array, Array]:
    """The system matrices of S over (case, row, column), and which of them need no note."""
    evaluate, n = cases.evaluate, cases.evaluate.n
    held = sorted(evaluate.timing.held)
    taps = list(dict.fromkeys([*map(cases.model.taps.index, points), *held]))
    args = args.copy()
    args[evaluate.gains][held], args[evaluate.offsets][held] = 0.0, results[evaluate.after][held]
    rows = [
        *range(n),
        *((evaluate.before if k in held else evaluate.after).start + k for k in taps),
    ]
    columns = [*range(n), *(evaluate.offsets.start + k for k in taps)]
    # A corner gets a note in whichever result it lies, so all of them are checked.
    every = cases.program(range(len(results)), columns)
    slopes = cases.slopes(every, args, among)[1]
    smooth = _confirmed(cases, slopes, args, results, among, columns)
    slopes = np.nan_to_num(slopes[rows].transpose(2, 0, 1), posinf=0.0, neginf=0.0, copy=True)
    slopes = np.ascontiguousarray(slopes)
    if not cases.model.dt:
        return slopes, smooth
    continuous = ~np.isin(range(n), list(evaluate.timing.states))
    is_held = np.isin(taps, held)
    plain = _needs_no_note(slopes, continuous, is_held, len(points), cases.model.dt)
    return _over_sample(slopes, continuous, is_held, len(points), cases.model.dt), smooth & plain


def _confirmed(
    cases: Cases, slopes: Array, args: Array, results: Array, among: Array, columns: list[int]
) -> Array:
    """For each case, whether differences to both sides show every slope smooth and right.

    Those are the graph's differences, so the graph is also compared with the function.
    """
    evaluate, program = cases.evaluate, cases.function
    # An offset is added to its tap, whose value sets the rounding.
    magnitudes = np.abs(args)
    magnitudes[evaluate.offsets] = np.abs(results[evaluate.after])
    magnitudes = magnitudes[columns]
    terms = (np.abs(slopes) * magnitudes).sum(axis=1)
    # Each equation also has the terms of the inputs, which are no columns, and cancel the others.
    roundoff = 2 * ROUNDOFF * (np.abs(results) + terms)
    pending = np.zeros(slopes.shape, bool)
    left, linear = np.arange(len(among)), np.zeros(len(among))
    for number, step in enumerate(jacobian._STEPS[:2]):
        linear[left] = step
        slots = program.run(cases.given(args[:, left], among[left]))
        here = program.results(slots, len(left))
        for j, column in enumerate(columns):
            if number and not pending[:, j].any():
                continue
            at = magnitudes[j, left]
            steps = _MULTIPLES * ((at + step * np.maximum(at, 1.0)) - at)
            rows, values = program.with_changed(slots, column, args[column, left] + steps)
            if not rows:
                continue
            up, down, far_up, far_down = ((values - here[rows, None]) / steps).swapaxes(0, 1)
            near, far = (up + down) / 2, (far_up + far_down) / 2
            central, noise = (4 * near - far) / 3, roundoff[rows][:, left] / steps[0]
            spread = np.maximum(np.abs(2 * (down - up) + far_up - far_down), np.abs(far - near))
            size, miss = np.abs(central), np.abs(slopes[rows, j][:, left] - central)
            sound = spread <= jacobian._SMOOTH * size + noise
            sound &= miss <= jacobian._CONFIRMED * size + 3 * (spread + noise)
            place = np.ix_(np.array(rows), np.array([j]), left)
            pending[place] = ~sound[:, None] & (pending[place] if number else True)
        # A breakpoint within the first step is most often clear of the second.
        if not (left := np.flatnonzero(pending.any(axis=(0, 1)))).size:
            break
    smooth = ~pending.any(axis=(0, 1)) & np.isfinite(terms).all(axis=0)
    return smooth & cases.agree_with_function(args, among, linear, roundoff)


def _needs_no_note(slopes: Array, continuous: Array, held: Array, points: int, dt: float) -> Array:
    """For each case, whether no point acts between the samples, and no mode rings past Nyquist."""
    n, plant = len(continuous), np.flatnonzero(continuous)
    unheld = n + np.flatnonzero(~held[:points])
    drives: Any = slopes[:, plant][:, :, unheld].any(axis=1)
    senses: Any = slopes[:, unheld][:, :, plant].any(axis=2)
    poles = np.linalg.eigvals(slopes[:, plant][:, :, plant])
    rings = (poles.imag > 0.99 * np.pi / dt) & (-poles.real < 1.01 * RINGING * poles.imag)
    return ~(drives & senses).any(axis=1) & ~rings.any(axis=1)


def _over_sample(slopes: Array, continuous: Array, held: Array, points: int, dt: float) -> Array:
    """The exact loops from one sample to the next. `slopes` have the `held` links cut open."""
    n, size = len(continuous), slopes.shape[1]
    # What multiplies each link's column, in terms of the states and what is added at the points.
    added = np.eye(size, n + points)
    passed, reaching = added + np.zeros((len(slopes), 1, 1)), slopes[:, n:] * held[:, None]
    for _ in range(held.sum()):  # Each pass takes in one more of a chain of held taps.
        passed[:, n:] = added[n:] + reaching @ passed
    system = slopes @ passed
    system[:, n:][:, held] = passed[:, n:][:, held]

    rates = slopes * np.append(continuous, np.zeros(size - n))[:, None] * dt
    scales = balancings(rates)
    ratios = scales[:, None] / scales[:, :, None]
    # Masking keeps exact zeros exact: they show which states the points cannot move.
    transition = linalg.expm(rates * ratios) / ratios * reachabilities(rates)
    system[:, :n][:, continuous] = (transition[:, :n] @ passed)[:, continuous]
    return system[:, : n + points]


def reachabilities(matrices: Array) -> Array:
    """For each matrix, whether a chain of nonzero entries leads from index j to i, as [i, j]."""
    patterns = matrices != 0
    keys = [each.tobytes() for each in patterns]  # Most cases have the same few patterns.
    found = {
        key: reachability(each) for key, each in dict(zip(keys, patterns, strict=True)).items()
    }
    return np.array([found[key] for key in keys])
