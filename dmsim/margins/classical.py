"""Classical gain, phase and delay margins at one point, with no frequency grid.

With M = S − ½, the loop gain is 1 where M is imaginary, and L is real where M is.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from dmsim._errors import listing
from dmsim._notes import Note
from dmsim._notes.margins import CROSSOVER_UNKNOWN, NO_FEEDBACK
from dmsim.linear.arrays import Array
from dmsim.linear.band import Band, checked_band, unwarp, warped_band
from dmsim.linear.frequency_data import Measured
from dmsim.linear.loop import one_point
from dmsim.linear.model_response import ModelResponse
from dmsim.linear.response import LoopResponse, Response
from dmsim.linear.stability import split
from dmsim.margins.analysis import analysable
from dmsim.margins.disk import symmetric_db
from dmsim.margins.measured import measured_margin
from dmsim.margins.mu.crossings import part_zeros

# A gain limit beyond this factor, up or down, cannot be told from a pole or zero of L.
_FARTHEST_LIMIT = 1e10

Crossing = tuple[float, complex]  # A frequency, and M there.


@dataclass(frozen=True, repr=False)
class ClassicalMargins:
    """How much gain alone, phase alone or delay alone a loop tolerates at one point.

    Attributes:
        point: Where the loop is broken.
        stable: Whether the unperturbed loop is stable. If not, every margin is nil.
        gain_range: The gain factors between which it stays stable; 0 and inf for no limit.
        phase_margin_deg: The least lag or lead that destabilizes, in degrees; inf for none.
        delay_margin: The least added delay that destabilizes, in seconds; inf for none.
        gain_crossovers: Every frequency at which |L| = 1, in rad/s.
        phase_crossovers: Every frequency at which L is real and negative, in rad/s.
        notes: Whatever qualifies the answer, each as a `Note`.
    """

    point: str
    stable: bool
    gain_range: tuple[float, float]
    phase_margin_deg: float
    delay_margin: float
    gain_crossovers: tuple[float, ...]
    phase_crossovers: tuple[float, ...]
    notes: tuple[Note, ...]

    @property
    def gain_margin_db(self) -> float:
        """The nearer of the two gain limits, in dB."""
        return symmetric_db(*self.gain_range)

    def __repr__(self) -> str:
        def places(frequencies: tuple[float, ...]) -> str:
            listed = ", ".join(f"{frequency:.4g}" for frequency in frequencies)
            return f"crossovers at {listed} rad/s" if listed else "no crossover"

        low, high = self.gain_range
        lines = [
            f"  gain       {low:.4g} to {high:.4g}; {places(self.phase_crossovers)}",
            f"  phase      ±{self.phase_margin_deg:.4g} deg; {places(self.gain_crossovers)}",
            f"  delay      {self.delay_margin:.4g} s",
        ]
        body = lines if self.stable else ["  UNSTABLE   no margin"]
        notes = [f"  note       {note}" for note in self.notes]
        return "\n".join([f"Classical margins at {self.point}", *body, *notes])


def classical_margins(
    loop: Any, point: str | None = None, *, band: Sequence[float] | None = None
) -> ClassicalMargins:
    """Gain, phase and delay margins at one point, the other loops closed.

    `loop` and `band` (in rad/s) are as for `disk_margin`. `point` may be left out if the loop has
    only one.
    """
    loop = analysable(loop)
    names, limits = one_point(point, loop.points), checked_band(band, loop.dt)
    stable, unit, real, high_gain_at_top, unknown, notes = crossovers(loop, names, limits)
    if not stable:
        return ClassicalMargins(names[0], False, (1.0, 1.0), 0.0, 0.0, (), (), notes)

    # The factor f = −1/L = (M + ½)/(M − ½) puts a closed-loop pole at that frequency.
    gains = {
        w: (m.real + 0.5) / (m.real - 0.5)
        for w, m in real
        if abs(m.real) > 0.5 + 1 / _FARTHEST_LIMIT
    }
    lags = {w: -cmath.phase((m + 0.5) / (m - 0.5)) for w, m in unit}
    delays = [lag % (2 * math.pi) / w for w, lag in lags.items() if w]
    none = math.nan if unknown else math.inf
    return ClassicalMargins(
        point=names[0],
        stable=True,
        gain_range=(
            max((gain for gain in gains.values() if gain < 1), default=0.0),
            min((gain for gain in gains.values() if gain > 1), default=math.inf),
        ),
        phase_margin_deg=math.degrees(min(map(abs, lags.values()), default=none)),
        delay_margin=0.0 if high_gain_at_top else min(delays, default=none),
        gain_crossovers=tuple(lags),
        phase_crossovers=tuple(gains),
        notes=notes,
    )


class Crossovers(NamedTuple):
    """Where |L| = 1 and where L is real, and what the loop does beyond them."""

    stable: bool
    unit: list[Crossing]
    real: list[Crossing]
    high_gain_at_top: bool
    unknown: bool
    notes: tuple[Note, ...]


@singledispatch
def crossovers(loop: LoopResponse, names: tuple[str, ...], band: Band | None) -> Crossovers:
    """One point's crossovers, by the search that suits this kind of loop."""
    raise NotImplementedError(type(loop))


