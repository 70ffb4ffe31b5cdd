"""Tables of averaged records or joint counts: read as people save them, and written plainly."""

import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from qhl.errors import InputError, shown, suggestion
from qhl.files.joint_counts import checked_counts
from qhl.files.numbers import decimal_mark, parse_numbers
from qhl.model.arrays import Floats
from qhl.model.units import HERTZ, known_unit
from qhl.records.averaged import AXES, Records, checked_records
from qhl.records.counts import Counts
from qhl.records.settings import column_key, name_and_unit

REQUIRED = ("probe", "qubit", "time", "z")
COUNTED = ("probe", "time", "outcome", "count")
# Each may stand in the place of z. Beside it, it is a column like any other.
VALUES = ("z", "p1", "signal")
COLUMNS = (*REQUIRED, "p1", "signal", "stderr", "shots", "basis", "outcome", "count")
_UNNAMED = ("", "index", "unnamed0")
_SHARES = {"": 1.0, "%": 0.01, "percent": 0.01}
_VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "µV": 1e-6, "μV": 1e-6}
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000
HEADER_WITHIN = 1000

_SEPARATORS = (",", ";", "\t", "|", " ")
_PROBE = re.compile(r"(?:[XYZxyz][0-9]+[+-]\s*)+")
_WORD = re.compile(rf'"([^"]*)"|({_PROBE.pattern}|\S+)')
_log = logging.getLogger("qhl.reading")

Row = tuple[int, Sequence[str]]
_swept: ContextVar[tuple[str, ...]] = ContextVar("swept", default=())


@contextmanager
def expecting(names: Iterable[str]) -> Iterator[None]:
    """Tables read inside have these further columns, which an experiment names."""
    token = _swept.set(tuple(map(column_key, names)))
    try:
        yield
    finally:
        _swept.reset(token)


def parse_table(text: str) -> Records | Counts:
    """Records from delimited text. The header reveals the separator."""
    lines = text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]
    best: tuple[int, int, str] = (0, 0, ",")
    for number, line in enumerate(lines):
        if "probe" in line.lower() or "qubit" in line.lower() or "time" in line.lower():
            for separator in _SEPARATORS:
                cells = next(_split(_uncommented(line[:100_000]), separator, 0, strict=False))[1]
                found = len(set(map(_column_name, cells)) & set(COLUMNS))
                # Prose splits into words too, so a real separator is the better witness.
                found += 10 * has_header(cells) * (1 + (separator != " "))
                best = max(best, (found, -number, separator))
    _, start, separator = best
    body = _uncommented(text.split("\n", -start)[-1])
    above = [(number + 1, [line]) for number, line in enumerate(lines[:-start])]
    return records_from_rows(_split(body, separator, -start), above)


def has_header(cells: Sequence[str]) -> bool:
    names = set(map(_column_name, cells))
    return set(COUNTED) <= names or (set(REQUIRED[:3]) <= names and not names.isdisjoint(VALUES))


def records_from_rows(rows: Iterator[Row], above: Sequence[Row] = ()) -> Records | Counts:
    """Records from numbered rows of text, of which the first is the header."""
    for number, cells in above:
        if re.match(rf'[\s",;|\d]*{_PROBE.pattern}["\s]*[,;|\t]\s*"?\d', ",".join(cells)):
            raise InputError(f"row {number}: holds data, but stands above the header")
    header_row, header = next(rows, (1, []))
    names = [_column_name(cell) for cell in header]
    value = _check_header(names, header, header_row)
    places = {name: names.index(name) for name in names if name not in _UNNAMED}
    units = {name: _column_unit(header[place]) for name, place in places.items()}
    table: dict[str, list[str]] = {name: [] for name in places}
    numbers, comments, shift = list[int](), 0, None
    for number, cells in rows:
        if not any(cells):
            continue
        if cells[0].startswith(("#", "%", "//")):
            comments += 1
            continue
        if (
            len(cells) > places[value]
            and cells[places[value]].lower() == header[places[value]].lower()
        ):
            if [_column_name(cell) for cell in cells] != names:
                raise InputError(f"row {number}: is a second header, with other columns")
            continue  # two files joined into one
        if not numbers and (below := _units_row(cells, places)):
            units |= below
            continue
        if shift is None:  # R writes no header above its row names
            shift = len(cells) == len(names) + 1 and not _PROBE.fullmatch(cells[places["probe"]])
        cells = cells[shift:]
        if any(cells[len(names) :]):
            raise InputError(
                f"row {number}: has {len(cells)} cells under a header of {len(names)}; a decimal "
                "comma in a comma-separated file needs quotes"
            )
        for name, place in places.items():
            table[name].append(cells[place] if place < len(cells) else "")
        numbers.append(number)
        if len(numbers) > MAX_ROWS:
            raise InputError(f"has more than {MAX_ROWS:,} rows")
    if not numbers:
        raise InputError("has a header but no rows")
    if comments:
        _log.warning("Skipped %d comment rows below the table's header.", comments)
    return _typed(table, numbers, value, {name: unit for name, unit in units.items() if unit})


