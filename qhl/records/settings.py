"""A table's further columns and its units, set against the experiment that is to be fitted."""

import re
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from qhl.errors import InputError, shown
from qhl.model.arrays import Floats, Integers
from qhl.model.experiment import Experiment, check_runnable
from qhl.model.expression import unknown_name
from qhl.model.setup import Setup
from qhl.model.units import SECONDS, UNIT_NAMES, known_unit, size_in, unit_text
from qhl.records.averaged import Records
from qhl.records.counts import Counts

Table = TypeVar("Table", Records, Counts)


def column_key(name: str) -> str:
    """Without case or punctuation, as a table's header is read."""
    return re.sub(r"[\W_]", "", name).lower()


def name_and_unit(cell: str) -> tuple[str, str]:
    """From "time (ns)", "time/ns" or "time_ns"."""
    if found := re.fullmatch(r"(.*?\w)\s*[(\[]([^)\]]*).*", cell[:200], re.DOTALL):
        return found[1], found[2].strip()
    found = re.fullmatch(r"(?i)\s*(time|p1|signal)(?:\s*/\s*|\s+in\s+|[_ ]+)(\S+)\s*", cell[:200])
    is_unit = found and (known_unit(found[2]) or found[2] in ("%", "V", "mV", "uV", "µV"))
    return (found[1], found[2]) if found and is_unit else (cell[:200], "")


def matched(data: Table, experiment: Experiment) -> tuple[Table, Experiment, list[str]]:
    """The table in the experiment's unit; the experiment with a value for each swept name, at which
    results are shown; and notes that say so."""
    notes: list[str] = []
    columns: dict[str, Any] = dict(data.columns)
    time, unit = data.time, experiment.unit
    own = data.units.get("time")
    if own and own not in SECONDS:
        if unit:
            raise InputError(
                f"the column 'time' is in {shown(own)}, which qhl cannot convert to {unit}; "
                "convert it yourself, or leave out time.unit"
            )
        own = None
    if own and unit and own != unit:
        time = time * size_in(own, unit)
        notes.append(
            f"The table's times were converted from {unit_text(own)} to {unit_text(unit)}."
        )
    unit, shown_at = unit or own, {"end": float(time.max())} if "end" in experiment.swept else {}
    texts = [getattr(value, "text", "") for value in experiment.hamiltonian.values()]
    for name in (name for name in experiment.swept if name != "end"):
        key = column_key(name)
        if key not in columns:
            if name not in experiment.settings:
                text = next(text for text in texts if name in text)
                known = [*experiment.parameters, *columns]
                raise InputError(f"hamiltonian: {unknown_name(name, text, known)}")
            continue
        if columns[key].dtype.kind != "f":
            odd = next(
                cell for cell in columns[key].tolist() if not re.fullmatch(r"[-+.\deE]+", cell)
            )
            raise InputError(f"the column {name!r} must hold numbers, but has {shown(odd)}")
        # An expression that gives the name a unit takes the numbers as they stand.
        scaled = re.search(rf"\b{name}\s*\*\s*({'|'.join(UNIT_NAMES)}|µs)\b", " ".join(texts))
        if key in data.units and not known_unit(data.units[key]):
            notes.append(f"The column {name} is taken as it stands, in {shown(data.units[key])}.")
        elif key in data.units and unit and not scaled and size_in(data.units[key], unit) != 1:
            columns[key] = columns[key] * size_in(data.units[key], unit)
            notes.append(
                f"The column {name} was converted from {unit_text(data.units[key])}, with no 2π."
            )
        values = np.unique(columns[key])
        shown_at[name] = float(values[len(values) // 2])
    shown_at |= experiment.settings
    if shown_at:
        at = ", ".join(f"{name} = {value:g}" for name, value in shown_at.items())
        notes.append(f"Coefficients are shown at {at}; [settings] chooses others.")
    data = replace(data, time=time, columns=columns, units={"time": unit} if unit else {})
    if shown_at or unit != experiment.unit:
        experiment = replace(experiment, settings=shown_at, unit=unit)
    return data, experiment, notes


def check_no_columns_needed(experiment: Experiment) -> None:
    """For shots and traces."""
    if "end" in experiment.swept and experiment.mode == "weak":
        raise InputError(
            "hamiltonian: `end` is for separate runs, but each shot here has many records"
        )
    check_runnable(
        replace(experiment, evolution="continuous") if "end" in experiment.swept else experiment
    )


def row_settings(records: Records, setup: Setup) -> tuple[list[dict[str, float]], Integers]:
    """The distinct settings that the experiment's expressions depend on, and each row's."""
    columns: dict[str, Floats] = {
        name: records.time if name == "end" else records.columns[column_key(name)]
        for name in setup.swept
        if name == "end" or column_key(name) in records.columns
    }
    if not columns:
        return [{}], np.zeros(len(records), dtype=int)
    rows, index = np.unique(np.column_stack(list(columns.values())), axis=0, return_inverse=True)
    return [dict(zip(columns, row, strict=True)) for row in rows.tolist()], index


def pooled_columns(records: Records, setup: Setup, first: Integers, group: Integers) -> list[str]:
    """The columns that no expression names, though they tell apart rows that were pooled."""

    def differs(column: Any) -> bool:
        return bool(np.any((column != column[first][group]) & (column == column)))

    used = set(map(column_key, setup.swept))
    return [
        name for name, column in records.columns.items() if name not in used and differs(column)
    ]
