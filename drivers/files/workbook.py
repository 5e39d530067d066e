"""Excel workbooks. Each sheet is read as text would be, and the one with the best signs of EMG is taken."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...dsp.settings import MIN_RATE_HZ
from ..source import SourceOptions, UserError
from .choice import is_emg
from .table import Table
from .text import read_lines


def _length(sheet: Any) -> int:
    return sheet.max_row or sum(1 for _ in sheet.iter_rows())


def _read_sheet(sheet: Any, path: Path, options: SourceOptions) -> Table:
    def lines() -> Iterator[str]:
        for row in sheet.iter_rows(values_only=True):
            yield "\t".join("" if cell is None else " ".join(str(cell).split()) for cell in row) + "\n"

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
    sheets, asked = openpyxl.load_workbook(path, read_only=True, data_only=True).worksheets, options.sheet
    if asked == "":
        return _read_sheet(max(sheets, key=_length), path, options)
    if asked is not None:
        named = [sheet for sheet in sheets if sheet.title.strip().lower() == asked.strip().lower()]
        named += [sheet for k, sheet in enumerate(sheets, 1) if str(k) == asked]
        if not named:
            listing = ", ".join(f"{k} ({sheet.title})" for k, sheet in enumerate(sheets, 1))
            raise UserError(f"{path.name} has no sheet {asked!r}. Give --sheet from: {listing}.")
        return _read_sheet(named[0], path, options)
    found, errors = [], []
    for sheet in sorted(sheets, key=lambda sheet: -_length(sheet)):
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
