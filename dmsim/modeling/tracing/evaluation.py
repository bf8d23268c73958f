"""Two ways to evaluate a model: a graph traced once with CasADi, or the plain function.

Both map the arguments [states, inputs, tap gains, tap offsets] to the results [what the function
returns, each tap after its gain and offset, each tap before].
"""

from __future__ import annotations

import linecache
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from dmsim._errors import InputError
from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model, is_number
from dmsim.modeling.parameter_log import ParameterLog
from dmsim.modeling.signals import Taps
from dmsim.modeling.tracing.cache import Snapshot
from dmsim.modeling.tracing.lookups import collecting, filled_in, jacobian
from dmsim.modeling.tracing.symbol import Symbol, expression

# CasADi's expressions share reference counts that are not safe across threads.
BUILDING = threading.RLock()

# Rows of arguments for each call of a batch. Longer batches save little, and waste more when short.
_BATCH = 44
# A graph does the function's arithmetic in another order, so the two differ by rounding: by these
# shares of the result and of the terms that make it up, or by this much where both are zero.
_OF_RESULT, _OF_TERMS, _AT_ZERO = 1e-9, 1e-12, 1e-15
_PACKAGE = str(Path(__file__).parents[2])
_LIBRARIES = (_PACKAGE, *(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")))


class SlowPathWarning(UserWarning):
    """A model cannot be traced, and so runs by finite differences and SciPy."""


def run_plain(model: Model, args: list[Any], params: Mapping[str, Any]) -> tuple[list[Any], Taps]:
    """The results of one call of the function, on numbers or on symbols, and its taps."""
    n, taps = len(model.states), len(model.taps)
    gains = n + len(model.inputs)
    index = {name: k for k, name in enumerate(model.taps)}
    tap = Taps(index, args[gains : gains + taps], args[gains + taps :])
    rates = model._call(args[:n], args[n:gains], params, tap)
    tap.check_all_called()
    return rates + tap.after + tap.before, tap


class Call:
    """A CasADi function of dense arguments, called through fixed arrays to spare conversions."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.output = np.zeros(function.nnz_out(0))
        self._buffer: Any
        self._buffer, self.run = function.buffer()
        for k, values in enumerate(self.inputs):
            self._buffer.set_arg(k, values.data)
        self._buffer.set_res(0, self.output.data)

    @property
    def failed(self) -> bool:
        """Whether the last run reported an error."""
        return bool(self._buffer.ret())


class Graph:
    """The traced function, with the numeric parameters as a second argument."""

    def __init__(self, model: Model, params: Mapping[str, Any]) -> None:
        self.snapshot = Snapshot(model.function)
        self.swept = [name for name, value in params.items() if is_number(value)]
        size = len(model.states) + len(model.inputs) + 2 * len(model.taps)
        self._args, self._params = ca.SX.sym("args", size), ca.SX.sym("p", len(self.swept))
        symbols = {name: Symbol(self._params[k]) for k, name in enumerate(self.swept)}
        log = ParameterLog({**params, **symbols})
        with warnings.catch_warnings(), collecting() as lookups:
            warnings.simplefilter("ignore")
            args = [Symbol(self._args[k]) for k in range(size)]
            results = run_plain(model, args, log)[0]
        # A trace takes every branch that a signal could, so no other parameter is ever read.
        self.parameters_read = frozenset(log.read)
        self._traced, self._lookups = (
            ca.densify(ca.SX(ca.vertcat(*map(expression, results)))),
            lookups,
        )
        self._results = ca.cse(filled_in(self._traced, lookups))
        self.function = ca.Function("model", [self._args, self._params], [self._results])
        self.snapshot.forget_changed()
        self._local = threading.local()
        self._made: dict[object, ca.Function] = {"function": self.function}

    def jacobian(self) -> ca.Function:
        """The transposed Jacobian, which CasADi's column order makes the Jacobian for NumPy."""
        slopes = ca.densify(jacobian(self._traced, self._args, self._lookups).T)
        return ca.Function("jacobian", [self._args, self._params], [slopes])

    def batch(self, first: int) -> ca.Function:
        """The results from the `first` on, for `_BATCH` rows of arguments at once."""
        single = ca.Function("batch", [self._args, self._params], [self._results[first:, :]])
        return single.map(_BATCH, [False, True], [False])

    def call(self, key: object, build: Callable[[], ca.Function] | None = None) -> Call:
        """This thread's `Call` of a function derived from the graph, which is built only once."""
        calls: dict[Any, Call] = self._local.__dict__
        if key not in calls:
            with BUILDING:
                if build and key not in self._made:
                    self._made[key] = build()
                calls[key] = Call(self._made[key])
        return calls[key]


class Evaluator:
    """A model at one set of parameters. `graph` is None on the slow path."""

    def __init__(self, model: Model, params: Mapping[str, Any], near: Array | None = None) -> None:
        self.model, self.params = model, params
        self.n, self.taps = len(model.states), len(model._taps_at(params))
        self.signals = self.n + len(model.inputs)
        self.gains = slice(self.signals, self.signals + self.taps)
        self.offsets = slice(self.signals + self.taps, self.signals + 2 * self.taps)
        self.after = slice(self.n, self.n + self.taps)
        self.before = slice(self.n + self.taps, self.n + 2 * self.taps)
        if near is None:
            near = np.array([*model.states.values(), *model.inputs.values()])
        self.nominal = np.concatenate([near, np.ones(self.taps), np.zeros(self.taps)])
        self.graph = self._trusted_graph()

    @cached_property
    def values(self) -> Array:
        """The numeric parameters, in the graph's order."""
        return np.array([value for value in self.params.values() if is_number(value)], float)

    @cached_property
    def held(self) -> list[int]:
        """The taps that are sampled and held, which a switch may decide."""
        return run_plain(self.model, self.nominal.tolist(), self.params)[1].held

    def parameters_read(self, args: Array) -> frozenset[str]:
        """The parameters that the function reads at these arguments, or may read at others."""
        if self.graph is not None:
            return self.graph.parameters_read
        log = ParameterLog(self.params)
        run_plain(self.model, args.tolist(), log)
        return log.possibly_read(self.model.function)

    def plain(self, args: Array) -> Array:
        """The results of the function itself: NaN where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                results = np.array(run_plain(self.model, args.tolist(), self.params)[0])
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return np.full(self.n + 2 * self.taps, np.nan)
        # A negative float to a fractional power is complex.
        return (
            np.where(results.imag, np.nan, results.real) if results.dtype.kind == "c" else results
        )

    def __call__(self, args: Array) -> Array:
        """The results for one vector of arguments."""
        return (
            self.plain(args) if self.graph is None else self._run(self.graph.call("function"), args)
        )

    def _run(self, call: Call, args: Array) -> Array:
        call.inputs[0][:], call.inputs[1][:] = args, self.values
        call.run()
        return call.output.copy()

    def each(self, rows: Array, first: int = 0) -> Array:
        """The results from the `first` on, for each row of arguments."""
        results = np.empty((len(rows), self.n + 2 * self.taps - first))
        if self.graph is None or not results.size:
            for k, args in enumerate(rows):
                results[k] = self.plain(args)[first:]
            return results
        call = self.graph.call(("batch", first), partial(self.graph.batch, first))
        call.inputs[1][:] = self.values
        arguments, output = call.inputs[0].reshape(_BATCH, -1), call.output.reshape(_BATCH, -1)
        for start in range(0, len(rows), _BATCH):
            count = min(_BATCH, len(rows) - start)
            arguments[:count] = rows[start : start + count]
            call.run()
            results[start : start + count] = output[:count]
        return results

    def jacobian(self, args: Array) -> Array | None:
        """The graph's own Jacobian, which is unchecked, or None on the slow path."""
        if self.graph is None:
            return None
        slopes = self._run(self.graph.call("jacobian", self.graph.jacobian), args)
        return slopes.reshape(-1, len(args))

    def _trusted_graph(self) -> Graph | None:
        """The graph for these switches, if it gives what the function gives now."""
        graphs = self.model._graphs
        key = tuple(
            (name, value if isinstance(value, bool | str) else id(value))
            for name, value in self.params.items()
            if not is_number(value)
        )
        graph = graphs.get(key)
        # A stored graph goes stale when a global that the function reads has changed.
        if key in graphs and (
            graph is None or (not graph.snapshot.changed and self._agrees(graph))
        ):
            return graph
        with BUILDING:
            try:
                graph = Graph(self.model, self.params)
                cause = "" if self._agrees(graph) else _DISAGREES
            except Exception as error:  # On numbers the function works, so this is about tracing.
                cause = _why_untraceable(error)
            graphs[key] = None if cause else graph
        # An adapter whose plant can never be traced says so, and spares its users the warning.
        if cause and getattr(self.model.function, "traceable", True):
            message = f"The model runs on the slow path, by finite differences, because {cause}"
            warnings.warn(message, SlowPathWarning, stacklevel=4)
        return graphs[key]

    def _agrees(self, graph: Graph) -> bool:
        # At the trim most errors are zero, which hides a wrong gain. So a point beside it is
        # compared, and the trim itself only if the function is not defined there.
        shift = _perturbation(len(self.nominal))
        for args in (self.nominal * (1 + shift) + shift, self.nominal):
            wanted = self.plain(args)
            defined = np.isfinite(wanted)
            if not defined.any():
                continue
            error = np.abs(self._run(graph.call("function"), args) - wanted)[defined]
            if (error <= _OF_RESULT * np.abs(wanted[defined])).all():
                return True
            slopes = self._run(graph.call("jacobian", graph.jacobian), args)
            terms = np.abs(np.nan_to_num(slopes).reshape(-1, len(args))) @ np.abs(args)
            allowed = _OF_RESULT * np.abs(wanted) + _OF_TERMS * terms + _AT_ZERO
            return bool((error <= allowed[defined]).all())
        return True


@cache
def _perturbation(count: int) -> Array:
    """Small numbers with no pattern, so that no two terms of a model cancel."""
    return 1e-3 * np.cos(2.4 * np.arange(count) + 1)


_DISAGREES = (
    "its traced graph does not give the values that the function gives. Does it use random"
    " numbers, keep values between calls, or test the types of its arguments?"
)


def _why_untraceable(error: BaseException) -> str:
    """The user's line at which tracing stopped, and why."""
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith(_PACKAGE)]
    own = [frame for frame in outside if not frame.filename.startswith(_LIBRARIES)]
    reason = str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
    if not outside:
        return f"it cannot be traced: {reason}."
    frame = (own or outside)[-1]
    line = linecache.getline(frame.filename, frame.lineno or 0).strip()
    return f"line {frame.lineno} of {frame.filename} cannot be traced: {reason}.\n    {line}"
