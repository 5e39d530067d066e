"""The order in which verdicts are looked at again, templates follow their units, and moves are tried."""

import numpy as np

from ...arrays import F64, Records, is_among, is_near
from ...kernels import kernel
from ..classify.workspace import THOROUGH, USUAL
from .attempt import run
from .evidence import note_evidence
from .explanation import places_of
from .moves.birth import births
from .moves.death import deaths, impostors
from .moves.exchange import exchanges
from .moves.link import links
from .moves.lone import LONE_S, lone_births
from .moves.merge import merges
from .moves.split import splits
from .places import claims, doubts, is_doubtful, unvouched
from .site import Site
from .unit import HISTORY, RECENT, Form

_MOVES = (impostors, links, merges, deaths, splits, exchanges)
_CLOSING_ROUNDS = 4
_UNSETTLING = 0.1  # of a form's discharges, gained or lost in one such round
_ODD_NEWS = 3  # a discharge that does not fit says as much as so many that do
_STEADY = 0.1  # of its new discharges, the most that are odd while a template serves
_YOUNG_NEWS = 0.25  # of a young form's bank, the news that its template is made again for


@kernel
def _news(spikes: Records, form: int, since: float) -> tuple[int, int]:
    """A form's discharges since a time, and those of them that were alone and still did not fit."""
    fresh = odd = 0
    for k in range(len(spikes)):
        if spikes[k]["form"] == form and spikes[k]["anchor"] > since:
            fresh, odd = fresh + 1, odd + (spikes[k]["company"] == 0 and not spikes[k]["explained"])
    return fresh, odd


def _doubts_of(site: Site, forms: list[Form]) -> F64:
    spikes = site.spikes
    theirs = is_among(spikes["form"], [form.key for form in forms])
    return places_of(spikes.compress(theirs & is_doubtful(spikes)))


def _follow(site: Site) -> None:
    """A young template is made again as soon as it has more to go on, and a mature one now and then.

    Each time a young one has learned much, its doubtful discharges are looked at again.
    """
    spikes, refresh, wiser = site.spikes, site.layout.samples(site.layout.preset.refresh_s), []
    for _, form in site.forms():
        fresh, odd = _news(spikes, form.key, float(form.fitted))
        news, waited = fresh + _ODD_NEWS * odd, (site.end - form.fitted) / refresh
        steady = len(form.bank) >= RECENT and odd < _STEADY * fresh  # its template has served, and can wait
        if (news and waited > 1 + steady) or (news > _YOUNG_NEWS * len(form.bank) and len(form.bank) < RECENT):
            site.refit(form, site.gather(form))
            if form.seen < HISTORY and site.agenda.is_due(form, "doubts"):
                wiser.append(form)
    if wiser:
        site.classify(_doubts_of(site, wiser))


def _try_moves(site: Site) -> bool:
    note_evidence(site)
    return any([run(site, move(site)) for move in _MOVES])


def learn(site: Site, since: float) -> None:
    """Take in the verdicts from `since` on."""
    wait = site.layout.samples(LONE_S)
    site.classify(doubts(site, since, site.end), unvouched(site, since))
    _follow(site)
    run(site, births(site))
    run(site, lone_births(site, since - wait, site.end - wait))
    if _try_moves(site):
        run(site, deaths(site))


def _look_again(site: Site, forms: list[Form], places: F64, effort: int = USUAL) -> None:
    """With these forms' templates made anew."""
    for form in forms:
        site.refit(form, site.gather(form))
    site.classify(places, claims(site, *forms), effort=effort)
    site.agenda.reopen(*forms)


def _anchors_by_form(site: Site) -> dict[Form, F64]:
    return {form: site.spikes_of(form)["anchor"] for _, form in site.forms()}


def _unsettled(site: Site, before: dict[Form, F64]) -> list[Form]:
    """The forms that are new, or that have gained or lost enough discharges for a move to be worth trying again."""
    forms = []
    for form, now in _anchors_by_form(site).items():
        earlier = before.get(form, now[:0])
        kept = np.count_nonzero(is_near(now, earlier, site.layout.core))
        if len(earlier) + len(now) - 2 * kept > _UNSETTLING * len(now):
            forms.append(form)
    return forms


def close(site: Site) -> None:
    """The last pass over a site. It goes on for as long as moves are kept, and ends with a thorough search."""
    site.recount()
    run(site, lone_births(site, site.end - site.layout.samples(LONE_S), site.end))
    forms, places = [form for _, form in site.forms()], places_of(site.spikes)
    for _ in range(_CLOSING_ROUNDS):
        _look_again(site, forms, places)
        before = _anchors_by_form(site)
        if not any([run(site, births(site)), _try_moves(site)]):
            break
        forms = _unsettled(site, before)
        places = _doubts_of(site, forms)
    _look_again(site, [form for _, form in site.forms()], doubts(site, site.start, site.end), THOROUGH)
    run(site, merges(site))
