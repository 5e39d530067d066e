"""The order in which verdicts are looked at again, templates follow their units, and moves are tried."""

import numpy as np

from .birth import try_births
from .death import try_deaths
from .explanation import places_of
from .link import try_links
from .merge import try_merges
from .site import Site
from .split import try_splits

_CLOSING_ROUNDS = 3


def _follow(site: Site, always: bool) -> None:
    """A young template is made again as soon as it has more to go on, and a mature one now and then."""
    spikes, refresh = site.spikes, site.layout.samples(site.layout.preset.refresh_s)
    for _, form in site.forms():
        fresh = spikes.compress((spikes["form"] == form.key) & (spikes["anchor"] > form.fitted))
        news = len(fresh) + 3 * np.count_nonzero(~fresh["explained"] & (fresh["company"] == 0))
        if always or news > len(form.bank) / 4 * (1 + (len(form.bank) >= 128) * refresh / (site.end - form.fitted + 1)) or (news and site.end - form.fitted > refresh):
            site.refit(form, site.gather(form))


def _try_moves(site: Site) -> bool:
    return any([try_links(site), try_merges(site), try_deaths(site), try_splits(site)])


def learn(site: Site, since: float) -> None:
    """Take in the verdicts from `since` on."""
    site.classify(site.doubts(since, site.end))
    _follow(site, always=False)
    try_births(site)
    if _try_moves(site):
        try_deaths(site)


def close(site: Site) -> None:
    """The last pass over a site, with its final templates. It goes on for as long as moves are accepted."""
    site.recount()
    for attempt in range(_CLOSING_ROUNDS):
        _follow(site, always=True)
        forms = [form for _, form in site.forms()]
        site.classify(site.doubts(site.start, site.end) if attempt else places_of(site.spikes), site.claims(*forms))
        for form in forms:
            form.examined.clear()
        if attempt == _CLOSING_ROUNDS - 1 or not any([try_births(site), _try_moves(site)]):
            break
