"""`python -m dmsim` is the `dmsim` command."""

from dmsim.cli import main

main()
