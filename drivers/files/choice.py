"""Which columns of a file are its EMG, and which of the others hold events."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.settings import MIN_NEEDLE_RATE_HZ, MIN_RATE_HZ
from ...errors import UserError
from ..selection import Choice, select, usual_channels
from ..source import Marker, SourceOptions
from .table import Chunk, Column, Table, interrupted

_EVENTS = re.compile(r"(?<![a-z])(markers?|events?|trig(gers?)?)(?![a-z])", re.I)
_STATUS = re.compile(r"(?<![a-z])(status|flags?|digital|battery|counter|packet|sync)(?![a-z])", re.I)
_LEVELS, _ENOUGH_ROWS = 4, 200  # no signal takes so few values in so many rows
_MAX_EVENTS = 10_000  # of one column; more are a clock


def role_of(name: str, is_voltage: bool, sample: np.ndarray | None = None) -> dict[str, Any]:
    """A column's `spare` and `events`, by its name and first values. One that is flat may be a lead that is off."""
    known = np.zeros(0) if sample is None else sample[np.isfinite(sample)]
    levels = len(np.unique(known))
    switches = 1 < levels <= _LEVELS and len(known) >= _ENOUGH_ROWS and "emg" not in name.lower()
    events = not is_voltage and bool(_EVENTS.search(name)) and np.count_nonzero(np.diff(known)) <= len(known) / 10
    return {"spare": not is_voltage and (events or switches or bool(_STATUS.search(name))), "events": events}


def is_emg(column: Column) -> bool:
    return "emg" in (column.alias or column.name).lower()


def _usual_columns(path: Path, table: Table, names: list[str], free: list[int]) -> list[int]:
    """Counters and switches are passed over, and so is whatever is no voltage where something else is."""
    columns = table.columns
    if not table.simultaneous and len(columns) > 1:
        raise UserError(f"{path.name} holds {len(columns)} recordings. Choose one by its number with --channels.")
    likely = [k for k in free if not columns[k].spare] or free
    named = [k for k in likely if is_emg(columns[k])]
    if not (len(named) == 1 and len(likely) == 2):  # the other might be a macro electrode
        likely = named or likely
        likely = [k for k in likely if columns[k].per_mv] or likely
    for least_hz in (MIN_RATE_HZ, MIN_NEEDLE_RATE_HZ):
        likely = [k for k in likely if (columns[k].rate_hz or math.inf) >= least_hz] or likely
    return usual_channels(path.name, names, likely)


def choose_columns(path: Path, table: Table, options: SourceOptions) -> list[Choice]:
    names = [c.alias if c.alias and c.name not in options.named else c.name for c in table.columns]
    return select(path.name, names, options, lambda free: _usual_columns(path, table, names, free), table.choices)


def event_columns(table: Table, chosen: list[int]) -> list[int]:
    first = table.columns[chosen[0]]
    alike = (k for k, c in enumerate(table.columns) if (c.rate_hz, c.length) == (first.rate_hz, first.length))
    return [k for k in alike if table.columns[k].events and k not in chosen]


def with_events(chunks: Iterable[Chunk], names: list[str]) -> Iterator[Chunk]:
    """Take the last columns off, one for each name, and give a marker wherever one changes to other than zero."""
    last, counts = None, [0] * len(names)
    for chunk in chunks:
        if not (names and isinstance(chunk, np.ndarray)):
            yield chunk
        elif len(chunk):
            codes, news = np.nan_to_num(chunk[:, -len(names) :]), []
            before = np.vstack([codes[:1] if last is None else last, codes[:-1]])
            for row, k in np.argwhere((codes != before) & (codes != 0)).tolist():
                counts[k] += 1
                if counts[k] <= _MAX_EVENTS:
                    more = ", and its later events are left out" * (counts[k] == _MAX_EVENTS)
                    news.append((row, Marker(f"{names[k]} {codes[row, k]:g}{more}")))
            yield from interrupted([chunk[:, : -len(names)]], news)
            last = codes[-1:]
