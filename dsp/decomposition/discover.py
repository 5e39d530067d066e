"""New units, from potentials that the known ones do not explain.

Such potentials wait in a bounded pool, so that a unit that fires a few times a minute is still
found. A tight cluster becomes a unit if one template explains its members better than they were
explained before, by more than the template costs to describe.
"""

import numpy as np

from ..arrays import F32, F64, Mask, Records, median
from ..conditioning.resample import cut_windows
from ..conditioning.whiten import Whitener
from ..kernels import LANES, dot, kernel
from .classify import ACTIVE_ENERGY
from .layout import Layout
from .model import NO_UNIT
from .passes import Pass
from .relations import distance_from
from .template import delayed, find_support, match_windows, peak_offset, robust_mean

MIN_MEMBERS = 5
_CAPACITY = 500
_SEEDS = 32
_BIRTHS = 8  # a round
_TRIALS = 6
_STARTLING = 25.0  # a residual of 3.3 times the noise
_DISCHARGE_COST = 9.0  # log odds against a discharge of a random train, with its lag and size


@kernel
def _find_peaks(signal: F32, start: int, end: int, reach: int, threshold: float) -> F64:
    """Samples that are the largest within `reach`, amid enough energy."""
    channels = signal.shape[1]
    size = np.zeros(len(signal), np.float32)
    for t in range(len(signal)):
        for c in range(channels):
            size[t] += signal[t, c] ** 2
    peaks = []
    for t in range(max(start, reach + LANES), min(end, len(signal) - reach - LANES)):
        if size[t] > 10 and size[t] >= size[t - reach : t + reach + 1].max():
            at = t * channels - LANES
            if dot(signal, at, signal, at, 2 * LANES) > threshold:
                peaks.append(float(t))
    return np.array(peaks)


@kernel
def _first_of_each(times: F64, reach: int) -> Mask:
    """Which times have none before them in the list that is within `reach`."""
    first = np.ones(len(times), np.bool_)
    for i in range(len(times)):
        for j in range(i):
            first[i] &= abs(times[i] - times[j]) >= reach
    return first


def _noise_costs(windows: F32, layout: Layout) -> F64:
    """The cost of each cell of each window as a residual; see `fit.noise_cost`."""
    energy = (windows.reshape(len(windows), -1, LANES) ** 2).sum(axis=2)
    weight = layout.preset.tail_weight
    pairs = np.concatenate([energy[:, :1], energy, energy[:, -1:]], axis=1)
    logs = np.log1p((pairs[:, 1:] + pairs[:, :-1]) / weight)
    return (weight + 2 * LANES) / 8 * (logs[:, 1:] + logs[:, :-1])


def is_explained(result: Pass) -> np.ndarray:
    """Discharges that fit their unit as its discharges usually do."""
    spikes = result.spikes
    usual = np.append(result.model.templates["misfit"], 0)[spikes["template"]]
    return (
        (spikes["certainty"] > 0.3)
        & (spikes["misfit"] < 1 + 2 * usual)
        & ((spikes["weights"] ** 2).sum(axis=1) < 20)
        & (spikes["rhythm"] > np.where(spikes["company"] > 0, 0.3, -2))
    )


