"""How a text file is written: its separator and decimal mark."""

import contextlib
import csv
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime

_MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "?", "inf", "-inf"}
_MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}  # a spreadsheet's
_PLAIN_MARKS = str.maketrans("−－＋．", "--+.")
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # as a spreadsheet's accounting formats write it
_CLOCK = re.compile(r"(?:(\d+):)?(\d{1,2}):(\d{2}(?:\.\d+)?)")


@dataclass(frozen=True, slots=True)
class Dialect:
    separator: str | None  # None: runs of spaces
    decimal_comma: bool
    worded: bool = False  # each row starts with a word

    def split(self, line: str) -> list[str]:
        if '"' in line:
            with contextlib.suppress(csv.Error):  # a cell of over 128 kB is no number, however it is split
                cells = csv.reader([line.strip("\r\n")], delimiter=self.separator or " ", skipinitialspace=True)
                return next(cells, [])
        return line.strip("\r\n").split(self.separator)

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, and None for text. A time of day is given in seconds."""
        cell = cell.strip().lstrip("'=").strip("'[]").translate(_PLAIN_MARKS)
        if cell.lower() in _MISSING:
            return math.nan
        if negative := _NEGATIVE.fullmatch(cell):
            cell = f"-{negative[1] or negative[2]}"
        if self.decimal_comma:
            if "." in cell and "," not in cell and not re.fullmatch(r"-?[1-9]\d{0,2}(\.\d{3})+", cell):
                return None
            cell = cell.replace(".", "").replace(",", ".")
        try:
            return float(re.sub(r"(?<=\d)[,'\u00a0\u202f](?=\d{3}(\D|$))", "", cell) if "_" not in cell else "")
        except ValueError:
            if clock := _CLOCK.fullmatch(cell):
                return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
        try:
            return datetime.fromisoformat(cell).timestamp() if ":" in cell else None
        except ValueError:
            return None

    def is_data(self, line: str) -> bool:
        """A row of mostly numbers."""
        values = [self.number(cell) for cell in self.split(line)[self.worded :]]
        numbers = sum(value is not None and not math.isnan(value) for value in values)
        return (
            numbers > 0
            and numbers >= values.count(None)
            and not (len(values) > 1 and values[0] is None and numbers == 1)
        )


def find_dialect(lines: list[str], decimal: str | None) -> Dialect | None:
    """The way of reading these rows under which the most cells are numbers, in rows of one length."""
    # In "0,05" the comma is a decimal mark. In "512,498" and "3,-4" it is more likely a separator.
    fractions = sum(bool(re.fullmatch(r"-?\d+,0\d+|-0,\d+", line.strip())) for line in lines)

    def merit(dialect: Dialect) -> tuple[float, int]:
        rows = [[dialect.number(cell) for cell in dialect.split(line)] for line in lines]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        cells = [value for row in rows for value in row]
        numbers = sum(value is not None and not math.isnan(value) for value in cells)
        share = numbers / max(1, numbers + cells.count(None))
        return round(share * (0.5 + count / len(rows) / 2), 1), -width if fractions else width

    dialects = [Dialect(s, comma) for s in (",", ";", "\t", "|", None) for comma in (False, True)]
    # A comma between digits may group thousands only where decimal points show that it is not the decimal mark.
    if not any("." in line for line in lines):
        dialects.sort(key=lambda d: not d.decimal_comma if d.separator != "," or fractions else d.decimal_comma)
    dialects = [dialect for dialect in dialects if decimal in (None, "", "comma" if dialect.decimal_comma else "point")]
    best = max(dialects, key=merit) if lines else None
    if best is None or merit(best)[0] < 0.3:
        return None
    rows = [best.split(line) for line in lines]
    return replace(best, worded=all(len(row) > 1 and best.number(row[0]) is None for row in rows))
