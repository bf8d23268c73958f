"""The gate: whether a result clears its envelope."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dmsim._text import counted

if TYPE_CHECKING:
    import xarray as xr

_NEVER_PASS = {
    "unstable": "unstable",
    "error": "ended in an error",
    "timeout": "timed out",
    "pending": "not run yet",
}
# The margins' notes on a divergence that the band excuses, for a model and for a measurement.
_DIVERGING = ("slower than the band, though not stable", "slower than the band: the loop diverges")


@dataclass(frozen=True)
class Gate:
    """The gate's answer, which is true if it passed.

    `failures` are the reasons why it did not, `warnings` are what a reader should know before
    signing off, and `failing` holds the numbers of the cases at fault.
    """

    failures: tuple[str, ...]
    warnings: tuple[str, ...]
    failing: tuple[int, ...]

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n".join(["PASS" if self else "FAIL", *self.failures, *self.warnings])


def outcomes(status: np.ndarray, slack: np.ndarray, applies: np.ndarray) -> np.ndarray:
    """Each requirement's outcome over (case, requirement). Only a number can pass, never NaN."""
    answered = (status == "ok")[:, None]
    outcome = np.full(slack.shape[:2], "no_answer", dtype=object)
    outcome[answered & ((slack >= 0) | ~applies).all(axis=2)] = "pass"
    outcome[answered & ((slack < 0) & applies).any(axis=2)] = "fail"
    outcome[status == "unstable"] = "fail"
    outcome[status == "no_trim"] = "no_trim"
    return outcome


def _holding(texts: np.ndarray, *phrases: str) -> np.ndarray:
    """Which of the texts hold any of the phrases."""
    holds = {text: any(phrase in text for phrase in phrases) for text in set(texts.flat)}
    return np.fromiter(map(holds.get, texts.flat), bool, texts.size).reshape(texts.shape)


def judge(cases: xr.Dataset, planned: int) -> Gate:
    """Judge a flat list of cases, of which those from `planned` on were found by the search."""
    status = cases["status"].values
    failing = np.zeros(status.size, dtype=bool)
    failures: list[str] = []
    warnings: list[str] = []

    def report(which: Any, what: str, fails: bool = True) -> None:
        if which.any():
            found = int(which[planned:].sum())
            searched = f" ({found} found by the search)" if found else ""
            (failures if fails else warnings).append(
                f"{counted(int(which.sum()))}{searched}: {what}."
            )
            failing[which] |= fails

    ok = status == "ok"
    for name, outcome in zip(cases["requirement"].values, cases["outcome"].values.T, strict=True):
        report(ok & (outcome != "pass"), f"requirement {str(name)!r} is missed")
    for name, what in _NEVER_PASS.items():
        report(status == name, what)
    report(ok & np.isnan(cases["alpha"].values).any(axis=1), "a margin is missing")
    if cases.attrs["no_trim"] == "outside":
        report(status == "no_trim", "no trim, taken to lie outside the envelope", fails=False)
    else:
        report(
            status == "no_trim",
            'no trim. If they lie outside the envelope, set no_trim = "outside" under [check]',
        )

    verdict = cases["verdict"].values
    report(
        (verdict == "contradicted").any(axis=1),
        "simulation CONTRADICTED the linear margin",
        fails=cases.attrs["contradicted"] == "fail",
    )
    report((verdict == "inconclusive").any(axis=1), "simulation was inconclusive", fails=False)
    unchecked = ok & (verdict == "not_applicable").any(axis=1)
    report(unchecked, "the perturbation could not be simulated", fails=False)
    remarked = (verdict == "confirmed") & _holding(cases["verdict_reason"].values, "\n")
    report(remarked.any(axis=1), "notes qualify the simulation", fails=False)
    if "amplitude_onset" in cases:
        lowered = (cases["amplitude_onset"].values < 0.95).any(axis=(1, 2))
        report(lowered, "a large manoeuvre leaves less than the linear margin", fails=False)
    diverging = ok & _holding(cases["notes"].values, *_DIVERGING).any(axis=1)
    report(diverging, "a mode that is NOT STABLE is set aside as slower than the band", fails=False)
    report(ok & (cases["notes"].values != "").any(axis=1), "notes qualify the margin", fails=False)

    if not cases.attrs["complete"]:
        failures.append("The run is unfinished. Run the same command again to resume it.")
    elif not (ok | (status == "unstable")).any():
        failures.append("No case could be analysed.")
    if not cases.sizes["requirement"]:
        warnings.append("The campaign has no requirement, so any stable case passes.")
    return Gate(tuple(failures), tuple(warnings), tuple(np.flatnonzero(failing).tolist()))
