"""What the dashboard shows of every case: its numbers, and the summary drawn from them."""

from __future__ import annotations

import hashlib
import json
import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dmsim._notes import KINDS
from dmsim.margins.disk import Disk
from dmsim.report.dashboard.shown import Shown, clear_of_one
from dmsim.requirements.response import ResponseRequirement
from dmsim.results import schema
from dmsim.results.gate import with_code
from dmsim.results.outcomes import invalid
from dmsim.results.reader import Stored
from dmsim.results.records import delays_in, periods_in

_TEXTS = ("status", "message", "notes", "note_codes", "outcome", "verdict", "verdict_reason")
_OUTCOMES = ("pass", "fail", "no_trim", "no_answer", "not_applicable")
_ANY_CASE = -987654321
_LONGEST_VALUE = 200
_GAINS = ("worst_gain_real", "worst_gain_imag", "worst_gain_share")
_DELAY_FALL = "classical_delay_fall_margin"


def overview(stored: Stored, shown: Shown | None = None) -> dict[str, Any]:
    """Arrays are flattened in C order, with the case first. Counts are of all the cases."""
    shown = Shown(stored) if shown is None else shown
    cases, attrs, gate, rows = stored.cases, stored.dataset.attrs, stored.gate, shown.rows
    signals = (stored.dataset[name].values for name in ("signal", "signal_kind", "signal_unit"))
    onset = rows("onset")
    if "amplitude_onset" in cases:
        onset = np.fmin(onset, np.fmin.reduce(rows("amplitude_onset"), axis=2))
    held = {name: each for name, each in schema.exported().items() if name in cases.data_vars}
    tabled = {name: each for name, each in held.items() if each.units is not None}
    shape = len(shown), len(stored.analyses)
    numbers = {name: np.broadcast_to(rows(name).reshape(len(shown), -1), shape) for name in tabled}
    numbers |= {"slack": stored.slack[shown.numbers], "trim": rows("trim"), "dt": rows("dt")}
    numbers |= {name: rows(name) for name in _GAINS if name in cases.data_vars}
    numbers["score"] = clear_of_one(stored.score[shown.numbers])
    numbers |= {"least_onset": onset, "invalid": invalid(rows("note_codes"), stored.accept)}
    return {
        "name": str(attrs["name"]),
        "count": len(shown),
        "planned": shown.planned,
        "total": {
            "planned": stored.planned,
            "statuses": Counter(cases["status"].values.tolist()),
            "verdicts": Counter(cases["verdict"].values.ravel().tolist()),
        },
        "loops": stored.has_loops,
        "complete": bool(attrs["complete"]),
        "measured": attrs["loop_kind"] == "measured",
        "trajectory": stored.has_trajectory,
        "skew": stored.skew,
        "band": None if stored.band is None else np.array(stored.band),
        "parameters": [_parameter(shown, name) for name in stored.parameters],
        "labels": [{"name": h, **_coded(rows(n))} for h, n in stored.labels.items()],
        "analyses": [_analysis(shown, name) for name in stored.analyses],
        "uncertain": [
            {"name": g.label, "points": g.points, "allowed": g.allowed} for g in stored.uncertain
        ],
        "requirements": [_requirement(shown, i) for i in range(len(stored.requirements))],
        "signals": [list(map(str, row)) for row in zip(*signals, strict=True)],
        "numbers": numbers,
        "exported": list(tabled),
        "measures": _measures(tabled, numbers),
        "levels": {code: kind.level for code, kind in KINDS.items()},
        "texts": {name: _coded(rows(name)) for name in _TEXTS},
        "timing": _timing(shown),
        "gate": {
            "passed": gate.passed,
            "strict": stored.strict,
            "failures": gate.failures,
            "warnings": [{"text": note, "code": note.code} for note in gate.warnings],
            "waived": [with_code(note) for note in gate.waived],
            "failing": shown.places(gate.failing).tolist(),
        },
        "notes": _kinds_of_note(shown),
        "found": _found(shown),
        "ticks": _margin_ticks(stored.skew),
        "provenance": provenance(stored),
    }


def _measures(variables: dict[str, schema.Variable], numbers: dict) -> list[dict[str, str]]:
    """What the map and the table can show: alpha, and each other measure that some case has."""
    offered = [(name, each.measure, each.units) for name, each in variables.items() if each.measure]
    offered.append(("least_onset", "Least onset in simulation", "1"))

    def has_news(key: str) -> bool:
        # Hardly any loop needs its delay, so that an infinite margin against a fall is no news.
        counts = np.isfinite(numbers[key]) if key == _DELAY_FALL else ~np.isnan(numbers[key])
        return key == "alpha" or bool(counts.any())

    return [
        {"key": key, "name": name, "unit": "" if unit == "1" else str(unit)}
        for key, name, unit in offered
        if has_news(key)
    ]


def _timing(shown: Shown) -> dict[str, Any] | None:
    """Each case's delays and its points' periods, as JSON; None if no case has either."""
    stored = shown.stored
    if not {"loop_delay_seconds", "loop_point_period"} & stored.cases.data_vars.keys():
        return None
    texts = [
        json.dumps([list(delays_in(each).items()), list(periods_in(each, stored.points).items())])
        for each in map(stored.record, stored.flat.each(shown.numbers.tolist()))
    ]
    return _coded(np.array(texts, dtype=object))


def _coded(texts: np.ndarray) -> dict[str, Any]:
    codes, distinct = pd.factorize(texts.ravel())
    return {"codes": codes, "words": [str(text) for text in distinct]}


