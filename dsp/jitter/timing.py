"""The timing that is published: each fibre's own spike, slid along each discharge by least squares."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.jitter import slide_shape
from ..arrays import F32, F64, I64, Mask, median, middle_row
from ..preprocessing.resample import cut_windows
from .ensemble import Background, Ensemble, robust_sd, timing_variance, timing_weights, without_noise

HALF = 9  # grid points of the spike to either side of its steep edge
_BLOCKED_SIZE = 0.4
_EMPTY = 0.6  # of the spike's energy
_USUAL_DRAG = 0.06  # RMS share of the jitter that a neighbouring fibre hides


class Timings(NamedTuple):
    times: F64  # NaN where the fibre is blocked, overlapped or distorted
    blocked: Mask
    judged: Mask  # nothing hid the fibre, so it is known whether it fired


@dataclass(frozen=True, slots=True)
class Fibre:
    at: float
    shape: F32
    reach: int
    tolerance: float  # of the misfit, as a share of the shape's energy
    variance: float  # of its times, from noise
    wobble: float  # change of shape beyond noise, as the lag that would change it as much

    def time(self, ensemble: Ensemble) -> Timings:
        centre = round(self.at)
        times, misfits, sizes = slide_shape(ensemble.rows, self.shape, centre, self.reach)
        reach = HALF + self.reach // 2
        clear = np.asarray(ensemble.clear[:, centre - reach : centre + reach + 1].all(axis=1))
        # A block leaves the fibre's place empty. Anything else there is a potential that was not resolved.
        present = (ensemble.rows[:, centre - HALF : centre + HALF + 1] ** 2).sum(axis=1)
        clear &= (sizes >= _BLOCKED_SIZE) | (present < _EMPTY * (self.shape @ self.shape))
        blocked = clear & (sizes < _BLOCKED_SIZE)
        timed = clear & ~blocked & (misfits <= self.tolerance)
        return Timings(np.where(timed, times, np.nan), blocked, clear)


def _aligned(rows: F32, which: I64, times: F64) -> F32:
    return cut_windows(rows.reshape(-1, 1), which * rows.shape[1] + times - HALF, 2 * HALF + 1)[:, :, 0]


def interval_gain(first: Fibre, second: Fibre, ensemble: Ensemble) -> float:
    """What a pair's changes of interval must be multiplied by.

    One fibre's tail lies under the other's spike and drags it along, which hides jitter. Across one
    spike that tail is nearly straight. Timing that ignores straight lines is too noisy to publish,
    but its regression on the plain timing shows the drag.
    """
    times = np.array([fibre.time(ensemble).times for fibre in (first, second)])
    timed = np.flatnonzero(np.isfinite(times).all(axis=0))
    if len(timed) < 10:
        return 1.0
    intervals = times[1, timed] - times[0, timed]
    intervals -= intervals.mean()
    lines = np.linalg.qr(np.vander(np.arange(-HALF, HALF + 1.0), 2))[0]
    extra = np.zeros(len(timed))
    for fibre, at, sign in zip((first, second), times, (1, -1), strict=True):
        slope = np.gradient(fibre.shape.astype(np.float64))
        bent = slope - lines @ (lines.T @ slope)
        extra += sign * _aligned(ensemble.rows, timed, at[timed]) @ bent / (bent @ slope + 1e-30)
    spread = intervals @ intervals + 1e-30
    drag = extra @ intervals / spread
    doubt = np.var(extra - drag * intervals) / spread
    return 1 + float(np.clip(drag / (1 + doubt / _USUAL_DRAG**2), 0, 0.3))


def learn_fibre(rows: F32, at: float, reach: int, background: Background, start: F32 | None = None) -> Fibre | None:
    """Sharpen a fibre's shape by aligning the discharges on it. None if it has no steady shape.

    `start` is a template to begin from.
    """
    centre = round(at)
    reach = min(reach, centre - HALF, rows.shape[1] - centre - HALF - 1)
    if reach < 3:
        return None
    near = slice(centre - HALF, centre + HALF + 1)
    shape = middle_row(rows[:, near]) if start is None else start[near].copy()
    aligned, times = rows, np.zeros(0)
    for _ in range(3):
        if not shape.any():
            return None
        times, misfits, sizes = slide_shape(rows, shape, centre, reach)
        fired = np.flatnonzero((sizes >= _BLOCKED_SIZE) & np.isfinite(misfits))
        if len(fired) < max(4, 0.25 * len(rows)):
            return None
        fired = fired[misfits[fired] <= 4 * median(misfits[fired]) + 0.01]
        times = times[fired]
        aligned = _aligned(rows, fired, times)
        shape = aligned.mean(axis=0)
    energy, errors = float(shape @ shape), ((aligned - shape) ** 2).sum(axis=1)
    tolerance = min(0.6, 5 * median(errors) / energy + 0.03)
    covariance = background.covariance(tolerance * energy / len(shape))
    weights = timing_weights(shape)
    noise = np.trace(covariance[: len(shape), : len(shape)]) - timing_variance(weights, covariance) / (
        weights @ weights
    )
    wobble = np.sqrt(max(0.0, float(errors.mean()) - noise) * (weights @ weights))
    return Fibre(float(times.mean()), shape, reach, tolerance, timing_variance(weights, covariance), float(wobble))


def pair_sd(a: F64, b: F64, variance: float) -> float:
    return without_noise(robust_sd(b - a), variance)
