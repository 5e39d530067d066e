"""The working signal as the review sees it: without a phone, the heart, a lead that is off, spasms and artifacts."""

import numpy as np

from ...arrays import F32, F64, Mask, Tape, median
from ...conditioning.whiten import TAPS, Whitener
from ...measures.bursts import first_of_bursts
from ..classify.verdict import is_assigned
from ..layout import Layout
from ..learn.background import Outage, lead_off
from ..learn.unit import Unit
from ..trains.firing import RHYTHMS, describe_firing
from .buzz import BuzzRemover
from .heart import Heart
from .spasms import FRAME_S, Episode, SpasmFinder

_BEAT_S = 0.08  # to either side of a heartbeat, where subtracting it leaves most
_FRINGE_S = 0.5
_CLEAR = 5.0  # log odds
_TONIC_S = (0.025, 0.3)  # the intervals of a unit in an effort, or of its bursts
_LEAST_INTERVALS, _THROUGH = 5, 0.4  # of that kind; and the share of the stretch that they fill
_LEAST_DISCHARGES = 4  # that show a unit outside a spasm
_UNEVEN = 0.3  # the usual change from one interval to the next, as a share; at random it is about 1


def _fires_through(unit: Unit, start: int, end: int, layout: Layout) -> bool:
    """Clearly and evenly, for most of a stretch. In clonus it is the bursts that come evenly."""
    within = (unit.train >= start) & (unit.train < end)
    train = unit.train[within & (unit.discharges["margin"] > _CLEAR)]
    # A dense random train falls into even groups too, and some of its discharges may keep a rhythm by chance.
    if any(describe_firing(each, layout.rate_hz).state not in RHYTHMS for each in (train, unit.train[within])):
        return False
    intervals = np.diff(first_of_bursts(train, layout.samples(_TONIC_S[1]))) / layout.rate_hz
    tonic = intervals[(intervals > _TONIC_S[0]) & (intervals < _TONIC_S[1])]
    if len(tonic) < _LEAST_INTERVALS or tonic.sum() < _THROUGH * (end - start) / layout.rate_hz:
        return False
    return median(np.abs(np.diff(intervals))) < _UNEVEN * median(intervals)


def _has_fired_before(unit: Unit, position: int) -> bool:
    earlier = unit.discharges[: unit.train.searchsorted(position)]
    return int(np.count_nonzero(is_assigned(earlier))) >= _LEAST_DISCHARGES


def _steepest(units: list[Unit], whitener: Whitener | None, off: int, layout: Layout) -> float:
    """The mean square slope of the largest unit's steepest frame, without the channel that is `off`.

    A template with no rhythm that is found mostly in bursts may be a piece of a spasm, and would hide the next ones.
    """
    units = [u for u in units if u.firing.state in RHYTHMS or 2 * u.discharges["in_effort"].sum() <= len(u.train)]
    if not units or whitener is None:
        return 0.0
    difference = np.zeros((TAPS, layout.channels), np.float32)
    difference[0], difference[1] = 1, -1
    means = np.array([unit.form.template_without(off, layout).mean.ravel() for unit in units])
    slopes = means @ Whitener(whitener.log_power, difference).conversion(whitener, layout.length)
    width, energy = layout.samples(FRAME_S) * layout.channels, np.cumsum(slopes**2, axis=1)
    return float((energy[:, width:] - energy[:, :-width]).max()) / width


