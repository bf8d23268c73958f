"""What the dashboard shows of every case: its numbers, and the summary drawn from them."""

from __future__ import annotations

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from dmsim.margins.disk import Disk
from dmsim.results.reader import Stored

_NUMBERS = (
    "alpha", "alpha_upper", "frequency", "gain_margin_db", "phase_margin_deg",
    "classical_gain_low", "classical_gain_high", "classical_gain_margin_db",
    "classical_phase_margin_deg", "classical_delay_margin", "simulated_frequency", "onset",
    "slack", "trim", "dt",
)  # fmt: skip
_TEXTS = ("status", "message", "notes", "loop_notes", "outcome", "verdict", "verdict_reason")
# A number or a list of them, but not a lone 0, which tells an integrator from a slow divergence.
_NUMERAL = r"[-+]?\d[\d.]*(?:e[-+]?\d+)?j?"
_NUMERALS = re.compile(rf"(?<![\w.])(?!0(?![\d.]|, [-\d]| ±)){_NUMERAL}(?:(?:,| ±) {_NUMERAL})*")
_ANY_CASE = -987654321


def overview(stored: Stored) -> dict[str, Any]:
    """Arrays are flattened in C order, with the case first."""
    cases, attrs, gate = stored.cases, stored.dataset.attrs, stored.gate
    signals = (stored.dataset[name].values for name in ("signal", "signal_kind", "signal_unit"))
    onset = cases["onset"].values
    if "amplitude_onset" in cases:
        onset = np.fmin(onset, np.fmin.reduce(cases["amplitude_onset"].values, axis=2))
    return {
        "name": str(attrs["name"]),
        "count": len(stored),
        "planned": stored.planned,
        "complete": bool(attrs["complete"]),
        "measured": attrs["loop_kind"] == "measured",
        "skew": stored.skew,
        "band": None if stored.band is None else np.array(stored.band),
        "parameters": [_parameter(stored, name) for name in stored.parameters],
        "analyses": [_analysis(stored, name) for name in stored.analyses],
        "requirements": [_requirement(stored, i) for i in range(len(stored.requirements))],
        "signals": [list(map(str, row)) for row in zip(*signals, strict=True)],
        "numbers": {name: cases[name].values for name in _NUMBERS} | {"least_onset": onset},
        "texts": {name: _coded(cases[name].values) for name in _TEXTS},
        "gate": {
            "passed": gate.passed,
            "failures": gate.failures,
            "warnings": gate.warnings,
            "failing": gate.failing,
        },
        "notes": _kinds_of_note(stored),
        "found": _found(stored),
        "ticks": _margin_ticks(stored.skew),
        "provenance": provenance(stored),
    }


def _coded(texts: np.ndarray) -> dict[str, Any]:
    codes, distinct = pd.factorize(texts.ravel())
    return {"codes": codes, "words": [str(text) for text in distinct]}


def _parameter(stored: Stored, name: str) -> dict[str, Any]:
    """A parameter's distinct values, and which of them each case has."""
    coordinate = stored.cases[stored.parameters[name]]
    levels, codes = np.unique(coordinate.values, return_inverse=True)
    numeric = levels.dtype.kind in "iuf" and bool(np.isfinite(levels).all())
    return {
        "name": name,
        "unit": str(coordinate.attrs.get("units", "")),
        "swept": coordinate.attrs.get("source") == "sweep",
        "numeric": numeric,
        "levels": levels.tolist() if numeric else [str(level) for level in levels.tolist()],
        "codes": codes,
        "planned": np.unique(codes[: stored.planned]),
    }


def _analysis(stored: Stored, name: str) -> dict[str, Any]:
    ranked = stored.worst(name, stable=True)
    return {
        "name": name,
        "points": stored.analyses[name],
        "worst": int(ranked[0]) if ranked.size else None,
        "replay": stored.replay_command(_ANY_CASE, name).split(str(_ANY_CASE), 1),
    }


def _requirement(stored: Stored, index: int) -> dict[str, Any]:
    requirement = stored.requirements[index]
    outcome = stored.cases["outcome"].values[:, index]
    counts = {
        name: int((outcome == name).sum()) for name in ("pass", "fail", "no_trim", "no_answer")
    }
    slack = stored.cases["slack"].values[:, index]
    worst = None
    if not np.isnan(slack).all():
        order = np.argsort(slack, axis=None, kind="stable")
        worst = [int(i) for i in np.unravel_index(order[0], slack.shape)]
    return {
        "name": requirement.label,
        "text": requirement.describe(stored.skew).replace("alpha >=", "α ≥"),
        "on": [requirement.applies_to(name) for name in stored.analyses],
        "band": None if requirement.band is None else np.array(requirement.band),
        "limits": {
            name: np.array([least]) for name, least in requirement.limits(stored.skew).items()
        },
        "verdict": stored.clearance(index),
        "counts": counts,
        "worst": worst,
        "region": requirement.outline(stored.skew),
    }


def _kinds_of_note(stored: Stored) -> list[dict[str, Any]]:
    """Notes that differ only in their numbers, each with its cases and the thinnest example."""
    notes, alpha = stored.cases["notes"].values, stored.cases["alpha"].values
    noted = (notes != "") & (stored.cases["status"].values == "ok")[:, None]
    kinds: dict[str, dict[str, Any]] = {}
    patterns: dict[str, str] = {}
    for case, column in np.argwhere(noted)[np.argsort(alpha[noted], kind="stable")].tolist():
        for line in notes[case, column].splitlines():
            if line not in patterns:
                patterns[line] = _NUMERALS.sub("#", line)
            example = {"text": line, "at": [case, column], "cases": set()}
            kinds.setdefault(patterns[line], example)["cases"].add(case)
    # A note that every case carries says the least, so the rarest come first.
    rarest = sorted(kinds.values(), key=lambda kind: len(kind["cases"]))
    return [kind | {"cases": len(kind["cases"])} for kind in rarest]


def _found(stored: Stored) -> list[dict[str, Any]]:
    if len(stored) == stored.planned:
        return []
    names = ("found_target", "found_start", "found_evaluations")
    columns = zip(*(stored.dataset[name].values for name in names), strict=True)
    return [
        {"target": str(target), "start": int(start), "evaluations": int(evaluations)}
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
    tables = ("versions", "model_files", "fixed_parameters")
    return {
        "file": stored.path.as_posix(),
        **{name: str(attrs.get(name, "")) for name in plain},
        **{
            name: [[key, str(value)] for key, value in json.loads(attrs.get(name, "{}")).items()]
            for name in tables
        },
    }
