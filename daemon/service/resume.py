"""Taking up a capture: is this the same recording, and from where must the analysis go on?

The stored signal is the source of truth. Results that a kill left unfinished are dropped and made again from it, and
so are all of them if the database is damaged. A new capture is the case in which nothing is stored yet.
"""

import contextlib
import dataclasses
import itertools
import math
import sqlite3
import textwrap
import threading
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...drivers.files.capture import Segment, read_gaps, read_segments, read_stretch
from ...drivers.pacing import between, length_of
from ...drivers.source import Source, SourceInfo
from ...drivers.sources import is_device
from ...dsp.earlier import EarlierUnits
from ...dsp.events import JitterUpdate, Notice, Revisions, UnitUpdate
from ...dsp.state import EngineState
from ...errors import UserError
from ..storage.compress import clear_spares
from ..storage.earlier import DamagedUnits, load_earlier, save_earlier
from ..storage.folder import DATABASE, EARLIER, JOURNAL, SIGNAL, VIEWS
from ..storage.journal import Calibrated, Damage, Entry, History, NewUnit, Run, Seam, append_entries, read_history
from ..storage.meta import Meta, info_of
from ..storage.repair import damage_of_results, describes, mend_headers, set_results_aside
from ..storage.results import Results
from ..storage.store import OPEN_S, ClockReading, Damaged, Store

# So much signal is analysed again in well under a minute, which gives exactly the results of an unbroken run.
_AFRESH_S = {"surface": 3600.0, "needle": 120.0}
_COMPARED_S = 1.0  # at each end of the stored signal, with a file that is said to go on from it
_SAME_SITE_S = 0.25  # a site begins this near the command that declared it
_IDS_A_RUN = 10**10  # a kill takes with it some ids that were published and not stored, so each run has a range


@dataclass(frozen=True, slots=True)
class Resumption:
    store: Store
    meta: Meta
    end: int  # of the stored signal, where the recording goes on
    start: int  # where the analysis does
    final_s: float  # subscribers have been told that all before this is final
    withdrawn: Revisions  # the assignments since then, which will be made again
    state: EngineState  # for the engine
    commands: list[tuple[str, float]]  # that were given from `start` on, each with its time
    updates: list[UnitUpdate | JitterUpdate]
    notices: list[Notice]
    unended: list[Notice]  # the alarms that a kill cut short
    clock: ClockReading | None  # the last reading
    previous: Meta | None  # the `meta` that the last run would have given a new capture
    alarm: str  # about what was damaged
    warnings: list[str]


def _stored_meta(folder: Path) -> Meta:
    """As far as it can be read."""
    with contextlib.suppress(Damaged, sqlite3.Error, ValueError, TypeError):
        if (folder / DATABASE).exists():
            with Results(folder) as results:
                return results.meta
    return {}


def earlier_capture_id(folder: Path) -> str | None:
    """Of a folder that holds results. Raises UserError if they are an analysis's."""
    runs = read_history(folder).runs
    meta = runs[0].meta if runs else _stored_meta(folder)
    recorded = (folder / SIGNAL).exists() or (folder / JOURNAL).exists() or meta.get("kind") == "run"
    if not recorded and (meta or any((folder / name).exists() for name in VIEWS)):
        raise UserError(f"{folder} holds an analysis, not a capture that can be resumed. Choose another --out.")
    return meta.get("capture")


def stored_form(folder: Path) -> SourceInfo | None:
    """The rate and channels that a capture was begun with, if they are known."""
    runs = read_history(folder).runs
    meta = runs[0].meta if runs else _stored_meta(folder)
    return info_of(meta) if "channels" in meta else None


def _check_form(folder: Path, first: Meta, segments: list[Segment], info: SourceInfo) -> None:
    if "channels" in first:
        rate_hz, names = first["rate_hz"], [channel["name"] for channel in first["channels"]]
        same = (rate_hz, len(names)) == (info.rate_hz, len(info.channels)) and all(
            math.isclose(then.gain, now.gain) and dataclasses.replace(then, gain=now.gain) == now
            for then, now in zip(info_of(first).channels, info.channels, strict=True)
        )
    elif segments:
        columns = [signal.column for signal in segments[0].header.signals]
        rate_hz, names = columns[0].rate_hz, [column.name for column in columns]
        same = describes(segments[0].header, info)
    else:
        return
    if not same:
        channels = textwrap.shorten(" and ".join(names), 200)
        raise UserError(
            f"The capture in {folder} has other rate, channel or gain settings: it is of {channels} at "
            f"{rate_hz:g} Hz. Give the options that it was begun with, or choose another --out."
        )


