"""When and how much a unit fired over a long recording (Winslow 2008, 4.3.8 and 5.9)."""

import numpy as np

from ..arrays import F64, I64, median
from ..measures import Measures
from .firing import firing_measures

EPOCH_S = 180.0
RATE_BIN_HZ = 0.5
RATE_BINS = 60
DOUBLET_S = 0.02
_OFF_S = 1.0  # a longer silence ends an ON region: no motor unit keeps a rhythm so slowly
_STEADY = 0.1  # of the usual IDI, the usual change from one to the next in a train that is steady, as the heart's is


def on_regions(times_s: F64) -> F64:
    """The start and end of each stretch of firing, a row each. A lone discharge is none."""
    if len(times_s) < 2:
        return np.zeros((0, 2))
    intervals = np.diff(times_s)
    usual = median(intervals)
    steady = len(intervals) > 2 and median(np.abs(np.diff(intervals))) < _STEADY * usual
    breaks = np.flatnonzero(intervals > max(_OFF_S, 1.5 * usual * steady))
    regions = np.column_stack([times_s[np.append(0, breaks + 1)], times_s[np.append(breaks, -1)]])
    return regions[regions[:, 1] > regions[:, 0]]


def overlap_s(spans: F64, start_s: float, end_s: float) -> float:
    return float(np.diff(np.clip(spans, start_s, end_s), axis=1).sum())


def time_within(spans: F64, times_s: F64) -> F64:
    """How much of some sorted spans, which are apart, lies before each time."""
    if not len(spans):
        return np.zeros(np.shape(times_s))
    spans = np.minimum(spans, max(spans[-1, 0], np.max(times_s, initial=0)))  # the last may have no end
    passed = np.append(0, np.cumsum(spans[:, 1] - spans[:, 0]))
    return np.interp(times_s, spans.ravel(), passed.repeat(2)[1:-1])


def epoch_duty_pct(times_s: F64, excluded: F64, duration_s: float) -> float | None:
    """Winslow's duty: the share of epochs with any discharge. Those that were not observed at all do not count."""
    counts = epoch_counts(times_s, duration_s)
    edges = np.minimum(EPOCH_S * np.arange(len(counts) + 1), duration_s)
    observed = np.diff(edges - time_within(excluded, edges)) > 1e-6
    return 100 * float(np.mean(counts[observed] > 0)) if observed.any() else None


def epoch_counts(times_s: F64, duration_s: float) -> I64:
    return np.bincount((np.maximum(times_s, 0) // EPOCH_S).astype(int), minlength=int(-(-duration_s // EPOCH_S)))


def unbroken_intervals(times_s: F64, excluded: F64) -> F64:
    """Intervals with no spasm, artefact or gap in them. `excluded` is sorted, and its spans are apart."""
    side = np.searchsorted(excluded.ravel(), times_s)
    return np.diff(times_s)[(np.diff(side) == 0) & (side[1:] % 2 == 0)]


def join_spans(spans: list[tuple[float, float]]) -> F64:
    joined: list[list[float]] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], end)
        else:
            joined.append([start, end])
    return np.array(joined).reshape(-1, 2)


def activity_measures(times_s: F64, excluded: F64, start_s: float, end_s: float) -> Measures:
    """Firing and duty within a period. Excluded time counts neither as ON nor as OFF."""
    regions = on_regions(times_s)
    times_s = times_s[slice(*np.searchsorted(times_s, (start_s, end_s)))]
    intervals = unbroken_intervals(times_s, excluded)
    regions = np.clip(regions, start_s, end_s)
    on_s = float(np.diff(regions - time_within(excluded, regions), axis=1).sum())
    observed_s = end_s - start_s - overlap_s(excluded, start_s, end_s)
    seen = int(np.count_nonzero(np.searchsorted(excluded.ravel(), times_s) % 2 == 0))
    rates = (1 / intervals[intervals > 1 / (RATE_BINS * RATE_BIN_HZ)] / RATE_BIN_HZ).astype(int)
    return firing_measures(np.append(0, np.cumsum(intervals))) | {
        "discharges": len(times_s),
        "doublets": int(np.count_nonzero(intervals < DOUBLET_S)),
        "on_s": on_s,
        "duty_pct": 100 * on_s / observed_s if observed_s > 0 else None,
        "per_minute": 60 * seen / observed_s if observed_s > 0 else None,
        "rate_histogram": np.bincount(rates, minlength=RATE_BINS)[:RATE_BINS].tolist(),
    }
