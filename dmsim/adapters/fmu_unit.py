"""One running FMU, behind calls that are the same for FMI 2 and FMI 3."""

from __future__ import annotations

import contextlib
import ctypes
import io
import math
import os
import shutil
import tempfile
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.util import Finalize
from typing import Any

import numpy as np

from dmsim._errors import InputError
from dmsim.adapters.extras import import_extra
from dmsim.adapters.text import MEGABYTE

SIZE_LIMIT = 500 * MEGABYTE
_MOST_EVENT_PASSES = 100
_FLOATS = ("Real", "Float64", "Float32")
_NOT_NUMBERS = ("String", "Binary", "Clock")


@dataclass(frozen=True)
class Scalar:
    """A variable of the unit, or one element of an FMI 3 array."""

    reference: int
    type: str
    causality: str
    start: float | None
    unit: str | None
    index: int
    size: int

    @property
    def is_float(self) -> bool:
        return self.type in _FLOATS


def describe(archive: bytes) -> Any:
    """FMPy's description of an FMU that this machine can run."""
    fmpy = import_extra("fmpy", "fmu")
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(archive)).infolist())
        if unpacked > 4 * SIZE_LIMIT:
            raise ValueError(f"it unpacks to more than {4 * SIZE_LIMIT // MEGABYTE} MB")
        # Many exporters bend the schema in ways that do no harm.
        description = fmpy.read_model_description(io.BytesIO(archive), validate=False)
    except Exception as error:  # FMPy raises bare Exceptions.
        raise InputError(f"This is not a readable FMU ({error}). Export it again.") from None
    if not description.fmiVersion.startswith(("2.", "3.")):
        raise InputError(f"The FMU follows FMI {description.fmiVersion}. Export it as FMI 2 or 3.")
    platforms = fmpy.supported_platforms(io.BytesIO(archive))
    if fmpy.platform not in platforms:
        raise InputError(
            f"The FMU has no binary for {fmpy.platform}; it has {', '.join(platforms) or 'none'}. "
            "Export it for this platform or, if it has c-code, run: fmpy compile FILE"
        )
    return description


def element_names(variable: Any) -> list[str]:
    """A scalar's name or, for an array, "x[1]", "x[2]" and so on, as FMI counts."""
    if not variable.shape:
        return [variable.name]
    places = (",".join(str(i + 1) for i in index) for index in np.ndindex(variable.shape))
    return [f"{variable.name}[{place}]" for place in places]


def scalars(description: Any) -> dict[str, Scalar]:
    """Every number and switch in the unit, by name."""
    found = {}
    for variable in description.modelVariables:
        if variable.type in _NOT_NUMBERS:
            continue
        names, kind = element_names(variable), variable.type
        if kind == "Enumeration":
            kind = "Integer" if description.fmiVersion.startswith("2.") else "Int64"
        words = (variable.start or "").split()
        starts = [word in ("true", "1") if kind == "Boolean" else float(word) for word in words]
        unit = variable.unit or getattr(variable.declaredType, "unit", None)
        for i, name in enumerate(names):
            start = starts[i % len(starts)] if starts else None
            found[name] = Scalar(
                variable.valueReference, kind, variable.causality, start, unit, i, len(names)
            )
    return found


