"""`dmsim init`: a workspace with the example models and campaigns."""

import shutil
from pathlib import Path
from typing import Annotated

import typer

import dmsim
from dmsim._text import printable


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The workspace to make or fill.")],
) -> None:
    """Copy the example models and campaigns into a workspace. No file is overwritten."""
    package = Path(dmsim.__file__).parent
    # A wheel carries the examples. In an editable install they are still in the checkout.
    examples = package / "_examples" if (package / "_examples").is_dir() else package.parent
    sources = [
        path
        for kind in ("models", "campaigns")
        for path in sorted((examples / kind).rglob("*"))
        if path.is_file() and "__pycache__" not in path.relative_to(examples).parts
    ]
    copied = 0
    for source in sources:
        target = folder / source.relative_to(examples)
        if target.exists() or target.is_symlink():
            typer.echo(printable(f"Kept {target}, which already exists."))
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
        copied += 1
    typer.echo(printable(f"Copied {copied} files to {folder}. In that folder, try:"))
    typer.echo("  dmsim run campaigns/f16_envelope.toml")
