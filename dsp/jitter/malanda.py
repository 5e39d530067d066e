"""Single-fibre segments and the jitter between them (Malanda 2022, section 2.1).

The numbers in the comments are the paper's twelve steps; step 1 is the acceleration filter and
step 12 is in `survey`. Three things differ. The centroid is a
template that jitter has not blunted. Each discharge's local lag is found once at every point,
and local jitter is the spread of a difference of two lags. And the share that noise explains is
taken out of every jitter before it meets a threshold.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from .._kernels.jitter import local_lags
from ..arrays import F32, F64, I64, median, runs
from .ensemble import robust_sds

# In grid points, which are 22 µs for a fast source.
_HALF_MATCH = 5  # M = 0.25 ms
_DELTA = 3
_MIN_DURATION = 4  # 0.08 ms
_SEGMENT_JITTER = 0.45  # U = 10 µs
_MAX_AVERAGE = 0.7  # of U
_MAX_VARIABILITY = 0.23  # SPJV = 5 µs
_REFERENCE_SPREAD = 2.0  # the paper's thresholds suit this jitter, and grow with more
_ONE_SPIKE = 22  # segments further apart are never joined
# In µs at any rate.
_SEARCH_US = 500.0  # (L - M) / 2
_SAME_FIBRE_US = 12.5


@dataclass(frozen=True, slots=True)
class Segment:
    points: I64
    weights: F64  # U less the neighbourhood jitter
    average: float  # neighbourhood jitter

    @property
    def at(self) -> float:
        return float(self.points @ self.weights / self.weights.sum())

    @property
    def reliability(self) -> float:
        return len(self.points) / (self.average + 0.05)


def _local_jitter(lags: F64, a: I64, b: I64) -> F64:
    return robust_sds(lags[a] - lags[b])


class Scan:
    def __init__(self, rows: F32, centroid: F32, span: tuple[int, int], covariance: F64, step_us: float) -> None:
        search = max(4, int(_SEARCH_US / step_us))
        self._search, self._same_fibre = search, max(_SAME_FIBRE_US / step_us, 0.25)
        self._first = first = max(span[0], search + _HALF_MATCH)
        last = min(span[1], rows.shape[1] - search - _HALF_MATCH - 1)
        self._lags = local_lags(rows, centroid, first, last, search, _HALF_MATCH)
        width = 2 * _HALF_MATCH + 1
        slopes = np.lib.stride_tricks.sliding_window_view(np.gradient(centroid.astype(np.float64)), width)
        slopes = slopes[first - _HALF_MATCH : last - _HALF_MATCH]
        steepness = (slopes**2).sum(axis=1) + 1e-30
        weights = slopes / steepness[:, None]
        self._variances = (weights @ covariance[:width, :width] * weights).sum(axis=1)

        # Step 2: the neighbourhood jitter scan.
        steep = np.flatnonzero((steepness > 0.01 * steepness.max()) & (self._variances < 1))
        steep = steep[(steep >= _DELTA) & (steep < len(steepness) - _DELTA)]
        steep = steep[np.isfinite(self._lags[steep]).mean(axis=1) > 0.3]
        squares = np.zeros(len(steep))
        for early in (steep - _DELTA, steep):
            change = np.pad(weights[early], ((0, 0), (0, _DELTA))) - np.pad(
                weights[early + _DELTA], ((0, 0), (_DELTA, 0))
            )
            noise = (change @ covariance[: width + _DELTA, : width + _DELTA] * change).sum(axis=1)
            squares += _local_jitter(self._lags, early, early + _DELTA) ** 2 - noise
        self._scan = np.full(len(steepness), np.inf)
        self._scan[steep] = np.sqrt(np.maximum(squares, 0))
        spreads = _local_jitter(self._lags, steep, np.full(len(steep), steepness.argmax()))
        spreads = spreads[np.isfinite(spreads) & (np.abs(steep - steepness.argmax()) > _ONE_SPIKE)]
        self._scale = float(np.clip(median(spreads) / _REFERENCE_SPREAD, 1, 3)) if len(spreads) else 1.0

    def _segment(self, points: I64) -> Segment:
        scan = self._scan[points - self._first]
        weights = (self._scale * _SEGMENT_JITTER - scan) / (0.02 + self._variances[points - self._first])
        return Segment(points, weights, float(scan.mean()))

    def jitter(self, a: Segment, b: Segment) -> tuple[float, float]:
        """The weighted SD between two segments (equation 14), and its variability (17 and 18)."""
        rows, columns = (np.argsort(-segment.weights)[:6] for segment in (a, b))
        first, second = np.meshgrid(a.points[rows] - self._first, b.points[columns] - self._first, indexing="ij")
        spread = np.minimum(_local_jitter(self._lags, first.ravel(), second.ravel()).reshape(first.shape), 1e3)
        spread = np.sqrt(np.maximum(spread**2 - self._variances[first] - self._variances[second], 0))
        variability = max(spread.std(axis=0).mean(), spread.std(axis=1).mean())
        return float(np.average(spread, weights=np.outer(a.weights[rows], b.weights[columns]))), float(variability)

    def fibres(self) -> list[Segment]:
        limit = self._scale * _SEGMENT_JITTER
        segments = [self._segment(np.arange(a, b) + self._first) for a, b in runs(self._scan < limit).tolist()]  # 3
        groups: list[Segment] = []
        for segment in sorted(segments, key=lambda s: -s.weights.sum())[:16]:
            for k, group in enumerate(groups):  # 4 to 6: segments that move together are one fibre
                if abs(segment.at - group.at) < _ONE_SPIKE and self.jitter(group, segment)[0] < self._same_fibre:
                    groups[k] = self._segment(np.union1d(group.points, segment.points))
                    break
            else:
                groups.append(segment)
        reliable = (g for g in groups if len(g.points) >= _MIN_DURATION and g.average <= _MAX_AVERAGE * limit)  # 7, 8
        return sorted(reliable, key=lambda group: group.at)

    def pairs(self, fibres: list[Segment]) -> dict[tuple[int, int], float]:
        """Steps 9 to 11: the SD of each reliable pair. The caller applies the least separation."""
        measured = {(i, j): self.jitter(fibres[i], fibres[j]) for i, j in itertools.combinations(range(len(fibres)), 2)}
        return {
            key: sd
            for key, (sd, spjv) in measured.items()
            if spjv <= self._scale * _MAX_VARIABILITY and sd < self._search
        }
