"""Numbers as spreadsheets and people write them."""

import re
from collections.abc import Sequence

import numpy as np

from qhl.errors import InputError, shown
from qhl.model.arrays import Floats

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "<na>"})

_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SPACED = re.compile(r"(?<=[0-9])[ '’_](?=[0-9]{3}(?![0-9]))")


def _grouped(cell: str, mark: str) -> bool:
    """Whether `mark` could separate thousands in this cell."""
    other = "," if mark == "." else "."
    pattern = rf"[+-]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?:[{other}][0-9]*)?"
    return re.fullmatch(pattern, cell) is not None


def _sure_decimals(cells: Sequence[str], mark: str) -> bool:
    return any(mark in cell and not _grouped(cell, mark) for cell in cells)


def decimal_mark(columns: Sequence[Sequence[str]]) -> str:
    """The mark that the first column to settle the question uses for decimals."""
    for cells in columns:
        for mark in ".,":
            if _sure_decimals(cells, mark):
                return mark
    return "."


def parse_numbers(
    name: str, cells: Sequence[str], rows: Sequence[int], mark: str, *, optional: bool
) -> Floats:
    """A column of numbers in a file whose decimal mark is `mark`. NaN stands for a missing one."""
    other = "," if mark == "." else "."
    mixed = _sure_decimals(cells, other)
    known: dict[str, float] = {}
    for row, cell in zip(rows, cells, strict=True):
        if cell in known:
            continue
        text = cell
        if mark != "." or not _PLAIN.fullmatch(text):
            text = _SPACED.sub("", text.removeprefix("'"))
            if _grouped(text, other):
                if mixed or name in ("z", "p1", "signal", "stderr"):
                    raise InputError(
                        f"row {row}: {name} {shown(cell)} is ambiguous, because the file uses both "
                        "points and commas for decimals; use points throughout"
                    )
                text = text.replace(other, "")
            text = re.sub(r"(?<=[0-9.])[dD](?=[+-]?[0-9])", "e", text.replace(",", "."))
            if optional and text.lower() in MISSING:
                text = "nan"
            elif not _PLAIN.fullmatch(text):
                problem = f"{shown(cell)} is not a finite number" if cell else "is empty"
                raise InputError(f"row {row}: {name} {problem}; correct it, or delete the row")
        known[cell] = float(text)
    return np.array([known[cell] for cell in cells])
