"""Link: two forms that keep firing at one lag are parts of one potential (Stashuk 1999, 2.2.4)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....arrays import F32, F64, I64, Mask, Records, is_among, is_near, join_records, middle_row, sort_records
from ....kernels import kernel
from ...layout import Layout
from ...trains.firing import SATELLITE_S
from ..changes import Add, Drop, Follow, Grow, Proposal, Proposals
from ..site import BEYOND_DOUBT, Site
from ..template import Template
from ..unit import RECENT, Bank, Form, Unit
from .death import make_room
from .unexplained import MIN_MEMBERS

_EVIDENCE = 13.0  # log odds against chance that make a lag worth scoring; a review tries thousands
_BINS_A_CORE = 4  # of the lags
_LINKS = 4  # a round
_RETRY = 1.5  # times the locked discharges with which a link last failed
_DOUBLETS = 0.35  # of a form's discharges: if fewer are followed by its own at one lag, they are doublets
_MOSTLY, _WHOLLY = 0.5, 0.8  # shares of a form's discharges that are locked
_MOSTLY_WEIGHT = 4  # times its energy, in choosing the form that the whole potential replaces
_LEADING = 0.5  # of the other's energy, what the lesser of two needs in order to lead it
_PLAINLY_LARGER = 1.5  # times in size
_LOCK = np.dtype([("evidence", "f8"), ("lag", "f8"), ("count", "i8")])


@kernel
def _find_locks(anchors: F64, forms: I64, reach: float, step: float, locks: Records) -> None:
    """By pair of forms: the second's likeliest lag after the first."""
    bins, count = 2 * (int(reach / step) + 2), len(locks)
    counts = np.zeros((count, count, bins), np.int32)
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
            chance = 2 * max(total, 1) / (bins / 2 if a == b else bins)  # after itself, a form has only later lags
            if most > chance:
                lock = locks[a, b]
                lock["evidence"] = most * (math.log(most / chance) - 1) + chance  # Poisson
                lock["lag"], lock["count"] = (best - bins // 2) * step, most


def _locked(mine: Records, theirs: Records, lag: float, tolerance: float) -> Mask:
    return is_near(mine["anchor"] + lag, theirs["anchor"], tolerance)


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

    @property
    def accompanied(self) -> Records:
        return self.spikes.compress(self.locked)


def _delay_to_main_spike(windows: F32, layout: Layout) -> int:
    """From the middle of some windows to a spike that is plainly larger than the one there, or else 0.

    A template around a lesser spike would cut the potential short, and time it by what shows least.
    """
    sizes = np.abs(middle_row(windows)).max(axis=1)
    there = sizes[layout.half - layout.core : layout.half + layout.core].max()
    return int(sizes.argmax()) - layout.half if sizes.max() > _PLAINLY_LARGER * there else 0


class _Whole(NamedTuple):
    """One template for both sides."""

    bank: Bank
    template: Template
    delay: int  # from the main side's anchors to its own
    promise: float


def _whole(site: Site, mains: Records, part: _Side, near: tuple[float, float]) -> _Whole:
    """Of some discharges of the main side, with the parts that lie `near` them."""
    terms, explanation, parts = site.terms, site.explanation, part.accompanied
    anchors = mains["anchor"][-RECENT:].copy()
    both = sort_records(join_records(mains[-RECENT:], parts.compress(parts["anchor"] > anchors[0] + near[0])), "anchor")
    delay = _delay_to_main_spike(explanation.windows(anchors, both, near), site.layout)
    anchors += delay
    bank = explanation.bank(anchors, both, (near[0] - delay, near[1] - delay))
    template = bank.template(site.layout)
    promise = terms.shapes(template, bank).sum() + both["cost"].sum()
    promise -= terms.residuals(explanation.windows(anchors, both[:0]), bank).sum()
    promise *= len(mains) / len(anchors)
    promise += terms.firing(_without(part.unit, parts)) - terms.firing(part.unit.train) - terms.template_cost(template)
    return _Whole(bank, template, delay, promise)


def _dropping(site: Site, main: _Side, part: _Side, used_up: bool) -> tuple[float, tuple[Drop, ...]]:
    """What is saved if the part's form is used up, and the change that drops it unless its past has paid for it."""
    if not used_up or main.form is part.form:
        return 0.0, ()
    saved = site.terms.template_cost(part.form.template)
    return saved, (Drop(part.unit, part.form),) if part.form.credit < saved else ()


def _by_growing(site: Site, main: _Side, part: _Side, lag: float, near: tuple[float, float]) -> Iterator[Proposal]:
    """The main form grows into the whole potential."""
    terms, unit, form, parts = site.terms, main.unit, main.form, part.accompanied
    # A form may follow itself. Its discharges that are parts are then no potentials of their own.
    mains = main.spikes.compress(~np.isin(main.spikes["anchor"], parts["anchor"]))
    bank, template, delay, promise = _whole(site, mains, part, near)
    # A template of separate spikes also stands for the part alone, as when the main fibre blocks.
    alone = part.spikes["anchor"][~part.locked] - lag + form.offset
    filling = max(0.0, terms.joining(unit.train, alone)) if template.parts and unit is not part.unit else 0.0
    saved, needless = _dropping(site, main, part, part.share > _WHOLLY or filling > 0)
    if promise + filling + terms.template_cost(form.template) + saved <= 0:
        return
    if site.explanation.background.outages:
        site.fill_in(bank, form)
        template = bank.template(site.layout)
    grow = Grow(unit, form, (bank, template), parts, delay)
    yield Proposal("link", (grow, *needless))
    if needless and part.share <= _WHOLLY:  # those that fire alone may be a unit's of their own after all
        yield Proposal("link", (grow,))


def _as_new_unit(site: Site, main: _Side, part: _Side, near: tuple[float, float]) -> Proposal | None:
    """The locked discharges alone become a unit of the whole potential."""
    terms, unit, mains = site.terms, main.unit, main.accompanied
    bank, template, _, promise = _whole(site, mains, part, near)
    promise += terms.firing(_without(unit, mains), mains["position"].copy()) - terms.firing(unit.train)
    saved, needless = _dropping(site, main, part, part.share > _WHOLLY)
    room = needless or make_room(site, promise)
    if promise + saved <= 0 or room is None:
        return None
    new = site.new_unit(site.new_form(bank, template))
    return Proposal("link", (Add(new, join_records(part.accompanied, mains)), *room))


def _has_past(unit: Unit) -> bool:
    return bool(unit.id) and len(unit.settled) >= RECENT


def _as_satellite(site: Site, main: _Side, part: _Side) -> Proposal | None:
    """Beyond the window, or too loosely tied for one template: a linked train, subtracted but not reported."""
    unit, other = main.unit, part.unit
    if other is unit or other.leader or unit.leader:
        return None
    terms = site.terms
    gain = terms.following(other.train, unit.train) - terms.firing(other.train)
    reversed_gain = terms.following(unit.train, other.train) - terms.firing(unit.train)
    if _has_past(unit) != _has_past(other):
        reverse = _has_past(other)  # a satellite gives up its number, and so the unit would have had two
    else:  # the one that fires without the other leads, unless it is faint: a unit is measured by its leader
        reverse = reversed_gain > gain + BEYOND_DOUBT and other.template.energy > _LEADING * unit.template.energy
    follow, gain = (Follow(unit, other), reversed_gain) if reverse else (Follow(other, unit), gain)
    # A train that mostly fires alone is a unit, though its template may also stand for a spike of the other.
    follower = main if reverse else part
    return Proposal("satellite", (follow,)) if gain > 0 and follower.share > _MOSTLY else None


def _rank(side: _Side) -> tuple[bool, float]:
    """The whole potential replaces a form that was mostly a part of it: the larger, where both were."""
    weight = (_MOSTLY_WEIGHT if side.share > _MOSTLY else 1) * (2 if side.unit.id else 1)
    return side.unit.leader is None, side.form.template.energy * weight


def _shown_at(site: Site, side: _Side) -> int:
    """From their anchors to what the locked discharges show. The spike at the anchor may be blocked, or have faded."""
    spikes = side.accompanied[-RECENT:]
    return _delay_to_main_spike(site.explanation.windows(spikes["anchor"].copy(), spikes), site.layout)


def _ways(site: Site, first: tuple[Unit, Form], second: tuple[Unit, Form], lag: float) -> Iterator[Proposal | None]:
    """In which two forms might be linked, the simplest first."""
    layout, itself = site.layout, first[1] is second[1]
    tolerance = min(layout.core, abs(lag)) / 2 if itself else layout.core / 2
    mine, theirs = site.credible_spikes_of(first[1]), site.credible_spikes_of(second[1])
    if not itself:
        delay, kinship = site.terms.kinship(first[1].template, second[1].template)
        if kinship > 0 and abs(lag - delay) > tolerance:
            mine, theirs = _in_one_order(mine, theirs, lag, delay, tolerance)
    main = _Side(*first, mine, _locked(mine, theirs, lag, tolerance))
    part = _Side(*second, theirs, _locked(theirs, mine, -lag, tolerance))
    if min(main.locked.sum(), part.locked.sum()) < MIN_MEMBERS or (itself and main.share < _DOUBLETS):
        return
    if _rank(part) > _rank(main):
        main, part, lag = part, main, -lag
    within_window = abs(lag + _shown_at(site, part)) < layout.half - layout.core
    if within_window:
        near = min(0.0, lag) - tolerance, max(0.0, lag) + tolerance
        # Fibres look alike, so a form may also stand for those of other units. It cannot then grow.
        # Growing makes it anew from its open discharges, and a few strays must not undo what a silent unit has learned.
        if (itself or max(main.share, part.share) > _MOSTLY) and 2 * len(main.spikes) > len(main.form.bank):
            yield from _by_growing(site, main, part, lag, near)
        yield _as_new_unit(site, main, part, near)
    # Only single fibres jitter and block. On the skin, a satellite this near would be a patch that lets one unit's
    # template pass for another unit.
    if layout.preset.fibres or not within_window:
        yield _as_satellite(site, main, part)


def _releases(site: Site) -> Proposals:
    for unit in site.units:
        if unit.leader and site.terms.firing(unit.train) > site.terms.following(unit.train, unit.leader.train):
            yield Proposal("satellite", (Follow(unit, None),))


def links(site: Site) -> Proposals:
    yield from _releases(site)
    layout, forms, failed = site.layout, site.forms(), site.agenda.locks
    keys = np.array([form.key for _, form in forms], np.int64)
    order, spikes = np.argsort(keys), site.spikes
    known = is_among(spikes["form"], keys.tolist())
    rows, locks = order[np.searchsorted(keys[order], spikes["form"][known])], np.zeros((len(keys), len(keys)), _LOCK)
    _find_locks(spikes["anchor"][known], rows, SATELLITE_S * layout.rate_hz, layout.core / _BINS_A_CORE, locks)
    evidence, changed = locks["evidence"], set[int]()
    for a, b in sorted(np.argwhere(evidence > _EVIDENCE).tolist(), key=lambda pair: -evidence[*pair]):
        pair, (_, lag, count) = (int(keys[a]), int(keys[b])), locks[a, b].item()
        present = site.has(*forms[a]) and site.has(*forms[b])
        if not present or {a, b} & changed or len(changed) >= 2 * _LINKS or count < _RETRY * failed.get(pair, 0):
            continue
        failed[pair] = count
        for proposal in _ways(site, forms[a], forms[b], lag):
            if proposal and (yield proposal):
                changed |= {a, b}
                break
    alive = set(keys.tolist())
    site.agenda.locks = {pair: count for pair, count in failed.items() if alive.issuperset(pair)}
