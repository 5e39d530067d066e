"""Excel workbooks. Each sheet is read as text would be, and the one with the best signs of EMG is taken."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...dsp.settings import MIN_RATE_HZ
from ...errors import UserError
from ..source import SourceOptions
from .choice import is_emg
from .table import Table, check_unpacked
from .text import read_lines

_MAX_ROWS = 1 << 20  # Excel's own limit
_CELL_BYTES = 2  # the least that a cell unpacks to, as text


def _rows(sheet: Any, path: Path) -> Iterator[tuple[Any, ...]]:
    """A row or a cell may claim any place, and openpyxl then gives all the empty ones before it."""
    cells = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row)
        if number > _MAX_ROWS:
            raise UserError(f"{path.name} claims more than the {_MAX_ROWS:,} rows that are the limit of a sheet.")
        if number % 1000 == 0:
            check_unpacked(path, _CELL_BYTES * cells)
        yield row


def _read_sheet(sheet: Any, path: Path, options: SourceOptions) -> Table:
    def lines() -> Iterator[str]:
        # Rows come without their last empty cells, which would make a missing value look like a short line.
        width = 0
        for row in _rows(sheet, path):
            if row.count(None) < len(row):
                width = max(width, len(row))
                cells = ("" if cell is None else " ".join(str(cell).split()) for cell in row)
                yield "\t".join(cells) + "\t" * (width - len(row)) + "\n"

    return replace(read_lines(path, options, lines), part=f"the sheet {sheet.title}")


def _evidence(sheet: Any, table: Table, wanted: tuple[str, ...]) -> tuple[bool, ...]:
    """That a sheet holds the EMG, the strongest first."""
    columns = [column for column in table.columns if not column.spare]
    return (
        any(column.name.lower() == name.lower() for column in columns for name in wanted),
        any((column.rate_hz or MIN_RATE_HZ) >= MIN_RATE_HZ for column in columns),
        "emg" in sheet.title.lower() or any(map(is_emg, columns)),
        any(column.per_mv for column in columns),
    )


def read_workbook(openpyxl: Any, path: Path, options: SourceOptions) -> Table:
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
    sheets, asked = openpyxl.load_workbook(path, read_only=True, data_only=True).worksheets, options.sheet
    for sheet in sheets:
        sheet.reset_dimensions()  # programs that append rows leave the stated size as it was

    def longest_first() -> list[Any]:
        return sheets if len(sheets) == 1 else sorted(sheets, key=lambda sheet: -sum(1 for _ in _rows(sheet, path)))

    if asked == "":
        return _read_sheet(longest_first()[0], path, options)
    if asked is not None:
        named = [sheet for sheet in sheets if sheet.title.strip().lower() == asked.strip().lower()]
        named += [sheet for k, sheet in enumerate(sheets, 1) if str(k) == asked]
        if not named:
            listing = ", ".join(f"{k} ({sheet.title})" for k, sheet in enumerate(sheets, 1))
            raise UserError(f"{path.name} has no sheet {asked!r}. Give --sheet from: {listing}.")
        return _read_sheet(named[0], path, options)
    found, errors = [], []
    for sheet in longest_first():
        try:
            table = _read_sheet(sheet, path, options)
            found.append((_evidence(sheet, table, options.channels or ()), sheet.title, table))
        except UserError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    best, title, table = max(found, key=lambda each: each[0])
    if rivals := [other for evidence, other, _ in found if evidence == best and other != title]:
        note = f"The sheet {title} of {path.name} is read. For {' or '.join(rivals)}, give --sheet."
        return replace(table, notes=(*table.notes, note))
    return table
