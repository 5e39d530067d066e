"""What the trains of a site show about each other. It is noted before the moves, and their priors go by it."""

import itertools

from ..trains.firing import STEADY, may_be_one
from .site import Site
from .terms import choice_cost, interleaved
from .unit import HISTORY, RECENT, Form, Unit

_LEAST_SUMS = 3  # discharges
_UNLIKE = -5.0  # log odds of kinship. A unit's shapes at rest and in an effort may be somewhat against it too


def is_suspect(unit: Unit, form: Form) -> bool:
    """A rhythm vouches for a unit's main form: sums and duplicates have none."""
    return unit.firing.irregular > STEADY or form.template is not unit.template


def _is_chance_sum(site: Site, owner: Unit, form: Form) -> bool:
    """Whether a form's discharges fill holes in the trains of two units.

    In minutes on the skin, two units often meet at one lag, and a template of their sum seems to earn its cost:
    where they cancel in part, the search may not try the two of them.
    """
    times, terms = site.spikes_of(form)["position"].copy(), site.terms
    established = owner.id and form is owner.main_form and form.seen >= 2 * len(times)  # if silent, it gets only sums
    if established or len(times) < _LEAST_SUMS:
        return False
    filled = 0
    for unit in site.units:
        train = unit.train[(unit.train >= site.start) & (unit.discharges["form"] != form.key)]
        if unit.firing.state == "tonic" and len(train) > len(times):
            filled += terms.joining(train, times) > choice_cost(interleaved(train, times))
    return filled >= 2


def _have_clashed(site: Site, a: Unit, b: Unit) -> bool:
    """Two long, steady trains that clash are two units, whatever their templates later come to.

    Times before zero are a checkpoint's, which does not keep how trains lay against each other.
    """
    if not all(len(unit.train) >= HISTORY and unit.train[0] >= 0 and unit.firing.irregular < STEADY for unit in (a, b)):
        return False
    return not may_be_one(a.train, b.train, site.layout.rate_hz)


def _have_stayed_unlike(site: Site, a: Unit, b: Unit) -> bool:
    """On the skin, two units of unlike shapes are two once they have outlasted the stretch in which they were born.

    The score remembers few discharges. Over days, a moment comes when those of any two units would pass for one's.
    """
    if not site.layout.preset.unsteady or max(a.born, b.born) >= site.start:
        return False
    return site.terms.form_kinship(a.main_form, b.main_form)[1] < _UNLIKE


def _note_apart(site: Site) -> None:
    known = {unit.id: unit for unit in site.units if unit.id and len(unit.train) >= RECENT}
    for (first, a), (second, b) in itertools.combinations(known.items(), 2):
        if second not in a.apart_from and (_have_clashed(site, a, b) or _have_stayed_unlike(site, a, b)):
            a.apart_from, b.apart_from = a.apart_from | {second}, b.apart_from | {first}


def note_evidence(site: Site) -> None:
    _note_apart(site)
    if not site.layout.preset.unsteady:
        return
    for unit, form in site.forms():
        if is_suspect(unit, form) and site.agenda.is_due(form, "sums"):
            form.chance_sum = _is_chance_sum(site, unit, form)
