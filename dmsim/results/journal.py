"""Finished work on disk, so that no interruption loses it and no new run destroys it."""

from __future__ import annotations

import json
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from dmsim._errors import InputError
from dmsim._files import InUse, atomic, disk_errors, move, relative
from dmsim.results.batch_file import DAMAGE, read_batch, write_batch
from dmsim.results.pieces import OnDemand
from dmsim.results.records import Batch


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Refuse a second run on the same output. The lock ends with its process, however that ends."""
    import filelock

    lock = filelock.FileLock(out.with_name(f".{out.name}.lock"))
    with disk_errors(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another run is already writing {out}. Wait for it, or choose another --out."
            ) from None
    try:
        yield
    finally:
        lock.release()


def _folder(out: Path) -> Path:
    return out.with_name(f"{out.name}.parts")


def written_by_run(out: Path, path: Path) -> bool:
    """Whether a file is this result, or one that was moved aside, or belongs to either."""
    names = rf"\.?{re.escape(out.stem)}(\.\d{{8}}-[\d-]+)?\.(html|nc(\.lock|\.parts/.*)?)"
    return re.fullmatch(names, relative(path, out.parent)) is not None


def move_aside(out: Path, keeping: Journal | None = None) -> Path | None:
    """Rename a result, with its dashboard and its batches, but for those of the run in `keeping`.

    Returns the first that was moved, or `out` itself if another program holds it in place.
    """

    def family(result: Path) -> list[Path]:
        return [result, result.with_suffix(".html"), _folder(result)]

    present = [path for path in family(out)[: 2 if keeping else 3] if os.path.lexists(path)]
    if not present:
        return None
    stamp = time.strftime("%Y%m%d-%H%M%S", time.localtime(present[0].lstat().st_mtime))
    names = (f"{out.stem}.{stamp}{f'-{n}' if n > 1 else ''}{out.suffix}" for n in count(1))
    free = next(
        name for name in names if not any(map(os.path.lexists, family(out.with_name(name))))
    )
    moves = dict(zip(family(out), family(out.with_name(free)), strict=True))
    with disk_errors(out):
        for path in set(_folder(out).glob("*-*")) - set(keeping.files()) if keeping else ():
            moves[_folder(out)].mkdir(exist_ok=True)
            move(path, moves[_folder(out)] / path.name)
        # The batches go first: even if the result is in use, they must not join another run's.
        if _folder(out) in present:
            move(_folder(out), moves[_folder(out)])
        if out in present:
            try:
                move(out, moves[out])
            except InUse:
                return out
        if (page := out.with_suffix(".html")) in present:
            with suppress(InUse):  # `dmsim report` can make it again.
                move(page, moves[page])
    return next((moves[path] for path in present if not os.path.lexists(path)), None)


def batch_key(attrs: Mapping[str, Any]) -> str:
    """What the batches of the result with these attributes are filed under."""
    return attrs.get("batch_key") or attrs.get("fingerprint", "")


class Journal:
    """The batches of an unfinished run: one file each, in a folder beside the result.

    They are numbered as they are written, so that a later one can replace an earlier one's cases.
    """

    def __init__(self, out: Path, key: str) -> None:
        self._folder = _folder(out)
        self._prefix = key[:24]
        self._files = self._folder / f"{self._prefix}-files.json"
        self._next: int | None = None

    def exists(self, of_any_run: bool = False) -> bool:
        return any(self._folder.glob("*.npz" if of_any_run else f"{self._prefix}-*.npz"))

    def files(self) -> list[Path]:
        return list(self._folder.glob(f"{self._prefix}-*"))

    def start_from(
        self, batches: Iterable[tuple[str, Batch]], hashes: Mapping[str, str | None]
    ) -> None:
        """Begin with another run's work. It counts only once the hashes are written, at the end."""
        with disk_errors(self._folder):
            for path in (self._files, *self.files()):
                path.unlink(missing_ok=True)
        for phase, batch in batches:
            self.write(phase, batch)
        self.write_model_files(hashes)

    def model_files(self) -> dict[str, str | None] | None:
        """The hashes of the files that the batches came from; None if their list is damaged."""
        try:
            return json.loads(self._files.read_bytes())
        except (OSError, ValueError):
            return None

    def write_model_files(self, hashes: Mapping[str, str | None]) -> None:
        with atomic(self._files) as file:
            file.write(json.dumps(hashes).encode())

    def _batches(self) -> list[tuple[int, str, Path]]:
        """Each batch's number, phase and file, in order. The first release gave no numbers."""
        pattern = re.compile(r"-(?:(\d+)-)?([a-z]+)-\d+\.npz$")
        found = ((pattern.search(path.name), path) for path in self.files())
        return sorted((int(name[1] or 0), name[2], path) for name, path in found if name)

    def write(self, phase: str, batch: Batch) -> OnDemand:
        if self._next is None:
            self._next = 1 + max((number for number, _, _ in self._batches()), default=0)
        path = self._folder / f"{self._prefix}-{self._next:06}-{phase}-{batch['key'][0]}.npz"
        self._next += 1
        # Waiting for the disk would hold up every worker. If a power cut tears the file, its
        # checksum shows that, and its cases are run again.
        temporary = path.with_name(f".{path.name}.tmp")
        with disk_errors(path):
            self._folder.mkdir(parents=True, exist_ok=True)
            try:
                with open(temporary, "wb") as file:
                    saved = write_batch(file, path, batch)
                os.replace(temporary, path)
            finally:
                temporary.unlink(missing_ok=True)
        return saved

    def read(self) -> Iterator[tuple[str, Batch, OnDemand | None]]:
        """Each batch as `Collection.add` takes it. A damaged one is passed over, and run again."""
        for _, phase, path in self._batches():
            try:
                batch, saved = read_batch(path)
            except DAMAGE:
                continue
            yield phase, batch, saved

    def remove(self) -> None:
        with suppress(OSError):
            shutil.rmtree(self._folder)
