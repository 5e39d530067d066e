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
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...drivers.source import UserError
from ...dsp.events import REMOVED, Activity, Checkpoint, Event, JitterUpdate, Notice, Potentials, Revisions, UnitUpdate
from ..codec import pack, unpack
from .folder import DATABASE, private

SCHEMA_VERSION = 2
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
        database = sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True, timeout=5, check_same_thread=False)
        version = version_of(database)
    except sqlite3.Error as error:
        raise UserError(f"Cannot open {path}: {error}.") from None
    if version > SCHEMA_VERSION or not (version or write):
        database.close()
        raise UserError(
            f"{path} was written by a later myostream. Upgrade to read it." if version else f"{path} holds no results."
        )
    return database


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
        for step in (_VERSION_1, _VERSION_2)[version_of(database) :]:
            database.executescript(step)

    @property
    def meta(self) -> dict[str, Any]:
        return read_meta(self._database)

    def engine_state(self) -> dict[str, Any]:
        """The last checkpoint, with counters past everything stored since."""
        saved = self._database.execute("SELECT state FROM checkpoint").fetchone()
        potential, unit, site = self._database.execute(
            "SELECT (SELECT max(id) FROM potentials), max(unit), max(site) FROM units"
        ).fetchone()
        state = unpack(saved[0]) if saved else {}
        unit = max(unit or 0, state.get("next_unit", 1) - 1)
        return state | {
            "next_potential": (potential or 0) + 2,
            "next_unit": unit + 1,
            "site": max(site or 1, state.get("site", 1)),
        }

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
                "INSERT OR REPLACE INTO potentials VALUES (?1, ?2, nullif(?3, 0), ?4, ?2, nullif(?3, 0), ?4, ?5)",
                rows.tolist(),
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
        case JitterUpdate():
            message = pack(dataclasses.replace(event, stack=None, marks_ms=None))
            database.execute("INSERT OR REPLACE INTO jitter VALUES (?, ?)", (event.unit, message))
        case Notice():
            database.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?)", dataclasses.astuple(event))
        case Activity():
            database.execute("INSERT INTO activity VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", dataclasses.astuple(event))
        case ClockReading():
            database.execute("INSERT INTO clock VALUES (?, ?, ?)", dataclasses.astuple(event))
        case Checkpoint(time_s, state):
            database.execute("INSERT OR REPLACE INTO checkpoint VALUES (1, ?, ?)", (time_s, pack(state)))
