"""The low-pass acceleration filter that both jitter methods start from.

It is the second derivative of a Gaussian: zero phase, and no ringing to mistake for a fibre. Every
length in the jitter code is a multiple of its SD, so a slow source is the same problem at a larger scale.
"""

import functools

import numpy as np

from .._kernels.filters import filter_rows
from ..arrays import F32

FINEST_US = 55.0


def smoothing_us(rate_hz: float) -> float:
    """The filter's SD. For a slow source it is wide enough to stop short of the aliased band."""
    return max(FINEST_US, 0.9e6 / rate_hz)


@functools.cache
def _taps(sd: float) -> F32:
    half = int(4 * sd) + 1
    x = np.arange(-half, half + 1) / sd
    bell = np.exp(-(x**2) / 2)
    taps = (x**2 - np.average(x**2, weights=bell)) * bell / bell.sum()
    return taps.astype(np.float32)


def accelerate(rows: F32, sd_samples: float) -> F32:
    """Filter each row. The result is acceleration times the SD squared, and is zero near the ends."""
    return filter_rows(np.ascontiguousarray(rows, np.float32), _taps(sd_samples))
