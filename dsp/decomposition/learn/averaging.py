"""The mean of some aligned windows, and where it stands above its own noise."""

import math

import numpy as np

from ...arrays import F32, F64
from ...kernels import kernel, variable
from ...lanes import LANES, at, copy_run, keep, larger, load, smaller, splat, store, total
from ...linear import distances, padded
from ..layout import Layout


@kernel
def robust_mean(windows: F32, weights: F64) -> tuple[F32, F64]:
    """A weighted mean that discounts each window where it strays, a cell at a time, and the mean's variance."""
    count, length, channels = windows.shape
    size, rows, weight = length * channels, padded(count), 0.0
    mean, variance = np.zeros((length, channels), np.float32), np.zeros(length)
    scratch = np.zeros((3 + LANES) * rows, np.float32)
    shares, errors, trust, cells = at(scratch, 0), at(scratch, rows), at(scratch, 2 * rows), at(scratch, 3 * rows)
    for i in range(count):
        weight += weights[i]
    for i in range(count):
        shares[i] = weights[i] / weight
    for first in range(0, size, LANES):
        level, usual = splat(0), 0.0
        for i in range(count):
            copy_run(cells, i * LANES, windows, i * size + first, LANES)
            level += splat(shares[i]) * load(cells, i * LANES)
        for _ in range(3):
            store(mean, first, level)
            for i in range(0, rows, LANES):
                store(errors, i, distances(at(mean, first), at(cells, i * LANES), variable(LANES), variable(LANES)))
            for i in range(count, rows):
                errors[i] = 0
            usual = np.inf
            for _ in range(4):  # a scale that outliers cannot inflate
                sums = splat(0)
                for i in range(0, rows, LANES):
                    sums += smaller(load(errors, i), splat(2 * usual))
                usual = total(sums) / count + 1e-6
            sums, level, other = splat(0), splat(0), splat(0)
            for i in range(0, rows, LANES):
                store(trust, i, load(shares, i) * splat(2 * usual) / larger(load(errors, i), splat(2 * usual)))
                sums += load(trust, i)
            for i in range(0, count, 2):
                level += splat(trust[i]) * load(cells, i * LANES)
                other += splat(trust[i + 1]) * load(cells, (i + 1) * LANES)
            level = (level + other) / splat(total(sums))
        store(mean, first, level)
        for k in range(first // channels, (first + LANES) // channels):
            variance[k] = max(1.0, 1.4 * usual / LANES) / count
    keep(scratch)
    return mean, variance


@kernel
def _find_support(mean: F32, variance: F64, middle: int, core: int, cell: int) -> tuple[int, int, int]:
    length = len(mean)
    power, noise, peak = np.zeros(length), np.zeros(length), 0.0
    for t in range(length):
        square = (mean[t, 0] ** 2 + mean[t, -1] ** 2) / 14  # the mean of one channel or two
        for k in range(max(0, t - 3), min(length, t + 4)):
            power[k], noise[k] = power[k] + square, noise[k] + variance[t] / 7
    for t in range(length):
        peak = max(peak, power[t])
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


def mean_and_support(
    windows: F32, weights: F64, level: float, layout: Layout, middle: int | None = None
) -> tuple[F32, tuple[int, int, int]]:
    """The robust mean of windows whose background has the variance `level`.

    With it come the stretch where it stands above its own noise, which takes in `middle`, and its longest silence.
    """
    deviation = np.float32(math.sqrt(level))
    mean, variance = robust_mean(windows / deviation, weights)
    support = _find_support(mean, variance, layout.half if middle is None else middle, layout.core, layout.cell)
    return mean * deviation, support
