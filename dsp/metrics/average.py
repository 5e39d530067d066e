"""Rolling averages of a unit's potential on the wide-band signal."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.vectors import LANES
from .._kernels.waveforms import robust_mean, subtract_neighbours
from ..arrays import F32, F64, I64, Mask
from ..events import Waveform
from ..measures import Measures
from ..preprocessing.resample import cut_windows
from .acceleration import accelerate, smoothing_us
from .jiggle import jiggle
from .near_fibre import near_fibre_measures
from .polarity import vote_of
from .potential import largest_channel, shape_measures

_MAX_RATE_HZ = 20_000
_KEPT = 160
_ROLLING = 100
_BEFORE_MS, _LENGTH_MS = 20.0, 50.0
_JIGGLE_MS = 5.0
_MACRO_BEFORE_MS, _MACRO_LENGTH_MS, _MACRO_MEMORY = 40.0, 100.0, 1000
REACH_S = (_MACRO_LENGTH_MS - _MACRO_BEFORE_MS) / 1000 + 0.01  # of signal needed after a discharge


class Neighbours(NamedTuple):
    positions: F64  # in time order
    rows: I64  # of each one's template
    templates: F32


def _level_each(windows: F32) -> None:
    """Take out the line through each window's two ends."""
    length, edge = windows.shape[1], windows.shape[1] // 16
    first, last = windows[:, :edge].mean(axis=1, keepdims=True), windows[:, -edge:].mean(axis=1, keepdims=True)
    windows -= first
    windows -= (last - first) * ((np.arange(length, dtype=np.float32) - edge / 2) / (length - edge))[:, None]


def _mean_of(rows: F32) -> F32:
    return robust_mean(rows, np.ones(len(rows)), LANES)[0] if len(rows) else rows.sum(axis=0)


class TemplateAverage:
    """A robust mean of the latest MUAPs, with its measures. Each channel has the latest that its lead showed."""

    def __init__(self, source_rate_hz: float, channels: int, calibrated: bool, instability: bool = False) -> None:
        self._source_rate_hz, self._calibrated = source_rate_hz, calibrated
        self._rate_hz = min(_MAX_RATE_HZ, 2 * source_rate_hz)
        self._length = LANES * round(_LENGTH_MS * self._rate_hz / 1000 / LANES)
        self._kept = self._averaged = [np.zeros((0, self._length), np.float32)] * channels
        self._fresh = 0
        self._channels, self._instability = channels, instability
        self._measures: Measures | None = {}
        self.template: Waveform | None = None
        self.vote = 0.0  # of the template, for which way up the signal is

    def wants(self, count: int) -> bool:
        """Whether so many more discharges would be worth a new average."""
        return self._fresh + count > min(_KEPT, max(map(len, self._kept)) + count) // 3

    def is_as_good_as(self, count: int) -> bool:
        """Whether the template can take the place of one of so many discharges."""
        return min(map(len, self._averaged)) >= min(_KEPT, count)

    def add(self, signal: F32, positions: F64, others: Neighbours, seen: Mask, anew: bool = False) -> None:
        """Other units' potentials are taken out first: their slow tails would blur the onset and the end.

        `seen` says for each which leads were on. With `anew`, these replace as many of the latest.
        """
        wanted = (seen & (seen[::-1].cumsum(axis=0)[::-1] <= _KEPT)).any(axis=1)
        positions, seen, scale = positions[wanted], seen[wanted], self._rate_hz / self._source_rate_hz
        starts = positions - _BEFORE_MS / 1000 * self._source_rate_hz
        windows = cut_windows(signal[:, : self._channels], starts, self._length, 1 / scale)
        flat, templates = (each.reshape(len(each), math.prod(each.shape[1:])) for each in (windows, others.templates))
        subtract_neighbours(flat, positions * scale, others.positions * scale, others.rows, templates, self._channels)
        _level_each(windows)
        self._kept = list(self._kept)
        for channel, kept in enumerate(self._kept):
            new = windows[seen[:, channel], :, channel]
            self._kept[channel] = np.concatenate([kept[: max(0, len(kept) - anew * len(new))], new])[-_KEPT:]
        self._fresh += len(windows)

    def update(self, force: bool) -> bool:
        if not self._fresh or not (force or self.wants(0)):
            return False
        self._fresh, self._averaged, self._measures = 0, self._kept, None
        self.template = Waveform(np.column_stack([_mean_of(rows) for rows in self._kept]), self._rate_hz, -_BEFORE_MS)
        self.vote = vote_of(self.template)
        return True

    @property
    def measures(self) -> Measures:
        """Of the template. They cost more than it does, so they wait until they are asked for."""
        if self._measures is None:
            self._measures = self._measure()
        return self._measures

    def _measure(self) -> Measures:
        assert self.template
        rows = self._averaged[largest_channel(self.template)]
        centre, half = (round(ms * self._rate_hz / 1000) for ms in (_BEFORE_MS, _JIGGLE_MS / 2))
        # A broad potential's peak may lie some way from its discharge time.
        near = self.template.samples[centre - 2 * half : centre + 2 * half, largest_channel(self.template)]
        peak = centre - 2 * half + int(np.abs(near).argmax())
        latest = np.ascontiguousarray(rows[-50:, : peak + 2 * half])
        sharp = accelerate(latest, smoothing_us(self._source_rate_hz) * self._rate_hz / 1e6)
        spike, baseline = slice(peak - half, peak + half), slice(half, 3 * half)
        measures = shape_measures(self.template, self._calibrated, discharges=rows) | {
            "averaged": len(rows),
            "jiggle": jiggle(latest, spike, baseline),
            "acceleration_jiggle": jiggle(sharp, spike, baseline),
        }
        if self._instability:
            measures |= near_fibre_measures(rows[-_ROLLING:], centre, self._rate_hz, self._source_rate_hz)
        return measures


class MacroAverage:
    """The spike-triggered average of the second channel. It needs many discharges, so it is a plain mean."""

    def __init__(self, source_rate_hz: float) -> None:
        self._source_rate_hz = source_rate_hz
        self._rate_hz = min(source_rate_hz, 10_000)
        self._mean = np.zeros((round(_MACRO_LENGTH_MS * self._rate_hz / 1000), 1), np.float32)
        self._count = 0

    def add(self, signal: F32, positions: F64) -> None:
        if len(positions):
            starts = positions - _MACRO_BEFORE_MS / 1000 * self._source_rate_hz
            windows = cut_windows(signal[:, 1:], starts, len(self._mean), self._source_rate_hz / self._rate_hz)
            self._count = min(self._count, _MACRO_MEMORY) + len(windows)
            self._mean = self._mean + (windows - self._mean).sum(axis=0) / np.float32(self._count)

    @property
    def waveform(self) -> Waveform | None:
        return Waveform(self._mean, self._rate_hz, -_MACRO_BEFORE_MS) if self._count >= 10 else None
