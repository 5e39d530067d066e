"""A first-order high-pass that removes offset, and bridges missing samples without a step."""

import math

import numpy as np

from ..arrays import F32, F64
from ..kernels import live_kernel


@live_kernel
def _subtract_baseline(block: F32, baseline: F64, gain: float) -> F32:
    out = np.empty_like(block)
    for c in range(block.shape[1]):
        level = baseline[c]
        for i in range(len(block)):
            x = block[i, c]
            if not math.isfinite(x):
                level = np.nan
            elif math.isnan(level):
                level = x
            out[i, c] = x - level
            level += gain * (x - level)
        baseline[c] = level
    return out


class HighPass:
    """NaN passes through, and the filter restarts from the first sample after it."""

    def __init__(self, cutoff_hz: float, rate_hz: float, channels: int) -> None:
        self._gain = 1 - math.exp(-2 * math.pi * cutoff_hz / rate_hz)
        self._baseline = np.full(channels, np.nan)

    def process(self, block: F32) -> F32:
        return _subtract_baseline(block, self._baseline, self._gain)
