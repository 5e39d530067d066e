"""Text and CSV files, as people and acquisition programs save them."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from ...errors import UserError
from ..source import SourceOptions
from .columns import tabulate
from .dialect import Dialect, find_dialect
from .encoding import encoding_of
from .evidence import names_a_rate
from .headings import is_unit
from .labchart import TITLES, read_labchart
from .programs import describe_columns, is_one_column, rows_of_header
from .rows import parse, read_rows
from .sweeps import SWEEP, read_sweeps
from .table import MAX_HEADER_BYTES, MAX_LINE_BYTES, Chunk, Table, check_channels

_SAMPLE_ROWS = 20_000
_FEW_ROWS = 8
_ALIKE_ROWS = 20
_LABELLED = re.compile(r"(?:^|(?<=[\s,]))([^\W\d]\w*): ?(?=-?\d)")  # as an Arduino prints for its plotter
_SUFFIXED = re.compile(r'(?<=\d) ?([^\W\d]{1,3})(?="?\s*(?:[,;\t|]|$))')  # a unit in each cell
_GROUPED = re.compile(r"\s*-?[1-9]\d{0,2},\d{3}\s*")  # thousands, or a fraction?
_POINTED = re.compile(r"\s*-?[1-9]\d{1,2}\.\d{3}\s*")
_SECTION = re.compile(r"\[[A-Z ]{4,}\]\s*")  # numbers under one such title end at the next


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors="replace") as file:
        while line := file.readline(MAX_LINE_BYTES + 1):
            if len(line) > MAX_LINE_BYTES:
                raise UserError(
                    f"{path.name} has a line of over {MAX_LINE_BYTES} characters. Put one sample on each line."
                )
            yield line.strip("\x00\x1a\ufeff")


def _is_blank(line: str) -> bool:
    return not line.strip(' \t\r\n,;|"')


def _read_head(lines: Iterator[str]) -> list[str]:
    head, size = [], 0
    for line in lines:
        size += len(line)
        head.append(line)
        if len(head) == _SAMPLE_ROWS or size > 2 * MAX_HEADER_BYTES:
            break
    return head


def _split_head(path: Path, head: list[str], decimal: str | None) -> tuple[list[str], list[str], Dialect]:
    """The lines above the numbers, the first rows of numbers, and how they are written."""
    size = sum(map(len, head))
    middle = head[len(head) // 2 :]
    step = max(1, len(middle) // max(5, min(200, 100_000 * len(head) // (size + 1))))
    dialect = find_dialect(middle[::step], decimal)
    if dialect:
        for first in range(len(head)):
            if (
                dialect.is_data(head[first])
                and _goes_on(head[first : first + 6], dialect)
                and not _is_setting(head[first], dialect)
            ):
                return head[:first], head[first:], dialect
    raise UserError(
        f"{path.name} has no rows of numbers in its first {_SAMPLE_ROWS} lines or {MAX_HEADER_BYTES} bytes."
    )


def _goes_on(lines: list[str], dialect: Dialect) -> bool:
    """More rows of numbers follow. One of them may be damaged."""
    data, alike = list(map(dialect.is_data, lines)), len({len(dialect.split(line)) for line in lines}) == 1
    return all(data[:3]) or (alike and sum(data) == 5 and all(re.search(r"\d\W*$", line) for line in lines))


def _is_damaged(line: str, below: str, dialect: Dialect) -> bool:
    """A row of numbers with a stray mark, which must not pass for the columns' names."""
    cells = [cell for cell in dialect.split(line) if cell.strip()]
    odd = [cell for cell in cells if dialect.number(cell) is None]
    alike = len(dialect.split(line)) == len(dialect.split(below)) and len(odd) == 1
    return alike and bool(re.fullmatch(r"\D*\d.*" if len(cells) > 1 else r"[-+\d.,]+\D[\d.,]+\s*", odd[0]))


def _is_setting(line: str, dialect: Dialect) -> bool:
    if dialect.worded:
        return line.lstrip()[:1] in "#%" or names_a_rate(dialect.split(line)[0]) is not None
    return bool(re.match(r'\s*[#%]|"?[^\W\d]', line)) and dialect.number(dialect.split(line)[0]) is None


