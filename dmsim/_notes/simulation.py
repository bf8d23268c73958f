"""Notes on a measurement or a validation in the nonlinear simulation."""

from dmsim._notes.note import NoteKind

UNRESOLVED_MODE = NoteKind(
    "unresolved_mode",
    "warning",
    summary="a lightly damped mode lies between the measured frequencies",
    text="A mode near {frequency:.4g} rad/s is too lightly damped for the tones to resolve, so"
    " the margin may be far smaller there. Measure a narrow band with more tones.",
    remedy="Measure a narrow band around it, with more `tones`.",
)
LARGE_PULSE = NoteKind(
    "large_pulse",
    "warning",
    summary="the simulation needed a larger test pulse than usual",
    text="This took a pulse {factor:,.0f} times the usual size. A dead zone or quantizer may "
    "open the loop for smaller signals.",
    remedy="Look for a dead zone or a quantizer, and judge what the loop does inside it.",
)
DRIFT_REMOVED = NoteKind(
    "drift_removed",
    "info",
    summary="the trim's own drift was taken out of the simulation",
    text="The trim's own drift in {states} was taken out.",
    remedy="None. The verdict is for the point that was analysed, not for where it drifts to.",
)
