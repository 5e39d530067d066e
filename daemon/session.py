"""One source flowing through the ring to the capture, the analysis and the `raw` topic."""

import dataclasses
import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..drivers.device import rate_alarm
from ..drivers.files.capture import read_segments
from ..drivers.pacing import between, paced
from ..drivers.ring import Ring
from ..drivers.source import Counts, Gap, Marker, Source, SourceInfo, Trouble, UserError
from ..dsp.events import Event, Notice, Potentials, UnitUpdate
from ..dsp.reporting.told import Told
from .alarms import Alarms, LossMeter
from .analysis import Analysis
from .capture.compress import Compressor, clear_spares
from .capture.folder import SIGNAL
from .capture.recorder import ResultRecorder, SignalRecorder, disk_state
from .capture.results import Results
from .capture.store import ClockReading, Store, writing_in
from .capture.views import write_views
from .capture.visits import visits
from .config import Config
from .network.outlet import LslOutlet
from .network.publisher import Publisher
from .setup import describe_capture, engine_settings, gap_notice, log_notice
from .warmup import is_compiled

log = logging.getLogger(__name__)

_RING_S = 120.0
_FIRST_RING_S, _FIRST_RING_SAMPLES = 900.0, 60_000_000  # while the analysis waits for its kernels to be compiled
_CLOCK_S = 10.0
_STUCK_S = 10.0
_DAMAGED = "The checkpoint is damaged. The units will be learned again, with new numbers."


