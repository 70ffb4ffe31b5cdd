"""Tables of averaged records: read as people save them, and written plainly."""

import csv
import io
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from qhl.errors import InputError, shown, suggestion
from qhl.files.numbers import decimal_mark, parse_numbers
from qhl.records.averaged import AXES, Records, checked_records

REQUIRED = ("probe", "qubit", "time", "z")
COLUMNS = (*REQUIRED, "stderr", "shots", "basis")
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000
HEADER_WITHIN = 1000

_SEPARATORS = (",", ";", "\t", "|", " ")
_PROBE = re.compile(r"(?:[XYZxyz][0-9]+[+-]\s*)+")
_WORD = re.compile(rf'"([^"]*)"|({_PROBE.pattern}|\S+)')
_log = logging.getLogger("qhl.reading")

Row = tuple[int, Sequence[str]]


def parse_table(text: str) -> Records:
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
    return set(REQUIRED) <= set(map(_column_name, cells))


def records_from_rows(rows: Iterator[Row], above: Sequence[Row] = ()) -> Records:
    """Records from numbered rows of text, of which the first is the header."""
    for number, cells in above:
        if re.match(rf'[\s",;|\d]*{_PROBE.pattern}["\s]*[,;|\t]\s*"?\d', ",".join(cells)):
            raise InputError(f"row {number}: holds data, but stands above the header")
    header_row, header = next(rows, (1, []))
    names = [_column_name(cell) for cell in header]
    _check_header(names, header, header_row)
    places = {name: names.index(name) for name in COLUMNS if name in names}
    table: dict[str, list[str]] = {name: [] for name in places}
    numbers, comments, shift = [], 0, None
    for number, cells in rows:
        if not any(cells):
            continue
        if cells[0].startswith(("#", "%", "//")):
            comments += 1
            continue
        if len(cells) > places["z"] and cells[places["z"]].lower() == header[places["z"]].lower():
            if [_column_name(cell) for cell in cells] != names:
                raise InputError(f"row {number}: is a second header, with other columns")
            continue  # two files joined into one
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
    return _typed(table, numbers)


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
    """Without case, punctuation, or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*", "", cell[:200])).lower()


def _check_header(names: list[str], header: Sequence[str], row: int) -> None:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"row {row}: has more than {MAX_COLUMNS:,} columns")
    for name in COLUMNS:
        if names.count(name) > 1:
            raise InputError(f"row {row}: the column {name!r} is there twice")
    if missing := [name for name in REQUIRED if name not in names]:
        raise InputError(
            f"row {row}: the header lacks the column {missing[0]!r}; a record table needs "
            f"{', '.join(REQUIRED)}, but this one has {shown(', '.join(header))}"
        )
    for name, cell in zip(names, header, strict=True):
        if name not in (*COLUMNS, "", "index", "unnamed0"):
            hint = suggestion(name, COLUMNS)
            _log.warning(
                "Ignored the column %s%s", shown(cell), f"; {hint}" if "?" in hint else "."
            )


def _typed(table: dict[str, list[str]], rows: list[int]) -> Records:
    mark = decimal_mark([table[name] for name in ("z", "stderr", "time") if name in table])
    table["qubit"] = [cell.lstrip("qQ") if cell[1:].isdigit() else cell for cell in table["qubit"]]
    columns: dict[str, Any] = {
        name: parse_numbers(name, table[name], rows, mark, optional=name not in REQUIRED)
        if name in table
        else np.full(len(rows), np.nan)
        for name in ("qubit", "time", "z", "stderr", "shots")
    }
    columns |= {"probe": table["probe"], "basis": table.get("basis", ["Z"] * len(rows))}
    # A spreadsheet would strip the zeros from a label such as 01, so tables must name the qubits.
    return checked_records(columns, np.array(rows), "row", qiskit_labels=False)
