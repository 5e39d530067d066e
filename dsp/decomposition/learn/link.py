"""Link: two forms that keep firing at one lag are parts of one potential (Stashuk 1999, 2.2.4)."""

import math

import numpy as np

from ...arrays import F64, I64, Mask, Records, is_among, join_records, sort_records
from ...kernels import kernel
from .birth import MIN_MEMBERS, give_birth
from .death import make_room
from .explanation import places_of
from .site import Departure, Site
from .unit import RECENT, Bank, Form, Unit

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


def _without(unit: Unit, spikes: Records) -> F64:
    return unit.train[~np.isin(unit.train, spikes["position"])]


def _try_link(site: Site, first: tuple[Unit, Form], second: tuple[Unit, Form], lag: float) -> bool:
    layout, score, explanation = site.layout, site.score, site.explanation
    tolerance = min(layout.core / 2, abs(lag) / 2) if first[1] is second[1] else layout.core / 2
    spikes = [site.spikes_of(form) for _, form in (first, second)]
    locked = [_locked(spikes[0], spikes[1], lag, tolerance), _locked(spikes[1], spikes[0], -lag, tolerance)]
    if min(part.sum() for part in locked) < MIN_MEMBERS:
        return False
    shares = [float(part.mean()) for part in locked]
    if first[1] is second[1] and shares[0] < 0.35:
        return False  # doublets
    # The whole potential replaces a form that was mostly a part of it: the larger, where both were.
    ranks = [
        (unit.leader is None, form.template.energy * (1 + 3 * (share > 0.5)) * (2 if unit.id else 1))
        for share, (unit, form) in zip(shares, (first, second), strict=True)
    ]
    if ranks[1] > ranks[0]:
        first, second, lag, spikes, locked, shares = second, first, -lag, spikes[::-1], locked[::-1], shares[::-1]
    (unit, form), (other, part) = first, second
    grows = max(shares) > 0.5 or form is part
    parts = spikes[1].compress(locked[1])
    mains = spikes[0].compress(~locked[1]) if form is part else spikes[0] if grows else spikes[0].compress(locked[0])

    if abs(lag) < layout.half - layout.core:
        anchors = mains["anchor"][-RECENT:].copy()
        both = sort_records(
            join_records(mains[-RECENT:], parts.compress(parts["anchor"] > anchors[0] + lag - tolerance)), "anchor"
        )
        near = (min(0.0, lag) - tolerance, max(0.0, lag) + tolerance)
        bank = Bank(anchors, explanation.windows(anchors, both, near), np.ones(len(anchors)))
        template = bank.template(layout)
        gain = score.shapes(template, bank).sum() + both["cost"].sum()
        gain -= score.residuals(explanation.windows(anchors, both[:0]), bank.windows).sum()
        gain *= len(mains) / len(anchors)
        gain += score.firing(_without(other, parts)) - score.firing(other.train) - score.template_cost(template)
        if grows:
            gain += score.template_cost(form.template) + (shares[1] > 0.8) * score.template_cost(part.template)
        else:
            gain += score.firing(_without(unit, mains), mains["position"].copy()) - score.firing(unit.train)
        if gain > 0 and (grows or make_room(site, gain)):
            taken = parts if grows else join_records(parts, mains)
            places = places_of(
                explanation.remove(
                    np.isin(explanation.spikes["slot"], taken["slot"]) & (explanation.spikes["size"] > 0)
                )
            )
            if grows:
                site.refit(form, bank, template)
                unit.generation += 1
                site.recount()
                site.classify(
                    places_of(explanation.remove(site.held_by(form))) + np.array([0, -near[0], near[1]]),
                    site.claims(form),
                )
            else:
                site.recount()
                give_birth(site, bank, template)
                site.classify(places)
            return True
    # Beyond the window, or too loosely tied for one template: a linked train, subtracted but not reported.
    if (
        not layout.preset.shape_modes
        or other is unit
        or other.leader
        or unit.leader
        or len(parts) < 0.6 * len(other.train[other.train >= site.start])
    ):
        return False
    site.depart(Departure(other))
    satellite = site.new_unit(*other.forms)
    satellite.leader = unit
    for form in satellite.forms:
        site.relabel(site.held_by(form), satellite, form)
    site.recount()
    return True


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
