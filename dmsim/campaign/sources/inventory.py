"""The hashes of a model's files, kept true while a campaign runs."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Iterable
from pathlib import Path

from dmsim._errors import InputError
from dmsim._files import MEGABYTE, file_hash, relative
from dmsim.campaign.sources.loading import LoadedModel
from dmsim.campaign.sources.tracking import OPAQUE, Opened, imported_files, is_library, named_files

_LARGEST_BUNDLE = 500 * MEGABYTE


def combined_hash(parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


class Inventory:
    """The files that decide a campaign's numbers, named relative to the model's folder `root`.

    `known` are those found by loading the model. Others come to light only when a case reads
    them, and are kept in `late`. A file that the model writes is never one of them.
    """

    def __init__(self, root: str) -> None:
        self.root = root
        self.known: dict[str, str] = {}
        self.late: dict[str, str] = {}
        self._started = time.time()
        self._named: set[Path] = set()
        self._written: set[str] = set()
        self._checked: dict[str, tuple[int, int]] = {}
        self._sent: dict[str, str] | None = None

    def add_model(self, loaded: LoadedModel, opened: Opened, texts: Iterable[str]) -> None:
        """Take in a model's code, what it read while loading, and what it or `texts` name."""
        source = loaded.source
        root = Path(source.folder)
        read = {Path(path) for path in opened.read - opened.written if os.path.isfile(path)}
        code = {path for path in read if path.suffix == ".py"}
        if source.file:
            code.add(root / source.file)
        elif source.module:
            top = root / source.module.partition(".")[0]
            code |= {top.with_suffix(".py"), *(top.rglob("*.py") if is_library(top) else ())}
        code = {path for path in code if path.is_file()}
        code |= imported_files([path for path in code if not is_library(path)], root)
        named = {file for path in code if not is_library(path) for file in named_files(path, texts)}
        self._written |= opened.written
        self._named |= named
        self.add_files(code | read | {path for path in named if path.suffix.lower() in OPAQUE})

    def add_files(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if str(path) not in self._written:
                self.known[relative(path, self.root)] = file_hash(path)

    def add_patterns(self, patterns: Iterable[str], folder: Path) -> None:
        """Take in the files, folders and wildcards that the campaign lists under `files`."""
        from glob import glob

        for pattern in patterns:
            names = glob(pattern.replace("\\", "/"), root_dir=folder, recursive=True)
            matches = [Path(os.path.normpath(folder / name)) for name in names]
            files = [file for path in matches for file in (path, *path.rglob("*"))]
            files = [file for file in files if file.is_file() and file.suffix != ".pyc"]
            if not files:
                raise InputError(f"`files`: nothing in {folder} matches {pattern!r}. Correct it.")
            self.add_files(files)

    def paths(self) -> list[str]:
        return [os.path.normpath(os.path.join(self.root, name)) for name in self.known]

    def bundle(self) -> dict[str, bytes]:
        """The contents of all that workers on another machine may need, by absolute path."""
        paths = [path for path in {*self.paths(), *map(str, self._named)} if not is_library(path)]
        size = sum(map(os.path.getsize, paths))
        if size > _LARGEST_BUNDLE:
            raise InputError(
                f"The model's files hold {size // MEGABYTE} MB, past the limit of "
                f"{_LARGEST_BUNDLE // MEGABYTE} MB that is sent to a cluster. Install the largest, "
                f"{max(paths, key=os.path.getsize)}, on the workers as part of a package."
            )
        contents = {path: Path(path).read_bytes() for path in paths}
        self._sent = {path: hashlib.sha256(data).hexdigest() for path, data in contents.items()}
        return contents

    def observe(self, opened: Opened) -> None:
        """Take in what some cases opened, and refuse their work if a file has changed."""
        self._written |= opened.written
        for path in opened.written:
            self.late.pop(relative(path, self.root), None)
        for path in sorted(opened.read - self._written):
            name = relative(path, self.root)
            expected = self.known.get(name) or self.late.get(name)
            if self._sent is not None and path in self._sent:
                found = self._sent[path]
            elif os.path.isfile(path):
                status = os.stat(path)
                if self._checked.get(path) == (status.st_mtime_ns, status.st_size):
                    continue
                if not expected and self._started <= status.st_mtime <= time.time() + 5:
                    continue  # A program that the model calls has written it.
                self._checked[path] = (status.st_mtime_ns, status.st_size)
                found = file_hash(path)
            else:
                found = ""
            if expected and found != expected:
                raise InputError(
                    f"{path} changed during the run, which has stopped so that two models are not "
                    "mixed. Run the same command to start anew, or restore the file to resume."
                )
            if found and not expected:
                self.late[name] = found