class Pool:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._pad = LANES * (layout.core // LANES + 1)
        self.times = np.zeros(0)
        self._windows = np.zeros((0, layout.length + 2 * self._pad, layout.channels), np.float32)
        self._residuals = self._windows.copy()
        self._paid = np.zeros(0)  # prior cost of the discharges that now explain each peak
        self._tried = np.zeros(0, bool)
        self._patience = self._next_search = 0

    def _keep(self, rows: np.ndarray) -> None:
        self.times, self._paid, self._tried = self.times[rows], self._paid[rows], self._tried[rows]
        self._windows, self._residuals = self._windows[rows], self._residuals[rows]

    def forget_before(self, position: float) -> None:
        self._keep(self.times >= position)

    def convert(self, new: Whitener, old: Whitener) -> None:
        self._windows, self._residuals = new.convert(self._windows, old), new.convert(self._residuals, old)

    def collect(self, result: Pass) -> None:
        """Replace the pool's part of this stretch with what the pass left unexplained."""
        layout, spikes = self._layout, result.spikes
        self._keep((self.times < result.start) | (self.times >= result.end))
        explained = is_explained(result)
        doubtful: Records = spikes[~explained & (spikes["template"] != NO_UNIT)]
        signal = result.restored(doubtful)
        start, end = result.start - result.origin, result.end - result.origin
        peaks = _find_peaks(signal, start, end, layout.core, 1.4 * ACTIVE_ENERGY)
        # What is left of a large, well explained potential is no new unit.
        fitted = np.abs(result.restored(spikes.compress(explained)) - result.residual)
        near = peaks.astype(int)[:, None] + np.arange(-layout.core // 2, layout.core // 2 + 1)
        peaks = peaks[np.abs(signal[peaks.astype(int)]).max(axis=1) > 0.25 * fitted[near].max(axis=(1, 2))][-_CAPACITY:]
        times, length = peaks + result.origin, self._windows.shape[1]
        paid = np.append(0, np.cumsum(doubtful["cost"]))
        low, high = np.searchsorted(doubtful["position"], (times - layout.core, times + layout.core))
        self.times = np.concatenate([self.times, times])
        self._windows = np.concatenate([self._windows, cut_windows(signal, peaks - length // 2, length)])
        self._residuals = np.concatenate([self._residuals, cut_windows(result.residual, peaks - length // 2, length)])
        self._paid = np.concatenate([self._paid, paid[high] - paid[low]])
        self._tried = np.concatenate([self._tried, np.zeros(len(times), bool)])
        if len(self.times) > _CAPACITY:
            age = (result.end - self.times) / layout.samples(layout.preset.learning_s)
            self._keep(np.sort(np.argsort(-self._surprise() / (1 + age))[:_CAPACITY]))

    def _surprise(self) -> F64:
        middle, core = self._windows.shape[1] // 2, self._layout.core
        return self._paid + 10 * np.log1p((self._residuals[:, middle - core : middle + core] ** 2).mean(axis=(1, 2)))

    def _nearest(self, shape: F32, low: int, high: int, free: np.ndarray) -> tuple[F64, F64]:
        distances, lags = match_windows(self._windows, shape, low, high, self._pad, self._layout.core * 2 // 3)
        return np.where(free, distances, np.inf), lags

    def _aligned(self, source: F32, rows: np.ndarray, lags: F64) -> F32:
        starts = rows * source.shape[1] + self._pad + lags[rows]
        return cut_windows(source.reshape(-1, source.shape[2]), starts, self._layout.length)

    def _distinct(self, distances: F64, lags: F64, count: int) -> np.ndarray:
        """The nearest windows, but only one from any one potential."""
        rows = distances.argsort()[:count]
        return rows[_first_of_each(self.times[rows] + lags[rows], self._layout.half) & (distances[rows] < np.inf)]

    def _grow(self, rows: np.ndarray, lags: F64, free: np.ndarray) -> tuple[float, np.ndarray, F64]:
        """From a seed's neighbours: the gain of the cluster that they lead to, its rows and their lags."""
        layout = self._layout
        mean, variance = robust_mean(self._aligned(self._windows, rows, lags), np.ones(len(rows)))
        low, high, _ = find_support(mean, variance, layout)
        distances, lags = self._nearest(mean, low, high, free)
        rows = self._distinct(distances, lags, 40)
        if len(rows) < MIN_MEMBERS:
            return 0, rows, lags
        rows = rows[distances[rows] <= 2 * distances[rows[MIN_MEMBERS - 1]]]
        windows = self._aligned(self._windows, rows, lags)
        mean, variance = robust_mean(windows, np.ones(len(rows)))
        low, high, _ = find_support(mean, variance, layout)
        left = (windows - mean)[:, low:high] * np.float32(len(rows) / (len(rows) - 1))  # as if left out of the mean
        before = _noise_costs(self._aligned(self._residuals, rows, lags)[:, low:high], layout).sum(axis=1)
        gains = before + self._paid[rows] - _noise_costs(left, layout).sum(axis=1) - _DISCHARGE_COST
        tight = median((left**2).sum(axis=(1, 2))) - 1.5 * left[0].size < 0.3 * (mean[low:high] ** 2).sum()
        rows = rows[gains > 0]
        return (float(gains[gains > 0].sum()) if tight and len(rows) >= MIN_MEMBERS else 0), rows, lags

    def clusters(self, now: int, last: bool) -> list[tuple[F64, F32]]:
        """The times and aligned windows of each cluster, tightest first. They leave the pool."""
        layout = self._layout
        free = np.ones(len(self.times), bool)
        seeds = np.flatnonzero(~self._tried)
        if len(self.times) < MIN_MEMBERS or not len(seeds):
            return []
        surprise = self._surprise()
        # After a fruitless search, wait longer for the next, unless something large has turned up.
        if now < self._next_search and not last and np.count_nonzero((surprise - self._paid)[seeds] > _STARTLING) < 3:
            return []
        self._patience = min(2 * self._patience + 1, 7)
        self._next_search = now + self._patience * layout.samples(layout.preset.review_s)
        seeds = seeds[np.argsort(-surprise[seeds])[: 2 * _SEEDS]]
        seeds = np.concatenate([seeds[: _SEEDS // 2], seeds[_SEEDS // 2 :: 3]])
        self._tried[seeds] = True
        # The spike alone finds a unit in a crowd. The wide view tells apart units whose fibres look alike.
        reaches = {LANES * (n * layout.core // LANES) for n in (1.7, 3.5)}
        ranked = []
        for seed in seeds:
            for reach in sorted(int(min(r, layout.half)) for r in reaches):
                shape = self._windows[seed, self._pad : -self._pad]
                distances, lags = self._nearest(shape, layout.half - reach, layout.half + reach, free)
                rows = self._distinct(distances, lags, MIN_MEMBERS + 1)
                if len(rows) >= MIN_MEMBERS:
                    energy = float((shape[layout.half - reach : layout.half + reach] ** 2).sum())
                    ranked.append((distances[rows[1:]].mean() / energy, rows, lags))
        failures, found = 0, []
        for looseness, rows, lags in sorted(ranked, key=lambda item: item[0]):
            if failures == _TRIALS or len(found) == _BIRTHS or looseness > 1:
                break
            if not free[rows].all():
                continue
            gain, members, lags = self._grow(rows, lags, free)
            if gain < 8 * MIN_MEMBERS:
                failures += 1
                continue
            windows = self._aligned(self._windows, members, lags)
            times = self.times[members] + lags[members]
            shift = peak_offset(windows)
            free &= distance_from(times, self.times) > layout.half // 2
            self._patience = self._next_search = 0
            found.append((times + shift, delayed(windows, -shift)))
        self._keep(free)
        return found
