"""Windows moved by fractions of a sample."""

import functools

import numpy as np

from ...arrays import F32
from ..classify.model import LAG_SD, PHASES

REACH = 12  # samples to either side that a small delay draws on
_SINC_REACH = 10  # samples
_NUDGE = 0.05  # samples; the delay by which a slope is taken


def _taps(lags: np.ndarray) -> F32:
    taps = np.sinc(lags) * np.where(np.abs(lags) < _SINC_REACH, np.cos(np.pi / 2 * lags / _SINC_REACH) ** 2, 0)
    return np.where(np.abs(taps) > 1e-9, taps, 0).astype(np.float32)


# A row for each phase of delay. Its first tap is for the sample REACH earlier.
PHASE_TAPS = _taps(np.arange(REACH, -REACH + 2, -1) - np.arange(PHASES)[:, None] / PHASES)


def _delay_matrix(length: int, delay: float) -> F32:
    taps = _taps(np.arange(length - 1, -length, -1) - delay)
    return np.lib.stride_tricks.sliding_window_view(taps, length)[::-1].copy()


@functools.cache
def _derivative(length: int) -> F32:
    return (_delay_matrix(length, _NUDGE) - _delay_matrix(length, -_NUDGE)) * np.float32(LAG_SD / (2 * _NUDGE))


def slope_of(mean: F32) -> F32:
    """The change that a delay of LAG_SD makes."""
    return _derivative(len(mean)) @ mean


def delayed(windows: F32, delay: float) -> F32:
    count, length, channels = windows.shape
    rows = windows.transpose(0, 2, 1).reshape(-1, length) @ _delay_matrix(length, delay).T
    return np.ascontiguousarray(rows.reshape(count, channels, length).transpose(0, 2, 1))
