"""The mean of some aligned windows, and where it stands above its own noise."""

import math

import numpy as np

from ...arrays import F32, F64
from ...kernels import inner_kernel, kernel, variable
from ...lanes import LANES, copy_run, larger, load, smaller, splat, store, total
from ...linear import distances, padded
from ...pointers import Pointer, at
from ..layout import Layout

_REWEIGHTINGS = 3
_RESCALINGS = 4
_CLIPPING_BIAS = 1.4  # a mean of clipped errors is this much too low
_SMOOTHING = 3  # samples to either side, over which power is taken
# The support must hold all that is plain. Powers are over the background's variance.
_ABOVE_NOISE = 4.0  # times the mean's own variance
_PLAIN = (2.5, 6.0)  # at least the first; and in a large potential up to the second, by its peak
_PLAIN_SHARE = 0.01  # of the peak's power
# It then runs on to either side while there is this much:
_FAINT, _FAINT_SHARE = 0.25, 3e-4


@inner_kernel
def _measure_errors(level: Pointer, cells: F32, count: int, errors: F32) -> None:
    for i in range(0, count, LANES):
        store(errors, i, distances(level, at(cells, i * LANES), variable(LANES), variable(LANES)))
    for i in range(count, len(errors)):
        errors[i] = 0


@inner_kernel
def _usual_error(errors: F32, count: int) -> float:
    """A mean that outliers cannot inflate: each is clipped at twice the mean."""
    usual = np.inf
    for _ in range(_RESCALINGS):
        sums = splat(0)
        for i in range(0, len(errors), LANES):
            sums += smaller(load(errors, i), splat(2 * usual))
        usual = total(sums) / count + 1e-6
    return usual


@kernel
def robust_mean(windows: F32, weights: F64) -> tuple[F32, F64]:
    """A weighted mean that discounts each window where it strays, a cell at a time, and the mean's variance."""
    count, length, channels = windows.shape
    size, rows, weight = length * channels, padded(count), 0.0
    mean, variance = np.zeros((length, channels), np.float32), np.zeros(length)
    shares, errors, trust = np.zeros(rows, np.float32), np.zeros(rows, np.float32), np.zeros(rows, np.float32)
    cells = np.zeros((rows, LANES), np.float32)  # the same cell of each window
    for i in range(count):
        weight += weights[i]
    for i in range(count):
        shares[i] = weights[i] / weight
    for first in range(0, size, LANES):
        level, usual = splat(0), 0.0
        for i in range(count):
            copy_run(cells, i * LANES, windows, i * size + first, LANES)
            level += splat(shares[i]) * load(cells, i * LANES)
        for _ in range(_REWEIGHTINGS):
            store(mean, first, level)
            _measure_errors(at(mean, first), cells, count, errors)
            usual = _usual_error(errors, count)
            sums, level, other = splat(0), splat(0), splat(0)
            for i in range(0, rows, LANES):
                store(trust, i, load(shares, i) * splat(2 * usual) / larger(load(errors, i), splat(2 * usual)))
                sums += load(trust, i)
            for i in range(0, count, 2):  # two sums, so that neither waits for the last addition
                level += splat(trust[i]) * load(cells, i * LANES)
                other += splat(trust[i + 1]) * load(cells, (i + 1) * LANES)
            level = (level + other) / splat(total(sums))
        store(mean, first, level)
        for k in range(first // channels, (first + LANES) // channels):
            variance[k] = max(1.0, _CLIPPING_BIAS * usual / LANES) / count
    return mean, variance


@kernel
def _find_support(mean: F32, variance: F64, middle: int, core: int, cell: int) -> tuple[int, int, int]:
    length, width = len(mean), 2 * _SMOOTHING + 1
    power, noise, peak = np.zeros(length), np.zeros(length), 0.0
    for t in range(length):
        square = (mean[t, 0] ** 2 + mean[t, -1] ** 2) / (2 * width)  # the mean of one channel or two
        for k in range(max(0, t - _SMOOTHING), min(length, t + _SMOOTHING + 1)):
            power[k], noise[k] = power[k] + square, noise[k] + variance[t] / width
    for t in range(length):
        peak = max(peak, power[t])
    low, high, link, previous = max(0, middle - core // 2), min(length, middle + core // 2 + 1), 0, -1
    for t in range(length):
        if power[t] > max(_ABOVE_NOISE * noise[t], _PLAIN[0], min(_PLAIN[1], _PLAIN_SHARE * peak)):
            link = max(link, t - previous) if previous >= 0 else 0
            low, high, previous = min(low, t), max(high, t + 1), t
    floor = max(_FAINT, _FAINT_SHARE * peak)
    while low > 0 and power[low - 1] > max(_ABOVE_NOISE * noise[low - 1], floor):
        low -= 1
    while high < length and power[high] > max(_ABOVE_NOISE * noise[high], floor):
        high += 1
    size = min(length, cell * -(-(high - low + 2) // cell))
    low = min(max(0, (low + high - size + 1) // 2), length - size)
    return low, low + size, link


def mean_and_support(
    windows: F32, weights: F64, level: float, layout: Layout, middle: int | None = None
) -> tuple[F32, tuple[int, int, int]]:
    """The robust mean of windows whose background has the variance `level`.

    With it come the stretch where it stands above its own noise, which takes in `middle`, and its longest silence.
    That stretch holds what would be plain in a lull. Cut to what an effort lets show, it would misfit at rest.
    """
    deviation, lull = np.float32(math.sqrt(level)), layout.preset.lull
    mean, variance = robust_mean(windows / deviation, weights)
    middle = layout.half if middle is None else middle
    support = _find_support(mean / np.float32(math.sqrt(lull)), variance / lull, middle, layout.core, layout.cell)
    return mean * deviation, support
