"""Running statistics of the samples as they come."""

import math

import numpy as np

from ..arrays import F32, F64, Records
from .compiling import live_kernel

WILD = 1000.0  # times the largest step between samples lately
_RELENTING = 4.0  # that limit grows so much with each sample in a row, so a true change of offset soon passes
_LARGEST = 1e12  # in any unit
_LEAST_STEPS = 100  # before the largest says anything


@live_kernel
def first_wild(block: F32, start: int, channels: Records, fading: float) -> int:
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
            seen["last"], seen["leeway"] = x, WILD
    return block.size


@live_kernel
def tally_samples(block: F32, tallies: F64) -> None:
    """Count the samples that repeat the extreme value: a rail is hit again and again, a peak is not."""
    for c in range(block.shape[1]):
        low, high, at_low, at_high, last, seen, step, total, squares, changes = tallies[c]
        for i in range(len(block)):
            x = float(block[i, c])
            if math.isfinite(x):
                if x > high:
                    high, at_high = x, 0.0
                if x < low:
                    low, at_low = x, 0.0
                weight = 1.0 if x == last else 0.25  # a soundcard's filter ripples along the rail
                at_high, at_low = at_high + weight * (x == high), at_low + weight * (x == low)
                step = min(step, abs(x - last) if x != last else np.inf)
                total, squares, changes = total + x, squares + x * x, changes + ((x - last) ** 2 if seen else 0.0)
                last, seen = x, seen + 1
        for k, value in enumerate((low, high, at_low, at_high, last, seen, step, total, squares, changes)):
            tallies[c, k] = value
