"""From lines of text to rows of numbers."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from ..source import Marker
from .dialect import Dialect
from .table import Chunk

COMMENT = re.compile(r"[\t,;]\s*#(?:\*|\d+) ?(.*)")  # LabChart's, after a row's numbers
_CHUNK_ROWS = 20_000


def parse(lines: list[str], dialect: Dialect, columns: list[int]) -> np.ndarray:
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
        if (None in values or len(cells) <= max(columns)) and (
            line.lstrip()[:1] in "#%" or cells[0].rstrip().endswith("=") or _is_title(line, dialect)
        ):
            continue
        rows.append([math.nan if value is None else value for value in values])
    return np.array(rows).reshape(-1, len(columns))


def _parse_with_comments(lines: list[str], dialect: Dialect, columns: list[int]) -> Iterator[Chunk]:
    start = 0
    for k in [k for k, line in enumerate(lines) if "#" in line]:
        if (found := COMMENT.search(lines[k])) and dialect.is_data(row := lines[k][: found.start()]):
            if k > start:
                yield parse(lines[start:k], dialect, columns)
            yield from (Marker(text.strip()) for text in re.split(r"#(?:\*|\d+) ", found[1]))
            start, lines[k] = k, row
    yield parse(lines[start:], dialect, columns)


def _is_title(line: str, dialect: Dialect) -> bool:
    return not dialect.is_data(line) and bool(re.match(r"\W*[^\W\d]|\D*$", line))


def read_rows(lines: Iterable[str], dialect: Dialect, columns: list[int]) -> Iterator[Chunk]:
    """These columns of all the rows, and a marker for each comment."""
    lines = iter(lines)
    while chunk := list(itertools.islice(lines, _CHUNK_ROWS)):
        yield from _parse_with_comments(chunk, dialect, columns)
