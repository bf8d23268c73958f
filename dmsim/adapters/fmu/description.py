"""What an FMU says about itself: its version, its platforms and its variables."""

from __future__ import annotations

import io
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmsim._errors import InputError
from dmsim._files import MEGABYTE
from dmsim.adapters.extras import import_extra

SIZE_LIMIT = 500 * MEGABYTE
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
