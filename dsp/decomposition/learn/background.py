"""The background of the open stretch: how loud it is from moment to moment, and when a lead was off.

In an effort, the units too small to learn are the noise. At rest it may be a hundred times less.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import F64, I64, Tape
from ...lanes import LANES
from ..classify.verdict import NOISE_ENERGY
from ..layout import Layout

ALL_ON = -1  # in place of the channel that is off
_FRAME = 15  # pairs of cells
_REACH = 3  # frames to either side: about 0.2 s, which no potential fills
_GAP = 1e-3  # of the least level; a frame with less holds no signal


class Outage(NamedTuple):
    """A lead that was off, in samples. Channels count from 0."""

    channel: int
    start: float
    end: float  # infinite while it lasts


def lead_off(outages: list[Outage], positions: F64) -> I64:
    """The channel that was off at each position, or ALL_ON."""
    channels = np.full(len(positions), ALL_ON)
    for outage in outages:
        channels[(positions >= outage.start) & (positions < outage.end)] = outage.channel
    return channels


def _medians(rows: F64) -> F64:
    return np.sort(rows, axis=1)[:, rows.shape[1] // 2]


class Background:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.frame = 2 * _FRAME * layout.cell  # samples
        self.start = 0  # of the first frame
        self.levels = np.ones(1)  # the variance in each frame. The last holds for all that is later
        self.outages: list[Outage] = []

    def measure(self, residual: Tape, start: int, least: float) -> None:
        """Take the levels from what the units leave of the signal, from `start` on."""
        first = max(start // self.frame - _REACH - 1, -(-residual.start // self.frame))
        last = (residual.end - self._layout.margin) // self.frame
        if not self._layout.preset.unsteady or last <= first:
            return
        cells = residual.view(first * self.frame, last * self.frame).reshape(-1, 2 * LANES)
        frames = _medians(np.einsum("ij,ij->i", cells, cells).reshape(-1, _FRAME)).astype(float) / NOISE_ENERGY
        middles = self.frame * (np.arange(first, last) + 0.5)
        frames[self.lead_off(middles) != ALL_ON] *= self._layout.channels
        frames[frames < _GAP * least] = max(1.0, frames.max())  # a gap must not make its edges seem quiet
        around = np.lib.stride_tricks.sliding_window_view(np.pad(frames, _REACH + 1, "reflect"), 2 * _REACH + 1)
        smooth = _medians(around)
        # An effort starts somewhere within a frame, so each takes the louder of its neighbours.
        levels = np.maximum.reduce([smooth[:-2], smooth[1:-1], smooth[2:]]).clip(least)
        oldest = min(first, residual.start // self.frame)
        earlier = self.at(self.frame * np.arange(oldest, first))
        self.start, self.levels = oldest * self.frame, np.concatenate([earlier, levels])

    def at(self, positions: F64 | I64) -> F64:
        if len(self.levels) == 1:  # as under a needle. This is called often
            return self.levels.repeat(len(positions))
        return self.levels.take(((positions - self.start) // self.frame).astype(np.int64), mode="clip")

    def lead_off(self, positions: F64) -> I64:
        return lead_off(self.outages, positions)
