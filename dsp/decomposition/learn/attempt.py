"""The one place where a proposal is applied, scored, and kept or rolled back."""

import operator
from dataclasses import fields
from typing import Any

from .changes import Proposal, Proposals
from .places import claims
from .score import score_of
from .site import Site
from .unit import Form, Unit

_FIELDS: dict[type, tuple[str, ...]] = {
    Site: ("units", "departures", "closed_credit"),
    Unit: tuple(field.name for field in fields(Unit)),
    Form: tuple(field.name for field in fields(Form)),
}
_READ = {kind: operator.attrgetter(*names) for kind, names in _FIELDS.items()}


def _remember(site: Site) -> list[tuple[Any, tuple]]:
    """References are enough, as a change replaces what it changes."""
    owners = [site, *site.units, *(form for _, form in site.forms())]
    return [(owner, _READ[type(owner)](owner)) for owner in owners]


def _put_back(remembered: list[tuple[Any, tuple]]) -> None:
    for owner, values in remembered:
        for name, value in zip(_FIELDS[type(owner)], values, strict=True):
            setattr(owner, name, value)


def attempt(site: Site, proposal: Proposal) -> list[Form] | None:
    """Keep a proposal if it raises the score, and return the forms that it made or changed.

    Otherwise the site is as it was, but for the budget that has been spent.
    """
    before, remembered = score_of(site), _remember(site)
    site.explanation.hold()
    opened = [change.apply(site) for change in proposal.changes]
    forms = [form for _, form in site.forms() if any(form in each.forms for each in opened)]
    site.recount()
    site.classify(*(each.places for each in opened), claims(site, *forms), in_full=True)
    site.classify(*(each.vacated for each in opened), in_full=True)
    kept = score_of(site) > before
    site.explanation.release(restore=not kept)
    if not kept:
        _put_back(remembered)
    return forms if kept else None


def run(site: Site, proposals: Proposals) -> bool:
    """Attempt each proposal of a move. Says whether any was kept."""
    any_kept, proposal = False, next(proposals, None)
    while proposal:
        forms = attempt(site, proposal)
        for form in forms or ():  # it now has its discharges from the whole open stretch to learn from
            site.refit(form, site.gather(form))
        any_kept |= forms is not None
        try:
            proposal = proposals.send(forms is not None)
        except StopIteration:
            break
    return any_kept