def records_text(*each: Records, patches: Sequence[str] = ()) -> str:
    """Of one system, or with a column that names the `patches` of a tiled run."""
    header = ("probe", "qubit", "time", "z", "stderr", "shots", "basis")
    if not patches:
        return csv_text(header, _rows(*each))
    rows = ((name, *row) for name, own in zip(patches, each, strict=True) for row in _rows(own))
    return csv_text(("patch", *header), rows)


def _rows(records: Records) -> Iterator[tuple[Any, ...]]:
    return zip(
        (records.probes[index] for index in records.probe_index),
        records.qubit.tolist(),
        *(column.tolist() for column in (records.time, records.z, records.stderr)),
        (int(shots) if shots.is_integer() else shots for shots in records.shots.tolist()),
        (AXES[axis] for axis in records.axis),
        strict=True,
    )


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers keep their full precision, and NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(["" if cell != cell else cell for cell in row] for row in rows)
    return text.getvalue()


def _uncommented(text: str) -> str:
    return re.sub(r"\A[ ]*(?:[#%]+|//)[ ]*", "", text)


def _split(text: str, separator: str, skipped: int, *, strict: bool = True) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(text.split("\n"), skipped + 1):
            yield number, [(quoted or word).strip() for quoted, word in _WORD.findall(line)]
        return
    reader = csv.reader(io.StringIO(text + "\n"), delimiter=separator, skipinitialspace=True)
    number = skipped + 1
    try:
        for cells in reader:
            if strict and any(cell.count("\n") > 1 and _PROBE.search(cell) for cell in cells):
                raise InputError(f"row {number}: has a quote that swallows the following rows")
            yield number, [cell.strip() for cell in cells]
            number = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: cannot be read ({error})") from None


def _column_name(cell: str) -> str:
    """Without case, punctuation or unit."""
    name = column_key(name_and_unit(cell)[0])
    return "count" if name == "counts" else name


def _column_unit(cell: str) -> str:
    return name_and_unit(cell)[1]


def _units_row(cells: Sequence[str], places: dict[str, int]) -> dict[str, str]:
    """The units in a row below the header, if it is one."""
    own = {
        name: cells[place].strip("()[] ") for name, place in places.items() if place < len(cells)
    }
    is_units = known_unit(own.get("time", "")) and not _PROBE.fullmatch(own.get("probe", ""))
    return {name: unit for name, unit in own.items() if unit} if is_units else {}


def _check_header(names: list[str], header: Sequence[str], row: int) -> str:
    """Returns the column that holds the values."""
    if len(names) > MAX_COLUMNS:
        raise InputError(f"row {row}: has more than {MAX_COLUMNS:,} columns")
    for name in COLUMNS:
        if names.count(name) > 1:
            raise InputError(f"row {row}: the column {name!r} is there twice")
    value = next((name for name in VALUES if name in names), "count" if "outcome" in names else "z")
    needed = COUNTED if value == "count" else (*REQUIRED[:3], value)
    if missing := [name for name in needed if name not in names]:
        raise InputError(
            f"row {row}: the header lacks the column {missing[0]!r}; a record table needs "
            f"{', '.join(REQUIRED)} (or p1, or signal), and joint counts {', '.join(COUNTED)}, but "
            f"this one has {shown(', '.join(header))}"
        )
    known = (*needed, *_UNNAMED, *("stderr", "shots", "basis") * (value != "count"))
    for index, (name, cell) in enumerate(zip(names, header, strict=True)):
        if name in _swept.get() and name in names[:index]:
            raise InputError(f"row {row}: the column {name!r} is there twice")
        if name not in (*known, *_swept.get()):
            hint = suggestion(name, [n for n in (*known, *_swept.get()) if n not in names])
            _log.warning(
                "Ignored the column %s%s", shown(cell), f"; {hint}" if "?" in hint else "."
            )
    return value


