"""A least disk margin, given as alpha or as the gain and phase margins that it must cover."""

from __future__ import annotations

from functools import cache
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dmsim._errors import InputError
from dmsim._keys import Positive
from dmsim._notes import Note
from dmsim._notes.margins import BAND_EDGE
from dmsim.linear.arrays import Array
from dmsim.margins.analysis import disk_margin
from dmsim.margins.disk import Disk
from dmsim.margins.regions import outlines
from dmsim.requirements.base import Analysis, Requirement


class DiskRequirement(Requirement):
    kind: Literal["disk"] = "disk"
    alpha: Positive | None = None
    gain_margin_db: Annotated[Positive, Field(le=300)] | None = None
    phase_margin_deg: Annotated[Positive, Field(lt=180)] | None = None

    @model_validator(mode="after")
    def _asks(self) -> Self:
        if not (self.alpha or self.gain_margin_db or self.phase_margin_deg):
            raise InputError("Ask for `gain_margin_db`, `phase_margin_deg` or `alpha`.")
        return self

    def _disk(self, skew: float) -> Disk:
        """The least disk that gives all that is asked."""
        covering = _covering(self.gain_margin_db or 0.0, self.phase_margin_deg or 0.0, skew)
        return Disk(max(covering, self.alpha or 0.0), skew)

    def evaluate(self, analysis: Analysis) -> tuple[float, list[Note]]:
        loop, margin, stable, tol = analysis
        notes = []
        if stable and self.band and tuple(self.band) != margin.band:
            margin = disk_margin(loop, margin.points, skew=margin.skew, band=self.band, tol=tol)
            # Nothing is asked outside the band, so a worst case on its edge is no concern.
            notes = [note for note in margin.notes if note.code != BAND_EDGE.code]
        return (margin.alpha if stable else 0.0) - self._disk(margin.skew).alpha, notes

    def _gain_and_phase(self) -> list[str]:
        asked = (self.gain_margin_db, "dB"), (self.phase_margin_deg, "deg")
        return [f"{value:g} {unit}" for value, unit in asked if value]

    def as_written(self) -> str:
        alpha = [f"alpha {self.alpha:g}"] if self.alpha else []
        return ", ".join(alpha + self._gain_and_phase())

    def describe(self, skew: float) -> str:
        asked = ", ".join(self._gain_and_phase())
        return f"alpha >= {self._disk(skew).alpha:.4g}{asked and f' ({asked})'}{self.in_band}"

    def describe_miss(self, slack: float) -> str:
        return f"by {-slack:.3g} in alpha"

    def limits(self, skew: float) -> dict[str, float]:
        disk, names = self._disk(skew), ("alpha", "gain_margin_db", "phase_margin_deg")
        return {name: getattr(disk, name) for name in names}

    def outline(self, skew: float) -> dict[str, Array]:
        return outlines(self._disk(skew))

    def stored(self, skew: float) -> dict[str, float | None]:
        return super().stored(skew) | {
            "required_alpha": self._disk(skew).alpha,
            "required_gain_margin_db": self.gain_margin_db,
            "required_phase_margin_deg": self.phase_margin_deg,
        }


@cache  # Every case of a campaign asks again.
def _covering(gain_db: float, phase_deg: float, skew: float) -> float:
    gain = 10 ** (gain_db / 20)
    return Disk.covering((1 / gain, gain), phase_deg, skew=skew).alpha
