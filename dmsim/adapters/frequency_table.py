"""Measured frequency responses, from the tables that analyzers and spreadsheets write."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dmsim._errors import InputError, listing
from dmsim._files import MEGABYTE
from dmsim._notes.campaigns import ROW_SKIPPED
from dmsim.adapters.delimited import TextTable, read_table, readings

if TYPE_CHECKING:
    import control

SIZE_LIMIT = 10 * MEGABYTE
_FEWEST_FREQUENCIES = 3
# Columns that say the same thing twice may each have been rounded.
_AGREEMENT = 0.02

# In order of precedence: "Gain: Phase" is a phase, and "Frequency response (real)" a real part.
_ROLES = {
    "coherence": r"coh(erence)?",
    "real": r"re|real\w*",
    "imag": r"im|imag\w*",
    "phase": r"phase\w*|pha?|phi|φ|angle|arg",
    "magnitude": r"mag|magn\w*|gain|amp|ampl\w*|abs|modul\w*|betrag",
    "frequency": r"freq\w*|fréq\w*|f|w|ω|omega",
}
# Every unit, with its role and its spellings.
_UNITS = {
    "rad/s": ("frequency", r"rad(ians?)? ?(/|per|p)? ?s(ec(ond)?)?"),
    "Hz": ("frequency", r"hz|hertz"),
    "kHz": ("frequency", r"k hz|khz"),
    "MHz": ("frequency", r"megahertz"),
    "mHz": ("frequency", r"millihertz"),
    "dB": ("magnitude", r"db|decibels?"),
    "abs": ("magnitude", r"abs(olute)?|lin(ear)?|ratio|(?P<unit>\w+) ?/ ?(?P=unit)"),
    "deg": ("phase", r"deg(rees?)?|grad"),
    "rad": ("phase", r"rad(ians?)?"),
}
_RAD_PER_S = {"rad/s": 1, "Hz": 2 * np.pi, "kHz": 2e3 * np.pi, "MHz": 2e6 * np.pi}
_RAD_PER_S["mHz"] = 2e-3 * np.pi
# Titles that mark a column as something other than L, or as scaled in a way that no unit covers.
_NOT_PLAIN = {
    "frequency": r"\blog|\blg\b|\bln\b",
    "magnitude": r"attenuation|loss|power|squared?|\b[mµμuk]v ?/ ?v",
    "phase": r"\bpi\b|π|delay",
}
_NEVER_PLAIN = r"^\s*[-−]|%|percent|\^|²|closed|sensitivity|[x×*] ?10"
_ASK = (
    "Say what each column holds, in order, as in --columns Hz,dB,deg (from Python, columns=[...])."
    f" The choices are {', '.join(_UNITS)}, real, imag, coherence and skip."
)


@dataclass(frozen=True)
class _Column:
    index: int
    title: str
    role: str
    unit: str | None
    named: bool
    """Whether the title names its role, as "Gain (dB)" does and "Noise (dB)" does not."""


def read_response(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    negate: bool = False,
) -> control.FrequencyResponseData:
    """Read a measured loop L(jω) from a CSV or text table of up to 10 MB.

    The header gives the units. Where it does not, `columns` says what each column holds, in
    order: "Hz", "kHz", "MHz", "mHz" or "rad/s"; "dB" or "abs"; "deg" or "rad"; "real"; "imag";
    "coherence"; "skip". Set `negate` if the table holds -L, as it does when an analyzer shows
    the phase margin as the phase at crossover.

    The result's frequencies rise, in rad/s. A coherence column becomes its `quality`.
    """
    table = _with_units_row(read_table(path, _is_title, SIZE_LIMIT))
    found = _from_header(table) if columns is None else _from_option(table, columns)
    # Overflow from an absurd dB value is reported below, with its line.
    with np.errstate(over="ignore", invalid="ignore"):
        frequency = _quantity(table, found, "frequency")
        response = _response(table, found)
    if frequency is None or response is None:
        lack = "frequency" if frequency is None else "magnitude and phase, or real and imaginary"
        titles = f"among {listing(table.header)}" if any(table.header) else "for want of a header"
        raise InputError(f"{table.path}: found no {lack} column {titles}. {_ASK}")
    _refuse_rows(table, ~(np.isfinite(response) & np.isfinite(frequency)), "a number is too large")
    _refuse_rows(table, frequency < 0, "the frequency is negative")
    rising, first, group = np.unique(frequency, return_index=True, return_inverse=True)
    repeats = response != response[first][group]
    _refuse_rows(table, repeats, "the frequency is repeated with another response")
    if len(rising) < _FEWEST_FREQUENCIES:
        raise InputError(f"{table.path} has {len(rising)} frequencies, too few for a margin.")
    coherence = _quantity(table, found, "coherence")

    import control

    loop = control.frd(-response[first] if negate else response[first], rising)
    loop.notes = tuple(ROW_SKIPPED.among(table.notes))
    if coherence is not None:
        _refuse_rows(table, (coherence < 0) | (coherence > 1), "the coherence is not in 0 to 1")
        loop.quality = coherence[first]
    return loop


def _refuse_rows(table: TextTable, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        line = table.lines[int(bad.argmax())]
        raise InputError(f"{table.path}, line {line}: {problem}. Correct or delete the row.")


def _describe(index: int, title: str) -> _Column | None:
    """What a column holds, judging by its title."""
    words = title.replace("MHz", " megahertz").replace("mHz", " millihertz")
    words = re.sub(r"[°º˚]", " deg ", words.replace("dB", " db "))
    words = re.sub(r"[(\[](-|1)[)\]]", " abs ", words)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[^\w/]+|_", " ", words).casefold()

    def has(pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", words))

    units = [unit for unit, (_, pattern) in _UNITS.items() if has(pattern)]
    named = next((role for role, pattern in _ROLES.items() if has(pattern)), None)
    if named == "frequency" and units and _UNITS[units[0]][0] != "frequency":
        named = None  # As in "H(f) [dB]".
    role = named or (_UNITS[units[0]][0] if units else None)
    if role is None:
        return None
    units = [unit for unit in units if _UNITS[unit][0] == role]
    unit = units[0] if len(units) == 1 or "dB" in units else None
    return _Column(index, title, role, unit, named is not None)


def _is_title(cell: str) -> bool:
    return _describe(0, cell) is not None


def _with_units_row(table: TextTable) -> TextTable:
    """Join a line of units to the line of names above it."""
    row = table.rows[0]
    if any(readings(cell) and cell != "1" for cell in row) or not any(map(_is_title, row)):
        return table
    header = [f"{name} ({unit})" for name, unit in zip(table.header, row, strict=True)]
    return replace(table, header=header, rows=table.rows[1:], lines=table.lines[1:])


def _from_header(table: TextTable) -> list[_Column]:
    found = [column for i, title in enumerate(table.header) if (column := _describe(i, title))]
    for column in found:
        if column.role == "phase" and re.search(r"lag|margin", column.title, re.IGNORECASE):
            raise InputError(
                f"{table.path}: the sign and origin of {column.title!r} are in doubt. Give the "
                "phase of L, negative for a lag, in a column named 'phase (deg)'."
            )
    named = {column.role for column in found if column.named}
    found = [column for column in found if column.named or column.role not in named]
    for column in found:
        marks = "|".join(filter(None, [_NEVER_PLAIN, _NOT_PLAIN.get(column.role)]))
        plain = not re.search(marks, column.title.replace("_", " "), re.IGNORECASE)
        if not plain and column.role != "coherence":
            raise InputError(
                f"{table.path}: the title {column.title!r} suggests that the column is scaled, "
                f"negated or not of the open loop L. Convert it, unless the title misleads. {_ASK}"
            )
    return found


def _from_option(table: TextTable, columns: Sequence[str]) -> list[_Column]:
    titles = columns.split(",") if isinstance(columns, str) else list(columns)
    if len(titles) != len(table.header):
        raise InputError(
            f"{table.path} has {len(table.header)} columns, but {len(titles)} were described. "
            "Write skip for each one that is not needed."
        )
    found = []
    for index, title in enumerate(titles):
        if column := _describe(index, title):
            found.append(column)
        elif title.strip().casefold() != "skip":
            raise InputError(f"Unknown kind of column {title!r}. {_ASK}")
    return found


def _values(table: TextTable, column: _Column) -> np.ndarray:
    """A column in rad/s, as a plain ratio or, for a phase, as a point on the unit circle."""
    values = np.array(table.numbers(column.index))
    if column.role in ("real", "imag", "coherence"):
        return values
    unit = column.unit
    # As decibels, these would describe a loop with no crossover; and the title says magnitude.
    bare = "mag" in column.title.casefold() and not re.search(r"(?i)[(\[]\w|log", column.title)
    if unit is None and bare and 0 <= values.min() < 1 < values.max():
        unit = "abs"
    if unit is None:
        choices = " or ".join(unit for unit, (role, _) in _UNITS.items() if role == column.role)
        raise InputError(
            f"{table.path}: column {column.title!r} gives no unit, and could be in {choices}. "
            + _ASK
        )
    if column.role == "frequency":
        return values * _RAD_PER_S[unit]
    if column.role == "phase":
        return np.exp(1j * (np.radians(values) if unit == "deg" else values))
    if unit == "dB":
        return 10 ** (values / 20)
    _refuse_rows(table, values < 0, "the magnitude is negative, though it is not in dB")
    return values


def _quantity(table: TextTable, found: list[_Column], role: str) -> np.ndarray | None:
    columns = [column for column in found if column.role == role]
    versions = [_values(table, column) for column in columns]
    return _agreed(table, versions, f"the columns {listing(column.title for column in columns)}")


def _response(table: TextTable, found: list[_Column]) -> np.ndarray | None:
    roles = {column.role for column in found}
    versions = []
    for first, second in (("real", "imag"), ("magnitude", "phase")):
        if {first, second} <= roles:
            a, b = (np.asarray(_quantity(table, found, role)) for role in (first, second))
            versions.append(a + 1j * b if first == "real" else a * b)
    return _agreed(table, versions, "the real and imaginary parts, and the magnitude and phase,")


def _agreed(table: TextTable, versions: list[np.ndarray], what: str) -> np.ndarray | None:
    for other in versions[1:]:
        if not np.allclose(other, versions[0], rtol=_AGREEMENT, atol=1e-4):
            raise InputError(f"{table.path}: {what} disagree, so choose among them. {_ASK}")
    return versions[0] if versions else None
