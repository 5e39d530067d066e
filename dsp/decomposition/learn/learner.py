"""The order in which verdicts are looked at again, templates follow their units, and moves are tried."""

from ...arrays import Records
from ...kernels import kernel
from .birth import try_births
from .death import try_deaths
from .explanation import places_of
from .link import try_links
from .lone import LONE_S, try_lone_births
from .merge import try_merges
from .site import Site, is_doubtful, is_due
from .split import try_splits
from .unit import HISTORY, RECENT

_CLOSING_ROUNDS = 3


@kernel
def _news(spikes: Records, form: int, since: float) -> tuple[int, int]:
    """A form's discharges since a time, and those of them that were alone and still did not fit."""
    fresh = odd = 0
    for k in range(len(spikes)):
        if spikes[k]["form"] == form and spikes[k]["anchor"] > since:
            fresh, odd = fresh + 1, odd + (spikes[k]["company"] == 0 and not spikes[k]["explained"])
    return fresh, odd


def _follow(site: Site, always: bool) -> None:
    """A young template is made again as soon as it has more to go on, and a mature one now and then.

    Each time a young one has learned much, its doubtful discharges are looked at again.
    """
    spikes, refresh = site.spikes, site.layout.samples(site.layout.preset.refresh_s)
    places = [places_of(spikes[:0])]
    for _, form in site.forms():
        fresh, odd = _news(spikes, form.key, float(form.fitted))
        news, waited = fresh + 3 * odd, (site.end - form.fitted) / refresh
        steady = len(form.bank) >= RECENT and odd < fresh / 10  # its template has served, and can wait
        if always or (news and waited > 1 + steady) or (news > len(form.bank) / 4 and len(form.bank) < RECENT):
            site.refit(form, site.gather(form))
            if not always and form.seen < HISTORY and is_due(form, "doubts"):
                places.append(places_of(spikes.compress((spikes["form"] == form.key) & is_doubtful(spikes))))
    site.classify(*places)


def _try_moves(site: Site) -> bool:
    return any([try_links(site), try_merges(site), try_deaths(site), try_splits(site)])


def learn(site: Site, since: float) -> None:
    """Take in the verdicts from `since` on."""
    site.classify(site.doubts(since, site.end), site.unvouched(since))
    _follow(site, always=False)
    try_births(site)
    try_lone_births(site, since - site.layout.samples(LONE_S), site.end - site.layout.samples(LONE_S))
    if _try_moves(site):
        try_deaths(site)


def close(site: Site) -> None:
    """The last pass over a site, with its final templates. It goes on for as long as moves are accepted."""
    site.recount()
    try_lone_births(site, site.end - site.layout.samples(LONE_S), site.end)
    for attempt in range(_CLOSING_ROUNDS):
        _follow(site, always=True)
        forms = [form for _, form in site.forms()]
        site.classify(site.doubts(site.start, site.end) if attempt else places_of(site.spikes), site.claims(*forms))
        for form in forms:
            form.examined.clear()
        site.locks.clear()
        if attempt == _CLOSING_ROUNDS - 1:
            try_merges(site)
        elif not any([try_births(site), _try_moves(site)]):
            break
