"""One source flowing through the ring to the capture, the analysis and the `raw` topic."""

import dataclasses
import logging
import sqlite3
import threading
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..drivers.device import rate_alarm
from ..drivers.files.capture import read_segments
from ..drivers.pacing import between, paced
from ..drivers.ring import Ring
from ..drivers.source import Counts, Gap, Marker, Source, SourceInfo, Trouble, UserError
from ..dsp.events import Event, Notice, Potentials
from .analysis import Analysis
from .capture.folder import SIGNAL
from .capture.muscles import visits
from .capture.recorder import ResultRecorder, SignalRecorder, disk_state
from .capture.results import Results
from .capture.store import ClockReading, Store
from .capture.views import write_views
from .config import Config
from .network.outlet import LslOutlet
from .network.publisher import Publisher
from .setup import describe_capture, engine_settings, gap_notice
from .warmup import is_compiled

log = logging.getLogger(__name__)

_RING_S = 120.0
_FIRST_RING_S, _FIRST_RING_SAMPLES = 900.0, 60_000_000  # while the analysis waits for its kernels to be compiled
_CLOCK_S = 10.0
_STUCK_S = 10.0


class Session:
    def __init__(
        self, config: Config, folder: Path, capture: str, source: Source, info: SourceInfo, publisher: Publisher
    ) -> None:
        self._config, self._folder, self._source, self._publisher = config, folder, source, publisher
        self._settings = engine_settings(config, info, live=True)
        self.info = info = dataclasses.replace(info, electrode=self._settings.electrode)
        self._outlet = LslOutlet(config.lsl_outlet, capture) if config.lsl_outlet else None
        self._meta = describe_capture("run", capture, config, info)
        try:
            store = Store(folder, durable=True)
            notices = self._continue(earlier) if (earlier := store.meta) else []
            store.write([], self._meta)
        except (OSError, sqlite3.Error) as error:
            raise UserError(f"Cannot write in {folder}: {getattr(error, 'strerror', None) or error}.") from None
        self._start, self._stopped_at = 0, store.last_clock()
        for last in read_segments(folder / SIGNAL)[-1:]:
            # A run that was killed at once has left signal, but no reading of the clock.
            began = datetime.fromisoformat(last.header.comments["started"]).timestamp()
            self._stopped_at = self._stopped_at or ClockReading(last.start / info.rate_hz, began, None)
            self._start = last.end
        compiling = not is_compiled()
        first = compiling * min(_FIRST_RING_S * info.rate_hz, _FIRST_RING_SAMPLES / len(info.channels))
        self._ring = Ring(round(max(first, _RING_S * info.rate_hz)), len(info.channels), self._start)
        self._signal = SignalRecorder(folder, info, self._ring.reader(), self._wall_of, self.emit)
        self.analysis = Analysis(info, self._settings, self._ring.reader(), store.engine_state(), self.emit, compiling)
        self._results = ResultRecorder(folder, store, self._current_meta)
        self._latest = (self._start, time.time())  # a stream position, and when it arrived
        self._clock_due = 0.0
        self._trouble = ""
        self._gaps = [0, 0.0]
        self._low_disk = False
        self._muscle = visits(self._meta, notices)[-1][1:]
        publisher.waveform_rate_hz = info.rate_hz

    def _continue(self, earlier: dict[str, Any]) -> list[Notice]:
        for key in ("rate_hz", "channels"):
            if earlier[key] != self._meta[key]:
                raise UserError(
                    f"The capture in {self._folder} has other {key.removesuffix('_hz')} settings "
                    f"({earlier[key]}). Choose another --out."
                )
        self._meta = earlier | {"finished": False}
        with Results(self._folder) as results:
            notices = results.notices()
            for event in (*results.jitter().values(), *results.units().values(), *notices):
                self._publisher.remember(event)
        return notices

    @property
    def time_s(self) -> float:
        return self._ring.position / self.info.rate_hz

    def _wall_of(self, position: int) -> float:
        latest, wall_s = self._latest
        return wall_s - (latest - position) / self.info.rate_hz / (
            1 if self._source.live else self._config.speed or 1000
        )

    def _current_meta(self) -> dict[str, Any]:
        measured = self._source.measured_rate_hz or self._meta.get("measured_rate_hz")
        return self._meta | {
            "duration_s": self.time_s,
            "electrode": self.analysis.engine.electrode,
            "measured_rate_hz": measured,
        }

    def emit(self, event: Event) -> None:
        self._publisher.publish(event)
        if isinstance(event, Potentials):
            if self._outlet:
                self._outlet.send(event, self.time_s)
            event = Potentials(event.rows, None)
        elif isinstance(event, Notice) and event.kind == "gap":
            self._gaps = [self._gaps[0] + 1, self._gaps[1] + (event.end_s or 0) - event.time_s]
            if self._gaps[0] <= 20 or self._gaps[0] % 100 == 0:
                log.warning(
                    "Gap %d, of %.3f s at %.3f s: %s.",
                    self._gaps[0],
                    (event.end_s or 0) - event.time_s,
                    event.time_s,
                    event.text,
                )
        elif isinstance(event, Notice) and event.kind == "muscle":
            self._muscle = (event.text, event.side)
        elif isinstance(event, Notice) and event.kind == "warning":
            log.warning("At %.1f s: %s", event.time_s, event.text)
        self._results.add(event)

    def acquire(self, stop: threading.Event) -> None:
        """Read the source until it ends, then settle and write everything."""
        for thread in (self._signal, self._results, self.analysis):
            thread.start()
        try:
            self._pump(stop)
        finally:
            self._source.close()
            self._ring.close()
            self.analysis.wake()
            self._signal.ending.set()
            self._signal.join()
            if self.analysis.compiling:
                log.info("The signal is stored. Its results will follow when the compiling is done.")
            self.analysis.join()
            self._read_clock()
            self._meta["finished"] = True
            self._results.ending.set()
            self._results.join()
        if alarm := self._signal.alarm or self._results.alarm:
            raise UserError(f"{alarm}. The end of the capture in {self._folder} is missing.")
        try:
            write_views(self._folder)
        except OSError as error:
            raise UserError(f"The capture is whole, but its CSV files cannot be written: {error.strerror}.") from None

    def _pump(self, stop: threading.Event) -> None:
        source, rate_hz = self._source, self.info.rate_hz
        for note in self.info.notes:
            self.emit(Notice("warning", self.time_s, text=note))
        skipped = 0 if source.live else self._start
        end = skipped + round(self._config.duration * rate_hz) if self._config.duration else None
        pieces = between(source.pieces(stop), skipped, end)
        for piece in pieces if source.live else paced(pieces, rate_hz, self._config.speed, stop):
            if isinstance(piece, np.ndarray):
                while not (source.live or self._ring.wait_for_room(len(piece), 0.1) or stop.is_set()):
                    pass
                self._take(piece)
            elif isinstance(piece, Gap):
                self._skip(piece)
            elif isinstance(piece, Marker):
                self.emit(Notice("marker", self.time_s if piece.time_s is None else piece.time_s, text=piece.text))
            elif isinstance(piece, Trouble):
                self._trouble = piece.text
                self.emit(Notice("warning", self.time_s, text=piece.text or f"{self.info.name} is sending again."))

    def _skip(self, gap: Gap) -> None:
        self.emit(gap_notice(self._ring.position, gap, self.info.rate_hz))
        self._ring.skip(gap)
        self.analysis.wake()

    def _take(self, counts: Counts) -> None:
        now, rate_hz = time.time(), self.info.rate_hz
        if self._source.live and (clock := self._stopped_at):
            self._stopped_at = None
            lost = (
                round(clock.time_s * rate_hz + (now - clock.wall_s) * (clock.measured_rate_hz or rate_hz))
                - self._start
                - len(counts)
            )
            self._skip(Gap(max(1, lost), "the daemon was not running"))
        position = self._ring.write(counts)
        self._latest = (position + len(counts), now)
        self._publisher.send_raw(position, rate_hz, self.info.unit, self.analysis.physical(counts))
        self.analysis.nudge(position + len(counts))
        if now >= self._clock_due:
            self._read_clock()

    def _read_clock(self) -> None:
        position, wall_s = self._latest
        if position > self._start:
            self._clock_due = wall_s + _CLOCK_S
            self._results.add(ClockReading(position / self.info.rate_hz, wall_s, self._source.measured_rate_hz))

    @property
    def healthy(self) -> bool:
        """A restart could not mend a missing device or a full disk, so only a stuck recorder counts against it."""
        return (
            time.monotonic() - self._signal.beat_s < _STUCK_S or self._meta["finished"] or self._signal.ending.is_set()
        )

    def condition(self) -> dict[str, Any]:
        """The part of the status whose changes go out at once."""
        stuck = "" if self.healthy else "The signal is not being recorded: the disk does not answer"
        off_rate = rate_alarm(self.info.rate_hz, self._source.measured_rate_hz)
        alarms = (self._trouble, self._signal.alarm, stuck, self._results.alarm, self.analysis.alarm, off_rate)
        state = "compiling" if self.analysis.compiling else "paused" if self.analysis.paused else "running"
        return {
            "state": "stalled" if self._trouble else state,
            "ending": self._signal.ending.is_set(),
            "recording": not (self._signal.alarm or stuck),
            "alarms": list(filter(None, alarms)),
        }

    def status(self) -> dict[str, Any]:
        info, engine, disk = self.info, self.analysis.engine, disk_state(self._folder, self.info)
        if disk["low"] and not self._low_disk:
            self.emit(
                Notice("warning", self.time_s, text=f"The disk has room for {disk['hours_left']:.1f} more hours.")
            )
        self._low_disk = disk["low"]
        return self.condition() | {
            "time_s": self.time_s,
            "rate_hz": info.rate_hz,
            "measured_rate_hz": self._source.measured_rate_hz,
            "channels": [channel.name for channel in info.channels],
            "amplitude_unit": info.unit,
            "electrode": engine.electrode,
            "muscle": self._muscle[0],
            "side": self._muscle[1],
            "recorded_s": self._signal.position / info.rate_hz,
            "analysis_lag_s": self.time_s - self.analysis.reader.position / info.rate_hz,
            "gaps": self._gaps[0],
            "gap_s": self._gaps[1],
            "disk": disk,
            "quality": engine.quality,
        }
