"""Joint counts, from a table's columns or from Qiskit's counts for each time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qhl.errors import InputError, check_integer, check_number, located, shown
from qhl.model.arrays import Integers
from qhl.model.probes import parse_probe
from qhl.model.terms import check_qubits, factors, parse_term
from qhl.model.units import known_unit
from qhl.records.averaged import AXES, checked_records
from qhl.records.counts import UNREAD, Counts
from qhl.records.settings import column_key, name_and_unit

_FACTOR = re.compile(r"([XYZ])([0-9]{1,9})([+-])")
_NAMED = ("probe", "time", "counts", "basis")


def checked_counts(columns: dict[str, Any], places: Integers, unit: str) -> Counts:
    """From equally long columns. An error names its row as `unit` and its place."""
    none, count = np.zeros(len(places)), columns["count"]
    filled = {
        "qubit": none,
        "z": none,
        "stderr": none,
        "shots": none + 1,
        "basis": ["Z"] * len(none),
    }
    rows = checked_records(columns | filled, places, unit, qiskit_labels=unit != "row")
    if (wrong := (count < 0) | (count != np.rint(count))).any():
        raise InputError(
            f"{unit} {places[wrong.argmax()]}: count must be a whole number of shots, but is "
            f"{count[wrong.argmax()]:g}"
        )
    if not count.any():
        raise InputError("holds no shots")
    qubits, read = len(rows.probes[0].split()), {}
    for place, text in zip(places, columns["outcome"], strict=True):
        if text not in read:
            with located(f"{unit} {place}"):
                read[text] = _outcome(text, qubits)
    axes, bits = np.array([read[text] for text in columns["outcome"]]).transpose(1, 0, 2)
    return Counts(rows.probes, rows.probe_index, rows.time, axes, bits, count)


def counts_from_entries(entries: Sequence[Mapping[str, Any]]) -> Counts:
    """Each has a `probe`, `time` and Qiskit `counts`, and perhaps a `basis` and settings."""
    spelled = {key: name_and_unit(str(key)) for key in entries[0]}
    units = {column_key(name): known_unit(u) or u for name, u in spelled.values() if u}
    entries = [
        {spelled.get(key, (key,))[0]: value for key, value in entry.items()}
        if isinstance(entry, Mapping)
        else entry
        for entry in entries
    ]
    columns: dict[str, list[Any]] = {name: [] for name in ("probe", "time", "outcome", "count")}
    places, settings = [], {name: list[float]() for name in entries[0] if name not in _NAMED}
    for index, entry in enumerate(entries):
        with located(f"entry {index}"):
            if not isinstance(entry, Mapping) or not isinstance(entry.get("counts"), Mapping):
                raise InputError("must have 'probe', 'time', and a dictionary of 'counts'")
            for name in (name for name in ("probe", "time", *settings) if name not in entry):
                raise InputError(f"has no {name!r}")
            probe = parse_probe(entry["probe"])
            axes = _bases(entry.get("basis", "Z"), len(probe.split()))
            for key, count in entry["counts"].items():
                own = (
                    probe,
                    check_number(entry["time"], "time"),
                    _spelled(key, axes),
                    check_integer(count, shown(key), minimum=0),
                )
                for column, cell in zip(columns.values(), own, strict=True):
                    column.append(cell)
                for name, column in settings.items():
                    column.append(check_number(entry[name], str(name)))
                places.append(index)
    if not places:
        raise InputError("holds no shots")
    numbers = {name: np.array(columns[name], dtype=float) for name in ("time", "count")}
    found = checked_counts(columns | numbers, np.array(places), "entry")
    return replace(
        found, columns={column_key(str(n)): np.array(c) for n, c in settings.items()}, units=units
    )


def _bases(given: Any, qubits: int) -> list[str]:
    """One letter for all qubits, or a term such as "X0 Z1" that names each one's."""
    if isinstance(given, str) and given.strip().upper() in ("X", "Y", "Z"):
        return [given.strip().upper()] * qubits
    with located("basis"):
        named = dict(factors(parse_term(given, qubits)))
    return [named.get(qubit, "Z") for qubit in range(qubits)]


def _spelled(key: object, axes: list[str]) -> str:
    """A key of Qiskit's counts, whose last bit is qubit 0's."""
    bits = str(key).replace(" ", "")
    if re.fullmatch(r"0x[0-9a-fA-F]{1,2500}", bits):
        bits = f"{int(bits, 16):0{len(axes)}b}"
    if len(bits) != len(axes) or set(bits) - {"0", "1"}:
        raise InputError(f"the key {shown(key)} is not a string of {len(axes)} zeros and ones")
    return " ".join(f"{axis}{q}{'+-'[int(bits[-1 - q])]}" for q, axis in enumerate(axes))


def _outcome(text: str, qubits: int) -> Integers:
    """Its axes and its bits."""
    word = text.upper().replace("−", "-").replace("–", "-")
    if not word.strip() or _FACTOR.sub("", word).strip():
        raise InputError(
            f"{shown(text)} is not an outcome; give an axis, the qubit and a sign for each qubit "
            "that was read, as in 'Z0+ X1-'"
        )
    found = _FACTOR.findall(word)
    check_qubits([int(qubit) for _, qubit, _ in found], qubits, text)
    read = np.array([[UNREAD], [0]], dtype=np.int8).repeat(qubits, axis=1)
    for axis, qubit, sign in found:
        read[:, int(qubit)] = AXES.index(axis), sign == "-"
    return read
