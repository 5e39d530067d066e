"""Flat leads, clipping and bursts of noise, judged a second at a time."""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._kernels.quality import tally_samples
from ..arrays import F32
from ..events import Activity, Notice

_REPEAT_S = 60.0  # a fault must stay away this long before it is announced again
_REMEMBERED = 60  # seconds
_WHITE = 1.6  # the power of the steps between samples, over the samples' own; white noise has 2
_BURST = 400.0  # times the power of the steps in the quietest of the seconds remembered
_ADVICE = {
    "flat": ("is flat", "Check the lead and the amplifier."),
    "clipping": ("is clipping", "Lower the gain: amplitudes and jitter are unreliable."),
    "noise": ("is full of noise", "Check the lead and the connection to the device."),
}
_NO_TALLY = np.array(
    [np.inf, -np.inf, 0, 0, np.inf, 0, np.inf, 0, 0, 0]
)  # in the order that `tally_samples` names them


class QualityMonitor:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position = rate_hz, start
        self._second = round(rate_hz)
        self._tallies = np.tile(_NO_TALLY, (channels, 1))
        self._last_seen: dict[tuple[str, int], float] = {}
        self._changes: list[deque[float]] = [deque(maxlen=_REMEMBERED) for _ in range(channels)]
        self._faulty: deque[tuple[float, str]] = deque(maxlen=_REMEMBERED)  # the end of each such second, and its fault
        self.faults: list[str] = []  # of the latest second

    def marked(self, second: Activity) -> Activity:
        """With the fault that the first channel had in it, if any."""
        for end_s, fault in self._faulty:
            if end_s - 1 < second.end_s - 1e-3 and second.time_s < end_s - 1e-3:
                effort = "slight" if second.effort == "strong" and fault != "clipping" else second.effort
                return replace(second, effort=effort, turns_per_s=None, amplitude_per_turn=None, fault=fault)
        return second

    def process(self, block: F32, off: Collection[int] = ()) -> list[Notice]:
        """`off` holds the channels, from 0, whose leads are known to be off. Their clipping needs no advice."""
        notices: list[Notice] = []
        done = 0
        while done < len(block):
            count = min(len(block) - done, self._second - self._position % self._second)
            tally_samples(block if count == len(block) else block[done : done + count], self._tallies)
            self._position, done = self._position + count, done + count
            if self._position % self._second == 0:
                notices += self._judge(off)
        return notices

    def _fault_of(self, channel: int) -> str:
        low, high, at_low, at_high, _, seen, step, total, squares, changes = self._tallies[channel].tolist()
        if seen < self._second / 2:
            return ""
        if low == high:
            return "flat"
        self._changes[channel].append(changes / seen)
        if changes > _WHITE * (squares - total**2 / seen) and changes / seen > _BURST * min(self._changes[channel]):
            return "noise"
        return "clipping" if max(at_low, at_high) >= max(6, seen / 2000) and high - low > 50 * step else ""

    def _judge(self, off: Collection[int]) -> list[Notice]:
        now_s = self._position / self._rate_hz
        notices, self.faults = [], []
        for channel in range(len(self._tallies)):
            if not (fault := self._fault_of(channel)):
                continue
            state, advice = _ADVICE[fault]
            self.faults.append(text := f"Channel {channel + 1} {state}")
            if channel == 0:
                self._faulty.append((now_s, fault))
            if now_s - self._last_seen.get((fault, channel), -math.inf) > _REPEAT_S and channel not in off:
                notices.append(Notice("warning", max(0.0, now_s - 1), text=f"{text}. {advice}"))
            self._last_seen[fault, channel] = now_s
        self._tallies[:] = _NO_TALLY
        return notices
