"""One source flowing through the ring to the capture, the analysis and the `raw` topic."""

import contextlib
import dataclasses
import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...drivers.pacing import between, paced
from ...drivers.ring import Ring
from ...drivers.source import GATHER_S, Counts, Gap, Marker, Problem, Source, SourceInfo
from ...dsp.clinical.anatomy import muscle_key
from ...dsp.clinical.visits import Asked, command_marker, is_asking, muscle_name
from ...dsp.events import ASKED, Event, JitterUpdate, Notice, Potentials, UnitUpdate
from ...dsp.reporting.told import Told
from ...dsp.state import without_units
from ...errors import UserError
from ..codec import build
from ..config import Config
from ..network.outlet import LslOutlet
from ..network.protocol import RawBlock, Request, StatusDetails, group_columns
from ..network.publisher import Publisher
from ..setup import analysis_digest, describe_capture, engine_settings, gap_notice, log_notice
from ..storage.closing import close_results
from ..storage.compress import Compressor
from ..storage.earlier import EarlierTrial
from ..storage.folder import DATABASE, SIGNAL
from ..storage.journal import Damage, Entry, NewUnit, Seam, append_entries
from ..storage.meta import Meta, visits_of
from ..storage.recorder import ResultRecorder, SignalRecorder
from ..storage.store import ClockReading, is_passing, writing_in
from ..warmup import is_compiled
from .analysis import Analysis
from .arrivals import Arrivals
from .backlog import Backlog
from .health import Health
from .resume import take_up, units_to_start_with
from .retelling import Retelling

log = logging.getLogger(__name__)

