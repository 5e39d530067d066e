"""Rolling averages of a unit's potential on the wide-band signal."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import F32, F64, I64
from ..conditioning.resample import cut_windows
from ..decomposition.learn.averaging import robust_mean
from ..events import Waveform
from ..jitter.acceleration import accelerate, smoothing_us
from ..kernels import kernel
from ..lanes import LANES, add_scaled, load, splat, store
from ..pointers import at
from .jiggle import jiggle
from .near_fibre import near_fibre_measures
from .polarity import vote_of
from .potential import largest_channel, shape_measures

_MAX_RATE_HZ = 20_000
_BANK = 160
_ROLLING = 100
_BEFORE_MS, _LENGTH_MS = 20.0, 50.0
_JIGGLE_MS = 5.0
_MACRO_BEFORE_MS, _MACRO_LENGTH_MS, _MACRO_MEMORY = 40.0, 100.0, 1000
REACH_S = (_MACRO_LENGTH_MS - _MACRO_BEFORE_MS) / 1000 + 0.01  # of signal needed after a discharge


class Neighbours(NamedTuple):
    positions: F64  # in time order
    rows: I64  # of each one's template
    templates: F32


@kernel
def _subtract(windows: F32, positions: F64, others: F64, rows: I64, templates: F32) -> None:
    _, length, channels = windows.shape
    first = 0
    for k in range(len(windows)):
        while first < len(others) and others[first] < positions[k] - length:
            first += 1
        for j in range(first, len(others)):
            if others[j] >= positions[k] + length:
                break
            shift = round(others[j] - positions[k])
            size = (length - abs(shift)) * channels
            mine, theirs = (k * length + max(0, shift)) * channels, (rows[j] * length + max(0, -shift)) * channels
            add_scaled(windows, mine, templates, theirs, size // LANES * LANES, -1.0)
            for t in range(size // LANES * LANES, size):
                at(windows, mine)[t] -= at(templates, theirs)[t]


@kernel
def _level_each(windows: F32) -> None:
    """Take out the line through each window's two ends."""
    count, length, channels = windows.shape
    edge, line = length // 16, np.zeros(2 * LANES, np.float32)
    for k in range(count):
        for c in range(channels):
            first = last = np.float32(0)
            for t in range(edge):
                first, last = first + windows[k, t, c], last + windows[k, length - 1 - t, c]
            slope = (last - first) / edge / (length - edge)
            for lane in range(c, LANES, channels):
                line[lane] = first / edge + slope * (lane // channels - edge / 2)
                line[LANES + lane] = slope * (LANES // channels)
        for j in range(length * channels // LANES):
            place = k * length * channels + j * LANES
            store(windows, place, load(windows, place) - load(line, 0) - splat(j) * load(line, LANES))


class TemplateAverage:
    """A robust mean of the latest potentials, with its measures."""

    def __init__(self, source_rate_hz: float, channels: int, calibrated: bool, instability: bool = False) -> None:
        self._source_rate_hz, self._calibrated = source_rate_hz, calibrated
        self._rate_hz = min(_MAX_RATE_HZ, 2 * source_rate_hz)
        self._length = LANES * round(_LENGTH_MS * self._rate_hz / 1000 / LANES)
        self._bank = self._averaged = np.zeros((0, self._length, channels), np.float32)
        self._fresh = 0
        self._channels, self._instability = channels, instability
        self._measures: dict[str, Any] | None = {}
        self.template: Waveform | None = None
        self.vote = 0.0  # of the template, for which way up the signal is

    def wants(self, count: int) -> bool:
        """Whether so many more discharges would be worth a new average."""
        return self._fresh + count > min(_BANK, len(self._bank) + count) // 3

    def is_as_good_as(self, count: int) -> bool:
        """Whether the template can take the place of one of so many discharges."""
        return len(self._averaged) >= min(_BANK, count)

    def add(self, signal: F32, positions: F64, others: Neighbours, anew: bool = False) -> None:
        """Other units' potentials are taken out first: their slow tails would blur the onset and the end.

        With `anew`, these replace all that was taken in from the first of them on.
        """
        positions, scale = positions[-_BANK:], self._rate_hz / self._source_rate_hz
        starts = positions - _BEFORE_MS / 1000 * self._source_rate_hz
        windows = cut_windows(signal[:, : self._channels], starts, self._length, 1 / scale)
        _subtract(windows, positions * scale, others.positions * scale, others.rows, others.templates)
        _level_each(windows)
        kept = self._bank[: max(0, len(self._bank) - len(windows))] if anew else self._bank
        self._bank = np.concatenate([kept[max(0, len(kept) + len(windows) - _BANK) :], windows])
        self._fresh += len(windows)

    def update(self, force: bool) -> bool:
        if not self._fresh or not (force or self.wants(0)):
            return False
        self._fresh, self._averaged, self._measures = 0, self._bank, None
        self.template = Waveform(robust_mean(self._bank, np.ones(len(self._bank)))[0], self._rate_hz, -_BEFORE_MS)
        self.vote = vote_of(self.template)
        return True

    @property
    def measures(self) -> dict[str, Any]:
        """Of the template. They cost more than it does, so they wait until they are asked for."""
        if self._measures is None:
            self._measures = self._measure(self._averaged)
        return self._measures

    def _measure(self, bank: F32) -> dict[str, Any]:
        assert self.template
        rows = bank[:, :, largest_channel(self.template)]
        centre, half = (round(ms * self._rate_hz / 1000) for ms in (_BEFORE_MS, _JIGGLE_MS / 2))
        # A broad potential's peak may lie some way from its discharge time.
        near = self.template.samples[centre - 2 * half : centre + 2 * half, largest_channel(self.template)]
        peak = centre - 2 * half + int(np.abs(near).argmax())
        latest = np.ascontiguousarray(rows[-50:, : peak + 2 * half])
        sharp = accelerate(latest, smoothing_us(self._source_rate_hz) * self._rate_hz / 1e6)
        spike, baseline = slice(peak - half, peak + half), slice(half, 3 * half)
        measures = shape_measures(self.template, self._calibrated, discharges=rows) | {
            "averaged": len(bank),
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