class Unit:
    """An FMU that is loaded on first use, and pickled as its archive."""

    def __init__(self, archive: bytes, stepped: bool) -> None:
        self._archive, self._stepped = archive, stepped
        self.description = describe(archive)
        self.variables = scalars(self.description)
        self.parameters = {
            name: variable.start
            for name, variable in self.variables.items()
            if variable.causality == "parameter"
            and variable.start is not None
            and math.isfinite(variable.start)
        }
        self._fmi2 = self.description.fmiVersion.startswith("2.")
        self._messages: deque[str] = deque(maxlen=3)
        self._fmu: Any = None
        experiment = self.description.defaultExperiment
        self.start_time = float(getattr(experiment, "startTime", None) or 0)

    def __reduce__(self) -> tuple[type, tuple]:
        return Unit, (self._archive, self._stepped)

    @contextlib.contextmanager
    def reporting(self, kind: type[Exception]) -> Iterator[None]:
        """Turn a failed call into this kind of error, with what the unit logged."""
        try:
            yield
        except import_extra("fmpy.fmi1", "fmu").FMICallException as error:
            raise kind(f"The FMU failed: {error} {' '.join(self._messages)}") from None

    def restart(self, params: Mapping[str, Any]) -> None:
        """Initialize a new instance: exporters' reset functions often leave something behind."""
        self._messages.clear()
        self._instantiate()
        fmu = self._fmu
        for name, start in self.parameters.items():
            if params[name] != start:
                self.write(name, params[name])
        if self._fmi2:
            fmu.setupExperiment(startTime=self.start_time)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(startTime=self.start_time)
        fmu.exitInitializationMode()
        if not self._stepped:
            self._finish_event()

    def read(self, name: str) -> float:
        variable = self.variables[name]
        return float(self._elements(variable)[variable.index])

    def write(self, name: str, value: float) -> None:
        variable = self.variables[name]
        if not variable.is_float and value != int(value):
            raise InputError(f"The FMU's {name!r} takes whole numbers, not {value!r}.")
        values = self._elements(variable) if variable.size > 1 else [0.0]
        values[variable.index] = float(value) if variable.is_float else int(value)
        getattr(self._fmu, f"set{variable.type}")([variable.reference], values)

    def advance(self, time: float, dt: float) -> None:
        """Take one Co-Simulation step."""
        outcome = self._fmu.doStep(time, dt)
        if outcome and outcome[1]:
            raise ArithmeticError(f"The FMU ended its simulation at {time:g} s.")

    def states(self, count: int) -> list[float]:
        return self._vector(self._fmu.getContinuousStates, count)

    def derivatives(self, count: int) -> list[float]:
        name = "getDerivatives" if self._fmi2 else "getContinuousStateDerivatives"
        return self._vector(getattr(self._fmu, name), count)

    def move(self, states: Sequence[float], inputs: Iterable[tuple[str, float]]) -> None:
        """Put a Model Exchange unit at any state and input."""
        if states:
            self._fmu.setContinuousStates((ctypes.c_double * len(states))(*states), len(states))
        for name, value in inputs:
            self.write(name, value)
        # A unit keeps each limit and switch on its old side until it is told of the crossing.
        if self._sides() != self._settled_sides:
            self._fmu.enterEventMode()
            if self._finish_event():
                raise InputError(
                    "The FMU makes its states jump at an event, which a Model cannot follow. "
                    "Use it as Co-Simulation."
                )

    def _finish_event(self) -> bool:
        """Settle the discrete part, and tell whether it changed a continuous state."""
        update = self._fmu.newDiscreteStates if self._fmi2 else self._fmu.updateDiscreteStates
        jumped = False
        for _ in range(_MOST_EVENT_PASSES):
            again, _, _, changed, timed, _ = update()
            jumped |= changed
            if not again:
                break
        if timed or again:
            raise InputError(
                "The FMU has sampled or timed parts, which Model Exchange would leave frozen. "
                "Use it as Co-Simulation, or move those parts into the law."
            )
        self._fmu.enterContinuousTimeMode()
        self._settled_sides = self._sides()
        return jumped

    def _sides(self) -> list[bool]:
        count = self.description.numberOfEventIndicators
        return [value > 0 for value in self._vector(self._fmu.getEventIndicators, count)]

    @staticmethod
    def _vector(getter: Any, count: int) -> list[float]:
        values = (ctypes.c_double * count)()
        if count:
            getter(values, count)
        return list(values)

    def _elements(self, variable: Scalar) -> list[float]:
        size = () if self._fmi2 else (variable.size,)
        return getattr(self._fmu, f"get{variable.type}")([variable.reference], *size)

    def _instantiate(self) -> None:
        fmu = self._fmu
        if fmu is None:
            self._load()
        else:
            (fmu.fmi2FreeInstance if self._fmi2 else fmu.fmi3FreeInstance)(fmu.component)
            fmu.instantiate(**{"callbacks": fmu.callbacks} if self._fmi2 else self._logging)

    def _load(self) -> None:
        fmpy, messages = import_extra("fmpy", "fmu"), self._messages

        def log(*arguments: Any) -> None:
            messages.append((arguments[-1] or b"").decode(errors="replace"))

        self._logging = {"logMessage": log}
        folder = tempfile.mkdtemp(prefix="dmsim-")
        # Unlike atexit, this also runs when a worker process ends.
        remove = Finalize(self, shutil.rmtree, (folder, True), exitpriority=0)
        kind = "CoSimulation" if self._stepped else "ModelExchange"
        try:
            # FMPy leaves the process in the unit's folder if the library fails to load.
            with contextlib.chdir(os.getcwd()):
                fmpy.extract(io.BytesIO(self._archive), folder)
                self._fmu = fmpy.instantiate_fmu(folder, self.description, kind, logger=log)
        except Exception as error:
            remove()
            raise InputError(f"The FMU could not be loaded: {error} {' '.join(messages)}") from None
        # With nothing left to read, the files can go now, and a killed process leaves none.
        names = zipfile.ZipFile(io.BytesIO(self._archive)).namelist()
        native = (f"binaries/{fmpy.platform}/", f"binaries/{fmpy.platform_tuple}/", "resources/")
        if os.name == "posix" and sum(n.startswith(native) and n[-1] != "/" for n in names) == 1:
            remove()
