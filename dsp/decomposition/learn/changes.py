"""The changes that a move can propose. Only `attempt.py` applies them.

A change never writes into a unit's arrays, lists or sets. It replaces them, so that the old ones can be put back.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import F64, Mask, Records, is_near, join_records, sort_records
from .explanation import places_for, places_of
from .site import Departure, Site
from .template import Template
from .unit import Bank, Form, Unit


class Opened(NamedTuple):
    """What has to be classified again after a change."""

    places: F64 = np.zeros((0, 3))
    forms: tuple[Form, ...] = ()  # they may claim further places
    # Where pieces of a new template's potentials were. They come last, or other templates would share out a potential
    # before the search had reached the anchor of its own.
    vacated: F64 = np.zeros((0, 3))


class Change(Protocol):
    def apply(self, site: Site) -> Opened: ...


class Proposal(NamedTuple):
    move: str
    changes: tuple[Change, ...]


Proposals = Generator[Proposal, bool, None]  # each is answered with whether it was kept
Offer = Generator[Proposal, bool, bool]  # a part of that, which says whether any was


def _held_by(site: Site, form: Form) -> Mask:
    spikes = site.explanation.spikes
    return (spikes["form"] == form.key) & (spikes["anchor"] >= site.start)


def _relabel(site: Site, which: Mask, unit: Unit, form: Form, delay: float = 0.0) -> None:
    site.explanation.relabel(which, unit.key, form.key, form.offset, delay)


def _withdraw(site: Site, spikes: Records) -> F64:
    every = site.explanation.spikes
    return places_of(site.explanation.remove(np.isin(every["anchor"], spikes["anchor"]) & (every["size"] > 0)))


def _depart(site: Site, gone: Departure) -> None:
    site.units = [unit for unit in site.units if unit is not gone.unit]
    site.departures = [*site.departures, gone]
    for unit in site.units:
        if unit.leader is gone.unit:
            unit.leader = gone.into if gone.into is not unit else None


def _regrade(site: Site, form: Form, bank: Bank, old: Template) -> None:
    """Discharges that will not be fitted again are credited with how much better the form's new template fits them."""
    if len(bank):
        new = form.template_without(old.blind, site.layout)
        form.credit += float(site.terms.shapes(new, bank).sum() - site.terms.shapes(old, bank).sum())


def _settled(site: Site, bank: Bank) -> Bank:
    return bank.take(bank.anchors < site.start)


@dataclass(frozen=True, slots=True)
class Add:
    """A new unit, in place of some verdicts."""

    unit: Unit
    replaced: Records

    def apply(self, site: Site) -> Opened:
        site.units = [*site.units, self.unit]
        return Opened(forms=tuple(self.unit.forms), vacated=_withdraw(site, self.replaced))


@dataclass(frozen=True, slots=True)
class Drop:
    """A form goes, and its unit with its last form. One that is `closed` keeps its past."""

    unit: Unit
    form: Form
    closed: bool = False

    def apply(self, site: Site) -> Opened:
        if len(self.unit.forms) > 1:
            self.unit.forms = [form for form in self.unit.forms if form is not self.form]
        else:
            _depart(site, Departure(self.unit, closed=self.closed))
            site.closed_credit += self.unit.prominence * self.closed
        site.closed_credit += self.form.credit * self.closed
        return Opened(places_of(site.explanation.remove(_held_by(site, self.form))))


@dataclass(frozen=True, slots=True)
class Join:
    """A unit's forms become those of another. `shift` is added to its times."""

    unit: Unit
    into: Unit
    shift: float

    def apply(self, site: Site) -> Opened:
        unit, into = self.unit, self.into
        for form in unit.forms:
            form.offset += self.shift
            _relabel(site, _held_by(site, form), into, form)
        settled = join_records(into.settled, unit.settled)
        settled["position"][len(into.settled) :] += self.shift
        into.settled, into.tally = sort_records(settled, "position"), into.tally + unit.tally
        into.forms, into.apart_from = into.forms + unit.forms, into.apart_from | unit.apart_from
        into.born, into.prominence = min(into.born, unit.born), max(into.prominence, unit.prominence)
        _depart(site, Departure(unit, into, self.shift))
        return Opened(forms=(into.main_form,))


