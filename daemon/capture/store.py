"""results.sqlite: the engine's events as tables, written in batches."""

import atexit
import contextlib
import dataclasses
import functools
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any

import msgpack

from ...drivers.source import UserError
from ...dsp.arrays import F64
from ...dsp.counters import counters_of
from ...dsp.events import (
    REMOVED,
    Activity,
    Checkpoint,
    Decrement,
    Event,
    JitterUpdate,
    Notice,
    Potentials,
    Revisions,
    StimulatedJitter,
    Stimulus,
    UnitUpdate,
    Validity,
)
from ..codec import pack, unpack
from .folder import DATABASE, private

SCHEMA_VERSION = 3
_IDS_A_RUN = 10**10
_VERSION_1 = """
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE potentials (
    id INTEGER PRIMARY KEY,
    time_s REAL, unit INTEGER, certainty REAL,  -- the latest verdict; time_s is NULL once withdrawn
    live_time_s REAL, live_unit INTEGER, live_certainty REAL, published_s REAL  -- NULL if found late
);
CREATE INDEX potentials_by_time ON potentials (time_s);
CREATE TABLE units (unit INTEGER PRIMARY KEY, state TEXT, site INTEGER, valid INTEGER, message BLOB);
CREATE TABLE jitter (unit INTEGER PRIMARY KEY, message BLOB);
CREATE TABLE events (kind TEXT, time_s REAL, end_s REAL, text TEXT, size REAL, lost_to TEXT);
CREATE TABLE clock (time_s REAL, wall_s REAL, measured_rate_hz REAL);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 1), time_s REAL, state BLOB);
PRAGMA user_version = 1;
COMMIT;
"""
_VERSION_2 = """
BEGIN;
ALTER TABLE events ADD COLUMN side TEXT DEFAULT '';
CREATE TABLE activity (
    time_s REAL, end_s REAL, site INTEGER, effort TEXT, turns_per_s REAL, amplitude_per_turn REAL, envelope REAL,
    active_units INTEGER, fastest_rate_hz REAL, recruitment_hz REAL
);
PRAGMA user_version = 2;
COMMIT;
"""
_VERSION_3 = """
BEGIN;
ALTER TABLE events ADD COLUMN channel INTEGER DEFAULT 0;
ALTER TABLE activity ADD COLUMN fault TEXT DEFAULT '';
CREATE TABLE validity (
    time_s REAL, end_s REAL, unit INTEGER, discharges INTEGER, valid INTEGER, accuracy REAL, reason TEXT
);
CREATE TABLE trains (unit INTEGER PRIMARY KEY, measures BLOB, times_s BLOB);  -- a copy, made at the end of a run
CREATE TABLE stimuli (time_s REAL, train INTEGER, latency_ms REAL, amplitude REAL, area REAL);
CREATE TABLE decrements (time_s REAL PRIMARY KEY, message BLOB);
CREATE TABLE stimulated (start_s REAL PRIMARY KEY, message BLOB);
PRAGMA user_version = 3;
COMMIT;
"""


class Unwritable(UserError):
    """The disk is full or failing, which may pass."""


@dataclasses.dataclass(frozen=True, slots=True)
class ClockReading:
    time_s: float
    wall_s: float
    measured_rate_hz: float | None


