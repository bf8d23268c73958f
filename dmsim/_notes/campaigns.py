"""Notes that the gate draws from a campaign's result as a whole."""

from dmsim._notes.note import NoteKind

CONTRADICTED = NoteKind(
    "contradicted",
    "warning",
    summary="simulation CONTRADICTED the linear margin",
    remedy="Read the verdict's reason, and look at the runs with `dmsim replay`. Do not rely on "
    "that margin.",
)
INCONCLUSIVE = NoteKind(
    "inconclusive",
    "warning",
    summary="simulation was inconclusive",
    remedy="Read the verdict's reason. The margin rests on the linear model alone.",
)
NOT_SIMULATED = NoteKind(
    "not_simulated",
    "warning",
    summary="the perturbation could not be simulated",
    remedy="Read the verdict's reason. The margin rests on the linear model alone.",
)
MANOEUVRE_LOWERS_MARGIN = NoteKind(
    "manoeuvre_lowers_margin",
    "warning",
    summary="a large manoeuvre leaves less than the linear margin",
    remedy="Judge whether the vehicle can meet a manoeuvre of that size.",
)
NO_REQUIREMENT = NoteKind(
    "no_requirement",
    "warning",
    summary="the campaign has no requirement, so any stable case passes",
    remedy="Add a `[[require]]`.",
)
