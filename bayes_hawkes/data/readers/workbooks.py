"""From a workbook to rows of cells."""

import datetime as dt
import io
import re
import zipfile
from types import ModuleType
from typing import Any

from bayes_hawkes.data.labels import preview
from bayes_hawkes.data.readers.cells import UNCOMPUTED, refuse_uncomputed
from bayes_hawkes.data.readers.layout import Row, is_time_name, is_value


def sheet_rows(openpyxl: ModuleType, data: bytes, sheet: str | None) -> list[Row]:
    """Give the rows that are not blank, from the sheet that is named or the only one with numbers."""
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        pages = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        has_formulas = any(re.search(rb"<(?:\w+:)?f[ >/]", archive.read(name)) for name in pages)
        never_computed = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
    sheets = {}
    for page in book.worksheets:
        if sheet in (None, page.title):
            # Some programs record too small a range, which would cut rows off.
            page.reset_dimensions()
            rows = [[_cell_text(value) for value in row] for row in page.values]
            if formulas is not None:
                for i, k in _uncomputed(page, formulas[page.title], never_computed):
                    rows[i][k] = UNCOMPUTED
            sheets[page.title] = [(line, cells) for line, cells in enumerate(rows, start=1) if any(cells)]
    # A sheet of notes, without one number or date, cannot be the one meant.
    filled = [rows for rows in sheets.values() if any(any(map(is_value, cells)) for _, cells in rows)]
    filled = filled or [rows for rows in sheets.values() if any(UNCOMPUTED in cells for _, cells in rows)][:1]
    if not sheets or len(filled) > 1:
        raise ValueError(f"The workbook has the sheets {preview(book.sheetnames)}. Pass one as sheet=.")
    if filled and has_formulas:
        _check_formula_rows(filled[0])
    return filled[0] if filled else []


def _uncomputed(values: Any, formulas: Any, never_computed: bool) -> list[tuple[int, int]]:
    """Give the row and column of each formula that has no saved result."""
    formulas.reset_dimensions()
    results = {
        (i, k): cell
        for i, rows in enumerate(zip(values.rows, formulas.rows, strict=True))
        for k, (cell, formula) in enumerate(zip(*rows, strict=True))
        if formula.data_type == "f"
    }
    # XlsxWriter saves 0 for every formula, and asks the spreadsheet program to compute them.
    if never_computed and all(cell.value in (0, None) for cell in results.values()):
        return list(results)
    # A result of empty text has no value either, but it has a type.
    return [place for place, cell in results.items() if cell.value is None and cell.data_type == "n"]


def _check_formula_rows(rows: list[Row]) -> None:
    """Refuse rows that would pass for titles. Other formulas are refused if their column is read."""
    header = next((i for i, (_, cells) in enumerate(rows) if any(map(is_time_name, cells))), 0)
    for line, cells in rows[header:]:
        if UNCOMPUTED in cells and not any(map(is_value, cells)):
            refuse_uncomputed(f"Row {line}")


def _cell_text(value: Any) -> str:
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
