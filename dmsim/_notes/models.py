"""Notes on a model, its trim and its linearization."""

from dmsim._notes.note import NoteKind

TRIM_NOT_UNIQUE = NoteKind(
    "trim_not_unique",
    "warning",
    summary="the trim is not unique, so it depends on the starting guesses",
    text="The trim is not unique, so it depends on the starting guesses. Pin one more state or"
    " tap with Trim(fix=...).",
    remedy="Pin one more state or tap with `Trim(fix=...)`.",
)
CORNER = NoteKind(
    "corner",
    "warning",
    summary="the trim is on a table breakpoint or a limit, and one side may have less margin",
    text="The trim is on a corner (a table breakpoint or a limit) in {signals}. The mean of "
    "the slopes on the two sides was used; the margin on one side may be smaller.",
    remedy="Trim just to either side of it, to see both margins.",
)
ROUGH_SLOPES = NoteKind(
    "rough_slopes",
    "warning",
    summary="the model is noisy or quantized, so some slopes have few digits",
    text="The model is noisy, finely quantized or has a tiny dead zone in {signals}. Those "
    "slopes are taken over a wider step, and have few digits.",
    remedy="Turn noise and quantizers off for the analysis.",
)
JUMP = NoteKind(
    "jump",
    "warning",
    summary="the model jumps at the trim, which the linear model leaves out",
    text="The model jumps, or has no finite slope, at the trim in {signals}. The linear model "
    "leaves that out, so its margins may not hold.",
    remedy="Smooth the jump, or fly a manoeuvre with `validate` to see what it does.",
)
