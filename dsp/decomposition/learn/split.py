"""Split: one unit becomes two, between its forms or through one of them. It is the reverse of a merge."""

import math

import numpy as np

from ...arrays import F32, F64, Mask, median
from ...kernels import kernel
from ...lanes import LANES, add_scaled, dot, load, store
from ...linear import padded, ranked
from .death import make_room
from .explanation import places_of
from .merge import best_home, may_be_one, try_merge
from .score import form_choice_cost, forms_odds
from .site import Site, is_due
from .template import Template
from .unit import RECENT, Form, Unit
from .variability import leading_directions

_MIN_SIDE = 4
_DIRECTIONS = 6
_CLASH = 4.0  # log odds against two close discharges of one unit
_CROWDED = 0.4  # share of close intervals; two regular trains give about this much
_PROMISE = 0.0  # what a rough score must reach for the full one to be worked out
_RESISTANCE = 4.0  # so that a split and a merge do not undo each other


@kernel
def _two_groups(scores: F32, close: Mask, side: Mask) -> tuple[Mask, float]:
    """Two clusters of discharges that seldom follow their own closely, and the log odds of two clusters by shape."""
    count, size = scores.shape
    side, centres, lean = side.copy(), np.zeros((2, size)), np.zeros(count)
    turned, separation = np.zeros((count, 2), np.bool_), 0.0
    for _ in range(5):
        second = 0
        for i in range(count):
            second += side[i]
        if second < 2 or second > count - 2:
            return side, 0.0
        apart = within = 0.0
        for k in range(size):
            both = theirs = 0.0
            for i in range(count):
                both, theirs = both + scores[i, k], theirs + side[i] * scores[i, k]
            centres[0, k], centres[1, k] = (both - theirs) / (count - second), theirs / second
            apart += (centres[1, k] - centres[0, k]) ** 2
        for i in range(count):
            lean[i] = 0
            for k in range(size):
                lean[i] += (scores[i, k] - (centres[0, k] + centres[1, k]) / 2) * (centres[1, k] - centres[0, k])
            within += (lean[i] - (side[i] - 0.5) * apart) ** 2 / (count * apart + 1e-9)
        within, share = max(within, 1.0), second / count
        separation = count / 2 * math.log1p(share * (1 - share) * apart / within)
        prior, moved = math.log(share / (1 - share)), False
        first = last = 0.0  # Viterbi: the best scores that end in each group
        for i in range(count):
            clash = _CLASH * close[i]
            turned[i, 0], turned[i, 1] = last > first - clash, first > last - clash
            odds = min(max(lean[i] / within, -8.0), 8.0) + prior
            first, last = max(first - clash, last), max(last - clash, first) + odds
        group = last > first
        for i in range(count - 1, -1, -1):
            side[i], moved = group, moved or side[i] != group
            group ^= turned[i, int(group)]
        if not moved:
            break
    return side, separation


