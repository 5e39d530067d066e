"""One unit's jitter as it fires: survey its fibres now and then, and time every discharge."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, Mask
from ..events import FibrePair, JitterUpdate, Waveform
from ..metrics.acceleration import smoothing_us
from ..metrics.potential import largest_channel
from ..settings import Electrode, Settings
from .blocking import allow_for_missing
from .choice import Places, are_near, find_again, independent, places_of
from .criteria import CLINICAL_RATE_HZ
from .ensemble import STEPS, Ensemble, cut_sweeps
from .series import MIN_MCD_US, Series, interval_rows
from .survey import DISAGREE, LOW_BANDWIDTH, ONE_FIBRE, TOO_FEW, Pair, Survey, survey

MIN_DISCHARGES = 50
_KEPT = 120
_STACK = 20
_SAME_US = 300.0
_HALF_WINDOW_US = 10_000


@dataclass(slots=True)
class TrackedPair:
    id: int
    pair: Pair
    series: Series = field(default_factory=Series)
    withdrawn: bool = False  # the latest survey did not confirm it


class _Earlier(NamedTuple):
    id: int
    places: Places
    series: Series


def time_pair(pair: Pair, ensemble: Ensemble, times: F64) -> F64:
    variance = (pair.first.variance + pair.second.variance) * pair.gain**2
    first, second = pair.first.time(ensemble), pair.second.time(ensemble)
    change = second.times - first.times - (pair.second.at - pair.first.at)
    second = second._replace(times=second.times + (pair.gain - 1) * change)
    return interval_rows(times, first, second, ensemble.step_us, variance)


def describe_pair(
    tracked: TrackedPair, step_us: float, centre: float, rate_hz: float, window: int, min_discharges: int
) -> FibrePair:
    pair = tracked.pair
    rolling, whole = (tracked.series.estimate(size, min_discharges) for size in (window, None))
    reason = (
        DISAGREE
        if pair.agree is False
        else TOO_FEW
        if whole is None
        else ONE_FIBRE
        if whole.mcd_us < MIN_MCD_US
        else ""
    )
    return FibrePair(
        tracked.id,
        tracked.series.ipi_us or (pair.second.at - pair.first.at) * step_us,
        ((pair.first.at - centre) * step_us / 1000, (pair.second.at - centre) * step_us / 1000),
        pair.methods,
        pair.agree,
        rate_hz >= CLINICAL_RATE_HZ,
        None if reason else rolling,
        None if reason else whole,
        reason,
    )


class JitterTracker:
    """Positions are in samples of the source."""

    def __init__(self, rate_hz: float, electrode: Electrode, settings: Settings, origin_s: float) -> None:
        self._rate_hz, self._settings, self._origin_s = rate_hz, settings, origin_s
        self._sd_us = smoothing_us(rate_hz)
        self._step_us = self._sd_us / STEPS
        self._half = max(150, round(_HALF_WINDOW_US / self._step_us))
        self._step = self._step_us * rate_hz / 1e6
        self._enabled = settings.jitter and electrode == "needle"
        self._survey = Survey() if electrode == "needle" else Survey(reason=LOW_BANDWIDTH)
        self._kept: list[tuple[float, F32, Mask, F32]] = []  # each discharge: its time, and its row of an ensemble
        self._pairs: list[TrackedPair] = []
        self._channel: int | None = None
        self._usable = self._seen = self._final_count = 0
        self._next_survey = 35
        self._told: object = None
        self._next_pair = 1
        self._earlier: list[_Earlier] = []  # the pairs of the tracker before this one that have not been found again
        self.objection = ""  # why the train itself cannot be trusted
        self.missing = 0.0  # the share of the train's discharges that were not found
        self.votes = 0.0  # of all the units, for which way up the signal is

    def inherit(self, pairs: Sequence[FibrePair]) -> None:
        """What an earlier run published. Each keeps its number and its sweeps, when its fibres are found again."""
        for pair in pairs:
            series = Series()
            if pair.whole and pair.times_s is not None and pair.intervals_us is not None:
                positions, leeway = (pair.times_s - self._origin_s) * self._rate_hz, self._half * self._step
                series = Series.going_on_from(pair.whole, pair.ipi_us, positions, pair.intervals_us, leeway)
            first, second = (self._half + 1000 * ms / self._step_us for ms in pair.fibres_ms)
            self._earlier.append(_Earlier(pair.pair, (first, second), series))
        self._next_pair = 1 + max((pair.pair for pair in pairs), default=0)

    def hand_over(self, following: "JitterTracker") -> None:
        """The same, when the unit's template has changed so much that its fibres must be surveyed afresh."""
        own = [_Earlier(each.id, places_of(each.pair), each.series) for each in self._pairs]
        following._earlier, following._next_pair = own + self._earlier, self._next_pair

    @property
    def has_pairs(self) -> bool:
        return bool(self._pairs)

    @property
    def is_pending(self) -> bool:
        return any(not tracked.withdrawn and tracked.series.timed < MIN_DISCHARGES for tracked in self._pairs)

    @property
    def fibre_count(self) -> int | None:
        return self._survey.fibre_count

    def surveys_after(self, count: int) -> bool:
        """Whether so many more discharges would bring on a survey."""
        return self._enabled and self._seen + count >= self._next_survey

    def _cut(self, signal: F32, origin: int, positions: F64, others: F64) -> Ensemble:
        starts = positions - self._half * self._step
        channel = signal[:, self._channel or 0, None]
        sweeps, rows = cut_sweeps(channel, starts - origin, 2 * self._half, self._rate_hz, self._sd_us)
        ends = positions + self._half * self._step
        hit, by = np.nonzero((others[:, 1] > starts[:, None]) & (others[:, 0] < ends[:, None]))
        covered = np.round((others[by] - starts[hit, None]) / self._step).astype(int)
        clear = np.ones(rows.shape, bool)
        for k, (first, last) in zip(hit.tolist(), covered.tolist(), strict=True):
            clear[k, max(0, first) : last] = False
        return Ensemble(rows, clear, self._step_us, sweeps)

    def _latest(self, count: int) -> tuple[F64, Ensemble]:
        times, rows, clear, signal = (np.array(part) for part in zip(*self._kept[-count:], strict=True))
        return times, Ensemble(rows, clear, self._step_us, signal if self._rate_hz >= CLINICAL_RATE_HZ else None)

    def add(
        self, signal: F32, origin: int, positions: F64, others: F64, template: Waveform | None, anew: bool = False
    ) -> None:
        """Take in new discharges. `others` holds the start and end of each large neighbour.

        With `anew` they replace those from the first of them on, and the fibres are surveyed a last time.
        """
        if not self._enabled:
            return
        self._seen = max(self._seen, len(positions)) if anew else self._seen + len(positions)
        if anew:
            if self.objection or self._seen < MIN_DISCHARGES // 2:
                return
            self._kept = [row for row in self._kept if row[0] < positions[0] - self._half * self._step]
            self._next_survey = 0
        if self._channel is None and template:
            self._channel = largest_channel(template)
        if not self._pairs and self._seen < self._next_survey - _KEPT // 2 and self._usable >= MIN_DISCHARGES:
            return  # nothing to time, and the next survey is far off
        fresh = self._cut(signal, origin, positions, others)
        assert fresh.signal is not None
        self._kept += zip(positions.tolist(), fresh.rows, fresh.clear, fresh.signal, strict=True)
        del self._kept[:-_KEPT]
        usable = int(fresh.clear[:, self._half - 40 : self._half + 40].all(axis=1).sum())
        self._usable = max(self._usable, usable) if anew else self._usable + usable
        if self._pairs:
            self._record(fresh, positions, positions[0], np.inf, self._pairs)
        if self._seen >= self._next_survey and not self.objection:
            self._resurvey()

    def settle(self, signal: F32, origin: int, positions: F64, others: F64, start: float, end: float) -> None:
        """Time a stretch again from its final assignments, which may have gained or lost discharges."""
        self._final_count += 1
        self._record(self._cut(signal, origin, positions, others), positions, start, end, self._pairs)

    def _record(self, ensemble: Ensemble, times: F64, start: float, end: float, pairs: list[TrackedPair]) -> None:
        for tracked in pairs:
            tracked.series.replace(start, end, time_pair(tracked.pair, ensemble, times))

    def _resurvey(self) -> None:
        times, ensemble = self._latest(_KEPT)
        shown = [tracked.pair for tracked in self._pairs if not tracked.withdrawn]
        self._survey = found = survey(ensemble, shown[0].sign if shown else None, self._settings.calibrated, self.votes)
        self._next_survey = self._seen + min(max(25, self._seen * 2 // 3), 100 if found.pairs else 300)
        present = [places_of(pair) for pair in found.pairs]
        again = find_again([each.places for each in self._earlier], present, _SAME_US / 2 / self._step_us)
        earlier = {places: self._earlier[k] for places, k in again.items()}
        familiar = [places_of(pair) for pair in found.pairs if any(self._same(pair, each) for each in shown)]
        for tracked in self._pairs:
            tracked.withdrawn = True
        for pair in independent(found.pairs, [*familiar, *earlier]):
            tracked = next((t for t in self._pairs if t.withdrawn and self._same(t.pair, pair)), None)
            if tracked is None:
                self._pairs.append(tracked := self._track(pair, earlier.get(places_of(pair))))
            tracked.pair, tracked.withdrawn = pair, False
            self._record(ensemble, times, times[0], np.inf, [tracked])
        self._pairs = sorted(self._pairs, key=lambda tracked: tracked.withdrawn)[:8]

    def _track(self, pair: Pair, earlier: _Earlier | None) -> TrackedPair:
        if earlier is None:
            self._next_pair += 1
            return TrackedPair(self._next_pair - 1, pair)
        self._earlier = [each for each in self._earlier if each is not earlier]
        return TrackedPair(earlier.id, pair, earlier.series)

    def _same(self, a: Pair, b: Pair) -> bool:
        return are_near(places_of(a), places_of(b), _SAME_US / self._step_us + 1)

    def _describe(self, tracked: TrackedPair) -> FibrePair:
        window, (positions, intervals_us) = self._settings.jitter_window, tracked.series.latest()
        pair = describe_pair(tracked, self._step_us, self._half, self._rate_hz, window, MIN_DISCHARGES)
        rolling, whole = (each and allow_for_missing(each, self.missing) for each in (pair.rolling, pair.whole))
        times_s = self._origin_s + positions / self._rate_hz
        return replace(pair, rolling=rolling, whole=whole, times_s=times_s, intervals_us=intervals_us)

    def update(self, time_s: float, unit: int, site: int) -> JitterUpdate | None:
        """The present estimates, or None if nothing has changed since they were last given."""
        state = (
            self._seen if self._pairs else min(self._usable, MIN_DISCHARGES),
            self._survey.reason,
            self.objection,
            self._final_count,
        )
        if state == self._told:
            return None
        self._told = state
        shown = [] if self.objection else [tracked for tracked in self._pairs if not tracked.withdrawn]
        pairs = tuple(self._describe(tracked) for tracked in shown)
        reason = "" if any(pair.whole for pair in pairs) else pairs[0].reason if pairs else self._survey.reason
        if self.objection and self._seen >= MIN_DISCHARGES:
            reason = f"the train is not reliable: {self.objection}"
        stack, marks = None, None
        if self._settings.waveforms and self._kept and shown:
            start_ms = -self._half * self._step_us / 1000
            stack = Waveform(
                np.column_stack([row[3][::2] for row in self._kept[-_STACK:]]), 5e5 / self._step_us, start_ms
            )
            latest = self._latest(_STACK)[1]
            points = [[fibre.time(latest).times for fibre in (t.pair.first, t.pair.second)] for t in shown]
            marks = (start_ms + np.transpose(points, (2, 0, 1)) * self._step_us / 1000).astype(np.float32)
        usable = max((t.series.timed for t in shown), default=self._usable)
        return JitterUpdate(time_s, unit, site, pairs, reason, usable, MIN_DISCHARGES, stack, marks)
