"""How large a test signal at a tap must be, in that tap's own units."""

from __future__ import annotations

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.model import Model
from dmsim.simulation.engine import Plan, Rig
from dmsim.simulation.forcing import pulse
from dmsim.simulation.injection import Injection

PULSE_SAMPLES = 5


def tap_sizes(rig: Rig, taps: list[int], step: float) -> Array:
    """For each tap, the signal that, added for a few steps, would move the states by their size.

    Taps come in any units, so their own values say little of what a small signal is.
    """
    sizes, model = np.maximum(np.abs(rig.signals[taps]), 1.0), rig.model
    if not isinstance(model, Model):
        return sizes
    for k, tap in enumerate(taps):
        values = np.zeros(len(rig.inputs) + len(rig.signals))
        values[len(rig.inputs) + tap] = 1e-6 * sizes[k]
        forcing, rest = pulse(values, PULSE_SAMPLES * step), 0 * rig.states
        trace = rig.run(Plan(Injection(model.taps, {}), forcing, rest, step, 10, 1e-9, 1e-15))
        moved = np.abs(trace.states) / np.maximum(np.abs(rig.states), 1.0)
        if largest := moved[:, rig.steady].max(initial=0.0):
            sizes[k] *= np.clip(1e-6 / largest, 1e-9, 1e9)
    return sizes
