"""Drifting states that count time, and switch the loop as they do.

A linearization freezes every drifting state. That suits a position or a slow loss of speed. A
frame counter that runs a task on every fourth sample would be frozen on one kind of frame.
"""

from __future__ import annotations

import numpy as np

from dmsim._errors import listing
from dmsim._notes import Note
from dmsim._notes.models import PERIODIC_LAW, TIMED_SWITCH
from dmsim.linear.arrays import Array
from dmsim.modeling.tracing.evaluation import Evaluator, small_shift

# Enough to see a task at 1 Hz recur in a law at 1 kHz.
_SAMPLES = 2100
# Seconds between looks at a model with no sample time. No usual period is a multiple of it.
_INTERVAL = 0.00731
# A switch makes this share of all the change in one sample. A smooth schedule makes far less.
_ABRUPT = 0.2
# The least change in the loop's gains that counts. A sampled counter is exact, whereas a clock may
# drive a disturbance that moves the gains a little.
_BY_COUNTER, _BY_CLOCK = 1e-6, 1e-2
# A task that runs twice makes four switches, whereas a doublet makes three.
_RECURRING = 4


def counter_notes(evaluate: Evaluator, args: Array) -> tuple[Note, ...]:
    """A note if the loop's gains switch as its counters and clocks run on from `args`."""
    model, n = evaluate.model, evaluate.n
    if not model.trim.drift:
        return ()
    names = list(model.states)
    drifting = np.array([name in model.trim.drift for name in names])
    sampled = np.array([name in model.sampled for name in names])
    shift = small_shift(args)
    shift[evaluate.gains], shift[:n][drifting] = 0.0, 0.0
    results = evaluate(args)
    # A counter moves, and at a rate that the rest of the loop has no say in.
    counts = drifting & (results[:n] != sampled * args[:n])
    counts &= evaluate(args + shift)[:n] == results[:n]
    if not counts.any():
        return ()

    interval, at = model.dt or _INTERVAL, args.copy()
    responses: list[Array] = []
    sizes, cycles = np.zeros(len(results)), False
    while len(responses) < _SAMPLES and not cycles:
        try:
            results = evaluate(at)
            response = evaluate(at + shift) - results
        except Exception:  # The model need not be defined that far ahead, as past its burnout.
            break
        if not np.isfinite(response).all():
            break
        response[:n] -= sampled * shift[:n]
        responses.append(response)
        sizes = np.maximum(sizes, np.abs(results))
        at[:n][counts] = np.where(sampled, results[:n], at[:n] + interval * results[:n])[counts]
        cycles = bool((at == args).all())
    if len(responses) < 2:
        return ()

    history, digital = np.array(responses), bool(sampled[counts].any())
    least = (_BY_COUNTER if digital else _BY_CLOCK) * np.abs(history).max(axis=0)
    # A response is a small difference of large results, and carries their rounding.
    least += (1e-7 if evaluate.may_round else 1e-12) * sizes
    changes = np.abs(np.diff(history, axis=0))
    switches = np.flatnonzero((changes > np.maximum(least, _ABRUPT * np.ptp(history, 0))).any(1))
    states = listing(name for name, counting in zip(names, counts, strict=True) if counting)
    if len(switches) >= _RECURRING or cycles and (np.ptp(history, axis=0) > least).any():
        return (PERIODIC_LAW(states=states),)
    if len(switches) and digital:
        return (TIMED_SWITCH(states=states, seconds=(switches[0] + 1) * interval),)
    return ()