@kernel
def _differences(windows: F32, mean: F32, low: int, high: int) -> tuple[F32, F64]:
    """Of each window from a template, with the largest cut down to size; and their norms before that."""
    count, first, size = len(windows), low * mean.shape[1], (high - low) * mean.shape[1]
    rows, norms = np.zeros((padded(count), size), np.float32), np.zeros((2, count))
    for i in range(count):
        for k in range(0, size, LANES):
            store(rows, i * size + k, load(windows, i * mean.size + first + k) - load(mean, first + k))
        norms[0, i] = norms[1, i] = math.sqrt(dot(rows, i * size, rows, i * size, size))
    limit = 1.5 * ranked(norms[1], count, count * 17 // 20)
    for i in range(count):
        if norms[0, i] > limit:
            add_scaled(rows, i * size, rows, i * size, size, limit / norms[0, i] - 1)
    return rows, norms[0]


def _proposal(site: Site, unit: Unit, form: Form) -> Mask | None:
    """The most promising way to divide a form's bank, by a rough score."""
    bank, template, layout, score = form.bank, form.template, site.layout, site.score
    rows, norms = _differences(bank.windows, template.mean, template.low, template.high)
    scores = np.ascontiguousarray(leading_directions(rows, len(bank), _DIRECTIONS)[1][:, : len(bank)].T)
    gaps = np.full(len(bank), np.inf)
    gaps[1:] = bank.anchors[1:] - bank.anchors[:-1]
    usual = 0.6 * unit.firing.interval if unit.firing.irregular < 0.3 else 0
    close = (gaps < max(usual, layout.samples(0.05))) & (
        gaps > layout.samples(layout.preset.doublet_ms / 1000) * (layout.preset.doublet_cost < _CLASH)
    )
    # Of two discharges that are too close, the odder one is probably the intruder.
    later, intruders = np.flatnonzero(close), np.zeros(len(bank), bool)
    intruders[later - (norms[later - 1] > norms[later])] = True
    starts = [column > median(column) for column in scores.T[:3]] + [intruders, scores[:, 0] > scores[:, 0].mean()]
    best, most, times = None, _PROMISE, bank.anchors[-RECENT:]
    # Where three or more units are mixed, one group must keep close intervals, so they say nothing.
    trials = [(start, close) for start in starts]
    trials += [(start, np.zeros_like(close)) for start in starts[:2]] if close.mean() > _CROWDED else []
    whole, seen = score.firing(times), set()
    for start, close in trials:
        side, separation = _two_groups(scores, close, start)
        if (
            _MIN_SIDE <= np.count_nonzero(side) <= len(side) - _MIN_SIDE
            and (key := (side ^ side[0]).tobytes()) not in seen
        ):
            seen.add(key)
            firing = score.firing(times[side[-RECENT:]], times[~side[-RECENT:]]) - whole
            if firing + separation > most:
                promise = firing + min(separation, form_choice_cost(bank.anchors[side], bank.anchors[~side]) + 12)
                best, most = (side, promise) if promise > most else (best, most)
    if best is None:
        return None
    return ~best if best[: len(best) // 4].mean() > 0.5 else best  # the earlier discharges keep the unit's number


def _part(site: Site, unit: Unit, form: Form) -> Unit:
    """Give a form a unit of its own."""
    other = site.new_unit(form)
    leaving = unit.settled["form"] == form.key
    other.settled, unit.settled = unit.settled.compress(leaving), unit.settled.compress(~leaving)
    other.judged_until = unit.judged_until
    form.offset, unit.generation = 0.0, unit.generation + 1
    site.relabel(site.held_by(form), other, form)
    site.recount()
    return other


def _try_through(site: Site, unit: Unit, form: Form) -> bool:
    side = _proposal(site, unit, form) if len(form.bank) >= 2 * _MIN_SIDE else None
    if side is None:
        return False
    score, bank = site.score, form.bank

    undivided = score.shapes(form.template, bank)

    def best_for(rows: Mask) -> tuple[Template, F64]:
        """What is still a mixture may be served better by the old template than by its own."""
        template = bank.take(rows).template(site.layout)
        fit = score.shapes(template, bank)
        return (template, fit) if fit[rows].sum() > undivided[rows].sum() else (form.template, undivided)

    def divide(side: Mask) -> tuple[list[Template], list[F64]]:
        halves = best_for(~side), best_for(side)
        return [template for template, _ in halves], [fit for _, fit in halves]

    templates, fits = divide(side)
    refined = np.where(np.abs(fits[1] - fits[0]) > _CLASH, fits[1] > fits[0], side)
    if (refined != side).any() and _MIN_SIDE <= refined.sum() <= len(side) - _MIN_SIDE:
        templates, fits = divide(side := refined)
    gain = float(np.where(side, fits[1], fits[0]).sum() - undivided.sum())
    gain += score.template_cost(form.template) - score.pair_cost(*templates)

    first = bank.anchors[-RECENT:][0] + form.offset
    theirs = bank.anchors[-RECENT:][side[-RECENT:]] + form.offset
    mine = np.sort(
        np.append(
            bank.anchors[-RECENT:][~side[-RECENT:]] + form.offset,
            unit.train[(unit.train >= first) & (unit.discharges["form"] != form.key)],
        )
    )
    joining, kinship = score.joining(mine, theirs), score.kinship(*templates)[1]
    one = may_be_one(mine, theirs, site.layout.rate_hz)
    as_forms = forms_odds(kinship, mine, theirs, (templates[0], templates[1])) if one else -np.inf
    # What is left when a fibre blocks looks alike in many units. Such a train is only worth dividing for their sake.
    homes = [best_home(site, unit, *half) for half in zip((mine, theirs), templates, strict=True)]
    if joining + max(as_forms, min(0.0, kinship) - gain) - sum(home.gain for home in homes) > -_RESISTANCE:
        return False
    if not make_room(site, 0.0) or not site.has(unit, form):
        return False
    spikes, new = site.explanation.spikes, site.new_form(bank.take(side), templates[1])
    nearest = np.searchsorted((bank.anchors[1:] + bank.anchors[:-1]) / 2, spikes["anchor"])
    site.relabel(site.held_by(form) & side[nearest], unit, new)
    site.refit(form, bank.take(~side), templates[0])
    halves = unit, _part(site, unit, new)
    site.classify(places_of(site.spikes_of(form)), places_of(site.spikes_of(new)), site.claims(form, new))
    for changed in (form, new):
        site.refit(changed, site.gather(changed))
        changed.examined.clear()
    for half, home in zip(halves, homes, strict=True):
        if home.unit and home.unit in site.units:
            try_merge(site, *sorted((home.unit, half), key=lambda unit: unit.id is None))  # a number is kept
    return True


def _try_between(site: Site, unit: Unit) -> bool:
    """The main form stays, with the unit's number."""
    score = site.score
    others = [form for form in unit.forms if form is not unit.main_form]
    for form in sorted(others, key=lambda form: -form.bank.anchors[0]):
        taken = unit.discharges["form"] == form.key
        mine, theirs = unit.train[~taken], unit.train[taken]
        if not (len(mine) and len(theirs)):
            continue
        kin = [(site.kinship(other, form)[1], other) for other in unit.forms if other is not form]
        kinship, closest = max(kin, key=lambda each: each[0])
        odds = score.joining(mine, theirs) + forms_odds(kinship, mine, theirs, (closest.template, form.template))
        if odds < -_RESISTANCE:
            unit.forms.remove(form)
            _part(site, unit, form)
            return True
    return False


def try_splits(site: Site) -> bool:
    split = False
    for unit, form in site.forms():
        if site.has(unit, form) and is_due(form, "split"):
            split |= (len(unit.forms) > 1 and _try_between(site, unit)) or _try_through(site, unit, form)
    return split
