"""Every earlier stored form, converted once, on loading. The rest of the program knows only today's.

A checkpoint is the exception: an `Engine` takes one without a capture, so dsp/checkpoint.py converts it.
"""

import contextlib
import json
import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

from ...dsp.clinical.visits import Visit, after_correction, visit_at
from ...dsp.events import COMMAND_TEXTS
from ...dsp.jitter.blocking import blocking_interval
from ..codec import pack, unpack

_TABLES = (
    """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE potentials (
    id INTEGER PRIMARY KEY,
    time_s REAL, unit INTEGER, certainty REAL,  -- the latest assignment, with no time once withdrawn
    live_time_s REAL, live_unit INTEGER, live_certainty REAL, published_s REAL  -- NULL if found late
);
CREATE INDEX potentials_by_time ON potentials (time_s);
CREATE TABLE units (unit INTEGER PRIMARY KEY, state TEXT, site INTEGER, valid INTEGER, message BLOB);
CREATE TABLE jitter (unit INTEGER PRIMARY KEY, message BLOB);
CREATE TABLE events (kind TEXT, time_s REAL, end_s REAL, text TEXT, size REAL, lost_to TEXT);
CREATE TABLE clock (time_s REAL, wall_s REAL, measured_rate_hz REAL);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 1), time_s REAL, state BLOB)
""",
    """
ALTER TABLE events ADD COLUMN side TEXT DEFAULT '';
CREATE TABLE activity (
    time_s REAL, end_s REAL, site INTEGER, effort TEXT, turns_per_s REAL, amplitude_per_turn REAL, envelope REAL,
    active_units INTEGER, fastest_rate_hz REAL, recruitment_hz REAL
)
""",
    """
ALTER TABLE events ADD COLUMN channel INTEGER DEFAULT 0;
ALTER TABLE activity ADD COLUMN fault TEXT DEFAULT '';
CREATE TABLE validity (
    time_s REAL, end_s REAL, unit INTEGER, discharges INTEGER, valid INTEGER, accuracy REAL, reason TEXT
);
CREATE TABLE trains (unit INTEGER PRIMARY KEY, measures BLOB, times_s BLOB);
CREATE TABLE stimuli (time_s REAL, train INTEGER, latency_ms REAL, amplitude REAL, area REAL);
CREATE TABLE decrements (time_s REAL PRIMARY KEY, message BLOB);
CREATE TABLE stimulated (start_s REAL PRIMARY KEY, message BLOB)
""",
    """
ALTER TABLE events ADD COLUMN command TEXT DEFAULT '';
ALTER TABLE stimuli ADD COLUMN negative_amplitude REAL;
ALTER TABLE stimuli ADD COLUMN negative_area REAL;
ALTER TABLE events ADD COLUMN "group" TEXT DEFAULT '';
ALTER TABLE activity ADD COLUMN "group" TEXT DEFAULT '';
CREATE TABLE force (sample INTEGER PRIMARY KEY, "values" BLOB);
CREATE TABLE totals (unit INTEGER PRIMARY KEY, measures BLOB)
""",
)
RESULTS_VERSION = len(_TABLES)
_LARGE_TABLES = ("potentials", "trains", "checkpoint")  # no step changes these


