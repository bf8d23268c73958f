"""How large a test signal at a tap must be, in that tap's own units."""

from __future__ import annotations

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model
from dmsim.simulation.engine import Engine, RunSpec
from dmsim.simulation.forcing import pulse
from dmsim.simulation.injection import Injection

# A test pulse lasts this many records: a quarter of the period of the mode that it is to excite.
PULSE_SAMPLES = 5
# The trial pulse, as a share of the tap's own size: small enough to stay linear in any units.
_TRIAL = 1e-6
# A tap's unit is taken to be within this factor of the states' units.
_UNIT_RANGE = 1e9


def tap_sizes(engine: Engine, taps: list[int], step: float) -> Array:
    """For each tap, the signal that, added for a few steps, would move the states by their size.

    Taps come in any units, so their own values say little of what a small signal is.
    """
    sizes, model = np.maximum(np.abs(engine.signals[taps]), 1.0), engine.model
    if not isinstance(model, Model):
        return sizes
    for k, tap in enumerate(taps):
        values = np.zeros(len(engine.inputs) + len(engine.signals))
        values[len(engine.inputs) + tap] = _TRIAL * sizes[k]
        forcing, rest = pulse(values, PULSE_SAMPLES * step), 0 * engine.states
        history = engine.run(
            RunSpec(
                Injection(model.taps, {}),
                forcing,
                rest,
                step,
                2 * PULSE_SAMPLES,
                rtol=1e-9,
                atol=1e-15,
            )
        )
        moved = np.abs(history.states) / np.maximum(np.abs(engine.states), 1.0)
        if largest := moved[:, engine.steady].max(initial=0.0):
            sizes[k] *= np.clip(_TRIAL / largest, 1 / _UNIT_RANGE, _UNIT_RANGE)
    return sizes
