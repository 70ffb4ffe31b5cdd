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
from qhl.files.joint_counts import counts_from_entries
from qhl.files.run_directory import is_run, open_run
from qhl.files.tables import expecting, has_header, parse_table, records_from_rows
from qhl.files.workbooks import cell_text, parse_workbook
from qhl.model.experiment import Experiment, check_experiment
from qhl.planning.probes import circuit_probes
from qhl.records.averaging import Measured
from qhl.records.shots import Shots
from qhl.records.traces import Traces

MAX_BYTES = 512 * 2**20


def read_data(data: Any, experiment: Experiment | None = None) -> Measured:
    """Measured data as Records, Counts, Shots or Traces, with its times as they stand.

    Args:
        data: The path of a run directory, a table of records or joint counts (CSV, TSV or xlsx), an
            .npz of single shots or voltage traces, or a JSON file with an IBM result or counts. Or
            in Python: a data frame or a mapping of columns or of those arrays, a sampler's result,
            a list of counts dictionaries, or an array of bits (probe, shot, step, qubit).
        experiment: Needed for results, counts and bare arrays, which do not name their probes.

    Returns:
        Records or Counts for a table or counts by time, Shots for bits, and Traces for a
        signal.

    Example:
        >>> qhl.read_data({"probe": "Z0+", "qubit": 0, "time": [1, 2], "p1": [0.25, 1]}).z.tolist()
        [0.5, -1.0]
    """
    if isinstance(data, Measured):
        return data
    swept = getattr(experiment, "swept", ())
    if isinstance(data, str | os.PathLike):
        path = as_path(data, "data")
        if path.is_dir():
            return load_data(open_run(path))
        with located(path), expecting(swept):
            return _read_file(path, experiment)
    with located("data"), expecting(swept):
        return _read_object(data, experiment)


def _read_file(path: Path, experiment: Experiment | None) -> Measured:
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
    if path.suffix.lower() == ".json" or "".join(text[:200].split())[:2] in ('{"', "[{", "{}"):
        from qhl.files.sampler_results import parse_json  # it loads Qiskit

        return _from_result(parse_json(text), experiment)
    return parse_table(text)


def _read_object(source: Any, experiment: Experiment | None) -> Measured:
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
        if np.ndim(source.get("signal", 0)) > 1 and "probes" in source:
            return Traces.from_signal(*map(source.get, ("signal", "probes", "final", "lengths")))  # type: ignore[arg-type]
        if any(has_header([str(name), "qubit", "time", "z"]) for name in source):
            return _from_columns(source)
    if not hasattr(source, "__iter__") and not hasattr(source, "__getitem__"):
        raise InputError(f"must be a path, a table, a result or an array, not {shown(source)}")
    return _from_result(source, experiment)


def _from_result(source: Any, experiment: Experiment | None) -> Measured:
    if (
        isinstance(source, list | tuple)
        and source
        and isinstance(source[0], Mapping)
        and "counts" in source[0]
    ):
        return counts_from_entries(source)
    from qhl.files.sampler_results import check_known_form, shots_from_result

    check_known_form(source)
    return shots_from_result(source, _needed(experiment))


def _from_columns(columns: Mapping[Any, Any]) -> Measured:
    cells = [
        list(own) if np.iterable(own) and not isinstance(own, str) else own
        for own in columns.values()
    ]
    lengths = {len(column) for column in cells if isinstance(column, list)}
    if len(lengths) != 1:
        raise InputError(f"the columns must be equally long, but have {sorted(lengths)} rows")
    cells = [own if isinstance(own, list) else [own] * max(lengths) for own in cells]
    rows = (list(map(cell_text, row)) for row in zip(*cells, strict=True))
    return records_from_rows(iter([(0, list(map(str, columns))), *enumerate(rows)]))


def _needed(experiment: Experiment | None) -> Experiment:
    if experiment is None:
        raise InputError("does not name its probes, so it needs its experiment; use --experiment")
    check_experiment(experiment)
    return experiment
