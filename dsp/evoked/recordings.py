"""What builds up from stimulus to stimulus: a train of compound responses, and a needle site's sweeps."""

from collections import deque

import numpy as np

from ..arrays import F32
from ..events import Decrement, StimulatedJitter, Waveform
from ..jitter.criteria import CLINICAL_RATE_HZ
from ..jitter.ensemble import STEPS, Ensemble, cut_sweeps
from ..jitter.survey import LOW_BANDWIDTH, NO_FIBRE, TOO_FEW
from ..metrics.acceleration import smoothing_us
from ..preprocessing.resample import HALF_TAPS
from ..settings import Settings
from .compound import BASELINE_S, LEAST_STIMULI, Response, Tail, decrement_of, find_tail, measure
from .fibres import AFTER_US, BEFORE_US, MIN_SWEEPS, time_fibres

_LONGEST_INTERVAL_S = 2.1  # within a train
_SAME_RATE = 0.05
_KEPT_RESPONSES = 10  # which are judged and shown
_SHOWN_S = 0.04  # of each
_KEPT_SWEEPS = 300
_STACK = 20
_COARSE = "the trigger is known only to the nearest sample: use --stimulus auto"


class Train:
    """Stimuli at one rate."""

    def __init__(self, number: int, time_s: float, rate_hz: float) -> None:
        self.number, self.start_s, self._rate_hz = number, time_s, rate_hz
        self._latest_s, self._count = time_s, 0
        self._tail: Tail | None = None
        self._responses: list[Response | None] = []

    @property
    def interval_s(self) -> float | None:
        return (self._latest_s - self.start_s) / (self._count - 1) if self._count > 1 else None

    def takes(self, time_s: float) -> bool:
        since_s, interval_s = time_s - self._latest_s, self.interval_s
        return abs(since_s / interval_s - 1) < _SAME_RATE if interval_s else since_s < _LONGEST_INTERVAL_S

    def is_over(self, now_s: float) -> bool:
        return now_s - self._latest_s > (1.5 * self.interval_s if self.interval_s else _LONGEST_INTERVAL_S)

    def add(self, time_s: float, sweep: F32) -> Response | None:
        self._latest_s, self._count = time_s, self._count + 1
        response = measure(sweep, self._rate_hz, self._tail)
        if response and not self._tail:
            self._tail = find_tail(sweep, self._rate_hz)
        if len(self._responses) < _KEPT_RESPONSES:
            self._responses.append(response)
        return response

    def decrement(self) -> Decrement | None:
        """None if it is too short, or is not of compound responses."""
        found, interval_s = [response for response in self._responses if response], self.interval_s
        if self._count < LEAST_STIMULI or 2 * len(found) <= len(self._responses) or not interval_s:
            return None
        length = min(round(_SHOWN_S * self._rate_hz), *(len(response.wave) for response in found))
        waves = [response.wave[:length] if response else np.zeros(length, np.float32) for response in self._responses]
        shown = Waveform(np.column_stack(waves), self._rate_hz, -1000 * BASELINE_S)
        first = self._responses[0].amplitude if self._responses[0] else None
        about = self.start_s, self._latest_s, self.number, 1 / interval_s, self._count
        return Decrement(*about, *decrement_of(self._responses), first, shown)


class Sweeps:
    """The latest sweeps at one needle site."""

    def __init__(self, start_s: float, rate_hz: float, settings: Settings) -> None:
        self._start_s, self._rate_hz, self._settings = start_s, rate_hz, settings
        self._sd_us = smoothing_us(rate_hz)
        self._step_us = self._sd_us / STEPS
        self._bank: deque[tuple[float, float, F32, F32]] = deque(maxlen=_KEPT_SWEEPS)  # time, its variance, two rows

    def clear(self) -> None:
        self._bank.clear()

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
        self._bank.append((at / self._rate_hz, variance / step**2, row, sweep))

    def update(self, time_s: float, rate_hz: float | None) -> StimulatedJitter:
        about = time_s, self._start_s, rate_hz, len(self._bank)
        if not self._bank:
            return StimulatedJitter(*about, (), TOO_FEW, None)
        times_s, variances, rows, sweeps = (np.array(part) for part in zip(*self._bank, strict=True))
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
