"""Reading users' files within limits, writing ours whole, and telling whether one has changed."""

from __future__ import annotations

import codecs
import hashlib
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from glob import glob
from io import BufferedRandom
from pathlib import Path

from dmsim._errors import InputError

MEGABYTE = 10**6


# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def check_file(path: str | os.PathLike[str], limit: int) -> Path:
    """Refuse, without reading it, anything but a regular file of at most `limit` bytes."""
    path = Path(path)
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}. Give the path of a file.")
    if status.st_size > limit:
        raise InputError(
            f"{path} holds {status.st_size / MEGABYTE:.1f} MB, past the limit of "
            f"{limit / MEGABYTE:g} MB. Save only the part that is needed."
        )
    return path


def read_text(path: str | os.PathLike[str], limit: int = 10 * MEGABYTE) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, with plain newlines."""
    path = check_file(path, limit)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive. Save it as CSV or plain text.")
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is damaged {encoding} text. Save it as UTF-8.") from None
        # A code page is not marked, but all agree on the ASCII of names and numbers.
        text = raw.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or plain text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Mostly ASCII text in UTF-16 has a zero in every other byte.
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


class WriteError(InputError):
    """A file could not be written."""


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def atomic(path: Path) -> Iterator[BufferedRandom]:
    """A file that appears at `path` only when it is whole and on the disk."""
    temporary = path.with_name(f".{path.name}.tmp")
    with disk_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(temporary, "w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def relative(path: str | Path, start: str | Path) -> str:
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:  # On another Windows drive.
        return Path(path).as_posix()


def file_hash(path: str | Path) -> str:
    """The file's SHA-256, or empty text if it is no regular file or cannot be read."""
    if not os.path.isfile(path):
        return ""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def changed_files(hashes: Mapping[str, str], root: str | Path) -> list[str]:
    """Those of the files, named relative to `root`, that no longer have their hash."""
    return [name for name, known in hashes.items() if file_hash(Path(root, name)) != known]


def matching_files(pattern: str, folder: Path) -> list[Path]:
    """The files that a name, a folder or a wildcard stands for, but for Python's bytecode."""
    names = glob(pattern.replace("\\", "/"), root_dir=folder, recursive=True)
    matches = [Path(os.path.normpath(folder / name)) for name in names]
    files = [file for path in matches for file in (path, *path.rglob("*"))]
    return [file for file in files if file.is_file() and file.suffix != ".pyc"]