_RING_S = 120.0
_CLOCK_S = 10.0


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
        trial: EarlierTrial | None,
    ) -> None:
        self._on_alarm = on_alarm
        self._config, self._folder, self._source, self._publisher = config, folder, source, publisher
        self._settings = engine_settings(config, info, live=True)
        self.info = info = dataclasses.replace(info, electrode=self._settings.electrode)
        self._outlet = LslOutlet(config.lsl_outlet, capture) if config.lsl_outlet else None
        self._asked = describe_capture("run", capture, config, info)
        with writing_in(folder):
            self._known, lost = units_to_start_with(folder, trial and trial.fitted_to(info, self._settings))
            digest = analysis_digest(self._settings, self._known)
            self._earlier = earlier = take_up(folder, source, info, self._asked, digest)
        if lost:  # the checkpoint's numbers went by them
            warnings = [*earlier.warnings, f"{lost} The units will be learned again, with new numbers."]
            self._earlier = earlier = dataclasses.replace(
                earlier, state=without_units(earlier.state), warnings=warnings
            )
        self._arrivals = Arrivals(1 if source.live else config.speed or np.inf)
        publisher.age_of = self._arrivals.age_s
        self._meta, self._start = earlier.meta.copy(), earlier.end
        self._ring = Ring(round(_RING_S * info.rate_hz), len(info.channels), self._start)
        self._signal = SignalRecorder(folder, info, self._ring.reader(), self._wall_of, self.emit)
        self._compressor = Compressor(folder / SIGNAL) if config.compress else None
        self._results = ResultRecorder(folder, earlier.store, self._current_meta)
        self.analysis = self._make_analysis()
        self.health = Health(folder, source, info, earlier, self._signal, self._results, self.analysis, self.emit)
        self._retelling = Retelling(earlier.final_s, self.time_s, earlier.withdrawn)
        self._next_unit, self._restarts = earlier.state["next_unit"], 0
        self._stopped_at = earlier.clock if source.live else None  # until the device sends again
        self._latest = (self._start, time.time())  # a stream position, and when it arrived
        self._clock_due = 0.0
        self._paused_s: float | None = None
        self._commanding = threading.Lock()
        self._muscle = visits_of(self._meta, earlier.notices)[-1][1:]
        self._effort = Asked(earlier.notices).at(np.inf)
        publisher.waveform_rate_hz, publisher.final_s = info.rate_hz, earlier.final_s
        for event in (*earlier.updates, *earlier.notices):
            publisher.remember(event)
        self._open()

    def _make_analysis(self) -> Analysis:
        earlier, told = self._earlier, Told()
        told.note(earlier.updates)
        backlog = Backlog(self._ring.reader(), self._folder / SIGNAL, len(self.info.channels), earlier.start)
        state = earlier.state | {"told": told}
        analysis = Analysis(
            self.info, self._settings, backlog, state, self._take_results, not is_compiled(), self._known
        )
        for command in earlier.commands:
            analysis.command(*command)
        return analysis

    def _open(self) -> None:
        """Say what the user must know of this start."""
        earlier = self._earlier
        for alarm in earlier.unended:
            self._on_alarm(alarm)
        self.health.update_alarms(self.time_s)
        said = {notice.text for notice in earlier.notices}
        for text in (*(note for note in self.info.notes if note not in said), *earlier.warnings):
            self.emit(Notice("warning", self.time_s, text=text))
        if earlier.previous is None:
            return
        # A service starts with the same flags each time, so only a change in them says anything.
        (_, *named), (_, *before) = visits_of(self._asked, [])[0], visits_of(earlier.previous, [])[0]
        name, side = named[0] or self._muscle[0], named[1]
        other = muscle_key(name) != muscle_key(self._muscle[0]) or side not in ("", self._muscle[1])
        if name and named != before and other:
            self.obey(build(Request, {"command": "muscle", "text": name, "side": side}))
        elif self._source.live and earlier.previous["source"] != self.info.name:
            text = f"{self.info.name} is not the last run's source, so the units are learned afresh."
            self.emit(Notice("warning", self.time_s, text=text))
            self.obey(Request("new-site"))

    @property
    def time_s(self) -> float:
        return self._ring.position / self.info.rate_hz

    def _position_now(self) -> int:
        """Of the present moment in the stream. While a device sends nothing, the host's clock has to say."""
        position, wall_s = self._latest
        if clock := self._stopped_at:
            position, wall_s = round(clock.time_s * self.info.rate_hz), clock.wall_s
        silent_s = time.time() - wall_s
        if not (self._source.live and self._ring.position and silent_s > 2 * GATHER_S):
            return self._ring.position
        rate_hz = (clock or self._source).measured_rate_hz or self.info.rate_hz
        return max(self._ring.position, position + round(silent_s * rate_hz))

    def obey(self, request: Request) -> float:
        """Returns the stream time from which it holds."""
        with self._commanding:
            now_s = self._position_now() / self.info.rate_hz
            match request.command:
                case "marker":
                    self.emit(Notice("marker", now_s, text=request.text))
                case "ask" if request.text in ASKED:
                    self.emit(command_marker(now_s, request.text))
                case "ask":
                    raise UserError(f"ask takes one of: {', '.join(ASKED)}.")
                case "muscle" if "" not in self.info.groups:
                    raise UserError("The groups name this capture's muscles.")
                case "muscle":
                    self.emit(Notice("muscle", now_s, text=muscle_name(request.text), side=request.side))
                    self.analysis.command("new-site", now_s)
                    self.emit(command_marker(now_s, "new-site"))
                    if self._effort != "unstated":  # that was asked of the last muscle
                        self.emit(command_marker(now_s, "unstated"))
                case "new-site" | "restart-count":
                    self.analysis.command(request.command, now_s)
                    self.emit(command_marker(now_s, request.command))
                case "pause":
                    self.analysis.command("pause", now_s)
                    self._paused_s = now_s if self._paused_s is None else self._paused_s
                case "resume":
                    self.analysis.command("resume", now_s)
                    self._end_pause(now_s)
        self._results.commit()  # what has been acknowledged outlives a kill
        return now_s

    def _end_pause(self, now_s: float) -> None:
        if self._paused_s is not None:
            self.emit(Notice("pause", self._paused_s, max(now_s, self._paused_s), "The analysis was paused"))
        self._paused_s = None

    def _wall_of(self, position: int) -> float:
        return self._arrivals.wall_s(position / self.info.rate_hz)

    def _current_meta(self) -> Meta:
        measured = self._source.measured_rate_hz or self._meta.get("measured_rate_hz")
        return self._meta | {
            "duration_s": self.time_s,
            "electrode": self.analysis.engine.electrode,
            "measured_rate_hz": measured,
        }

    def _take_results(self, events: list[Event]) -> None:
        entries: list[Entry] = []
        newest = max((event.unit for event in events if isinstance(event, UnitUpdate)), default=0)
        if newest >= self._next_unit:
            entries.append(NewUnit(newest))
            self._next_unit = newest + 1
        analysed_s = self.analysis.reader.position / self.info.rate_hz
        if self.analysis.restarts > self._restarts:
            entries.append(Seam(analysed_s))
            self._restarts = self.analysis.restarts
        self._results.add([Potentials(e.rows, None) if isinstance(e, Potentials) else e for e in events], entries)
        if entries:
            self._results.commit()  # or after a kill, a number that has been published could be given again
        news = self._retelling.news(events, analysed_s)
        for event in events:
            if isinstance(event, UnitUpdate | JitterUpdate | Notice) and not any(event is each for each in news):
                self._publisher.remember(event)
        for event in news:
            self._publisher.publish(event)
            if isinstance(event, Potentials) and self._outlet:
                self._outlet.send(event, self.time_s)
            elif isinstance(event, Notice):
                self._note(event)

    def emit(self, notice: Notice) -> None:
        """A notice that is not the analysis's."""
        self.keep(notice)
        self._publisher.publish(notice)
        self._note(notice)

    def keep(self, notice: Notice) -> None:
        """Store it. The signal has its own list of gaps, so the journal needs none."""
        self._results.add([notice], [notice] * (notice.kind != "gap"))

    def _note(self, event: Notice) -> None:
        log_notice(log, event)
        if event.kind == "alarm":
            self._on_alarm(event)
        elif event.kind == "gap":
            self.health.count_gap(event)
        elif event.kind == "muscle":
            self._muscle = (event.text, event.side)
        elif is_asking(event):
            self._effort = event.command

    def acquire(self, stop: threading.Event, write_tables: Callable[[Path], None]) -> None:
        """Read the source until it ends, then settle and write everything."""
        for thread in filter(None, (self._signal, self._results, self.analysis, self._compressor)):
            thread.start()
        try:
            self._pump(stop)
        finally:
            self._source.close()
            with self._commanding:
                self._end_pause(self.time_s)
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
            self.health.end_alarms(self.time_s)
            self._meta["finished"] = True
            self._results.finish()
        if self._signal.alarm:
            raise UserError(f"{self._signal.alarm}. The end of the capture in {self._folder} is missing.")
        if self._results.alarm:
            raise UserError(f"{self._results.alarm}. The signal in {self._folder} is stored.")
        try:
            close_results(self._folder)
            write_tables(self._folder)
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            if not is_passing(error):
                with contextlib.suppress(OSError):
                    append_entries(self._folder, [Damage("is damaged")])
                raise UserError(f"{DATABASE} is damaged: {cause}. --resume makes it again from the signal.") from None
            raise UserError(f"The capture is whole, but its CSV files cannot be written: {cause}.") from None

    def _pump(self, stop: threading.Event) -> None:
        source, rate_hz = self._source, self.info.rate_hz
        skipped = 0 if source.live else self._start
        marked = {notice for notice in self._earlier.notices if notice.kind == "marker"}  # a file's may come again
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
                marker = Notice("marker", self.time_s if piece.time_s is None else piece.time_s, text=piece.text)
                if marker not in marked:
                    self.emit(marker)
            elif isinstance(piece, Problem):
                self.health.source_problem = piece.text
                self.health.update_alarms(self.time_s)  # now, before a gap moves the clock on
                self.emit(Notice("warning", self.time_s, text=piece.text or f"{self.info.name} is sending again."))
        if (
            stop.is_set()
            and (self.health.source_problem or self._stopped_at)
            and (lost := self._position_now() - self._ring.position)
        ):
            self._skip(Gap(lost, "no signal came until the run was stopped"))
            self._latest = (self._ring.position, time.time())

    def _skip(self, gap: Gap) -> None:
        self.emit(gap_notice(self._ring.position, gap, self.info.rate_hz))
        self._ring.skip(gap)
        self.analysis.wake()

    def _take(self, counts: Counts) -> None:
        now, rate_hz = time.time(), self.info.rate_hz
        if self._stopped_at:
            lost = self._position_now() - self._ring.position - len(counts)
            self._skip(Gap(max(1, lost), "the daemon was not running"))
        position = self._ring.write(counts)
        self._latest, self._stopped_at = (position + len(counts), now), None
        self._arrivals.note(self._latest[0] / rate_hz, now)
        self._publisher.publish(
            RawBlock(position / rate_hz, self.info.physical(counts), position, rate_hz, self.info.unit)
        )
        self.analysis.nudge(position + len(counts))
        if now >= self._clock_due:
            self._read_clock()

    def _read_clock(self) -> None:
        position, wall_s = self._latest
        if position > self._start:
            self._clock_due = wall_s + _CLOCK_S
            self._results.add([ClockReading(position / self.info.rate_hz, wall_s, self._source.measured_rate_hz)])

    def watch(self) -> None:
        """Start and end alarms, and let the source save power if no one is waiting. Call it several times a second."""
        self.health.update_alarms(self.time_s)
        awaited = self._publisher.is_wanted("raw", "potential") or self._outlet is not None
        self._source.unhurried = not awaited and self.analysis.engine.electrode == "surface"

    def condition(self) -> StatusDetails:
        """The part of the status whose changes go out at once."""
        return self.health.condition(self.time_s, paused=self._paused_s is not None)

    def status(self) -> StatusDetails:
        return {
            **self.health.status(self.time_s, paused=self._paused_s is not None),
            "rate_hz": self.info.rate_hz,
            "channels": [channel.name for channel in self.info.channels],
            "channel_units": self.info.units,
            "groups": group_columns(self.info),
            "force": self.info.force,
            "amplitude_unit": self.info.unit,
            "electrode": self.analysis.engine.electrode,
            "muscle": self._muscle[0],
            "side": self._muscle[1],
            "final_s": self._publisher.final_s,
        }
