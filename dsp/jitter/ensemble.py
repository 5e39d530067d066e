"""A unit's discharges as accelerations on one fine grid, and what the background does to their timing."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64, Mask, middle_row
from ..metrics.acceleration import accelerate
from ..preprocessing.resample import cut_windows

STEPS = 2.5  # grid points in one SD of the filter; lengths below are in grid points
EDGE = 20  # the filter leaves this much at each end unusable
MCD_PER_SD = 2 / math.sqrt(math.pi)


@dataclass(frozen=True, slots=True)
class Ensemble:
    rows: F32  # (discharges, points)
    clear: Mask  # False where another unit's potential lies
    step_us: float
    signal: F32 | None = None  # the discharges themselves, on the same grid, where their spikes are to be judged


def cut_sweeps(signal: F32, starts: F64, points: int, rate_hz: float, sd_us: float) -> tuple[F32, F32]:
    """Sweeps of a one-channel signal on the grid, from fractional start positions, and their accelerations."""
    step = sd_us / STEPS * rate_hz / 1e6
    finer = max(1, math.ceil(step - 0.1))  # filter before thinning a fast source, or its noise would fold down
    windows = cut_windows(signal, starts, points * finer, step / finer)[:, :, 0]
    accelerations = accelerate(windows, STEPS * finer)
    return np.ascontiguousarray(windows[:, ::finer]), np.ascontiguousarray(accelerations[:, ::finer])


def robust_sds(rows: F64) -> F64:
    """Of each row, the SD of the finite values, leaving out wild ones. Infinite if there are too few."""
    ordered, counts = np.sort(np.where(np.isfinite(rows), rows, np.nan)), np.isfinite(rows).sum(axis=1)
    ranks = np.outer(counts, (3, 10, 17)) // 20
    low, centre, high = np.take_along_axis(np.pad(ordered, ((0, 0), (0, 1))), ranks, axis=1).T[:, :, None]
    kept = np.abs(ordered - centre) <= 4 * (high - low) / 2.07 + 1e-9
    offsets, count = np.where(kept, ordered - centre, 0), kept.sum(axis=1).clip(2)
    variances = ((offsets**2).sum(axis=1) - offsets.sum(axis=1) ** 2 / count) / (count - 1)
    return np.where(counts < 4, np.inf, np.sqrt(variances.clip(0)))


def robust_sd(values: F64) -> float:
    return float(robust_sds(values[None])[0])


class Background:
    """Stretches of the ensemble that hold neither the unit nor a large neighbour."""

    LENGTH = 32

    def __init__(self, ensemble: Ensemble, span: tuple[int, int]) -> None:
        points = ensemble.rows.shape[1]
        starts = [
            *range(EDGE, span[0] - self.LENGTH, self.LENGTH),
            *range(span[1], points - EDGE - self.LENGTH, self.LENGTH),
        ]
        index = np.array(starts, int)[:, None] + np.arange(self.LENGTH)
        pieces = ensemble.rows[:, index] - middle_row(ensemble.rows[:40])[index]
        self.pieces = pieces[ensemble.clear[:, index].all(axis=2)].reshape(-1, self.LENGTH)
        self._powers = np.einsum("ij,ij->i", self.pieces, self.pieces) / self.LENGTH
        self.rms = math.inf
        if len(self.pieces) >= 5:
            self.rms = math.sqrt(np.minimum(self._powers, np.quantile(self._powers, 0.9)).mean()) + 1e-9

    def covariance(self, max_power: float) -> F64:
        """Over the stretches that are quiet enough to have been accepted beneath a fibre."""
        pieces = self.pieces.compress(self._powers <= max(max_power, 2 * self.rms**2), axis=0)
        return (pieces.T @ pieces).astype(np.float64) / max(1, len(pieces))


def timing_weights(shape: F32) -> F64:
    """The weights by which a least-squares lag responds to noise added to `shape`."""
    slope = np.gradient(shape.astype(np.float64))
    return slope / (slope @ slope + 1e-30)


def timing_variance(weights: F64, covariance: F64) -> float:
    return float(weights @ covariance[: len(weights), : len(weights)] @ weights)


def without_noise(sd: float, variance: float) -> float:
    return math.sqrt(max(0.0, sd * sd - variance))