def version_of(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def _add_blocking_intervals(database: sqlite3.Connection) -> None:
    for unit, data in database.execute("SELECT unit, message FROM jitter").fetchall():
        update = unpack(data)
        for estimate in (pair[key] for pair in update["pairs"] for key in ("rolling", "whole")):
            if estimate and "blocking_low_pct" not in estimate:
                share = min(0.99, estimate["blocking_pct"] / 100)
                judged = estimate["n"] / (1 - share)
                estimate["blocking_low_pct"], estimate["blocking_high_pct"] = blocking_interval(share * judged, judged)
        database.execute("UPDATE jitter SET message = ? WHERE unit = ?", (pack(update), unit))


def _type_commands(database: sqlite3.Connection) -> None:
    """Before version 4, the words of a marker were the command."""
    database.executemany("UPDATE events SET command = ? WHERE kind = 'marker' AND text = ?", COMMAND_TEXTS.items())


def _complete_settings(database: sqlite3.Connection) -> None:
    """Before there were these two flags, the longest sheet was read, and the likelier decimal mark was taken."""
    for (value,) in database.execute("SELECT value FROM meta WHERE key = 'settings'").fetchall():
        settings = {"sheet": "", "decimal": ""} | json.loads(value)
        database.execute("UPDATE meta SET value = ? WHERE key = 'settings'", (json.dumps(settings),))


def _upgrade_from(version: int, database: sqlite3.Connection) -> None:
    for tables in _TABLES[version:]:
        for statement in tables.split(";"):
            database.execute(statement)
    if 0 < version < 4:
        _add_blocking_intervals(database)
        _type_commands(database)
        _complete_settings(database)
    database.execute(f"PRAGMA user_version = {RESULTS_VERSION}")


def upgrade_results(database: sqlite3.Connection) -> None:
    """In place, all or nothing. An empty database gets its tables."""
    if version_of(database) < RESULTS_VERSION:
        with database:
            database.execute("BEGIN IMMEDIATE")
            _upgrade_from(version_of(database), database)


def upgraded_view(uri: str) -> sqlite3.Connection:
    """Of a database that is only read: its small tables are converted in memory, and the large ones stay on disk."""
    with contextlib.ExitStack() as stack:
        view = sqlite3.connect("file::memory:", uri=True, timeout=5, check_same_thread=False)
        stack.callback(view.close)
        view.execute("ATTACH ? AS stored", (uri,))
        with view:
            for (table,) in view.execute("SELECT name FROM stored.sqlite_master WHERE type = 'table'").fetchall():
                if table not in _LARGE_TABLES:
                    name = table.replace('"', '""')
                    view.execute(f'CREATE TABLE main."{name}" AS SELECT * FROM stored."{name}"')
            _upgrade_from(view.execute("PRAGMA stored.user_version").fetchone()[0], view)
        stack.pop_all()
    return view


class _EditUpgrade:
    """Edits before version 4 named a muscle by a time, and were told apart by their place in the list."""

    def __init__(self, visits: Sequence[Visit]) -> None:
        self._visits = list(visits)
        self._overall: dict[tuple[str, str], str] = {}  # by muscle, its one grade of activity at rest
        self._rated: set[tuple[str, str, str]] = set()  # the findings that have a grade of their own

    def _first_muscle(self, edit: Any) -> Any:
        first, *later = self._visits
        stretch = {"start_s": 0.0, "end_s": later[0].time_s if later else 1.0, "open": not later}
        return {"kind": "visit", "name": edit["name"], "side": first.side, **stretch}

    def _grade(self, edit: Any) -> Any:
        visit = visit_at(self._visits, edit["time_s"])
        muscle = visit.key
        if edit["kind"] == "grade":
            value = self._overall[muscle] = f"{edit['grade']}+" if edit["grade"] else "0"
            names = [name for name in ("fibrillations", "positive_waves") if (*muscle, name) not in self._rated]
        else:
            value, names = edit["value"], [edit["name"]]
            (self._rated.add if value else self._rated.discard)((*muscle, edit["name"]))
            if not value and edit["name"] in ("fibrillations", "positive_waves"):
                value = self._overall.get(muscle, "")
        return {"kind": "grade", "muscle": visit.muscle, "side": visit.side, "findings": names, "value": value}

    def __call__(self, serial: int, edit: Any) -> Any:
        if edit["kind"] == "muscle":
            edit = self._first_muscle(edit)
        elif edit["kind"] in ("grade", "rating"):
            edit = self._grade(edit)
        if edit["kind"] == "visit":
            corrected = Visit.named(edit["start_s"], edit["name"], edit["side"])
            self._visits = after_correction(self._visits, corrected, edit["end_s"], edit["open"])
        return edit | {"serial": serial}


def edits_upgrade(visits: Sequence[Visit]) -> Callable[[Any], Any]:
    """What converts edits.json of versions 1 to 3, in a capture with these visits."""

    def upgraded(stored: Any) -> Any:
        convert, count = _EditUpgrade(visits), len(stored["edits"])
        edits = [convert(k, edit) for k, edit in enumerate([*stored["edits"], *reversed(stored.get("undone", []))])]
        return {"edits": edits[:count], "undone": edits[count:][::-1]}

    return upgraded
