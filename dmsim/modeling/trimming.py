"""Trim: the states and inputs at which a model is steady."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dmsim._errors import InputError, TrimError, listing
from dmsim._notes import Note
from dmsim._notes.models import TRIM_AT_LIMIT, TRIM_NOT_UNIQUE
from dmsim.modeling.blocks import block_notes
from dmsim.modeling.counters import counter_notes
from dmsim.modeling.model import Model
from dmsim.modeling.operating_point import OperatingPoint, remember_answer
from dmsim.modeling.parameter_log import ParameterLog
from dmsim.modeling.root_finding import Attempt, Problem, is_unique, saturating, solve
from dmsim.modeling.rounded_trim import looks_rounded, solve_rounded
from dmsim.modeling.settling import settle
from dmsim.modeling.stepped import SteppedModel
from dmsim.modeling.trim_equations import TrimEquations
from dmsim.modeling.trim_failure import failure


def trim(model: Model | SteppedModel, /, **params: Any) -> OperatingPoint:
    """Find the operating point at these parameter values, in the model's own units.

    The other parameters keep their defaults. Raises `TrimError` if there is none to be found.
    """
    if not isinstance(model, Model | SteppedModel):
        raise InputError(
            f"trim needs a dmsim.Model, not {type(model).__name__}. Wrap a function in dmsim.Model,"
            " or a python-control system in dmsim.from_control."
        )
    params = model._with_params(params)
    if isinstance(model, SteppedModel):
        return _settled(model, params)
    with np.errstate(all="ignore"):
        return _solved(TrimEquations(model, params))


def _settled(model: SteppedModel, params: dict[str, Any]) -> OperatingPoint:
    taps = model._taps_at(params)
    log = ParameterLog(model._typed(params))
    steps, values, notes = settle(model, log)
    return OperatingPoint(
        model,
        dict(zip(model.states, values, strict=False)),
        dict(model.inputs),
        dict(zip(taps, values[len(model.states) :], strict=True)),
        params,
        notes,
        _steps=steps,
        _parameters_read=log.possibly_read(model.law, model.simulator),
    )


def _solved(equations: TrimEquations) -> OperatingPoint:
    model, evaluate = equations.model, equations.evaluate
    guesses = dict(zip(equations.names, equations.start.tolist(), strict=True))
    _check_bounds(model, guesses | equations.pins)
    equations.check_defined()
    # Drifting states keep their guesses, unless the trim needs them to move.
    whole, unknown = equations.problem(), equations.unknown
    drifting = np.array([equations.names[k] in model.trim.drift for k in unknown], bool)
    problem = replace(whole, unknown=unknown[~drifting])
    found, notes = _search(equations, problem)
    if not found.solved and found.slopes[:, unknown[drifting]].any():
        problem = whole
        found, notes = _search(equations, problem)
    args = equations.args(found.values)
    if not found.solved:
        if evaluate.graph is None:  # A limit may have hidden the model's memory at the guess.
            evaluate.check_repeatable(args)
        raise failure(equations, problem, found)
    if symptom := equations.undefined(found.values):
        raise InputError(f"The model {symptom} at its trim. Check the parameters and the tables.")

    values, n = found.values.tolist(), len(model.states)
    results = evaluate(args)
    signals = dict(zip(model.taps, results[evaluate.after].tolist(), strict=True))
    _check_bounds(model, signals)
    if not is_unique(problem, found):
        notes += (TRIM_NOT_UNIQUE(),)
    elif wound_up := saturating(problem, equations.start, found):
        notes += (TRIM_AT_LIMIT(signals=listing(equations.names[k] for k in wound_up)),)
    pins = (pin for pin in model.trim.fix.values() if isinstance(pin, str))
    op = OperatingPoint(
        model,
        dict(zip(model.states, values[:n], strict=True)),
        dict(zip(model.inputs, values[n:], strict=True)),
        signals,
        equations.params,
        model._notes + notes + counter_notes(evaluate, args) + block_notes(evaluate.blocks),
        _parameters_read=evaluate.parameters_read(args).union(pins),
    )
    remember_answer(op, evaluate, args, results)
    return op


def _search(equations: TrimEquations, problem: Problem) -> tuple[Attempt, tuple[Note, ...]]:
    """A root, or else the nearest miss."""
    if not (equations.evaluate.may_round and len(problem.unknown) and len(equations.rows)):
        return solve(problem, equations.start), ()
    # Fine differences of a rounded model are noise, which could lead to a root far from the guess.
    rounded = looks_rounded(equations, equations.start)
    if rounded and (within_steps := solve_rounded(equations, problem)):
        return within_steps
    found = solve(problem, equations.start)
    if rounded or found.solved and is_unique(problem, found):
        return found, ()
    if found.solved and not looks_rounded(equations, found.values):
        return found, ()
    return solve_rounded(equations, problem) or (found, ())


def _check_bounds(model: Model, values: dict[str, float]) -> None:
    for name, (low, high) in model.trim.bounds.items():
        if name in values and not low <= values[name] <= high:
            raise TrimError(
                f"No trim: it needs {name} = {values[name]:.6g}, outside its bounds of"
                f" {low:g} to {high:g}."
            )