def version_of(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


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
        database = sqlite3.connect(f"{uri_of(path.resolve())}?{mode}", uri=True, timeout=5, check_same_thread=False)
        version = version_of(database)
    except sqlite3.Error as error:
        passing = write and isinstance(error, sqlite3.OperationalError)
        raise (Unwritable if passing else UserError)(f"Cannot open {path}: {error}.") from None
    if version > SCHEMA_VERSION or not (version or write):
        database.close()
        raise UserError(
            f"{path} was written by a later myostream. Upgrade to read it." if version else f"{path} holds no results."
        )
    return database


@contextlib.contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise Unwritable(f"Cannot write in {folder}: {getattr(error, 'strerror', None) or error}.") from None


def read_meta(database: sqlite3.Connection) -> dict[str, Any]:
    return {key: json.loads(value) for key, value in database.execute("SELECT key, value FROM meta")}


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
        for step in (_VERSION_1, _VERSION_2, _VERSION_3)[version_of(database) :]:
            database.executescript(step)

    @property
    def meta(self) -> dict[str, Any]:
        return read_meta(self._database)

    def begin_run(self, meta: dict[str, Any], start_s: float) -> int:
        """Close what the last run left open, and count this one. Returns its first potential's id.

        Each run has a range of its own, since a kill takes with it some ids that were published and not yet stored.
        """
        runs = self.meta.get("runs", 1) if self.meta else 0
        with self._database as database:
            database.execute("DELETE FROM trains")
            database.execute(
                "UPDATE events SET end_s = max(time_s, ?) WHERE kind = 'alarm' AND end_s IS NULL", (start_s,)
            )
        self.write([], meta | {"runs": runs + 1})
        return runs * _IDS_A_RUN

    def engine_state(self) -> tuple[dict[str, Any], bool]:
        """The last checkpoint, with counters past everything stored since; and whether it was too damaged to read."""
        saved = self._database.execute("SELECT state FROM checkpoint").fetchone()
        unit, site = self._database.execute("SELECT max(unit), max(site) FROM units").fetchone()
        try:
            state, damaged = dict(unpack(saved[0])) if saved else {}, False
        except (ValueError, TypeError, msgpack.UnpackException):
            state, damaged = {}, True
        counters = counters_of(state)
        counters["next_unit"] = max(counters["next_unit"], (unit or 0) + 1)
        # The newest site may have had no unit yet.
        (moves,) = self._database.execute("SELECT count(*) FROM events WHERE kind = 'site'").fetchone()
        counters["site"] = max(counters["site"], site or 1, moves + 1)
        (train,) = self._database.execute("SELECT max(train) FROM stimuli").fetchone()
        return state | counters | {"next_train": (train or 0) + 1}, damaged

    def keep_trains(self, trains: dict[int, F64], measures: dict[int, dict[str, Any]]) -> None:
        """Each unit's train in one piece, with its activity over the whole capture: days of rows are slow to read."""
        with self._database as database:
            for unit, values in measures.items():
                row = (unit, pack(values), trains[unit].astype("<f8").tobytes())
                database.execute("INSERT OR REPLACE INTO trains VALUES (?, ?, ?)", row)

    def last_clock(self) -> ClockReading | None:
        row = self._database.execute("SELECT * FROM clock ORDER BY rowid DESC LIMIT 1").fetchone()
        return ClockReading(*row) if row else None

    def write(self, events: Iterable[Event | ClockReading], meta: dict[str, Any] | None = None) -> None:
        """All or nothing."""
        if not os.path.samestat(self._identity, self._path.stat()):
            raise FileNotFoundError(2, f"{DATABASE} was replaced")
        with self._database as database:
            for event in events:
                _apply(database, event)
            rows = [(key, json.dumps(value)) for key, value in (meta or {}).items()]
            database.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)

    def close(self) -> None:
        self._database.close()


def _apply(database: sqlite3.Connection, event: Event | ClockReading) -> None:
    match event:
        case Potentials(rows):
            database.executemany(
                "INSERT OR REPLACE INTO potentials VALUES (?, ?, nullif(?, 0), ?, ?, nullif(?, 0), ?, ?)",
                [(id_, *verdict, *verdict, published_s) for id_, *verdict, published_s in rows.tolist()],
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
            database.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", dataclasses.astuple(event))
        case Validity():
            database.execute("INSERT INTO validity VALUES (?, ?, ?, ?, ?, ?, ?)", dataclasses.astuple(event))
        case Activity():
            row = dataclasses.astuple(event)
            database.execute(f"INSERT INTO activity VALUES ({', '.join('?' * len(row))})", row)
        case Stimulus():
            database.execute("INSERT INTO stimuli VALUES (?, ?, ?, ?, ?)", dataclasses.astuple(event))
        case Decrement():
            database.execute("INSERT OR REPLACE INTO decrements VALUES (?, ?)", (event.time_s, pack(event)))
        case StimulatedJitter():
            database.execute("INSERT OR REPLACE INTO stimulated VALUES (?, ?)", (event.start_s, pack(event)))
        case ClockReading():
            database.execute("INSERT INTO clock VALUES (?, ?, ?)", dataclasses.astuple(event))
        case Checkpoint(time_s, state):
            database.execute("INSERT OR REPLACE INTO checkpoint VALUES (1, ?, ?)", (time_s, pack(state)))
