"""Each requirement's outcome at each case. Only a number that means something can pass."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from dmsim._notes import Note


def outcomes(
    cases: Mapping[str, np.ndarray], applies: np.ndarray, accept: Collection[str]
) -> np.ndarray:
    """The outcome over (case, requirement), from the stored variables of a flat list of cases.

    `applies` is over (requirement, analysis), and `accept` holds the codes that are waived.
    """
    status, design, detailed = cases["status"], cases["slack"], cases["validation_slack"]
    design = np.where(invalid(cases["note_codes"], accept)[:, None], np.nan, design)
    detailed = detailed.swapaxes(1, 2)
    # Where a more detailed model has a margin of its own, it must meet the requirement too.
    excused = np.isnan(cases["validation_alpha"])[:, None]
    met = (design >= 0) & ((detailed >= 0) | excused)
    missed = (design < 0) | (detailed < 0)

    answered = (status == "ok")[:, None]
    outcome = np.full(design.shape[:2], "no_answer", dtype=object)
    outcome[answered & (met | ~applies).all(axis=2)] = "pass"
    outcome[answered & (missed & applies).any(axis=2)] = "fail"
    outcome[status == "unstable"] = "fail"
    outcome[status == "no_trim"] = "no_trim"
    return outcome


def invalid(note_codes: np.ndarray, accept: Collection[str]) -> np.ndarray:
    """Where a note that is not waived says that the number means nothing."""

    @cache
    def says_nothing(codes: str) -> bool:
        return any(Note("", c).level == "invalid" and c not in accept for c in codes.split())

    found = np.fromiter(map(says_nothing, note_codes.flat), bool, note_codes.size)
    return found.reshape(note_codes.shape)
