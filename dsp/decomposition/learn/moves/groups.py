"""Two groups among the discharges of one form, by their shapes and by who follows whom too closely."""

import math

import numpy as np

from ....arrays import F32, F64, Mask, median
from ....kernels import kernel
from ....lanes import add_scaled, dot
from ....linear import ranked
from ...trains.firing import EARLY, STEADY
from ..site import Site
from ..template import Template
from ..terms import choice_cost
from ..unit import RECENT, WITNESSES, Bank, Unit
from ..variability import differences_from, leading_directions

MIN_SIDE = 4  # discharges
CLASH = 4.0  # log odds against two close discharges of one unit
_CLOSE_S = 0.05  # for a unit with no rhythm
_CROWDED = 0.4  # share of close intervals; two regular trains give about this much
_OFTEN, _UNEVEN = 0.25, 0.22  # a share of close intervals, and a spread of all, that one unit seldom has
_DIRECTIONS, _STARTS = 6, 3  # of shape, in which groups are sought; and those of them that a search starts from
_ROUNDS = 5
_SURE = 8.0  # the most log odds that one discharge's shape can give
_USUAL, _OUTLYING = 0.85, 1.5  # a quantile of the windows' distances, and how far beyond it one is cut down to size
_BEYOND_CHOICE = 12.0  # log odds. Shapes that differ are only another form, so they promise little more than that saves


@kernel
def _two_groups(scores: F32, close: Mask, side: Mask) -> tuple[Mask, float]:
    """Two clusters of discharges that seldom follow their own closely, and the log odds of two clusters by shape."""
    count, size = scores.shape
    side, centres, lean = side.copy(), np.zeros((2, size)), np.zeros(count)
    turned, separation = np.zeros((count, 2), np.bool_), 0.0
    for _ in range(_ROUNDS):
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
            clash = CLASH * close[i]
            turned[i, 0], turned[i, 1] = last > first - clash, first > last - clash
            odds = min(max(lean[i] / within, -_SURE), _SURE) + prior
            first, last = max(first - clash, last), max(last - clash, first) + odds
        group = last > first
        for i in range(count - 1, -1, -1):
            side[i], moved = group, moved or side[i] != group
            group ^= turned[i, int(group)]
        if not moved:
            break
    return side, separation


@kernel
def _cut_down(rows: F32, count: int) -> F64:
    """Scale the largest rows down, so that a few overlaps do not set the directions. Returns the norms before that."""
    size, norms, ordered = rows.shape[1], np.zeros(count), np.zeros(count)
    for i in range(count):
        norms[i] = ordered[i] = math.sqrt(dot(rows, i * size, rows, i * size, size))
    limit = _OUTLYING * ranked(ordered, count, int(_USUAL * count))
    for i in range(count):
        if norms[i] > limit:
            add_scaled(rows, i * size, rows, i * size, size, limit / norms[i] - 1)
    return norms


def _too_close(site: Site, unit: Unit, anchors: F64) -> Mask:
    """The discharges that follow the one before too soon to be the same unit's."""
    layout, preset, gaps = site.layout, site.layout.preset, np.full(len(anchors), np.inf)
    gaps[1:] = anchors[1:] - anchors[:-1]
    usual = EARLY * unit.firing.interval if unit.firing.irregular < STEADY else 0
    doublet = layout.samples(preset.doublet_ms / 1000) if preset.doublet_cost < CLASH else 0
    return (gaps < max(usual, layout.samples(_CLOSE_S))) & (gaps > doublet)


def is_crowded(site: Site, unit: Unit) -> bool:
    """A long train whose intervals are often short and always uneven, as when it holds several units.

    Its halves are then mixtures too, and would pass for two forms of one unit. On the skin a unit can fire so.
    """
    if len(unit.train) < RECENT or not site.layout.preset.fibres:
        return False
    close = np.diff(unit.train[-RECENT:]) < site.layout.samples(_CLOSE_S)
    uneven = unit.firing.state != "bursts" and unit.firing.spread > _UNEVEN
    return uneven and bool(np.count_nonzero(close) > _OFTEN * len(close))


def best_division(site: Site, unit: Unit, bank: Bank, template: Template) -> Mask | None:
    """The most promising way to divide a bank of this unit's, if any promises a gain. The later group is marked."""
    terms = site.terms
    rows = differences_from(template.mean, bank.windows, template.low, template.high)
    norms, close = _cut_down(rows, len(bank)), _too_close(site, unit, bank.anchors)
    scores = np.ascontiguousarray(leading_directions(rows, len(bank), _DIRECTIONS)[1][:, : len(bank)].T)
    # Of two discharges that are too close, the odder one is probably the intruder.
    later, intruders = np.flatnonzero(close), np.zeros(len(bank), bool)
    intruders[later - (norms[later - 1] > norms[later])] = True
    starts = [column > median(column) for column in scores.T[:_STARTS]]
    trials = [(start, close) for start in (*starts, intruders, scores[:, 0] > scores[:, 0].mean())]
    if len(later) > _CROWDED * len(bank):  # of three or more units, one group must keep close intervals
        trials += [(start, np.zeros_like(close)) for start in starts[:2]]
    best, most, times, seen = None, 0.0, bank.anchors[-RECENT:], set()
    whole = terms.firing(times)
    for start, close in trials:
        side, separation = _two_groups(scores, close, start)
        division = (side ^ side[0]).tobytes()
        if division in seen or not MIN_SIDE <= np.count_nonzero(side) <= len(side) - MIN_SIDE:
            continue
        seen.add(division)
        firing = terms.firing(times[side[-RECENT:]], times[~side[-RECENT:]]) - whole
        if (
            firing + separation > most
            and (promise := firing + min(separation, choice_cost(side) + _BEYOND_CHOICE)) > most
        ):
            best, most = side, promise
    if best is None:
        return None
    witnessed = site.layout.preset.unsteady and len(bank) > WITNESSES and bank.anchors[WITNESSES - 1] < site.start
    earliest = best[: WITNESSES if witnessed else len(best) // 4]
    return ~best if earliest.mean() > 0.5 else best
