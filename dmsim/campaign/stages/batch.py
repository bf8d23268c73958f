"""Many cases at once, as the columns that `analyse` would give. This runs in the workers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import dmsim
from dmsim.batched.cases import Cases
from dmsim.batched.linearization import loops
from dmsim.batched.modes import Modes, by_structure
from dmsim.batched.program import UnsuitedError
from dmsim.batched.trim import trims
from dmsim.campaign.stages.batch_margins import margin_columns
from dmsim.campaign.stages.margins import MarginSettings
from dmsim.campaign.stages.point import CasePoint, operating_point_of, unread_at
from dmsim.linear.arrays import Array
from dmsim.linear.band import EVERYWHERE, checked_band
from dmsim.modeling.model import Model
from dmsim.modeling.named import Case
from dmsim.modeling.operating_point import evaluator_at
from dmsim.modeling.parameters import is_array
from dmsim.modeling.quaternions import quaternions
from dmsim.modeling.tracing.contents import content_key
from dmsim.modeling.tracing.graph import swept_parameters
from dmsim.results.records import Batch

# Two trims are the same if they agree to this share, and to this much near zero.
_SAME_TRIM = 1e-6


def analyse_together(
    model: Any, wanted: MarginSettings, points: Sequence[CasePoint]
) -> Iterator[Batch]:
    """Columns for the cases that can be proved. "key" has the places of those among `points`."""
    if not isinstance(model, Model) or not _may_suit(model, wanted, points):
        return
    for places, cases in _alike(model, wanted, points):
        yield from _of_group(model, wanted, points, np.array(places), cases)


def _may_suit(model: Model, wanted: MarginSettings, points: Sequence[CasePoint]) -> bool:
    """False if the first case shows that none will do, which spares the others' `setup`."""
    if not model.setup or not all(type(value) is float for value in points[0].params.values()):
        return True
    try:
        changes = {**wanted.fixed, **points[0].params}
        Cases(model, [model._case(changes)], [changes])
    except Exception as error:  # The case itself may be at fault.
        return not isinstance(error, UnsuitedError)
    return True


def _of_group(
    model: Model,
    wanted: MarginSettings,
    points: Sequence[CasePoint],
    places: Array,
    cases: Sequence[Case],
) -> Iterator[Batch]:
    own = [points[k] for k in places]
    changes = [{**wanted.fixed, **point.params} for point in own]
    try:
        with np.errstate(all="ignore"):
            found = list(_analysed(Cases(model, cases, changes), wanted, own))
    except UnsuitedError:
        return
    except Exception:
        # The careful path will report the case at fault, which must not take the others along.
        if half := len(cases) // 2:
            for part in (slice(half), slice(half, None)):
                yield from _of_group(model, wanted, points, places[part], cases[part])
        return
    for columns in found:
        yield columns | {"key": places[columns["key"]]}


def _alike(
    model: Model, wanted: MarginSettings, points: Sequence[CasePoint]
) -> list[tuple[list[int], list[Case]]]:
    """The cases in groups that share their switches, and so their graph."""
    groups: dict[object, tuple[list[int], list[Case]]] = {}
    for place, point in enumerate(points):
        try:
            case = model._case({**wanted.fixed, **point.params})
            model._taps_at(case.params)
        except Exception:  # The model's own `setup` may fail in any way.
            continue
        key = tuple(
            value.shape
            if is_array(value) and _may_vary(model, name, value)
            else content_key(value, [])
            for name, value in case.params.items()
            if type(value) is not float or name in model._integers
        )
        places, cases = groups.setdefault(key, ([], []))
        places.append(place)
        cases.append(case)
    return list(groups.values())


def _may_vary(model: Model, name: str, value: Array) -> bool:
    return bool(swept_parameters(model, {name: value}))


def _analysed(cases: Cases, wanted: MarginSettings, points: Sequence[CasePoint]) -> Iterator[Batch]:
    model, evaluate = cases.model, cases.evaluate
    checked_band(wanted.band, model.dt)
    if quaternions(evaluate, guess=True):
        return
    among, values = trims(cases)
    if not among.size:
        return
    args = cases.at(values)
    results = cases.results(args, among)
    systems, sound = loops(cases, args, results, among, wanted.points)
    sound &= ~cases.have_counters(args, results, among) & np.isfinite(systems).all(axis=(1, 2))
    at_trim = dict(zip(model.taps, results[evaluate.after], strict=True))
    at_trim |= dict(zip(cases.equations.names, values, strict=True))
    for name, (low, high) in model._trim.bounds.items():
        if name in model.taps:
            sound &= (low < at_trim[name]) & (at_trim[name] < high)
    if not sound.any():
        return

    among, systems, n = among[sound], systems[sound], evaluate.n
    unread = _tried_carefully(model, wanted, points[among[0]], values[:, sound][:, 0])
    missing = np.full(len(sound), math.nan)
    trim = np.reshape([at_trim.get(name, missing) for name in wanted.signals], (-1, len(sound)))
    shared: dict[str, Any] = {"unread_parameters": unread, "loop_notes": "", "loop_note_codes": ""}
    columns = {name: np.full(len(among), text, dtype=object) for name, text in shared.items()}
    numbers = {"dt": model.dt, "loop_accuracy": 0.0, "batched": 1.0}
    columns |= {name: np.full(len(among), float(value)) for name, value in numbers.items()}
    columns |= {"key": among, "trim": trim.T[sound]}
    parts = systems[:, :n, :n], systems[:, :n, n:], systems[:, n:, :n], systems[:, n:, n:]
    columns |= {f"loop_{name}": part for name, part in zip("abcd", parts, strict=True)}

    low = (wanted.band or EVERYWHERE)[0]
    lows = [each.band[0] for each in wanted.requirements if each.band and each.asks_margin]
    for group, coupled in by_structure(systems, n):
        modes = Modes(systems[group], n, coupled, model.dt, low, min([low, *filter(None, lows)]))
        if modes.sound.any():
            own = {name: column[group] for name, column in columns.items()}
            found, proved = margin_columns(own, modes, wanted, [points[k] for k in own["key"]])
            if proved.any():
                yield {name: column[proved] for name, column in found.items()}


def _tried_carefully(model: Model, wanted: MarginSettings, point: CasePoint, trim: Array) -> str:
    """The names that nothing reads, from one case that is trimmed and linearized the careful way.

    That also shows what a model's structure alone gives rise to, such as a note on a block.
    """
    op = operating_point_of(model, wanted.fixed, point)
    own = [*op._states.values(), *op._inputs.values()]
    loop = dmsim.linearize(op, list(wanted.points))
    same = np.allclose(own, trim, rtol=_SAME_TRIM, atol=_SAME_TRIM)
    if not same:
        raise ArithmeticError("The two paths have found different trims.")
    if loop.notes or quaternions(evaluator_at(op)):
        raise UnsuitedError
    return "\n".join(sorted(unread_at(op, wanted.fixed, point)))
