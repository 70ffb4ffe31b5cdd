"""Measured data in any form that users have: files, recognised by their content, and objects."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qhl.errors import InputError, located, shown
from qhl.files.arrays import is_numpy_archive, read_shots
from qhl.files.batches import load_data
from qhl.files.disk import as_path, decode, read_bytes
from qhl.files.run_directory import is_run, open_run
from qhl.files.sampler_results import parse_result, shots_from_result
from qhl.files.tables import has_header, parse_table, records_from_rows
from qhl.files.workbooks import cell_text, parse_workbook
from qhl.model.experiment import Experiment, check_experiment
from qhl.planning.probes import circuit_probes
from qhl.records.averaged import Records
from qhl.records.shots import Shots

MAX_BYTES = 512 * 2**20


def read_data(data: Any, experiment: Experiment | None = None) -> Records | Shots:
    """Measured data as Records or Shots.

    Args:
        data: The path of a run directory, a record table (CSV, TSV or xlsx), an .npz of single
            shots, or a JSON file with an IBM result or counts. Or in Python: a data frame or a
            mapping of columns, a sampler's result, a list of counts dictionaries, or an array of
            bits (probe, shot, step, qubit).
        experiment: Needed for results, counts and bare arrays, which do not name their probes.
    """
    if isinstance(data, Records | Shots):
        return data
    if isinstance(data, str | os.PathLike):
        path = as_path(data, "data")
        if path.is_dir():
            return load_data(open_run(path))
        with located(path):
            return _read_file(path, experiment)
    with located("data"):
        return _read_object(data, experiment)


def _read_file(path: Path, experiment: Experiment | None) -> Records | Shots:
    if is_numpy_archive(path):
        if is_run(path.parent.parent) and path.parent.name == "shots":
            raise InputError(f"is part of a run; give its directory, {path.parent.parent}")
        return read_shots(path)
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return parse_workbook(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or protected Excel file; save it as .xlsx or .csv")
    if content.startswith(b"\x93NUMPY"):
        raise InputError("is one array; save shots with np.savez(file, bits=…, probes=…)")
    text = decode(content)
    if not text.strip():
        raise InputError("is empty")
    if path.suffix.lower() == ".json" or "".join(text[:200].split())[:2] in ('{"', "[{"):
        return parse_result(text, _needed(experiment))
    return parse_table(text)


def _read_object(source: Any, experiment: Experiment | None) -> Records | Shots:
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, np.ndarray):
        return Shots.from_bits(source, circuit_probes(_needed(experiment)))
    if hasattr(source, "columns") and hasattr(source, "reset_index"):  # a data frame
        frame = source.reset_index() if any(source.index.names) else source
        return _from_columns({name: frame[name].tolist() for name in frame.columns})
    if isinstance(source, Mapping):
        if "bits" in source and "probes" in source:
            return Shots.from_bits(source["bits"], source["probes"])
        if any(has_header([str(name), "qubit", "time", "z"]) for name in source):
            return _from_columns(source)
    if not hasattr(source, "__iter__") and not hasattr(source, "__getitem__"):
        raise InputError(f"must be a path, a table, a result or an array, not {shown(source)}")
    return shots_from_result(source, _needed(experiment))


def _from_columns(columns: Mapping[Any, Any]) -> Records:
    lengths = {len(column) for column in columns.values() if np.ndim(column)}
    if len(lengths) != 1:
        raise InputError(f"the columns must be equally long, but have {sorted(lengths)} rows")
    length = lengths.pop()
    cells = [column if np.ndim(column) else [column] * length for column in columns.values()]
    rows = (list(map(cell_text, row)) for row in zip(*cells, strict=True))
    return records_from_rows(iter([(0, list(map(str, columns))), *enumerate(rows)]))


def _needed(experiment: Experiment | None) -> Experiment:
    if experiment is None:
        raise InputError("does not name its probes, so it needs its experiment; use --experiment")
    check_experiment(experiment)
    return experiment
