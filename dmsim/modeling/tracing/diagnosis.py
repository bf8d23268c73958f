"""Why a model cannot be traced: the user's line, and what to write instead."""

from __future__ import annotations

import dis
import linecache
from pathlib import Path
from types import TracebackType

from dmsim.modeling.tracing.cache import LIBRARIES
from dmsim.modeling.tracing.symbol import BRANCH, NEEDS_NUMBER, Untraceable

DISAGREES = (
    "its traced graph does not give the values that the function gives. Does it compute in single"
    " precision, or test the types of its arguments?"
)

_PACKAGE = str(Path(__file__).parents[2])
_STORES = "it stores a signal in an array of floats; build it from a list, as np.array([a, b])"
_WHOLE_VECTOR = (
    "it compares a whole vector of signals; apply np.clip, np.maximum or np.where to each entry"
)
_MATRIX = (
    "np.linalg takes plain numbers only; invert a constant matrix outside the model and multiply"
    " with @, or write the formula out"
)
_INTERPOLATES = "SciPy's interpolation takes plain numbers only; use dmsim.Table or np.interp"
_LIBRARY = "{} takes plain numbers only; write that step out with NumPy's elementary functions"


def why_untraceable(error: BaseException) -> str:
    """The user's line at which tracing stopped, the cause, and a remedy."""
    calls, call = [], error.__traceback__
    while call:
        calls.append(call)
        call = call.tb_next
    outside = [call for call in calls if not _file(call).startswith(_PACKAGE)]
    if not outside:
        return f"it cannot be traced: {_message(error)}."
    own = ([call for call in outside if not _file(call).startswith(LIBRARIES)] or outside)[-1]
    line = linecache.getline(_file(own), own.tb_lineno).strip()
    reason = _reason(error, own, outside[outside.index(own) + 1 :], line)
    return f"line {own.tb_lineno} of {_file(own)} cannot be traced: {reason}.\n    {line}"


def _reason(
    error: BaseException, own: TracebackType, inside: list[TracebackType], line: str
) -> str:
    """`inside` holds the calls within a library that the user's line led to."""
    message = _message(error)
    library = str(inside[0].tb_frame.f_globals.get("__name__")) if inside else ""
    if library.startswith("numpy.linalg"):
        return _MATRIX
    if library.startswith("scipy.interpolate"):
        return _INTERPOLATES
    if library and not library.startswith("numpy"):
        return _LIBRARY.format(library.split("._")[0].removesuffix(".casadi"))
    operation = dis.opname[own.tb_frame.f_code.co_code[own.tb_lasti]]
    if message == NEEDS_NUMBER and operation in ("STORE_SUBSCR", "STORE_SLICE"):
        return _STORES
    if message == BRANCH and (library or "np.maximum(" in line or "np.minimum(" in line):
        return _WHOLE_VECTOR
    if isinstance(error.__cause__ or error, Untraceable):
        return message
    return f"{_LIBRARY.format('a function that it calls')} ({message})"


def _file(call: TracebackType) -> str:
    return call.tb_frame.f_code.co_filename


def _message(error: BaseException) -> str:
    return str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
