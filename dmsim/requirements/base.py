"""What every kind of requirement has, and what it must supply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

from dmsim._keys import Band, Name, Section, SomeNames

if TYPE_CHECKING:
    from dmsim._notes import Note
    from dmsim.linear.arrays import Array
    from dmsim.margins.result import DiskMargin


class Analysis(NamedTuple):
    """One point or group of one case, as a requirement sees it.

    `margin` is its disk margin over the campaign's band, found to `tol`. `stable` is of the whole
    case. Only the campaign's band may decide that, since a narrower one sets more poles aside.
    """

    loop: Any
    margin: DiskMargin
    stable: bool
    tol: float


class Requirement(Section, ABC):
    """One `[[require]]` table. A kind adds its own keys as fields.

    With no `on` it applies to every analysis, and with no `band` to the campaign's. Each `skew`
    below is the campaign's.
    """

    name: Name | None = None
    on: SomeNames | None = None
    band: Band | None = None

    @property
    def label(self) -> str:
        """Its name in the result: the one that it was given, or else what it asks for."""
        on = f" on {', '.join(self.on)}" if self.on else ""
        band = f" at {self.band[0]:g}-{self.band[1]:g} rad/s" if self.band else ""
        return self.name or self.as_written() + on + band

    @property
    def in_band(self) -> str:
        """Its own band in words, to end a phrase with; empty if it has none."""
        return f" from {self.band[0]:g} to {self.band[1]:g} rad/s" if self.band else ""

    def applies_to(self, analysis: str) -> bool:
        return self.on is None or analysis in self.on

    @abstractmethod
    def evaluate(self, analysis: Analysis) -> tuple[float, list[Note]]:
        """The slack, which is negative for a miss, and any notes that qualify only this answer."""

    @abstractmethod
    def as_written(self) -> str:
        """The values of its keys, in a few words."""

    @abstractmethod
    def describe(self, skew: float) -> str:
        """What a case must have, for the summary and the dashboard."""

    @abstractmethod
    def describe_miss(self, slack: float) -> str:
        """By how much a case misses it."""

    @abstractmethod
    def limits(self, skew: float) -> dict[str, float]:
        """The least value that passes, for each stored variable that it limits."""

    @abstractmethod
    def outline(self, skew: float) -> dict[str, Array]:
        """The region that the loop must stay out of, in the form of `regions.outlines`."""

    def stored(self, skew: float) -> dict[str, float | None]:
        """Its entries in the result's `required_*` variables. Those left out are NaN."""
        low, high = self.band or (None, None)
        return {"required_band_low": low, "required_band_high": high}
