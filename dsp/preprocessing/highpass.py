"""A first-order high-pass that removes offset, and bridges missing samples without a step."""

import math

import numpy as np

from .._kernels.filters import subtract_baseline
from ..arrays import F32


class HighPass:
    """NaN passes through, and the filter restarts from the first sample after it."""

    def __init__(self, cutoff_hz: float, rate_hz: float, channels: int) -> None:
        self._gain = 1 - math.exp(-2 * math.pi * cutoff_hz / rate_hz)
        self._baseline = np.full(channels, np.nan)

    def process(self, block: F32) -> F32:
        return subtract_baseline(block, self._baseline, self._gain)
