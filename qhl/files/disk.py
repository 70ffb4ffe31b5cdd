"""Reads that are bounded, and writes that either happen whole or not at all."""

import codecs
import gzip
import json
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import charset_normalizer
import filelock

from qhl.errors import InputError, QhlError, located, shown

StrPath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251"]
# Text that differs from ASCII only in how it looks.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u2007\u3000", " ")
    | dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", None)
)


def as_path(value: object, place: str) -> Path:
    """With ~ expanded, as a shell would."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{place}: must be a path, not {shown(value)}")
    return Path(os.path.expanduser(value))


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unpacked if it is gzipped. More than `limit` bytes are refused."""
    too_large = InputError(f"is larger than the limit of {limit // 2**20:,} MiB for its kind")
    try:
        if path.is_file() and path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            content = (gzip.GzipFile(fileobj=file) if zipped else file).read(limit + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"is a damaged gzip file ({error})") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(content) > limit:
        raise too_large
    return content


def decode(content: bytes) -> str:
    """Text in any common encoding, with plain newlines, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:2000]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"is not valid {encoding} at byte {error.start}") from None
        # All that qhl reads as data is ASCII, so a wrong guess can only spoil a comment.
        guess = charset_normalizer.from_bytes(content[:200_000], cp_isolation=_CODE_PAGES).best()
        text = content.decode(guess.encoding if guess else "cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError("is not a text file")
    text = text.rstrip("\0\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return plain_text(text)


def plain_text(text: str) -> str:
    return text if text.isascii() else text.translate(_LOOKALIKES)


def write_atomically(path: Path, content: bytes | str) -> None:
    """After a crash or a full disk, the file is the old one or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise QhlError(f"{path}: cannot be written: {error.strerror}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # not every system can flush a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_folder(folder: Path) -> None:
    """Refuse an output folder that could not be made or written."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir():
        raise InputError(f"{folder}: cannot be the output folder, because {existing} is a file")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: cannot be the output folder, because it is not writable")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other qhl processes out of the folder. The lock dies with its process."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / ".lock", timeout=0):
            yield
    except filelock.Timeout:
        raise QhlError(f"{folder}: another qhl process is working here; wait for it") from None


def read_json(path: Path) -> dict[str, Any]:
    with located(path):
        try:
            document = json.loads(read_bytes(path, 64 * 2**20))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON ({error})") from None
        if not isinstance(document, dict):
            raise InputError("is not a file that qhl wrote")
    return document


def write_json(path: Path, document: Any) -> None:
    write_atomically(
        path, json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    )
