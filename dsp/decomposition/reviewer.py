"""The second look: decompose the latest signal again, learn from it, and settle the oldest verdicts."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import F32, F64, Records, Tape, median
from ..conditioning.whiten import TAPS, Whitener, quiet_spectrum
from ..kernels import LANES
from .layout import Layout
from .learner import Departure, Learner
from .ledger import Ledger
from .live import Knowledge
from .model import NO_UNIT
from .passes import Pass, decompose_stretch, learn_shapes
from .sites import SiteWatch
from .spasms import Episode, SpasmFinder
from .unit import build_model

_OVERLAP_S = 0.15  # decided again, now that each unit's next discharge is known
_NOISE_ENERGY = 14.0  # of two cells of white noise within the working band
_RETUNE = 0.3  # RMS change of the baseline's log spectrum that calls for a new filter


@dataclass(slots=True)
class Findings:
    """The outcome of one review, in samples of the working signal."""

    end: int
    settled: tuple[int, int] = (0, 0)  # the stretch whose verdicts became final
    revisions: list[Records] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    new_site: int | None = None


class Reviewer:
    def __init__(self, layout: Layout, first_unit: int, first_potential: int) -> None:
        self.layout = layout
        self.tape = Tape(layout.channels)
        self.learner = Learner(layout, first_unit)
        self.ledger = Ledger(layout, first_potential)
        self.whitener: Whitener | None = None
        self.spasms = SpasmFinder(layout)
        self._sites = SiteWatch(layout)
        self._spectrum: F64 | None = None
        self._level = 0.0  # log power of the residual over that of the quietest signal
        self._reviewed = self._final = 0
        self._stale = 0  # verdicts before this were made without a unit that matters
        self._touched = 0  # the earliest verdict that this review changed

    def knowledge(self) -> Knowledge | None:
        if self.whitener is None:
            return None
        units = self.learner.units
        return Knowledge(
            self.whitener,
            build_model(units, self.layout),
            tuple(unit.key for unit in units),
            self.learner.names(),
            tuple(unit.train.max(initial=-np.inf) for unit in units),
        )

    def review(self, signal: F32, new_site: int | None, last: bool) -> Findings:
        """Take in the working signal since the last review. The ledger has its live verdicts."""
        layout, preset = self.layout, self.layout.preset
        self.tape.forget_before(self._final - 2 * layout.margin)
        self.ledger.forget_before(self._final)
        self.tape.append(signal)
        end = max(self._reviewed, self.tape.end - (0 if last else layout.margin))
        findings = Findings(end, (self._final, self._final))
        if preset.spasms:
            findings.episodes = self.spasms.scan(self.tape, last)
        self._tune(self._reviewed, end)
        start = self._edge(self._reviewed - layout.samples(_OVERLAP_S + 0.6 * preset.spasms))
        self._reviewed = self._touched = end
        if self.whitener is None:
            self._final = max(self._final, end - layout.samples(preset.learning_s))
            return findings

        result = self._decompose(start, end, trust=self._stale < start)
        if new_site is None and layout.electrode == "needle":
            self._measure_level(result)
            new_site = self._sites.jumped_at(result, self.tape.read(start, end))
        if new_site is not None:
            self._leave_site(min(max(new_site, self._final), end), findings)
            result = self._decompose(self._final, end)
        self._learn(result, findings, last)
        if self.learner.name_proved_units(end):
            self._touched = self._final
        self._settle(end if last else self._edge(end - layout.samples(preset.history_s)), findings)
        return findings

    def _edge(self, position: float) -> int:
        return max(self._final, self.ledger.quiet_before(position))

    def _read(self, start: int, end: int) -> F32:
        signal = self.tape.read(start, end)
        for episode in self.spasms.excluded(start, end):
            signal[max(0, episode.start - start) : episode.end - start] = 0
        return signal

    def _tune(self, start: int, end: int) -> None:
        fresh = quiet_spectrum(self._read(start, end), self.layout.noise_floor)
        if fresh is None:
            return
        gain = max((end - start) / end, min(0.25, (end - start) / self.layout.samples(self.layout.preset.learning_s)))
        self._spectrum = fresh if self._spectrum is None else self._spectrum + gain * (fresh - self._spectrum)
        old = self.whitener
        wanted = self._spectrum + self._level
        if old is None or np.sqrt(np.mean((wanted - old.log_power) ** 2)) > _RETUNE:
            self.whitener = Whitener.fit(wanted)
            if old is not None:
                self.learner.convert(self.whitener, old)

    def _measure_level(self, result: Pass) -> None:
        """In a dense signal even the quietest frames hold units. Once they are subtracted, the noise is less."""
        cells = (result.residual[: len(result.residual) // 16 * 16].reshape(-1, 2 * LANES) ** 2).sum(axis=1)
        cells = cells[cells > 0.01]
        if len(cells) > 50 and self.whitener and self._spectrum is not None:
            level = np.log(median(cells) / _NOISE_ENERGY) + np.mean(self.whitener.log_power - self._spectrum)
            self._level += 0.3 * (float(np.clip(level, -1.5, 0)) - self._level)

    def _decompose(self, start: int, end: int, trust: bool = False) -> Pass:
        assert self.whitener is not None
        layout = self.layout
        origin = (start - layout.margin) // LANES * LANES
        signal = self.whitener.apply(self._read(origin - TAPS, end + layout.margin))
        earlier = self.ledger.between(start - layout.rate_hz, end + layout.rate_hz)
        result = decompose_stretch(signal, origin, start, end, self.learner.units, layout, earlier, trust)
        self.ledger.replace(start, end, result.spikes)
        self._touched = min(self._touched, start)
        return result

    def _learn(self, result: Pass, findings: Findings, last: bool) -> None:
        layout, end = self.layout, result.end
        for _ in range(3):
            if not self.learner.unmask(result, self.ledger):
                break
            result = self._again(end, findings)
        learn_shapes(result, layout)
        for attempt in range(3):
            if not self.learner.restructure(result, attempt, last):
                break
            result = self._again(end, findings)
            learn_shapes(result, layout)
        self._apply_departures(findings)

    def _again(self, end: int, findings: Findings) -> Pass:
        """A pass with a changed set of units."""
        self._apply_departures(findings)
        self._stale = end
        return self._decompose(self._edge(end - self.layout.samples(self.layout.preset.learning_s)), end)

    def _apply_departures(self, findings: Findings) -> None:
        for gone in self.learner.departures:
            self.ledger.rename(gone.unit.key, gone.into.key if gone.into else NO_UNIT, gone.shift)
            if gone.unit.id and gone.into and gone.into.id:
                self.ledger.merge_shown(gone.unit.id, gone.into.id, gone.shift)
            self._touched = self._final
        findings.departures += self.learner.departures
        self.learner.departures = []

    def _settle(self, final: int, findings: Findings) -> None:
        """Give the verdicts before `final` a last pass if they need one, and publish what changed."""
        if final - self._final < self.layout.samples(1) and final < self._reviewed and findings.new_site is None:
            final = self._final
        if final > self._final and self._stale > self._final:
            self._last_pass(self._final, final)
        findings.revisions.append(self.ledger.revise(self._touched, self._reviewed, self.learner.names()))
        findings.settled = (findings.settled[0], final)
        self._final = final

    def _last_pass(self, start: int, end: int) -> None:
        """Claim old discharges for units learned since, unless the shapes have drifted too far to fit."""
        units = self.learner.units
        before = self.ledger.between(start, end).copy()
        self._decompose(start, end)
        after = self.ledger.between(start, end)

        def keeps(share: float, *keys: int) -> bool:
            was, now = (spikes["certainty"][np.isin(spikes["key"], keys)].sum() for spikes in (before, after))
            return now >= share * was - 1

        if not (keeps(0.85, *(u.key for u in units)) and all(keeps(0.7, u.key) for u in units if u.established)):
            self.ledger.replace(start, end, before)

    def _leave_site(self, position: int, findings: Findings) -> None:
        findings.new_site = position
        self.learner.forget_newcomers(position)
        self._apply_departures(findings)
        self._settle(position, findings)
        findings.departures += self.learner.close()
        self._sites = SiteWatch(self.layout)
        self._spectrum = None
        self._tune(position, self._reviewed)
