"""A result's summary and the gate's answer, as text for a terminal or a log."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from dmsim._text import counted, printable
from dmsim.results import schema
from dmsim.results.reader import Stored

_MOST_LISTED = 5
_LONGEST_MESSAGE = 400
_NUMBER = re.compile(r"(?<!\w)[-+]?\d[\d.]*(e[-+]?\d+)?")
_STYLES = dict.fromkeys(("PASS", "met", "confirmed"), "green")
_STYLES |= dict.fromkeys(("FAIL", "MISSED", "UNSTABLE", "CONTRADICTED"), "bold red")
_STYLES |= dict.fromkeys(("inconclusive", "not cleared"), "yellow")


class _Page:
    """Prints text as it is: users' names and messages are never read as markup."""

    def __init__(self) -> None:
        self._console = Console(highlight=False)
        if not self._console.is_terminal:
            self._console.width = 1000

    def line(self, text: str, style: str = "") -> None:
        self._console.print(Text(printable(text), style), soft_wrap=True)

    def heading(self, text: str, style: str = "bold") -> None:
        self.line(f"\n{text}", style)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        table = Table(box=None, pad_edge=False, header_style="dim")
        for heading in headings:
            table.add_column(Text(printable(heading)), overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell), _STYLES.get(cell, "")) for cell in row))
        for segments in self._console.render_lines(Padding(table, (0, 0, 0, 2)), pad=False):
            line = Text.assemble(*((each.text, each.style or "") for each in segments))
            line.rstrip()
            self._console.print(line, soft_wrap=True)

    def some(self, lines: Sequence[str], most: int = _MOST_LISTED) -> None:
        for text in lines[:most]:
            self.line(f"  {text}")
        if len(lines) > most:
            self.line("  ... and more. `dmsim show --csv` lists them all.")


def print_summary(stored: Stored, worst: int = 1) -> None:
    """Print the cases by status, the `worst` of each analysis, and all that qualifies them."""
    page = _Page()
    status = stored.cases["status"].values[: stored.planned]
    title = f"{stored.dataset.attrs['name']}: {counted(stored.planned)}"
    page.line(f"{title} ({_tally(status, schema.STATUSES)})", "bold")
    _worst_cases(page, stored, worst)
    _found(page, stored)
    _requirements(page, stored)
    _amplitudes(page, stored)
    _unanswered(page, stored)
    _qualifications(page, stored)
    _conclusion(page, stored)


def print_gate(stored: Stored) -> None:
    """Print whether the result passes, and the cases that decide it."""
    page = _Page()
    page.line(f"{stored.dataset.attrs['name']}: {counted(stored.planned)}", "bold")
    _requirements(page, stored)
    _found(page, stored)
    if failing := stored.gate.failing:
        slack = np.nan_to_num(stored.cases["slack"].values, nan=0.0).min(axis=(1, 2), initial=0)
        listed = sorted(failing, key=lambda case: slack[case])[: _MOST_LISTED + 1]
        page.heading("Cases that fail")
        page.some([f"{stored.label(case)}: {_fault(stored, case)}" for case in listed])
    _qualifications(page, stored)
    _conclusion(page, stored)


def _tally(values: np.ndarray, order: Sequence[str]) -> str:
    counts = Counter(values.flat)
    return ", ".join(f"{counts[name]:,} {name}" for name in order if counts[name])


