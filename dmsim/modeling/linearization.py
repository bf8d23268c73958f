"""The linear closed loop at a model's analysis points."""

from __future__ import annotations

import numpy as np

from dmsim._errors import InputError, listing
from dmsim._notes.models import CORNER, JUMP, ROUGH_SLOPES
from dmsim.linear.arrays import Array
from dmsim.linear.loop import Loop, Points, chosen_points
from dmsim.modeling.jacobian import Jacobian, checked_jacobian
from dmsim.modeling.operating_point import OperatingPoint, check_operating_point, evaluator_at
from dmsim.modeling.sampling import hold
from dmsim.modeling.tracing.evaluation import Evaluator

# The relative error of slopes that come from differences.
_DIFFERENCE_ACCURACY = 1e-9

# The note for each of a Jacobian's masks.
_NOTES = {"corner": CORNER, "rough": ROUGH_SLOPES, "jump": JUMP}


def linearize(op: OperatingPoint, points: Points = None) -> Loop:
    """The closed loop, linearized at an operating point, with these taps (or all) as its points.

    For a model with a sample time the result is discrete, by an exact zero-order hold.
    """
    check_operating_point(op)
    evaluate, model = evaluator_at(op), op.model
    if not model.taps:
        raise InputError("The model has no analysis point. Mark one with tap(name, value).")
    names, n = chosen_points(points, model.taps), evaluate.n
    chosen = [model.taps.index(name) for name in names]
    found = [_slopes(evaluate, evaluate.nominal, chosen)]
    labels = [[*model.states, *names]]
    system = found[0].slopes[[*range(n), *(n + k for k in chosen)]]
    if model.dt:
        held = evaluate.held
        if held:  # Between samples a held tap passes on its held value, whatever reaches it.
            args = evaluate.nominal.copy()
            args[evaluate.gains][held] = 0.0
            args[evaluate.offsets][held] = [op.signals[model.taps[k]] for k in held]
            found.append(_slopes(evaluate, args, chosen + held))
            labels.append(labels[0] + [model.taps[k] for k in held])
        hold(system, evaluate, found[0].slopes, found[-1].slopes[:n], chosen, held)

    notes = list(op.notes)
    for kind, note in _NOTES.items():
        if not any(getattr(jacobian, kind).any() for jacobian in found):
            continue
        places = {
            label: None
            for jacobian, columns in zip(found, labels, strict=True)
            for label, flagged in zip(columns, getattr(jacobian, kind).any(axis=0), strict=True)
            if flagged
        }
        notes.append(note(signals=listing(places)))
    if not np.isfinite(system).all():
        culprits = np.array(labels[0])[~np.isfinite(system).all(axis=0)].tolist()
        raise InputError(
            f"The model gives NaN or infinity just beside the trim, along {listing(culprits)}, so"
            " it cannot be linearized there. Extend the model past that edge, or move the trim."
        )
    accuracy = 0.0 if all(jacobian.exact for jacobian in found) else _DIFFERENCE_ACCURACY
    blocks = system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]
    return Loop(*blocks, names, model.dt, tuple(notes), accuracy=accuracy)


def _slopes(evaluate: Evaluator, args: Array, taps: list[int]) -> Jacobian:
    columns = np.array([*range(evaluate.n), *(evaluate.offsets.start + k for k in taps)])
    return checked_jacobian(evaluate, args, columns)
