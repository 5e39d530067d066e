"""Spasms and artifacts in surface signals (in place of Winslow 2008, 4.3.2).

Separate potentials leave baseline between them. A *burst* is a stretch that stays louder than nine tenths of the
ordinary signal, with hardly any return to baseline. What it is depends on the units:

- If it drowns even the largest, it is a spasm or, without a muscle's spectrum, an artifact. It is left out at once.
- If not, it is decomposed. Where units then fire steadily through it, it was an effort. If none does, a spasm.
- One that holds its level for longer than a spasm does is an effort in any case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...arrays import F32, F64, Mask, Tape, runs
from ..layout import Layout
from .spectra import sounds_like_muscle

FRAME_S = 0.01
_DENSITY_FRAMES = 15  # to either side
_CORE, _EDGE = 0.75, 0.3  # share of loud frames
_MIN_SPASM_S = 0.5
_MIN_ARTIFACT_S = 0.06
_EFFORT_S = 12.0
_STEADY = 4.0  # the most by which the power of an effort varies from second to second, over its middle half
_LONGEST_S = 60.0  # anything longer is the new ordinary
_DROWNING = 1.2  # times the power of the largest unit's steepest frame
_FLANK_S = 1.5  # a burst that outlasts its drowning part by less is one spasm with it
_TRIAL_S = 20.0  # after a burst, for its units to be learned
_ORDINARY = (0.1, 0.9)  # quantiles of the frames' power: the baseline, and a loud ordinary frame
_LOUD = (25.0, 1.5)  # times each of those, what a frame of a burst exceeds
_BLOW, _BLOW_FRAMES = 8.0, 3  # times that, an artifact need not be dense; and the frames left out to either side
_UNDECIDED_FRAMES = 4 * _DENSITY_FRAMES  # at the end of the signal, where a burst may be starting
_LEAST_FRAMES = 50  # of ordinary signal, to move the levels
_QUARTILES = (0.25, 0.75)


@dataclass(frozen=True, slots=True)
class Episode:
    kind: Literal["spasm", "artifact"]
    start: int
    end: int
    size: float | None = None  # peak to peak, if it is left out
    text: str = ""


def _is_steady(power: F32) -> bool:
    frames = round(1 / FRAME_S)
    if len(power) < _EFFORT_S * frames:
        return False
    low, high = np.quantile(power[: len(power) // frames * frames].reshape(-1, frames).mean(axis=1), _QUARTILES)
    return bool(high < _STEADY * low)


def _dense(loud: Mask) -> Mask:
    """The stretches in which most frames are loud."""
    width = 2 * _DENSITY_FRAMES + 1
    density = np.convolve(loud, np.full(width, 1 / width))[_DENSITY_FRAMES:-_DENSITY_FRAMES]
    found = np.zeros(len(loud), bool)
    for a, b in runs(density > _EDGE):
        if density[a:b].max() > _CORE:
            found[max(0, a - _DENSITY_FRAMES) : b + _DENSITY_FRAMES] = True
    return found


def _bursts(power: F32, threshold: float) -> Mask:
    found = _dense(power > threshold)
    for a, b in runs(power > _BLOW * threshold):
        if b - a >= _MIN_ARTIFACT_S / FRAME_S:
            found[max(0, a - _BLOW_FRAMES) : b + _BLOW_FRAMES] = True
    return found


def _drowning_parts(steepness: F32, largest: float) -> list[list[int]]:
    """Of one burst, in frames."""
    found, flank = _bursts(steepness, _DROWNING * largest), round(_FLANK_S / FRAME_S)
    for a, b in runs(~found).tolist() if found.any() else ():
        found[a:b] = b - a < flank
    return runs(found).tolist()


class SpasmFinder:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._frame = layout.samples(FRAME_S)
        self.levels: F64 | None = None  # log power of the baseline, and of loud ordinary frames
        self._inherited = 0.0  # frames that those stood for at the start
        self.scanned = 0  # the signal before this has been looked at
        self._settled = 0  # frames before this have been looked at for the last time
        self._closed: list[Episode] = []
        self._open: list[Episode] = []
        self._on_trial: list[Episode] = []

    def inherit(self, levels: F64) -> None:
        """From before a gap or a restart, or a spasm in the first seconds would be taken for the ordinary."""
        self.levels, self._inherited = levels, _LONGEST_S / FRAME_S

    @property
    def undecided(self) -> int:
        """What a scan excludes from here on may still change."""
        return self._settled * self._frame

    @property
    def suspect(self) -> int:
        """From here on a burst is under way or on trial, and may turn out to be a spasm."""
        return min([self.undecided, *(burst.start for burst in self._on_trial)])

    def excluded(self, start: int, end: int) -> list[Episode]:
        return [e for e in self._closed + self._open if e.end > start and e.start < end]

    def scan(self, tape: Tape, end: int, largest_at: Callable[[int], float], last: bool) -> list[Episode]:
        """Look at the new signal up to `end`. Returns the episodes that have ended.

        `largest_at` gives the mean square slope of the largest known unit's steepest frame, as the leads would show it.
        """
        frame, first = self._frame, self._settled
        signal = tape.read(first * frame - 1, max(first, end // frame) * frame)
        signal, slope = signal[1:], np.diff(signal, axis=0)
        power, steepness = ((each.reshape(-1, frame * each.shape[1]) ** 2).mean(axis=1) for each in (signal, slope))
        self.scanned = (first + len(power)) * frame
        if np.count_nonzero(power) < _UNDECIDED_FRAMES:
            self._settled = max(first, first + len(power) - _UNDECIDED_FRAMES)
            return []
        if self.levels is None:
            self.levels = np.log(np.quantile(power[power > 0], _ORDINARY))
        found = _bursts(power, float(np.max(np.exp(self.levels) * _LOUD)))

        horizon = len(power) if last else len(power) - _UNDECIDED_FRAMES
        ended, self._open, endless, usual = [], [], False, None
        for a, b in runs(found).tolist():
            whole = self._episode(signal, a, b)
            largest = largest_at((whole.start + whole.end) // 2)
            parts = _drowning_parts(steepness[a:b], largest) if largest else []
            drowning = [self._episode(signal, a + c, a + d) for c, d in parts if not _is_steady(power[a + c : a + d])]
            drowning = [whole] if whole.kind == "artifact" and not largest else drowning
            steady = whole.kind == "spasm" and _is_steady(power[a:b])
            endless |= (b - a) * FRAME_S > _LONGEST_S
            if b > horizon and not endless:
                # One that is under way is taken to go on through the newest signal, which cannot be scanned yet.
                self._open += [replace(each, end=tape.end) if each.end == self.scanned else each for each in drowning]
                horizon = min(horizon, a)
                continue
            ended, horizon = ended + drowning, max(horizon, b)
            if steady and endless:
                usual = power[a:b]
            elif whole.kind == "spasm" and not (drowning or steady):
                self._on_trial.append(whole)
            elif whole.kind == "artifact" and not drowning:
                ended.append(Episode("artifact", whole.start, whole.end, text="Movement; the analysis went on"))
        ordinary = power[:horizon][(endless | ~found[:horizon]) & (power[:horizon] > 0)]
        if usual is not None:
            self.levels = np.log(np.quantile(usual[usual > 0], _ORDINARY))
        elif len(ordinary) > _LEAST_FRAMES:
            gain = min(1, len(ordinary) / min(first + horizon + self._inherited, _LONGEST_S / FRAME_S))
            self.levels += gain * (np.log(np.quantile(ordinary, _ORDINARY)) - self.levels)
        self._settled = first + horizon
        self._closed = [e for e in self._closed + ended if e.end > tape.start and e.size]
        return ended

    def _episode(self, signal: F32, a: int, b: int) -> Episode:
        """Frames `a` to `b` of the signal that is being scanned."""
        part, first = signal[a * self._frame : b * self._frame], self._settled
        muscle = (b - a) * FRAME_S >= _MIN_SPASM_S and sounds_like_muscle(part, self._layout)
        size = float(np.ptp(part, axis=0).max())
        return Episode("spasm" if muscle else "artifact", (first + a) * self._frame, (first + b) * self._frame, size)

    def try_bursts(self, is_effort: Callable[[int, int], bool], now: int, last: bool) -> list[Episode]:
        """The bursts that have turned out to be spasms, which are left out from here on."""
        waiting = [burst for burst in self._on_trial if not is_effort(burst.start, burst.end)]
        spasms = [burst for burst in waiting if last or now - burst.end > self._layout.samples(_TRIAL_S)]
        self._on_trial = [burst for burst in waiting if burst not in spasms]
        self._closed += spasms
        return spasms
