"""Record tables in Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from qhl.errors import InputError
from qhl.files.disk import plain_text
from qhl.files.tables import (
    HEADER_WITHIN,
    MAX_COLUMNS,
    REQUIRED,
    Row,
    has_header,
    records_from_rows,
)
from qhl.records.averaged import Records
from qhl.records.counts import Counts

MAX_UNPACKED = 512 * 2**20
MAX_SHEETS = 100
# Real sheets compress about tenfold. Far more than that is a file built to exhaust its reader.
MAX_COMPRESSION = 200
_EXCEL_ROWS = 1 << 20


def parse_workbook(content: bytes) -> Records | Counts:
    """The one sheet that holds a record table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > min(MAX_UNPACKED, max(MAX_COMPRESSION * len(content), 2**22)):
            raise InputError(
                f"unpacks to {unpacked >> 20:,} MiB, past the limit of {MAX_UNPACKED >> 20} MiB "
                f"or {MAX_COMPRESSION} times its size"
            )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if len(book.worksheets) > MAX_SHEETS:
                raise InputError(f"has more than {MAX_SHEETS} sheets")
            return _read_sheets(book.worksheets)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in any part of the XML stack
        raise InputError(f"is not a readable .xlsx workbook ({str(error)[:100]})") from None


def _read_sheets(sheets: list[Any]) -> Records | Counts:
    tables = {}
    for sheet in sheets:
        rows, above = _rows(sheet), list[Row]()
        for row in islice(rows, HEADER_WITHIN):
            if has_header(row[1]):
                tables[sheet.title] = chain([row], rows), above
                break
            above.append(row)
    if len(tables) > 1:
        raise InputError(f"the sheets {', '.join(map(repr, tables))} all hold records; keep one")
    if not tables:
        raise InputError(f"no sheet has a header with the columns {', '.join(REQUIRED)}")
    return records_from_rows(*next(iter(tables.values())))


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _EXCEL_ROWS or len(cells) > MAX_COLUMNS:
            raise InputError(
                f"row {number}: lies past {_EXCEL_ROWS:,} rows or {MAX_COLUMNS} columns"
            )
        yield number, [cell_text(cell) for cell in cells]


def cell_text(cell: Any) -> str:
    """A typed cell as the table reader takes it."""
    if isinstance(cell, float | np.floating):  # in a form that no rule on separators can misread
        return "" if np.isnan(cell) else f"{cell:.17e}"
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return "" if cell is None else plain_text(str(cell)).strip()
