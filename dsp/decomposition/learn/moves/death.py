"""Death: a form goes when the others explain its discharges nearly as well, so that it does not earn its cost."""

import numpy as np

from ....arrays import Records
from ....kernels import kernel
from ...trains.firing import LATE
from ..changes import Drop, Proposal, Proposals
from ..evidence import is_suspect
from ..explanation import places_of
from ..site import NO_LIMIT, Site
from ..terms import LUCK
from ..unit import Form, Unit

MAX_FORMS = 40
_FIRST, _SAMPLE = 3, 12  # discharges on which a form's absence is tried: at first, and if that leaves a doubt
_FIRST_ERROR = 10.0  # log odds a discharge
_FILLING = 8.0  # log odds a discharge: what that trial misses, if its discharges would fill the holes in another train
_HOLES = 0.1  # of its intervals: with more, a train may be a part of another
_NAMED = 4  # times as much as an unnamed form, a named one is worth at the limit: its number has been published


@kernel
def earnings(spikes: Records, form: int) -> float:
    earned = 0.0
    for k in range(len(spikes)):
        if spikes[k]["form"] == form:
            earned += max(spikes[k]["margin"] - LUCK, 0.0)
    return earned


def _standing(site: Site, unit: Unit, form: Form) -> float:
    """What a form is worth without its open discharges."""
    return form.credit + unit.prominence * (len(unit.forms) == 1) - site.terms.template_cost(form.template)


def _worth(site: Site, unit: Unit, form: Form) -> float:
    """By the rivals that the classifier happened to try, so this is about the most that it can be."""
    return _standing(site, unit, form) + earnings(unit.discharges[len(unit.train) - unit.still_open :], form.key)


def _loss_without(site: Site, form: Form, spikes: Records) -> float:
    """What the score would lose if these discharges had to do without their form."""
    spans = site.explanation.spans(places_of(spikes), site.start, site.end)
    outcome = site.explanation.classify(site.units, spans, NO_LIMIT, without=form)
    site.agenda.budget -= outcome.spent
    return -float(outcome.gains.sum())


def _can_be_replaced(site: Site, unit: Unit, form: Form) -> bool:
    """By a sample of its discharges. The first few show most forms to be far from it."""
    spikes, standing = site.spikes_of(form), _standing(site, unit, form)
    if not len(spikes):
        return standing < 0
    # The form is in deficit if it saves each of its discharges less than this.
    needed = LUCK - standing / len(spikes) + (_FILLING if site.layout.preset.fibres else 0.0)
    sample = spikes.take(np.unique(np.arange(_SAMPLE) * len(spikes) // _SAMPLE))
    first = np.zeros(len(sample), bool)
    first[np.arange(_FIRST) * len(sample) // _FIRST] = True
    loss = _loss_without(site, form, sample.compress(first))
    if loss / np.count_nonzero(first) > needed + _FIRST_ERROR:
        return False
    loss += _loss_without(site, form, sample.compress(~first))
    return loss / len(sample) < needed


def _has_holes(unit: Unit) -> bool:
    late = np.diff(unit.train) > LATE * unit.firing.pauses[1:]
    return bool(np.count_nonzero(late) > _HOLES * len(late))


def _is_worth_trying(site: Site, unit: Unit, form: Form) -> bool:
    agenda, preset = site.agenda, site.layout.preset
    if _worth(site, unit, form) < 0:
        if site.end < agenda.spared.get(form, 0):
            return False
        agenda.spared[form] = site.end + 2 * site.layout.samples(preset.refresh_s)
        return True
    doubted = is_suspect(unit, form) or (preset.fibres and _has_holes(unit))
    return doubted and agenda.is_due(form, "death") and _can_be_replaced(site, unit, form)


def deaths(site: Site) -> Proposals:
    for unit, form in sorted(site.forms(), key=lambda item: len(item[1].bank)):
        if site.has(unit, form) and _is_worth_trying(site, unit, form):
            yield Proposal("death", (Drop(unit, form),))


def impostors(site: Site) -> Proposals:
    """The forms that have turned out to be sums, or to be no muscle's in a unit that has others."""
    for unit, form in site.forms():
        if form.chance_sum or (form.foreign and form is not unit.main_form):
            yield Proposal("death", (Drop(unit, form),))


def make_room(site: Site, promise: float) -> tuple[Drop, ...] | None:
    """What must go with a new form: at the limit, the least of the others is closed. None if that is worth more."""
    forms = site.forms()
    if len(forms) < MAX_FORMS:
        return ()
    silence = site.layout.samples(site.layout.preset.history_s)
    worths = [_worth(site, u, f) / (1 + ((site.end - f.bank.anchors[-1]) / silence) ** 2) for u, f in forms]
    least = min(range(len(forms)), key=lambda k: worths[k] * (_NAMED if forms[k][0].id else 1))
    return (Drop(*forms[least], closed=True),) if worths[least] <= promise else None
