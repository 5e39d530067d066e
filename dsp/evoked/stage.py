"""The engine's first stage: it finds stimuli, measures their responses, and hides both from the decomposition.

It works on stretches that end at set stream positions, so nothing depends on how the signal is cut into blocks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, Tape
from ..events import Event, Notice
from ..jitter.criteria import CLINICAL_RATE_HZ
from ..settings import Electrode, Settings
from .compound import BASELINE_S, RESPONSE_S
from .edges import PULSE_S
from .finder import LONGEST_PERIOD_S, ArtefactFinder, Found, TriggerFinder, next_pulse
from .locking import REMEMBERED_S
from .recordings import Sweeps, Train

LOOKS_STIMULATED = "The signal looks stimulated. Give --stimulus auto to measure the responses."
# The stretch that is searched at once, and the pulses that show a clock. Unasked, there is no hurry and more doubt.
_ASKED, _UNASKED = (0.1, 8), (1.0, 12)
_TELLING = 3  # recent stimuli, before the signal is said to look stimulated
_AHEAD_S = RESPONSE_S + 0.01
_HIDDEN_S = {"fibres": 0.025, "compound": 0.1}  # after a stimulus
_SETTLING_S = 1.0  # after a change of rate, while the latency shifts
_UPDATE_S = 1.0


class Released(NamedTuple):
    samples: F32  # for the decomposition, with NaN in place of artefacts and responses
    events: list[Event]
    now_s: float | None  # the stream time at which they were let go, if they were held


class Stimulation:
    """Without `Settings.stimulus` it holds nothing back and measures nothing: it only watches."""

    def __init__(self, rate_hz: float, channels: int, settings: Settings, origin: int, next_train: int) -> None:
        self._rate_hz, self._settings, self._origin = rate_hz, settings, origin
        self._channels = channels - (settings.stimulus == "trigger")
        self._measured = 1 if settings.macro else 0  # the channel of compound responses
        self._searched = channels - 1 if settings.stimulus == "trigger" else self._measured
        stretch_s, run = _ASKED if settings.stimulus else _UNASKED
        self._stretch, self._ahead = round(stretch_s * rate_hz), round(_AHEAD_S * rate_hz)
        self._kept = round((run + 2) * LONGEST_PERIOD_S * rate_hz)
        self._signal, self._pulses = Tape(channels), Tape(1)
        self._triggers = TriggerFinder(self._pulses, rate_hz)
        self._artefacts = ArtefactFinder(self._pulses, rate_hz, run)
        self._done = 0  # samples that have been searched
        self._known: list[tuple[int, float]] = []  # the stream position at which each was found, and its time
        self._hidden: list[tuple[int, int]] = []
        self._train: Train | None = None
        self._sweeps: Sweeps | None = None
        self._rate_of_sweeps: float | None = None
        self._news = False  # of the sweeps, since they were last told
        self._told_s = -np.inf
        self._pending: list[Event] = []
        self._warned = False
        self.next_train = next_train

    @property
    def held(self) -> int:
        return self._pulses.end - self._done if self._settings.stimulus else 0

    def times_known_at(self, position: float) -> F64:
        """The recent stimuli that had been found by a stream position."""
        since_s = min(position, self._origin + self._pulses.end) / self._rate_hz - REMEMBERED_S
        return np.array([time_s for known, time_s in self._known if known <= position and time_s > since_s])

    def process(self, samples: F32, electrode: Electrode | None) -> Iterator[Released]:
        """`electrode` is the one that is known from the start, if any."""
        # A fast source may be a needle's, where one unit's spike before another's slow wave would pass for a stimulus.
        maybe_skin = electrode is None and bool(self._settings.stimulus) and self._rate_hz < CLINICAL_RATE_HZ
        self._artefacts.on_skin = electrode == "surface" or maybe_skin or self._settings.macro
        self._artefacts.by_clock = electrode != "surface" or bool(self._settings.stimulus)
        self._pulses.append(samples[:, self._searched, None])
        if self._settings.stimulus:
            self._signal.append(samples)
        while (end := self._done + self._stretch) + self._ahead <= self._pulses.end:
            if self._settings.stimulus:
                yield self._measure(end, electrode)
            elif warnings := self._watch(end):
                found_at = len(samples) - (self._pulses.end - end - self._ahead)
                yield Released(samples[:found_at], warnings, None)
                samples = samples[found_at:]
        if not self._settings.stimulus:
            yield Released(samples, [], None)

    def finish(self, electrode: Electrode | None) -> Released:
        end = self._pulses.end
        if not self._settings.stimulus:
            return Released(np.zeros((0, self._channels), np.float32), self._watch(end), None)
        self._signal.append(np.full((self._ahead, self._signal.samples.shape[1]), np.nan, np.float32))
        released = self._measure(end, electrode)
        return released._replace(events=released.events + self._end_train() + self._tell_sweeps())

    def new_site(self) -> None:
        self._pending += self._tell_sweeps()
        self._sweeps = None

    def restart_count(self) -> None:
        if self._sweeps is not None:
            self._sweeps.clear()
            self._news = True
            self._pending += self._tell_sweeps()

    def _seconds(self, at: float) -> float:
        return float(self._origin + at) / self._rate_hz

    def _search(self, end: int) -> list[Found]:
        finder = self._triggers if self._settings.stimulus == "trigger" else self._artefacts
        self._pulses.forget_before(self._done - self._kept)
        found = finder.search(self._done, end) if end > self._done else []
        self._done = end
        if found:
            self._known = [each for each in self._known if each[1] > self._seconds(end) - 2 * REMEMBERED_S]
            self._known += [(self._origin + end + self._ahead, self._seconds(stimulus.at)) for stimulus in found]
        return found

    def _watch(self, end: int) -> list[Event]:
        if not (found := self._search(end)) or self._warned or len(self._known) < _TELLING:
            return []
        self._warned = True
        return [Notice("warning", self._seconds(found[0].at), text=LOOKS_STIMULATED)]

    def _measure(self, end: int, electrode: Electrode | None) -> Released:
        start, (events, self._pending) = self._done, (self._pending, [])
        for stimulus in self._search(end):
            events += self._take(stimulus, electrode)
        now_s = self._seconds(end)
        if self._train and self._train.is_over(now_s):
            events += self._end_train()
        if self._settings.interim and now_s - self._told_s >= _UPDATE_S:
            events += self._tell_sweeps()
        samples = self._signal.read(start, end)[:, : self._channels].copy()
        for first, last in self._hidden:
            samples[max(0, first - start) : max(0, last - start)] = np.nan
        self._hidden = [span for span in self._hidden if span[1] > end]
        self._signal.forget_before(end - self._kept)
        return Released(samples, events, self._seconds(min(end + self._ahead, self._pulses.end)))

    def _take(self, stimulus: Found, electrode: Electrode | None) -> list[Event]:
        time_s, at, events = self._seconds(stimulus.at), round(stimulus.at), []
        if self._train is None or not self._train.takes(time_s):
            following = Train(self.next_train, self._rate_hz)
            if self._train:
                self._train.hand_over(following, time_s)
            events = self._end_train()
            self._train, self.next_train = following, self.next_train + 1
        train, first = self._train, at - round(BASELINE_S * self._rate_hz)
        length_s = min(RESPONSE_S, self._until_next_s(stimulus.at) - PULSE_S)
        response = train.add(time_s, self._signal.read(first, at + round(length_s * self._rate_hz))[:, self._measured])
        hidden_s = _HIDDEN_S["compound" if response or electrode == "surface" else "fibres"]
        self._hidden.append((at - round(PULSE_S * self._rate_hz), at + round(hidden_s * self._rate_hz)))
        steady = time_s - train.start_s >= _SETTLING_S
        if self._settings.jitter and electrode != "surface" and steady and (self._settings.macro or not response):
            self._add_sweep(stimulus, train)
        return events + train.news()

    def _until_next_s(self, at: float) -> float:
        """In a quick train a sweep must end before the next pulse, which may not have been found yet."""
        times_s = [time_s for _, time_s in self._known[-64:]]
        apart_s = np.abs(np.subtract(times_s, self._seconds(at)))
        ahead_s = (next_pulse(self._pulses, at, self._rate_hz) - at) / self._rate_hz
        return float(apart_s[apart_s > PULSE_S].min(initial=ahead_s))

    def _add_sweep(self, stimulus: Found, train: Train) -> None:
        if self._sweeps is None:
            self._sweeps = Sweeps(self._seconds(stimulus.at), self._rate_hz, self._settings)
        first, last = self._sweeps.span(self._origin + stimulus.at)
        signal = self._signal.read(first - self._origin, last - self._origin)[:, :1]
        self._sweeps.add(signal, self._origin + stimulus.at, stimulus.variance)
        self._news, self._rate_of_sweeps = True, train.interval_s and 1 / train.interval_s

    def _tell_sweeps(self) -> list[Event]:
        if self._sweeps is None or not self._news:
            return []
        self._news, self._told_s = False, self._seconds(self._done)
        return [self._sweeps.update(self._told_s, self._rate_of_sweeps)]

    def _end_train(self) -> list[Event]:
        train, self._train = self._train, None
        return train.end() if train else []
