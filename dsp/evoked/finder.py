"""Finding stimuli. Positions are in samples, and each search takes the stretch that follows the last.

An artefact must beat the other explanations, and a sharp edge alone does not. On the skin it is a pulse briefer than
any muscle's, with a slow response behind it. Under a needle a fibre is as sharp, so there the pulses must keep a
clock's time, which nothing alive does, and be followed by something, which the mains and a telephone are not.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import F64, I64, Tape, median, runs
from .compound import RESPONSE_S, is_compound
from .edges import Edges, Match, Pulse, leading_edge, pulse_reach, slope_step, steep_edges

LONGEST_PERIOD_S = 1.05  # of a clock
_SHORTEST_PERIOD_S = 0.022  # quicker pulses are taken for the mains
_QUICKEST_S = 0.018  # but on the skin a train of up to 50 Hz shows by its first response
_MOST_TRIED = 6  # steep places after a pulse, as the next one
_MOST_EDGES = 200  # a second; the steepest are kept
_LIKE_SIZE = 1.4  # the most that the slopes of successive artefacts differ, as a factor
_LIKE_SHAPE, _LIKE_ON_A_RESPONSE = 0.9, 0.8
_ROUGH_S = 0.00015  # and a sample: how far an edge may lie from where a clock puts it
_ON_TIME = 0.3  # samples, besides what noise explains
_MISSED = 3  # stimuli in a row, before the clock is taken to have stopped
_MOST_BLOCKED = 0.3  # of the pulses that show a clock, the share that may have no response
_FOLLOWED = 4.0  # how much steeper the signal must be at one latency than at most
_BRIEF_S = 0.001  # from a pulse's peak, by when it has fallen to half on both sides
_CLEAR, _ANSWERED = 3.0, 12.0  # times the range of the signal before it: a lone pulse, and its response
_TRIGGER_SHARE = 0.3  # of the steepest edge so far; less is ringing or crosstalk
_BARE = 0.97  # of a trigger's height, within one sample


class Found(NamedTuple):
    at: float
    variance: float  # of `at`. Infinite if it is known only to the nearest sample


def next_pulse(tape: Tape, at: float, rate_hz: float) -> float:
    """Where a like pulse follows this one before its response is over, as in a quick train. Else infinity."""
    step, reach, first = slope_step(rate_hz), pulse_reach(rate_hz), round(at + _QUICKEST_S * rate_hz)
    own, later = (
        tape.read(*ends)[:, 0]
        for ends in ((round(at) - reach, round(at) + reach), (first, round(at + RESPONSE_S * rate_hz)))
    )
    steep = np.abs(later[step:] - later[:-step]) > np.abs(own[step:] - own[:-step]).max() / _LIKE_SIZE
    for start in runs(steep)[:_MOST_TRIED, 0].tolist():
        edge = leading_edge(tape, first + start, rate_hz)
        if np.isfinite(edge) and (match := Pulse(tape, at, rate_hz).match(edge)).likeness > _LIKE_ON_A_RESPONSE:
            return match.at
    return np.inf


class TriggerFinder:
    """Each pulse of a trigger channel, by its leading edge."""

    def __init__(self, tape: Tape, rate_hz: float) -> None:
        self._tape, self._rate_hz = tape, rate_hz
        self._steepest = 0.0  # with the sign of a leading edge
        self._pulse: Pulse | None = None
        self._last = -np.inf

    def search(self, start: int, end: int) -> list[Found]:
        edges, found = steep_edges(self._tape, start, end, self._rate_hz), []
        for at, slope in zip(edges.at.tolist(), edges.slopes.tolist(), strict=True):
            near = np.abs(edges.slopes[np.abs(edges.at - at) <= pulse_reach(self._rate_hz)])
            if abs(slope) < _TRIGGER_SHARE * max(abs(self._steepest), near.max()):
                continue
            if _TRIGGER_SHARE * abs(slope) > abs(self._steepest):  # what came before was no trigger
                self._steepest, self._pulse = slope, None
            if slope * self._steepest > 0 and at - self._last > 0.25 * _SHORTEST_PERIOD_S * self._rate_hz:
                found.append(self._time(at))
                self._last = at
        return found

    def _time(self, near: int) -> Found:
        at = leading_edge(self._tape, near, self._rate_hz)
        self._pulse = self._pulse or Pulse(self._tape, at, self._rate_hz)
        match, edge = self._pulse.match(at), self._tape.read(int(at) - 1, int(at) + 3)[:, 0]
        if np.abs(np.diff(edge)).max() > _BARE * np.ptp(edge) or match.likeness < _LIKE_SHAPE:
            return Found(at, np.inf)
        return Found(match.at, match.variance)


class ArtefactFinder:
    """`run` pulses in a row show a clock. `on_skin` and `by_clock` say which of the two proofs are looked for."""

    def __init__(self, tape: Tape, rate_hz: float, run: int) -> None:
        self._tape, self._rate_hz, self._run = tape, rate_hz, run
        self._edges = Edges(np.zeros(0, np.int64), np.zeros(0))  # that no stimulus explains
        self._clock: tuple[Pulse, float, float] | None = None  # its pulse, its period, and where the next is due
        self._last = self._locked_at = -np.inf  # the latest stimulus, and the latest that the clock gave
        self._quick = np.inf  # in a quick train on the skin, where the next pulse is
        self.on_skin, self.by_clock = False, True

    def search(self, start: int, end: int) -> list[Found]:
        """Some may lie before `start`, since a clock takes a while to show."""
        found = self._follow(end)
        fresh = steep_edges(self._tape, start, end, self._rate_hz)
        if self.on_skin:
            found += self._follow_quick(end)
            for stimulus in self._lone(fresh):
                if not found or stimulus.at > max(found).at + _QUICKEST_S * self._rate_hz / 2:
                    self._quick = next_pulse(self._tape, stimulus.at, self._rate_hz)
                    found += [stimulus, *self._follow_quick(end)]
        if self.by_clock:
            self._remember(fresh, end - start, end)
            self._forget_responses(found)
            if run := self._find_clock(start):
                found += run + self._follow(end)
                self._forget_responses(found)
        kept = []
        for stimulus in sorted(found):
            if stimulus.at - self._last > 0.5 * _SHORTEST_PERIOD_S * self._rate_hz:
                kept.append(stimulus)
                self._last = stimulus.at
        return kept

    def _follow_quick(self, end: int) -> list[Found]:
        """There each pulse comes on the response to the last, so it is known by its likeness to that one."""
        found = []
        while self._quick < end:
            found.append(Found(self._quick, np.inf))
            self._quick = next_pulse(self._tape, self._quick, self._rate_hz)
        return found

    def _lone(self, edges: Edges) -> list[Found]:
        brief, length = max(2, round(_BRIEF_S * self._rate_hz)), round(RESPONSE_S * self._rate_hz)
        if not len(edges.at):
            return []
        first = int(edges.at[0]) - length
        signal = self._tape.read(first, int(edges.at[-1]) + length + 2 * brief)[:, 0]
        # A pulse does most of its rising within one edge, from a quiet baseline. Few edges get past that.
        quiet = np.ptp(signal[np.add.outer(edges.at - first - brief, np.arange(-8, 0) * (brief // 2))], axis=1)
        found = []
        for at in edges.at[np.abs(edges.slopes) * brief > _CLEAR * quiet * slope_step(self._rate_hz)].tolist():
            k = at - first
            base = signal[k - brief]
            peak = k + int(np.abs(signal[k : k + brief] - base).argmax())
            height = signal[peak] - base
            flanks = (signal[[peak - brief, peak + brief]] - base) * np.sign(height)
            if not flanks.max() < abs(height) / 2:
                continue
            edge = leading_edge(self._tape, at, self._rate_hz)
            until = (
                int(min(length, next_pulse(self._tape, edge, self._rate_hz) - at - brief))
                if np.isfinite(edge)
                else length
            )
            before, after = signal[k - length : k - brief], signal[peak + 2 * brief : k + until]
            noise = float(np.ptp(before))
            if abs(height) > _CLEAR * noise and _turns_back(after, noise) and is_compound(after, self._rate_hz):
                found.append(Found(edge, np.inf))
        return found

    def _remember(self, fresh: Edges, length: int, end: int) -> None:
        most = max(8, round(_MOST_EDGES * length / self._rate_hz))
        steepest = np.sort(np.argsort(-np.abs(fresh.slopes), kind="stable")[:most])
        recent = self._edges.at > end - (self._run + 1) * LONGEST_PERIOD_S * self._rate_hz
        self._edges = Edges(*(np.r_[old[recent], new[steepest]] for old, new in zip(self._edges, fresh, strict=True)))

    def _forget_responses(self, found: list[Found]) -> None:
        period = self._clock[1] if self._clock else np.inf
        for at in (self._last, *(stimulus.at for stimulus in found)):
            after = self._edges.at - at
            other = (after < -pulse_reach(self._rate_hz)) | (after > min(RESPONSE_S * self._rate_hz, period / 2))
            self._edges = Edges(self._edges.at[other], self._edges.slopes[other])

    def _follow(self, end: int) -> list[Found]:
        found = []
        while self._clock and self._clock[2] < end:
            pulse, period, due = self._clock
            match, since = pulse.match(due), due - self._locked_at
            if match.likeness > _LIKE_SHAPE and abs(match.at - due) <= self._rough:
                found.append(Found(match.at, match.variance))
                self._locked_at = match.at
                self._clock = pulse, period + 0.2 * (match.at - due) * period / since, match.at + period
            else:
                self._clock = (pulse, period, due + period) if since < _MISSED * period else None
        return found

    @property
    def _rough(self) -> float:
        return 1 + _ROUGH_S * self._rate_hz

    def _runs(self, start: int) -> I64:
        """Rows of like edges at even steps that end at a new one: the earliest first, and of those the quickest."""
        at, slopes = self._edges
        new, recent = at.searchsorted([start, start - LONGEST_PERIOD_S * self._rate_hz])
        ratios, steps = slopes[new:, None] / slopes[recent:], at[new:, None] - at[recent:]
        like = (ratios > 1 / _LIKE_SIZE) & (ratios < _LIKE_SIZE)
        pairs = np.argwhere(like & (steps > 2 * self._rough) & (steps < LONGEST_PERIOD_S * self._rate_hz))
        rows = pairs + np.array([new, recent])
        while len(rows) and rows.shape[1] < self._run:
            period = (at[rows[:, 0]] - at[rows[:, -1]]) / (rows.shape[1] - 1)
            due = at[rows[:, -1]] - period
            earlier = at.searchsorted(due - self._rough)
            earlier += (slopes[earlier] * slopes[rows[:, 0]] < 0) & (earlier + 1 < len(at))  # the pulse's other edge
            ratio = slopes[earlier] / slopes[rows[:, -1]]
            fits = (np.abs(at[earlier] - due) <= self._rough) & (ratio > 1 / _LIKE_SIZE) & (ratio < _LIKE_SIZE)
            rows = np.column_stack([rows, earlier])[fits]
        return at[rows[np.lexsort((-rows[:, 1], rows[:, 0]))][:, ::-1]]

    def _find_clock(self, start: int) -> list[Found]:
        judged: list[int] = []
        for run in self._runs(start):
            if any(abs(run[-1] - at) < pulse_reach(self._rate_hz) for at in judged):
                continue  # every second pulse of a quicker clock
            judged.append(run[-1])
            if run[-1] - run[-2] > _SHORTEST_PERIOD_S * self._rate_hz and (matches := self._lock(run)):
                return [Found(match.at, match.variance) for match in matches]
        return []

    def _lock(self, run: I64) -> list[Match]:
        lead = leading_edge(self._tape, float(run[-1]), self._rate_hz)
        if not np.isfinite(lead):
            return []
        pulse, matches = Pulse(self._tape, lead, self._rate_hz), []
        for at in run.tolist():
            matches.append(pulse.match(at + lead - run[-1]))
            if not matches[-1].likeness > _LIKE_SHAPE:
                return []
        times, count = np.array([match.at - lead for match in matches]), np.arange(len(run))
        period, first = np.polyfit(count, times, 1)
        allowed = _ON_TIME + 3 * np.sqrt(np.median([match.variance for match in matches]))
        if np.abs(times - first - period * count).max() > allowed or not self._is_followed(lead + times, period):
            return []
        self._clock, self._locked_at = (pulse, float(period), lead + float(period)), lead
        return matches

    def _is_followed(self, times: F64, period: float) -> bool:
        """Whether most of these pulses have something steep at one latency, and less before them."""
        step, reach = slope_step(self._rate_hz), pulse_reach(self._rate_hz)
        length = int(min(RESPONSE_S * self._rate_hz, period / 2))
        sweeps = np.array([self._tape.read(round(at) - length, round(at) + length)[:, 0] for at in times.tolist()])
        slopes = maximum_filter1d(np.nan_to_num(np.abs(sweeps[:, step:] - sweeps[:, :-step])), reach // 2, axis=1)
        usual = np.quantile(slopes, _MOST_BLOCKED, axis=0, method="lower")
        before, after = usual[: length - reach], usual[length + 2 * reach :]
        return bool(after.max() > max(_FOLLOWED * median(before), _FOLLOWED / 2 * before.max()))


def _turns_back(wave: F64, noise: float) -> bool:
    """Whether it both rises and falls by clearly more than the noise. The tail of a pop only decays."""
    rise, fall = (wave - np.minimum.accumulate(wave)).max(), (np.maximum.accumulate(wave) - wave).max()
    return bool(min(rise, fall) > max(_ANSWERED * noise, 0.25 * max(rise, fall)))