def _goes_on_from(source: Source, info: SourceInfo, segments: list[Segment], folder: Path) -> bool:
    """Whether a file holds the first and the last of the stored samples, in their places."""
    size, gaps, columns = round(_COMPARED_S * info.rate_hz), read_gaps(folder / SIGNAL), range(len(info.channels))
    start, end = segments[0].start, segments[-1].end

    def samples(pieces: Any) -> np.ndarray:
        shape = len(columns)
        parts = (p if isinstance(p, np.ndarray) else np.full((length_of(p), shape), np.nan) for p in pieces)
        return np.concatenate([np.zeros((0, shape)), *parts])

    for low, high in ((start, min(end, start + size)), (max(start, end - size), end)):
        stored = samples(read_stretch(segments, gaps, low, high, list(columns)))
        offered = samples(between(source.pieces(threading.Event()), low, high))
        if len(offered) < len(stored) or (np.abs(stored - offered) > 0).any():  # a gap equals anything
            return False
    return True


def _check_source(folder: Path, first: Meta, segments: list[Segment], source: Source, info: SourceInfo) -> None:
    """Another device may be the same one on another port. A file can only go on from itself."""
    if not segments:
        return
    earlier = first.get("source", info.name)
    if is_device(earlier) != source.live or not (source.live or _goes_on_from(source, info, segments, folder)):
        raise UserError(f"{info.name} is not the signal that the capture in {folder} holds. Choose another --out.")


def _first_entries(folder: Path, meta: Meta) -> list[Entry]:
    """A journal for a capture of a release that kept none, from as much of its results as can be read."""
    entries: list[Entry] = [Run(meta.get("runs", 1), meta, ""), *map(Calibrated, meta.get("calibrations", ()))]
    with contextlib.suppress(UserError, sqlite3.Error, TypeError), Results(folder) as results:
        kinds = ("marker", "muscle", "pause", "warning", "alarm")
        entries += [notice for notice in results.notices() if notice.kind in kinds and not notice.channel]
        entries.append(NewUnit(results.database.execute("SELECT ifnull(max(unit), 0) FROM units").fetchone()[0]))
    return entries


def _commands(notices: list[Notice], start_s: float) -> list[tuple[str, float]]:
    commands: list[tuple[str, float]] = []
    sites_s = [notice.time_s for notice in notices if notice.kind == "site"]
    for notice in notices:
        obeyed = notice.command == "new-site" and any(abs(notice.time_s - at_s) < _SAME_SITE_S for at_s in sites_s)
        if notice.command in ("new-site", "restart-count") and notice.time_s >= start_s and not obeyed:
            commands.append((notice.command, notice.time_s))
        elif notice.kind == "pause" and notice.end_s and notice.end_s > start_s:
            commands += [("pause", notice.time_s), ("resume", notice.end_s)]
    return sorted(commands, key=lambda command: command[1])


def _clock_of(segments: list[Segment], rate_hz: float) -> list[ClockReading]:
    starts = ((segment.start, datetime.fromisoformat(segment.header.comments["started"])) for segment in segments)
    return [ClockReading(start / rate_hz, began.timestamp(), None) for start, began in starts]


def _record(folder: Path, history: History, entries: list[Entry]) -> None:
    append_entries(folder, entries)
    for entry in entries:
        history.take(entry)


def units_to_start_with(folder: Path, given: EarlierUnits | None) -> tuple[EarlierUnits | None, str]:
    """A capture that has begun keeps those that it began with. If they are lost, the text says how."""
    if given and not read_segments(folder / SIGNAL):
        save_earlier(folder, given)
        return given, ""
    if given and not (folder / f"damaged-{EARLIER}").exists():
        raise UserError(f"The capture in {folder} was begun without --units-from. Choose another --out.")
    try:
        return load_earlier(folder), ""
    except DamagedUnits as error:
        (folder / EARLIER).replace(folder / f"damaged-{EARLIER}")
        return None, str(error)


