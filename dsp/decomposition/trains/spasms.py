"""Spasms and artifacts in surface signals (in place of Winslow 2008, 4.3.2).

Separate potentials leave baseline between them. A spasm is a stretch that stays louder than
nine tenths of the ordinary signal, with hardly any return to baseline. One that holds its level
for longer than a spasm does is a voluntary effort, and is kept.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...arrays import F32, F64, Tape, runs
from ..layout import Layout

_FRAME_S = 0.01
_DENSITY_FRAMES = 15  # to either side
_CORE, _EDGE = 0.75, 0.3  # share of loud frames
_MIN_SPASM_S = 0.5
_MIN_ARTIFACT_S = 0.06
_EFFORT_S = 12.0
_STEADY = 4.0  # the most by which the power of an effort varies from second to second, over its middle half
_LONGEST_S = 60.0  # anything longer is the new ordinary


@dataclass(frozen=True, slots=True)
class Episode:
    kind: Literal["spasm", "artifact"]
    start: int
    end: int
    size: float


def emg_band_share(signal: F32, rate_hz: float) -> float:
    """Share of the power from 25 to 310 Hz, where surface potentials lie (Winslow 2008, 4.3.1.4)."""
    power = (np.abs(np.fft.rfft(signal, axis=0)) ** 2).sum(axis=1)
    hz = np.fft.rfftfreq(len(signal), 1 / rate_hz)
    return float(power[(hz > 25) & (hz < 310)].sum() / (power.sum() + 1e-30))


def _sounds_like_muscle(signal: F32, rate_hz: float) -> bool:
    """In the band of surface potentials, and spread across it: a phone's buzz is a few lines."""
    power = np.sort((np.abs(np.fft.rfft(signal, axis=0)) ** 2).sum(axis=1))
    return emg_band_share(signal, rate_hz) > 0.55 and power[-len(power) // 100 :].sum() < 0.45 * power.sum()


def _is_steady(power: F32) -> bool:
    frames = round(1 / _FRAME_S)
    if len(power) < _EFFORT_S * frames:
        return False
    low, high = np.quantile(power[: len(power) // frames * frames].reshape(-1, frames).mean(axis=1), (0.25, 0.75))
    return bool(high < _STEADY * low)


class SpasmFinder:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._frame = layout.samples(_FRAME_S)
        self._levels: F64 | None = None  # log power of the baseline, and of loud ordinary frames
        self._settled = 0  # frames before this are decided
        self._closed: list[Episode] = []
        self._open: list[Episode] = []

    @property
    def undecided(self) -> int:
        """What is excluded from here on may still change."""
        return self._settled * self._frame

    def excluded(self, start: int, end: int) -> list[Episode]:
        return [e for e in self._closed + self._open if e.end > start and e.start < end]

    def scan(self, tape: Tape, last: bool) -> list[Episode]:
        """Look at the new signal. Returns the episodes that have ended."""
        frame, first = self._frame, self._settled
        signal = tape.read(first * frame, tape.end // frame * frame)
        power = (signal.reshape(-1, frame * signal.shape[1]) ** 2).mean(axis=1)
        if np.count_nonzero(power) < 4 * _DENSITY_FRAMES:
            self._settled = max(first, first + len(power) - 4 * _DENSITY_FRAMES)
            return []
        if self._levels is None:
            self._levels = np.log(np.quantile(power[power > 0], (0.1, 0.9)))
        threshold = max(25 * np.exp(self._levels[0]), 1.5 * np.exp(self._levels[1]))
        window = np.full(2 * _DENSITY_FRAMES + 1, 1 / (2 * _DENSITY_FRAMES + 1))
        loud = power > threshold
        density = np.convolve(loud, window, "same")
        found = np.zeros(len(power), bool)
        for a, b in runs(density > _EDGE):
            if density[a:b].max() > _CORE:
                found[max(0, a - _DENSITY_FRAMES) : b + _DENSITY_FRAMES] = True
        for a, b in runs(power > 8 * threshold):
            if b - a >= _MIN_ARTIFACT_S / _FRAME_S:
                found[max(0, a - 3) : b + 3] = True

        horizon = len(power) if last else len(power) - 4 * _DENSITY_FRAMES
        ended, self._open, endless, usual = [], [], False, None
        for a, b in runs(found).tolist():
            part = signal[a * frame : b * frame]
            muscle = (b - a) * _FRAME_S >= _MIN_SPASM_S and _sounds_like_muscle(part, self._layout.rate_hz)
            size = float(np.ptp(part, axis=0).max())
            episode = Episode("spasm" if muscle else "artifact", (first + a) * frame, (first + b) * frame, size)
            endless |= (b - a) * _FRAME_S > _LONGEST_S
            if muscle and _is_steady(power[a:b]):
                usual, horizon = power[a:b], max(horizon, b)
            elif b <= horizon or endless:
                ended.append(episode)
                horizon = max(horizon, b)
            else:
                self._open.append(episode)
                horizon = min(horizon, a)
        ordinary = power[:horizon][(endless | ~found[:horizon]) & (power[:horizon] > 0)]
        if usual is not None:
            self._levels = np.log(np.quantile(usual[usual > 0], (0.1, 0.9)))
        elif len(ordinary) > 50:
            gain = min(1, len(ordinary) / min(first + horizon, _LONGEST_S / _FRAME_S))
            self._levels += gain * (np.log(np.quantile(ordinary, (0.1, 0.9))) - self._levels)
        self._settled = first + horizon
        self._closed = [e for e in self._closed if e.end > tape.start] + ended
        return ended
