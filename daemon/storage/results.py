"""Reading results.sqlite, while it is being written or after."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from ...drivers.files.capture import read_gaps
from ...drivers.source import SourceInfo
from ...dsp.arrays import F64, Records
from ...dsp.clinical.responses import Responses
from ...dsp.events import Activity, Decrement, JitterUpdate, Notice, StimulatedJitter, Stimulus, UnitUpdate, Validity
from ...dsp.measures import Measures
from ...dsp.metrics.activity import EPOCH_S
from ...dsp.metrics.thresholds import ForceTrace
from ...dsp.preprocessing.force import force_step
from ..codec import Record, build, unpack
from .folder import SIGNAL
from .meta import Meta, info_of
from .store import connect, read_meta, read_rows

FIRING = np.dtype([("id", "i8"), ("time_s", "f8"), ("unit", "i4"), ("certainty", "f4")])  # unit 0 is unassigned
_BATCH = 50_000


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.database = connect(folder, write=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    @property
    def meta(self) -> Meta:
        return read_meta(self.database)

    @property
    def info(self) -> SourceInfo:
        return info_of(self.meta)

    def _messages(self, kind: type[Record], query: str) -> list[Record]:
        return [build(kind, unpack(data)) for (data,) in self.database.execute(query)]

    def units(self) -> dict[int, UnitUpdate]:
        return {update.unit: update for update in self._messages(UnitUpdate, "SELECT message FROM units")}

    def jitter(self) -> dict[int, JitterUpdate]:
        return {update.unit: update for update in self._messages(JitterUpdate, "SELECT message FROM jitter")}

    def notices(self) -> list[Notice]:
        notices = read_rows(self.database, Notice, "ORDER BY time_s, rowid")
        listed = read_gaps(self.folder / SIGNAL)
        if not listed:
            return notices
        # A kill can leave a gap in the signal's own list alone, or one that the next run lists again, longer.
        rate_hz = self.meta["rate_hz"]
        gaps = {
            start: Notice("gap", start / rate_hz, end / rate_hz, why, lost_to="signal") for start, end, why in listed
        }
        others = []
        for notice in notices:
            start = round(notice.time_s * rate_hz)
            if notice.kind != "gap" or notice.lost_to == "analysis" or start not in gaps:
                others.append(notice)
            elif notice.end_s == gaps[start].end_s:
                gaps[start] = notice
        return sorted([*others, *gaps.values()], key=lambda notice: notice.time_s)

    def activity(self) -> list[Activity]:
        return read_rows(self.database, Activity, "ORDER BY time_s")

    def validity(self) -> list[Validity]:
        """A row for each unit and period. Merges and long gaps store several, which are joined here."""
        rows = read_rows(self.database, Validity, "ORDER BY unit, time_s")
        return [_joined(list(same)) for _, same in itertools.groupby(rows, lambda v: (v.unit, v.time_s // EPOCH_S))]

    def trains(self) -> dict[int, F64]:
        """Empty unless the run has ended and left them."""
        rows = self.database.execute("SELECT unit, times_s FROM trains ORDER BY unit")
        return {unit: np.frombuffer(times_s, "<f8") for unit, times_s in rows}

    def totals(self) -> dict[int, Measures]:
        """The `whole_activity` of those trains."""
        rows = self.database.execute("SELECT unit, measures FROM totals")
        return {unit: build(Measures, unpack(data)) for unit, data in rows}

    def responses(self) -> Responses:
        return Responses(
            read_rows(self.database, Stimulus, "ORDER BY time_s"),
            self._messages(Decrement, "SELECT message FROM decrements ORDER BY time_s"),
            self._messages(StimulatedJitter, "SELECT message FROM stimulated ORDER BY start_s"),
        )

    def force(self) -> ForceTrace | None:
        """None if none has been recorded."""
        info, rows = self.info, self.database.execute("SELECT * FROM force ORDER BY sample").fetchall()
        step = force_step(info.rate_hz)
        parts = [(sample // step, np.frombuffer(data, "<f4")) for sample, data in rows]
        values = np.full(max((first + len(part) for first, part in parts), default=0), np.nan)
        for first, part in parts:
            values[first : first + len(part)] = part
        if info.force is None or not np.isfinite(values).any():
            return None
        times_s = (step * np.arange(len(values)) + (step - 1) / 2) / info.rate_hz
        return ForceTrace(values, times_s, info.rate_hz / step, info.units[info.force])

    def clock(self) -> F64:
        """Rows of stream time and wall time."""
        rows = self.database.execute("SELECT time_s, wall_s FROM clock ORDER BY rowid").fetchall()
        return np.array(rows, float).reshape(-1, 2)

    def first_assignments(self) -> Iterator[tuple[float, int | None, float, float]]:
        """Each one's time, unit and certainty, and when it was published."""
        columns = "live_time_s, live_unit, live_certainty, published_s"
        return self.database.execute(f"SELECT {columns} FROM potentials WHERE published_s > 0 ORDER BY id")

    def firings(self, start_s: float = -1.0, end_s: float = np.inf) -> Iterator[Records]:
        """The latest assignments in time order, in batches of `FIRING`."""
        query = "SELECT id, time_s, ifnull(unit, 0), certainty FROM potentials WHERE time_s >= ? AND time_s < ?"
        cursor = self.database.execute(f"{query} ORDER BY time_s, unit", (start_s, end_s))
        while rows := cursor.fetchmany(_BATCH):
            yield np.array(rows, FIRING)


def _joined(parts: list[Validity]) -> Validity:
    """The part with most discharges speaks for the period."""
    main = max(parts, key=lambda part: part.discharges)
    end_s, count = max(part.end_s for part in parts), sum(part.discharges for part in parts)
    return Validity(parts[0].time_s, end_s, main.unit, count, main.valid, main.accuracy, main.reason)
