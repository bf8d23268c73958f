"""Libraries that are installed only on request."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

from dmsim._errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module}, which could not be imported ({error}). Install it "
            f"with: pip install 'dmsim[{extra}]', or from a checkout: pip install '.[{extra}]'"
        ) from None
