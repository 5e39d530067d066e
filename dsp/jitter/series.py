"""A pair's intervals over time, and the statistics of them."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import F32, F64, Mask, median
from ..events import FibrePair, JitterEstimate
from .blocking import blocking_interval
from .ensemble import MCD_PER_SD
from .timing import Timings

MIN_MCD_US = 5.0  # below it the two spikes are one split fibre
_KEPT = 2000  # discharges; older ones are folded into sums
_SHOWN = 200
_SORTED_RUN = 100
# A row a discharge: its time, the interval in µs (NaN if untimed), 1 if it blocked, and the noise variance.
_TIME, _INTERVAL, _BLOCKED, _VARIANCE = range(4)


def interval_rows(times: F64, first: Timings, second: Timings, step_us: float, variance: float) -> F64:
    """Rows for the discharges in which nothing hid either fibre. So an overlap is never a block."""
    rows = np.column_stack(
        [
            times,
            (second.times - first.times) * step_us,
            first.blocked | second.blocked,
            np.full(len(times), variance * step_us**2),
        ]
    )
    return rows[first.judged & second.judged & ~(first.blocked & second.blocked)]


def _timed(rows: F64) -> Mask:
    timed = np.isfinite(rows[:, _INTERVAL])
    if timed.any():
        offsets = np.abs(rows[:, _INTERVAL] - median(rows[timed, _INTERVAL]))
        timed &= offsets <= 3.5 * np.quantile(offsets[timed], 0.9) + 1  # beyond 5.7 SD: another spike was timed
    return timed


def _sums(rows: F64) -> F64:
    """Additive statistics: see `Series.estimate` for their order."""
    timed = _timed(rows)
    intervals = rows[timed, _INTERVAL]
    preceding = np.diff(rows[:, _TIME], prepend=-np.inf)[timed]
    by_rate = intervals[np.lexsort((preceding, np.arange(len(intervals)) // _SORTED_RUN))]
    steps = (np.abs(np.diff(x)).sum() for x in (intervals, by_rate))
    totals = intervals.sum(), rows[timed, _VARIANCE].sum(), rows[:, _BLOCKED].sum()
    return np.array([len(rows), len(intervals), max(0, len(intervals) - 1), *steps, *totals])


class Series:
    def __init__(self) -> None:
        self._rows = np.zeros((0, 4))
        self._folded = np.zeros(8)
        self._since = -np.inf  # the rows up to here are an earlier run's, and stand

    @classmethod
    def going_on_from(
        cls, whole: JitterEstimate, ipi_us: float, times: F64, intervals_us: F32, leeway: float
    ) -> "Series":
        """From what was published of a pair. Its last discharge may be found again, up to `leeway` later."""
        series, steps, variance = cls(), whole.n - 1, (whole.noise_us / MCD_PER_SD) ** 2
        blocking_pct = (whole.blocking_low_pct or 0) if whole.blocking_reason else whole.blocking_pct
        judged = whole.n / (1 - min(0.99, blocking_pct / 100))
        differences = (steps * math.hypot(net, whole.noise_us) for net in (whole.mcd_us, whole.msd_us))
        totals = np.array(
            [judged, whole.n, steps, *differences, whole.n * ipi_us, whole.n * variance, judged - whole.n]
        )
        series._rows = np.column_stack([times, intervals_us, np.zeros(len(times)), np.full(len(times), variance)])
        series._folded, series._since = totals - _sums(series._rows), float(times.max(initial=-np.inf)) + leeway
        return series

    def replace(self, start: float, end: float, rows: F64) -> None:
        start, rows = max(start, self._since), rows[rows[:, _TIME] > self._since]
        end = max(start, end)
        first, last = np.searchsorted(self._rows[:, _TIME], (start, end))
        self._rows = np.concatenate([self._rows[:first], rows, self._rows[last:]])
        if len(self._rows) > 2 * _KEPT:
            self._folded += _sums(self._rows[:_KEPT])
            self._rows = self._rows[_KEPT:]

    @property
    def timed(self) -> int:
        return int(self._folded[1] + np.isfinite(self._rows[:, _INTERVAL]).sum())

    @property
    def ipi_us(self) -> float | None:
        timed = self._rows[np.isfinite(self._rows[:, _INTERVAL]), _INTERVAL]
        return float(timed.mean()) if len(timed) else None

    def latest(self) -> tuple[F64, F32]:
        """The times and intervals of the last discharges that count."""
        rows = self._rows[_timed(self._rows)][-_SHOWN:]
        return rows[:, _TIME].copy(), rows[:, _INTERVAL].astype(np.float32)

    def estimate(self, window: int | None, min_discharges: int) -> JitterEstimate | None:
        """Over the last `window` timed discharges, or over all. A discharge that was not timed is stepped over."""
        if window is None:
            sums = self._folded + _sums(self._rows)
        else:
            timed = np.flatnonzero(np.isfinite(self._rows[:, _INTERVAL]))
            sums = _sums(self._rows[timed[-window] if len(timed) > window else 0 :])
        judged, n, steps, consecutive, by_rate, _, variance, blocked = sums.tolist()
        if n < max(3, min(min_discharges, 0.9 * (window or math.inf))):
            return None
        noise = MCD_PER_SD * math.sqrt(variance / n)

        def net(mcd: float, noise: float = noise) -> float:
            return math.sqrt(max(0.0, mcd**2 - noise**2))

        # Successive differences share a term, which gives a relative SE of 0.91 / sqrt(n). The 2% stands
        # for what neighbouring fibres do to each other, and the noise floor is known to about 15%.
        error, raw = math.exp(1.96 * math.hypot(0.91 / math.sqrt(steps), 0.02)), consecutive / steps
        low, high = net(raw / error, 1.15 * noise), net(raw * error, 0.85 * noise)
        blocking = 100 * blocked / judged, *blocking_interval(blocked, judged)
        return JitterEstimate(int(n), net(raw), low, high, net(by_rate / steps), noise, *blocking)


def without_sweep(pair: FibrePair, time_s: float) -> FibrePair:
    """The pair as if the discharge at this time had not been timed."""
    if pair.times_s is None or pair.intervals_us is None or pair.whole is None:
        return pair
    kept, whole = np.abs(pair.times_s - time_s) > 0.002, pair.whole
    if kept.all() or whole.n < 4:
        return pair
    steps = (float(np.abs(np.diff(intervals)).sum()) for intervals in (pair.intervals_us[kept], pair.intervals_us))
    raw = math.hypot(whole.mcd_us, whole.noise_us)
    scale = (1 + (next(steps) - next(steps)) / (raw * (whole.n - 1))) * (whole.n - 1) / (whole.n - 2)
    mcd, low, high = (
        math.sqrt(max(0.0, (scale * math.hypot(value, whole.noise_us)) ** 2 - whole.noise_us**2))
        for value in (whole.mcd_us, whole.mcd_low_us, whole.mcd_high_us)
    )
    whole = replace(whole, n=whole.n - 1, mcd_us=mcd, mcd_low_us=low, mcd_high_us=high)
    return replace(pair, whole=whole, times_s=pair.times_s[kept], intervals_us=pair.intervals_us[kept])
