"""Samples that no amplifier could have given, such as a damaged number in a file. They are taken as missing.

One would ring in every filter for seconds, and could overflow the sums of squares.
"""

import math

import numpy as np

from ..arrays import F32, Records
from ..events import Notice
from ..kernels import live_kernel

_WILD = 1000.0  # times the largest step between samples lately
_RELENTING = 4.0  # that limit grows so much with each sample in a row, so a true change of offset soon passes
_LARGEST = 1e12  # in any unit
_MEMORY_S = 60.0
_LEAST_STEPS = 100  # before the largest says anything
_REPEAT_S = 60.0  # between two warnings
_CHANNEL = np.dtype([(name, "f8") for name in ("last", "step", "steps", "leeway")])


@live_kernel
def _first_wild(block: F32, start: int, channels: Records, fading: float) -> int:
    """The flat index of the first wild value from `start` on, or the block's size. It follows the values before it."""
    count = block.shape[1]
    for i in range(start // count, len(block)):
        for c in range(max(0, start - i * count), count):
            x, seen = block[i, c], channels[c]
            if math.isnan(x):
                continue
            step = abs(x - seen["last"])
            if abs(x) > _LARGEST or (step > seen["leeway"] * seen["step"] and seen["steps"] > _LEAST_STEPS):
                seen["leeway"] = min(_RELENTING * seen["leeway"], _LARGEST)
                return i * count + c
            if step > 0:  # a flat lead says nothing of the signal that will come back; nor does the first sample
                seen["step"], seen["steps"] = max(step, fading * seen["step"]), seen["steps"] + 1
            seen["last"], seen["leeway"] = x, _WILD
    return block.size


class WildSamples:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position, self._warned_s = rate_hz, start, -math.inf
        self._channels = np.array([(np.nan, 0, 0, _WILD)] * channels, _CHANNEL)
        self._fading = math.exp(-1 / (_MEMORY_S * rate_hz))

    def process(self, block: F32) -> tuple[F32, list[Notice]]:
        """The block, copied if it had to be changed, and the warnings."""
        tamed, notices, index = block, [], -1
        while (index := _first_wild(block, index + 1, self._channels, self._fading)) < block.size:
            sample, channel = divmod(index, block.shape[1])
            tamed = block.copy() if tamed is block else tamed
            tamed[sample, channel], time_s = np.nan, (self._position + sample) / self._rate_hz
            if time_s - self._warned_s > _REPEAT_S:
                text = f"Channel {channel + 1} has a sample of {block[sample, channel]:.3g}, far beyond its signal."
                notices.append(Notice("warning", time_s, text=f"{text} Such samples are left out of the analysis."))
                self._warned_s = time_s
        self._position += len(block)
        return tamed, notices
