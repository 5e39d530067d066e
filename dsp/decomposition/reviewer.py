"""The second look: take in the latest signal and live verdicts, learn from them, and settle the oldest verdicts."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ..arrays import F32, F64, Records, is_among, join_records, middle_row, sort_records
from ..conditioning.whiten import TAPS, Whitener
from ..evoked.locking import is_locked
from ..measures.activity import EPOCH_S
from .classify.live import Batch, Knowledge
from .classify.model import NO_UNIT, SPIKE
from .classify.workspace import THOROUGH
from .layout import Layout
from .learn.attempt import run
from .learn.background import ALL_ON, Outage
from .learn.explanation import Explanation, places_of
from .learn.learner import close, learn
from .learn.moves.death import earnings, impostors
from .learn.noise import SteadyNoise, UnsteadyNoise
from .learn.places import claims, doubts, outdated, unnoted
from .learn.site import Departure, Site
from .learn.unit import HISTORY, Bank, Unit, build_model
from .trains.ledger import Ledger, move_unit
from .trains.losses import count_losses
from .trains.sites import find_jump
from .trains.validity import Period, has_proved_itself, judge_periods
from .troubles.cleaner import Cleaner
from .troubles.foreign import distrust_movement, look_at_forms
from .troubles.spasms import Episode

_HEART = -3  # in place of a unit's key
_OVERLAP_S = 0.2  # decided again, now that each unit's next discharge is known
_QUIETER = np.log(4.0)  # fall in the background's power, at any frequency
_BUDGET = 30_000_000  # operations of the classifier that a second of signal earns
_CLOSING_S = 4.0  # and the seconds' worth that a closing pass gets
_QUIET_WITHIN = 4  # windows, in which a quiet point is sought to settle at
_ROUNDING = 6  # digits of a second, so that an epoch's edge is not missed by a rounding error


@dataclass(slots=True)
class Findings:
    """The outcome of one review, in samples of the working signal."""

    end: int
    settled: tuple[int, int] = (0, 0)  # the stretch whose verdicts became final
    revisions: list[Records] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)
    new_site: int | None = None
    baffled: bool = False  # most of the new potentials fit no named unit


class Reviewer:
    def __init__(self, layout: Layout, spasms: bool, first_unit: int, first_potential: int, origin_s: float) -> None:
        self.layout, self._origin_s = layout, origin_s
        self.explanation = Explanation(layout)
        self.site = Site(layout, self.explanation, 0)
        self.ledger = Ledger(layout, first_potential)
        self.noise = UnsteadyNoise(layout) if layout.preset.unsteady else SteadyNoise(layout)
        self.next_unit = first_unit
        self.cleaner = Cleaner(layout, spasms)
        self.stimuli_s: F64 = np.zeros(0)  # the recent ones
        self._judged = 0.0  # the end of the last period whose validity has been given

    def knowledge(self) -> Knowledge | None:
        if self.noise.whitener is None:
            return None
        units, off = self.site.units, int(self.explanation.background.lead_off(np.array([self.cleaner.tape.end]))[0])
        return Knowledge(
            self.noise.whitener,
            build_model(units, self.layout, off=off),
            tuple(unit.key for unit in units),
            _names(units),
            tuple(unit.train[-1] if len(unit.train) else -np.inf for unit in units),
            1.0 if off == ALL_ON else 1 / self.layout.channels,
            self.noise.least_level,
        )

    def is_evoked(self, unit: Unit) -> bool | None:
        """Whether its train is locked to the stimuli. None if there is nothing to tell by."""
        if not len(self.stimuli_s):
            return None
        times_s = self._origin_s + unit.train / self.layout.rate_hz
        return is_locked(times_s, self.stimuli_s, self._origin_s + self.site.end / self.layout.rate_hz)

    def review(
        self, signal: F32, live: list[Batch], outages: list[Outage], stimuli_s: F64, new_site: int | None, last: bool
    ) -> Findings:
        """Take in the working signal since the last review. The ledger has its live verdicts."""
        layout, site, tape = self.layout, self.site, self.cleaner.tape
        self.stimuli_s = stimuli_s
        self.explanation.forget_before(site.start)
        self.noise.forget_before(site.start)
        tape.forget_before(self.explanation.whole.start - TAPS)
        self.explanation.background.outages = outages
        known = [unit for unit in site.units if unit.id]
        changed, episodes = self.cleaner.take(signal, outages, site.start, known, self.noise.whitener, last)
        since, site.end = site.end, max(site.end, tape.end - (0 if last else layout.margin))
        findings = Findings(site.end, (site.start, site.start), episodes=episodes)
        left_out = min((episode.start for episode in episodes if episode.size), default=since)
        quieter = self._tune(self.noise.disregard(left_out, since), site.end)
        since = max(site.start, min(changed, since - layout.samples(_OVERLAP_S)))
        self._take_in(since, live)

        site.agenda.budget = max(0, site.agenda.budget // 2) + round(_BUDGET * max(1.0, len(signal) / layout.rate_hz))
        if quieter:
            self._seek_faint()
        if new_site is not None:
            self._leave_site(min(max(new_site, site.start), site.end), [], findings)
        learn(self.site, since)
        if new_site is None and layout.electrode == "needle" and (jump := find_jump(site)):
            self._leave_site(*jump, findings)
            learn(self.site, self.site.start)
        site = self.site
        if spasms := self.cleaner.find_weak_spasms(site.units, last):
            findings.episodes += spasms
            self._leave_out(max(site.start, min(spasm.start for spasm in spasms)))
        self.noise.measure_residual(self.explanation.residual.view(since, site.end))
        if last:
            self._close(site)
        if layout.electrode == "surface":
            look_at_forms(site, self.cleaner)
            run(site, impostors(site))
        final = site.end if last else self._quiet_before(site.end - layout.samples(layout.preset.history_s))
        if last or final >= site.start + layout.samples(1):
            settling = site.start if last else final
            site.classify(doubts(site, site.start, settling), outdated(site, settling), effort=THOROUGH)
        else:
            final = site.start
        if self.cleaner.spasms:
            distrust_movement(site, self.cleaner)
        self._publish([site], findings)
        self._settle(site, final, findings)
        self._judge(site, findings, last)
        spikes = self.explanation.between(since, site.end)
        named = is_among(spikes["key"], _names(site.units))
        findings.baffled = 2 * int(np.count_nonzero(named)) < len(spikes)
        return findings

    def _seek_faint(self) -> None:
        """What was too faint for the old filter may now be found."""
        site = self.site
        site.agenda.seeded, site.agenda.faint_after = np.zeros(0), site.start
        site.classify(claims(site, *(form for _, form in site.forms())), unnoted(site, site.start))

    def _leave_out(self, start: int) -> None:
        """A burst from here on was a spasm. The filter may have been made for it, and would hide the small units."""
        quieter = self._tune(self.noise.disregard(start, self.site.end), self.site.end)
        self._take_in(start, [])
        if quieter:
            self._seek_faint()

    def _whiten(self, start: int) -> None:
        """Give the explanation the signal from `start` on, with a margin of silence beyond its end."""
        signal = self.cleaner.read(start - TAPS, self.cleaner.tape.end + self.layout.margin)
        self.explanation.write(start, self.noise.whitener.apply(signal) if self.noise.whitener else 0 * signal[TAPS:])

    def _tune(self, start: int, end: int) -> bool:
        """Follow the noise. A new filter changes every wave and window that the old one whitened.

        Says whether an effort has just left the open stretch.
        """
        old = self.noise.whitener
        start = min(start, max(self.site.start, start - self.noise.overlap))
        self.noise.follow(self.cleaner.read(start, end), end)
        new, self.explanation.work.fields["least_level"] = self.noise.whitener, self.noise.least_level
        if new is None or new is old:
            return False
        spikes = self.explanation.remove(np.ones(len(self.explanation.spikes), bool))
        self._whiten(self.explanation.whole.start)
        if old is not None:
            self.explanation.add(spikes, self._converted(self.explanation.waves[spikes["slot"]], old))
            self.explanation.background.measure(self.explanation.residual, 0, self.noise.least_level)
            matrix = new.conversion(old, self.layout.length)
            for _, form in self.site.forms():
                windows = form.bank.windows
                windows = (windows.reshape(len(windows), -1) @ matrix).reshape(windows.shape)
                levels = form.bank.levels
                if self.layout.preset.unsteady:
                    levels = levels * _scatter(windows) / _scatter(form.bank.windows)
                form.bank = Bank(form.bank.anchors, windows, form.bank.weights, levels)
                form.template = form.bank.template(self.layout)
        return old is not None and self.layout.preset.unsteady and (old.log_power - new.log_power).max() > _QUIETER

    def _converted(self, waves: F32, old: Whitener) -> F32:
        new = self.noise.whitener
        if new is None or new is old or not len(waves):
            return waves
        return waves @ new.conversion(old, waves.shape[1] // self.layout.channels)

    def _take_in(self, since: int, live: list[Batch]) -> None:
        """Add the signal and the live verdicts. Those of forms that have since gone or moved are made anew."""
        site, explanation = self.site, self.explanation
        self._whiten(max(explanation.whole.start, min(since, explanation.whole.end - self.layout.margin)))
        if live:
            runs = [list(run) for _, run in itertools.groupby(live, lambda batch: id(batch.whitener))]
            waves = np.concatenate(
                [self._converted(np.concatenate([batch.waves for batch in run]), run[0].whitener) for run in runs]
            )
            explanation.add(join_records(*(batch.spikes for batch in live)), waves)
        spikes = explanation.spikes
        fresh, known = spikes["anchor"] >= since, spikes["form"] == NO_UNIT
        if forms := sorted((form.key, unit.key, form.offset) for unit, form in site.forms()):
            names, keys, offsets = map(np.array, zip(*forms, strict=True))
            mine = np.flatnonzero(fresh)[is_among(spikes["form"][fresh], names.tolist())]
            rows = names.searchsorted(spikes["form"][mine])
            explanation.relabel(mine, keys[rows], names[rows], offsets[rows])
            known[mine] = True
        gone = explanation.remove(fresh & (~known | self.cleaner.is_spoiled(spikes["anchor"], since)))
        explanation.background.measure(explanation.residual, site.start, self.noise.least_level)
        site.recount()
        site.classify(places_of(gone), unnoted(site, since))

    def _quiet_before(self, position: float) -> int:
        """The point shortly before `position` that is furthest from any potential."""
        start = position - _QUIET_WITHIN * self.layout.length
        edges = np.concatenate([[start], self.explanation.between(start, position)["anchor"], [position]])
        widest = np.diff(edges).argmax()
        return int(edges[widest] + edges[widest + 1]) // 2

    def _close(self, site: Site) -> None:
        site.agenda.budget = round(_BUDGET * max(_CLOSING_S, (site.end - site.start) / self.layout.rate_hz / 2))
        close(site)

    def _leave_site(self, position: int, newcomers: list[Unit], findings: Findings) -> None:
        """Close the site at `position`. Each side's verdicts are made by its own units alone."""
        old, explanation = self.site, self.explanation
        self.site = new = Site(self.layout, explanation, position, old.keys)
        new.end, new.agenda.budget, old.end = old.end, old.agenda.budget, position
        new.units, old.units = newcomers, [unit for unit in old.units if unit not in newcomers]
        spikes = explanation.spikes
        misplaced = np.isin(spikes["key"], [unit.key for unit in newcomers]) != (spikes["anchor"] >= position)
        places = places_of(
            explanation.remove(misplaced & (spikes["anchor"] >= old.start) & (spikes["form"] != NO_UNIT))
        )
        for unit, form in new.forms():
            unit.tally = 0 * unit.tally
            unit.settled, unit.leader = unit.settled[:0], unit.leader if unit.leader in newcomers else None
            new.refit(form, form.bank.take(form.bank.anchors >= position))
        for site in (old, new):
            site.recount()
            site.classify(places)
        self._close(old)
        self._publish([old, new], findings)
        self._settle(old, position, findings)
        for unit in old.units:
            findings.periods += judge_periods(unit, self._edges(position, whole=False), self.layout)
        findings.departures += [Departure(unit, closed=True) for unit in old.units]
        findings.new_site = position
        self.noise.forget()
        self._tune(position, new.end)

    def _publish(self, sites: list[Site], findings: Findings) -> None:
        """Number the units that have proved themselves, and revise whatever subscribers believe wrongly."""
        for site in sites:
            count_losses(site)
            for unit in site.units:
                of_muscle = unit.foreign is False or self.layout.electrode == "needle"
                if unit.id is None and of_muscle and has_proved_itself(unit, self.layout) and not self.is_evoked(unit):
                    unit.id, self.next_unit = self.next_unit, self.next_unit + 1
            for gone in site.departures:
                if gone.unit.id and gone.into and gone.into.id:
                    self.ledger.merge(gone.unit.id, gone.into.id, gone.shift)
                    for rows in findings.revisions:  # they will go out after the merge
                        rows["previous_unit"][rows["previous_unit"] == gone.unit.id] = gone.into.id
                        move_unit(rows, "time_s", gone.unit.id, gone.into.id, gone.shift)
            findings.departures += site.departures
            site.departures = []
        if (heart := self.cleaner.heart) and heart.id is None and len(heart.beats):
            heart.id, self.next_unit = self.next_unit, self.next_unit + 1
        units = [unit for site in sites for unit in site.units]
        findings.revisions.append(self.ledger.revise(*self._verdicts(units, sites[0].start, np.inf)))

    def _verdicts(self, units: list[Unit], start: float, end: float) -> tuple[Records, dict[int, int]]:
        """The discharges and heartbeats of a stretch, and the numbers that they are published under."""
        spikes, heart = self.explanation.between(start, end), self.cleaner.heart
        if heart is None or heart.id is None:
            return spikes, _names(units)
        times = heart.beats[slice(*heart.beats.searchsorted((start, end)))]
        beats = np.zeros(len(times), SPIKE)
        beats["position"], beats["key"], beats["certainty"] = times, _HEART, 1
        return join_records(spikes, beats), _names(units) | {_HEART: heart.id}

    def _settle(self, site: Site, final: int, findings: Findings) -> None:
        if final > site.start:
            self.ledger.settle(*self._verdicts(site.units, site.start, final))
            for unit in site.units:
                anchors = unit.discharges["anchor"]
                spikes = unit.discharges.compress((anchors >= site.start) & (anchors < final))
                judged = int(unit.settled["position"].searchsorted(unit.judged_until))
                kept = unit.settled[min(judged, max(0, len(unit.settled) + len(spikes) - HISTORY)) :]
                unit.settled = sort_records(join_records(kept, spikes), "position")
                for form in unit.forms:
                    form.credit += earnings(spikes, form.key)
            findings.settled, site.start = (findings.settled[0], final), final

    def _edges(self, end: float, whole: bool) -> list[float]:
        """Of the periods from the last that was judged to `end`. They are the stream's epochs, `whole` or cut short."""
        rate_hz, edges = self.layout.rate_hz, [self._judged]
        epoch = round(self._origin_s + self._judged / rate_hz, _ROUNDING) // EPOCH_S
        while (edge := ((epoch + len(edges)) * EPOCH_S - self._origin_s) * rate_hz) < end:
            edges.append(edge)
        return edges if whole else [*edges, end]

    def _judge(self, site: Site, findings: Findings, last: bool) -> None:
        edges = self._edges(site.start, whole=not last)
        for unit in site.units if len(edges) > 1 else ():
            findings.periods += judge_periods(unit, edges, self.layout)
        self._judged = edges[-1]


def _scatter(windows: F32) -> F64:
    """The mean square by which each window differs from the usual one."""
    return ((windows - middle_row(windows)) ** 2).mean(axis=(1, 2), dtype=float) + 1e-9


def _names(units: list[Unit]) -> dict[int, int]:
    return {unit.key: unit.id for unit in units if unit.id}
