"""The model update: take in the latest signal, learn from it, revise what was published, and make the oldest final."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._kernels.records import DISCHARGE, OUTLIER
from ..arrays import F64, Records, is_among, join_records
from ..metrics.activity import EPOCH_S
from .layout import Layout
from .learning.death import earnings
from .learning.learner import close, learn
from .learning.state import Departure, State
from .matching.live import Knowledge
from .matching.matcher import model_of
from .matching.reconstruction import Reconstruction, places_of
from .model.background import Reader
from .model.unit import Unit
from .tracking.ledger import Ledger, move_unit
from .tracking.misses import count_misses
from .tracking.recognition import Recognition
from .tracking.sites import find_jump
from .tracking.validity import Period, has_proved_itself, judge_periods


@dataclass(slots=True)
class Findings:
    """The outcome of one model update, in samples of the working signal."""

    end: int = 0
    final: tuple[int, int] = (0, 0)  # the stretch whose assignments became final
    revisions: list[Records] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)
    new_site: int | None = None
    baffled: bool = False  # most of the new MUAPs fit no numbered unit


class Decomposer:
    """An update is `take_in`, once or more, and then `conclude`."""

    def __init__(self, layout: Layout, first_unit: int, first_potential: int, origin_s: float) -> None:
        self.layout, self._origin_s = layout, origin_s
        self.fit = Reconstruction(layout)
        self.state = State(layout, self.fit, 0)
        self.ledger = Ledger(layout, first_potential)
        self.next_unit = first_unit
        self.recognition = Recognition(layout, {}, set())
        self.may_be_named: Callable[[Unit], bool] = lambda unit: True
        self.unscanned = np.inf  # from here on, no one has looked for artefacts
        self.suspect = np.inf  # and from here on, a burst may yet turn out to be a spasm
        self._heard = 0  # the background's spectrum has been taken up to here
        self.other_trains: dict[int, F64] = {}  # by number: those that were found elsewhere, and are published too
        self._findings, self._since = Findings(), 0
        self._judged = 0.0  # the end of the last period whose validity has been given

    def new_number(self) -> int:
        self.next_unit += 1
        return self.next_unit - 1

    def knowledge(self) -> Knowledge | None:
        state, background = self.state, self.fit.background
        if background.spectrum is None:
            return None
        off = int(background.leads_off(np.array([now := self.fit.whole.end]))[0])
        names = {unit.key: unit.expected for unit in state.units if unit.expected} | _names(state.units)
        return Knowledge(background.whitener(off), model_of(state.units, now, background, self.layout), names)

    def take_in(self, read: Reader, changed: int, end: int, new_site: int | None, last: bool) -> None:
        """The signal now reaches to `end`, and is new or different from `changed` on."""
        state, layout, parameters = self.state, self.layout, self.layout.parameters
        self.fit.forget_before(state.start)
        self._since, new_s = state.end, max(1.0, (end - state.end) / layout.rate_hz)
        state.budget = max(0, state.budget // 2) + round(parameters.hypotheses_a_second * new_s)
        since = self._match(read, changed, end, last)
        if new_site is not None:
            self._leave_site(min(max(new_site, state.start), state.end), [])
        learn(self.state, since)
        if new_site is None and parameters.moves and (jump := find_jump(state)):
            if jump.sure:
                self._leave_site(jump.position, jump.newcomers)
                learn(self.state, self.state.start)
            else:
                state.possible_jump = jump.position

    def _match(self, read: Reader, changed: int, end: int, last: bool) -> int:
        """Find the known units' discharges in all that has changed. Returns where that starts."""
        state, fit, background = self.state, self.fit, self.fit.background
        since = max(state.start, self._quiet_before(changed)) if changed < state.end else state.end
        if since < state.end:
            fit.remove(fit.discharges["time"] >= since)
        old, heard = copy.copy(background), self._heard
        self._heard = end if old.spectrum is None or last else int(min(end, self.unscanned))
        retuned = background.hear(read, state.start, min(since, heard), self._heard)
        if retuned:  # so all that the old filter whitened has changed
            for unit in state.units if old.spectrum is not None else ():
                unit.muaps, unit.masked = unit.muaps.rewhitened(old.whitener(), background.whitener()), {}
                unit.template = state.template_of(unit.muaps)
            fit.rewhiten(old.whitener, read, end)
            background.measure(fit.residual, end)
            since, state.seeded = state.start if old.spectrum is None else since, np.zeros(0)
        else:
            fit.write(read, min(since, fit.whole.end), end)
        self.recognition.seed(state)
        stop = end - (0 if last else self.layout.margin)
        state.end = max(state.end, min(end, fit.match_new(state.units, since, stop)))
        background.measure(fit.residual, min(end, state.end))
        state.recount()
        return since

    def conclude(self, last: bool) -> Findings:
        state, layout, findings = self.state, self.layout, self._findings
        if last:
            self._close(state)
        final = state.end if last else self._quiet_before(state.end - layout.samples(layout.parameters.history_s))
        if not last and final < state.start + layout.samples(1):
            final = state.start
        elif not last:
            state.match_again(state.doubts(state.start, final))
        self._publish([state], np.inf if last else state.end - layout.length)
        self._make_final(state, final)
        edges = self._edges(state.start, whole=not last)
        findings.periods += [period for unit in state.units for period in judge_periods(unit, edges, state)]
        new = self.fit.between(self._since, state.end)
        findings.baffled = 2 * int(np.count_nonzero(is_among(new["key"], _names(state.units)))) < len(new)
        findings.end, self._judged, self._findings = state.end, edges[-1], Findings(final=(state.start, state.start))
        return findings

    def _quiet_before(self, position: float) -> int:
        """The point shortly before `position` that is furthest from any MUAP."""
        start = position - 2 * self.layout.margin
        edges = np.concatenate([[start], self.fit.between(start, position)["time"], [position]])
        widest = np.diff(edges).argmax()
        return int(edges[widest] + edges[widest + 1]) // 2

    def _close(self, state: State) -> None:
        parameters = self.layout.parameters
        seconds = max(parameters.history_s / 4, (state.end - state.start) / self.layout.rate_hz / 2)
        state.budget = round(parameters.hypotheses_a_second * seconds)
        close(state)

    def _leave_site(self, position: int, newcomers: list[Unit]) -> None:
        """Close the site at `position`. Each side's discharges are assigned to its own units alone."""
        old, fit, findings = self.state, self.fit, self._findings
        self.state = new = State(self.layout, fit, position, old.keys)
        new.end, new.budget, old.end = old.end, old.budget, position
        new.units, old.units = newcomers, [unit for unit in old.units if unit not in newcomers]
        times, keys = fit.discharges["time"], fit.discharges["key"]
        misplaced = np.isin(keys, [unit.key for unit in newcomers]) != (times >= position)
        places = places_of(fit.remove(misplaced & (times >= old.start) & (keys != OUTLIER)), self.layout)
        for unit in newcomers:
            unit.tally, unit.final = 0 * unit.tally, unit.final[:0]
            unit.leader = unit.leader if unit.leader in newcomers else None
        for state in (old, new):
            state.recount()
            state.match_again(places)
        for unit in newcomers:
            if (unit.muaps.times >= position).any():
                unit.muaps = unit.muaps.take(unit.muaps.times >= position)
                new.refit(unit)
        self._close(old)
        self._publish([old, new], new.end - self.layout.length)
        self._make_final(old, position)
        for unit in old.units:
            findings.periods += judge_periods(unit, self._edges(position, whole=False), old)
        findings.departures += [Departure(unit, closed=True) for unit in old.units]
        findings.new_site = position

    def _publish(self, states: list[State], until: float) -> None:
        """Number the units that have proved themselves, and revise whatever subscribers believe wrongly."""
        findings = self._findings
        for state in states:
            self._number_units(state, closing=until == np.inf or state is not self.state)
            count_misses(state)
            for gone in state.departures:
                if gone.unit.id and gone.into and gone.into.id:
                    self.ledger.merge(gone.unit.id, gone.into.id, gone.shift)
                    for rows in findings.revisions:  # they will go out after the merge
                        rows["previous_unit"][rows["previous_unit"] == gone.unit.id] = gone.into.id
                        move_unit(rows, "time_s", gone.unit.id, gone.into.id, gone.shift)
            findings.departures += state.departures
            state.departures = []
        units = [unit for state in states for unit in state.units]
        findings.revisions.append(self.ledger.revise(*self._to_publish(units, states[0].start, np.inf), until))

    def _number_units(self, state: State, closing: bool) -> None:
        self.recognition.wean(state)
        for unit in state.units.copy():
            if unit in state.units and (
                unit.id or (has_proved_itself(unit, state, self.suspect) and self.may_be_named(unit))
            ):
                self.recognition.recognise(unit, state)
                if unit.id is None and (closing or not unit.expected):
                    unit.id = self.new_number()

    def _to_publish(self, units: list[Unit], start: float, end: float) -> tuple[Records, dict[int, int]]:
        """The discharges of a stretch, and the numbers of their keys."""
        parts, names = [self.fit.between(start, end)], _names(units)
        for number, train in self.other_trains.items():
            times = train[slice(*train.searchsorted((start, end)))]
            parts.append(rows := np.zeros(len(times), DISCHARGE))
            rows["time"], rows["key"], rows["certainty"], names[OUTLIER - number] = times, OUTLIER - number, 1, number
        return join_records(*parts), names

    def _make_final(self, state: State, final: int) -> None:
        if final <= state.start:
            return
        self.ledger.settle(*self._to_publish(state.units, state.start, final))
        for unit in state.units:
            count = int(unit.open["time"].searchsorted(final))
            judged = int(unit.final["time"].searchsorted(unit.judged_until))
            kept = unit.final[min(judged, max(0, len(unit.final) + count - state.parameters.remembered)) :]
            unit.evidence += earnings(unit.open[:count], state)
            unit.final, unit.open = join_records(kept, unit.open[:count]), unit.open[count:]
        self._findings.final, state.start = (self._findings.final[0], final), final

    def _edges(self, end: float, whole: bool) -> list[float]:
        """Of the periods from the last that was judged to `end`. They are the stream's epochs, `whole` or cut short."""
        rate_hz, edges = self.layout.rate_hz, [self._judged]
        epoch = (self._origin_s + (self._judged + 1) / rate_hz) // EPOCH_S
        while (edge := ((epoch + len(edges)) * EPOCH_S - self._origin_s) * rate_hz) < end:
            edges.append(edge)
        return edges if whole else [*edges, end]


def _names(units: list[Unit]) -> dict[int, int]:
    return {unit.key: unit.id for unit in units if unit.id}
