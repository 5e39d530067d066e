"""The one score: how well a site's units explain its signal, as a log posterior. `attempt.py` keeps what raises it."""

import numpy as np

from ..classify.model import NO_UNIT
from .site import Site
from .terms import LUCK, Terms, choice_cost
from .unit import Unit

_IMPOSTOR = 1e6  # log odds against a form that is known to be no unit's, however well it fits


def score_of(site: Site) -> float:
    explanation, terms = site.explanation, site.terms
    spikes = explanation.spikes
    residual = terms.stretch(explanation.residual.samples, explanation.whole.samples, *explanation.levels())
    deformation = float(spikes["cost"].sum(dtype=float))
    luck = LUCK * int(np.count_nonzero(spikes["form"] != NO_UNIT))
    return (
        residual - deformation - luck + site.closed_credit + sum(_unit_score(unit, site, terms) for unit in site.units)
    )


def _unit_score(unit: Unit, site: Site, terms: Terms) -> float:
    train = unit.whole("position")
    firing = terms.following(train, unit.leader.whole("position")) if unit.leader else terms.firing(train)
    # The signal of the settled discharges is gone, and each form's credit stands for it. That has their times in it.
    past = sum(form.credit for form in unit.forms) - float(unit.settled["timing"].sum(dtype=float))
    templates = sum(terms.template_cost(form.template) for form in unit.forms)
    twinned = ((form, form.twin) for form in unit.forms if form.twin and site.has_form(form.twin))
    templates -= sum(terms.saving(form.template, twin.template) for form, twin in twinned)
    priors = _forms_prior(unit, terms) + unit.prominence - _IMPOSTOR * sum(form.chance_sum for form in unit.forms)
    return firing + past - templates + priors


def _forms_prior(unit: Unit, terms: Terms) -> float:
    """Each form after the main one is held to the likest of those before it."""
    if len(unit.forms) == 1:
        return 0.0
    forms, odds = sorted(unit.forms, key=lambda form: -form.seen), 0.0
    taken = unit.whole("form")
    while len(forms) > 1:
        form = forms.pop()
        kinship = max(terms.form_kinship(other, form)[1] for other in forms)
        odds += kinship - choice_cost(taken == form.key) - _IMPOSTOR * bool(form.foreign)
        taken = taken[taken != form.key]
    return odds
