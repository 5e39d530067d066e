"""Split: one unit becomes two, between its forms or through one of them. It is the reverse of a merge."""

from typing import NamedTuple

import numpy as np

from ....arrays import F64, Mask
from ..changes import Divide, Join, Offer, Part, Proposal, Proposals
from ..site import Site
from ..template import Template
from ..terms import forms_odds, interleaved
from ..unit import RECENT, Form, Unit
from .death import make_room
from .groups import CLASH, MIN_SIDE, best_division
from .merge import may_be_one

_LEAST_PROMISE = 4.0  # log odds; the best of several divisions promises that much by chance
_REGULAR, _PATIENCE = 0.1, 3  # a train so little irregular is hardly a mixture, and waits so many times as long


class _Halves(NamedTuple):
    side: Mask  # of the bank: those that leave
    templates: tuple[Template, Template]  # of those that stay, and of those
    promise: float  # by shape and cost


class _Home(NamedTuple):
    """Another unit that would gain by taking one half as a form of its own."""

    promise: float
    unit: Unit
    lag: float  # from the half's anchors to that unit's times


def _halves(site: Site, form: Form, side: Mask) -> _Halves:
    """With a template for each, and each discharge given to the one that it plainly fits."""
    terms, bank = site.terms, form.bank
    undivided = terms.shapes(form.template, bank)

    def best_for(rows: Mask) -> tuple[Template, F64]:
        """What is still a mixture may be served better by the old template than by its own."""
        template = bank.take(rows).template(site.layout)
        fit = terms.shapes(template, bank)
        return (template, fit) if fit[rows].sum() > undivided[rows].sum() else (form.template, undivided)

    (rest, stay), (new, leave) = best_for(~side), best_for(side)
    refined = np.where(np.abs(leave - stay) > CLASH, leave > stay, side)
    if (refined != side).any() and MIN_SIDE <= refined.sum() <= len(side) - MIN_SIDE:
        side, (rest, stay), (new, leave) = refined, best_for(~refined), best_for(refined)
    fit = float(np.where(side, leave, stay).sum() - undivided.sum())
    return _Halves(side, (rest, new), fit + terms.template_cost(form.template) - terms.pair_cost(rest, new))


def _best_home(site: Site, unit: Unit, train: F64, template: Template) -> _Home | None:
    terms, best = site.terms, None
    for other in site.units:
        if other is not unit and other.leader is unit.leader and may_be_one(train, other.train, site.layout.rate_hz):
            kin = ((*terms.kinship(form.template, template), form) for form in other.forms)
            delay, kinship, form = max(kin, key=lambda each: each[1])
            promise = terms.joining(other.train, train)
            promise += forms_odds(kinship, interleaved(other.train, train), form.template, template)
            if promise > (best.promise if best else 0):
                best = _Home(promise, other, form.offset - delay)
    return best


def _going_home(half: Unit, offset: float, home: _Home) -> Join:
    """Whichever has a number keeps it."""
    shift = home.lag - offset
    return Join(home.unit, half, -shift) if half.id and not home.unit.id else Join(half, home.unit, shift)


def _through(site: Site, unit: Unit, form: Form) -> Offer:
    side = best_division(site, unit, form) if len(form.bank) >= 2 * MIN_SIDE else None
    if side is None:
        return False
    terms, halves = site.terms, _halves(site, form, side)
    times, leaving = form.bank.anchors[-RECENT:] + form.offset, halves.side[-RECENT:]
    of_other_forms = unit.train[(unit.train >= times[0]) & (unit.discharges["form"] != form.key)]
    mine, theirs = np.sort(np.append(times[~leaving], of_other_forms)), times[leaving]
    kinship = terms.kinship(*halves.templates)[1]
    as_one = min(0.0, kinship) - halves.promise
    if may_be_one(mine, theirs, site.layout.rate_hz):
        as_one = max(as_one, forms_odds(kinship, interleaved(mine, theirs), *halves.templates))
    promise = -terms.joining(mine, theirs) - as_one
    # What is left when a fibre blocks looks alike in many units. Such a train is only worth dividing for their sake.
    homes = [_best_home(site, unit, *half) for half in zip((mine, theirs), halves.templates, strict=True)]
    if homes[0] and homes[1] and homes[0].unit is homes[1].unit:
        homes[homes[0].promise > homes[1].promise] = None
    room = make_room(site, 0.0)
    if promise + sum(home.promise for home in homes if home) <= _LEAST_PROMISE or room is None:
        return False
    if any(drop.unit in (unit, *(home.unit for home in homes if home)) for drop in room):
        return False
    new, other = site.new_form(form.bank.take(halves.side), halves.templates[1]), site.new_unit()
    parting = Divide(unit, form, halves.side, halves.templates[0], new), Part(unit, new, other)
    movers = zip(((unit, form.offset), (other, 0.0)), homes, strict=True)
    joins = [_going_home(half, offset, home) for (half, offset), home in movers if home]
    kept = yield Proposal("split", (*room, *parting, *joins))
    if kept:
        site.agenda.reopen(form, new)
    return kept


def _between(site: Site, unit: Unit) -> Offer:
    """The main form stays, with the unit's number."""
    terms, others = site.terms, [form for form in unit.forms if form is not unit.main_form]
    for form in sorted(others, key=lambda form: -form.bank.anchors[0]):
        taken = unit.discharges["form"] == form.key
        if taken.all() or not taken.any():
            continue
        kin = [(terms.form_kinship(other, form)[1], other) for other in unit.forms if other is not form]
        kinship, closest = max(kin, key=lambda each: each[0])
        as_one = terms.joining(unit.train[~taken], unit.train[taken])
        as_one += forms_odds(kinship, taken, closest.template, form.template)
        if as_one < -_LEAST_PROMISE and (yield Proposal("split", (Part(unit, form, site.new_unit()),))):
            return True
    return False


def splits(site: Site) -> Proposals:
    for unit, form in site.forms():
        patience = _PATIENCE if unit.firing.irregular < _REGULAR else 1
        due = site.has(unit, form) and site.agenda.is_due(form, "split", patience)
        if due and not (yield from _between(site, unit)):
            yield from _through(site, unit, form)
