"""Death: a form goes when the others explain its discharges nearly as well, so that it does not earn its cost."""

import numpy as np

from .explanation import places_of
from .site import Site, is_due
from .unit import Form

MAX_FORMS = 40
_SAMPLE = 12  # discharges on which a form's absence is tried


def _worth(site: Site, form: Form) -> float:
    """By the rivals that the classifier happened to try, so this is the most that it can be."""
    earned = form.credit + float(np.maximum(site.spikes_of(form)["margin"], 0).sum())
    return earned - site.score.template_cost(form.template)


def _tried_worth(site: Site, form: Form) -> float:
    """By classifying some of its discharges again without it."""
    spikes = site.spikes_of(form)
    if not len(spikes):
        return _worth(site, form)
    sample = spikes.take(np.unique(np.arange(_SAMPLE) * len(spikes) // _SAMPLE))
    spans = site.explanation.spans(places_of(sample), site.start, site.end)
    gains, spent = site.explanation.classify(site.units, spans, 2**60, without=form)
    site.budget -= spent
    return form.credit - float(gains.sum()) * len(spikes) / len(sample) - site.score.template_cost(form.template)


def try_deaths(site: Site) -> bool:
    died = False
    for unit, form in sorted(site.forms(), key=lambda item: len(item[1].bank)):
        # A rhythm vouches for a unit's main form: sums and duplicates have none.
        suspect = unit.firing.irregular > 0.3 or form.template is not unit.template
        if _worth(site, form) < 0 or (suspect and is_due(form, "death") and _tried_worth(site, form) < 0):
            site.classify(site.drop(unit, form))
            died = True
    return died


def make_room(site: Site, worth: float) -> bool:
    """At the limit, the form that is worth least gives way to a better one. Unnamed units go first."""
    forms = site.forms()
    if len(forms) < MAX_FORMS:
        return True
    silence = site.layout.samples(site.layout.preset.history_s)
    worths = [_worth(site, f) / (1 + ((site.end - f.bank.anchors[-1]) / silence) ** 2) for _, f in forms]
    least = min(range(len(forms)), key=lambda k: worths[k] * (4 if forms[k][0].id else 1))
    if worths[least] > worth:
        return False
    site.classify(site.drop(*forms[least], closed=True))
    return True
