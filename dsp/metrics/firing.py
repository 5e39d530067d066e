"""Firing statistics that tolerate missed and false discharges (Stashuk 1999, 2.3.3)."""

from typing import NamedTuple

import numpy as np

from ..arrays import F64
from ..measures import Measures
from .bursts import burst_hz

HISTOGRAM_BIN_S = 0.01
HISTOGRAM_BINS = 40
_PAUSE_INTERVALS = 6
_LONG_BURSTS = 0.8  # of the intervals: with so many within its bursts, a train has a rate there
_HAMMING = np.hamming(10)
_NO_RHYTHM: Measures = {
    "firing": None,
    "burst_hz": None,
    "rate_hz": None,
    "instantaneous_rate_hz": None,
    "interval_ms": None,
    "interval_sd_ms": None,
    "interval_cov": None,
    "rate_mcd_hz": None,
    "identification_pct": None,
}


class Intervals(NamedTuple):
    """Error-filtered statistics, in the unit of the intervals given."""

    mean: float
    sd: float
    regular: float  # share of the intervals that lie in the main peak
    short: float  # share that are too short for the rhythm


def _filter_intervals(ordered: F64) -> tuple[float, float, float, float]:
    # Start from the window of fixed relative width that holds the most intervals.
    ends = ordered.searchsorted(1.5 * ordered, "right")
    start = int((ends - np.arange(len(ordered))).argmax())
    mean = float(ordered[(start + ends[start] - 1) // 2])
    sd, kept = 0.15 * mean, 0
    for _ in range(5):
        near = ordered[np.abs(ordered - mean) <= min(max(3 * sd, 0.2 * mean), 0.5 * mean)]
        if (kept := len(near)) > 1:
            mean, sd = float(near.mean()), float(near.std(ddof=1))
    short = int(ordered.searchsorted(mean - min(max(3 * sd, 0.35 * mean), 0.55 * mean)))
    return mean, sd, kept / len(ordered), short / len(ordered)


def filter_intervals(intervals: F64) -> Intervals:
    """A missed discharge doubles an interval and a false one splits it; both fall outside the peak."""
    return Intervals(*_filter_intervals(np.sort(np.asarray(intervals, np.float64))))


def missed_discharges(intervals: F64, stats: Intervals) -> int:
    """Missed discharges, going by the long IDIs of a regular train. A very long one is a pause."""
    cycles = intervals / stats.mean
    long_idis = cycles[(cycles > max(1.6, 1 + 3 * stats.sd / stats.mean)) & (cycles < _PAUSE_INTERVALS)]
    return int((np.round(long_idis) - 1).sum())


def instantaneous_rates(times_s: F64, stats: Intervals) -> F64:
    """At each discharge, the inverse of a Hamming-weighted mean of the ten valid intervals around it."""
    intervals = np.diff(times_s)
    valid = np.abs(intervals - stats.mean) <= 3 * stats.sd + 1e-9
    if not valid.any():
        return np.full(len(times_s), np.nan)
    rates = np.convolve(np.ones(valid.sum()), _HAMMING) / np.convolve(intervals[valid], _HAMMING)
    return rates[np.append(0, np.cumsum(valid)) + len(_HAMMING) // 2 - 1]


def firing_measures(times_s: F64) -> Measures:
    """Measures of a sorted train. Those that assume a rhythm are None where it has none."""
    intervals = np.diff(times_s)
    measures: Measures = _NO_RHYTHM.copy()
    bins = (intervals[intervals < HISTOGRAM_BINS * HISTOGRAM_BIN_S] / HISTOGRAM_BIN_S).astype(int)
    measures["interval_histogram"] = np.bincount(bins, minlength=HISTOGRAM_BINS).tolist()
    if len(intervals) < 5:
        return measures
    stats, measures["burst_hz"] = filter_intervals(intervals), burst_hz(times_s)
    if measures["burst_hz"] and stats.regular < _LONG_BURSTS:
        return measures | {"firing": "bursts"}
    if stats.mean <= 0 or stats.regular < 0.45 or stats.short > 0.25:
        measures["firing"] = "sporadic"
        return measures
    valid = intervals[np.abs(intervals - stats.mean) <= 3 * stats.sd + 1e-9]
    return measures | {
        "firing": "tonic",
        "interval_ms": 1000 * stats.mean,
        "interval_sd_ms": 1000 * stats.sd,
        "interval_cov": stats.sd / stats.mean,
        "rate_hz": 1 / stats.mean,
        "instantaneous_rate_hz": float(instantaneous_rates(times_s[-40:], stats)[-1]),
        "rate_mcd_hz": float(np.abs(np.diff(1 / valid)).mean()),
        "identification_pct": 100 * len(times_s) / (len(times_s) + missed_discharges(intervals, stats)),
    }
