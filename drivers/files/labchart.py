"""LabChart's text export: blocks of rows, each under a header of its own.

A header's lines have a cell for each channel. A row may have a time, and then a date, before those.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..clocks import find_clock
from ..pacing import length_of
from ..source import SourceOptions, millivolts
from .choice import role_of
from .clock import rate_claim, with_jumps
from .dialect import Dialect
from .evidence import SECONDS, Claim, agree, settle
from .headings import NUMBER, number_of
from .rows import COMMENT, parse, read_rows
from .table import Chunk, Column, Table, pause, voltage

TITLES = "ChannelTitle="
_HEADER_LINE = re.compile(r'"?[A-Za-z]+=')
_EXCEL_EPOCH = datetime(1899, 12, 30)
_LAST_DAY = 100_000  # of that epoch, in 2173


@dataclass(frozen=True, slots=True)
class _Header:
    titles: list[str]
    units: list[str]
    rate_hz: float | None
    started_s: float | None  # from Excel's epoch
    own_time: bool  # the time column starts again with the block


def _header(lines: Iterable[str], dialect: Dialect) -> _Header:
    told = {row[0].strip(): [cell.strip() for cell in row[1:]] for row in map(dialect.split, lines)}
    titles = told.get(TITLES, [])
    while titles and not titles[-1]:
        titles.pop()
    # A channel's unit is that of its range, unless a conversion gave it another.
    ranges = [(cell.split() or [""])[-1] for cell in told.get("Range=", [])] + [""] * len(titles)
    names = told.get("UnitName=", []) + ["*"] * len(titles)
    units = [span if name == "*" else name for _, span, name in zip(titles, ranges, names, strict=False)]
    interval = re.match(rf"({NUMBER}) ?(\w*)", " ".join(told.get("Interval=", [])))
    interval_s = number_of(interval[1]) * SECONDS.get(interval[2], 1.0) if interval else 0.0
    day = re.match(NUMBER, " ".join(told.get("ExcelDateTime=", [])))
    started_s = 86400 * number_of(day[0]) if day and number_of(day[0]) < _LAST_DAY else None
    own_time = told.get("TimeFormat=", [])[:1] == ["StartOfBlock"]
    return _Header(titles, units, round(1 / interval_s, 6) if interval_s else None, started_s, own_time)


def _blocks(lines: Iterable[str], dialect: Dialect) -> Iterator[tuple[_Header, Iterator[str]]]:
    header = None
    for is_header, group in itertools.groupby(lines, lambda line: bool(_HEADER_LINE.match(line))):
        if is_header:
            header = _header(group, dialect)
        elif header:
            yield header, group


def _width(row: str, dialect: Dialect) -> int:
    cells = dialect.split(COMMENT.sub("", row))
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def _factors(path: Path, first: _Header, later: _Header, chosen: list[int]) -> np.ndarray:
    """What turns a later block's values into the first one's units. A change of range may change the unit."""
    if later.titles != first.titles or not agree(later.rate_hz or 1, first.rate_hz or 1):
        raise UserError(f"The blocks of {path.name} differ in channels or rate. Export each as a file of its own.")
    factors = []
    for k in chosen:
        was, now = first.units[k], later.units[k]
        was_mv, now_mv = millivolts(was), millivolts(now)
        if was != now and not (was_mv and now_mv):
            raise UserError(
                f"{first.titles[k]} of {path.name} is in {was!r}, and later in {now!r}. Export each block on its own."
            )
        factors.append((now_mv or 1) / (was_mv or 1))
    return np.array(factors)


def read_labchart(path: Path, options: SourceOptions, lines: Callable[[], Iterator[str]], dialect: Dialect) -> Table:
    first, rows = next(_blocks(lines(), dialect), (None, ()))
    if first is None or not first.titles:
        raise UserError(f"{path.name} has LabChart's header, but no rows of samples under one.")
    rows = list(itertools.islice(rows, 20_000))
    width = Counter(_width(row, dialect) for row in rows[:500]).most_common(1)[0][0]
    if not 0 <= (leading := width - len(first.titles)) <= 2:
        raise UserError(f"{path.name} names {len(first.titles)} channels, but has {width} columns. Export it again.")
    sample = parse(rows, dialect, [0, *range(leading, width)])
    clock = find_clock(sample[:, 0]) if leading else None
    claims = [Claim(first.rate_hz, "its line `Interval`")] if first.rate_hz else []
    rate = settle(claims + ([rate_claim(clock, 1.0, "its time column")] if clock else []))
    rows_hz = rate.hz or options.rate_hz or 1.0
    columns = [
        Column.at_rate(rate, title, **voltage(unit), **role_of(title, bool(millivolts(unit)), values))
        for title, unit, values in zip(first.titles, first.units, sample.T[1:], strict=True)
    ]

    def first_row_s(header: _Header, row: str) -> float:
        """An exported selection may start after its block does."""
        into_s = dialect.number(dialect.split(row)[0]) if clock and (header.own_time or header == first) else 0.0
        return (header.started_s or math.nan) + (into_s if into_s and into_s < 86400 else 0.0)

    def read(chosen: list[int]) -> Iterator[Chunk]:
        ended_s = None
        for header, block in _blocks(lines(), dialect):
            factors, row = _factors(path, first, header, chosen), next(block)
            began_s = first_row_s(header, row)
            if ended_s is not None:
                missing = (began_s - ended_s) * rows_hz
                yield from pause(round(missing) if math.isfinite(missing) else None, rows_hz)
            wanted = [leading + k for k in chosen] + [0] * bool(clock)
            chunks, done = read_rows(itertools.chain([row], block), dialect, wanted), 0
            for chunk in with_jumps(path, chunks, clock, rows_hz) if clock else chunks:
                done += length_of(chunk)
                yield chunk * factors if isinstance(chunk, np.ndarray) else chunk
            ended_s = began_s + done / rows_hz

    started = None if first.started_s is None else _EXCEL_EPOCH + timedelta(seconds=first_row_s(first, rows[0]))
    return Table(columns, read, started=started)