def _parameter(shown: Shown, name: str) -> dict[str, Any]:
    """A parameter's distinct values, and which of them each case has."""
    stored = shown.stored
    coordinate = stored.cases[stored.parameters[name]]
    levels, codes = np.unique(coordinate.values[shown.numbers], return_inverse=True)
    numeric = levels.dtype.kind in "iuf" and bool(np.isfinite(levels).all())
    is_time = stored.has_trajectory and name == schema.TIME
    return {
        "name": name,
        "unit": str(coordinate.attrs.get("units", "")),
        "swept": coordinate.attrs.get("source") == "sweep" or is_time,
        "time": is_time,
        "follows": name not in stored.identifying,
        "numeric": numeric,
        "levels": levels.tolist() if numeric else [str(level) for level in levels.tolist()],
        "codes": codes,
        "planned": np.unique(codes[: shown.planned]),
    }


def _analysis(shown: Shown, name: str) -> dict[str, Any]:
    stored = shown.stored
    ranked = stored.worst(name, stable=True)
    return {
        "name": name,
        "points": stored.analyses[name],
        "worst": shown.place(ranked[0]) if ranked.size else None,
        "replay": stored.replay_command(_ANY_CASE, name).split(str(_ANY_CASE), 1),
    }


def _requirement(shown: Shown, index: int) -> dict[str, Any]:
    stored = shown.stored
    requirement = stored.requirements[index]
    outcome = stored.cases["outcome"].values[:, index]
    worst = stored.least_score(index)
    on_bode = (
        requirement.on_bode(stored.band) if isinstance(requirement, ResponseRequirement) else []
    )
    return {
        "name": requirement.label,
        "kind": requirement.kind,
        "everywhere": not requirement.when,
        "ofMargin": requirement.asks_margin,
        "text": stored.asks(requirement).replace("alpha >=", "α ≥"),
        "on": [requirement.applies_to(name) for name in stored.analyses],
        "band": None if requirement.band is None else np.array(requirement.band),
        "limits": {
            name: np.array([least]) for name, least in requirement.limits(stored.skew).items()
        },
        "verdict": stored.clearance(index),
        "counts": {name: int((outcome == name).sum()) for name in _OUTCOMES},
        "unstable": int((outcome[stored.cases["status"].values == "unstable"] == "fail").sum()),
        "worst": worst and (shown.place(worst[0]), worst[1]),
        "why": worst and stored.explain(worst[0], index, list(stored.analyses)[worst[1]]),
        "region": requirement.outline(stored.skew),
        "nichols": requirement.on_nichols(stored.skew),
        "bode": [[name, np.array(values)] for name, *values in on_bode],
    }


def _kinds_of_note(shown: Shown) -> list[dict[str, Any]]:
    """Each kind of note once, the worst first, with the case that matters most."""
    stored = shown.stored
    return [
        {
            "code": finding.note.code,
            "level": finding.note.level,
            "waived": finding.note in stored.gate.waived,
            "summary": finding.note,
            "remedy": finding.note.remedy,
            "at": finding.example and (shown.place(finding.example[0]), finding.example[1]),
            "detail": finding.detail,
        }
        for finding in stored.gate._findings
    ]


def _found(shown: Shown) -> list[dict[str, Any]]:
    stored = shown.stored
    if len(stored) == stored.planned:
        return []
    names = ("found_target", "found_start", "found_evaluations")
    columns = zip(*(stored.dataset[name].values for name in names), strict=True)
    return [
        {"target": str(target), "start": shown.place(start), "evaluations": int(evaluations)}
        for target, start, evaluations in columns
    ]


def _margin_ticks(skew: float) -> list[tuple[float, str]]:
    """Values of alpha that give round phase margins, worded for a second axis."""
    ticks = []
    for phase in (15, 30, 45, 60, 75, 90):
        disk = Disk.covering(phase_deg=phase, skew=skew)
        gain = f"{disk.gain_margin_db:.1f}" if disk.gain_margin_db < math.inf else "∞"
        ticks.append((disk.alpha, f"{phase}°, {gain} dB"))
    return ticks


def _short(value: Any) -> str:
    """A value as text. A long array is cut, and gets a hash so that a change in it still shows."""
    text = str(value).replace("None", "varies") if isinstance(value, list) else str(value)
    if not isinstance(value, list) or len(text) <= _LONGEST_VALUE:
        return text
    return f"{text[:_LONGEST_VALUE]}… (SHA-256 {hashlib.sha256(text.encode()).hexdigest()[:8]})"


def _required_by(stored: Stored) -> str:
    """Where the requirements were written."""
    attrs = stored.dataset.attrs
    if "judged_against" in attrs:
        return f"{attrs['judged_against']}, in place of the campaign's own"
    included = json.loads(attrs["settings"]).get("include") or []
    return ", and ".join(["the campaign", *map(str, included)])


def provenance(stored: Stored) -> dict[str, Any]:
    """What produced a result, as text."""
    attrs = stored.dataset.attrs
    plain = (
        "name",
        "created",
        "campaign",
        "model",
        "validation_model",
        "model_hash",
        "fingerprint",
    )
    tables = ("versions", "model_files", "campaign_files", "fixed_parameters")
    return {
        "file": stored.path.as_posix(),
        "required_by": _required_by(stored),
        "criteria": list(json.loads(attrs.get("criteria_files", "{}")).items()),
        **{name: str(attrs.get(name, "")) for name in plain},
        **{
            name: [[key, _short(value)] for key, value in json.loads(attrs.get(name, "{}")).items()]
            for name in tables
        },
    }
