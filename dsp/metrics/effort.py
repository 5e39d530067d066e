"""The signal as a whole, for when effort is too strong to decompose, and the order in which units join in."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._kernels.waveforms import find_turns
from ..arrays import F32, F64, median

TURN_UV = 100.0  # Willison's limit
_HIGHEST_HZ = 2500.0  # RMS frequency. Tiny myopathic potentials reach 1900 Hz
_WHITE = 0.2  # of the sampling rate; white noise has 0.225
_OUTLIERS = 5  # peaks of each sign that the envelope leaves out, in a second
_RECRUIT_S = 1.0  # a unit starts when it fires on after so long a silence
_ACTIVE = 4  # discharges in a second


def interference_measures(signal: F32, seconds: float, calibrated: bool) -> tuple[float | None, float | None, float]:
    """Turns a second, mean amplitude from turn to turn, and the envelope, of the largest channel."""
    wave = max(signal.T, key=np.ptp).astype(np.float64)
    peaks = np.sort(find_turns(wave, max(1e-30, 0.05 * np.ptp(wave))))
    left_out = min(round(_OUTLIERS * seconds), (len(peaks) - 1) // 2)
    envelope = float(peaks[-1 - left_out] - peaks[left_out]) if len(peaks) else 0.0
    if not calibrated:
        return None, None, envelope
    turns = find_turns(wave, TURN_UV)
    return len(turns) / seconds, float(np.abs(np.diff(turns)).mean()) if len(turns) > 1 else None, envelope


def is_hiss(signal: F32, rate_hz: float) -> bool:
    """Whether its power lies higher than any muscle's: it is noise, or bytes that are no samples."""
    wave = max(signal.T, key=np.ptp)
    usual_hz = np.diff(wave).std() / (wave.std() + 1e-30) * rate_hz / (2 * np.pi)
    return bool(usual_hz > min(_HIGHEST_HZ, _WHITE * rate_hz))


def steady_rate_hz(train_s: F64, start_s: float, end_s: float) -> float:
    """Zero unless the train keeps a rhythm in this stretch."""
    within = train_s[train_s.searchsorted(start_s) : train_s.searchsorted(end_s)]
    if len(within) < _ACTIVE:
        return 0.0
    intervals = within[1:] - within[:-1]
    usual, shortest = median(intervals), intervals.min()
    return 1 / usual if shortest >= 0.25 * usual and median(np.abs(intervals - usual)) < 0.22 * usual else 0.0


def _onsets(train_s: F64, start_s: float, end_s: float, since_s: float) -> list[float]:
    first, last = train_s.searchsorted(start_s), train_s.searchsorted(end_s)
    times = [train_s[first - 1] if first else since_s, *train_s[first:last].tolist()]
    return [time_s for before_s, time_s in itertools.pairwise(times) if time_s - before_s > _RECRUIT_S]


def recruitment(
    trains_s: Sequence[F64], start_s: float, end_s: float, since_s: float
) -> tuple[int, float | None, float | None]:
    """Units active in a second, the fastest one's rate, and that rate just before the last unit to start in it did.

    The trains have been watched from `since_s`, so one that fires from then on did not start.
    """
    rates = [rate for train in trains_s if (rate := steady_rate_hz(train, start_s, end_s))]
    starts = [
        time_s
        for train in trains_s
        for time_s in _onsets(train, start_s, end_s, since_s)
        if steady_rate_hz(train, time_s, time_s + _RECRUIT_S)
    ]
    before = [steady_rate_hz(train, max(starts) - _RECRUIT_S, max(starts)) for train in trains_s] if starts else []
    return len(rates), max(rates, default=None), max(filter(None, before), default=None)
