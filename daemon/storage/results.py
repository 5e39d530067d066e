"""Reading results.sqlite, while it is being written or after."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...drivers.files.capture import read_gaps
from ...drivers.source import Channel, SourceInfo
from ...dsp.arrays import F64, Records
from ...dsp.clinical.responses import Responses
from ...dsp.events import Activity, JitterUpdate, Notice, Stimulus, UnitUpdate, Validity
from ...dsp.metrics.activity import EPOCH_S, activity_measures, epoch_duty_pct, join_spans
from ...dsp.metrics.potential import largest_channel
from ..codec import decrement_from, jitter_from, stimulated_from, unit_from, unpack
from .folder import SIGNAL
from .store import connect, read_meta, version_of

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
    def meta(self) -> dict[str, Any]:
        return read_meta(self.database)

    @property
    def info(self) -> SourceInfo:
        meta = self.meta
        channels = tuple(Channel(**channel) for channel in meta["channels"])
        return SourceInfo(meta["source"], meta["rate_hz"], channels, meta["electrode"])

    def units(self) -> dict[int, UnitUpdate]:
        return {
            unit: unit_from(unpack(data)) for unit, data in self.database.execute("SELECT unit, message FROM units")
        }

    def jitter(self) -> dict[int, JitterUpdate]:
        return {
            unit: jitter_from(unpack(data)) for unit, data in self.database.execute("SELECT unit, message FROM jitter")
        }

    def notices(self) -> list[Notice]:
        query = "SELECT * FROM events ORDER BY time_s, rowid"
        notices = [Notice(*row) for row in self.database.execute(query)]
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
        if version_of(self.database) < 2:
            return []
        return [Activity(*row) for row in self.database.execute("SELECT * FROM activity ORDER BY time_s")]

    def validity(self) -> list[Validity]:
        """A row for each unit and period. Merges and long gaps store several, which are joined here."""
        if version_of(self.database) < 3:
            return []
        rows = (Validity(*row) for row in self.database.execute("SELECT * FROM validity ORDER BY unit, time_s"))
        return [_joined(list(same)) for _, same in itertools.groupby(rows, lambda v: (v.unit, v.time_s // EPOCH_S))]

    def trains(self) -> tuple[dict[int, F64], dict[int, dict[str, Any]]] | None:
        """The trains and their `whole_activity`, if the run has ended and left them."""
        rows = (
            self.database.execute("SELECT * FROM trains ORDER BY unit").fetchall()
            if version_of(self.database) >= 3
            else []
        )
        trains = {unit: np.frombuffer(times_s, "<f8") for unit, _, times_s in rows}
        return (trains, {unit: unpack(measures) for unit, measures, _ in rows}) if rows else None

    def responses(self) -> Responses:
        if version_of(self.database) < 3:
            return Responses()
        rows = self.database.execute
        return Responses(
            [Stimulus(*row) for row in rows("SELECT * FROM stimuli ORDER BY time_s")],
            [decrement_from(unpack(data)) for (data,) in rows("SELECT message FROM decrements ORDER BY time_s")],
            [stimulated_from(unpack(data)) for (data,) in rows("SELECT message FROM stimulated ORDER BY start_s")],
        )

    def clock(self) -> F64:
        """Rows of stream time and wall time."""
        rows = self.database.execute("SELECT time_s, wall_s FROM clock ORDER BY rowid").fetchall()
        return np.array(rows, float).reshape(-1, 2)

    def firings(self, start_s: float = -1.0, end_s: float = np.inf) -> Iterator[Records]:
        """The latest verdicts in time order, in batches of `FIRING`."""
        query = "SELECT id, time_s, ifnull(unit, 0), certainty FROM potentials WHERE time_s >= ? AND time_s < ?"
        cursor = self.database.execute(f"{query} ORDER BY time_s, unit", (start_s, end_s))
        while rows := cursor.fetchmany(_BATCH):
            yield np.array(rows, FIRING)


def _joined(parts: list[Validity]) -> Validity:
    """The part with most discharges speaks for the period."""
    main = max(parts, key=lambda part: part.discharges)
    end_s, count = max(part.end_s for part in parts), sum(part.discharges for part in parts)
    return Validity(parts[0].time_s, end_s, main.unit, count, bool(main.valid), main.accuracy, main.reason)


def excluded_spans(notices: list[Notice], unit: UnitUpdate | None = None) -> F64:
    """Where the analysis could not see discharges. A unit is also unseen while the lead that shows it best is off."""
    channel = 1 + largest_channel(unit.template) if unit and unit.template else None
    unseen = [
        n
        for n in notices
        if n.kind in ("spasm", "pause")
        or (n.kind == "gap" and n.lost_to != "capture")
        or (n.kind == "artifact" and n.size)
        or (n.kind == "alarm" and n.channel == channel)
    ]
    return join_spans([(n.time_s, np.inf if n.end_s is None else n.end_s) for n in unseen if n.end_s or n.channel])


def whole_activity(unit: UnitUpdate, times_s: F64, notices: list[Notice], meta: dict[str, Any]) -> dict[str, Any]:
    """A unit's firing and activity over the whole capture."""
    excluded, end_s = excluded_spans(notices, unit), max(meta["duration_s"], times_s.max(initial=0) + 1e-6)
    return activity_measures(times_s, excluded, 0, end_s) | {"epoch_duty_pct": epoch_duty_pct(times_s, excluded, end_s)}


def m_wave_of(meta: dict[str, Any], responses: Responses) -> float | None:
    """In the samples' unit: the one that was given, or else the largest that was recorded."""
    given_mv = meta["settings"].get("m_wave")
    return 1000 * given_mv if given_mv and meta["amplitude_unit"] == "uV" else responses.m_wave()


def whole_measures(
    unit: UnitUpdate, activity: dict[str, Any], meta: dict[str, Any], responses: Responses
) -> dict[str, Any]:
    """A unit's latest shape measures, with its `whole_activity`."""
    measures = unit.measures | activity
    # A needle's potentials say nothing beside a response that another electrode recorded.
    m_wave = m_wave_of(meta, responses if meta["electrode"] == "surface" else Responses())
    relative = 100 * measures["amplitude"] / m_wave if measures.get("amplitude") and m_wave else None
    return measures | {"m_wave_pct": relative, "amplitude_unit": meta["amplitude_unit"]}
