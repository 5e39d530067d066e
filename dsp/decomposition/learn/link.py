"""Link: two forms that keep firing at one lag are parts of one potential (Stashuk 1999, 2.2.4)."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import F64, I64, Mask, Records, is_among, join_records, sort_records
from ...kernels import kernel
from .birth import MIN_MEMBERS, give_birth
from .death import make_room
from .explanation import places_of
from .site import Departure, Site
from .unit import RECENT, Form, Unit

_REACH_S = 0.03  # satellites come this late
_EVIDENCE = 13.0  # log odds against chance that make a lag worth scoring; a review tries thousands
_LINKS = 4  # a round


@kernel
def _locks(anchors: F64, forms: I64, count: int, reach: float, step: float) -> F64:
    """By pair of forms: the evidence for the second's likeliest lag after the first, that lag, and its discharges."""
    bins = 2 * int(reach / step) + 4
    counts, locks = np.zeros((count, count, bins), np.int32), np.zeros((count, count, 3))
    for i in range(len(anchors)):
        for j in range(i + 1, len(anchors)):
            lag = anchors[j] - anchors[i]
            if lag >= reach:
                break
            a, b, lag = (forms[i], forms[j], lag) if forms[i] <= forms[j] else (forms[j], forms[i], -lag)
            counts[a, b, int(lag / step + bins // 2)] += 1
    for a in range(count):
        for b in range(a, count):
            total = most = best = 0
            for k in range(bins - 1):
                total += counts[a, b, k]
                if counts[a, b, k] + counts[a, b, k + 1] > most:
                    most, best = counts[a, b, k] + counts[a, b, k + 1], k + 1
            chance = (4 if a == b else 2) * max(total, 1) / bins
            if most > chance:
                locks[a, b, 0] = most * (math.log(most / chance) - 1) + chance
                locks[a, b, 1], locks[a, b, 2] = (best - bins // 2) * step, most
    return locks


def _locked(mine: Records, theirs: Records, lag: float, tolerance: float) -> Mask:
    padded = np.append(theirs["anchor"], np.inf)
    return padded[np.searchsorted(padded, mine["anchor"] + lag - tolerance)] < mine["anchor"] + lag + tolerance


def _in_one_order(
    mine: Records, theirs: Records, lag: float, delay: float, tolerance: float
) -> tuple[Records, Records]:
    """Two forms of one shape take the two spikes of a potential either way round. Give each always the same spike.

    `delay` is the lag at which they would stand for the same one.
    """
    swapped = np.flatnonzero(_locked(mine, theirs, 2 * delay - lag, tolerance))
    partners = theirs["anchor"].searchsorted(mine["anchor"][swapped] + 2 * delay - lag - tolerance)
    first, second = mine["anchor"][swapped], theirs["anchor"][partners]
    mine["anchor"][swapped], theirs["anchor"][partners] = second - delay, first + delay
    return sort_records(mine, "anchor"), sort_records(theirs, "anchor")


def _without(unit: Unit, spikes: Records) -> F64:
    return unit.train[~np.isin(unit.train, spikes["position"])]


class _Side(NamedTuple):
    unit: Unit
    form: Form
    spikes: Records
    locked: Mask  # those that the other side accompanies

    @property
    def share(self) -> float:
        return float(self.locked.mean())


def _try_whole(site: Site, main: _Side, part: _Side, lag: float, tolerance: float, grows: bool) -> bool:
    """One template for both. The main form `grows` into it, or it is a new unit of the locked discharges alone."""
    layout, score, explanation = site.layout, site.score, site.explanation
    unit, form, parts = main.unit, main.form, part.spikes.compress(part.locked)
    mains = main.spikes.compress(main.locked) if not grows else main.spikes
    mains = mains.compress(~part.locked) if grows and form is part.form else mains
    anchors = mains["anchor"][-RECENT:].copy()
    both = join_records(mains[-RECENT:], parts.compress(parts["anchor"] > anchors[0] + lag - tolerance))
    both, near = sort_records(both, "anchor"), (min(0.0, lag) - tolerance, max(0.0, lag) + tolerance)
    bank = explanation.bank(anchors, both, near)
    template = bank.template(layout)
    gain = score.shapes(template, bank).sum() + both["cost"].sum()
    gain -= score.residuals(explanation.windows(anchors, both[:0]), bank).sum()
    gain *= len(mains) / len(anchors)
    gain += score.firing(_without(part.unit, parts)) - score.firing(part.unit.train) - score.template_cost(template)
    if grows:
        gain += score.template_cost(form.template) + (part.share > 0.8) * score.template_cost(part.form.template)
    else:
        gain += score.firing(_without(unit, mains), mains["position"].copy()) - score.firing(unit.train)
    if gain <= 0 or not (grows or make_room(site, gain)):
        return False
    taken, spikes = parts if grows else join_records(parts, mains), explanation.spikes
    places = places_of(explanation.remove(np.isin(spikes["slot"], taken["slot"]) & (spikes["size"] > 0)))
    if grows:
        site.fill_in(bank, form)
        site.refit(form, bank, None if site.explanation.background.outages else template)
        unit.generation += 1
        site.recount()
        wider = places_of(explanation.remove(site.held_by(form))) + np.array([0, -near[0], near[1]])
        site.classify(wider, site.claims(form))
    else:
        site.recount()
        give_birth(site, bank, template)
        site.classify(places)
    return True


def _try_satellite(site: Site, unit: Unit, other: Unit, locked: int) -> bool:
    """Beyond the window, or too loosely tied for one template: a linked train, subtracted but not reported."""
    if not site.layout.preset.shape_modes or other is unit or other.leader or unit.leader:
        return False
    if locked < 0.6 * np.count_nonzero(other.train >= site.start):
        return False
    site.depart(Departure(other))
    satellite = site.new_unit(*other.forms)
    satellite.leader = unit
    for form in satellite.forms:
        site.relabel(site.held_by(form), satellite, form)
    site.recount()
    return True


def _try_link(site: Site, first: tuple[Unit, Form], second: tuple[Unit, Form], lag: float) -> bool:
    layout, itself = site.layout, first[1] is second[1]
    tolerance = min(layout.core / 2, abs(lag) / 2) if itself else layout.core / 2
    mine, theirs = site.credible_spikes_of(first[1]), site.credible_spikes_of(second[1])
    delay, kinship = site.score.kinship(first[1].template, second[1].template)
    if kinship > 0 and not itself and abs(lag - delay) > tolerance:
        mine, theirs = _in_one_order(mine, theirs, lag, delay, tolerance)
    main = _Side(*first, mine, _locked(mine, theirs, lag, tolerance))
    part = _Side(*second, theirs, _locked(theirs, mine, -lag, tolerance))
    if min(main.locked.sum(), part.locked.sum()) < MIN_MEMBERS:
        return False
    if itself and main.share < 0.35:
        return False  # doublets

    def rank(side: _Side) -> tuple[bool, float]:
        """The whole potential replaces a form that was mostly a part of it: the larger, where both were."""
        weight = (1 + 3 * (side.share > 0.5)) * (2 if side.unit.id else 1)
        return side.unit.leader is None, side.form.template.energy * weight

    if rank(part) > rank(main):
        main, part, lag = part, main, -lag
    if abs(lag) < layout.half - layout.core:
        # Fibres look alike, so a form may also stand for those of other units. It cannot then grow.
        may_grow = itself or max(main.share, part.share) > 0.5
        # Growing makes it anew from its open discharges. A few strays must not undo what a silent unit has learned.
        may_grow &= 2 * len(main.spikes) > len(main.form.bank)
        for grows in (True, False) if may_grow else (False,):
            if _try_whole(site, main, part, lag, tolerance, grows):
                return True
    return _try_satellite(site, main.unit, part.unit, int(part.locked.sum()))


def _release_satellites(site: Site) -> None:
    reach = _REACH_S * site.layout.rate_hz
    for unit in site.units:
        if unit.leader and len(train := unit.train[-RECENT // 4 :]):
            leading = np.append(unit.leader.train, np.inf)
            if np.mean(leading[np.searchsorted(leading, train - reach)] < train + reach) < 0.7:
                unit.leader = None


def try_links(site: Site) -> bool:
    _release_satellites(site)
    layout, forms, linked = site.layout, site.forms(), False
    keys = np.array([form.key for _, form in forms], np.int64)
    order, spikes = np.argsort(keys), site.spikes
    spikes = spikes.compress(is_among(spikes["form"], keys.tolist()))
    rows = order[np.searchsorted(keys[order], spikes["form"])]
    locks = _locks(spikes["anchor"].copy(), rows, len(forms), _REACH_S * layout.rate_hz, layout.core / 4)
    changed: set[int] = set()
    for a, b in sorted(np.argwhere(locks[:, :, 0] > _EVIDENCE).tolist(), key=lambda pair: -locks[*pair, 0]):
        pair, (_, lag, count) = (int(keys[a]), int(keys[b])), locks[a, b].tolist()
        present = site.has(*forms[a]) and site.has(*forms[b])
        if not present or {a, b} & changed or len(changed) >= 2 * _LINKS or count < 1.5 * site.locks.get(pair, 0):
            continue
        site.locks[pair] = int(count)
        if _try_link(site, forms[a], forms[b], lag):
            changed |= {a, b}
            linked = True
    alive = set(keys.tolist())
    site.locks = {pair: count for pair, count in site.locks.items() if alive.issuperset(pair)}
    return linked
