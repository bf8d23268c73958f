"""The command line: arguments in, one library call, text out."""

from dmsim.cli.app import main

__all__ = ["main"]
