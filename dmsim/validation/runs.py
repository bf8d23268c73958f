"""The runs of one validation: which disturbance they use, and what each has shown."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from dmsim.simulation.engine import History, RunSpec
from dmsim.validation.experiment import Response, describe

_EMPTY = np.zeros((0, 0))
_NO_HISTORY = History(np.zeros(0), _EMPTY, _EMPTY, _EMPTY, _EMPTY, "stalled")


class Disturbance(Protocol):
    """What excites the loop: a test pulse, or the user's manoeuvre."""

    def spec(self, scale: float, step: float) -> RunSpec:
        """The run at this scale of the perturbation, with records `step` apart."""

    def response(self, scale: float) -> Response:
        """What that run shows."""


class Runs:
    """The response to one disturbance at any scale. Each is simulated once, when first asked for.

    A run in which the model raises an error is "unclear", and the error is kept in `errors`, so
    that it cannot wipe out what other runs have shown.
    """

    def __init__(self, disturbance: Disturbance) -> None:
        self.disturbance = disturbance
        self.errors: list[tuple[float, Exception]] = []
        self._made: dict[float, Response] = {}

    def __call__(self, scale: float) -> Response:
        if scale not in self._made:
            try:
                self._made[scale] = self.disturbance.response(scale)
            except Exception as error:
                self._made[scale] = Response("unclear", _NO_HISTORY, error=error)
            if raised := self._made[scale].error:
                self._made[scale] = replace(self._made[scale], caveat=describe(raised))
                self.errors.append((scale, raised))
        return self._made[scale]

    @property
    def least_failing(self) -> float:
        """The least scale at which a run has clearly failed; infinite if none has."""
        return min((scale for scale, run in self._made.items() if run.fails), default=math.inf)
