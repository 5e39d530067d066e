"""Spasms and artefacts in surface signals (in place of Winslow 2008, 4.3.2).

Separate potentials leave baseline between them. A *burst* is a stretch that stays louder than nine tenths of the
ordinary signal, with hardly any return to baseline. What it is depends on the units:

- If it drowns even the largest, it is a spasm or, without a muscle's spectrum, an artefact. It is left out at once.
- If not, it is decomposed. Where units then fire steadily through it, it was an effort. If none does, a spasm.
- One that holds its level for longer than a spasm does is an effort in any case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import F32, F64, Mask, Tape, runs
from ..sampling import Sampling
from .spectra import muscle_share

FRAME_S = 0.01
_DENSITY_FRAMES = 15  # to either side
_CORE, _EDGE = 0.75, 0.3  # share of loud frames
_MIN_SPASM_S = 0.5
_MUSCLE = 0.75  # of the power, in the band of MUAPs. Real contractions have over 0.85, and real motion up to 0.6
_AMBIGUOUS = "A movement, or a spasm with one: its spectrum cannot tell"
_MIN_ARTEFACT_S = 0.06
_EFFORT_S = 12.0
_STEADY = 4.0  # the most by which the power of an effort varies from second to second, over its middle half
_LONGEST_S = 60.0  # anything longer is the new ordinary
_DROWNING = 1.2  # times the power of the largest unit's steepest frame
_FLANK_S = 1.5  # a burst that outlasts its drowning part by less is one spasm with it
_TRIAL_S = 20.0  # after a burst, for its units to be learned
_ORDINARY = (0.1, 0.9)  # quantiles of the frames' power: the baseline, and a loud ordinary frame
_LOUD = (25.0, 1.5)  # times each of those, what a frame of a burst exceeds
_BLOW, _BLOW_FRAMES = 8.0, 3  # times that, an artefact need not be dense; and the frames left out to either side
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

    @property
    def reported_kind(self) -> Literal["spasm", "artifact"]:
        """What may be a spasm is treated as one, but is not called so."""
        return "artifact" if self.text == _AMBIGUOUS else self.kind


# The mean square slope of the steepest frame of any MUAP, on the leads that are on at a position. Only the units count
# that have fired outside some spans. It is 0 if there are none.
Steepest = Callable[[int, list[tuple[float, float]]], float]


def _frame_powers(signal: F32, frame: int) -> F32:
    return (signal.reshape(-1, frame * signal.shape[1]) ** 2).mean(axis=1)


def _threshold(levels: F64) -> float:
    return float(np.max(np.exp(levels) * _LOUD))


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
        if b - a >= _MIN_ARTEFACT_S / FRAME_S:
            found[max(0, a - _BLOW_FRAMES) : b + _BLOW_FRAMES] = True
    return found


def _drowning_parts(steepness: F32, largest: float) -> list[list[int]]:
    """Of one burst, in frames."""
    found, flank = _bursts(steepness, _DROWNING * largest), round(_FLANK_S / FRAME_S)
    for a, b in runs(~found).tolist() if found.any() else ():
        found[a:b] = b - a < flank
    return runs(found).tolist()


class SpasmFinder:
    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._frame = sampling.samples(FRAME_S)
        self.levels: F64 | None = None  # log power of the baseline, and of loud ordinary frames
        self._inherited = 0.0  # frames that those stood for at the start
        self.scanned = 0  # the signal before this has been looked at
        self._decided = 0  # frames before this have been looked at for the last time
        self._closed: list[Episode] = []
        self._open: list[Episode] = []
        self._on_trial: dict[Episode, bool] = {}  # with whether it has yet to be compared with any unit
        self._told: list[Episode] = []  # the last that was reported. Nothing before its end is scanned again
        self._first_threshold = 0.0  # of a loud frame, by the first signal

    def inherit(self, levels: F64) -> None:
        """From before a gap or a restart, or a spasm in the first seconds would be taken for the ordinary."""
        self.levels, self._inherited = levels, _LONGEST_S / FRAME_S

    @property
    def undecided(self) -> int:
        """What a scan excludes from here on may still change."""
        return self._decided * self._frame

    @property
    def suspect(self) -> int:
        """From here on a burst is under way or on trial, and may turn out to be a spasm."""
        return min([self.undecided, *(burst.start for burst in self._on_trial)])

    def excluded(self, start: int, end: int) -> list[Episode]:
        return [e for e in self._closed + self._open if e.end > start and e.start < end]

    def scan(self, tape: Tape, end: int, steepest: Steepest, last: bool) -> tuple[int, list[Episode]]:
        """Look at the new signal up to `end`. Returns where masks may have changed from, and what has ended."""
        self._reconsider(tape, end)
        frame, first = self._frame, self._decided
        # The newest signal is learned from before it is scanned, and a piece of a spasm must not excuse it.
        newest = (self.scanned, np.inf)
        power = _frame_powers(tape.read(first * frame, max(first, end // frame) * frame), frame)
        self.scanned = (first + len(power)) * frame
        if np.count_nonzero(power) < _UNDECIDED_FRAMES:
            self._decided = max(first, first + len(power) - _UNDECIDED_FRAMES)
            return first * frame, []
        if self.levels is None:
            self.levels = np.log(np.quantile(power[power > 0], _ORDINARY))
            self._first_threshold = _threshold(self.levels)
        found = _bursts(power, _threshold(self.levels))

        horizon = len(power) if last else len(power) - _UNDECIDED_FRAMES
        ended, self._open, endless, usual = [], [], False, None
        for a, b in runs(found).tolist():
            whole = self._episode(tape, (first + a) * frame, (first + b) * frame)
            unproven = [*self._unjudged_spans(), newest]
            known = steepest(whole.start, [*unproven, (whole.start, np.inf)]) > 0
            drowning = self._drowning(tape, whole, largest := steepest(whole.start, unproven) if known else 0.0)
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
                self._on_trial[whole] = not largest
            elif whole.kind == "artifact" and not drowning:
                ended.append(Episode("artifact", whole.start, whole.end, text="Movement; the analysis went on"))
        ordinary = power[:horizon][(endless | ~found[:horizon]) & (power[:horizon] > 0)]
        if usual is not None:
            self.levels = np.log(np.quantile(usual[usual > 0], _ORDINARY))
        elif len(ordinary) > _LEAST_FRAMES:
            gain = min(1, len(ordinary) / min(first + horizon + self._inherited, _LONGEST_S / FRAME_S))
            self.levels += gain * (np.log(np.quantile(ordinary, _ORDINARY)) - self.levels)
        self._decided, self._told = first + horizon, (self._told + ended)[-1:]
        self._closed = [e for e in self._closed + ended if e.end > tape.start and e.size]
        return first * frame, ended

    def _reconsider(self, tape: Tape, end: int) -> None:
        """A recording may begin in a burst. So when far quieter signal comes, all before it is scanned again."""
        second = round(1 / FRAME_S)
        seconds = (end // self._frame - self._decided) // second
        if seconds < 1 or not self._first_threshold or self.undecided > self._sampling.samples(_LONGEST_S):
            return
        signal = tape.read(end - seconds * second * self._frame, end)
        power = (signal.reshape(seconds, second, -1) ** 2).mean(axis=2)
        heard = np.log(np.quantile(power[power.all(axis=1)], _ORDINARY, axis=1)).T
        quietest = min(heard, key=_threshold, default=None)
        if quietest is not None and _STEADY * _threshold(quietest) < self._first_threshold:
            self.levels, self._first_threshold = quietest, _threshold(quietest)
            self._decided = max((each.end for each in self._told), default=0) // self._frame
            self._on_trial = {burst: new for burst, new in self._on_trial.items() if burst.end <= self.undecided}

    def _episode(self, tape: Tape, start: int, end: int) -> Episode:
        part = tape.view(start, end)
        share = muscle_share(part, self._sampling) if len(part) >= self._sampling.samples(_MIN_SPASM_S) else 0.0
        size = float(np.ptp(part, axis=0).max())
        if share <= 1 / 2:
            return Episode("artifact", start, end, size)
        return Episode("spasm", start, end, size, "" if share > _MUSCLE else _AMBIGUOUS)

    def _drowning(self, tape: Tape, burst: Episode, largest: float) -> list[Episode]:
        """The parts of a burst that drown a MUAP whose steepest frame has this mean square slope."""
        frame, signal = self._frame, tape.read(burst.start - 1, burst.end)
        parts = _drowning_parts(_frame_powers(np.diff(signal, axis=0), frame), largest) if largest else []
        unsteady = (part for part in parts if not _is_steady(_frame_powers(signal[1:], frame)[slice(*part)]))
        return [self._episode(tape, burst.start + a * frame, burst.start + b * frame) for a, b in unsteady]

    def _unjudged_spans(self) -> list[tuple[float, float]]:
        return [(burst.start, burst.end) for burst, unjudged in self._on_trial.items() if unjudged]

    def try_bursts(
        self, tape: Tape, steepest: Steepest, is_effort: Callable[[int, int], bool], last: bool
    ) -> list[Episode]:
        """The bursts that have turned out to be spasms, which are masked from here on.

        One that came before any unit is compared with the units that came after it.
        """
        spasms, unproven, longest = list[Episode](), self._unjudged_spans(), self._sampling.samples(_LONGEST_S)
        for burst, unjudged in list(self._on_trial.items()):
            # The bursts that follow it hinder the learning of those units just as it does.
            latest = min(max(end for _, end in unproven), burst.end + longest) if unjudged else burst.end
            over = last or tape.end - latest > self._sampling.samples(_TRIAL_S)
            drowning = self._drowning(tape, burst, steepest(burst.start, unproven)) if over and unjudged else []
            effort = not drowning and (over or not unjudged) and is_effort(burst.start, burst.end)
            if over or effort:
                del self._on_trial[burst]
                spasms += [] if effort else drowning or [burst]
        self._closed += spasms
        self._told = sorted(self._told + spasms, key=lambda each: each.end)[-1:]
        return spasms
