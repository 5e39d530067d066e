"""The low-pass acceleration filter that both jitter methods start from.

It is the second derivative of a Gaussian: zero phase, and no ringing to mistake for a fibre. Every
length in the jitter code is a multiple of its SD, so a slow source is the same problem at a larger scale.
"""

import functools

import numpy as np

from ..arrays import F32
from ..kernels import kernel, variable
from ..lanes import LANES, clear
from ..linear import add_rows, padded
from ..pointers import at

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
    return np.pad(taps, (0, -len(taps) % LANES)).astype(np.float32)


@kernel
def _filter(rows: F32, taps: F32, half: int) -> F32:
    length, span = rows.shape[1], rows.shape[1] - len(taps) + 1
    out, piece = np.zeros((len(rows), length), np.float32), np.zeros((2, length + LANES), np.float32)
    for i in range(len(rows) if span > 0 else 0):
        source, target = at(rows, i * length), at(out, i * length + half)
        for t in range(length):
            at(piece, 0)[t] = source[t]
        filtered = at(piece, length + LANES)
        clear(filtered, 0, padded(span))
        add_rows(filtered, at(piece, 0), variable(1), at(taps, 0), len(taps), padded(span))
        for t in range(span):
            target[t] = filtered[t]
    return out


def accelerate(rows: F32, sd_samples: float) -> F32:
    """Filter each row. The result is acceleration times the SD squared, and is zero near the ends."""
    return _filter(np.ascontiguousarray(rows, np.float32), _taps(sd_samples), int(4 * sd_samples) + 1)
