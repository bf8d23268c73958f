"""The kinds of requirement, one to a file."""

from collections.abc import Mapping
from typing import Any

from dmsim._errors import check_names
from dmsim.requirements.base import Analysis, Requirement
from dmsim.requirements.disk import DiskRequirement

__all__ = ["Analysis", "Requirement", "parse_requirement"]

_KINDS: dict[str, type[Requirement]] = {"disk": DiskRequirement}


def parse_requirement(keys: Any) -> Requirement:
    """The requirement that one `[[require]]` table asks for."""
    kind = str(keys.get("kind", "disk")) if isinstance(keys, Mapping) else "disk"
    check_names("kind of requirement", [kind], _KINDS)
    return _KINDS[kind].model_validate(keys)
