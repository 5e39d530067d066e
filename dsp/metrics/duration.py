"""Where a potential starts and ends.

A wave is *moving* while it has a slope, and *still* when it has next to none. A marker goes at the change that best
divides a moving stretch from a still one. Each moment has a bounded vote, so one ripple cannot drag a marker out, and
a late component counts if it outweighs the stillness before it. The power that noise adds to the slopes is known from
the discharges, and is taken out. So holding the needle longer makes a marker surer, and does not move it.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import F32, F64, median

RATE_HZ = 5000  # enough for these slopes
_SMOOTHING_MS = 0.3
_SLOW_MS = 0.9  # further smoothing, which leaves the slow start and end of a potential and little of the noise
_SLOPE = 5.0  # µV/ms of that slow part, for a potential of 500 µV; it grows with the size to the power below
_SIZE_POWER = 0.15
_SPIKE = 3.0  # times that slope, for one that is only a brief spike's
_NOISE = 2.5  # times the noise's power, which a slope must pass as well
_OFF_BASELINE_MS = 4.0  # a wave that is as far from the baseline as that slope would take it in this time
_OFF_BASELINE = 0.7  # needs this share less slope. It needs some, or a long after-wave would never end
_VOTE = 4.0  # the most that a moving moment counts, in still ones
_DOUBT_MS = 0.7  # of stillness that makes a place e times less likely as the marker
_BLUR_MS = 1.1  # by which that doubt and the smoothing spread an edge outward
_RESAMPLES = 32


class Noise(NamedTuple):
    """The power that noise adds to an average's slopes, and to their slow part."""

    slope: float = 0.0
    slow: float = 0.0


def thinned(waves: F32 | F64, rate_hz: float) -> tuple[F64, float]:
    """At about RATE_HZ along the last axis, and the ms between those samples."""
    step = max(1, int(rate_hz / RATE_HZ))
    end = waves.shape[-1] // step * step
    return np.add.reduce([waves[..., k:end:step] for k in range(step)], dtype=float) / step, 1000 * step / rate_hz


def slopes_of(waves: F32 | F64, rate_hz: float) -> tuple[F64, float]:
    """Smoothed slopes along the last axis, a ms, and the ms between them."""
    waves, step_ms = thinned(waves, rate_hz)
    return gaussian_filter1d(waves, max(0.7, _SMOOTHING_MS / step_ms), order=1, mode="nearest") / step_ms, step_ms


def _slow(slopes: F64, step_ms: float) -> F64:
    return gaussian_filter1d(slopes, _SLOW_MS / step_ms, mode="nearest")


def noise_of(draws: F64, step_ms: float) -> Noise:
    """From errors that the average's slopes could have, a row each."""
    return Noise(median(draws.var(axis=0)), median(_slow(draws, step_ms).var(axis=0)))


def is_drowned(noise: Noise, limit: float) -> bool:
    """Whether the noise hides the slopes that mark a potential's ends, so that it would read short."""
    return noise.slow > limit**2 or noise.slope > (2 * limit) ** 2


def slope_limit(amplitude: float, microvolt: float) -> float:
    return _SLOPE * microvolt * (amplitude / microvolt / 500) ** _SIZE_POWER


def _likely_reach(votes: F64, step_ms: float) -> F64:
    """For each row of votes from within the potential outward, how many ms the moving stretch lasts."""
    totals = np.cumsum(votes, axis=1) * step_ms / _DOUBT_MS
    odds = np.exp(totals - totals.max(axis=1, keepdims=True))
    reach_ms = step_ms * (odds @ np.arange(1, votes.shape[1] + 1)) / odds.sum(axis=1)
    return np.maximum(reach_ms - _BLUR_MS, reach_ms / 2)


def find_markers(wave: F64, slopes: F64, noise: Noise, limit: float, step_ms: float) -> F64:
    """The onset and the end in ms from the first sample, for each row of `slopes` that the thinned wave may have."""
    steep = _SPIKE * limit + 2 * np.sqrt(noise.slope)  # cut down to this, an abrupt edge spreads no further than others
    slow = (_slow(slopes.clip(-steep, steep), step_ms) ** 2 - noise.slow) / (limit**2 + _NOISE * noise.slow)
    spiky = (slopes**2 - noise.slope) / (limit**2 + _NOISE * noise.slope) / _SPIKE**2
    off_baseline = np.minimum((wave / (_OFF_BASELINE_MS * limit)) ** 2, _OFF_BASELINE)
    votes = np.minimum(slow + spiky + off_baseline - 1, _VOTE)
    centre = min(max(1, int(np.abs(slopes.mean(axis=0)).argmax())), len(wave) - 1)
    before, after = _likely_reach(votes[:, centre - 1 :: -1], step_ms), _likely_reach(votes[:, centre:], step_ms)
    return centre * step_ms + np.column_stack([-before, after])


@functools.lru_cache(256)
def resampling(count: int) -> F64:
    """Weights that draw `count` discharges again with replacement, a row a draw. They are the same every time."""
    return np.random.default_rng(count).multinomial(count, np.full(count, 1 / count), _RESAMPLES) / count
