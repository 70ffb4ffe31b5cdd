"""NumPy archives, read without unpickling and without trusting their sizes."""

import io
import logging
import math
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from qhl.errors import InputError, shown, suggestion
from qhl.machine import require_memory
from qhl.records.shots import Shots
from qhl.records.traces import Traces

MAX_UNPACKED = 2 * 2**30
_SHOT_ARRAYS = ("bits", "signal", "probes", "final", "lengths")
_log = logging.getLogger("qhl.reading")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, TokenError, EOFError, OSError, ValueError),
    *(NotImplementedError, RuntimeError, SyntaxError, TypeError, OverflowError),
)


def read_arrays(path: Path, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the named arrays that the archive holds."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.lower().removesuffix(".npy"): member for member in archive.namelist()}
            return {name: _read(archive, members[name]) for name in names if name in members}
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except _DAMAGE as error:
        raise InputError(f"is not a readable .npz archive ({error})") from None


def archive_bytes(*, compressed: bool = False, **arrays: Any) -> bytes:
    buffer = io.BytesIO()
    (np.savez_compressed if compressed else np.savez)(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def read_shots(path: Path) -> Shots | Traces:
    arrays = read_arrays(path, _SHOT_ARRAYS)
    for name in ("signal" if "signal" in arrays else "bits", "probes"):
        if name not in arrays:
            raise InputError(
                f"has no array {name!r}; single shots need 'bits' and 'probes', and voltage traces "
                "'signal' and 'probes'"
            )
    probes = np.atleast_1d(arrays["probes"])
    if probes.dtype.kind not in "SU" or probes.ndim != 1:
        raise InputError("probes: must be a list of strings")
    names = [p.decode(errors="replace") if isinstance(p, bytes) else p for p in probes.tolist()]
    if "bits" not in arrays:
        with zipfile.ZipFile(path) as archive:
            others = {name.lower().removesuffix(".npy") for name in archive.namelist()} - set(
                arrays
            )
        for name in sorted(others):
            hint = suggestion(name, _SHOT_ARRAYS)
            _log.warning("Ignored the array %s%s", shown(name), f"; {hint}" if "?" in hint else ".")
        return Traces.from_signal(arrays["signal"], names, *map(arrays.get, ("final", "lengths")))
    return Shots.from_bits(arrays["bits"], names)


def is_numpy_archive(path: Path) -> bool:
    if path.suffix.lower() == ".npz":
        return True
    with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())
    return False


def read_npy(file: IO[bytes], name: str) -> Any:
    """One array, whose header is checked before any memory is taken."""
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    except _DAMAGE as error:
        raise InputError(f"{name}: is not a readable array ({error})") from None
    if dtype.hasobject:
        raise InputError(
            f"{name}: holds pickled Python objects, which qhl does not load; save it as plain "
            "numbers or strings, as with np.array(probes, dtype=str)"
        )
    size = math.prod(shape) * max(dtype.itemsize, 1)
    if size > MAX_UNPACKED:
        raise InputError(f"{name}: unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB")
    require_memory(2 * size, name, "save the bits as uint8")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read(archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as file:
        return read_npy(file, member)
