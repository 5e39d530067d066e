"""The second look: take in the latest signal and live verdicts, learn from them, and settle the oldest verdicts."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ..arrays import F32, Records, Tape, is_among, join_records, sort_records
from ..conditioning.whiten import TAPS, Whitener
from .classify.live import Batch, Knowledge
from .classify.model import NO_UNIT
from .layout import Layout
from .learn.death import earnings
from .learn.explanation import Explanation, places_of
from .learn.learner import close, learn
from .learn.noise import NoiseModel
from .learn.site import Departure, Site
from .learn.unit import HISTORY, Bank, Unit, build_model
from .trains.ledger import Ledger, move_unit
from .trains.losses import count_losses
from .trains.sites import find_jump
from .trains.spasms import Episode, SpasmFinder
from .trains.validity import has_proved_itself

_OVERLAP_S = 0.2  # decided again, now that each unit's next discharge is known
_BUDGET = 30_000_000  # operations of the classifier that a second of signal earns
_CLOSING_S = 4.0  # and the seconds' worth that a closing pass gets


@dataclass(slots=True)
class Findings:
    """The outcome of one review, in samples of the working signal."""

    end: int
    settled: tuple[int, int] = (0, 0)  # the stretch whose verdicts became final
    revisions: list[Records] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    new_site: int | None = None
    baffled: bool = False  # most of the new potentials fit no named unit


class Reviewer:
    def __init__(self, layout: Layout, spasms: bool, first_unit: int, first_potential: int) -> None:
        self.layout = layout
        self.explanation = Explanation(layout)
        self.site = Site(layout, self.explanation, 0)
        self.ledger = Ledger(layout, first_potential)
        self.noise = NoiseModel(layout)
        self.next_unit = first_unit
        self._tape = Tape(layout.channels)
        self._spasms = SpasmFinder(layout) if spasms else None

    def knowledge(self) -> Knowledge | None:
        if self.noise.whitener is None:
            return None
        units = self.site.units
        return Knowledge(
            self.noise.whitener,
            build_model(units),
            tuple(unit.key for unit in units),
            _names(units),
            tuple(unit.train[-1] if len(unit.train) else -np.inf for unit in units),
        )

    def review(self, signal: F32, live: list[Batch], new_site: int | None, last: bool) -> Findings:
        """Take in the working signal since the last review. The ledger has its live verdicts."""
        layout, site = self.layout, self.site
        self.explanation.forget_before(site.start)
        self._tape.forget_before(self.explanation.whole.start - TAPS)
        self._tape.append(signal)
        since, site.end = site.end, max(site.end, self._tape.end - (0 if last else layout.margin))
        findings = Findings(site.end, (site.start, site.start))
        undecided = self._spasms.undecided if self._spasms else since
        if self._spasms:
            findings.episodes = self._spasms.scan(self._tape, last)
        self._tune(since, site.end)
        since = max(site.start, min(undecided, since - layout.samples(_OVERLAP_S)))
        self._take_in(since, live)

        site.budget = max(0, site.budget // 2) + round(_BUDGET * max(1.0, len(signal) / layout.rate_hz))
        if new_site is not None:
            self._leave_site(min(max(new_site, site.start), site.end), [], findings)
        learn(self.site, since)
        if new_site is None and layout.electrode == "needle" and (jump := find_jump(site)):
            self._leave_site(*jump, findings)
            learn(self.site, self.site.start)
        site = self.site
        self.noise.measure_residual(self.explanation.residual.view(since, site.end))
        if last:
            self._close(site)
        final = site.end if last else self._quiet_before(site.end - layout.samples(layout.preset.history_s))
        if last or final >= site.start + layout.samples(1):
            settling = site.start if last else final
            site.classify(site.doubts(site.start, settling), site.outdated(settling))
        else:
            final = site.start
        self._publish([site], findings)
        self._settle(site, final, findings)
        spikes = self.explanation.between(since, site.end)
        named = is_among(spikes["key"], _names(site.units))
        findings.baffled = 2 * int(np.count_nonzero(named)) < len(spikes)
        return findings

    def _read(self, start: int, end: int) -> F32:
        signal = self._tape.read(start, end)
        for episode in self._spasms.excluded(start, end) if self._spasms else []:
            signal[max(0, episode.start - start) : episode.end - start] = 0
        return signal

    def _whiten(self, start: int) -> None:
        """Give the explanation the signal from `start` on, with a margin of silence beyond its end."""
        signal = self._read(start - TAPS, self._tape.end + self.layout.margin)
        self.explanation.write(start, self.noise.whitener.apply(signal) if self.noise.whitener else 0 * signal[TAPS:])

    def _tune(self, start: int, end: int) -> None:
        """Follow the noise. A new filter changes every wave and window that the old one whitened."""
        old = self.noise.whitener
        self.noise.follow(self._read(start, end))
        new = self.noise.whitener
        if new is None or new is old:
            return
        spikes = self.explanation.remove(np.ones(len(self.explanation.spikes), bool))
        self._whiten(self.explanation.whole.start)
        if old is not None:
            self.explanation.add(spikes, self._converted(self.explanation.waves[spikes["slot"]], old))
            matrix = new.conversion(old, self.layout.length)
            for _, form in self.site.forms():
                windows = form.bank.windows
                windows = (windows.reshape(len(windows), -1) @ matrix).reshape(windows.shape)
                form.bank = Bank(form.bank.anchors, windows, form.bank.weights)
                form.template = form.bank.template(self.layout)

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
        fresh, known, recent = spikes["anchor"] >= since, spikes["form"] == NO_UNIT, explanation.between(since, np.inf)
        if forms := sorted((form.key, unit.key, form.offset) for unit, form in site.forms()):
            names, keys, offsets = map(np.array, zip(*forms, strict=True))
            rows = names[:-1].searchsorted(recent["form"])
            mine = names[rows] == recent["form"]
            recent["key"][mine], recent["position"][mine] = keys[rows[mine]], (recent["anchor"] + offsets[rows])[mine]
            known[fresh] |= mine
        excluded = np.zeros(len(spikes), bool)
        for episode in self._spasms.excluded(since, self._tape.end) if self._spasms else []:
            excluded |= (spikes["anchor"] >= episode.start) & (spikes["anchor"] < episode.end)
        gone = explanation.remove(fresh & (~known | excluded))
        site.recount()
        site.classify(places_of(gone), site.unnoted(since))

    def _quiet_before(self, position: float) -> int:
        """The point shortly before `position` that is furthest from any potential."""
        start = position - 4 * self.layout.length
        edges = np.concatenate([[start], self.explanation.between(start, position)["anchor"], [position]])
        widest = np.diff(edges).argmax()
        return int(edges[widest] + edges[widest + 1]) // 2

    def _close(self, site: Site) -> None:
        site.budget = round(_BUDGET * max(_CLOSING_S, (site.end - site.start) / self.layout.rate_hz / 2))
        close(site)

    def _leave_site(self, position: int, newcomers: list[Unit], findings: Findings) -> None:
        """Close the site at `position`. Each side's verdicts are made by its own units alone."""
        old, explanation = self.site, self.explanation
        self.site = new = Site(self.layout, explanation, position, old.keys)
        new.end, new.budget, old.end = old.end, old.budget, position
        new.units, old.units = newcomers, [unit for unit in old.units if unit not in newcomers]
        spikes = explanation.spikes
        misplaced = np.isin(spikes["key"], [unit.key for unit in newcomers]) != (spikes["anchor"] >= position)
        places = places_of(
            explanation.remove(misplaced & (spikes["anchor"] >= old.start) & (spikes["form"] != NO_UNIT))
        )
        for unit, form in new.forms():
            unit.settled, unit.leader = unit.settled[:0], unit.leader if unit.leader in newcomers else None
            new.refit(form, form.bank.take(form.bank.anchors >= position))
        for site in (old, new):
            site.recount()
            site.classify(places)
        self._close(old)
        self._publish([old, new], findings)
        self._settle(old, position, findings)
        findings.departures += [Departure(unit, closed=True) for unit in old.units]
        findings.new_site = position
        self.noise.forget()
        self._tune(position, new.end)

    def _publish(self, sites: list[Site], findings: Findings) -> None:
        """Number the units that have proved themselves, and revise whatever subscribers believe wrongly."""
        for site in sites:
            count_losses(site)
            for unit in site.units:
                if unit.id is None and has_proved_itself(unit, self.layout):
                    unit.id, self.next_unit = self.next_unit, self.next_unit + 1
            for gone in site.departures:
                if gone.unit.id and gone.into and gone.into.id:
                    self.ledger.merge(gone.unit.id, gone.into.id, gone.shift)
                    for rows in findings.revisions:  # they will go out after the merge
                        rows["previous_unit"][rows["previous_unit"] == gone.unit.id] = gone.into.id
                        move_unit(rows, "time_s", gone.unit.id, gone.into.id, gone.shift)
            findings.departures += site.departures
            site.departures = []
        names = _names([unit for site in sites for unit in site.units])
        findings.revisions.append(self.ledger.revise(self.explanation.between(sites[0].start, np.inf), names))

    def _settle(self, site: Site, final: int, findings: Findings) -> None:
        if final > site.start:
            self.ledger.settle(self.explanation.between(site.start, final), _names(site.units))
            for unit in site.units:
                anchors = unit.discharges["anchor"]
                spikes = unit.discharges.compress((anchors >= site.start) & (anchors < final))
                unit.settled = sort_records(join_records(unit.settled, spikes), "position")[-HISTORY:]
                for form in unit.forms:
                    form.credit += earnings(spikes, form.key)
            findings.settled, site.start = (findings.settled[0], final), final


def _names(units: list[Unit]) -> dict[int, int]:
    return {unit.key: unit.id for unit in units if unit.id}
