"""Trains that come in bursts, and units that keep one beat together.

In a tremor, in clonus or in a finger that taps, the units share a clock. In myokymia each has its own.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import F64, median

_TREMOR_HZ = (2.5, 13.0)  # slower is movement; and faster, two tonic units cannot be told from a pair in step
_SLOWEST_S = 2.5  # a longer silence is a rest, and no part of a rhythm
_ON_TIME = 0.3  # of the usual period, the most by which a cycle differs
_MOSTLY = 0.7  # of the cycles
_LEAST_CYCLES = 4
_TREMOR_CYCLES = 20  # two tonic units of one rate can stay in step for ten by chance
_EXTRA = 1.25  # discharges a beat; fewer are doublets
_LOCKED = 0.7  # the length of the mean phase vector; it is 1 if all come at one phase
_IN_PHASE = 0.2  # cycles between two units' mean phases
_SATELLITE_S = 0.0015  # a lag that scatters less is within one potential


class Beat(NamedTuple):
    starts: F64  # the first discharge of each burst. In a tonic train, every discharge
    period_s: float
    cycles: int  # that have about that period


def first_of_bursts(times: F64, longest: float) -> F64:
    """A burst starts after half a pause. The pause is the interval, up to `longest`, in which most time is spent."""
    intervals = times[1:] - times[:-1]
    ordered = np.sort(intervals[intervals < longest])
    if not len(ordered):
        return times
    passed = ordered.cumsum()
    return times[np.append(True, intervals > ordered[passed.searchsorted(passed[-1] / 2)] / 2)]


def beat_of(times_s: F64) -> Beat | None:
    """None unless a train's bursts, or its single discharges, recur evenly."""
    starts = first_of_bursts(times_s, _SLOWEST_S)
    periods = starts[1:] - starts[:-1]
    periods = periods[periods < _SLOWEST_S]
    if len(periods) < _LEAST_CYCLES:
        return None
    on_time = periods[np.abs(periods / median(periods) - 1) < _ON_TIME]
    if len(on_time) < max(_LEAST_CYCLES, _MOSTLY * len(periods)):
        return None
    return Beat(starts, float(on_time.sum()) / len(on_time), len(on_time))


def burst_hz(times_s: F64) -> float | None:
    beat = beat_of(times_s)
    return 1 / beat.period_s if beat and len(times_s) >= _EXTRA * len(beat.starts) else None


def _phase(times_s: F64, starts: F64, period_s: float) -> tuple[float, float, int, float]:
    """Of a train within another's cycles: its mean phase vector, the cycles that it fires in, and its lag's scatter."""
    periods = np.diff(starts)
    first, last = (times_s.searchsorted(edges - _IN_PHASE * periods) for edges in (starts[:-1], starts[1:]))
    used = np.flatnonzero((np.abs(periods / period_s - 1) < _ON_TIME) & (last > first))
    if not len(used):
        return 0.0, 0.0, 0, 0.0
    counts = (last - first)[used]
    cycle = used.repeat(counts)  # of each discharge
    rows = first[cycle] + np.arange(len(cycle)) - (counts.cumsum() - counts).repeat(counts)
    vectors = np.exp(2j * math.pi * (times_s[rows] - starts[cycle]) / periods[cycle]) / counts.repeat(counts)
    mean, lags = vectors.sum() / len(used), times_s[first[used]] - starts[used]
    return mean.real, mean.imag, len(used), median(np.abs(lags - median(lags)))


def _is_shared(times_s: F64, beat: Beat, others: Iterable[F64], least_cycles: int) -> bool:
    own = complex(*_phase(times_s, beat.starts, beat.period_s)[:2])
    for other in others:
        x, y, cycles, scatter_s = _phase(other, beat.starts, beat.period_s)
        if cycles >= max(least_cycles, beat.cycles / 2) and math.hypot(x, y) > _LOCKED and scatter_s > _SATELLITE_S:
            apart = abs(np.angle(complex(x, y) * own.conjugate())) / (2 * math.pi)
            if apart < _IN_PHASE:
                return True
    return False


def bursts_with_another(times_s: F64, others: Iterable[F64]) -> bool:
    beat = beat_of(times_s)
    return beat is not None and _is_shared(times_s, beat, others, _LEAST_CYCLES)


def tremor_hz(times_s: F64, others: Iterable[F64]) -> float | None:
    """The frequency of a quick beat that a unit keeps together with another."""
    beat = beat_of(times_s)
    if beat is None or not _TREMOR_HZ[0] < 1 / beat.period_s < _TREMOR_HZ[1]:
        return None
    return 1 / beat.period_s if _is_shared(times_s, beat, others, _TREMOR_CYCLES) else None
