"""Split: one unit becomes two, between its forms or through one of them. It is the reverse of a merge."""

from typing import Literal, NamedTuple

import numpy as np

from ....arrays import F64, Mask, median
from ...trains.firing import IRREGULAR, may_be_one
from ..changes import Change, Divide, Drop, Follow, Join, Offer, Part, Proposal, Proposals
from ..likeness import align
from ..site import Site
from ..template import Template
from ..terms import choice_cost, interleaved
from ..unit import RECENT, Form, Unit
from .death import make_room
from .groups import CLASH, MIN_SIDE, best_division, is_crowded
from .holes import best_home

_LEAST_PROMISE = 4.0  # log odds; the best of several divisions promises that much by chance
_CROWDED_ROUNDS = 5  # of sorting a train that is surely mixed: each half's template is at first a mixture too
_LEAST_AWAKE = 16  # discharges to either side of a silence, that show a shape
_SILENCE = 40  # intervals
_LEAST_SHARE = 0.2  # of a form's discharges; about so many fall in the holes of any unit that blocks

_Reading = Literal["two units", "two forms", "a potential and its satellite"]


class _Halves(NamedTuple):
    side: Mask  # of the bank: those that leave
    templates: tuple[Template, Template]  # of those that stay, and of those
    promise: float  # by shape and cost

    def exchanged(self) -> "_Halves":
        return _Halves(~self.side, (self.templates[1], self.templates[0]), self.promise)


def _halves(site: Site, form: Form, side: Mask, rounds: int) -> _Halves:
    """With a template for each, and each discharge given to the one that it plainly fits."""
    terms, bank = site.terms, form.bank
    undivided = terms.shapes(form.template, bank)

    def best_for(rows: Mask) -> tuple[Template, F64]:
        """What is still a mixture may be served better by the old template than by its own."""
        template = bank.take(rows).template(site.layout)
        fit = terms.shapes(template, bank)
        return (template, fit) if fit[rows].sum() > undivided[rows].sum() else (form.template, undivided)

    (rest, stay), (new, leave) = best_for(~side), best_for(side)
    for _ in range(rounds):
        refined = np.where(np.abs(leave - stay) > CLASH, leave > stay, side)
        if (refined == side).all() or not MIN_SIDE <= refined.sum() <= len(side) - MIN_SIDE:
            break
        side, (rest, stay), (new, leave) = refined, best_for(~refined), best_for(refined)
    fit = float(np.where(side, leave, stay).sum() - undivided.sum())
    return _Halves(side, (rest, new), fit + terms.template_cost(form.template) - terms.pair_cost(rest, new))


def _parting(site: Site, unit: Unit, form: Form, halves: _Halves) -> tuple[Divide, Part]:
    new = site.new_form(form.bank.take(halves.side), halves.templates[1])
    return Divide(unit, form, halves.side, halves.templates[0], new), Part(unit, new, site.new_unit())


def _has_woken(form: Form) -> bool:
    """Whether it has lately fired again after a long silence. A newcomer that looks like it may have taken it over."""
    gaps = np.diff(form.bank.anchors)
    longest = int(gaps.argmax()) if len(gaps) else 0
    if not _LEAST_AWAKE <= longest <= len(gaps) - _LEAST_AWAKE:
        return False
    return bool(gaps[longest] > _SILENCE * median(gaps))


def _linking(site: Site, a: F64, b: F64) -> float:
    """What two trains gain if one follows the other, over the better of being one unit's and being two units'."""
    if not (len(a) and len(b)):
        return -np.inf
    nearest = a[np.searchsorted((a[1:] + a[:-1]) / 2, b)]
    if median(np.abs(b - nearest - median(b - nearest))) > site.layout.core / 4:
        return -np.inf  # in a tremor, too, one unit follows another, but loosely
    terms = site.terms
    return terms.following(b, a) - terms.firing(b) - max(0.0, terms.joining(a, b))


def _shed(site: Site, unit: Unit, form: Form, halves: _Halves) -> Offer:
    """The lesser group may be a like unit's, which the template has learned to vary towards. Try it without them."""
    if 2 * np.count_nonzero(halves.side) > len(halves.side):
        halves = halves.exchanged()
    rest, lesser = halves.templates
    if halves.promise < _LEAST_PROMISE or rest is form.template or lesser is form.template:
        return False
    unlike = align(rest, lesser)[1]
    if not any(align(other.template, lesser)[1] < unlike for other in site.units if other is not unit):
        return False
    divide, _ = _parting(site, unit, form, halves)
    return (yield Proposal("split", (divide, Drop(unit, divide.new))))


def _trains(unit: Unit, form: Form, side: Mask) -> tuple[F64, F64]:
    """The unit's recent discharges that would stay, and those that would leave."""
    times, leaving = form.bank.anchors[-RECENT:] + form.offset, side[-RECENT:]
    of_other_forms = unit.train[(unit.train >= times[0]) & (unit.discharges["form"] != form.key)]
    return np.sort(np.append(times[~leaving], of_other_forms)), times[leaving]


def _both_fire(site: Site, form: Form, side: Mask) -> bool:
    """Whether each group has open discharges. One shape that only follows another may be drift.

    If that were split, the unit's number would stay with a shape that it no longer has.
    """
    still_open = side[form.bank.anchors >= site.start]
    return MIN_SIDE <= int(np.count_nonzero(still_open)) <= len(still_open) - MIN_SIDE


