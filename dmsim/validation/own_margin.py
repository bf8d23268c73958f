"""What the simulated model's own linearization says of a margin that came from elsewhere.

A simulation tries one perturbation, at one frequency. A more detailed model can bear that out, and
still have far less margin at another frequency, as at a flexible mode.
"""

from __future__ import annotations

from dmsim._notes import Note
from dmsim._notes.simulation import OWN_MARGIN_SMALLER, OWN_MARGIN_UNKNOWN
from dmsim.margins.result import DiskMargin
from dmsim.validation import thresholds as th
from dmsim.validation.experiment import Experiment


def is_smaller(own: DiskMargin, margin: DiskMargin) -> bool:
    """Whether the simulated model has clearly less margin than was claimed."""
    return margin.stable and (not own.stable or own.alpha < (1 - th.SAME_MARGIN) * margin.alpha)


def own_notes(experiment: Experiment) -> list[Note]:
    """Warnings on the simulated model, less those that the validated margin already carries."""
    own, margin, notes = experiment.own_margin, experiment.margin, []
    if experiment.linear_error:
        notes.append(OWN_MARGIN_UNKNOWN(cause=experiment.linear_error))
    if own and is_smaller(own, margin):
        found = f"alpha {own.alpha:.3g}" if own.stable else "no margin, as it is unstable"
        where = f" at {own.frequency:.4g} rad/s" if own.delta else ""
        notes.append(OWN_MARGIN_SMALLER(own=found + where, alpha=margin.alpha))
    for note in own.notes if own else experiment.engine.op.notes:
        if note.level != "info" and note not in margin.notes:
            notes.append(note._prefixed("In the simulated model"))
    return notes
