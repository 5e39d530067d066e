"""One unbroken run of the analysis: the live matcher, and the model updates that teach it.

A model update starts on a snapshot at a set sample and takes effect at a set later one, whether it ran
inline or on a worker. So the result cannot depend on block size, speed or load.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from .arrays import F32, F64, Records, Tape, join_records
from .blas import one_thread
from .checkpoint import restore_units, save_units
from .decomposition.decomposer import Findings
from .decomposition.layout import Layout
from .decomposition.matching.live import Knowledge, LiveMatcher
from .decomposition.tracking.ledger import ASSIGNMENT, move_unit
from .decomposition.tracking.recognition import Recognition
from .earlier import EarlierUnits
from .events import Checkpoint, Event, Potentials, Revisions, UnitUpdate, as_revisions
from .preprocessing.electrode import by_units
from .preprocessing.highpass import HighPass
from .preprocessing.leads import Fault
from .preprocessing.resample import Resampler
from .reporting.first_assignments import FirstAssignments
from .reporting.reporter import Reporter
from .reporting.told import Told
from .sampling import Outage
from .settings import Electrode, Settings
from .state import EngineState
from .update import Updater

TICK_S = 0.002  # the live matcher runs on whole ticks
_CHECKPOINT_S = 120.0
_PERIOD = 0.125  # between updates, as a share of the site's age
_SOONEST = 800  # samples of the working signal that give a first spectrum
_DOUBT_S = 300.0  # the longest between two checks of an electrode that was worked out


class _Snapshot(NamedTuple):
    """What has come since the last update."""

    wide: F32
    work: F32
    shown: Records
    outages: list[Outage]
    new_site: int | None
    stimuli_s: F64  # the recent ones
    last: bool


class _Outcome(NamedTuple):
    knowledge: Knowledge | None
    events: list[Event]
    period_s: float  # until the next update
    electrode: Electrode | None  # what the units say it is


class Pipeline:
    def __init__(
        self,
        electrode: Electrode,
        rate_hz: float,
        channels: int,
        settings: Settings,
        origin: int,
        state: EngineState,
        told: Told,
        executor: Executor | None,
        earlier: EarlierUnits | None,
    ) -> None:
        """Raises `BadCheckpoint` if the state's units do not fit. It keeps `told` up to date."""
        self.layout = layout = Layout(electrode, rate_hz, 1 if settings.macro else channels)
        self._rate_hz, self._settings, self._origin, self._executor = rate_hz, settings, origin, executor
        self._resampler = Resampler(rate_hz, layout.rate_hz, layout.channels)
        self._highpass = HighPass(layout.parameters.highpass_hz, layout.rate_hz, layout.channels)
        self._live = LiveMatcher(layout)
        self._updater = Updater(layout, settings.spasms, state["next_unit"], state["next_potential"], origin / rate_hz)
        self._decomposer = self._updater.decomposer
        self._reporter = Reporter(self._updater, rate_hz, channels, settings, origin / rate_hz, state["site"], told)
        self._told = told
        self._tick, look_ahead = max(1, round(TICK_S * rate_hz)), self._resampler.look_ahead
        self._first = FirstAssignments(
            layout, rate_hz, origin, look_ahead, self._tick, state["next_potential"], settings.waveforms
        )
        restore_units(self._updater, state, told.ended)
        self._due = self._ticks(layout.parameters.first_update_s)
        self._delay = self._ticks(layout.parameters.update_delay_s)  # of the next update
        if earlier and earlier.units:
            found = told.ended | told.units.keys() | {unit.id or 0 for unit in self._decomposer.state.units}
            templates = {each.unit: each.template for each in earlier.units}
            self._decomposer.recognition = Recognition(layout, templates, found)
            # Nothing is to be learned first but the background, so that is done as soon as it can be.
            self._due = self._ticks(_SOONEST / layout.rate_hz)
            self._delay = self._ticks(_SOONEST / 4 / layout.rate_hz)
        if knowledge := self._decomposer.knowledge():
            self._adopt(knowledge)

        self._wide, self._work = Tape(channels), Tape(layout.channels)
        self._shown = [np.zeros(0, ASSIGNMENT)]
        self._done = 0  # samples that the live matcher has had
        self._handed = 0  # and that an update has had
        self._job: Future[_Outcome] | None = None
        self._period_s, self._site_start = layout.parameters.first_update_s, 0
        self._new_site: int | None = None
        self._saved: tuple[int, dict[int, int]] = (0, {})
        self._outages: list[Outage] = []
        self._doubt_due = np.inf if settings.electrode else 0.0  # when the units are next asked about the electrode
        self.stimuli_known_at: Callable[[float], F64] = lambda position: np.zeros(0)
        self.contradicted = False  # they say that it is the other one. The pipeline then takes no more signal

    @property
    def position(self) -> int:
        """In the stream, of the first sample that has not been matched."""
        return self._origin + self._done

    def _ticks(self, seconds: float) -> int:
        return self._tick * round(seconds * self._rate_hz / self._tick)

    def new_site(self) -> None:
        self._new_site = self._work.end

    def do_without(self, faults: list[Fault]) -> None:
        """From here on, these leads are off and no others."""
        ratio, now = self.layout.rate_hz / self._rate_hz, self._wide.end
        starts = {f.channel: (f.start - self._origin) * ratio for f in faults if f.channel < self.layout.channels}
        lasting = {outage.channel for outage in self._outages if outage.end == np.inf}
        self._outages = [
            outage._replace(end=now * ratio) if outage.end == np.inf and outage.channel not in starts else outage
            for outage in self._outages
            if outage.end > now * ratio - 2 * self.layout.samples(self.layout.parameters.history_s)
        ]
        self._outages += [Outage(channel, start, np.inf) for channel, start in starts.items() if channel not in lasting]
        if self._job is None:  # the live matcher needs other templates, and only an update makes them
            self._due = min(self._due, (now // self._tick + 2) * self._tick)

    def quick_sizes(self) -> range:
        needed = int(self._first.samples_for(self._live.needed))
        return range(min(needed, self._due) - self._wide.end, self._due - self._wide.end)

    def catch_up(self, wide: F32) -> list[Event]:
        """Take the signal from before the pipeline was made. Its potentials are not live, so they are revisions."""
        return [as_revisions(event) if isinstance(event, Potentials) else event for event in self.push(wide)]

    def push(self, wide: F32) -> list[Event]:
        """Take samples that are free of offset and hum."""
        self._wide.append(wide)
        events: list[Event] = []
        parameters = self.layout.parameters
        while not self.contradicted and (end := min(self._due, self._wide.end // self._tick * self._tick)) > self._done:
            events += self._match(self._wide.view(self._done, end))
            if end < self._due:
                break
            if self._job is None:
                self._job = self._start_update(last=False)
                self._due, self._delay = self._due + self._delay, self._ticks(parameters.update_delay_s)
            else:
                events += self._take_update()
                self._due = self._handed + self._ticks(self._period_s)
        return events

    def finish(self) -> list[Event]:
        """Decide what is left and make every assignment final."""
        events = self._take_update() if self._job else []
        tail = self._resampler.look_ahead + round(self.layout.margin * self._rate_hz / self.layout.rate_hz)
        events += self._match(self._wide.read(self._done, self._wide.end + tail))
        self._job = self._start_update(last=True)
        return events + self._take_update()

    def abandon(self, since: int) -> tuple[int, list[Event]]:
        """Withdraw the units, and the assignments that are still open from a stream position on.

        Returns the position from which no assignment stands.
        """
        ratio, ledger = self.layout.rate_hz / self._rate_hz, self._decomposer.ledger
        start = max(since - self._origin, math.ceil(self._decomposer.state.start / ratio), 0)
        ledger.add_live(join_records(*self._shown))
        rows = ledger.withdraw(self._decomposer.state.start, start * ratio)
        rows["time_s"] = self._origin / self._rate_hz + rows["time_s"] / self.layout.rate_hz
        events: list[Event] = [*self._reporter.withdraw(), *([Revisions(rows)] if len(rows) else [])]
        self._told.note(events)
        return self._origin + start, events

    def state(self) -> EngineState:
        counters: EngineState = {
            "next_unit": self._decomposer.next_unit,
            "next_potential": max(self._first.next_id, self._decomposer.ledger.next_id),
        }
        return save_units(self._updater) | counters | {"site": self._reporter.site}

    def _match(self, wide: F32) -> list[Event]:
        self._done += len(wide)
        work = self._highpass.process(self._resampler.process(wide))
        self._work.append(work)
        if (discharges := self._live.process(work)) is None:
            return []
        potentials, shown = self._first.announce(discharges, self._wide)
        self._shown.append(shown)
        return [potentials]

    def _adopt(self, knowledge: Knowledge) -> None:
        self._live.adopt(knowledge)
        self._first.names = knowledge.names

    def _start_update(self, last: bool) -> Future[_Outcome]:
        wide, work = self._wide.read(self._handed, self._done), self._work.samples.copy()
        shown = join_records(*self._shown)
        stimuli_s = self.stimuli_known_at(np.inf if last else self.position)
        snapshot = _Snapshot(wide, work, shown, list(self._outages), self._new_site, stimuli_s, last)
        self._shown, self._new_site = [np.zeros(0, ASSIGNMENT)], None
        self._handed = self._done
        self._work.forget_before(self._work.end)
        self._wide.forget_before(self._done - round(0.2 * self._rate_hz))
        if self._executor:
            return self._executor.submit(self._update, snapshot)
        job: Future[_Outcome] = Future()
        job.set_result(self._update(snapshot))
        return job

    def _update(self, new: _Snapshot) -> _Outcome:
        self._decomposer.ledger.add_live(new.shown)
        with one_thread:
            findings, episodes = self._updater.update(new.work, new.outages, new.stimuli_s, new.new_site, new.last)
            events = self._reporter.report(new.wide, findings, episodes, new.last)
            electrode = self._ask_the_units(findings.end)
            return _Outcome(self._decomposer.knowledge(), events, self._next_period_s(findings), electrode)

    def _ask_the_units(self, now: int) -> Electrode | None:
        if now < self._doubt_due:
            return None
        electrode = by_units(self.layout.electrode, self._reporter.trusted_templates(), self._rate_hz)
        self._doubt_due = np.inf if electrode else now + min(now / 4, self.layout.samples(_DOUBT_S))
        return electrode

    def _next_period_s(self, findings: Findings) -> float:
        """Short at a new site, when the units no longer explain the signal, and while jitter is awaited."""
        parameters, self._site_start = self.layout.parameters, findings.new_site or self._site_start
        period_s = min(parameters.update_s, _PERIOD * (findings.end - self._site_start) / self.layout.rate_hz)
        return max(
            parameters.first_update_s, period_s / 2 if findings.baffled or self._reporter.is_timing else period_s
        )

    def _take_update(self) -> list[Event]:
        assert self._job is not None
        (knowledge, events, self._period_s, electrode), self._job = self._job.result(), None
        self._told.note(events)
        self.contradicted = electrode not in (None, self.layout.electrode)
        for event in events:
            if isinstance(event, UnitUpdate) and event.merged_into:  # it moves the assignments made meanwhile too
                for shown in self._shown:
                    move_unit(shown, "time", event.unit, event.merged_into, event.shift_s * self.layout.rate_hz)
        if knowledge:
            self._adopt(knowledge)
            if knowledge.names != self._saved[1] or self._done - self._saved[0] > _CHECKPOINT_S * self._rate_hz:
                self._saved = (self._done, knowledge.names)
                events.append(Checkpoint((self._origin + self._done) / self._rate_hz, self.state()))
        return events
