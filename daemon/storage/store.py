"""results.sqlite: the engine's events as tables, written in batches."""

import atexit
import contextlib
import dataclasses
import functools
import json
import math
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import TypeVar

import msgpack
import numpy as np

from ...dsp.arrays import F64
from ...dsp.events import (
    REMOVED,
    REVISION,
    Activity,
    Checkpoint,
    Decrement,
    Event,
    Final,
    Force,
    JitterUpdate,
    Notice,
    Potentials,
    Revisions,
    StimulatedJitter,
    Stimulus,
    UnitUpdate,
    Validity,
)
from ...dsp.measures import Measures
from ...dsp.metrics.activity import EPOCH_S
from ...dsp.state import EngineState, counters_of
from ...errors import UserError
from ..codec import build, field_names, fields_of, pack, unpack
from .folder import DATABASE, private
from .meta import Meta, info_of
from .migrations import RESULTS_VERSION, upgrade_results, upgraded_view, version_of

OPEN_S = 300.0  # more than any release has kept assignments open
_PASSING = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_CANTOPEN", "SQLITE_READONLY")
_REWIND = (
    "DELETE FROM potentials WHERE time_s >= :start",
    "DELETE FROM potentials WHERE time_s IS NULL AND live_time_s >= :start",
    "DELETE FROM activity WHERE (time_s + end_s) / 2 >= :start",
    "DELETE FROM validity WHERE time_s >= :start",
    "DELETE FROM stimuli WHERE time_s >= :start",
    "DELETE FROM decrements WHERE time_s >= :start",
    "DELETE FROM stimulated WHERE start_s >= :start",
    "DELETE FROM events WHERE time_s >= :start AND kind NOT IN ('gap', 'site')",
    "DELETE FROM events WHERE kind = 'site' AND time_s > :start",
    "DELETE FROM events WHERE kind = 'gap' AND time_s >= iif(lost_to = 'analysis', :start, :end)",
    # If that lead is still off, the analysis will say so again.
    "UPDATE events SET end_s = :start WHERE kind = 'alarm' AND channel > 0 AND ifnull(end_s, :end) > :start",
)


class Unwritable(UserError):
    """The disk is full or failing, which may pass."""


class Damaged(UserError):
    """The database is not what was written."""


def is_passing(error: BaseException) -> bool:
    """Whether the disk is at fault, and not what it holds."""
    return isinstance(error, OSError | Unwritable) or str(getattr(error, "sqlite_errorname", "")).startswith(_PASSING)


@dataclasses.dataclass(frozen=True, slots=True)
class ClockReading:
    time_s: float
    wall_s: float
    measured_rate_hz: float | None


_TABLES = {Notice: "events", Validity: "validity", Activity: "activity", Stimulus: "stimuli", ClockReading: "clock"}
Row = TypeVar("Row")