def _likeliest(site: Site, unit: Unit, form: Form, halves: _Halves) -> _Reading | None:
    """What two groups of shapes seem to be. None if they are one form."""
    terms, (mine, theirs) = site.terms, _trains(unit, form, halves.side)
    kinship = terms.kinship(*halves.templates)[1]
    unlike = kinship < 0 and len(unit.forms) == 1
    both_fire = _both_fire(site, form, halves.side)
    # Unlike shapes that keep one lag are no doublets.
    may_lead = both_fire and site.layout.preset.fibres and not unit.leader
    if unlike and may_lead and halves.promise + _linking(site, mine, theirs) > _LEAST_PROMISE:
        return "a potential and its satellite"
    as_one = min(0.0, kinship) - halves.promise
    if may_be_one(mine, theirs, site.layout.rate_hz) and not is_crowded(site, unit):
        as_one = max(as_one, kinship - choice_cost(interleaved(mine, theirs)))
    if both_fire and terms.joining(mine, theirs) + as_one < -_LEAST_PROMISE:
        return "two units"
    # Unlike shapes that their firing cannot yet tell apart each keep a template, so that it can when both fire.
    if unlike and halves.promise + kinship > _LEAST_PROMISE and _has_woken(form):
        return "two forms"
    return None


def _following_gain(site: Site, times: F64, leader: Unit) -> float:
    return site.terms.following(times, leader.train) - site.terms.firing(times)


def _changes(site: Site, unit: Unit, form: Form, halves: _Halves, reading: _Reading) -> tuple[Change, ...]:
    if reading == "a potential and its satellite" and halves.templates[0].energy < halves.templates[1].energy:
        halves = halves.exchanged()  # the larger leads, and keeps the unit's number
    if reading == "two units" and unit.leader:
        staying, leaving = (_following_gain(site, times, unit.leader) for times in _trains(unit, form, halves.side))
        if leaving > staying:
            halves = halves.exchanged()  # the one that keeps time with the leader stays its satellite
    divide, part = _parting(site, unit, form, halves)
    if reading == "two forms":
        return (divide,)
    return (divide, part) if reading == "two units" else (divide, part, Follow(part.new, unit))


def _divide(site: Site, unit: Unit, form: Form, halves: _Halves, reading: _Reading) -> Offer:
    room = make_room(site, 0.0)
    if room is None or any(drop.unit is unit for drop in room):
        return False
    return (yield Proposal("split", (*room, *_changes(site, unit, form, halves, reading))))


def _by_shape(site: Site, unit: Unit, form: Form) -> Offer:
    if (side := best_division(site, unit, form.bank, form.template)) is None:
        return False
    halves = _halves(site, form, side, _CROWDED_ROUNDS if is_crowded(site, unit) else 1)
    reading = _likeliest(site, unit, form, halves)
    if reading and (yield from _divide(site, unit, form, halves, reading)):
        return True
    return bool(site.layout.preset.shape_modes) and (yield from _shed(site, unit, form, halves))


def _by_rhythm(site: Site, unit: Unit, form: Form) -> Offer:
    """What is left when a fibre blocks looks alike in many units, and makes one train with no rhythm.

    The discharges that fill one unit's holes go to it, as a form of its own with the same template.
    """
    others = [other for other in site.units if other is not unit and other.leader is unit.leader]
    home = best_home(site, others, form.bank.anchors, form.template, _LEAST_SHARE)
    if home is None or make_room(site, 0.0) != ():
        return False
    divide, part = _parting(site, unit, form, _Halves(home.side, (form.template, form.template), home.promise))
    return (yield Proposal("split", (divide, part, Join(part.new, home.unit, home.shift))))


def _between(site: Site, unit: Unit) -> Offer:
    """The main form stays, with the unit's number."""
    terms, others = site.terms, [form for form in unit.forms if form is not unit.main_form]
    for form in sorted(others, key=lambda form: -form.bank.anchors[0]):
        taken = unit.discharges["form"] == form.key
        if taken.all() or not taken.any():
            continue
        kinship = max(terms.form_kinship(other, form)[1] for other in unit.forms if other is not form)
        joining = terms.joining(unit.train[~taken], unit.train[taken])
        if min(kinship, joining) > 0:
            continue  # shape and firing both say one unit. If two forms cost too much, that is for a merge to mend
        as_one = joining + kinship - choice_cost(taken)
        if as_one < -_LEAST_PROMISE and (yield Proposal("split", (Part(unit, form, site.new_unit()),))):
            return True
    return False


def _is_due(site: Site, unit: Unit, form: Form) -> bool:
    """Sooner, if there is a sign of a second unit."""
    if site.agenda.is_due(form, "split"):
        return True
    if not site.agenda.is_due(form, "urgent split"):
        return False
    return _has_woken(form) or is_crowded(site, unit)


def _through(site: Site, unit: Unit, form: Form) -> Offer:
    if len(form.bank) < 2 * MIN_SIDE:
        return False
    if (yield from _by_shape(site, unit, form)):
        return True
    arrhythmic = site.layout.preset.fibres and unit.firing.irregular > IRREGULAR
    return arrhythmic and (yield from _by_rhythm(site, unit, form))


def splits(site: Site) -> Proposals:
    """Each half of a form that has been divided may hold more, and is looked at afresh.

    Forms are parted as soon as their firing tells, while the discharges that must change their number are still open.
    """
    for unit in site.units:
        yield from _between(site, unit)
    for unit, form in site.forms():
        if _is_due(site, unit, form) and site.has(unit, form) and (yield from _through(site, unit, form)):
            site.agenda.reopen(form)