def _typed(
    table: dict[str, list[str]], rows: list[int], value: str, units: dict[str, str]
) -> Records | Counts:
    decimals = ("time",) if value == "count" else (value, "stderr", "time")
    mark = decimal_mark([table[name] for name in decimals if name in table])

    def numbers(name: str, *, optional: bool = False) -> Floats:
        if name not in table:
            return np.full(len(rows), np.nan)
        return parse_numbers(name, table.pop(name), rows, mark, optional=optional)

    # A spreadsheet would strip the zeros from a label such as 01, so tables must name the qubits.
    columns: dict[str, Any] = {"probe": table.pop("probe")}
    found: Records | Counts
    if value == "count":
        columns |= {"time": numbers("time"), "count": numbers("count")}
        found = checked_counts(columns | {"outcome": table.pop("outcome")}, np.array(rows), "row")
    else:
        table["qubit"] = [c.lstrip("qQ") if c[1:].isdigit() else c for c in table["qubit"]]
        if percent := value == "p1" and any(cell.endswith("%") for cell in table[value]):
            table[value] = [cell.removesuffix("%").strip() for cell in table[value]]
        columns |= {"qubit": numbers("qubit"), "time": numbers("time"), "z": numbers(value)}
        columns |= {name: numbers(name, optional=True) for name in ("stderr", "shots")}
        columns["basis"] = table.pop("basis", ["Z"] * len(rows))
        unit = "%" if percent else units.get(value, "")
        columns["stderr"] *= _error_scale(units.get("stderr", unit), unit)
        if value == "p1":
            columns |= _from_chances(columns, rows, unit.lower() in ("%", "percent"))
        found = checked_records(columns, np.array(rows), "row", qiskit_labels=False)
        if value == "signal":  # shots tell nothing of the noise in a voltage
            found = replace(found, signal=True, shots=np.nan * found.shots)
    others = {}
    for name, cells in table.items():
        try:
            others[name] = parse_numbers(name, cells, rows, mark, optional=False)
        except InputError:
            if name in _swept.get():
                raise
            others[name] = np.array([cell[:50] for cell in cells])
    named = {
        name: known_unit(units[name]) or units[name] for name in units if name in ("time", *others)
    }
    if named.get("time") in HERTZ:
        raise InputError(f"the column 'time' is in {named['time']}, which is no unit of time")
    return replace(found, columns=others, units=named)


def _error_scale(own: str, of_values: str) -> float:
    """What takes the stderr column to the unit of the values."""
    for sizes in (_SHARES, _VOLTS):
        if own in sizes and of_values in sizes:
            return sizes[own] / sizes[of_values]
    if own and of_values and own != of_values:
        raise InputError(
            f"the column 'stderr' is in {shown(own)}, but the values are in {shown(of_values)}"
        )
    return 1.0


def _from_chances(columns: dict[str, Any], rows: list[int], percent: bool) -> dict[str, Floats]:
    chance, scale = columns["z"], 100.0 if percent else 1.0
    # Readout correction can take a chance a little past its bounds.
    if (
        wrong := np.abs(chance / scale - 0.5) > 0.8 + 5 * np.nan_to_num(columns["stderr"] / scale)
    ).any():
        raise InputError(
            f"row {rows[wrong.argmax()]}: p1 must be a chance from 0 to 1, but is "
            f"{chance[wrong.argmax()]:g}; for a percentage write 'p1 (%)', and else 'signal'"
        )
    return {"z": 1 - 2 * chance / scale, "stderr": 2 * columns["stderr"] / scale}
