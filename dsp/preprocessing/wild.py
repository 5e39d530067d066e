"""Samples that no amplifier could have given, such as a damaged number in a file. They are taken as missing.

One would ring in every filter for seconds, and could overflow the sums of squares.
"""

import math

import numpy as np

from .._kernels.quality import WILD, first_wild
from ..arrays import F32
from ..events import Notice

_MEMORY_S = 60.0
_REPEAT_S = 60.0  # between two warnings
_CHANNEL = np.dtype([(name, "f8") for name in ("last", "step", "steps", "leeway")])


class WildSamples:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position, self._warned_s = rate_hz, start, -math.inf
        self._channels = np.array([(np.nan, 0, 0, WILD)] * channels, _CHANNEL)
        self._fading = math.exp(-1 / (_MEMORY_S * rate_hz))

    def process(self, block: F32) -> tuple[F32, list[Notice]]:
        """The block, copied if it had to be changed, and the warnings."""
        tamed, notices, index = block, [], -1
        while (index := first_wild(block, index + 1, self._channels, self._fading)) < block.size:
            sample, channel = divmod(index, block.shape[1])
            tamed = block.copy() if tamed is block else tamed
            tamed[sample, channel], time_s = np.nan, (self._position + sample) / self._rate_hz
            if time_s - self._warned_s > _REPEAT_S:
                text = f"Channel {channel + 1} has a sample of {block[sample, channel]:.3g}, far beyond its signal."
                notices.append(Notice("warning", time_s, text=f"{text} Such samples are left out of the analysis."))
                self._warned_s = time_s
        self._position += len(block)
        return tamed, notices
