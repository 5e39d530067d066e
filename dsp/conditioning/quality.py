"""Flat leads, clipping and missing samples, judged a second at a time."""

import math
from collections.abc import Collection

import numpy as np

from ..arrays import F32, F64
from ..events import Notice
from ..kernels import live_kernel

_REPEAT_S = 60.0  # a fault must stay away this long before it is announced again
_NO_TALLY = np.array([np.inf, -np.inf, 0, 0, np.inf, 0, np.inf])  # in the order that `_tally` names them


@live_kernel
def _tally(block: F32, tallies: F64) -> None:
    """Count the samples that repeat the extreme value: a rail is hit again and again, a peak is not."""
    for c in range(block.shape[1]):
        low, high, at_low, at_high, last, seen, step = tallies[c]
        for i in range(len(block)):
            x = block[i, c]
            if math.isfinite(x):
                if x > high:
                    high, at_high = x, 0.0
                if x < low:
                    low, at_low = x, 0.0
                weight = 1.0 if x == last else 0.25  # a soundcard's filter ripples along the rail
                at_high, at_low = at_high + weight * (x == high), at_low + weight * (x == low)
                step = min(step, abs(x - last) if x != last else np.inf)
                last, seen = x, seen + 1
        for k, value in enumerate((low, high, at_low, at_high, last, seen, step)):
            tallies[c, k] = value


class QualityMonitor:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position = rate_hz, start
        self._second = round(rate_hz)
        self._tallies = np.tile(_NO_TALLY, (channels, 1))
        self._last_seen: dict[tuple[str, int], float] = {}
        self.faults: list[str] = []  # of the latest second

    def process(self, block: F32, off: Collection[int] = ()) -> list[Notice]:
        """`off` holds the channels, from 0, whose leads are known to be off. Their clipping needs no advice."""
        notices: list[Notice] = []
        done = 0
        while done < len(block):
            count = min(len(block) - done, self._second - self._position % self._second)
            _tally(block if count == len(block) else block[done : done + count], self._tallies)
            self._position, done = self._position + count, done + count
            if self._position % self._second == 0:
                notices += self._judge(off)
        return notices

    def _judge(self, off: Collection[int]) -> list[Notice]:
        now_s = self._position / self._rate_hz
        notices, self.faults = [], []
        for c, (low, high, at_low, at_high, _, seen, step) in enumerate(self._tallies.tolist(), 1):
            if seen < self._second / 2:
                continue
            if low == high:
                fault, advice = "flat", "Check the lead and the amplifier."
            elif max(at_low, at_high) >= max(6, seen / 2000) and high - low > 50 * step:
                fault, advice = "clipping", "Lower the gain: amplitudes and jitter are unreliable."
            else:
                continue
            self.faults.append(f"Channel {c} is {fault}")
            if now_s - self._last_seen.get((fault, c), -math.inf) > _REPEAT_S and c - 1 not in off:
                notices.append(Notice("warning", max(0.0, now_s - 1), text=f"Channel {c} is {fault}. {advice}"))
            self._last_seen[fault, c] = now_s
        self._tallies[:] = _NO_TALLY
        return notices
