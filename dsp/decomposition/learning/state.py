"""The decomposition state: the units of one site, and their reconstruction of its open stretch."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from ..._kernels.records import CELL
from ..._kernels.windows import find_matches
from ...arrays import F64, Mask, Records, join_records
from ..layout import Layout
from ..matching.reconstruction import Reconstruction, is_assigned, is_doubtful, is_unsupported, places_at, places_of
from ..model.background import FRAME
from ..model.firing import FiringModel
from ..model.muaps import Muaps, kept_rows
from ..model.template import Template
from ..model.unit import Unit


@dataclass(frozen=True, slots=True)
class Departure:
    unit: Unit
    into: Unit | None = None  # the unit that takes over its discharges
    shift: float = 0.0  # samples to add to their times
    closed: bool = False  # nothing was wrong with it, but it will not be looked for again


class State:
    def __init__(self, layout: Layout, fit: Reconstruction, start: int, keys: Iterator[int] | None = None) -> None:
        self.layout, self.parameters, self.fit, self.background = layout, layout.parameters, fit, fit.background
        self.firing = FiringModel(layout.parameters, layout.rate_hz)
        self.start = self.end = start  # of the assignments that can still change
        self.units: list[Unit] = []
        self.departures: list[Departure] = []
        self.keys = keys or itertools.count()
        self.budget = 0  # hypotheses that may still be spent on matching again
        self.possible_jump = -np.inf  # of the needle: the latest for which there was some evidence, but too little
        self.seeded: F64 = np.zeros(0)  # the outliers that a birth has been tried from

    @property
    def discharges(self) -> Records:
        """The open ones, outliers too."""
        return self.fit.between(self.start, self.end)

    @property
    def off(self) -> int:
        """The leads that are off now."""
        return int(self.background.leads_off(np.array([self.end]))[0])

    def held_by(self, unit: Unit) -> Mask:
        return (self.fit.discharges["key"] == unit.key) & (self.fit.discharges["time"] >= self.start)

    def firing_score(self, *trains: F64) -> float:
        """Of units that fire independently. A train that begins within the open stretch pays for its silence."""
        return sum(self.firing.score(train, self.start, self.end) for train in trains)

    def is_due(self, unit: Unit, move: str) -> bool:
        """A move is tried again once a unit has enough new discharges to change the answer."""
        last, parameters = unit.tried.get(move, 0), self.parameters
        if unit.seen < last + min(max(parameters.least_muaps, parameters.news_share * last), parameters.recent_muaps):
            return False
        unit.tried[move] = unit.seen
        return True

    def recount(self, keys: Container[int] | None = None) -> None:
        """Bring each unit's discharges and firing into line with the reconstruction; or only those of some units."""
        discharges, remembered = self.discharges, self.parameters.remembered
        owners = discharges["key"].copy()
        for unit in self.units:
            if keys is None or unit.key in keys:
                unit.open, old = discharges.take(np.flatnonzero(owners == unit.key)), unit.train
                earlier = unit.final[max(0, len(unit.final) + len(unit.open) - remembered) :]
                unit.discharges = join_records(earlier, unit.open)
                unit.train = train = unit.discharges["time"].copy()
                if len(train) != len(old) or np.abs(train - old).max(initial=0) > self.layout.core:
                    firing, older = self.firing.describe(train[-remembered:]), train[:-remembered]
                    if len(older):
                        known = (old, unit.firing.mean_idis) if len(old) else (train[-remembered:], firing.mean_idis)
                        firing = firing._replace(mean_idis=np.append(np.interp(older, *known), firing.mean_idis))
                    unit.firing = firing

    def match_again(self, *places: F64, in_full: bool = False) -> None:
        """Decide some places again, as far as the budget goes unless it must be `in_full`."""
        wanted, budget = np.vstack([np.zeros((0, 3)), *places]), np.iinfo(np.int64).max
        if not in_full:  # a filter that was made for another background would do worse than the one that was used
            suited = self.background.colouring_at(wanted[:, 0]) < self.parameters.most_colouring
            wanted, budget = wanted[suited], self.budget
        if len(wanted) and budget >= 0:
            spent, keys = self.fit.match_again(self.units, wanted, self.start, self.end, budget)
            self.budget -= spent
            self.recount(keys)

    def doubts(self, start: float, end: float = np.inf) -> F64:
        """The places whose assignment could change, now that more is known."""
        discharges = self.fit.between(max(start, self.start), min(end, self.end))
        early = [unit.open["time"][:-1][~unit.open["in_rhythm"][1:]] for unit in self.units]  # it may be the intruder
        doubtful = is_doubtful(discharges, self.layout) | np.isin(discharges["time"], np.concatenate([[], *early]))
        return places_of(discharges.compress(doubtful), self.layout)

    def claims(self, units: list[Unit], since: float = 0) -> F64:
        """The places where these units might explain what is unexplained or in doubt."""
        layout, origin, places = self.layout, self.fit.residual.start, list[F64]([np.zeros((0, 3))])
        start = max(int(since), self.start, origin + layout.length)
        if not units:
            return places[0]
        discharges = self.fit.between(start - layout.half, self.end)
        signal = self.fit.restored(discharges.compress(is_unsupported(discharges, layout)), start - layout.length)
        limits = self.fit.levels(), FRAME, self.parameters.least_share, float(CELL)
        for (low, high, off), unit in itertools.product(self.background.stretches(start, self.end), units):
            template = unit.template_with(off, self.background, layout)
            shape, ahead = template.mean[template.low : template.high].ravel(), origin + layout.half - template.low
            times = ahead + find_matches(signal, layout.channels, low - ahead, high - ahead, shape, *limits)
            places.append(places_at(times, layout.half - template.loud[0], template.loud[1] - layout.half, layout))
        return np.vstack(places)

    def template_of(self, muaps: Muaps) -> Template:
        return muaps.template(self.background, self.layout)

    def set_muaps(self, unit: Unit, muaps: Muaps, template: Template | None = None) -> None:
        unit.seen += max(len(muaps) - len(unit.muaps), int(np.count_nonzero(muaps.times > unit.fitted)))
        unit.muaps, unit.fitted, unit.masked = muaps.thinned(self.layout), self.end, {}
        unit.template = template or self.template_of(unit.muaps)

    def refit(self, unit: Unit) -> None:
        """Make a unit's template again: from the final MUAPs that it has kept, and from its open ones afresh."""
        own = unit.open.compress(is_assigned(unit.open, self.layout) | (not unit.id))
        own = own.compress(~own["drowned"] & (own["certainty"] > 0))
        old = int(unit.muaps.times.searchsorted(self.start))
        rows = kept_rows(np.append(unit.muaps.unseen[:old], self.background.leads_off(own["time"])), self.layout)
        own = own.take(rows[rows >= old] - old)
        weights = own["certainty"].astype(float) / (1 + own["overlaps"])
        windows, reach = self.fit.windows(own["time"], own), self.layout.half - self.layout.core
        for other in self.units:
            if other.leader is unit:  # what lies within the window is a part of this MUAP
                windows += self.fit.windows(own["time"], other.open, (-reach, reach)) - self.fit.windows(
                    own["time"], own[:0]
                )
        fresh = self.fit.muaps(own["time"], windows, weights)
        if len(rows) >= self.parameters.least_muaps - 1:  # of fewer, a mean cannot discount the odd one
            self.set_muaps(unit, unit.muaps.take(rows[rows < old]).joined(fresh) if old else fresh)
        unit.fitted = self.end

    def add(self, muaps: Muaps, template: Template | None = None) -> Unit:
        template, firing = template or self.template_of(muaps), self.firing.describe(np.zeros(0))
        self.units.append(
            Unit(next(self.keys), muaps.thinned(self.layout), template, firing, self.end, self.end, len(muaps))
        )
        return self.units[-1]

    def depart(self, gone: Departure) -> None:
        self.units.remove(gone.unit)
        self.departures.append(gone)
        for unit in self.units:
            if unit.leader is gone.unit:
                unit.leader = gone.into if gone.into is not unit else None

    def drop(self, unit: Unit, closed: bool = False) -> None:
        """The others explain its open discharges as well as they can."""
        self.depart(Departure(unit, closed=closed))
        self.match_again(places_of(self.fit.remove(self.held_by(unit)), self.layout), in_full=True)

    def take_hold(self, *units: Unit, places: F64 | None = None) -> None:
        """After a move: let these units claim their discharges from the whole open stretch, and learn from them."""
        self.recount({unit.key for unit in units})
        self.match_again(self.claims(list(units)), *([] if places is None else [places]), in_full=True)
        for unit in units:
            self.refit(unit)
