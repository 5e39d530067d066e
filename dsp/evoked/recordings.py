"""What builds up from stimulus to stimulus: a train of compound responses, and a needle site's sweeps."""

import math
from collections import deque

import numpy as np

from ..arrays import F32
from ..events import Decrement, Event, StimulatedJitter, Stimulus, Waveform
from ..jitter.criteria import CLINICAL_RATE_HZ
from ..jitter.ensemble import STEPS, Ensemble, cut_sweeps
from ..jitter.survey import LOW_BANDWIDTH, NO_FIBRE, TOO_FEW
from ..metrics.acceleration import smoothing_us
from ..preprocessing.resample import HALF_TAPS
from ..settings import Settings
from .compound import BASELINE_S, LEAST_STIMULI, Response, Tail, decrement_of, find_tail, measure
from .fibres import AFTER_US, BEFORE_US, MIN_SWEEPS, time_fibres

_LONGEST_INTERVAL_S = 2.1  # within a train
_SINGLE_S = 0.55  # a study's trains are of 2 Hz or more, and shocks by hand come more slowly
_FACILITATING_HZ = 20
_SAME_RATE = 0.05
_KEPT_RESPONSES = 10  # which are judged and shown
_SHOWN_S = 0.04  # of each
_KEPT_SWEEPS = 300
_STACK = 20
_COARSE = "the trigger is known only to the nearest sample: use --stimulus auto"


class Train:
    """Stimuli at one rate.

    An examiner gives single test shocks, and then the train. So a stimulus that comes after a while may yet turn out to
    be the first of another train, and is not told of until the next shows which.
    """

    def __init__(self, number: int, rate_hz: float) -> None:
        self.number, self._rate_hz = number, rate_hz
        self.start_s = self._latest_s = self._largest = 0.0
        self._count = 0
        self._tail: Tail | None = None
        self._responses: list[Response | None] = []
        self._held: tuple[float, F32] | None = None  # such a stimulus: its time and its sweep
        self._news: list[Stimulus] = []

    @property
    def interval_s(self) -> float | None:
        latest_s, count = (self._held[0], self._count + 1) if self._held else (self._latest_s, self._count)
        return (latest_s - self.start_s) / (count - 1) if count > 1 else None

    def _silence_s(self, now_s: float) -> float:
        return now_s - (self._held[0] if self._held else self._latest_s)

    def takes(self, time_s: float) -> bool:
        since_s, interval_s = self._silence_s(time_s), self.interval_s
        return abs(since_s / interval_s - 1) < _SAME_RATE if interval_s else since_s < _LONGEST_INTERVAL_S

    def is_over(self, now_s: float) -> bool:
        interval_s = None if self._held else self.interval_s
        return self._silence_s(now_s) > (1.5 * interval_s if interval_s else _LONGEST_INTERVAL_S)

    def hand_over(self, following: "Train", time_s: float) -> None:
        """To the train of a stimulus at this time, which this one does not take."""
        if self._held and (self._count == 1 or self._silence_s(time_s) < (self.interval_s or 0)):
            following.add(*self._held)
            self._held = None

    def _measure(self, sweep: F32) -> Response | None:
        negative = next((response.negative for response in self._responses if response), 0)
        return measure(sweep, self._rate_hz, self._tail, negative)

    def _keep(self, time_s: float, sweep: F32) -> Response | None:
        self.start_s = self.start_s if self._count else time_s
        self._latest_s, self._count, response = time_s, self._count + 1, self._measure(sweep)
        if len(self._responses) < _KEPT_RESPONSES:
            self._responses.append(response)
        if response is None:
            self._news.append(Stimulus(time_s, self.number, None, None, None))
            return None
        self._tail = self._tail or find_tail(sweep, self._rate_hz)
        self._largest = max(self._largest, math.inf if response.clipped else response.negative_amplitude)
        sizes = response.amplitude, response.area, response.negative_amplitude, response.negative_area
        self._news.append(Stimulus(time_s, self.number, response.latency_ms, *sizes))
        return response

    def _keep_held(self) -> None:
        if held := self._held:
            self._held = None
            self._keep(*held)

    def add(self, time_s: float, sweep: F32) -> Response | None:
        self._keep_held()
        if self._count and time_s - self._latest_s > _SINGLE_S:
            self._held = time_s, sweep.copy()
            return self._measure(sweep)
        return self._keep(time_s, sweep)

    def news(self) -> list[Event]:
        news, self._news = self._news, []
        return list(news)

    def end(self) -> list[Event]:
        self._keep_held()
        return self.news() + list(filter(None, [self._decrement()]))

    def _decrement(self) -> Decrement | None:
        """None if it is too short, or is not of compound responses."""
        found, interval_s = [response for response in self._responses if response], self.interval_s
        if self._count < LEAST_STIMULI or 2 * len(found) <= len(self._responses) or not interval_s:
            return None
        length = min(round(_SHOWN_S * self._rate_hz), *(len(response.wave) for response in found))
        waves = [response.wave[:length] if response else np.zeros(length, np.float32) for response in self._responses]
        first, (fall_pct, area_fall_pct, reason) = self._responses[0], decrement_of(self._responses)
        facilitates = not reason and _FACILITATING_HZ * interval_s < 1 + _SAME_RATE and math.isfinite(self._largest)
        return Decrement(
            time_s=self.start_s,
            end_s=self._latest_s,
            train=self.number,
            rate_hz=1 / interval_s,
            stimuli=self._count,
            decrement_pct=fall_pct,
            area_decrement_pct=area_fall_pct,
            reason=reason,
            amplitude=first.amplitude if first else None,
            responses=Waveform(np.column_stack(waves), self._rate_hz, -1000 * BASELINE_S),
            negative_amplitude=first.negative_amplitude if first else None,
            facilitation_pct=100 * (self._largest / first.negative_amplitude - 1) if first and facilitates else None,
        )


