"""The two threads that write to disk. Each outlasts a full or vanished disk, and neither holds up anything else."""

import queue
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from ...drivers.files.capture import UNWRITTEN
from ...drivers.ring import OVERRUN, Reader
from ...drivers.source import Counts, Gap, SourceInfo
from ...dsp.events import Checkpoint, Event, JitterUpdate, Notice, UnitUpdate
from ...errors import UserError
from ..codec import build
from ..network.protocol import Disk
from .folder import DATABASE, SIGNAL
from .journal import Damage, Entry, append_entries
from .meta import Meta
from .store import ClockReading, Store, is_passing
from .writer import SignalWriter

SYNC_S = 0.4
_RETRY_S = 0.5
_HELD_EVENTS = 50_000  # while the database cannot be written
_LOW_HOURS = 2.0


def disk_state(folder: Path, info: SourceInfo) -> Disk:
    """Hours left, with an allowance for results. A low disk is announced, and never stops the recording."""
    try:
        free = shutil.disk_usage(folder).free
    except OSError:
        return {"free_bytes": None, "hours_left": None, "low": False}
    hours = free / (2 * len(info.channels) * info.rate_hz + (4_000 if info.electrode == "surface" else 20_000)) / 3600
    return {
        "free_bytes": free,
        "hours_left": hours,
        "low": hours < _LOW_HOURS * (12 if info.electrode == "surface" else 1),
    }


class SignalRecorder(threading.Thread):
    def __init__(
        self,
        folder: Path,
        info: SourceInfo,
        reader: Reader,
        wall_of: Callable[[int], float],
        tell: Callable[[Notice], None],
    ) -> None:
        super().__init__(name="signal recorder", daemon=True)
        self._writer = SignalWriter(folder / SIGNAL, info)
        self._rate_hz, self._reader, self._wall_of, self._tell = info.rate_hz, reader, wall_of, tell
        self.position = reader.position  # everything before it is stored, or in a reported gap
        self.alarm = ""
        self.ending = threading.Event()  # stop waiting for a failed disk
        self.beat_s = time.monotonic()

    def run(self) -> None:
        reader, synced_s = self._reader, time.monotonic()
        while not reader.finished:
            self.beat_s = time.monotonic()
            start, piece = reader.position, reader.read(round(self._rate_hz), SYNC_S / 2)
            if isinstance(piece, Gap) and piece.reason == OVERRUN:
                piece = Gap(piece.samples, UNWRITTEN)
                self._lose(start, piece)
            if piece is not None:
                self._store(start, piece)
            if time.monotonic() - synced_s >= SYNC_S:
                synced_s = time.monotonic()
                self._attempt(self._writer.sync)
            if piece is not None and not isinstance(piece, Gap) and len(piece) < self._rate_hz / 5:
                time.sleep(SYNC_S / 2)  # let a few blocks gather
        self._attempt(self._writer.close)

    def _store(self, start: int, piece: Counts | Gap) -> None:
        """The ring holds what arrives meanwhile, so a short failure loses nothing."""
        while not self._attempt(lambda: self._writer.write(start, piece, self._wall_of(start))):
            self._reader.paces, self.beat_s = False, time.monotonic()
            if self.ending.wait(_RETRY_S):
                if not isinstance(piece, Gap):
                    self._lose(start, Gap(len(piece), UNWRITTEN))
                return
        self.position, self.alarm = self._reader.position, ""

    def _lose(self, start: int, gap: Gap) -> None:
        self._tell(
            Notice("gap", start / self._rate_hz, (start + gap.samples) / self._rate_hz, gap.reason, lost_to="capture")
        )

    def _attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except OSError as error:
            self.alarm = f"The signal is not being recorded: {error.strerror}"
            return False
        return True


class ResultRecorder(threading.Thread):
    def __init__(self, folder: Path, store: Store, meta: Callable[[], Meta]) -> None:
        super().__init__(name="result recorder", daemon=True)
        self._folder, self._store, self._meta = folder, store, meta
        self._lock = threading.Lock()
        self._stored: Meta = {}  # of the meta table
        self._waiting: list[Event | ClockReading] = []
        self._entries: list[Entry] = []
        self._damaged = False  # it is left for the next start to set aside
        self._commits: queue.SimpleQueue[threading.Event | None] = queue.SimpleQueue()  # None ends the thread
        self.alarm = ""

    def add(self, events: Iterable[Event | ClockReading] = (), entries: Iterable[Entry] = ()) -> None:
        """The events of one call are stored together or not at all. The entries are for the journal."""
        with self._lock:
            self._waiting += events
            self._entries += entries

    def commit(self) -> None:
        """Store what has been added, and wait for that, but not for long."""
        self._commits.put(done := threading.Event())
        done.wait(_RETRY_S if self.is_alive() and not self.alarm else 0)

    def finish(self) -> None:
        self._commits.put(None)
        self.join()

    def run(self) -> None:
        while True:
            try:
                asked = self._commits.get(timeout=SYNC_S)
            except queue.Empty:
                self._flush()
                continue
            self._flush()
            if asked is None:
                return self._store.close()
            asked.set()

    def _flush(self) -> None:
        with self._lock:
            batch, self._waiting = self._waiting, []
            entries, self._entries = self._entries, []
        try:
            append_entries(self._folder, entries)
            entries = []
            if not self._damaged:
                self._write(batch)
        except (OSError, sqlite3.Error, UserError) as error:
            self.alarm = f"Results are not being stored: {getattr(error, 'strerror', None) or error}"
            if not is_passing(error):
                self._damaged = True
                self.alarm += ". Start again with --resume, which makes them again from the signal"
                entries.append(Damage("is damaged"))
            with self._lock:
                self._waiting, self._entries = _shrunk(batch) + self._waiting, entries + self._entries

    def _write(self, batch: list[Event | ClockReading]) -> None:
        if self.alarm:
            self._store.close()
            if self._folder.exists() and not (self._folder / DATABASE).exists():
                raise UserError(f"{DATABASE} was removed")  # a new one would lack all that went before
            self._store, self._stored = Store(self._folder, durable=True), Meta()
        meta = self._meta()
        self._store.write(batch, build(Meta, dict(item for item in meta.items() if item not in self._stored.items())))
        self._stored, self.alarm = meta, ""


def _shrunk(batch: list[Event | ClockReading]) -> list[Event | ClockReading]:
    """Keep only the latest of each state and, past the limit, say which assignments were given up."""
    latest: dict[object, object] = {
        (type(e), getattr(e, "unit", 0)): e for e in batch if isinstance(e, UnitUpdate | JitterUpdate | Checkpoint)
    }
    kept = [e for e in batch if latest.get((type(e), getattr(e, "unit", 0)), e) is e]
    if len(kept) <= _HELD_EVENTS:
        return kept
    old, recent = kept[: len(kept) // 2], kept[len(kept) // 2 :]
    times = [
        float(time_s)
        for event in old
        if (rows := getattr(event, "rows", None)) is not None
        for time_s in rows["time_s"][:1]
    ]
    lost = [Notice("gap", min(times), max(times), "results could not be stored", lost_to="analysis")] if times else []
    return [*[event for event in old if not hasattr(event, "rows")][-_HELD_EVENTS // 4 :], *lost, *recent]
