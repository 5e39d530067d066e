"""Exchange: two like units sort their discharges anew.

If each train has changed over to the other unit here and there, both templates are the same mixture. Both trains look
regular, no single verdict gains by changing, and neither a merge nor a split would help.
"""

import itertools

import numpy as np

from ..changes import Exchange, Proposal, Proposals, Share
from ..site import Site
from ..terms import interleaved
from ..unit import Unit
from .groups import MIN_SIDE, best_division

_IN_DOUBT = 0.02  # the mean chance that a discharge is another unit's
_LEAST_TRADED = 0.1  # of the discharges; the classifier mends fewer by itself
_LEAST_BANK = 4 * MIN_SIDE


def _is_in_doubt(unit: Unit) -> bool:
    """Of a unit with one form, whose discharges can all still change."""
    if len(unit.forms) > 1 or len(unit.settled) or unit.leader or len(unit.form.bank) < _LEAST_BANK:
        return False
    return bool(unit.discharges["posterior"].sum() < (1 - _IN_DOUBT) * len(unit.discharges))


def _sorted_anew(site: Site, a: Unit, b: Unit) -> Proposal | None:
    delay, kinship = site.terms.kinship(a.template, b.template)
    if kinship < 0:
        return None
    aligned = b.form.bank.moved(delay)
    both = a.form.bank.joined(aligned)
    now = interleaved(a.form.bank.anchors, aligned.anchors)  # the discharges that are the second's, as is `side`
    side = best_division(site, a, both, both.template(site.layout))
    if side is None:
        return None
    if 2 * np.count_nonzero(side != now) > len(side):  # each keeps most of what it has
        side = ~side
    if np.count_nonzero(side != now) < _LEAST_TRADED * len(side):
        return None
    mine, theirs = both.take(~side), both.take(side).moved(-delay)
    first = Share(a, mine, mine.template(site.layout), both.anchors[side & ~now])
    second = Share(b, theirs, theirs.template(site.layout), both.anchors[now & ~side] + delay)
    return Proposal("exchange", (Exchange(first, second, delay),))


def exchanges(site: Site) -> Proposals:
    doubted = [unit for unit in site.units if unit.id and _is_in_doubt(unit)]
    due = [unit for unit in doubted if site.agenda.is_due(unit.form, "exchange")]
    for a, b in itertools.combinations(doubted, 2):
        if (a in due or b in due) and (proposal := _sorted_anew(site, a, b)):
            yield proposal
