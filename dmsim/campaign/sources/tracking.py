"""Which files a model depends on: those that it is seen to read, and those that its code names."""

from __future__ import annotations

import ast
import functools
import importlib.util
import os
import re
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

# Compiled libraries read these without Python seeing it, so naming one counts as reading it.
OPAQUE = {".dll", ".dylib", ".fmu", ".h5", ".hdf5", ".mat", ".nc", ".parquet", ".so", ".xml"}

_SYSTEM = ("/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share", "/var/cache", "/System")
_CACHES = ("~/.cache", "~/.config", "~/.matplotlib", "~/Library/Caches")
_LIBRARIES = tuple(
    os.path.join(form(os.path.expanduser(folder)), "")
    for folder in (sysconfig.get_path("stdlib"), str(Path(__file__).parents[2]), *_SYSTEM, *_CACHES)
    for form in (os.path.abspath, os.path.realpath)
)
_INSTALLED = re.compile(r"(site|dist)-packages|\.(dist|egg)-info")
_WRITING = os.O_WRONLY | os.O_RDWR


def is_library(path: str | os.PathLike[str]) -> bool:
    """Whether a file belongs to Python, an installed package or the system, not to the user."""
    text = os.fspath(path)
    return text.startswith(_LIBRARIES) or _INSTALLED.search(text) is not None


@dataclass
class Opened:
    """The absolute paths of the user's files that some code opened."""

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)


_watching = threading.local()


def _on_event(event: str, arguments: tuple) -> None:
    if event != "open" or (opened := getattr(_watching, "opened", None)) is None:
        return
    if isinstance(arguments[0], int) or is_library(
        path := os.path.abspath(os.fsdecode(arguments[0]))
    ):
        return
    if arguments[2] & _WRITING:
        opened.written.add(path)
    elif path.endswith(".pyc"):
        with suppress(ValueError):
            opened.read.add(importlib.util.source_from_cache(path))
    else:
        opened.read.add(path)


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_on_event)


@contextmanager
def watching(opened: Opened) -> Iterator[None]:
    """Record in `opened` the files that this thread opens."""
    _install_hook()
    outer, _watching.opened = getattr(_watching, "opened", None), opened
    try:
        yield
    finally:
        _watching.opened = outer


@functools.lru_cache(maxsize=64)
def _nodes(source: bytes) -> list[ast.AST]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return []
    kinds = (ast.Import, ast.ImportFrom, ast.Constant, ast.JoinedStr)
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imported_files(files: Iterable[Path], root: Path) -> set[Path]:
    """`files`, and the modules under `root` that they import, even inside a function."""
    found, waiting = set(), list(files)
    while waiting:
        file = waiting.pop()
        if file in found or not file.is_file():
            continue
        found.add(file)
        for node in _nodes(file.read_bytes()):
            if isinstance(node, ast.Import):
                base, names = root, [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = Path(os.path.normpath(file.joinpath(*[".."] * node.level)))
                base = base if node.level else root
                names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
            else:
                continue
            for name in names:
                place = base
                for part in filter(None, name.split(".")):
                    place /= part
                    waiting += [place / "__init__.py", place.with_name(f"{part}.py")]
    return found


def named_files(code: Path, texts: Iterable[str] = ()) -> set[Path]:
    """The files near a module that its strings, or `texts`, could name.

    This errs towards too many. It finds data that only some cases read, for sending to a cluster.
    """
    words = set(texts)
    for node in _nodes(code.read_bytes()):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            words.add(re.sub(r"\{[^}]*\}|%\d*[ds]", "*", node.value))
        elif isinstance(node, ast.JoinedStr):
            words.add("".join(str(getattr(p, "value", "")) if isinstance(p, ast.Constant) else "*"
                              for p in node.values))  # fmt: skip
    words = {word for word in words if re.fullmatch(r"[\w.*][\w .+*/()-]{0,200}", word)}
    patterns = {word for word in words if re.search(r"\*.*\.\w+$", word) and "**" not in word}
    plain = {word for word in words if "*" not in word and word.strip("./")}
    plain |= {f"{word}.py" for word in plain} | {code.stem + w for w in plain if w[0] == "."}

    near = {code.parent}
    wider = {code.parent.parent, Path.cwd()}
    for _ in range(3):
        near |= {
            base / word for base in near | wider for word in plain if os.path.isdir(base / word)
        }
    found = {base / word for base in near | wider for word in plain}
    found |= {match for base in near for pattern in patterns for match in base.glob(pattern)}
    return {Path(os.path.normpath(path)) for path in found if os.path.isfile(path)}
