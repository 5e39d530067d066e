"""The engine: blocks of samples in, events out. Live runs, replay and `analyze` all use it."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .arrays import F32, Tape
from .checkpoint import BadCheckpoint
from .earlier import Analysed, EarlierUnits
from .events import Activity, Checkpoint, Event, Final, Notice, Potentials, Quality
from .evoked.stage import Released, Stimulation
from .pipeline import Pipeline
from .preprocessing.electrode import Choice, ElectrodeGuess, by_source
from .preprocessing.highpass import HighPass
from .preprocessing.leads import LeadMonitor
from .preprocessing.mains import MainsCanceller
from .preprocessing.mains_spikes import MainsSpikeMonitor
from .preprocessing.quality import QualityMonitor
from .preprocessing.wild import WildSamples
from .reporting.told import Told
from .settings import MIN_NEEDLE_RATE_HZ, Electrode, Settings, check_signal
from .state import EngineState, counters_of

NO_UNIT_YET = "No motor unit has been found so far: no potential recurs clearly above the noise."
_SLOW = "At {:g} Hz like units are harder to tell apart, so fewer are found and valid. Record at 2000 Hz if you can."
_OFFSET_HZ = 2.0
_LOOK_S = 0.5  # how often an unknown electrode is looked at
_LOOK_BACK_S = 20.0  # if it is known by then, the assignments are as if it had been declared
_CORRECTIONS = 2  # of an electrode that was worked out; after these it stays
_BRIDGED_S = 10.0  # a longer gap ends the pipeline, and the next one inherits its units
_PATIENCE_S, _LOGGER_PATIENCE_S = 10.0, 600.0  # without a unit, before the user is warned. A muscle may rest


class Engine:
    """Decomposes one stream. The same samples give the same results, however they are cut into blocks.

    With an `executor`, learning runs on it while `push` goes on classifying. `resume` is the state
    of a `Checkpoint`, and `start` the stream position of the first sample. `units_from` is an earlier trial.
    """

    def __init__(
        self,
        rate_hz: float,
        channels: int = 1,
        settings: Settings | None = None,
        *,
        executor: Executor | None = None,
        resume: EngineState | None = None,
        start: int = 0,
        units_from: Analysed | EarlierUnits | None = None,
    ) -> None:
        self._settings = settings or Settings()
        check_signal(rate_hz, channels, self._settings)
        self._rate_hz, self._inputs, self._executor = float(rate_hz), channels, executor
        self._channels = channels = channels - (self._settings.stimulus == "trigger")
        self._state: EngineState = (resume or {}) | counters_of(resume or {})
        self._told: Told = self._state.pop("told", None) or Told()  # the daemon's outlives any one engine
        self._has_unit = self._state["next_unit"] > 1
        self._earlier = units_from if isinstance(units_from, EarlierUnits | None) else EarlierUnits.of(units_from)
        if self._earlier:
            self._earlier.check(1 if self._settings.macro else channels, self._settings.electrode)
            self._settings = replace(self._settings, electrode=self._settings.electrode or self._earlier.electrode)
            self._state["next_unit"] = max(self._state["next_unit"], self._earlier.next_unit)
        self._first_new_unit = self._state["next_unit"]
        self._position = start
        self._notices: list[Event] = []  # that wait for the next push
        self._corrections = 0
        self.electrode: Electrode | None = self._settings.electrode
        if self.electrode is None and (saved := self._state.get("electrode")) in ("needle", "surface"):
            self.electrode = saved
        elif self.electrode is None and (choice := by_source(rate_hz, 1 if self._settings.macro else channels)):
            self._notices.append(self._choose(choice))
        if rate_hz < MIN_NEEDLE_RATE_HZ:
            self._settings = replace(self._settings, electrode="surface")  # no unit can say otherwise
            self._notices.append(Notice("warning", start / rate_hz, text=_SLOW.format(rate_hz)))
        # One that is worked out later would be known sooner with smaller blocks.
        self._declared: Electrode | None = self.electrode
        self._missing = 0  # samples of a gap whose end has not come
        patience_s = _LOGGER_PATIENCE_S if self.electrode == "surface" else _PATIENCE_S
        self._warn_at: int | None = start + round(patience_s * rate_hz)
        self._finished = False
        self._begin(self._state.get("next_train", 1))

    @property
    def time_s(self) -> float:
        return (self._position + self._stimulation.held + self._missing) / self._rate_hz

    @property
    def quality(self) -> Quality:
        hum_hz, hum_rms = self._mains.hum
        return {"faults": self._monitor.faults, "hum_hz": hum_hz, "hum_rms": hum_rms}

    def push(self, block: ArrayLike) -> list[Event]:
        """Analyse the next samples, shaped (samples,) or (samples, channels). NaN marks a missing one."""
        if self._finished:
            raise ValueError("This engine has finished. Make a new one for more signal.")
        samples = np.asarray(block, np.float32)
        samples = samples[:, None] if samples.ndim == 1 else samples
        if not (samples.flags.c_contiguous and samples.flags.writeable):
            samples = samples.copy()
        if samples.ndim != 2 or samples.shape[1] != self._inputs:
            raise ValueError(f"Expected a block shaped (samples, {self._inputs}), not {samples.shape}.")
        events = self._close_gap() if self._missing and len(samples) else []
        return events + self._feed(samples)

    def skip(self, samples: int) -> None:
        """Let the clock run on over samples that were lost."""
        self._missing += samples

    def new_site(self) -> None:
        """Close the present units and learn afresh from here."""
        self._stimulation.new_site()
        if self._pipeline:
            self._pipeline.new_site()

    def restart_count(self) -> None:
        """Forget the stimulated sweeps at this site, as after the stimulus has been raised."""
        self._stimulation.restart_count()

    def finish(self) -> list[Event]:
        """End the stream. Every assignment is final after these events."""
        if self._finished:
            return []
        self._finished = True
        events = self._end()
        return self._take_notices() + events + (self._warn_if_no_unit() if self._warn_at is not None else [])

    def _begin(self, next_train: int) -> None:
        self._stimulation = Stimulation(self._rate_hz, self._inputs, self._settings, self._position, next_train)
        self._wild = WildSamples(self._rate_hz, self._channels, self._position)
        self._offset = HighPass(_OFFSET_HZ, self._rate_hz, self._channels)
        self._mains = MainsCanceller(self._rate_hz, self._channels)
        self._spikes = MainsSpikeMonitor(self._rate_hz, self._channels, self._position)
        self._monitor = QualityMonitor(self._rate_hz, self._channels, self._position)
        self._leads = LeadMonitor(self._rate_hz, self._channels, self._position)
        self._guess = ElectrodeGuess(self._rate_hz)
        self._recent, self._recent_since = Tape(self._channels), self._position  # while the electrode is in doubt
        self._pipeline = self._make_pipeline(self.electrode, self._position) if self.electrode else None

    def _make_pipeline(self, electrode: Electrode, origin: int) -> Pipeline:
        settings = self._settings
        if self._corrections >= _CORRECTIONS:
            settings = replace(settings, electrode=electrode)
        try:
            known = self._state, self._told, self._executor, self._earlier
            pipeline = Pipeline(electrode, self._rate_hz, self._channels, settings, origin, *known)
        except BadCheckpoint as error:
            text = f"The units learned so far cannot be used, as {error}. They will be learned again, with new numbers."
            self._notices.append(Notice("warning", origin / self._rate_hz, text=text))
            self._state = counters_of(self._state)
            return self._make_pipeline(electrode, origin)
        pipeline.stimuli_known_at = self._stimulation.times_known_at
        if self._leads.useless:
            pipeline.do_without(self._leads.useless)
        return pipeline

    def _choose(self, choice: Choice) -> Notice:
        self.electrode, other = choice.electrode, "needle" if choice.electrode == "surface" else "surface"
        text = f"Taken for {choice.electrode} signal, as {choice.reason}. If it is not, give --electrode {other}."
        return Notice("electrode", self._position / self._rate_hz, text=text)

    def _take_notices(self) -> list[Event]:
        notices, self._notices = self._notices, []
        return notices

    def _end(self) -> list[Event]:
        events = self._release(self._stimulation.finish(self._declared))
        events += self._leads.finish()
        if self._pipeline:
            events += self._marked(self._pipeline.finish())
            self._state, self._pipeline = self._pipeline.state(), None
            events.append(Checkpoint(self.time_s, self._state))
            self._look_for_units(events)
        return [*events, Final(self._position / self._rate_hz)]

    def _close_gap(self) -> list[Event]:
        missing, self._missing = self._missing, 0
        if missing <= _BRIDGED_S * self._rate_hz:
            return self._feed(np.full((missing, self._inputs), np.nan, np.float32))
        events = self._end()
        self._position += missing
        self._begin(self._stimulation.next_train)
        return events

    def _feed(self, samples: F32) -> list[Event]:
        return [event for each in self._stimulation.process(samples, self._declared) for event in self._release(each)]

    def _release(self, released: Released) -> list[Event]:
        events = self._analyse(released.samples)
        for event in events if released.now_s else ():
            if isinstance(event, Potentials):
                event.rows["published_s"] = released.now_s
        return events + released.events

    def _analyse(self, samples: F32) -> list[Event]:
        if self._warn_at is not None and self._position + len(samples) > self._warn_at:
            early, self._warn_at = max(0, self._warn_at - self._position), None
            return self._analyse(samples[:early]) + self._warn_if_no_unit() + self._analyse(samples[early:])
        samples, warnings = self._wild.process(samples)
        events = [*self._take_notices(), *warnings]
        while len(samples):
            blanked, off = self._leads.blanked, {fault.channel for fault in self._leads.useless}
            count, alarms = self._leads.watch(samples)
            events += self._take(samples[:count], blanked) + alarms
            samples = samples[count:]
            # Beside the flat line of a lead that was off, its ordinary signal would seem a spasm to the canceller.
            back = off - {fault.channel for fault in self._leads.useless}
            for channel in back | (set(blanked) ^ set(self._leads.blanked)):
                self._mains.restart(channel)
            if alarms and self._pipeline:
                self._pipeline.do_without(self._leads.useless)
        self._look_for_units(events)
        return events

    def _look_for_units(self, events: list[Event]) -> None:
        """One that was given a new number, or recognised from an earlier trial."""
        for state in (event.state for event in events if isinstance(event, Checkpoint)):
            self._has_unit |= state["next_unit"] > self._first_new_unit or bool(state.get("units"))

    def _take(self, samples: F32, blanked: list[int]) -> list[Event]:
        """Samples within which no lead comes off or back."""
        events: list[Event] = [*self._monitor.process(samples, blanked)]
        if blanked:
            samples = samples.copy()
            samples[:, blanked] = np.nan
        wide = self._mains.process(self._offset.process(samples))
        events += self._spikes.process(wide) if not self._settings.stimulus else []  # a train may be at 50 Hz
        self._position += len(samples)
        if self._pipeline is None:
            return events + self._await_potentials(wide)
        if self._settings.electrode is None:
            self._recent.forget_before(self._recent.end - round((_LOOK_BACK_S + 1) * self._rate_hz))
            self._recent.append(wide)
        return events + self._marked(self._pipeline.push(wide)) + self._correct_electrode()

    def _marked(self, events: list[Event]) -> list[Event]:
        """Clipping shows only in the samples as they came, which the pipeline does not see."""
        return [self._monitor.marked(event) if isinstance(event, Activity) else event for event in events]

    def _await_potentials(self, wide: F32) -> list[Event]:
        """Hold the signal until it shows which kind of electrode recorded it."""
        recent, step = self._recent, round(_LOOK_S * self._rate_hz)
        first = (recent.end // step + 1) * step
        recent.append(wide)
        for end in range(first, recent.end + 1, step):
            recent.forget_before(end - round(_LOOK_BACK_S * self._rate_hz))
            latest = recent.read(max(0, end - 2 * step), end)[:, : 1 if self._settings.macro else None]
            if choice := self._guess.look(latest):
                return self._start_over(choice, self._recent_since + recent.start, self._recent_since + end)
        return []

    def _correct_electrode(self) -> list[Event]:
        if self._pipeline is None or not self._pipeline.contradicted:
            return []
        now, self._corrections = self._pipeline.position, self._corrections + 1
        start, events = self._pipeline.abandon(now - round(_LOOK_BACK_S * self._rate_hz))
        self._state = counters_of(self._pipeline.state())
        if self.electrode == "surface":
            return events + self._start_over(Choice("needle", "its units have turned out to be sharp"), start, now)
        return events + self._start_over(Choice("surface", "its units have turned out to be slow"), start, now)

    def _start_over(self, choice: Choice, start: int, now: int) -> list[Event]:
        """Analyse the recent signal from the stream position `start` on. What comes before `now` is no longer live."""
        notice = replace(self._choose(choice), time_s=now / self._rate_hz)
        self._pipeline = pipeline = self._make_pipeline(choice.electrode, start)
        start, now = start - self._recent_since, now - self._recent_since
        events = [notice, *self._take_notices(), *pipeline.catch_up(self._recent.read(start, now))]
        events += pipeline.push(self._recent.read(now, self._recent.end))
        return self._marked(events) + self._correct_electrode()

    def _warn_if_no_unit(self) -> list[Event]:
        if self._has_unit or self._settings.stimulus:
            return []
        return [Notice("warning", self._position / self._rate_hz, text=NO_UNIT_YET)]


def quick_sizes(engine: Engine) -> range:
    """How many samples are worth pushing now, and quick to push.

    Fewer could give no assignment, so they may as well wait. With more, a model update would start or be awaited.
    """
    if engine._pipeline is None or engine._missing or engine._settings.stimulus:
        return range(0)
    return engine._pipeline.quick_sizes()
