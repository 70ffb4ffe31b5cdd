"""Any file of measured data, recognised by its content."""

from pathlib import Path

from qhl.errors import located
from qhl.files.arrays import read_shots
from qhl.files.disk import StrPath, decode, read_bytes
from qhl.files.run_directory import load_data, open_run
from qhl.files.tables import parse_table
from qhl.records.averaged import Records
from qhl.records.shots import Shots

MAX_BYTES = 512 * 2**20


def read_data(path: StrPath) -> Records | Shots:
    """The data in a run directory, a table of averaged records, or an .npz of single shots."""
    path = Path(path)
    if path.is_dir():
        return load_data(open_run(path))
    with located(path):
        if path.suffix.lower() == ".npz":
            return read_shots(path)
        return parse_table(decode(read_bytes(path, MAX_BYTES)))
