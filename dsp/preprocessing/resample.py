"""Band-limited interpolation: a streaming rate converter, and windows cut between samples."""

import math

import numpy as np

from .._kernels.filters import interpolate, resample
from .._kernels.vectors import LANES
from ..arrays import F32, F64

FRACTIONS = 256  # of a sample


def sinc_table(half: int, cutoff: float, beta: float = 6.0) -> F32:
    """Kaiser-windowed sinc taps for each fraction of a sample. `cutoff` is in cycles a sample."""
    lags = np.arange(1 - half, half + 1)[None] - np.arange(FRACTIONS + 1)[:, None] / FRACTIONS
    taps = np.sinc(2 * cutoff * lags) * np.i0(beta * np.sqrt(np.maximum(0, 1 - (lags / half) ** 2)))
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


HALF_TAPS = 8
INTERPOLATOR = sinc_table(HALF_TAPS, 0.5, 5.0)


def cut_windows(signal: F32, starts: F64, count: int, step: float = 1.0) -> F32:
    """Windows shaped (starts, count, channels), from fractional positions. The signal is zero beyond its ends."""
    signal, starts = np.ascontiguousarray(signal, np.float32), np.ascontiguousarray(starts, np.float64)
    return interpolate(signal, starts, count, float(step), INTERPOLATOR)


class Resampler:
    """Output sample k is the input at time k / rate_out_hz: there is look-ahead, but no delay.

    It takes a block's first `channels`.
    """

    def __init__(self, rate_in_hz: float, rate_out_hz: float, channels: int, zeros: int = 8) -> None:
        self._step = rate_in_hz / rate_out_hz
        self.look_ahead = LANES // 2 * math.ceil(zeros * max(1, self._step) / (LANES // 2))
        self._table = sinc_table(self.look_ahead, 0.42 / max(1, self._step))
        self._history = np.zeros((channels, 2 * self.look_ahead + LANES * (2 + int(self._step) // LANES)), np.float32)
        self._fed = self._made = 0

    def process(self, block: F32) -> F32:
        fed, made, self._fed = self._fed, self._made, self._fed + len(block)
        self._made = max(made, math.floor((self._fed - self.look_ahead - 1) / self._step))
        block = np.ascontiguousarray(block, np.float32)
        return resample(block, self._history, fed, made, self._made, self._step, self._table)
