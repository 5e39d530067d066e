"""Trains that are too punctual for anything alive."""

import numpy as np

from ...arrays import F64, median
from ..layout import Layout

_LATEST = 40  # discharges that are looked at
_JITTER_S = 4e-5  # the steadiest fibrillation has more
_KNOWN_HZ = np.array([50, 60, 100, 120, 26 / 0.12])  # the mains, and a GSM phone
_STRAYING = 0.004  # share of a known period by which it may differ, in all and from cycle to cycle
_KNOWN_AFTER = 7  # intervals; fewer fit one of those periods by chance
# For a second, until it is cancelled, hum passes for a train. It is less sharp, and so less punctual.
_HUM_RATE, _HUM_JITTER = 0.02, 0.06  # shares of its period


def _is_machine(train: F64, rate_hz: float) -> bool:
    """A machine may skip cycles, so its intervals are whole numbers of one period: a known one, or the usual."""
    intervals_s = np.maximum(np.diff(train[-_LATEST:]), 1) / rate_hz
    count, guesses_s = len(intervals_s), np.append(1 / _KNOWN_HZ, median(intervals_s))[:, None]
    cycles = np.maximum(1, np.round(intervals_s / guesses_s))
    periods_s = np.sort(intervals_s / cycles)[:, [count // 2]]
    # Some of its discharges may be mistakes, so a quarter of the errors are let pass.
    errors_s = np.sort(np.abs(intervals_s - cycles * periods_s))[:, 3 * count // 4]
    off, jitter = np.abs(periods_s / guesses_s - 1)[:-1, 0], (errors_s / periods_s[:, 0])[:-1]
    known = (errors_s[:-1] < _JITTER_S) | (np.maximum(off, jitter) < _STRAYING)
    brief = guesses_s[-1, 0] < 2.2 / _KNOWN_HZ[0] and (len(train) - 1) * guesses_s[-1, 0] < 1
    humming = brief and ((off < _HUM_RATE) & (jitter < _HUM_JITTER))[:2].any()
    return bool(humming or errors_s[-1] < _JITTER_S or (count >= _KNOWN_AFTER and known.any()))


def _keeps_to_the_mains(times_s: F64) -> bool:
    """Most discharges come a few whole cycles after one of the last three."""
    lags_s = np.column_stack([times_s - np.roll(times_s, back) for back in (1, 2, 3)])
    cycles = lags_s * _KNOWN_HZ[:2, None, None]
    whole = np.abs(cycles - np.round(cycles).clip(1, 4)) < _STRAYING  # a fibrillation is too slow to pass
    return bool(whole.any(axis=2).sum(axis=1).max() > max(2 * _KNOWN_AFTER, len(times_s) / 2))


def is_interference(train: F64, layout: Layout) -> bool:
    """By all its discharges, by the first of each cluster, or by those at one point of a known cycle.

    A long pulse may be taken for two, and a template may take now one point of the cycle and now another.
    """
    firsts = train[np.diff(train, prepend=-np.inf) > layout.length]
    trains = [train, firsts] if len(firsts) < len(train) else [train]
    if any(len(each) >= layout.parameters.least_muaps and _is_machine(each, layout.rate_hz) for each in trains):
        return True
    return _keeps_to_the_mains(train[-_LATEST:] / layout.rate_hz)
