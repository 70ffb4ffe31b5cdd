"""NumPy archives, read without unpickling and without trusting their sizes."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qhl.errors import InputError
from qhl.machine import require_memory
from qhl.records.shots import Shots

MAX_UNPACKED = 4 * 2**30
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
    except _DAMAGE as error:
        raise InputError(f"is not a readable .npz archive ({error})") from None


def archive_bytes(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def read_shots(path: Path) -> Shots:
    arrays = read_arrays(path, ("bits", "probes"))
    for name in ("bits", "probes"):
        if name not in arrays:
            raise InputError(f"has no array {name!r}; single shots need 'bits' and 'probes'")
    probes = np.atleast_1d(arrays["probes"])
    if probes.dtype.kind not in "SU" or probes.ndim != 1:
        raise InputError("probes: must be a list of strings")
    names = [p.decode(errors="replace") if isinstance(p, bytes) else p for p in probes.tolist()]
    return Shots.from_bits(arrays["bits"], names)


def _read(archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{member}: holds pickled Python objects, which qhl does not load; save it as plain "
            "numbers or strings, as with np.array(probes, dtype=str)"
        )
    size = math.prod(shape) * max(dtype.itemsize, 1)
    if size > MAX_UNPACKED:
        raise InputError(f"{member}: unpacks to more than the limit of {MAX_UNPACKED >> 30} GiB")
    require_memory(2 * size, member, "save the bits as uint8")
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)
