"""Text and CSV files, as people and acquisition programs save them."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..source import Gap, SourceOptions, UserError, millivolts
from .dialect import Dialect, find_dialect, find_encoding
from .headings import Heading, read_headings
from .table import MAX_HEADER_BYTES, MAX_LINE_BYTES, Chunk, Column, Table, check_channels

_SAMPLE_ROWS = 20_000
_CHUNK_ROWS = 20_000


@dataclass(frozen=True, slots=True)
class _Clock:
    column: int
    step: float  # between samples, in the column's own unit
    grain: float  # what rounding or an uneven clock can add to one step


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = find_encoding(file.read(1 << 16))
    with path.open(encoding=encoding, errors="replace") as file:
        while line := file.readline(MAX_LINE_BYTES + 1):
            if len(line) > MAX_LINE_BYTES:
                raise UserError(
                    f"{path.name} has a line of over {MAX_LINE_BYTES} characters. Put one sample on each line."
                )
            yield line.strip("\x00\x1a\ufeff")


def _is_blank(line: str) -> bool:
    return not line.strip(' \t\r\n,;|"')


def _parse(lines: list[str], dialect: Dialect, columns: list[int]) -> np.ndarray:
    """These columns of each row. A row with no number or missing-value mark at all is a title, and is skipped."""
    try:
        plain = (
            [line.replace(",", ".") for line in lines] if dialect.decimal_comma and dialect.separator != "," else lines
        )
        if not (dialect.decimal_comma and any("." in line for line in lines)):
            return np.loadtxt(
                plain, delimiter=dialect.separator, usecols=columns, ndmin=2, comments=None, quotechar='"'
            )
    except ValueError:
        pass
    rows = []
    for line in lines:
        cells = dialect.split(line)
        values = [dialect.number(cells[k]) if k < len(cells) else math.nan for k in columns]
        if None in values and (
            line.lstrip()[:1] in "#%" or cells[0].rstrip().endswith("=") or _is_title(line, dialect)
        ):
            continue
        rows.append([math.nan if value is None else value for value in values])
    return np.array(rows).reshape(-1, len(columns))


def _is_title(line: str, dialect: Dialect) -> bool:
    return not dialect.is_data(line) and bool(re.match(r"\W*[^\W\d]", line))


def _find_clock(values: np.ndarray, column: int) -> _Clock | None:
    """A column that rises evenly, perhaps rounded, perhaps with jumps where rows are missing."""
    rows = np.flatnonzero(np.isfinite(values))
    steps = np.diff(values[rows]) / np.diff(rows)
    if len(steps) < 5 or np.mean(steps < 0) > 0.001 or not (steps > 0).any():
        return None
    typical = float(np.median(steps[steps > 0]))
    even = steps < 2.6 * typical if np.mean(steps > 1.5 * typical) > 0.02 else steps < 1.5 * typical
    if even.mean() < 0.95:
        return None
    step = float(steps[even].mean())
    if even.all():
        step = float(np.polyfit(rows, values[rows] - values[rows[0]], 1)[0])
    return _Clock(column, step, max(0.5 * step, 1.1 * float(np.abs(steps[even] - step).max())))


def _rate(path: Path, clock: _Clock, heading: Heading, rows: int) -> tuple[float | None, tuple[str, ...]]:
    seconds, notes = heading.seconds, ()
    if seconds is None:
        if abs(clock.step - 1) < 1e-9 and not heading.is_time:
            return None, ()  # it counts samples
        seconds = 1.0 if clock.step <= 0.0102 else 1e-3 if clock.step <= 10 else 1e-6
        if seconds != 1:
            unit = "ms" if seconds == 1e-3 else "µs"
            notes = (f"The time column of {path.name} states no unit and is read as {unit}. If it is not, use --rate.",)
    rate_hz = 1 / (clock.step * seconds)
    doubt = rate_hz * clock.grain / clock.step / rows / 10
    return next((r for r in (round(rate_hz), round(rate_hz, 1)) if abs(r - rate_hz) <= doubt), round(rate_hz, 4)), notes


def _read_head(path: Path) -> tuple[list[str], list[str], Dialect]:
    """The lines above the numbers, the first rows of numbers, and how they are written."""
    head, size = [], 0
    for line in _lines(path):
        size += len(line)
        head += [] if _is_blank(line) else [line]
        if len(head) == _SAMPLE_ROWS or size > 2 * MAX_HEADER_BYTES:
            break
    middle = head[len(head) // 2 :]
    dialect = find_dialect(middle[:: max(1, len(middle) // max(5, min(200, 100_000 * len(head) // (size + 1))))])
    if dialect:
        for first in range(len(head)):
            if (
                dialect.is_data(head[first])
                and all(map(dialect.is_data, head[first + 1 : first + 3]))
                and not _is_setting(head[first], dialect)
            ):
                return head[:first], head[first:], dialect
    raise UserError(
        f"{path.name} has no rows of numbers in its first {_SAMPLE_ROWS} lines or {MAX_HEADER_BYTES} bytes."
    )


def _is_setting(line: str, dialect: Dialect) -> bool:
    return bool(re.match(r'\s*[#%]|"?[^\W\d]', line)) and dialect.number(dialect.split(line)[0]) is None


def read_table(path: Path, options: SourceOptions) -> Table:
    above, rows, dialect = _read_head(path)
    width = max(Counter(len(dialect.split(line)) for line in rows[:500]).most_common(1)[0][0], 1)
    check_channels(path, width)
    headings = read_headings(above, dialect, width)
    sample = _parse(rows[: max(100, 400_000 // width)], dialect, list(range(width)))
    filled = [k for k in range(width) if np.isfinite(sample[:, k]).any()]
    # A counter or a clock is one by its name or, in the first columns of a file without names, by its values.
    keepers = [k for k in filled if headings[k].is_time or (headings[k].may_be_index and k <= filled[0] + 1)]
    clocks = {k: clock for k in keepers if (clock := _find_clock(sample[:, k], k))}
    signals = [
        k
        for k in filled
        if k not in clocks
        and not headings[k].is_time
        and not (k in keepers and headings[k].name and k == 0 < len(filled) - 1)
    ]
    if not signals:
        raise UserError(f"{path.name} has no column of samples.")

    def clock_of(k: int) -> _Clock | None:
        """Where each channel has a time column of its own, it is the nearest to the left."""
        return min(
            clocks.values(),
            key=lambda c: (not headings[c.column].is_time, c.step == 1, c.column > k, abs(k - c.column)),
            default=None,
        )

    columns, notes = [], ()
    for number, k in enumerate(signals, 1):
        rate_hz, clock, mv = headings[k].rate_hz, clock_of(k), millivolts(headings[k].unit)
        if rate_hz is None and clock and options.rate_hz is None:
            rate_hz, notes = _rate(path, clock, headings[clock.column], len(sample))
        columns.append(Column(headings[k].name or str(number), rate_hz, 1 / mv if mv else None))
    if not clocks and columns[0].rate_hz is None and options.rate_hz is None and any(h.is_time for h in headings):
        raise UserError(f"The time column of {path.name} does not rise evenly. Give the sampling rate with --rate.")

    def read(chosen: list[int]) -> Iterator[Chunk]:
        clock = clock_of(signals[chosen[0]])
        wanted = [signals[k] for k in chosen] + ([clock.column] if clock else [])
        lines = itertools.islice((line for line in _lines(path) if not _is_blank(line)), len(above), None)
        chunks = iter(lambda: list(itertools.islice(lines, _CHUNK_ROWS)), [])
        parsed = (_parse(chunk, dialect, wanted) for chunk in chunks)
        return _with_jumps(path, parsed, clock) if clock else parsed

    return Table(columns, read, notes=notes)


def _with_jumps(path: Path, chunks: Iterator[np.ndarray], clock: _Clock) -> Iterator[Chunk]:
    """Drop the time column, and put a gap wherever it jumps."""
    last, done = math.nan, 0
    for chunk in chunks:
        chunk = chunk[np.isfinite(chunk).any(axis=1)]  # a slower channel's rows end early
        if not len(chunk):
            continue
        chunk[np.isinf(chunk)] = np.nan
        steps = np.diff(chunk[:, -1], prepend=last)
        if (backward := np.flatnonzero(steps < -max(clock.grain, 2 * clock.step))).size:
            raise UserError(
                f"Time runs backward at sample {done + backward[0] + 1} of {path.name}. "
                "Save each recording as a file of its own."
            )
        jumps = np.flatnonzero(steps > clock.step + clock.grain)
        for k, part in enumerate(np.split(chunk[:, :-1], jumps)):
            if k:
                yield Gap(max(1, round(float(steps[jumps[k - 1]]) / clock.step) - 1), "rows are missing")
            if len(part):
                yield part
        last, done = chunk[-1, -1], done + len(chunk)
