"""One running FMU, behind calls that are the same for FMI 2 and FMI 3."""

from __future__ import annotations

import contextlib
import ctypes
import io
import math
import os
import shutil
import subprocess
import sys
import tempfile
import weakref
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from dmsim._errors import InputError
from dmsim.adapters.extras import import_extra
from dmsim.adapters.fmu.description import Scalar, describe, scalars

_MOST_EVENT_PASSES = 100


class _Batch(NamedTuple):
    """One call that gets `total` values of a type, and where each name lies among them."""

    kind: str
    references: list[int]
    total: int
    places: dict[str, int]


def _batches(variables: Mapping[str, Scalar]) -> list[_Batch]:
    batches = []
    for kind in {variable.type for variable in variables.values()}:
        chosen = {name: v for name, v in variables.items() if v.type == kind}
        sizes = {v.reference: v.size for v in chosen.values()}
        starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
        places = {name: starts[v.reference] + v.index for name, v in chosen.items()}
        batches.append(_Batch(kind, list(sizes), sum(sizes.values()), places))
    return batches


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
        self._batches: dict[tuple[str, ...], list[_Batch]] = {}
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

    def read(self, names: tuple[str, ...]) -> dict[str, float]:
        """Values by name, in one call for each type: calls into the unit are what take time."""
        if names not in self._batches:
            self._batches[names] = _batches({name: self.variables[name] for name in names})
        found = {}
        for kind, references, count, places in self._batches[names]:
            values = self._get(kind, references, count)
            found.update({name: float(values[place]) for name, place in places.items()})
        return found

    def write(self, name: str, value: float) -> None:
        variable = self.variables[name]
        if not variable.is_float and value != int(value):
            raise InputError(f"The FMU's {name!r} takes whole numbers, not {value!r}.")
        kind, references = variable.type, [variable.reference]
        values = self._get(kind, references, variable.size) if variable.size > 1 else [0.0]
        values[variable.index] = float(value) if variable.is_float else int(value)
        getattr(self._fmu, f"set{kind}")(references, values)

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

    def _get(self, kind: str, references: list[int], count: int) -> list[float]:
        getter = getattr(self._fmu, f"get{kind}")
        return getter(references) if self._fmi2 else getter(references, count)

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
        kind = "CoSimulation" if self._stepped else "ModelExchange"
        try:
            # FMPy leaves the process in the unit's folder if the library fails to load.
            with contextlib.chdir(os.getcwd()):
                fmpy.extract(io.BytesIO(self._archive), folder)
                self._fmu = fmpy.instantiate_fmu(folder, self.description, kind, logger=log)
        except Exception as error:
            shutil.rmtree(folder, ignore_errors=True)
            raise InputError(f"The FMU could not be loaded: {error} {' '.join(messages)}") from None
        # A unit that is only its library has nothing left to read.
        names = zipfile.ZipFile(io.BytesIO(self._archive)).namelist()
        native = (f"binaries/{fmpy.platform}/", f"binaries/{fmpy.platform_tuple}/", "resources/")
        if os.name == "posix" and sum(n.startswith(native) and n[-1] != "/" for n in names) == 1:
            shutil.rmtree(folder, ignore_errors=True)
        else:
            _remove_after(self, folder)


def _remove_after(owner: object, folder: str) -> None:
    """Remove a folder once its owner is gone, even if this process is killed, as workers are."""
    script = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], True)"
    command = [sys.executable, "-I", "-S", "-c", script, folder]
    remover = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    )
    weakref.finalize(owner, remover.communicate)
