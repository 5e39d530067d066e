"""The working signal for the decomposer: a phone and the heart are subtracted, and spasms and blows are masked."""

from collections.abc import Callable

import numpy as np

from ..arrays import F32, F64, Mask, Tape, is_near, median
from ..sampling import Outage, Sampling
from .buzz import BuzzRemover
from .heart import Heart
from .spasms import Episode, SpasmFinder, Steepest
from .spectra import bands_of

_BEAT_S = 0.08  # to either side of a heartbeat, where subtracting it leaves most
_FRINGE_S = 0.5  # to either side of an episode
_SLOW_STEP_S = 0.128  # between the frames in which slow waves are sought, each twice as long
_MOVING = 8.0  # times the usual slow power, what such a wave has
_SLOW_SHARE = 0.3  # and this share of the power in the muscle's band


class Cleaner:
    def __init__(self, sampling: Sampling, on_skin: bool, spasms: bool) -> None:
        self._sampling, self._step = sampling, sampling.samples(_SLOW_STEP_S)
        self.tape = Tape(sampling.channels)
        self._raw = Tape(sampling.channels)  # on the skin: the same with nothing subtracted
        self._bands = Tape(2)  # the slow power and the muscle's, in each frame
        self.heart = Heart(sampling) if on_skin else None
        self._buzz = BuzzRemover(sampling) if on_skin else None
        self.spasms = SpasmFinder(sampling) if spasms else None
        self._buzzes: list[Episode] = []
        self._movements: list[Episode] = []  # those through which the analysis goes on
        self._slow_waves = np.zeros(0)
        self._outages: list[Outage] = []
        self.scanned = 0  # artefacts before this have been sought

    def take(
        self, signal: F32, outages: list[Outage], open_from: int, steepest: Steepest, last: bool
    ) -> tuple[int, list[Episode]]:
        """Add signal. Returns where what `read` gives has changed from, and the episodes that have ended."""
        tape, episodes, changed = self.tape, [], self.tape.end
        self._raw.forget_before(tape.start)
        for each in (tape, self._raw) if self._buzz else (tape,):
            each.append(signal)
            for outage in outages:
                start, end = (max(0, int(min(edge, each.end)) - each.start) for edge in outage[1:])
                each.samples[start:end, outage.channel] = 0
        for outage in outages:
            if not any(outage[:2] == earlier[:2] for earlier in self._outages):
                changed = min(changed, int(outage.start))
        self._outages, self.scanned = outages, tape.end
        if self._buzz and self.heart:
            changed = min(changed, self._buzz.done)
            buzzes = self._buzz.subtract(self._raw, tape, last)
            episodes += [Episode("artifact", *span, text="A phone's buzz, subtracted") for span in buzzes]
            self._buzzes = [buzz for buzz in self._buzzes + episodes if buzz.end > tape.start]
            changed = min(changed, self.heart.subtract(tape, open_from, self._buzz.done))
            self.scanned = tape.end if last else self.heart.done
            self._find_slow_waves(self.scanned)
        if self.spasms:
            since, ended = self.spasms.scan(tape, self.scanned, steepest, last)
            self._movements = [each for each in self._movements + ended if each.size is None and each.end > tape.start]
            changed, episodes = min(changed, since), episodes + ended
        return changed, episodes

    def _find_slow_waves(self, end: int) -> None:
        """Of a pop or a movement. Whitening hides them, and leaves spikes that could pass for MUAPs."""
        bands, step = self._bands, self._step
        bands.forget_before(self.tape.start // step)
        if (count := end // step - bands.end) > 0:
            halves = self.tape.read((bands.end - 1) * step, (bands.end + count) * step).reshape(count + 1, step, -1)
            new = bands_of(np.concatenate([halves[:-1], halves[1:]], axis=1), self._sampling)
            bands.append(np.column_stack([new.slow, new.muscle]))
            slow, muscle = bands.samples.T
            moving = slow > np.maximum(_MOVING * median(slow), _SLOW_SHARE * muscle)
            self._slow_waves = step * (bands.start + np.flatnonzero(moving)).astype(float)

    @property
    def suspect(self) -> int:
        """From here on there may be an artefact or a spasm that is not yet known."""
        return self.spasms.suspect if self.spasms else self.scanned

    def find_weak_spasms(self, steepest: Steepest, is_effort: Callable[[int, int], bool], last: bool) -> list[Episode]:
        """The bursts that have turned out to be no effort. They are masked from here on."""

        def is_no_spasm(start: int, end: int) -> bool:
            return any(buzz.start <= start and end <= buzz.end for buzz in self._buzzes) or is_effort(start, end)

        return self.spasms.try_bursts(self.tape, steepest, is_no_spasm, last) if self.spasms else []

    def may_be_heart(self, train: F64) -> bool:
        return bool(self.heart and self.heart.may_have_left(train))

    def _masked(self, start: int, end: int) -> list[Episode]:
        return self.spasms.excluded(start, end) if self.spasms else []

    def read(self, start: int, end: int) -> F32:
        signal = self.tape.read(start, end)
        for episode in self._masked(start, end):
            signal[max(0, episode.start - start) : episode.end - start] = 0
        return signal

    def in_artefact(self, times: F64) -> Mask:
        """Which of some times lie on a heartbeat or a slow wave, in or beside an episode, or may yet prove to."""
        fringe, amid = self._sampling.samples(_FRINGE_S), is_near(times, self._slow_waves, self._step / 2)
        amid |= times >= self.scanned
        for episode in (*self._buzzes, *self._movements, *self._masked(0, self.tape.end)):
            amid |= (times > episode.start - fringe) & (times < episode.end + fringe)
        return amid | is_near(times, self.heart.beats, self._sampling.samples(_BEAT_S)) if self.heart else amid
