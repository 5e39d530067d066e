"""How a text file is written: its encoding, separator and decimal mark."""

import codecs
import contextlib
import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "?", "inf", "-inf"}
_MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}  # a spreadsheet's
_PLAIN_MARKS = str.maketrans("−－＋．", "--+.")
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # as a spreadsheet's accounting formats write it
_CLOCK = re.compile(r"(?:(\d+):)?(\d{1,2}):(\d{2}(?:\.\d+)?)")
# Code pages, each with the bytes of its common letters. Hangul lies within the Chinese range, so it comes first.
_CODE_PAGES = {
    "cp949": rb"(?:[\xb0-\xc8][\xa1-\xfe]|[\xa1-\xa7][\xa1-\xfe])",
    "gb18030": rb"(?:[\xb0-\xd7][\xa1-\xfe]|[\xa1-\xa6][\xa1-\xfe])",
    "cp932": rb"(?:[\x81-\x83\x88-\x98][\x40-\xfc])",
    "cp950": rb"(?:[\xa1-\xc6][\x40-\x7e\xa1-\xfe])",
    "cp1251": rb"(?:[\xc0-\xff]?[\xe0-\xff]{2,})",
}
_COMMON = 0.7  # of the bytes beyond ASCII; a muscle's name may need a rare character
_LEAST_HANGUL = 5  # different syllables. Fewer Chinese characters all fall in that range too often


def _code_page(head: bytes, names: Sequence[str]) -> str:
    """The one in which the user's names are there, or else in which the letters are common ones.

    Numbers are the same in all, and most have µ where the western one does.
    """
    for page in ("cp1252", *_CODE_PAGES, "cp1250", "cp1253"):
        text = head.decode(page, "replace").lower()
        if any(not name.isascii() and name.lower() in text for name in names):
            return page
    beyond = sum(byte > 127 for byte in head)
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x98\xa4-\xc6][\x40-\xfe]){3}", head):
        return "cp1252"  # its accents stand alone
    for page, common in _CODE_PAGES.items():
        letters = re.findall(common, head)
        share = sum(byte > 127 for letter in letters for byte in letter) / beyond
        if page == "cp949" and (share < 1 or len(set(letters)) < _LEAST_HANGUL):
            continue
        if share > _COMMON and "\ufffd" not in head.decode(page, "replace")[:-1]:
            return page
    return "cp1252"


def find_encoding(head: bytes, names: Sequence[str] = ()) -> str:
    """`names` are words that the user expects in it."""
    for mark, name in _BOMS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page(head, names)
    return "utf-8-sig"


@dataclass(frozen=True, slots=True)
class Dialect:
    separator: str | None  # None: runs of spaces
    decimal_comma: bool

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
        values = [self.number(cell) for cell in self.split(line)]
        numbers = sum(value is not None and not math.isnan(value) for value in values)
        return (
            numbers > 0
            and numbers >= values.count(None)
            and not (len(values) > 1 and values[0] is None and numbers == 1)
        )


def find_dialect(lines: list[str]) -> Dialect | None:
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
    best = max(dialects, key=merit) if lines else None
    return best if best and merit(best)[0] >= 0.3 else None