def _number(value: float, digits: int = 3) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def _brief(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_MESSAGE else text[:_LONGEST_MESSAGE] + "..."


def _fault(stored: Stored, case: int) -> str:
    if (status := stored.value("status", case)) != "ok":
        return _brief(f"{status}. {stored.value('message', case)}")
    missed = [
        f"{analysis} misses {requirement.label!r} {requirement.describe_miss(slack)}"
        for requirement, row in zip(stored.requirements, stored.value("slack", case), strict=True)
        for analysis, slack in zip(stored.analyses, row, strict=True)
        if slack < 0
    ]
    contradicted = "contradicted" in stored.value("verdict", case)
    return _brief("; ".join(missed)) or ("contradicted" if contradicted else "no answer")


def _worst_cases(page: _Page, stored: Stored, count: int) -> None:
    rows = []
    for analysis in stored.analyses:
        for case in stored.worst(analysis, stable=True)[:count]:
            alpha, gain, phase, frequency, verdict, notes = (
                stored.value(name, case, analysis)
                for name in ("alpha", "gain_margin_db", "phase_margin_deg", "frequency")
                + ("verdict", "notes")
            )
            numbers = [
                _number(alpha, 4) + "*" * bool(notes),
                *map(_number, (gain, phase, frequency)),
            ]
            verdict = verdict.upper() if verdict == "contradicted" else verdict or "-"
            rows.append([analysis, *numbers, verdict, stored.label(case)])
    if not rows:
        return
    unstable = int((stored.cases["status"].values == "unstable").sum())
    apart = f", apart from {counted(unstable, 'UNSTABLE case')} with no margin" if unstable else ""
    band = f", from {stored.band[0]:g} to {stored.band[1]:g} rad/s" if stored.band else ""
    page.heading(f"Worst disk margins{band}{f', skew {stored.skew:g}' * bool(stored.skew)}{apart}")
    page.table(["analysis", "alpha", "dB", "deg", "rad/s", "simulation", "case"], rows)
    if any(row[1].endswith("*") for row in rows):
        page.line("  * See the notes below.")


def _found(page: _Page, stored: Stored) -> None:
    if len(stored) == stored.planned:
        return
    page.heading("Search between the grid points (a search, not a proof: worse cases may remain)")
    rows: dict[tuple[str, str], list[str]] = {}
    targets, reached = (stored.dataset[f"found_{name}"].values for name in ("target", "alpha"))
    for i in np.argsort(reached, kind="stable"):
        case = stored.planned + i
        outcomes = set(stored.value("outcome", case))
        status = stored.value("status", case)
        word = "MISSED" if "fail" in outcomes else "met" if outcomes else status
        word = word if status == "ok" else status.replace("unstable", "UNSTABLE")
        label = stored.label(case).removesuffix(" (found by the search)")
        rows.setdefault((targets[i], word), [targets[i], _number(reached[i], 4), word, label])
    page.table(["minimized", "reached", "requirements", "case"], rows.values())


def _requirements(page: _Page, stored: Stored) -> None:
    rows = []
    for i, requirement in enumerate(stored.requirements):
        counts = Counter(stored.cases["outcome"].values[:, i])
        word = {"fail": "MISSED", "pass": "met"}.get(stored.clearance(i), "not cleared")
        slack = stored.cases["slack"].values[:, i]
        least = "-" if np.isnan(slack).all() else f"{np.nanmin(slack):+.3g}"
        numbers = (f"{counts[name]:,}" for name in ("pass", "fail", "no_trim", "no_answer"))
        rows.append([requirement.label, word, *numbers, least, requirement.describe(stored.skew)])
    if rows:
        page.heading("Requirements")
        page.table(
            ["name", "", "pass", "fail", "no trim", "no answer", "least slack", "asks"], rows
        )


def _amplitudes(page: _Page, stored: Stored) -> None:
    if "amplitude_onset" not in stored.cases:
        return
    onsets = stored.cases["amplitude_onset"].values
    least = np.nan_to_num(onsets, nan=math.inf, posinf=1e300).min(axis=2)
    rows = [
        [analysis, *(_number(onset, 2) for onset in onsets[case, column]), stored.label(case)]
        for column, analysis in enumerate(stored.analyses)
        for case in np.argsort(least[:, column], kind="stable")[:3]
        if least[case, column] < math.inf
    ]
    if rows:
        page.heading(
            "Onset by size of the manoeuvre (1 is the linear margin; each is an upper bound)"
        )
        page.table(
            ["analysis", *(f"x{size:g}" for size in stored.cases["amplitude_size"].values), "case"],
            rows,
        )


def _grouped(entries: Iterable[tuple[str, int, str]], stored: Stored) -> list[str]:
    """One line for each kind of (prefix, case, text): texts of a kind differ only in numbers."""
    kinds: dict[str, tuple[str, str, dict[int, None]]] = {}
    shapes: dict[str, str] = {}
    for prefix, case, text in entries:
        if text not in shapes:
            shapes[text] = _NUMBER.sub("", text)
        kinds.setdefault(prefix + shapes[text], (prefix, text, {}))[2][case] = None
    lines = []
    for prefix, text, cases in kinds.values():
        where = f"{len(cases):,} cases, such as " * (len(cases) > 1) + stored.label(
            next(iter(cases))
        )
        lines.append(f"{prefix}{where}: {_brief(text)}")
    return lines


def _unanswered(page: _Page, stored: Stored) -> None:
    status, message = stored.cases["status"].values, stored.cases["message"].values
    for name, title in (("unstable", "UNSTABLE"), ("error", "Errors"), ("timeout", "Timeouts"),
                        ("no_trim", "No trim")):  # fmt: skip
        if (cases := np.flatnonzero(status == name)).size:
            page.heading(f"{title}: {counted(cases.size)}")
            lines = _grouped((("", int(case), message[case]) for case in cases), stored)
            page.some(lines, 1 if name == "no_trim" else _MOST_LISTED)


def _qualifications(page: _Page, stored: Stored) -> None:
    """The notes, each kind once, then the verdicts."""
    cases = stored.cases
    status = cases["status"].values
    ok = np.flatnonzero(status == "ok")
    notes = cases["notes"].values
    worst_first = ok[np.argsort(cases["alpha"].values[ok].min(axis=1), kind="stable")].tolist()
    entries = (
        ("", case, n) for case in worst_first for each in notes[case] for n in each.splitlines()
    )
    if lines := _grouped(entries, stored):
        page.heading("Notes that qualify the margins", "bold yellow")
        for line in lines:
            page.line(f"  {line}")

    verdicts, reasons = cases["verdict"].values, cases["verdict_reason"].values
    page.heading(f"Simulation: {_tally(verdicts, schema.VERDICTS) or 'no case was validated'}")
    names = list(stored.analyses)
    for verdict in ("contradicted", "inconclusive", "not_applicable", "confirmed"):
        word = verdict.upper() if verdict == "contradicted" else verdict
        # The reason's first line is the verdict in words, which a confirmation can do without.
        remarks = (
            (f"{word}, {names[j]}, ", i, line)
            for i, j in np.argwhere(verdicts == verdict).tolist()
            if status[i] == "ok"
            for line in reasons[i, j].splitlines()[verdict == "confirmed" :]
        )
        page.some(_grouped(remarks, stored))


def _conclusion(page: _Page, stored: Stored) -> None:
    gate = stored.gate
    word = "PASS" if gate else "FAIL"
    page.heading(word + (", with warnings" if gate and gate.warnings else ""), _STYLES[word])
    for failure in gate.failures:
        page.line(f"  {failure}")
    for warning in gate.warnings:
        page.line(f"  Warning: {warning}", "yellow")
