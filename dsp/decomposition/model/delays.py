"""Windows moved by fractions of a sample."""

import functools

import numpy as np

from ..._kernels.records import LAG_SD, PHASES
from ...arrays import F32

_REACH = 10  # samples to either side that a delay draws on


def _delay_matrix(length: int, delay: float) -> F32:
    lags = np.arange(length - 1, -length, -1) - delay
    taps = np.sinc(lags) * np.where(np.abs(lags) < _REACH, np.cos(np.pi / 2 * lags / _REACH) ** 2, 0)
    taps[np.abs(taps) < np.finfo(np.float32).eps] = 0  # products of such numbers would be denormal, and slow
    return np.lib.stride_tricks.sliding_window_view(taps, length)[::-1].astype(np.float32)


@functools.cache
def _phase_matrices(length: int) -> F32:
    return np.array([_delay_matrix(length, phase / PHASES) for phase in range(PHASES)])


@functools.cache
def _slope_matrix(length: int) -> F32:
    nudge = 1 / PHASES**2
    return (_delay_matrix(length, nudge) - _delay_matrix(length, -nudge)) * np.float32(LAG_SD / (2 * nudge))


def slope_of(window: F32) -> F32:
    """The change that a delay of LAG_SD makes."""
    return _slope_matrix(len(window)) @ window


def delayed(windows: F32, delay: float) -> F32:
    return _delay_matrix(windows.shape[1], delay) @ windows


def phases_of(windows: F32, low: int, high: int) -> F32:
    """For each phase, one flat row: the samples `low` to `high` of each window in turn."""
    count, length, channels = windows.shape
    shifted = _phase_matrices(length)[:, low:high] @ windows.transpose(1, 0, 2).reshape(length, -1)
    return shifted.reshape(PHASES, high - low, count, channels).transpose(0, 2, 1, 3).reshape(PHASES, -1)
