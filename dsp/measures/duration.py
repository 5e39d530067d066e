"""Where a potential starts and ends.

A marker goes where the wave's slope dies away, not where it meets the baseline: slow baseline and long tails move
that crossing by many milliseconds. The marker is averaged over a range of slopes, so that no one ripple decides it.
"""

import functools

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from ..arrays import F32, F64

_SMOOTHING_MS = 0.3
_SLOPE = 7.5  # µV/ms for a potential of 500 µV; it grows with the size to the power below
_SIZE_POWER = 0.3
_LEVELS = np.exp(np.linspace(-0.9, 0.9, 9))
_GAP_MS = 3.0  # a turn of the wave is flat for less than this. What follows a longer stillness is a satellite
_NOISE = 2.0  # the least slope that counts, over the noise of the average
_RESAMPLES = 32
RATE_HZ = 5000  # enough for these slopes


def slopes_of(waves: F32 | F64, rate_hz: float) -> tuple[F64, float]:
    """Smoothed slopes along the last axis, a ms, and the ms between them."""
    step = max(1, int(rate_hz / RATE_HZ))
    end = waves.shape[-1] // step * step
    thinned = np.add.reduce([waves[..., k:end:step] for k in range(step)], dtype=float) / step
    step_ms = 1000 * step / rate_hz
    return gaussian_filter1d(thinned, max(0.7, _SMOOTHING_MS / step_ms), order=1, mode="nearest") / step_ms, step_ms


def slope_limit(amplitude: float, microvolt: float, noise: float) -> float:
    return float(np.hypot(_SLOPE * microvolt * (amplitude / microvolt / 500) ** _SIZE_POWER, _NOISE * noise))


def find_markers(slopes: F64, centre: int, limit: float, step_ms: float) -> F64:
    """For each row of slopes, the onset and the end in ms from the first. `centre` lies within the potential."""
    gap, reaches = max(1, round(_GAP_MS / step_ms)), []
    for side in (slopes[:, centre::-1], slopes[:, centre:]):
        ahead = maximum_filter1d(np.abs(side), gap + 1, origin=-((gap + 1) // 2), mode="constant")
        moving = (limit * _LEVELS).searchsorted(np.minimum.accumulate(ahead, axis=1))  # levels that it is still above
        reaches.append(np.maximum(0, (moving.sum(axis=1) / len(_LEVELS) - 0.5) * step_ms - _SMOOTHING_MS))
    return (centre + 0.5) * step_ms + np.column_stack([-reaches[0], reaches[1]])


@functools.lru_cache(256)
def resampling(count: int) -> F64:
    """Weights that draw `count` discharges again with replacement, a row a draw. They are the same every time."""
    return np.random.default_rng(count).multinomial(count, np.full(count, 1 / count), _RESAMPLES) / count