def _check_readable(path: Path, rows: list[str], dialect: Dialect, width: int) -> None:
    """A column that is numbers in part was misunderstood, and would be read as signal with gaps."""
    table = [cells for row in rows[:: max(1, len(rows) * width // 2000)] if len(cells := dialect.split(row)) == width]
    for column in zip(*table, strict=True):
        odd = [cell for cell in column if dialect.number(cell) is None and re.fullmatch(r"[-+\d.,\s]+", cell)]
        if 0.05 * len(column) < len(odd) < len(column) and len(odd) > 3:
            raise UserError(f"{path.name} writes numbers in two ways, as in {odd[0].strip()!r}. Save it with one.")


def _check_unambiguous(path: Path, rows: list[str], dialect: Dialect) -> None:
    """One cell that only a decimal mark explains, such as 0,125 or 1.5, settles it for the whole file."""
    cells = [cell for row in rows[:: max(1, len(rows) // 2000)] for cell in dialect.split(row)[:100]]
    marked = [cell for cell in cells if re.search(r"\d[.,]\d", cell) and dialect.number(cell) is not None]
    if marked and all(map(_GROUPED.fullmatch, marked)):
        raise UserError(
            f"In {path.name}, {marked[0].strip()} could be a fraction or thousands. "
            "Give --decimal comma for a fraction, or --decimal point for thousands."
        )


def _in_every_row(pattern: re.Pattern[str], rows: list[str]) -> list[str]:
    found = {tuple(pattern.findall(row)) for row in rows}
    return list(found.pop()) if len(rows) == _ALIKE_ROWS and len(found) == 1 else []


def _without_units(path: Path, line: str, units: list[str]) -> str:
    found = list(filter(is_unit, _SUFFIXED.findall(line)))
    if found == units:
        return _SUFFIXED.sub("", line)
    if len(found) == len(units):
        raise UserError(f"{path.name} changes its unit from row to row, as in {line.strip()[:40]!r}. Save it with one.")
    return line


def read_lines(path: Path, options: SourceOptions, source: Callable[[], Iterator[str]]) -> Table:
    def lines() -> Iterator[str]:
        kept = (line for line in source() if not _is_blank(line))
        kept = (_LABELLED.sub("", line) for line in kept) if labels else kept
        return (_without_units(path, line, units) for line in kept) if units else kept

    labels: list[str] = []
    units: list[str] = []
    head = _read_head(lines())
    if any(map(SWEEP.match, head[:2000])):
        return read_sweeps(path, "".join(source()))
    middle = head[len(head) // 2 :][:_ALIKE_ROWS]
    labels, units = _in_every_row(_LABELLED, middle), _in_every_row(_SUFFIXED, middle)
    units = units if all(map(is_unit, units)) else []
    head = _read_head(lines()) if labels or units else head
    above, rows, dialect = _split_head(path, head, options.decimal)
    dialect = Dialect(";", options.decimal != "point") if is_one_column(above, rows) else dialect
    if any(line.lstrip('"').startswith(TITLES) for line in above):
        return read_labchart(path, options, lines, dialect)
    if options.decimal is None:
        _check_unambiguous(path, rows, dialect)
    if re.search(r"\bdB scale|[(\[]dB[)\]]\W*\Z", "".join(above)):
        raise UserError(f"{path.name} holds decibels, which have lost each sample's sign. Export it on a linear scale.")
    skipped = len(above) + (extra := rows_of_header(above, rows, dialect))
    rows = rows[extra:]
    damaged = bool(above) and _is_damaged(above[-1], rows[0], dialect)
    above = above[: len(above) - damaged]
    width = max(Counter(len(dialect.split(line)) for line in rows[:500]).most_common(1)[0][0], 1)
    if len(rows) <= _FEW_ROWS and width > _FEW_ROWS**2:  # a row for each channel
        values = parse(rows, dialect, list(range(dialect.worded, width))).T
        headings = describe_columns(above, dialect, 1)
        each = [dataclasses.replace(headings[0], name="") for _ in values.T]
        return tabulate(path, options, each, values, lambda columns, skip: iter([values[skip:, columns]]))
    check_channels(path, width)
    _check_readable(path, rows, dialect, width)
    if width > 1 and all(row.rstrip(" \r\n").endswith(dialect.separator or "\0") for row in above[-1:] + rows):
        width -= 1  # each row ends with a separator
    commas = dialect.decimal_comma and any("," in row for row in rows)  # whole numbers fit either mark
    headings = describe_columns(above, Dialect(dialect.separator, commas), width)
    for heading, label in zip(headings[-len(labels) :], labels, strict=False):
        heading.name = label
    if units:
        cells = dialect.split(middle[0])
        for heading, cell in zip(headings, cells, strict=False):
            heading.unit = next(iter(_SUFFIXED.findall(cell)), heading.unit)

    def read(columns: list[int], skip: int) -> Iterator[Chunk]:
        rest = itertools.islice(lines(), skipped + skip, None)
        if above and _SECTION.fullmatch(above[-1]):
            rest = itertools.takewhile(lambda line: not _SECTION.fullmatch(line), rest)
        return read_rows(rest, dialect, columns)

    sample = parse(rows[: max(100, 400_000 // width)], dialect, list(range(width)))
    table = tabulate(path, options, headings, sample, read)
    notes = (f"The first row of {path.name} is damaged, and is left out.",) * damaged
    for column in zip(*map(dialect.split, rows[:200]), strict=False):
        if not options.decimal and all(map(_POINTED.fullmatch, column)) and (dialect.number(column[0]) or 0) % 1:
            notes += (
                f"{column[0].strip()} in {path.name} is read as a fraction. For thousands, give --decimal comma.",
            )
            break
    return dataclasses.replace(table, notes=table.notes + notes)


def read_table(path: Path, options: SourceOptions) -> Table:
    encoding = encoding_of(path)
    return read_lines(path, options, lambda: _lines(path, encoding))
