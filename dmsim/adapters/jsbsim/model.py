"""JSBSim aircraft, trimmed by JSBSim and stepped under a sampled Python control law."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dmsim._errors import InputError, TrimError, unknown_name
from dmsim.adapters.extras import import_extra
from dmsim.adapters.jsbsim import files as jsbsim_files
from dmsim.modeling.stepped import SteppedModel

_LONGEST_STEP = 1 / 120
_FULL_TRIM = 1
# How closely a property must read back. A setting passes through JSBSim's conversions of airspeed
# and through its trim, whereas a command is only stored.
_SETTING_TOLERANCE, _COMMAND_TOLERANCE = 1e-4, 1e-9
_FLIGHT_CONDITION = {"altitude": "ic/h-sl-ft", "speed": "ic/vc-kts"}
_UNITS = {"ic/h-sl-ft": "ft", "ic/vc-kts": "kt"}


def from_jsbsim(
    aircraft: str | os.PathLike[str],
    law: Callable[..., Mapping[str, Any]],
    *,
    outputs: Mapping[str, str],
    commands: Mapping[str, str | Sequence[str]],
    params: Mapping[str, Any],
    settings: Mapping[str, str] | None = None,
    states: Mapping[str, float] | None = None,
    inputs: Mapping[str, float] | None = None,
    units: Mapping[str, str] | None = None,
    dt: float = _LONGEST_STEP,
) -> SteppedModel:
    """A JSBSim aircraft under a sampled control law. It needs the extra `jsbsim`.

    Args:
        aircraft: The name of an aircraft that ships with JSBSim, or the path of an XML file.
        law: `law(x, u, p, tap, y)` returns the next value of each of its states, and each
            command as an offset from JSBSim's trim.
        outputs: For each name in `y`, the property that it reads.
        commands: For each command, the property or properties that it moves.
        params: The law's parameters, and a value for each of `settings`.
        settings: For each parameter that is JSBSim's, the property that it sets before the trim.
            By default `altitude` (ft) and `speed` (knots, calibrated).
        states, inputs, units: The law's, as for a `Model`.
        dt: The law's sample time in seconds. JSBSim divides it into steps of 1/120 s or less.
    """
    settings = dict(_FLIGHT_CONDITION if settings is None else settings)
    for name, path in settings.items():
        if name not in params:
            raise InputError(f"params has no {name!r}, which sets {path}. Give it a value.")
    if not (isinstance(dt, int | float) and 0 < dt <= 1):
        raise InputError(f"dt must be a sample time in seconds, above 0 and up to 1, not {dt!r}.")
    simulator = Aircraft(jsbsim_files.gather(aircraft), dt, outputs, commands, settings)
    known = {name: _UNITS[path] for name, path in settings.items() if path in _UNITS}
    return SteppedModel(simulator, law, states, inputs, params, units={**known, **(units or {})})


class Aircraft:
    """The `Simulator` for JSBSim."""

    def __init__(
        self,
        files: Mapping[str, bytes],
        dt: float,
        outputs: Mapping[str, str],
        commands: Mapping[str, str | Sequence[str]],
        settings: Mapping[str, str],
    ) -> None:
        self._arguments = files, dt, dict(outputs), dict(commands), dict(settings)
        self._files, self.dt, self._outputs, _, self._settings = self._arguments
        self._targets = [
            (name, path)
            for name, paths in commands.items()
            for path in ([paths] if isinstance(paths, str) else paths)
        ]
        self.commands = tuple(commands)
        self._steps = math.ceil(dt / _LONGEST_STEP - 1e-9)
        self._load()

    def __reduce__(self) -> tuple[type, tuple]:
        return Aircraft, self._arguments

    def reset(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Trim a fresh aircraft: a used one remembers its filters, engines and fuel."""
        self._load()
        fdm, jsbsim = self._fdm, import_extra("jsbsim", "jsbsim")
        values = {name: float(params[name]) for name in self._settings}
        # Burning fuel would carry the aircraft away from its trim.
        fdm["propulsion/fuel_freeze"] = 1
        try:
            # Twice, since JSBSim converts a speed with the altitude and weather it has so far.
            for _ in range(2):
                for name, node in self._setting_nodes.items():
                    node.set_double_value(values[name])
                fdm.run_ic()
            # Without this a jet still trims, and then loses all its thrust.
            fdm["propulsion/set-running"] = -1
            fdm.do_trim(_FULL_TRIM)
        except jsbsim.TrimFailureError:
            where = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            raise TrimError(f"JSBSim found no trim at {where}.") from None
        except jsbsim.BaseError as error:
            raise InputError(f"JSBSim could not start the aircraft: {error}") from None
        for name, node in self._setting_nodes.items():
            _check_kept(self._settings[name], node, values[name], _SETTING_TOLERANCE)
        self._trimmed = [node.get_double_value() for node in self._target_nodes]
        return self._read()

    def step(self, commands: Mapping[str, float]) -> dict[str, float]:
        """Hold the commands, as offsets from the trim, for `dt`."""
        values = [
            trimmed + commands[name]
            for (name, _), trimmed in zip(self._targets, self._trimmed, strict=True)
        ]
        for node, value in zip(self._target_nodes, values, strict=True):
            node.set_double_value(value)
        for _ in range(self._steps):
            self._fdm.run()
        for (_, path), node, value in zip(self._targets, self._target_nodes, values, strict=True):
            _check_kept(path, node, value, _COMMAND_TOLERANCE)
        return self._read()

    def _read(self) -> dict[str, float]:
        return {name: node.get_double_value() for name, node in self._output_nodes.items()}

    def _load(self) -> None:
        self._fdm = jsbsim_files.load(self._files, self.dt / self._steps)
        self._output_nodes = {name: self._node(path, "R") for name, path in self._outputs.items()}
        self._setting_nodes = {name: self._node(path, "W") for name, path in self._settings.items()}
        self._target_nodes = [self._node(path, "W") for _, path in self._targets]

    def _node(self, path: str, access: str) -> Any:
        """A property that exists. JSBSim itself would create a misspelt one, and go on."""
        catalog = dict(entry.rsplit(" ", 1) for entry in self._fdm.get_property_catalog())
        listed = str(path).replace("[0]", "")
        if listed not in catalog:
            raise unknown_name("JSBSim property", path, catalog)
        if access not in catalog[listed]:
            verb = "set" if access == "W" else "read"
            raise InputError(f"The JSBSim property {path!r} cannot be {verb}. Choose another.")
        return self._fdm.get_property_manager().get_node(path)


def _check_kept(path: str, node: Any, value: float, tolerance: float) -> None:
    """An overwritten command leaves the loop open, and an overwritten setting mislabels a case."""
    if abs((found := node.get_double_value()) - value) > tolerance * max(abs(value), 1.0):
        raise InputError(
            f"JSBSim overwrites the property {path!r}: it was set to {value:g}, and is {found:g}. "
            "Give a value in its range, or choose a property that the aircraft only reads."
        )