def take_up(folder: Path, source: Source, info: SourceInfo, meta: Meta, analysis: str) -> Resumption:
    """`meta` is that of a new capture, and `analysis` a digest of the method. A refusal leaves the folder as it was."""
    history, stored, rate_hz = read_history(folder), _stored_meta(folder), info.rate_hz
    first = history.runs[0].meta if history.runs else stored
    segments = read_segments(folder / SIGNAL)
    _check_form(folder, first, segments, info)
    _check_source(folder, first, segments, source, info)

    clear_spares(folder / SIGNAL)
    headers = mend_headers(folder, info)
    segments = read_segments(folder / SIGNAL) if headers else segments
    end = max(itertools.chain([0], (s.end for s in segments), (gap[1] for gap in read_gaps(folder / SIGNAL))))
    if not history.runs and (stored or end):
        _record(folder, history, _first_entries(folder, meta | stored))
    previous = history.runs[-1] if history.runs else None
    _record(folder, history, [Run(previous.number + 1 if previous else 1, meta, analysis)])
    # Then an analysis from the start gives every unit the number that it had, which edits go by.
    repeatable = history.unbroken and all(run.analysis == analysis for run in history.runs)

    alarms = [f"The signal's header {' and '.join(headers)} was damaged, and has been set aside."] * bool(headers)
    damage = history.damage or damage_of_results(folder) if previous else ""
    if damage:
        aside = set_results_aside(folder)
        _record(folder, history, [Damage("")])
        stored = history.runs[0].meta | {"calibrations": history.calibrations}
        alarms += [f"{DATABASE} {damage}, so the results are being made again from the signal."] * bool(end)
        alarms += [f"What was left of them is in {aside.name}."] * bool(end and aside.exists())
    store = Store(folder, durable=True)
    if damage:
        store.write(_clock_of(segments, rate_hz))

    end_s = end / rate_hz
    final_s, start_s = (max(0.0, end_s - OPEN_S), 0.0) if damage else store.progress(end_s)
    interrupted = start_s < end_s
    afresh = bool(damage) or (
        interrupted and repeatable and start_s <= _AFRESH_S[str(stored.get("electrode") or "needle")]
    )
    start_s = 0.0 if afresh else start_s
    if end and not (afresh and repeatable):
        _record(folder, history, [Seam(start_s)])
    unended = [dataclasses.replace(alarm, end_s=max(alarm.time_s, end_s)) for alarm in store.unended_alarms()]
    _record(folder, history, [alarm for alarm in unended if not alarm.channel])
    withdrawn = store.assignments_from(final_s if interrupted else np.inf)
    number = history.runs[-1].number
    meta = meta | stored | {"finished": False, "runs": number}
    meta.pop("final_s", None)  # the store keeps that itself
    store.begin_run(meta, start_s, end_s, afresh, history.notices)

    state, unreadable = store.engine_state()
    state["next_potential"] = (number - 1) * _IDS_A_RUN
    warnings = ["The checkpoint is damaged. The units will be learned again, with new numbers."] * unreadable
    if not (afresh and repeatable):
        state["next_unit"] = max(state["next_unit"], history.last_unit + 1)
        warnings += ["The units get new numbers, so edits of the old ones no longer apply."] * bool(damage and end)
    with Results(folder) as results:
        notices, updates = results.notices(), [*results.jitter().values(), *results.units().values()]
    # A run that was killed at once has left signal, but no reading of the clock.
    clock = store.last_clock() or next(iter(_clock_of(segments[-1:], rate_hz)), None)
    return Resumption(
        store=store,
        meta=meta,
        end=end,
        start=round(start_s * rate_hz),
        final_s=final_s,
        withdrawn=withdrawn,
        state=state,
        commands=_commands(notices, start_s),
        updates=updates,
        notices=notices,
        unended=unended,
        clock=clock,
        previous=previous.meta if previous and end else None,
        alarm=" ".join(alarms),
        warnings=warnings,
    )
