"""From a model update's findings to events: revisions, units with their measures, jitter and notices."""

from dataclasses import replace

import numpy as np

from ..arrays import F32, F64, Tape
from ..artefacts.spasms import Episode
from ..decomposition.decomposer import Findings
from ..decomposition.learning.state import Departure
from ..decomposition.matching.reconstruction import is_assigned
from ..decomposition.model.unit import Unit
from ..decomposition.tracking.machines import is_interference
from ..decomposition.tracking.validity import Period, assess
from ..events import Activity, Event, Final, Notice, Revisions, UnitState, UnitUpdate, Validity, Waveform
from ..metrics.average import REACH_S, Neighbours
from ..settings import Settings
from ..update import Updater
from .effort import EffortReporter, comes_at_rest
from .heart import HeartReporter
from .told import Told
from .watch import Discharges, Watch

_NO_KEY = -2
_MUCH_EXCLUDED, _EXCLUSION_S = 0.25, 10.0
_UPDATE_S = 0.7
_SILENT_S = 2.0
_ISOLATION_S = 0.003  # Stashuk 1999, 2.3.1
_OVERLAP_ENERGY = 0.03  # a neighbour smaller than this share of a unit counts as noise


class Reporter:
    def __init__(
        self,
        updater: Updater,
        rate_hz: float,
        channels: int,
        settings: Settings,
        origin_s: float,
        site: int,
        told: Told,
    ) -> None:
        self._updater, self._decomposer, self._layout = updater, updater.decomposer, updater.layout
        self._rate_hz, self._settings, self._origin_s = rate_hz, settings, origin_s
        self._ratio = rate_hz / self._layout.rate_hz
        # At a needle site's end its open discharges are measured again, from their final assignments.
        self._remeasures = self._layout.electrode == "needle" and not settings.macro
        self._wide = Tape(channels)
        self._watches: dict[int, Watch] = {}
        self._inherited = {unit: (update, told.jitter.get(unit)) for unit, update in told.units.items()}
        self._effort = EffortReporter(rate_hz, settings.calibrated, origin_s)
        heart = updater.cleaner.heart
        self._heart = HeartReporter(heart, self._layout, rate_hz, settings) if heart else None
        self._announced: set[int] = set()
        self._templates = np.array([_NO_KEY]), np.zeros((1, 1, 1), np.float32)  # keys in order, then one that is none
        self._excluded = 0.0  # samples
        self._failed: set[str] = set()
        self._past_votes = 0.0  # of the units that have been closed, for which way up the signal is
        self.site = site

    @property
    def is_timing(self) -> bool:
        """Whether a clinician is waiting on a pair's first estimate."""
        return any(watch.jitter.is_pending for watch in self._watches.values())

    def _seconds(self, position: float) -> float:
        return float(self._origin_s + position / self._layout.rate_hz)

    def report(self, wide: F32, findings: Findings, episodes: list[Episode], last: bool) -> list[Event]:
        self._wide.append(wide)
        self._wide.forget_before(int((findings.final[0] - self._layout.rate_hz / 2) * self._ratio))
        events: list[Event] = [
            Notice(e.reported_kind, self._seconds(e.start), self._seconds(e.end), e.text, e.size) for e in episodes
        ]
        events += self._warn_of_exclusion(findings, episodes)
        events += [self._validity(period) for period in findings.periods if period.unit.id]
        self._gather_templates()
        closed = [gone.unit for gone in findings.departures if gone.closed]
        closing = closed + self._decomposer.state.units * last
        if closing and self._remeasures:
            for unit in closing:  # the last averages then have all their neighbours taken out, as well as can be
                if unit.id:
                    self._average(unit, self._watch(unit), findings, last=True)
            self._gather_templates()
        if findings.new_site is not None:
            events += self._report_effort(closed, findings.new_site, last=True)
        for gone in findings.departures:
            events += self._depart(gone, findings)
        if findings.new_site is not None:
            self.site += 1
            self._effort.leave_site(findings.new_site / self._layout.rate_hz)
            events.append(Notice("site", self._seconds(findings.new_site), text=f"Needle site {self.site}"))
        units = self._decomposer.state.units
        for unit in units:
            if unit.id:
                events += self._follow(unit, findings, last)
            elif unit.key not in self._announced and len(unit.train) >= 8 and is_interference(unit.train, self._layout):
                self._announced = {u.key for u in units if u.key in self._announced} | {unit.key}
                start_s, end_s = self._seconds(unit.train[0]), self._seconds(unit.train[-1])
                events.append(Notice("artifact", start_s, end_s, "Recurring interference, classed as noise"))
        events += self._report_effort(units, findings.end, last)
        if self._heart:
            events += self._heart.report(self._wide, self._seconds(findings.end), self.site, last)
        for rows in findings.revisions:
            if len(rows):
                rows["time_s"] = self._origin_s + rows["time_s"] / self._layout.rate_hz
                events.append(Revisions(rows))
        if findings.final[1] > findings.final[0] and not last:
            # A merge may still move a discharge by up to a window.
            events.append(Final(self._seconds(max(0, findings.final[1] - self._layout.length))))
        return events

    def withdraw(self) -> list[Event]:
        """Drop every unit: the electrode was not what it was taken for."""
        state, reason = self._decomposer.state, f"it was analysed as {self._layout.electrode} signal, which was wrong"
        updates = [self._update(unit, self._watch(unit), "dropped", state.end) for unit in state.units if unit.id]
        heart = self._heart.report(self._wide, self._seconds(state.end), self.site, last=True) if self._heart else []
        return [*(replace(update, reason=reason) for update in updates), *heart]

    def trusted_templates(self) -> list[Waveform]:
        units = [unit for unit in self._decomposer.state.units if unit.key in self._watches]
        valid = (self._watches[unit.key] for unit in units if not assess(unit, self._decomposer.state).reason)
        return [watch.average.template for watch in valid if watch.average.template]

    def _validity(self, period: Period) -> Validity:
        unit, (accuracy, reason) = period.unit, period.assessment
        assert unit.id
        if watch := self._watches.get(unit.key):
            reason = watch.name(unit) or reason
        start_s, end_s = round(self._seconds(period.start), 6), round(self._seconds(period.end), 6)
        return Validity(start_s, end_s, unit.id, period.discharges, not reason, accuracy, reason)

    def _votes(self) -> float:
        return self._past_votes + sum(watch.average.vote for watch in self._watches.values())

    def _gather_templates(self) -> None:
        known = {key: w.average.template.samples for key, w in sorted(self._watches.items()) if w.average.template}
        self._templates = np.array([*known, _NO_KEY]), np.array(list(known.values()) or [[[0]]], np.float32)

    def _watch(self, unit: Unit) -> Watch:
        watch = self._watches.get(unit.key)
        if watch is None or watch.generation != unit.generation:
            earlier, watch = watch, Watch(unit, self._decomposer.state, self._rate_hz, self._settings, self._origin_s)
            if earlier:
                watch.state = earlier.state
                earlier.jitter.hand_over(watch.jitter)
            elif unit.id in self._inherited:
                watch.inherit(*self._inherited.pop(unit.id))
            self._watches[unit.key] = watch
        if unit in self._decomposer.state.units:  # it may have come along to a new site
            watch.decomposition = self._decomposer.state
        return watch

    def _not_voluntary(self) -> set[int]:
        return {key for key, watch in self._watches.items() if not watch.voluntary} | self._announced

    def _report_effort(self, units: list[Unit], end: float, last: bool) -> list[Event]:
        if self._layout.electrode != "needle":
            return []
        others = self._not_voluntary()
        voluntary = [unit for unit in units if unit.key in self._watches and unit.key not in others]
        events = self._effort.report(self._wide, self._decomposer.state, self.site, voluntary, others, end, last)
        return [self._unless_stimulated(event) if isinstance(event, Activity) else event for event in events]

    def _beats_besides(self, unit: Unit) -> F64:
        keys = {key for key, watch in self._watches.items() if watch.kind == "heart" and key != unit.key}
        trains = [other.train for other in self._decomposer.state.units if other.key in keys]
        return np.sort(np.concatenate(trains)) if trains else np.zeros(0)

    def _unless_stimulated(self, second: Activity) -> Activity:
        if not np.ptp(self._updater.stimuli_s.searchsorted([second.time_s, second.end_s])):
            return second
        return replace(second, turns_per_s=None, amplitude_per_turn=None, fault="stimulated")

    def _warn_of_exclusion(self, findings: Findings, episodes: list[Episode]) -> list[Event]:
        """Once, when much of the signal so far has been left out."""
        self._excluded += sum(episode.end - episode.start for episode in episodes if episode.size)
        # After a long gap the count starts again, and one early spasm must not seem to be much of the whole.
        least_s = max(_EXCLUSION_S, min(self._origin_s, 30 * _EXCLUSION_S))
        share = self._excluded / max(findings.end, self._layout.samples(least_s))
        if not share > _MUCH_EXCLUDED:
            return []
        self._excluded = np.nan
        text = (
            f"{share:.0%} of the signal has been left out as spasms or artefacts. "
            "If it is voluntary effort, use --spasms off."
        )
        return [Notice("warning", self._seconds(findings.end), text=text)]

    def _depart(self, gone: Departure, findings: Findings) -> list[Event]:
        unit = gone.unit
        if not unit.id:
            return []
        events = self._follow(unit, findings, last=True)[1:] if gone.closed else []
        watch = self._watches.pop(unit.key, None) or Watch(
            unit, self._decomposer.state, self._rate_hz, self._settings, self._origin_s
        )
        self._past_votes += watch.average.vote * gone.closed
        state = "merged" if gone.into else "closed" if gone.closed else "dropped"
        return [self._update(unit, watch, state, findings.end, gone), *events]

    def _discharges(self, unit: Unit, start: float, end: float) -> Discharges:
        """A unit's discharges in a stretch, with the wide-band signal around them."""
        near = self._decomposer.fit.between(start - self._layout.length, end + self._layout.length)
        times, mine = near["time"], near["key"] == unit.key
        own = np.sort(times[mine & is_assigned(near, self._layout) & (times >= start) & (times < end)])
        for other in self._decomposer.state.units:
            if other.leader is unit:
                mine |= near["key"] == other.key
        large = near.compress(~mine & (near["energy"] > _OVERLAP_ENERGY * unit.template.energy))
        others = np.column_stack([large["time"] - large["before"], large["time"] + large["after"]])
        positions, margin = own * self._ratio, int(REACH_S * self._rate_hz)
        first, last = (int(positions[0]) - margin, int(positions[-1]) + margin) if len(own) else (0, 0)
        return Discharges(self._wide.view(first, last), first, positions, others * self._ratio)

    def _follow(self, unit: Unit, findings: Findings, last: bool) -> list[Event]:
        """The unit's update first, if one is due."""
        assert unit.id
        layout, now, watch = self._layout, findings.end, self._watch(unit)
        if watch.number != unit.id:  # it is new, or has been recognised as an earlier trial's
            watch.number, watch.state, watch.told = unit.id, watch.state if watch.number is None else None, -np.inf
        if (locked := self._updater.is_evoked(unit)) is not None:
            watch.evoked = locked
        if layout.electrode == "needle":
            watch.heart_s = self._beats_besides(unit) / layout.rate_hz
        latest = unit.train[-1] if len(unit.train) else -np.inf
        active = now - latest < max(layout.samples(_SILENT_S), 6 * unit.firing.mean_idi)
        told = last or self._settings.interim
        due = last or now - watch.told >= layout.samples(_UPDATE_S)
        fresh = len(unit.train) - int(unit.train.searchsorted(watch.measured))
        if layout.electrode == "needle" and unit.firing.state == "sporadic" and not watch.at_rest:
            watch.at_rest = comes_at_rest(unit, self._decomposer.state, self._not_voluntary(), last)
        surveying = watch.jitter.surveys_after(fresh)
        if last or surveying:
            watch.judge(unit)  # so that no survey is spent on a train that cannot be trusted
        # Discharges are taken in when a measure has use for them, and before they leave the open stretch.
        stale = watch.average.wants(fresh) and now >= watch.average_due
        leaving = layout.electrode == "needle" and now - watch.measured > layout.samples(
            layout.parameters.history_s / 2
        )
        wanted = stale or leaving or watch.macro or watch.jitter.has_pairs or (surveying and not watch.jitter.objection)
        if last or (fresh and wanted):
            found = self._average(unit, watch, findings, last)
            with watch.measuring("jitter"):
                if len(found.positions):
                    watch.jitter.votes = self._votes() if surveying or last else watch.jitter.votes
                    watch.jitter.add(*found, watch.average.template, last and self._remeasures)
        if watch.jitter.has_pairs and findings.final[1] > findings.final[0]:
            with watch.measuring("jitter"):
                edges = (edge * self._ratio for edge in findings.final)
                watch.jitter.settle(*self._discharges(unit, *findings.final), *edges)
        events: list[Event] = []
        if due and (active or last or watch.state != "silent"):
            watch.state = "appeared" if watch.state is None else "changed" if active else "silent"
            watch.told = now
            if layout.electrode == "needle":
                watch.keep_kind(unit, last)
            if told:
                events.append(self._update(unit, watch, watch.state, now))
        jitter = told and self._settings.jitter
        if jitter and (pairs := watch.jitter_update(self._seconds(now), unit.id, self.site, due)):
            events.append(pairs)
        for what in watch.failures.keys() - self._failed:
            self._failed.add(what)
            events.append(Notice("warning", self._seconds(now), text=f"Unit {unit.id}'s {watch.failures[what]}."))
        return events

    def _average(self, unit: Unit, watch: Watch, findings: Findings, last: bool) -> Discharges:
        """Take the discharges since the last time into the unit's average, and return them."""
        layout = self._layout
        end, anew = findings.end - layout.samples(REACH_S), last and self._remeasures
        start, watch.measured = max(-np.inf if anew else watch.measured, findings.final[0]), end
        found = self._discharges(unit, start, end)
        if len(found.positions):
            reach, (starts, ends) = (layout.samples(_ISOLATION_S) - layout.core) * self._ratio, np.sort(found.others.T)
            alone = np.searchsorted(starts, found.positions + reach) <= np.searchsorted(ends, found.positions - reach)
            alone |= alone.mean() < 0.5
            # Other units are subtracted, but nothing takes one discharge of a doublet out of the other.
            apart, single = found.positions[1:] - found.positions[:-1] > layout.length * self._ratio, alone.copy()
            single[1:] &= apart
            single[:-1] &= apart
            alone = single if 4 * np.count_nonzero(single) >= len(single) else alone
            background = self._decomposer.fit.background
            seen = background.live(background.leads_off(found.positions / self._ratio))
            watch.take(found, alone, self._neighbours(unit, found), seen, anew)
        with watch.measuring("shape"):
            # A mature template changes slowly, and is averaged less often.
            if (last or end >= watch.average_due) and watch.average.update(last):
                watch.average_due = end + min((end - unit.born) / 2, 2 * layout.samples(layout.parameters.refresh_s))
        return found

    def _neighbours(self, unit: Unit, found: Discharges) -> Neighbours:
        """The discharges around these of every other unit that has a template."""
        reach = self._layout.samples(REACH_S)
        first, last = found.positions[[0, -1]] / self._ratio
        near = self._decomposer.fit.between(first - reach, last + reach)
        keys, templates = self._templates
        rows = np.searchsorted(keys[:-1], near["key"])
        known = np.flatnonzero(
            (keys[rows] == near["key"]) & (near["key"] != unit.key) & is_assigned(near, self._layout)
        )
        known = known[np.argsort(near["time"][known], kind="stable")]
        return Neighbours(near["time"][known] * self._ratio - found.origin, rows[known], templates)

    def _update(
        self, unit: Unit, watch: Watch, state: UnitState, now: int, gone: Departure | None = None
    ) -> UnitUpdate:
        assert unit.id
        kind, accuracy, reason = watch.judge(unit)
        if state in ("merged", "dropped"):
            reason = "merged into another unit" if state == "merged" else "not a unit of its own"
        return UnitUpdate(
            self._seconds(now),
            unit.id,
            state,
            self.site,
            not reason,
            accuracy,
            reason,
            watch.measures(unit) | ({"match": unit.match} if unit.match else {}),
            *watch.waveforms,
            gone.into.id if gone and gone.into else None,
            gone.shift / self._layout.rate_hz if gone else 0.0,
            kind,
        )