class Cleaner:
    def __init__(self, layout: Layout, spasms: bool) -> None:
        self._layout, on_skin = layout, layout.electrode == "surface"
        self.tape = Tape(layout.channels)
        self._raw = Tape(layout.channels)  # on the skin: the same with nothing subtracted
        self.heart = Heart(layout) if on_skin else None
        self._buzz = BuzzRemover(layout) if on_skin else None
        self.spasms = SpasmFinder(layout) if spasms else None
        self._buzzes: list[tuple[int, int]] = []
        self._movements: list[tuple[int, int]] = []  # those through which the analysis goes on
        self._outages: list[Outage] = []

    def take(
        self,
        signal: F32,
        outages: list[Outage],
        open_from: int,
        known: list[Unit],
        whitener: Whitener | None,
        last: bool,
    ) -> tuple[int, list[Episode]]:
        """Add signal. Returns where what `read` gives has changed from, and the episodes that have ended."""
        tape, episodes = self.tape, []
        changed = tape.end
        self._raw.forget_before(tape.start)
        for each in (tape, self._raw) if self._buzz else (tape,):
            each.append(signal)
            for outage in outages:
                start, end = (max(0, int(min(edge, each.end)) - each.start) for edge in outage[1:])
                each.samples[start:end, outage.channel] = 0
        for outage in outages:
            if not any(outage[:2] == earlier[:2] for earlier in self._outages):
                changed = min(changed, int(outage.start))
        self._outages, clean = outages, tape.end
        if self._buzz and self.heart:
            changed = min(changed, self._buzz.done)
            buzzes = self._buzz.subtract(self._raw, tape, last)
            self._buzzes = [span for span in self._buzzes + buzzes if span[1] > tape.start]
            episodes += [Episode("artifact", *span, text="A phone's buzz, subtracted") for span in buzzes]
            changed = min(changed, self.heart.subtract(tape, open_from, self._buzz.done))
            clean = tape.end if last else self.heart.done
        if self.spasms:
            changed = min(changed, self.spasms.undecided)
            # The newest signal is learned from before it is scanned, and a piece of a spasm must not excuse it.
            ordinary = [unit for unit in known if _has_fired_before(unit, self.spasms.scanned)]

            def largest_at(position: int) -> float:
                return _steepest(ordinary, whitener, int(lead_off(outages, np.array([position]))[0]), self._layout)

            ended = self.spasms.scan(tape, clean, largest_at, last)
            self._movements = [span for span in self._movements if span[1] > tape.start]
            self._movements += [(episode.start, episode.end) for episode in ended if episode.size is None]
            episodes += ended
        return changed, episodes

    @property
    def suspect(self) -> int:
        """From here on there may be a burst that will turn out to be a spasm."""
        return self.spasms.suspect if self.spasms else self.tape.end

    def find_weak_spasms(self, units: list[Unit], last: bool) -> list[Episode]:
        """The bursts that no unit has been found to fire through. They are left out from here on."""
        if self.spasms is None:
            return []

        def is_effort(start: int, end: int) -> bool:
            buzzing = any(a <= start and end <= b for a, b in self._buzzes)  # what is left of it is no spasm either
            return buzzing or any(_fires_through(unit, start, end, self._layout) for unit in units)

        return self.spasms.try_bursts(is_effort, self.tape.end, last)

    def _excluded(self, start: int, end: int) -> list[Episode]:
        return self.spasms.excluded(start, end) if self.spasms else []

    def read(self, start: int, end: int) -> F32:
        signal = self.tape.read(start, end)
        for episode in self._excluded(start, end):
            signal[max(0, episode.start - start) : episode.end - start] = 0
        return signal

    def _is_near(self, positions: F64, spans: list[tuple[int, int]]) -> Mask:
        fringe, near = self._layout.samples(_FRINGE_S), np.zeros(len(positions), bool)
        for start, end in spans:
            near |= (positions > start - fringe) & (positions < end + fringe)
        return near

    def is_moving(self, positions: F64) -> Mask:
        """Which of some places lie in or beside a movement."""
        return self._is_near(positions, self._movements)

    def is_amid_trouble(self, positions: F64) -> Mask:
        """Which of some places lie on a heartbeat, in a buzz or a movement, or on the fringe of what was left out."""
        reach, beats = self._layout.samples(_BEAT_S), self.heart.beats if self.heart else positions[:0]
        beating = beats.searchsorted(positions - reach) < beats.searchsorted(positions + reach)
        left_out = [(episode.start, episode.end) for episode in self._excluded(0, self.tape.end)]
        return beating | self._is_near(positions, [*self._buzzes, *self._movements, *left_out])

    def is_spoiled(self, positions: F64, since: int) -> Mask:
        """Which of some places lie, from `since` on, where signal is left out."""
        spoiled = np.zeros(len(positions), bool)
        for span in (*self._excluded(since, self.tape.end), *self._outages):
            spoiled |= (positions >= max(since, span.start)) & (positions < span.end)
        return spoiled
