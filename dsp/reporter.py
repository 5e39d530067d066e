"""From the reviewer's findings to events: revisions, units with their measures, jitter and notices."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .arrays import F32, F64, Records, Tape
from .decomposition.classify.verdict import MIN_CERTAINTY
from .decomposition.layout import Layout
from .decomposition.learn.site import Departure
from .decomposition.learn.unit import Unit
from .decomposition.reviewer import Findings, Reviewer
from .decomposition.trains.validity import assess, is_interference
from .events import Event, JitterUpdate, Notice, Revisions, UnitState, UnitUpdate
from .jitter.tracker import MIN_DISCHARGES, JitterTracker
from .measures.average import REACH_S, MacroAverage, Neighbours, TemplateAverage
from .measures.firing import firing_measures
from .measures.potential import macro_measures
from .settings import Settings

_NO_KEY = -2
_MUCH_EXCLUDED, _EXCLUSION_S = 0.25, 10.0
_UPDATE_S = 0.9
_SILENT_S = 2.0
_ISOLATION_S = 0.003  # Stashuk 1999, 2.3.1
_OVERLAP_ENERGY = 0.03  # a neighbour smaller than this share of a unit counts as noise


class _Watch:
    """The running measures of one named unit."""

    def __init__(self, unit: Unit, layout: Layout, rate_hz: float, settings: Settings) -> None:
        self.generation = unit.generation
        self.average = TemplateAverage(rate_hz, layout.channels, settings.calibrated)
        self.macro = MacroAverage(rate_hz) if settings.macro else None
        self.jitter = JitterTracker(rate_hz, layout.electrode, settings)
        self.measured = -np.inf  # discharges up to here have been taken in
        self.told = self.average_due = -np.inf
        self.state: UnitState | None = None
        self.failures: dict[str, str] = {}


class Reporter:
    def __init__(
        self, reviewer: Reviewer, rate_hz: float, channels: int, settings: Settings, origin_s: float, site: int
    ) -> None:
        self._reviewer, self._layout = reviewer, reviewer.layout
        self._rate_hz, self._settings, self._origin_s = rate_hz, settings, origin_s
        self._ratio = rate_hz / self._layout.rate_hz
        self._wide = Tape(channels)
        self._watches: dict[int, _Watch] = {}
        self._announced: set[int] = set()
        self._templates = np.array([_NO_KEY]), np.zeros((1, 1, 1), np.float32)  # keys in order, then one that is none
        self._excluded = 0.0  # samples
        self._failed: set[tuple[str, type]] = set()
        self._warnings: list[str] = []
        self.site = site

    def _seconds(self, position: float) -> float:
        return float(self._origin_s + position / self._layout.rate_hz)

    def report(self, wide: F32, findings: Findings, last: bool) -> list[Event]:
        self._wide.append(wide)
        self._wide.forget_before(int((findings.settled[0] - self._layout.rate_hz / 2) * self._ratio))
        events: list[Event] = [
            Notice(e.kind, self._seconds(e.start), self._seconds(e.end), size=e.size) for e in findings.episodes
        ]
        events += self._warn_of_exclusion(findings)
        for gone in findings.departures:
            events += self._depart(gone, findings)
        if findings.new_site is not None:
            self.site += 1
            events.append(Notice("site", self._seconds(findings.new_site), text=f"Needle site {self.site}"))
        known = {
            key: template.samples
            for key, watch in sorted(self._watches.items())
            if (template := watch.average.template)
        }
        self._templates = np.array([*known, _NO_KEY]), np.array(list(known.values()) or [[[0]]], np.float32)
        for unit in self._reviewer.site.units:
            if unit.id:
                events += self._follow(unit, findings, last)
            elif unit.key not in self._announced and len(unit.train) >= 8 and is_interference(unit, self._layout):
                self._announced = {u.key for u in self._reviewer.site.units if u.key in self._announced} | {unit.key}
                start_s, end_s = self._seconds(unit.train[0]), self._seconds(unit.train[-1])
                events.append(Notice("artifact", start_s, end_s, "Recurring interference, classed as noise"))
        events += [Notice("warning", self._seconds(findings.end), text=f"A unit's {text}.") for text in self._warnings]
        self._warnings = []
        for rows in findings.revisions:
            if len(rows):
                rows["time_s"] = self._origin_s + rows["time_s"] / self._layout.rate_hz
                events.append(Revisions(rows))
        return events

    @contextlib.contextmanager
    def _measuring(self, watch: _Watch, what: str) -> Iterator[None]:
        """A measure that fails costs that measure alone. Each kind of failure is announced once."""
        try:
            yield
        except Exception as error:
            watch.failures[what] = text = f"{what} could not be measured ({type(error).__name__}: {error})"
            if (what, type(error)) not in self._failed:
                self._failed.add((what, type(error)))
                self._warnings.append(text)

    def _warn_of_exclusion(self, findings: Findings) -> list[Event]:
        """Once, when much of the signal so far has been left out."""
        self._excluded += sum(episode.end - episode.start for episode in findings.episodes)
        share = self._excluded / max(findings.end, self._layout.samples(_EXCLUSION_S))
        if not share > _MUCH_EXCLUDED:
            return []
        self._excluded = np.nan
        text = (
            f"{share:.0%} of the signal has been left out as spasms or artifacts. "
            "If it is voluntary effort, use --spasms off."
        )
        return [Notice("warning", self._seconds(findings.end), text=text)]

    def _depart(self, gone: Departure, findings: Findings) -> list[Event]:
        unit = gone.unit
        if not unit.id:
            return []
        events = self._follow(unit, findings, last=True)[1:] if gone.closed and unit.key in self._watches else []
        watch = self._watches.pop(unit.key, None) or _Watch(unit, self._layout, self._rate_hz, self._settings)
        state = "merged" if gone.into else "closed" if gone.closed else "dropped"
        return [self._update(unit, watch, state, findings.end, gone), *events]

    def _discharges(self, unit: Unit, start: float, end: float) -> tuple[F64, np.ndarray, np.ndarray]:
        """A unit's discharges in a stretch, with the times and energies of all that are not its own."""
        near: Records = self._reviewer.explanation.between(start - self._layout.length, end + self._layout.length)
        times, mine = near["position"], near["key"] == unit.key
        own = np.sort(times[mine & (near["certainty"] >= MIN_CERTAINTY) & (times >= start) & (times < end)])
        large = ~mine & (near["energy"] > _OVERLAP_ENERGY * unit.template.energy)
        return own, times[large] - near["before"][large], times[large] + near["after"][large]

    def _follow(self, unit: Unit, findings: Findings, last: bool) -> list[Event]:
        layout, now = self._layout, findings.end
        watch = self._watches.get(unit.key)
        if watch is None or watch.generation != unit.generation:
            earlier, watch = watch, _Watch(unit, self._layout, self._rate_hz, self._settings)
            if earlier:
                watch.state, watch.measured = earlier.state, now - layout.samples(layout.preset.noise_s)
                watch.jitter.next_pair = earlier.jitter.next_pair
            self._watches[unit.key] = watch
        active = len(unit.train) > 0 and now - unit.train[-1] < max(layout.samples(_SILENT_S), 6 * unit.firing.interval)
        due = last or now - watch.told >= layout.samples(_UPDATE_S)
        if last or ((due or watch.jitter.has_pairs) and unit.train.max(initial=-np.inf) > watch.measured):
            self._measure(unit, watch, findings, last)
        jitter = watch.jitter
        if jitter.has_pairs and findings.settled[1] > findings.settled[0]:
            own, starts, ends = self._discharges(unit, *findings.settled)
            with self._measuring(watch, "jitter"):
                jitter.settle(*self._in_source(own, starts, ends), *(edge * self._ratio for edge in findings.settled))
        events: list[Event] = []
        if due and (active or last or watch.state != "silent"):
            watch.state = "appeared" if watch.state is None else "changed" if active else "silent"
            watch.told = now
            events.append(update := self._update(unit, watch, watch.state, now))
            jitter.objection = update.reason
        if self._settings.jitter and unit.id:
            with self._measuring(watch, "jitter"):
                pairs = None if "jitter" in watch.failures else jitter.update(self._seconds(now), unit.id, self.site)
                events += [pairs] if pairs else []
            if due and (reason := watch.failures.get("jitter")):
                events.append(JitterUpdate(self._seconds(now), unit.id, self.site, (), reason, 0, MIN_DISCHARGES))
        return events

    def _in_source(self, own: F64, starts: F64, ends: F64) -> tuple[F32, int, F64, F64]:
        """The wide-band signal around these discharges, its start, and the times in its samples."""
        positions = own * self._ratio
        margin = int(REACH_S * self._rate_hz)
        first, last = (int(positions[0]) - margin, int(positions[-1]) + margin) if len(own) else (0, 0)
        return self._wide.read(first, last), first, positions, np.column_stack([starts, ends]) * self._ratio

    def _measure(self, unit: Unit, watch: _Watch, findings: Findings, last: bool) -> None:
        layout = self._layout
        end = findings.end - layout.samples(REACH_S)
        start, watch.measured = max(watch.measured, findings.settled[0]), end
        # A mature template changes slowly, and is averaged less often.
        stale = last or end >= watch.average_due
        if layout.electrode == "surface" and not stale and not watch.macro:
            return
        own, starts, ends = self._discharges(unit, start, end)
        if len(own):
            signal, first, positions, others = self._in_source(own, starts, ends)
            reach = layout.samples(_ISOLATION_S) - layout.core
            busy = np.searchsorted(np.sort(starts), own + reach) > np.searchsorted(np.sort(ends), own - reach)
            with self._measuring(watch, "shape"):
                chosen = positions[~busy if not busy.all() or watch.average.template else busy]
                watch.average.add(signal, chosen - first, self._neighbours(unit, own, first))
                if watch.macro:
                    watch.macro.add(signal, positions - first)
            with self._measuring(watch, "jitter"):
                watch.jitter.add(signal, first, positions, others, watch.average.template)
        with self._measuring(watch, "shape"):
            if stale and watch.average.update(last):
                watch.average_due = end + min((end - unit.born) / 2, 2 * layout.samples(layout.preset.refresh_s))

    def _neighbours(self, unit: Unit, own: F64, first: int) -> Neighbours:
        """The discharges around these of every other unit that has a template."""
        reach = self._layout.samples(REACH_S)
        near = self._reviewer.explanation.between(own[0] - reach, own[-1] + reach)
        keys, templates = self._templates
        rows = np.searchsorted(keys[:-1], near["key"])
        known = (keys[rows] == near["key"]) & (near["key"] != unit.key) & (near["certainty"] >= MIN_CERTAINTY)
        return Neighbours(near["position"][known] * self._ratio - first, rows[known], templates)

    def _update(
        self, unit: Unit, watch: _Watch, state: UnitState, now: int, gone: Departure | None = None
    ) -> UnitUpdate:
        assert unit.id
        accuracy, reason = assess(unit, self._layout)
        if state in ("merged", "dropped"):
            reason = "merged into another unit" if state == "merged" else "not a unit of its own"
        measures = watch.average.measures | firing_measures(unit.train[-101:] / self._layout.rate_hz)
        if "shape" in watch.failures:
            measures = {key: value for key, value in measures.items() if key not in watch.average.measures}
            measures["duration_reason"] = watch.failures["shape"]
        measures["fibre_count"] = watch.jitter.fibre_count
        macro = watch.macro.waveform if watch.macro else None
        if macro:
            measures |= macro_measures(macro, measures["rate_hz"])
        return UnitUpdate(
            self._seconds(now),
            unit.id,
            state,
            self.site,
            not reason,
            accuracy,
            reason,
            measures,
            watch.average.template,
            macro,
            gone.into.id if gone and gone.into else None,
            gone.shift / self._layout.rate_hz if gone else 0.0,
        )
