"""Merge: two trains become one unit, with one pooled template or with a form for each."""

import itertools
from typing import NamedTuple

import numpy as np

from ...trains.firing import may_be_one
from ..background import ALL_ON
from ..changes import Drop, Join, Pool, Proposal, Proposals
from ..site import Site
from ..terms import choice_cost, interleaved
from ..unit import Form, Unit
from .unexplained import MIN_MEMBERS

_MAX_FORMS = 4  # of one unit; with more, anything that comes while it is silent could join it
# Times the energy. Pooled with a far smaller one, a shape would hide cheaply among the template's changes.
_DWARFING = 8.0
_KNOWN = 20  # discharges; two such shapes that are unlike will not gain by being pooled


class _Pooling(NamedTuple):
    promise: float  # over two templates, by shape and cost
    change: Pool


def _pooling(site: Site, unit: Unit, a: Form, b: Form, delay: float) -> _Pooling:
    terms = site.terms
    moved = b.bank.moved(delay)
    # A form that was learned while a lead was off takes that channel from the other.
    if (channel := b.template.blind) != ALL_ON:
        moved.windows[:, :, channel] = a.template.mean[:, channel]
    bank = a.bank.joined(moved)
    if (channel := a.template.blind) != ALL_ON:
        bank.windows[np.isin(bank.anchors, a.bank.anchors), :, channel] = moved.windows[:, :, channel].mean(axis=0)
    template = bank.template(site.layout)
    together = terms.shapes(template, bank).sum() - terms.template_cost(template)
    theirs = moved.template(site.layout)  # on the same windows, so that the two sums can be compared
    apart = terms.shapes(a.template, a.bank).sum() + terms.shapes(theirs, moved).sum()
    apart -= terms.pair_cost(a.template, theirs)
    return _Pooling(float(together - apart), Pool(unit, a, b, delay, (moved, theirs), (bank, template)))


def _is_blind(form: Form) -> bool:
    return form.template.blind != ALL_ON


def _closest(site: Site, a: Unit, b: Unit) -> tuple[float, float, Form, Form]:
    """The two forms that are most alike, with their kinship and the delay that aligns them."""
    # A form that was learned while a lead was off will take that channel from its partner, which must be no stray.
    mine, theirs = ([x.main_form] if any(map(_is_blind, y.forms)) else x.forms for x, y in ((a, b), (b, a)))
    pairs = [(odds, delay, f, g) for f in mine for g in theirs for delay, odds in [site.terms.form_kinship(f, g)]]
    return max(pairs, key=lambda pair: (pair[0], len(pair[2].bank) + len(pair[3].bank)))


def _of_strayed(site: Site, a: Unit, b: Unit) -> list[Proposal]:
    """Of two that are known to be two. If one template now serves both, one has strayed onto the other's potentials.

    A merge would mix their pasts, so the one that gets fewer discharges is closed. Only shapes can show it: any two
    sporadic trains are likelier as one.
    """
    delay, kinship = site.terms.form_kinship(a.main_form, b.main_form)
    if kinship < 0 or _pooling(site, a, a.main_form, b.main_form, delay).promise < 0:
        return []
    strayed = min((a, b), key=lambda unit: unit.still_open)
    return [Proposal("death", tuple(Drop(strayed, form, closed=True) for form in strayed.forms))]


def _may_join(site: Site, a: Unit, b: Unit) -> bool:
    of_one_sort = a.leader is b.leader and bool(a.foreign) == bool(b.foreign)
    return of_one_sort and may_be_one(a.train, b.train, site.layout.rate_hz)


def _of_units(site: Site, a: Unit, b: Unit) -> list[Proposal]:
    """The ways in which `b` might join `a`, the most promising first."""
    if b.id in a.apart_from:
        return _of_strayed(site, a, b)
    kinship, delay, mine, theirs = _closest(site, a, b)
    shift = mine.offset - theirs.offset - delay
    joining = site.terms.joining(a.train, b.train + shift)
    lone = min(len(a.train), len(b.train)) < MIN_MEMBERS and (a.prominence or b.prominence)
    if joining + kinship < 0 or (lone and kinship < 0):
        return []
    as_forms = joining + kinship - choice_cost(interleaved(a.train, b.train + shift))
    if max(kinship, as_forms) < 0 and min(len(mine.bank), len(theirs.bank)) >= _KNOWN:
        return []
    has_room = len(a.forms) + len(b.forms) <= _MAX_FORMS and not a.foreign
    smaller, larger = sorted(form.template.energy for form in (mine, theirs))
    if kinship < 0 and larger > _DWARFING * smaller:
        return [Proposal("merge", (Join(b, a, shift),))] if as_forms > 0 and has_room else []
    join, pooling = Join(b, a, shift), _pooling(site, a, mine, theirs, delay)
    as_one = joining + min(0.0, kinship) + pooling.promise
    if not has_room:
        as_one, as_forms = max(as_one, as_forms), -np.inf
    ways = sorted([(as_one, (join, pooling.change)), (as_forms, (join,))], key=lambda way: -way[0])
    return [Proposal("merge", changes) for promise, changes in ways if promise > 0]


def _of_forms(site: Site, unit: Unit, a: Form, b: Form) -> Proposal | None:
    if _is_blind(a) != _is_blind(b) and unit.main_form not in (a, b):
        return None
    pooling = _pooling(site, unit, a, b, site.terms.kinship(a.template, b.template)[0])
    promise = pooling.promise + choice_cost(interleaved(a.bank.anchors, b.bank.anchors))
    return Proposal("merge", (pooling.change,)) if promise > 0 else None


def _has_kin(site: Site, unit: Unit, others: list[Unit]) -> bool:
    return any(_may_join(site, other, unit) and _closest(site, other, unit)[0] > 0 for other in others)


def _pairs(site: Site, due: set[Form]) -> list[tuple[Unit, Unit]]:
    """Of units that may be one, the likest first. The first of each was named first, and keeps its number.

    Any train fits into a silence, so one that has some unit's shape is not offered to an unlike unit.
    """
    ranked = sorted(site.units, key=lambda unit: (unit.id or np.inf, -len(unit.train), unit.key))
    pairs: dict[tuple[Unit, Unit], float] = {}
    for rank, b in enumerate(ranked):
        hosts = [a for a in ranked[:rank] if not due.isdisjoint(a.forms + b.forms) and _may_join(site, a, b)]
        for a in hosts:
            kinship = _closest(site, a, b)[0]
            if kinship > 0 or not _has_kin(site, b, ranked[:rank]):
                pairs[a, b] = kinship
    return sorted(pairs, key=lambda pair: -pairs[pair])


def merges(site: Site) -> Proposals:
    due = {form for _, form in site.forms() if site.agenda.is_due(form, "merge")}
    for a, b in _pairs(site, due):
        if a in site.units and b in site.units and _may_join(site, a, b):
            for proposal in _of_units(site, a, b):
                if (yield proposal):
                    break
    for unit in site.units:
        for a, b in itertools.combinations(sorted(unit.forms, key=lambda form: -len(form.bank)), 2):
            present = a in unit.forms and b in unit.forms
            if (a in due or b in due) and present and (proposal := _of_forms(site, unit, a, b)):
                yield proposal
