"""Death: a form goes when the others explain its discharges nearly as well, so that it does not earn its cost."""

import numpy as np

from ...arrays import Records
from ...kernels import kernel
from .explanation import places_of
from .score import form_choice_cost
from .site import Site, is_due
from .unit import Form, Unit

MAX_FORMS = 40
LUCK = 2.0  # of each discharge's log odds, what comes of picking the best of many places
_LEAST_SUMS = 3
_SAMPLE = 12  # discharges on which a form's absence is tried


@kernel
def earnings(spikes: Records, form: int) -> float:
    earned = 0.0
    for k in range(len(spikes)):
        if spikes[k]["form"] == form:
            earned += max(spikes[k]["margin"] - LUCK, 0.0)
    return earned


def worth(site: Site, form: Form) -> float:
    """By the rivals that the classifier happened to try, so this is the most that it can be."""
    earned = form.credit + earnings(site.spikes, form.key)
    return earned - site.score.template_cost(form.template)


def _tried_worth(site: Site, form: Form) -> float:
    """By classifying some of its discharges again without it."""
    spikes = site.spikes_of(form)
    if not len(spikes):
        return worth(site, form)
    sample = spikes.take(np.unique(np.arange(_SAMPLE) * len(spikes) // _SAMPLE))
    spans = site.explanation.spans(places_of(sample), site.start, site.end)
    gains, spent = site.explanation.classify(site.units, spans, 2**60, without=form)
    site.budget -= spent
    return (
        form.credit - (float(gains.sum()) / len(sample) + LUCK) * len(spikes) - site.score.template_cost(form.template)
    )


def _is_chance_sum(site: Site, owner: Unit, form: Form) -> bool:
    """Whether a form's discharges fill holes in the trains of two units.

    In minutes on the skin, two units often meet at one lag. Where they cancel in part the search may miss them, and a
    template of their sum seems to earn its cost.
    """
    times = site.spikes_of(form)["position"].copy()
    established = owner.id and form is owner.main_form and form.seen >= 2 * len(times)  # if silent, it gets only sums
    if site.layout.electrode != "surface" or established or len(times) < _LEAST_SUMS:
        return False
    filled = 0
    for unit in site.units:
        train = unit.train[(unit.train >= site.start) & (unit.discharges["form"] != form.key)]
        if unit.firing.state == "tonic" and len(train) > len(times):
            filled += site.score.joining(train, times) > form_choice_cost(train, times)
    return filled >= 2


def _fails_trial(site: Site, unit: Unit, form: Form) -> bool:
    return is_due(form, "death") and (_tried_worth(site, form) < 0 or _is_chance_sum(site, unit, form))


def try_deaths(site: Site) -> bool:
    died = False
    for unit, form in sorted(site.forms(), key=lambda item: len(item[1].bank)):
        # A rhythm vouches for a unit's main form: sums and duplicates have none.
        suspect = unit.firing.irregular > 0.3 or form.template is not unit.template
        if worth(site, form) < 0 or (suspect and _fails_trial(site, unit, form)):
            site.classify(site.drop(unit, form))
            died = True
    return died


def make_room(site: Site, gain: float) -> bool:
    """At the limit, the form that is worth least gives way to a better one. Unnamed units go first."""
    forms = site.forms()
    if len(forms) < MAX_FORMS:
        return True
    silence = site.layout.samples(site.layout.preset.history_s)
    worths = [worth(site, f) / (1 + ((site.end - f.bank.anchors[-1]) / silence) ** 2) for _, f in forms]
    least = min(range(len(forms)), key=lambda k: worths[k] * (4 if forms[k][0].id else 1))
    if worths[least] > gain:
        return False
    site.classify(site.drop(*forms[least], closed=True))
    return True
