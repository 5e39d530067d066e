"""Merge: two trains become one unit, with one pooled template or with a form for each."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import F64, join_records, sort_records
from ...kernels import kernel
from .birth import MIN_MEMBERS
from .delays import delayed
from .score import form_choice_cost, forms_odds
from .site import Departure, Site, is_due
from .template import Template
from .unit import HISTORY, Bank, Form, Unit

_CLASH_S = 0.03
_MAX_FORMS = 4  # of one unit


class Pooled(NamedTuple):
    gain: float  # over two templates, by shape and cost
    bank: Bank
    template: Template


class Home(NamedTuple):
    gain: float
    unit: Unit | None


@kernel
def _clashes(a: F64, b: F64, reach: float) -> int:
    """Discharges of `a` with one of `b` within reach."""
    count = j = 0
    for time in a:
        while j < len(b) and b[j] < time - reach:
            j += 1
        count += j < len(b) and b[j] < time + reach
    return count


def may_be_one(a: F64, b: F64, rate_hz: float) -> bool:
    """Whether two trains keep out of each other's way, as one unit's discharges do."""
    fewer = min(len(a), len(b))
    return fewer > 0 and _clashes(a, b, _CLASH_S * rate_hz) <= 1 + 0.3 * fewer


def _pool(site: Site, a: Form, b: Form, delay: float) -> Pooled:
    score = site.score
    moved = replace(b.bank, anchors=b.bank.anchors - delay, windows=delayed(b.bank.windows, delay))
    # A form that was learned while a lead was off takes that channel from the other.
    for channel in np.flatnonzero(~b.template.mean.any(axis=0)).tolist():
        moved.windows[:, :, channel] = a.template.mean[:, channel]
    bank = a.bank.joined(moved)
    for channel in np.flatnonzero(~a.template.mean.any(axis=0)).tolist():
        bank.windows[np.isin(bank.anchors, a.bank.anchors), :, channel] = moved.windows[:, :, channel].mean(axis=0)
    template = bank.template(site.layout)
    together = score.shapes(template, bank).sum() - score.template_cost(template)
    theirs = moved.template(site.layout)  # on the same windows, so that the two sums can be compared
    apart = (
        score.shapes(a.template, a.bank).sum() + score.shapes(theirs, moved).sum() - score.pair_cost(a.template, theirs)
    )
    return Pooled(float(together - apart), bank, template)


def _lacks_a_lead(form: Form) -> bool:
    return not form.template.mean.any(axis=0).all()


def _closest(site: Site, a: Unit, b: Unit) -> tuple[float, float, Form, Form]:
    """The two forms that are most alike, with their kinship and the delay that aligns them."""
    # A form that was learned while a lead was off will take that channel from its partner, which must be no stray.
    mine, theirs = ([x.main_form] if any(map(_lacks_a_lead, y.forms)) else x.forms for x, y in ((a, b), (b, a)))
    pairs = [(odds, delay, f, g) for f in mine for g in theirs for delay, odds in [site.kinship(f, g)]]
    return max(pairs, key=lambda pair: (pair[0], len(pair[2].bank) + len(pair[3].bank)))


def best_home(site: Site, unit: Unit, train: F64, template: Template) -> Home:
    """The other unit that would gain most by taking some of this one's discharges as a form of its own."""
    score, best = site.score, Home(0.0, None)
    for other in site.units:
        if other is not unit and other.leader is unit.leader and may_be_one(train, other.train, site.layout.rate_hz):
            gain = score.joining(other.train, train) - form_choice_cost(other.train, train)
            gain += max(score.kinship(form.template, template)[1] for form in other.forms)
            best = Home(gain, other) if gain > best.gain else best
    return best


def _absorb(site: Site, unit: Unit, a: Form, b: Form, delay: float, pooled: Pooled) -> None:
    site.relabel(site.held_by(b), unit, a, -delay)
    unit.settled["form"][unit.settled["form"] == b.key] = a.key
    unit.forms.remove(b)
    a.credit += b.credit
    site.refit(a, pooled.bank, pooled.template)