@dataclass(frozen=True, slots=True)
class Pool:
    """Two forms of a unit become one, on the first one's anchors."""

    unit: Unit
    form: Form
    other: Form
    delay: float  # that aligns the other with it
    moved: tuple[Bank, Template]  # the other's, so aligned
    pooled: tuple[Bank, Template]

    def apply(self, site: Site) -> Opened:
        unit, form, other = self.unit, self.form, self.other
        places, own = places_of(site.spikes_of(other)), (form.bank, form.template)
        _relabel(site, _held_by(site, other), unit, form, -self.delay)
        unit.settled = join_records(unit.settled)
        unit.settled["form"][unit.settled["form"] == other.key] = form.key
        unit.forms = [each for each in unit.forms if each is not other]
        site.refit(form, *self.pooled)
        form.credit += other.credit
        _regrade(site, form, *own)
        _regrade(site, form, _settled(site, self.moved[0]), self.moved[1])
        return Opened(places)


@dataclass(frozen=True, slots=True)
class Divide:
    """The discharges on one `side` of a form's bank go to a new form of the same unit."""

    unit: Unit
    form: Form
    side: Mask
    rest: Template  # of those that stay
    new: Form

    def apply(self, site: Site) -> Opened:
        form, new, bank, old = self.form, self.new, self.form.bank, self.form.template
        places = places_of(site.spikes_of(form))
        nearest = np.searchsorted((bank.anchors[1:] + bank.anchors[:-1]) / 2, site.explanation.spikes["anchor"])
        new.offset, new.twin, new.credit = form.offset, form, 0.0
        _relabel(site, _held_by(site, form) & self.side[nearest], self.unit, new)
        self.unit.forms = [*self.unit.forms, new]
        site.refit(form, bank.take(~self.side), self.rest)
        for half in (form, new):
            _regrade(site, half, _settled(site, half.bank), old)
        return Opened(places, (form, new))


@dataclass(frozen=True, slots=True)
class Part:
    """A form leaves its unit for a `new` one that has nothing else."""

    unit: Unit
    form: Form
    new: Unit

    def apply(self, site: Site) -> Opened:
        unit, form, new = self.unit, self.form, self.new
        leaving = unit.settled["form"] == form.key
        new.settled, unit.settled = unit.settled.compress(leaving), unit.settled.compress(~leaving)
        new.forms, unit.forms = [form], [each for each in unit.forms if each is not form]
        new.judged_until, unit.generation, form.offset = unit.judged_until, unit.generation + 1, 0.0
        _relabel(site, _held_by(site, form), new, form)
        site.units = [*site.units, new]
        return Opened()


class Share(NamedTuple):
    """What one unit has after an exchange."""

    unit: Unit
    bank: Bank
    template: Template
    given_up: F64  # the anchors of the discharges that go to the other


@dataclass(frozen=True, slots=True)
class Exchange:
    """Two units of one form each trade some discharges. The second's anchors come `delay` later in a potential."""

    first: Share
    second: Share
    delay: float

    def apply(self, site: Site) -> Opened:
        trades = (self.first, self.second.unit, self.delay), (self.second, self.first.unit, -self.delay)
        for share, other, delay in trades:
            leaving = is_near(site.explanation.spikes["anchor"], share.given_up, 1)
            _relabel(site, _held_by(site, share.unit.form) & leaving, other, other.form, delay)
            site.refit(share.unit.form, share.bank, share.template)
            share.unit.generation += 1
        forms = self.first.unit.form, self.second.unit.form
        return Opened(np.concatenate([places_of(site.spikes_of(form)) for form in forms]), forms)


@dataclass(frozen=True, slots=True)
class Grow:
    """A form's template takes in the verdicts `parts`. Its anchors then come `delay` later."""

    unit: Unit
    form: Form
    grown: tuple[Bank, Template]
    parts: Records
    delay: int

    def apply(self, site: Site) -> Opened:
        unit, form = self.unit, self.form
        vacated = _withdraw(site, self.parts)
        anchors = site.explanation.remove(_held_by(site, form))["anchor"] + self.delay
        site.refit(form, *self.grown)
        if len(unit.settled) or len(unit.forms) > 1:  # its other discharges have fixed the spike that it is timed by
            form.offset -= self.delay
        unit.generation += 1
        return Opened(places_for(form.template, anchors), (form,), vacated)


@dataclass(frozen=True, slots=True)
class Follow:
    """A unit becomes the satellite of another, and gives up its number. With no `leader` it stops being one."""

    unit: Unit
    leader: Unit | None

    def apply(self, site: Site) -> Opened:
        unit = self.unit
        if self.leader and unit.id:
            _depart(site, Departure(unit))
            unit, settled = site.new_unit(*unit.forms), unit.settled
            unit.settled, site.units = settled, [*site.units, unit]
            for form in unit.forms:
                _relabel(site, _held_by(site, form), unit, form)
        unit.leader = self.leader
        return Opened()