@crossovers.register
def _of_measured(loop: Measured, names: tuple[str, ...], band: Band | None) -> Crossovers:
    curve, grid = loop.sensitivity(names, -0.5), loop.grid(band)
    unit, real = (_measured_zeros(curve, grid, part) for part in (np.real, np.imag))
    notes = measured_margin(loop, names, 0.0, band, 1e-4).notes
    if unknown := not unit and curve(grid[-1:])[0, 0, 0].real < 0:
        notes += (CROSSOVER_UNKNOWN(),)
    return Crossovers(True, unit, real, False, unknown, notes)


@crossovers.register
def _of_model(loop: ModelResponse, names: tuple[str, ...], band: Band | None) -> Crossovers:
    parts = split(loop.model, names, -0.5, band)
    notes = parts.notes
    if not parts.stable:
        return Crossovers(False, [], [], False, False, notes)
    ((_, response),), span = parts.groups, warped_band(band, loop.dt)
    unit, real = (
        [(unwarp(w, loop.dt), m) for w, m in _model_zeros(response, span, of_real)]
        for of_real in (True, False)
    )
    if not response.states and response.d[0, 0] == 0.5:
        notes += (NO_FEEDBACK(points=listing(names)),)
    high_gain = span[1] == math.inf and response.d[0, 0] <= 1e-12
    return Crossovers(True, unit, real, high_gain, False, notes)


def _model_zeros(response: Response, band: Band, real: bool) -> list[Crossing]:
    """Where the real, or imaginary, part of M is zero."""
    part = np.real if real else np.imag
    ends = [w for w in band if w in (0.0, math.inf)]
    found = [
        (w, complex(m))
        for w, m in zip(ends, response.at(np.array(ends))[:, 0, 0], strict=True)
        if not real or abs(m.real) <= 1e-12
    ]
    if not response.states:
        return found
    # The eigenvalues only separate the zeros; each is then found by its own change of sign.
    guesses = np.array(part_zeros(response, real, band))
    if not guesses.size:
        return found
    first, last = max(band[0], guesses[0] / 2), min(band[1], guesses[-1] * 2)
    brackets = np.array([first, *np.sqrt(guesses[1:] * guesses[:-1]), last])
    values = response.at(np.concatenate([brackets, guesses]))[:, 0, 0]
    at_brackets, at_guesses = part(values[: len(brackets)]), values[len(brackets) :]
    for k, (guess, value) in enumerate(zip(guesses.tolist(), at_guesses.tolist(), strict=True)):
        # Far out, where L has vanished or is unbounded, the imaginary part is rounding error.
        if abs(part(value)) <= 1e-11 * min(abs(value - 0.5), abs(value + 0.5)):
            found.append((guess, value))
        elif at_brackets[k] * at_brackets[k + 1] < 0:
            found.append(_root(response.at, part, brackets[k], brackets[k + 1]))
    found.sort(key=lambda crossing: crossing[0])
    return [(w, m) for k, (w, m) in enumerate(found) if not k or w > found[k - 1][0] * (1 + 1e-10)]


def _measured_zeros(curve: Callable[[Array], Array], grid: Array, part: Any) -> list[Crossing]:
    values = curve(grid)[:, 0, 0]
    signs = np.sign(part(values))
    found = [(float(grid[k]), complex(values[k])) for k in np.flatnonzero(signs == 0)]
    changes = np.flatnonzero(signs[1:] * signs[:-1] < 0)
    found += [_root(curve, part, grid[k], grid[k + 1]) for k in changes]
    return sorted(found, key=lambda crossing: crossing[0])


def _root(curve: Callable[[Array], Array], part: Any, low: float, high: float) -> Crossing:
    from scipy.optimize import brentq

    def value(frequency: float) -> complex:
        return complex(curve(np.array([frequency]))[0, 0, 0])

    if part(value(low)) * part(value(high)) > 0:  # The change of sign was rounding error.
        root = min(low, high, key=lambda w: abs(part(value(w))))
    else:
        root = brentq(lambda w: part(value(w)), low, high, xtol=1e-300, rtol=1e-14, disp=False)
    return float(root), value(root)