def _note_apart(a: Unit, b: Unit) -> None:
    """Two long, steady trains that clash are two units, whatever their templates later come to.

    Times before zero are a checkpoint's, which does not keep how trains lay against each other.
    """
    steady = (len(unit.train) >= HISTORY and unit.train[0] >= 0 and unit.firing.irregular < 0.3 for unit in (a, b))
    if a.id and b.id and all(steady):
        a.apart_from.add(b.id)
        b.apart_from.add(a.id)


def _close_strayed(site: Site, a: Unit, b: Unit) -> None:
    """One's template has strayed onto the other's potentials. A merge would mix their pasts, so it is closed."""
    strayed = min((a, b), key=lambda unit: len(unit.train) - int(unit.train.searchsorted(site.start)))
    site.classify(*(site.drop(strayed, form, closed=True) for form in list(strayed.forms)))


def try_merge(site: Site, a: Unit, b: Unit) -> bool:
    score, fewer = site.score, min(len(a.train), len(b.train))
    if not may_be_one(a.train, b.train, site.layout.rate_hz):
        _note_apart(a, b)
        return False
    kinship, delay, mine, theirs = _closest(site, a, b)
    shift = mine.offset - theirs.offset - delay
    joining = score.joining(a.train, b.train + shift)
    if joining + kinship < 0 or (fewer < MIN_MEMBERS and kinship < 0 and (a.lone or b.lone)):
        return False
    as_forms = joining + forms_odds(kinship, a.train, b.train + shift, (mine.template, theirs.template))
    pooled = _pool(site, mine, theirs, delay)
    as_one = joining + min(0.0, kinship) + pooled.gain
    if len(a.forms) + len(b.forms) > _MAX_FORMS:
        as_one, as_forms = max(as_one, as_forms), -np.inf
    if max(as_one, as_forms) <= 0:
        return False
    if b.id in a.apart_from:
        if as_one > 0:
            _close_strayed(site, a, b)
        return as_one > 0
    for form in b.forms:
        form.offset += shift
        site.relabel(site.held_by(form), a, form)
    b.settled["position"] += shift
    a.settled = sort_records(join_records(a.settled, b.settled), "position")
    a.tally, a.apart_from = a.tally + b.tally, a.apart_from | b.apart_from
    a.forms, a.born = a.forms + b.forms, min(a.born, b.born)
    site.depart(Departure(b, a, shift))
    if as_one > as_forms:
        _absorb(site, a, mine, theirs, delay, pooled)
    site.recount()
    site.classify(site.claims(mine))
    return True


def _try_forms(site: Site, unit: Unit, a: Form, b: Form) -> bool:
    if _lacks_a_lead(a) != _lacks_a_lead(b) and unit.main_form not in (a, b):
        return False
    delay = site.score.kinship(a.template, b.template)[0]
    pooled = _pool(site, a, b, delay)
    if pooled.gain + form_choice_cost(a.bank.anchors, b.bank.anchors) <= 0:
        return False
    _absorb(site, unit, a, b, delay, pooled)
    site.recount()
    return True


def try_merges(site: Site) -> bool:
    """The unit that was named first keeps its number."""
    due, merged = [form for _, form in site.forms() if is_due(form, "merge")], False
    ranked = sorted(site.units, key=lambda unit: (unit.id or np.inf, -len(unit.train), unit.key))
    for a, b in itertools.combinations(ranked, 2):
        if any(form in due for form in a.forms + b.forms) and a in site.units and b in site.units:
            merged |= a.leader is b.leader and bool(a.foreign) == bool(b.foreign) and try_merge(site, a, b)
    for unit in site.units:
        for a, b in itertools.combinations(sorted(unit.forms, key=lambda form: -len(form.bank)), 2):
            if (a in due or b in due) and a in unit.forms and b in unit.forms:
                merged |= _try_forms(site, unit, a, b)
    return merged
