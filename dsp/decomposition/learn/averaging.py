"""The mean of some aligned windows, and where it stands above its own noise."""

import numpy as np

from ...arrays import F32, F64
from ...kernels import LANES, add_scaled, distance, kernel
from ..layout import Layout


def smooth(values: F32 | F64, half: int) -> F64:
    return np.convolve(values, np.full(2 * half + 1, 1 / (2 * half + 1)), "same")


@kernel
def robust_mean(windows: F32, weights: F64) -> tuple[F32, F64]:
    """A weighted mean that discounts each window where it strays, and the mean's variance."""
    count, length, channels = windows.shape
    size = length * channels
    mean, variance = np.zeros(size, np.float32), np.zeros(length)
    shares = (weights / weights.sum()).astype(np.float32)
    for i in range(count):
        add_scaled(mean, 0, windows, i * size, size, shares[i])
    errors, trust = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for at in range(0, size, LANES):
        for _ in range(3):
            for i in range(count):
                errors[i] = distance(windows, i * size + at, mean, at, LANES)
            usual = np.float32(np.inf)
            for _ in range(4):  # a scale that outliers cannot inflate
                total = np.float32(0)
                for i in range(count):
                    total += min(errors[i], usual + usual)
                usual = np.float32(total / count + 1e-6)
            for i in range(count):
                trust[i] = shares[i] * (usual + usual) / max(errors[i], usual + usual)
            scale = np.float32(1) / trust.sum()
            for k in range(at, at + LANES):
                mean[k], variance[k // channels] = 0, max(1.0, 1.4 * usual / LANES) / count
            for i in range(count):
                add_scaled(mean, at, windows, i * size + at, LANES, trust[i] * scale)
    return mean.reshape(length, channels), variance


@kernel
def _find_support(mean: F32, variance: F64, middle: int, core: int, cell: int) -> tuple[int, int, int]:
    length = len(mean)
    power, noise = np.zeros(length), np.zeros(length)
    for t in range(length):
        for k in range(max(0, t - 3), min(length, t + 4)):
            noise[t] += variance[k] / 7
            for c in range(mean.shape[1]):
                power[t] += mean[k, c] ** 2 / (7 * mean.shape[1])
    peak = power.max()
    low, high, link, previous = max(0, middle - core // 2), min(length, middle + core // 2 + 1), 0, -1
    for t in range(length):
        if power[t] > max(4 * noise[t], 2.5, min(6.0, 0.01 * peak)):
            link = max(link, t - previous) if previous >= 0 else 0
            low, high, previous = min(low, t), max(high, t + 1), t
    floor = max(0.25, 3e-4 * peak)
    while low > 0 and power[low - 1] > max(4 * noise[low - 1], floor):
        low -= 1
    while high < length and power[high] > max(4 * noise[high], floor):
        high += 1
    size = min(length, cell * -(-(high - low + 2) // cell))
    low = min(max(0, (low + high - size + 1) // 2), length - size)
    return low, low + size, link


def find_support(mean: F32, variance: F64, layout: Layout, middle: int | None = None) -> tuple[int, int, int]:
    """The stretch where the mean stands above its own noise, which takes in `middle`, and its longest inner silence."""
    return _find_support(mean, variance, layout.half if middle is None else middle, layout.core, layout.cell)