@functools.cache
def _writable_copy(path: Path) -> Path:
    scratch = Path(tempfile.mkdtemp(prefix="myostream-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    for name in (path.name, f"{path.name}-wal"):
        shutil.copyfile(path.with_name(name), scratch / name)
    return scratch / path.name


def uri_of(path: PurePath) -> str:
    """SQLite takes no host name in a URI, so that of a Windows share goes in the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def connect(folder: Path, write: bool) -> sqlite3.Connection:
    path = folder / DATABASE
    if not write and not path.is_file():
        raise UserError(f"{folder} holds no {DATABASE}. Give the output folder of `run` or `analyze`.")
    try:
        # Without a way to make its shared-memory file, SQLite reads a WAL database only as immutable.
        frozen = not write and not os.access(folder, os.W_OK)
        if frozen and Path(f"{path}-wal").exists():
            # It would then miss what a crash left in the log.
            frozen, path = False, path if Path(f"{path}-shm").exists() else _writable_copy(path)
        mode = "mode=rw" if write else "immutable=1" if frozen else "mode=ro"
        uri = f"{uri_of(path.resolve())}?{mode}"
        database = sqlite3.connect(uri, uri=True, timeout=5, check_same_thread=False)
        version = version_of(database)
        if 0 < version < RESULTS_VERSION and not write:
            database.close()
            database = upgraded_view(uri)
    except sqlite3.Error as error:
        raise (Unwritable if is_passing(error) else Damaged)(f"Cannot open {path}: {error}.") from None
    if version > RESULTS_VERSION:
        database.close()
        raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
    if not (version or write):
        database.close()
        raise Damaged(f"{path} holds no results.")
    return database


@contextlib.contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise Unwritable(f"Cannot write in {folder}: {getattr(error, 'strerror', None) or error}.") from None


def read_meta(database: sqlite3.Connection) -> Meta:
    return build(Meta, {key: json.loads(value) for key, value in database.execute("SELECT key, value FROM meta")})


def _columns(kind: type) -> str:
    return ", ".join(f"[{name}]" for name in field_names(kind))  # `group` is a word of SQL's


def read_rows(database: sqlite3.Connection, kind: type[Row], clauses: str) -> list[Row]:
    """The records of a type that has a table of its own, with a column for each field."""
    names = field_names(kind)
    rows = database.execute(f"SELECT {_columns(kind)} FROM {_TABLES[kind]} {clauses}")
    return [build(kind, dict(zip(names, row, strict=True))) for row in rows]


def _insert(database: sqlite3.Connection, record: object) -> None:
    values = fields_of(record)
    places = ", ".join(f":{name}" for name in values)
    database.execute(f"INSERT INTO {_TABLES[type(record)]} ({_columns(type(record))}) VALUES ({places})", values)


class Store:
    def __init__(self, folder: Path, durable: bool) -> None:
        """A `durable` store is on the disk after every write."""
        self._path = folder / DATABASE
        # Closing a second descriptor of an open database would drop this process's locks on it.
        with contextlib.suppress(FileExistsError):
            os.close(private(str(self._path), os.O_CREAT | os.O_EXCL | os.O_WRONLY))
        self._identity = self._path.stat()
        self._database = database = connect(folder, write=True)
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        upgrade_results(database)

    @property
    def meta(self) -> Meta:
        return read_meta(self._database)

    def progress(self, end_s: float) -> tuple[float, float]:
        """Of a signal that ends then: up to when the assignments are final, and from when all results are unfinished.

        Validity is given for a whole epoch or site, so the second may be minutes earlier.
        """
        meta, rows = self.meta, self._database.execute
        if meta.get("finished", True):
            return end_s, end_s
        final_s = min(end_s, meta.get("final_s", max(0.0, meta["duration_s"] - OPEN_S)))
        (judged_s,) = rows("SELECT ifnull(max(end_s), 0) FROM validity").fetchone()
        (site_s,) = rows("SELECT ifnull(max(time_s), 0) FROM events WHERE kind = 'site'").fetchone()
        start_s = final_s // EPOCH_S * EPOCH_S
        if len(info_of(meta).groups) == 1:  # where one of several groups is finished, another may not be
            start_s = max(start_s, judged_s, site_s)
        # What is measured as a whole is not cut in two.
        spans = rows("SELECT time_s, end_s FROM events WHERE kind = 'spasm'").fetchall()
        spans += [(time_s, unpack(data)["end_s"]) for time_s, data in rows("SELECT * FROM decrements")]
        spans += [(time_s, unpack(data)["time_s"]) for time_s, data in rows("SELECT * FROM stimulated")]
        for first_s, last_s in sorted(spans):
            start_s = last_s if first_s < start_s < last_s else start_s
        return final_s, min(start_s, end_s)

    def unended_alarms(self) -> list[Notice]:
        return read_rows(self._database, Notice, "WHERE kind = 'alarm' AND end_s IS NULL")

    def assignments_from(self, time_s: float) -> Revisions:
        """As the revisions that withdraw them."""
        query = "SELECT id, time_s, 0, 0, ifnull(unit, 0), ? FROM potentials WHERE time_s >= ?"
        return Revisions(np.array(self._database.execute(query, (REMOVED, time_s)).fetchall(), REVISION))

    def begin_run(self, meta: Meta, start_s: float, end_s: float, afresh: bool, kept: list[Notice]) -> None:
        """Drop the results from `start_s` on, or `afresh` all of them. The stored signal ends at `end_s`.

        `kept` are the notices that the analysis will not make again.
        """
        rewinding = afresh or start_s < end_s or not self.meta.get("finished", True)
        since = {"start": -math.inf if afresh else start_s, "end": end_s}
        with self._database as database:
            for table in ("trains", "totals", *["units", "jitter", "checkpoint"] * afresh):
                database.execute(f"DELETE FROM {table}")
            for statement in _REWIND if rewinding else ():
                database.execute(statement, since)
            for notice in kept if rewinding else ():
                if notice.time_s >= since["start"]:
                    _apply(database, notice)
            database.execute(
                "UPDATE events SET end_s = max(time_s, :end) WHERE kind = 'alarm' AND end_s IS NULL", since
            )
            _apply(database, Final(start_s))
            _write_meta(database, meta)

    def engine_state(self) -> tuple[EngineState, bool]:
        """The last checkpoint, with counters past everything stored since; and whether it was too damaged to read."""
        saved = self._database.execute("SELECT state FROM checkpoint").fetchone()
        unit, site = self._database.execute("SELECT max(unit), max(site) FROM units").fetchone()
        try:
            state, damaged = EngineState(**unpack(saved[0])) if saved else EngineState(), False
        except (ValueError, TypeError, msgpack.UnpackException):
            state, damaged = EngineState(), True
        counters = counters_of(state)
        counters["next_unit"] = max(counters["next_unit"], (unit or 0) + 1)
        # The newest site may have had no unit yet.
        (moves,) = self._database.execute("SELECT count(*) FROM events WHERE kind = 'site'").fetchone()
        counters["site"] = max(counters["site"], site or 1, moves + 1)
        (train,) = self._database.execute("SELECT max(train) FROM stimuli").fetchone()
        return state | counters | {"next_train": (train or 0) + 1}, damaged

    def keep_trains(self, trains: dict[int, F64], measures: dict[int, Measures]) -> None:
        with self._database as database:
            for unit, values in measures.items():
                times_s = trains[unit].astype("<f8").tobytes()
                database.execute("INSERT OR REPLACE INTO trains (unit, times_s) VALUES (?, ?)", (unit, times_s))
                database.execute("INSERT OR REPLACE INTO totals VALUES (?, ?)", (unit, pack(values)))

    def last_clock(self) -> ClockReading | None:
        return next(iter(read_rows(self._database, ClockReading, "ORDER BY rowid DESC LIMIT 1")), None)

    def write(self, events: Iterable[Event | ClockReading], meta: Meta | None = None) -> None:
        """All or nothing."""
        if not os.path.samestat(self._identity, self._path.stat()):
            raise FileNotFoundError(2, f"{DATABASE} was replaced")
        with self._database as database:
            for event in events:
                _apply(database, event)
            _write_meta(database, meta or {})

    def close(self) -> None:
        self._database.close()


def _write_meta(database: sqlite3.Connection, meta: Meta) -> None:
    rows = [(key, json.dumps(value)) for key, value in meta.items()]
    database.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)


def _apply(database: sqlite3.Connection, event: Event | ClockReading) -> None:
    match event:
        case Potentials(rows):
            database.executemany(
                "INSERT OR REPLACE INTO potentials VALUES (?, ?, nullif(?, 0), ?, ?, nullif(?, 0), ?, ?)",
                [(id_, *assignment, *assignment, published_s) for id_, *assignment, published_s in rows.tolist()],
            )
        case Revisions(rows):
            database.executemany(
                "INSERT INTO potentials (id, time_s, unit, certainty) VALUES (?, ?, nullif(?, 0), ?) ON CONFLICT (id) "
                "DO UPDATE SET time_s = excluded.time_s, unit = excluded.unit, certainty = excluded.certainty",
                [
                    (id_, None if change == REMOVED else time_s, unit, sure)
                    for id_, time_s, unit, sure, _, change in rows.tolist()
                ],
            )
        case UnitUpdate():
            row = (event.unit, event.state, event.site, event.valid, pack(event))
            database.execute("INSERT OR REPLACE INTO units VALUES (?, ?, ?, ?, ?)", row)
            for which in ("", "live_") if event.merged_into else ():
                database.execute(
                    f"UPDATE potentials SET {which}unit = ?, {which}time_s = {which}time_s + ? WHERE {which}unit = ?",
                    (event.merged_into, event.shift_s, event.unit),
                )
            if event.merged_into:
                database.execute("UPDATE validity SET unit = ? WHERE unit = ?", (event.merged_into, event.unit))
        case JitterUpdate():
            message = pack(dataclasses.replace(event, stack=None, marks_ms=None))
            database.execute("INSERT OR REPLACE INTO jitter VALUES (?, ?)", (event.unit, message))
        case Notice():
            if event.kind == "alarm" and event.end_s is not None:  # its end takes the place of its start
                query = "DELETE FROM events WHERE kind = 'alarm' AND end_s IS NULL AND time_s = ? AND text = ?"
                database.execute(query, (event.time_s, event.text))
            _insert(database, event)
        case Validity() | Activity() | Stimulus() | ClockReading():
            _insert(database, event)
        case Decrement():
            database.execute("INSERT OR REPLACE INTO decrements VALUES (?, ?)", (event.time_s, pack(event)))
        case StimulatedJitter():
            database.execute("INSERT OR REPLACE INTO stimulated VALUES (?, ?)", (event.start_s, pack(event)))
        case Force(sample, values):  # values that are made again are the same, so a rewind leaves them
            database.execute("INSERT OR REPLACE INTO force VALUES (?, ?)", (sample, values.astype("<f4").tobytes()))
        case Final(time_s):
            _write_meta(database, {"final_s": time_s})
        case Checkpoint(time_s, state):
            database.execute("INSERT OR REPLACE INTO checkpoint VALUES (1, ?, ?)", (time_s, pack(state)))
