"""The `dmsim` command. Each subcommand imports its libraries itself, so that help is instant."""

import gc
import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import dmsim
from dmsim._errors import InputError
from dmsim._text import printable
from dmsim.cli.init import init
from dmsim.cli.margin import margin
from dmsim.cli.replay import replay
from dmsim.cli.results import check, report, show
from dmsim.cli.run import run


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Bad input ends with its message and status 2, not with a traceback."""
        try:
            return super().invoke(ctx)
        except InputError as error:
            message = str(error)
        except BrokenPipeError:
            raise
        except OSError as error:
            message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        typer.echo(f"Error: {printable(message)}", err=True)
        raise typer.Exit(2)


app = typer.Typer(
    cls=_Commands,
    name="dmsim",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (init, run, show, check, report, replay, margin):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"dmsim {dmsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Disk margins of nonlinear models, confirmed in simulation, over a whole envelope."""


def main() -> None:
    # The matrices are small, and a pool of BLAS threads costs more to start than it saves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing makes many objects and little garbage, and none needs collecting at exit.
    gc.set_threshold(100_000)
    try:
        app(prog_name="dmsim")
    finally:
        gc.freeze()
