"""A result's notes, gathered by their codes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dmsim._notes import Note, NoteKind, campaigns
from dmsim._notes.margins import SLOW_UNSTABLE
from dmsim.results.records import notes_from

if TYPE_CHECKING:
    from dmsim.results.reader import Stored

# The sweep over amplitudes has lowered the margin if its onset is below what a verdict allows.
_LOWERED_ONSET = 0.95


@dataclass(frozen=True)
class Finding:
    """All that one kind of note says of a result.

    `note` sums it up. `where` marks the cases and analyses that carry it, unless it is about the
    result as a whole. `example` is the (case, analysis) that matters most, and `detail` its note.
    """

    note: Note
    where: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    example: tuple[int, int] | None = None
    detail: str = ""

    @property
    def cases(self) -> np.ndarray:
        return np.flatnonzero(self.where.any(axis=1))


def of_cases(stored: Stored, kind: NoteKind | str, where: np.ndarray) -> Iterator[Finding]:
    """A finding on the cases, or cases and analyses, that `where` marks; none if there are none."""
    if not where.any():
        return
    note = Note("", kind if isinstance(kind, str) else kind.code)
    alpha = np.nan_to_num(stored.cases["alpha"].values, nan=math.inf, posinf=1e300)
    where = np.broadcast_to(where.reshape(len(stored), -1), alpha.shape)
    summary = f"{stored.counted(where)}: {note._kind.summary}."
    case, column = _least(alpha, where)
    has_margin = stored.value("status", case) == "ok"
    yield Finding(Note(summary, note.code), where, (case, column) if has_margin else None)


def _least(values: np.ndarray, where: np.ndarray) -> tuple[int, int]:
    case, column = np.argwhere(where)[np.argmin(values[where])].tolist()
    return case, column


def case_findings(stored: Stored) -> Iterator[Finding]:
    """The notes on the stable cases' margins and simulations. Other cases fail by their status."""
    cases = stored.arrays
    ok, verdict = (cases["status"] == "ok")[:, None], cases["verdict"]
    carrying = _by_code(cases["notes"], cases["note_codes"])
    # The first line of a verdict's reason is the verdict itself, and the rest are its notes.
    reasons = cases["verdict_reason"]
    more = _by_code(reasons, cases["verdict_note_codes"], first_line=1)
    if "amplitude_onset" in cases:
        lowered = np.fmin.reduce(cases["amplitude_onset"], axis=2) < _LOWERED_ONSET
        more[campaigns.MANOEUVRE_LOWERS_MARGIN.code] = lowered
    failed = more.get(campaigns.SIMULATION_FAILED.code, np.zeros_like(ok))
    more[campaigns.SIMULATION_FAILED.code] = failed | (cases.get("amplitude_message", "") != "")
    more[campaigns.CONTRADICTED.code] = verdict == "contradicted"
    more[campaigns.INCONCLUSIVE.code] = (verdict == "inconclusive") & ~failed
    more[campaigns.NOT_SIMULATED.code] = verdict == "not_applicable"

    for code in carrying | more:
        for finding in of_cases(
            stored, code, ok & (carrying.get(code, False) | more.get(code, False))
        ):
            yield _with_detail(finding, cases)


def _by_code(words: np.ndarray, codes: np.ndarray, first_line: int = 0) -> dict[str, np.ndarray]:
    """For each code, the cases and analyses whose notes have it."""
    # Most cases repeat the same texts, which are therefore read only once.
    (in_words, texts), (in_codes, lists) = pd.factorize(words.ravel()), pd.factorize(codes.ravel())
    entries, pairs = pd.factorize(in_words * len(lists) + in_codes)
    having: dict[str, np.ndarray] = {}
    for k, pair in enumerate(pairs.tolist()):
        lines = "\n".join(texts[pair // len(lists)].splitlines()[first_line:])
        for note in notes_from(lines, lists[pair % len(lists)]):
            if note.code not in having:
                having[note.code] = np.zeros(len(pairs), bool)
            having[note.code][k] = True
    return {code: marks[entries].reshape(words.shape) for code, marks in having.items()}


def _with_detail(finding: Finding, cases: dict) -> Finding:
    code = finding.note.code
    doubling = np.fmin(cases["time_to_double"], cases["validation_time_to_double"])
    if code == SLOW_UNSTABLE.code and (timed := finding.where & ~np.isnan(doubling)).any():
        fastest = _least(doubling, timed)
        words = f"{finding.note} The shortest time to double is {doubling[fastest]:.3g} s."
        return replace(finding, note=Note(words, code), example=fastest)
    at = finding.example
    reason, _, remarks = cases["verdict_reason"][at].partition("\n")
    if code == campaigns.SIMULATION_FAILED.code:
        message = cases["amplitude_message"][at] if "amplitude_message" in cases else ""
        return replace(finding, detail=message or reason)
    notes = notes_from(cases["notes"][at], cases["note_codes"][at])
    notes += notes_from(remarks, cases["verdict_note_codes"][at])
    return replace(finding, detail=next((note for note in notes if note.code == code), ""))
