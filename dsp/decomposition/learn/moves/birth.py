"""Birth: a new unit from potentials that recur and that the known units do not explain."""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import F64, I64
from ..changes import Add, Join, Offer, Proposal, Proposals
from ..site import Site
from ..template import Template
from ..terms import LUCK
from ..unit import Bank
from .death import make_room
from .holes import best_home
from .unexplained import MIN_MEMBERS, Unexplained

_LARGEST_SEEDS, _OTHER_SEEDS, _EVERY = 12, 12, 3  # the largest peaks, and then every third
_FAINT = 120.0  # energy; once a birth this faint has failed, the next waits for half as much signal again
_BIRTHS, _FAILURES = 8, 4  # a round
_MOSTLY = 0.6  # of its potentials, those that must fill one unit's holes
_USUAL_INTERVAL_S = 0.1  # a discharge pays about the logarithm of it, in samples, for its time


class _Candidate(NamedTuple):
    promise: float
    bank: Bank
    template: Template


def _candidate(site: Site, pool: Unexplained, anchors: F64, near: tuple[int, int]) -> _Candidate | None:
    """One new unit in place of the badly fitted discharges near these anchors."""
    terms, explanation, fitted = site.terms, site.explanation, pool.fitted
    bank = explanation.bank(anchors, fitted, near)
    before = terms.residuals(explanation.windows(anchors, fitted[:0]), bank) - pool.paid_near(anchors, near)
    template = bank.template(site.layout)
    gains = terms.shapes(template, bank) - before
    better = gains > math.log(_USUAL_INTERVAL_S * site.layout.rate_hz)
    if np.count_nonzero(better) < MIN_MEMBERS:
        return None
    promise = float((gains[better] - LUCK).sum()) + terms.firing(anchors[better]) - terms.template_cost(template)
    return _Candidate(promise, bank.take(better), template)


def _seeds(site: Site, pool: Unexplained) -> I64:
    """Unexplained potentials that have not been tried, by size. They count as tried from now on."""
    agenda, same = site.agenda, site.layout.core / 2
    seeded = np.concatenate([[-np.inf], agenda.seeded[agenda.seeded >= site.start], [np.inf]])
    fresh = np.flatnonzero(seeded[np.searchsorted(seeded, pool.peaks - same)] > pool.peaks + same)
    if site.end < agenda.faint_after:
        fresh = fresh[pool.energies[fresh] > _FAINT]
    fresh = fresh[np.argsort(-pool.energies[fresh], kind="stable")]
    seeds = pool.peaks[np.concatenate([fresh[:_LARGEST_SEEDS], fresh[_LARGEST_SEEDS::_EVERY][:_OTHER_SEEDS]])]
    agenda.seeded = np.sort(np.append(seeded[1:-1], seeds))
    return seeds


def _offer(site: Site, found: _Candidate) -> Offer:
    """As a unit; or else as a form of the unit whose holes it fills, which spares it the cost of its own firing."""
    if (room := make_room(site, found.promise)) is None:
        return False
    unit = site.new_unit(site.new_form(found.bank, found.template))
    if (yield Proposal("birth", (*room, Add(unit, site.spikes[:0])))):
        return True
    hosts = [other for other in site.units if len(other.forms) == 1 and not other.leader]
    if room or not (home := best_home(site, hosts, found.bank.anchors, found.template, _MOSTLY)):
        return False
    unit = site.new_unit(site.new_form(found.bank, found.template))
    return (yield Proposal("birth", (Add(unit, site.spikes[:0]), Join(unit, home.unit, home.shift))))


def births(site: Site) -> Proposals:
    """Each seed gathers a cluster. The tightest go first."""
    pool = Unexplained(site)
    if len(pool.peaks) < MIN_MEMBERS:
        return
    ranked = sorted(((*pool.neighbours(seed), seed) for seed in _seeds(site, pool).tolist()), key=lambda item: item[0])
    born, failed = 0, []
    for looseness, anchors, seed in ranked:
        if looseness > 1 or born == _BIRTHS or len(failed) == _FAILURES or site.agenda.budget < 0:
            break
        if seed not in pool.peaks or any(np.abs(tried - seed).min() < site.layout.core for tried in failed):
            continue
        if born:
            looseness, anchors = pool.neighbours(seed)
            if looseness > 1:
                continue
        anchors, near = pool.cluster(anchors)
        anchors = anchors[(anchors >= site.start) & (anchors < site.end)]
        found = _candidate(site, pool, anchors, near) if len(anchors) >= MIN_MEMBERS else None
        if found and found.promise > 0 and (yield from _offer(site, found)):
            born, pool = born + 1, Unexplained(site)
            continue
        failed.append(np.append(anchors, seed))
        if found and found.template.energy < _FAINT * found.template.level:
            site.agenda.faint_after = site.end + (site.end - site.start) // 2