class Sweeps:
    """The latest sweeps at one needle site."""

    def __init__(self, start_s: float, rate_hz: float, settings: Settings) -> None:
        self._start_s, self._rate_hz, self._settings = start_s, rate_hz, settings
        self._sd_us = smoothing_us(rate_hz)
        self._step_us = self._sd_us / STEPS
        self._sweeps: deque[tuple[float, float, F32, F32]] = deque(maxlen=_KEPT_SWEEPS)  # time, its variance, two rows

    def clear(self) -> None:
        self._sweeps.clear()

    def span(self, at: float) -> tuple[int, int]:
        """The samples that `add` needs."""
        per_us = self._rate_hz / 1e6
        return int(at - BEFORE_US * per_us) - HALF_TAPS, int(at + AFTER_US * per_us) + HALF_TAPS + 2

    def add(self, signal: F32, at: float, variance: float) -> None:
        """`at` is the stimulus's stream position, and `variance` its own in samples squared."""
        if not np.isfinite(signal).all():
            return
        signal, step = signal - signal[0], self._step_us * self._rate_hz / 1e6
        start = np.array([at - BEFORE_US * self._rate_hz / 1e6 - self.span(at)[0]])
        points = int((BEFORE_US + AFTER_US) / self._step_us)
        (sweep,), (row,) = cut_sweeps(signal, start, points, self._rate_hz, self._sd_us)
        self._sweeps.append((at / self._rate_hz, variance / step**2, row, sweep))

    def update(self, time_s: float, rate_hz: float | None) -> StimulatedJitter:
        about = time_s, self._start_s, rate_hz, len(self._sweeps)
        if not self._sweeps:
            return StimulatedJitter(*about, (), TOO_FEW, None)
        times_s, variances, rows, sweeps = (np.array(part) for part in zip(*self._sweeps, strict=True))
        first = round((BEFORE_US - 1000) / self._step_us)
        start_ms = (first * self._step_us - BEFORE_US) / 1000
        stack = Waveform(np.ascontiguousarray(sweeps[-_STACK:, first::2].T), 5e5 / self._step_us, start_ms)
        variance = float(np.median(variances))
        if self._rate_hz < CLINICAL_RATE_HZ:
            return StimulatedJitter(*about, (), LOW_BANDWIDTH, stack)
        if len(rows) < MIN_SWEEPS // 2 or variance == np.inf:
            return StimulatedJitter(*about, (), _COARSE if variance == np.inf else TOO_FEW, stack)
        ensemble, settings = Ensemble(rows, np.ones(rows.shape, bool), self._step_us, sweeps), self._settings
        fibres = time_fibres(ensemble, times_s, variance, settings.calibrated, settings.jitter_window)
        reason = "" if any(fibre.whole for fibre in fibres) else fibres[0].reason if fibres else NO_FIBRE
        return StimulatedJitter(*about, fibres, reason, stack)
