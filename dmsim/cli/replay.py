"""`dmsim replay`: one stored case, simulated again."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from dmsim._errors import InputError
from dmsim._files import KeptElsewhere, atomic
from dmsim._text import printable
from dmsim.cli.results import ResultFile

_FORMATS = (".png", ".svg", ".pdf", ".nc")


def replay(
    result: ResultFile,
    values: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="Choose the case by its parameters."),
    ] = None,
    case: Annotated[int | None, typer.Option(help="Choose the case by its number.")] = None,
    analysis: Annotated[
        str | None, typer.Option(help="Whose perturbation; by default, the least margin's.")
    ] = None,
    scale: Annotated[float, typer.Option(help="Multiplies the perturbation.")] = 1.05,
    size: Annotated[float, typer.Option(help="Multiplies the campaign's manoeuvre.")] = 1.0,
    duration: Annotated[float | None, typer.Option(help="Seconds to simulate.")] = None,
    signal: Annotated[
        list[str] | None, typer.Option(help="A signal to draw; may be repeated.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="The model, if it has moved.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A figure (.png, .svg, .pdf) or a dataset (.nc).")
    ] = None,
) -> None:
    """Simulate one stored case with its perturbation: by default, the worst.

    This runs the model's code that the result names.
    """
    from dmsim._names import expanded
    from dmsim.campaign import replay as replaying
    from dmsim.results.netcdf import is_result, write_result
    from dmsim.results.reader import Stored

    if values and case is not None:
        raise InputError("Choose the case by its parameters or by --case, not by both.")
    if out is not None and out.suffix.lower() not in _FORMATS:
        raise InputError(f"--out must end in one of {', '.join(_FORMATS)}, not be {out}.")
    if out is not None and is_result(out):
        raise InputError(f"{out} is a campaign's result. Choose another --out.")
    stored = Stored(result)
    case, analysis = replaying.choose(
        stored, stored.find(_pairs(values)) if values else case, analysis
    )
    run = replaying.replay(
        stored,
        case,
        analysis,
        scale=scale,
        size=size,
        duration=duration,
        model=model,
        warn=_warn,
    )
    drawn = expanded("signal", signal or stored.analyses[analysis], list(map(str, run.data_vars)))
    plain = re.sub(r"\W+", "_", analysis.removesuffix("]"))
    out = out or result.with_name(f"{result.stem}-case{case}-{plain}-x{scale:g}.png")
    title = f"{stored.label(case)}\n{analysis} at {scale:g} times its perturbation"
    title += f", manoeuvre times {size:g}" * (size != 1) + f": {run.attrs['outcome']}"
    try:
        if out.suffix.lower() == ".nc":
            write_result(run.rename({n: str(n).replace("/", "_") for n in run.data_vars}), out)
        else:
            _draw(run, list(drawn), title, out)
    except KeptElsewhere as error:
        _warn(str(error))
        out = error.kept
    typer.echo(printable(f"{title}\n{stored.margin(case, analysis)}\nWrote {out}"))


def _warn(text: str) -> None:
    typer.echo(f"Warning: {printable(text)}", err=True)


def _pairs(words: list[str]) -> dict[str, str]:
    """NAME=VALUE words, which may be pasted from the summary with their commas.

    The comma in a name such as inertia[0,1] parts nothing.
    """
    pairs = [
        part.partition("=")
        for word in words
        for part in re.split(r",(?![\d, ]*\])\s*(?=(?:[^,=]|,(?=[\d, ]*\]))+=|$)", word)
        if part
    ]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"Choose a case as NAME=VALUE, such as speed=400, not {name!r}.")
    return {name.strip().replace(", ", ","): value.strip() for name, _, value in pairs}


def _draw(run: Any, signals: list[str], title: str, out: Path) -> None:
    from matplotlib.figure import Figure

    from dmsim.report.figures.simulations import plot_run

    figure = Figure(figsize=(9, 1.2 + 2.2 * len(signals)), layout="constrained")
    axes = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
    for name, ax in zip(signals, axes, strict=True):
        plot_run(run, [name], ax=ax)
        ax.set_title("", loc="right")  # The outcome is in the figure's title.
        ax.label_outer()
    figure.suptitle(title, parse_math=False)
    with atomic(out) as file:
        figure.savefig(file, format=out.suffix[1:].lower(), dpi=130)