class Session:
    def __init__(
        self,
        config: Config,
        folder: Path,
        capture: str,
        source: Source,
        info: SourceInfo,
        publisher: Publisher,
        on_alarm: Callable[[Notice], None],
    ) -> None:
        self._on_alarm, self._alarms, self._losses = on_alarm, Alarms(self.emit), LossMeter()
        self._config, self._folder, self._source, self._publisher = config, folder, source, publisher
        self._settings = engine_settings(config, info, live=True)
        self.info = info = dataclasses.replace(info, electrode=self._settings.electrode)
        self._outlet = LslOutlet(config.lsl_outlet, capture) if config.lsl_outlet else None
        self._meta = describe_capture("run", capture, config, info)
        with writing_in(folder):
            store = Store(folder, durable=True)
            self._continue(store.meta)
            clear_spares(folder / SIGNAL)
        self._start, self._stopped_at = 0, store.last_clock()
        for last in read_segments(folder / SIGNAL)[-1:]:
            # A run that was killed at once has left signal, but no reading of the clock.
            began = datetime.fromisoformat(last.header.comments["started"]).timestamp()
            self._stopped_at = self._stopped_at or ClockReading(last.start / info.rate_hz, began, None)
            self._start = last.end
        with writing_in(folder):
            first_id = store.begin_run(self._meta, self._start / info.rate_hz)
        notices, told = self._recall()
        state, self._damaged = store.engine_state()
        self._next_unit = state["next_unit"]
        compiling = not is_compiled()
        first = compiling * min(_FIRST_RING_S * info.rate_hz, _FIRST_RING_SAMPLES / len(info.channels))
        self._ring = Ring(round(max(first, _RING_S * info.rate_hz)), len(info.channels), self._start)
        self._signal = SignalRecorder(folder, info, self._ring.reader(), self._wall_of, self.emit)
        self._compressor = Compressor(folder / SIGNAL) if config.compress else None
        state |= {"next_potential": first_id, "told": told}
        self.analysis = Analysis(info, self._settings, self._ring.reader(), state, self.emit, compiling)
        self._results = ResultRecorder(folder, store, self._current_meta)
        self._latest = (self._start, time.time())  # a stream position, and when it arrived
        self._clock_due = 0.0
        self._trouble = ""
        gaps_s = [(notice.end_s or 0) - notice.time_s for notice in notices if notice.kind == "gap"]
        self._gaps, self._earlier_gaps = [len(gaps_s), sum(gaps_s)], len(gaps_s)
        self._low_disk = False
        self._muscle = visits(self._meta, notices)[-1][1:]
        publisher.waveform_rate_hz = info.rate_hz

    def _continue(self, earlier: dict[str, Any]) -> None:
        if not earlier:
            return
        for key in ("rate_hz", "channels"):
            if earlier[key] != self._meta[key]:
                raise UserError(
                    f"The capture in {self._folder} has other {key.removesuffix('_hz')} settings "
                    f"({earlier[key]}). Choose another --out."
                )
        self._meta = {key: value for key, value in earlier.items() if key != "runs"} | {"finished": False}

    def _recall(self) -> tuple[list[Notice], Told]:
        """Put what earlier runs found in the snapshot. Returns their notices, and what they said of the units."""
        with Results(self._folder) as results:
            notices, updates = results.notices(), [*results.jitter().values(), *results.units().values()]
        for event in (*updates, *notices):
            self._publisher.remember(event)
        told = Told()
        told.note(updates)
        return notices, told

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
        self._results.add(Potentials(event.rows, None) if isinstance(event, Potentials) else event)
        if isinstance(event, UnitUpdate) and event.unit >= self._next_unit:
            self._next_unit = event.unit + 1
            self._results.commit()  # or after a kill, a number that has been published could be given again
        self._publisher.publish(event)
        if isinstance(event, Potentials) and self._outlet:
            self._outlet.send(event, self.time_s)
        elif isinstance(event, Notice):
            self._note(event)

    def keep(self, notice: Notice) -> None:
        """Store something that was published before there was a session."""
        self._results.add(notice)

    def _note(self, event: Notice) -> None:
        log_notice(log, event)
        if event.kind == "alarm":
            self._on_alarm(event)
        elif event.kind == "gap":
            if event.lost_to == "signal":
                self._losses.add(event.time_s, event.end_s or event.time_s)
            self._gaps = [self._gaps[0] + 1, self._gaps[1] + (event.end_s or 0) - event.time_s]
            if self._gaps[0] <= self._earlier_gaps + 20 or self._gaps[0] % 100 == 0:
                log.warning(
                    "Gap %d, of %.3f s at %.3f s: %s.",
                    self._gaps[0],
                    (event.end_s or 0) - event.time_s,
                    event.time_s,
                    event.text,
                )
        elif event.kind == "muscle":
            self._muscle = (event.text, event.side)

    def acquire(self, stop: threading.Event) -> None:
        """Read the source until it ends, then settle and write everything."""
        for thread in filter(None, (self._signal, self._results, self.analysis, self._compressor)):
            thread.start()
        try:
            self._pump(stop)
        finally:
            self._source.close()
            self._ring.close()
            self.analysis.wake()
            self._signal.ending.set()
            self._signal.join()
            if self._compressor:
                self._compressor.finish()
            if self.analysis.compiling:
                log.info("The signal is stored. Its results will follow when the compiling is done.")
            self.analysis.join()
            self._read_clock()
            self._alarms.update({}, self.time_s, last=True)
            self._meta["finished"] = True
            self._results.finish()
        if alarm := self._signal.alarm or self._results.alarm:
            raise UserError(f"{alarm}. The end of the capture in {self._folder} is missing.")
        try:
            write_views(self._folder)
        except (OSError, sqlite3.OperationalError) as error:
            cause = getattr(error, "strerror", None) or error
            raise UserError(f"The capture is whole, but its CSV files cannot be written: {cause}.") from None

    def _pump(self, stop: threading.Event) -> None:
        source, rate_hz = self._source, self.info.rate_hz
        for note in (*self.info.notes, *[_DAMAGED] * self._damaged):
            self.emit(Notice("warning", self.time_s, text=note))
        skipped = 0 if source.live else self._start
        end = skipped + round(self._config.duration * rate_hz) if self._config.duration else None
        pieces = between(source.pieces(stop), skipped, end)
        if not source.live:
            pieces = paced(pieces, rate_hz, self._config.speed, stop, lambda: source.unhurried)
        for piece in pieces:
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
                self._alarms.update(self._troubles(), self.time_s)  # now, before a gap moves the clock on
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
        self._publisher.send_raw(position, rate_hz, self.info.unit, self.info.physical(counts))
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

    def _troubles(self) -> dict[str, str]:
        """The text of each alarm by its cause, but for the leads, which the engine watches."""
        return {
            "source": self._trouble,
            "signal": self._signal.alarm,
            "stuck": "" if self.healthy else "The signal is not being recorded: the disk does not answer",
            "results": self._results.alarm,
            "analysis": self.analysis.alarm,
            "rate": rate_alarm(self.info.rate_hz, self._source.measured_rate_hz),
            "losses": self._losses.alarm(self.time_s),
        }

    def watch(self) -> None:
        """Start and end alarms, and let the source save power if no one is waiting. Call it several times a second."""
        self._alarms.update(self._troubles(), self.time_s)
        awaited = self._publisher.is_wanted("raw", "potential") or self._outlet is not None
        self._source.unhurried = not awaited and self.analysis.engine.electrode == "surface"

    def condition(self) -> dict[str, Any]:
        """The part of the status whose changes go out at once."""
        troubles = self._troubles()
        state = "compiling" if self.analysis.compiling else "paused" if self.analysis.paused else "running"
        return {
            "state": "stalled" if self._trouble else state,
            "ending": self._signal.ending.is_set(),
            "recording": not (troubles["signal"] or troubles["stuck"]),
            "alarms": [*filter(None, troubles.values()), *self.analysis.lead_alarms],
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
            "final_s": self._publisher.final_s,
            "gaps": self._gaps[0],
            "gap_s": self._gaps[1],
            "disk": disk,
            "quality": engine.quality,
        }
