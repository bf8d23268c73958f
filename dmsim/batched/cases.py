"""Cases of one traced graph, and that graph's programs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dmsim.batched.program import Program, UnsuitedError
from dmsim.linear.arrays import Array
from dmsim.modeling.blocks import LinearBlock
from dmsim.modeling.model import Model
from dmsim.modeling.named import Case
from dmsim.modeling.taps import Taps
from dmsim.modeling.tracing.evaluation import SHIFT, small_shift
from dmsim.modeling.tracing.graph import Graph, run_plain
from dmsim.modeling.trim_equations import TrimEquations

# Slopes are taken this far from the point. That of sign(β)·T(|β|) is wrong at exactly 0.
_NUDGE = 1e-150
# What is left of the nudge in a slope is below this.
_NUDGED = 1e-100
# A graph does the function's arithmetic in another order. Beyond the rounding of its terms, a
# result agrees to this share of the change that the shift from the trim makes in it.
_OF_CHANGE = 1e-6
# All the arguments are shifted at once, and so each by only this share of a step.
_OF_STEP = 0.2


class Cases:
    """Cases that differ only in numbers. `changes` made each, and `equations` are the first's.

    `params` has the graph's parameters over (parameter, case). A method takes `args` over
    (argument, case), for the cases in `among`.
    """

    def __init__(
        self, model: Model, cases: Sequence[Case], changes: Sequence[Mapping[str, Any]]
    ) -> None:
        self.model, self.cases, self._changes = model, cases, changes
        self.equations = TrimEquations(model, cases[0])
        self.evaluate = evaluate = self.equations.evaluate
        graph = evaluate.graph
        if graph is None or graph.rounds or not graph.fixed_timing or evaluate.notes:
            raise UnsuitedError
        # Each of these has notes that depend on the case.
        special = any(
            not isinstance(block, LinearBlock) or block._pade for block in evaluate.blocks
        )
        if special or evaluate.timing.delays or evaluate.timing.frame > 1:
            raise UnsuitedError
        self.graph: Graph = graph
        rows: list[Any] = [[case.params[name] for name in graph.swept] for case in cases]
        if len(evaluate.values) != len(graph.swept) or any(map(np.ndim, rows[0])):
            rows = [np.concatenate(row, axis=None) for row in rows]
        self.params = np.array(rows, float).T.copy()

    def __len__(self) -> int:
        return len(self.cases)

    def program(self, results: Sequence[int], columns: Sequence[int] = ()) -> Program:
        """The program for these results and slopes, which is built once for each graph."""
        key = tuple(results), tuple(columns)
        if key not in self.graph.programs:
            self.graph.programs[key] = Program(self.graph, *key)
        return self.graph.programs[key]

    @cached_property
    def function(self) -> Program:
        """The program for all the results."""
        return self.program(range(self.evaluate.before.stop))

    def at(self, values: Array) -> Array:
        """The arguments for these states and inputs, with no tap perturbed."""
        args = np.repeat(self.evaluate.nominal[:, None], values.shape[1], axis=1)
        args[: len(values)] = values
        return args

    def given(self, args: Array, among: Array) -> list[Any]:
        """What a program runs on. A gain or an offset that all cases share goes as one number."""
        signals, nominal = self.evaluate.signals, self.evaluate.nominal
        usual = (args[signals:] == nominal[signals:, None]).all(axis=1).tolist()
        taps = (nominal[k] if same else args[k] for k, same in enumerate(usual, signals))
        return [*args[:signals], *taps, *self.params[:, among]]

    def results(self, args: Array, among: Array) -> Array:
        """Over (result, case)."""
        return self.function.results(self.function.run(self.given(args, among)), len(among))

    def slopes(self, program: Program, args: Array, among: Array) -> tuple[Array, Array]:
        """A program's results over (result, case), and its slopes over (result, column, case)."""
        nudged = args.copy()
        nudged[: self.evaluate.signals] += _NUDGE
        slots = program.run(self.given(nudged, among))
        results, slopes = program.results(slots, len(among)), program.slopes(slots, len(among))
        for each in (results, slopes):
            each[np.abs(each) < _NUDGED] = 0.0
        return results, program.with_zeros(slopes)

    def shifts(self, args: Array) -> Array:
        """The careful path's small change in every argument."""
        return small_shift(np.ones(len(args)))[:, None] * (args + np.copysign(1.0, args)) / 2

    def agree_with_function(
        self, args: Array, among: Array, steps: Array, roundoff: Array
    ) -> Array:
        """For each case, whether the model's own function gives what the graph does.

        At the trim most errors are zero, and past a limit all gains give the same. So they are
        compared in between: within the relative `steps` over which each case's graph is linear.
        """
        results, shifts = self.results(args, among), self.shifts(args)
        beside = args + shifts * (_OF_STEP * steps / SHIFT)
        found, wanted = self.results(beside, among), np.full(results.shape[::-1], np.nan)
        for row, case, at in zip(wanted, among.tolist(), beside.T.tolist(), strict=True):
            try:
                values, tap = run_plain(self.model, at, self._params_set_up(case))
                if self._is_timed_alike(tap):
                    row[:] = values
            except Exception:  # The careful path will meet this again, and report it.
                continue
        allowed = _OF_CHANGE * np.abs(found - results) + roundoff
        return (np.abs(found - wanted.T) <= allowed).all(axis=0)

    def _is_timed_alike(self, tap: Taps) -> bool:
        """Whether a call has the first case's holds and no delay, which its results do not show."""
        if not (tap.periods or tap.delays or self.graph.has_timing):
            return True
        return tap.periods == self.evaluate._nominal_taps.periods and not any(tap.delays.values())

    def _params_set_up(self, case: int) -> Mapping[str, Any]:
        """A case's parameters, after running its `setup` again.

        That may have left a gain in an object or a file, where a later case's has replaced it.
        """
        model = self.model
        own = model._case(self._changes[case]) if model.setup else self.cases[case]
        return model._typed(own.params)

    def have_counters(self, args: Array, results: Array, among: Array) -> Array:
        """For each case, whether a drifting state moves at a rate that the loop has no say in."""
        model, n = self.model, self.evaluate.n
        drifting = [k for k, name in enumerate(model._states) if name in model._trim.drift]
        if not drifting:
            return np.zeros(len(among), bool)
        sampled = np.isin(range(n), list(self.evaluate.timing.states))[:, None]
        shifts = self.shifts(args)
        shifts[self.evaluate.gains], shifts[drifting] = 0.0, 0.0
        unmoved = self.results(args + shifts, among)[:n] == results[:n]
        return (unmoved & (results[:n] != sampled * args[:n]))[drifting].any(axis=0)
