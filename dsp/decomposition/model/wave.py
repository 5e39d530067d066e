"""A wave: the mean of some MUAPs, or of one spike of theirs, and the ways in which they vary about it.

    wave = mean + sum over the modes of weight × mode + background

Each mode is scaled so that its weight has an SD of 1. The first is the mean's slope, which stands for a small lag. The
others are the principal directions of how any MUAP varies: in size, and in the size and time of each spike.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._kernels.records import CELL, LAG_SD, MODES, WAVE
from ..._kernels.waveforms import robust_mean
from ...arrays import F32, F64, Record, median, runs
from ..layout import Layout
from .delays import phases_of, slope_of

_ABOVE_NOISE = 4.0  # times the variance of the mean, what its support must pass
_QUIET_END = 0.01  # of the energy, what lies to each side of the loud part


class Wave(NamedTuple):
    mean: F32  # (samples, channels) over the whole window, zero outside the support
    support: tuple[int, int]  # in samples of the window
    loud: tuple[int, int]  # the part of that which holds nearly all the energy
    cost: float  # minus the log prior of its mean
    row: Record  # for the search, as are its shapes
    shapes: F32


def principal_directions(rows: F32, most: int) -> F32:
    """Orthogonal rows with the same sum of outer products, the largest first."""
    if len(rows) <= rows.shape[1]:
        return np.linalg.eigh(rows @ rows.T)[1][:, : -most - 1 : -1].T @ rows
    variances, directions = np.linalg.eigh(rows.T @ rows)
    return (directions * np.sqrt(variances.clip(0))).T[: -most - 1 : -1]


def energies_of(rows: F32) -> F32:
    return np.einsum("ij,ij->i", rows, rows)


def _without(rows: F32, direction: F32) -> F32:
    return rows - np.outer(rows @ direction / (direction @ direction + np.finfo(np.float32).tiny), direction)


def cells_around(low: int, high: int, limit: int) -> tuple[int, int]:
    """A stretch of whole cells' length that holds this one, and lies from 0 to `limit`."""
    size = min(limit, CELL * math.ceil((high - low) / CELL))
    low = min(max(0, (low + high - size + 1) // 2), limit - size)
    return low, low + size


def _support(power: F32, variance: F64, middle: int, layout: Layout) -> tuple[int, int]:
    """All that is plain in the mean, with its faint tails. Both arguments are in units of the level."""
    plain = layout.parameters.plain_power
    real = np.where(power > _ABOVE_NOISE * variance, power, 0).max(axis=1)
    low, high = middle - layout.core // 2, middle + layout.core // 2 + 1
    for start, end in runs(real > max(plain / 10, _QUIET_END**2 * real.max())).tolist():
        if real[start:end].max() > plain or start <= middle < end:
            low, high = min(low, start), max(high, end)
    return cells_around(low - 1, high + 1, layout.length)


@functools.cache
def _arches(length: int, width: int) -> F32:
    """They overlap so that their squares sum to 1, and stand for spikes wherever those lie."""
    distances = (np.arange(length) - np.arange(0, length + width, width)[:, None]) / width
    return np.cos(np.pi / 2 * distances.clip(-1, 1))[:, :, None].astype(np.float32)


def _prior_modes(mean: F32, slope: F32, count: int, layout: Layout) -> F32:
    """Any MUAP changes in size, on all channels and on each; and each of its spikes in size and in time."""
    parameters = layout.parameters
    gains = np.vstack([np.ones(layout.channels), np.eye(layout.channels)]) * parameters.size_sd / math.sqrt(2)
    modes = [mean * gains[:, None]]
    if parameters.spike_jitter_us or parameters.spike_size_sd:
        arches = _arches(len(mean), layout.core) * math.sqrt(parameters.prior_muaps / (parameters.prior_muaps + count))
        jitter = parameters.spike_jitter_us / 1000**2 * parameters.rate_hz / LAG_SD
        modes += [parameters.spike_size_sd * mean * arches, jitter * slope * arches]
    return np.concatenate(modes).reshape(-1, mean.size).astype(np.float32)


def _description_cost(mean: F32, level: float, freedom: int, layout: Layout) -> float:
    """A mean is spelt out like an outlier."""
    parameters, cells = layout.parameters, energies_of(mean.reshape(-1, CELL * layout.channels))
    pairs, freedom_in_all = np.convolve(cells, (1, 1)), parameters.noise_freedom + freedom
    return freedom_in_all / 4 * float(np.log1p(pairs / (freedom_in_all * level + parameters.slack * pairs)).sum())


def mean_and_support(
    windows: F32, weights: F64, levels: F64, middle: int, layout: Layout
) -> tuple[F32, F32, tuple[int, int]]:
    """The mean of some MUAPs, shrunk where it is not well above its own noise; that shrinkage; and its support."""
    precisions, level = weights / levels, median(levels)
    mean, scatter = robust_mean(windows.reshape(len(windows), -1), precisions, CELL * layout.channels)
    mean = mean.reshape(windows.shape[1:])
    variance = np.maximum(1, scatter / level).repeat(CELL)[:, None] * (weights @ precisions) / precisions.sum() ** 2
    power = uniform_filter1d(mean * mean, CELL - 1, axis=0, mode="constant")
    gains = (1 - variance / np.maximum(power, variance)).astype(np.float32)  # Wiener's
    return mean * gains, gains, _support(power / level, variance / level, middle, layout)


def estimate_wave(windows: F32, weights: F64, levels: F64, middle: int, live: int, layout: Layout) -> Wave:
    """From aligned, whitened MUAPs with their neighbours subtracted. The leads of `live` channels are on."""
    count, channels, level = len(windows), layout.channels, median(levels)
    whole, gains, (low, high) = mean_and_support(windows, weights, levels, middle, layout)
    slope, mean = slope_of(whole), np.zeros_like(whole)
    mean[low:high] = whole[low:high]
    shares = np.cumsum(energies_of(mean[low:high]), dtype=float) + np.finfo(np.float32).eps
    first, last = shares.searchsorted(np.array([_QUIET_END, 1 - _QUIET_END]) * shares[-1]).tolist()
    loud_first, loud_end = (edge * channels for edge in cells_around(first, last + 1, high - low))
    flat, lag, loud = mean[low:high].ravel(), slope[low:high].ravel(), slice(loud_first, loud_end)
    loud_energy = float(flat[loud] @ flat[loud]) + float(np.finfo(np.float32).eps)
    loud_live = (loud_end - loud_first) * live / channels
    power = loud_energy / loud_live

    deviations = _without(windows[:, low:high].reshape(count, -1) - flat, lag)
    hidden = level + layout.parameters.slack * power  # a mode with less variance would not show
    prior = _without(_prior_modes(mean[low:high], slope[low:high], count, layout), lag)
    modes = principal_directions(prior, MODES - 1)
    modes = modes[energies_of(modes) > hidden]
    left = deviations[:, loud] - (deviations @ modes.T / energies_of(modes)) @ modes[:, loud]
    misfit = max(1.0, median(energies_of(left) / levels) / loud_live * count / max(1, count - 1))
    # Each number that is fitted flatters the template by half a unit of odds.
    cost = _description_cost(flat, level, 2 * CELL * live, layout) + float(gains[low:high].sum()) / 2

    stacked = np.zeros((2 + len(modes), *whole.shape), np.float32)
    stacked[0], stacked[1], stacked[2:, low:high] = whole, slope, modes.reshape(len(modes), high - low, channels)
    shapes, norms = phases_of(stacked, low, high), np.zeros(MODES)
    norms[: 1 + len(modes)] = (shapes.reshape(len(shapes), len(stacked), -1)[:, 1:] ** 2).sum(axis=2).mean(axis=0)
    places = (low - layout.half) * channels, len(flat), loud_first, loud_end - loud_first
    row = np.array((*places, loud_energy, power, misfit, 1, 0, 1 + len(modes), norms), WAVE)
    return Wave(mean, (low, high), (low + first, low + last + 1), cost, row, shapes)
