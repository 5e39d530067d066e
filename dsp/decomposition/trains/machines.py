"""Trains that are too punctual for anything alive."""

import numpy as np

from ...arrays import F64
from ...kernels import kernel
from ...linear import middle, ranked
from ..layout import Layout
from ..learn.unit import Unit

_FEWEST, _LATEST = 4, 40  # discharges that are looked at
_JITTER_S = 4e-5
_KNOWN_HZ = (50.0, 60.0, 100.0, 120.0, 216.7)  # mains, and a GSM phone
_MAINS = 2  # of those
_STRAYING = 0.004  # share of a known period by which it may differ, in all and from cycle to cycle
_MOSTLY = 0.75  # a quantile of a machine's errors of timing: some of its discharges are mistakes
_KNOWN_AFTER = 7  # intervals; fewer fit one of those periods by chance
# For a moment, until it is cancelled, hum passes for a train. It is less sharp, and so less punctual.
_HUM_RATE, _HUM_JITTER, _HUM_INTERVAL_S, _HUM_S = 0.02, 0.06, 0.045, 1.0  # shares of its period, and seconds


@kernel
def _is_machine(train: F64, rate_hz: float) -> bool:
    """A machine may skip cycles, so its intervals are whole numbers of one period: a known one, or the usual."""
    count = min(len(train), _LATEST) - 1
    intervals_s, values = np.empty(count), np.empty(count)
    for i in range(count):
        intervals_s[i] = values[i] = max(train[i - count] - train[i - count - 1], 1) / rate_hz
    usual_s = middle(values, count)
    brief = usual_s < _HUM_INTERVAL_S and (len(train) - 1) * usual_s < _HUM_S
    for k in range(len(_KNOWN_HZ) + 1):
        known = k < len(_KNOWN_HZ)
        guess_s = 1 / _KNOWN_HZ[k] if known else usual_s
        for i in range(count):
            values[i] = intervals_s[i] / max(1, round(intervals_s[i] / guess_s))
        period_s = ranked(values, count, count // 2)
        for i in range(count):
            values[i] = abs(intervals_s[i] - max(1, round(intervals_s[i] / guess_s)) * period_s)
        error_s, off = ranked(values, count, int(_MOSTLY * count)), abs(period_s / guess_s - 1)
        punctual = error_s < _JITTER_S or (known and max(off, error_s / period_s) < _STRAYING)
        humming = brief and k < _MAINS and off < _HUM_RATE and error_s < _HUM_JITTER * period_s
        if humming or (punctual and (count >= _KNOWN_AFTER or not known)):
            return True
    return False


def is_interference(unit: Unit, layout: Layout) -> bool:
    """By all its discharges, or by the first of each cluster: a long pulse may be taken for two."""
    firsts = unit.train[np.diff(unit.train, prepend=-np.inf) > layout.length]
    return any(len(train) >= _FEWEST and _is_machine(train, layout.rate_hz) for train in (unit.train, firsts))
