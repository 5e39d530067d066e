"""Telling a jump of the needle from a pause, a new recruit, or one unit that changes.

A site has ended when its units have gone and others have come. A unit that could no longer be made out, as in a
strong contraction, has not gone.
"""

import itertools
import math

import numpy as np

from ...arrays import F64
from ..learn.likeness import align
from ..learn.site import Site
from ..learn.unit import Unit
from .losses import swamped_share

_EVIDENCE_S = 1.5  # of other units without the old ones
_COMPARED_S = 3.0
_LEAD_S = 0.25  # after a silence, a site starts this long before its first clear discharge
_MIN_DISCHARGES = 6
_SIDE = 6  # discharges that show a unit's shape to either side of a moment
_SAME, _OTHER = (
    0.04,
    0.18,
)  # change of shape, as a share of the energy, of a unit that goes on and of one that is another
_LEAST_BENEFIT = 0.12
_CONTINUING = 0.35  # of what went and of what came, the most that may go on


def _clear(unit: Unit) -> tuple[F64, float]:
    """A unit's unmistakable discharges, and what one of them says of the site. A small template fits at any site."""
    clear = unit.train[unit.discharges["explained"] & (unit.discharges["margin"] > 8)]
    return clear, math.log1p(unit.template.energy / 200) ** 2 * (1.05 - unit.firing.irregular * 0.7)


def _sameness(unlike: F64 | float) -> F64:
    return np.clip((_OTHER - np.asarray(unlike)) / (_OTHER - _SAME), 0, 1)


def _steps(site: Site, unit: Unit, cuts: F64) -> F64:
    """By how much a unit's shape changes at each cut. A template can pass from one site's unit to the next's."""
    spikes = unit.discharges
    spikes = spikes.compress(spikes["anchor"] >= max(site.start, cuts[0] - site.layout.samples(_EVIDENCE_S)))
    after = np.searchsorted(spikes["position"], cuts)
    judged = (after >= _SIDE) & (after <= len(spikes) - _SIDE)
    steps = np.zeros(len(cuts))
    if judged.any() and unit.template.energy > 8 * (unit.template.high - unit.template.low):
        layout, held = site.layout, site.spikes
        windows = site.explanation.windows(
            spikes["position"], held.compress(held["key"] == unit.key), (-layout.half, layout.half)
        )
        flat = windows[:, layout.half // 2 : -layout.half // 2].reshape(len(windows), -1)
        products = (flat @ flat.T).astype(float)
        sizes = products.diagonal() + 1e-9
        apart = 1 - np.maximum(products, 0) ** 2 / np.outer(sizes, sizes) + 0.03 * np.log(sizes / sizes[:, None]) ** 2
        places, which = np.unique(after[judged], return_inverse=True)
        rows = places[:, None] + np.arange(-_SIDE, _SIDE)
        pairs = apart[rows[:, :, None], rows[:, None]]
        # Nearest neighbours, because a unit that jitters or blocks has many shapes, but the same ones on both sides.
        across = pairs[:, :_SIDE, _SIDE:].min(axis=(1, 2))
        within = np.sort(pairs[:, :_SIDE, :_SIDE], axis=2)[:, :, 1] + np.sort(pairs[:, _SIDE:, _SIDE:], axis=2)[:, :, 1]
        steps[judged] = (across - np.sort(within, axis=1)[:, _SIDE // 2] / 2)[which]
    return steps


def find_jump(site: Site) -> tuple[int, list[Unit]] | None:
    """Where the needle moved, and the units that came after."""
    layout, end = site.layout, site.end
    if not site.units:
        return None
    trains, weights = zip(*map(_clear, site.units), strict=True)
    weights, times = np.array(weights), np.sort(np.concatenate(trains))
    latest = end - layout.samples(_EVIDENCE_S)
    earliest = max(site.start + layout.samples(_EVIDENCE_S), latest - layout.samples(1.5 * _COMPARED_S))
    cuts = np.arange(*np.searchsorted(times, (earliest, latest)))
    cuts = cuts[(cuts >= _MIN_DISCHARGES) & (cuts <= len(times) - _MIN_DISCHARGES)]
    if not len(cuts):
        return None
    firsts = np.searchsorted(times, times[cuts - 1] - layout.samples(_COMPARED_S))
    done, begun = (np.array([train.searchsorted(at) for train in trains]).T for at in (times[cuts], times[firsts]))
    earlier, later = done - begun, np.array([len(train) for train in trains]) - done
    before = weights * earlier / np.maximum(times[cuts - 1] - times[firsts], layout.rate_hz)[:, None]
    after = weights * later / (end - times[cuts])[:, None]
    both = np.minimum(before, after)
    # The more else has changed, the less a unit need change to be taken for another that only looks like it.
    benefit = np.clip(both.sum(axis=1) / (np.abs(after - before).sum(axis=1) + 1e-12), _LEAST_BENEFIT, 1)

    def balance(both: F64) -> tuple[F64, F64, F64]:
        gone, come = (before - both) * (earlier >= _MIN_DISCHARGES), (after - both) * (later >= _MIN_DISCHARGES)
        going_on = both.sum(axis=1) + 0.02 * before.sum(axis=1)
        return gone, come, going_on / (np.minimum(gone.sum(axis=1), come.sum(axis=1)) + 1e-12)

    # The shapes of the main units are looked at for as long as a change in the rest of them would make a jump.
    main, at_best = np.argsort(-both.max(axis=0))[:4], both.copy()
    at_best[:, main] = 0
    for k in main.tolist():
        if balance(at_best)[2].min() >= _CONTINUING:
            return None
        at_best[:, k] = both[:, k] * _sameness(_steps(site, site.units[k], times[cuts] - 1) / benefit)
    gone, come, ratios = balance(both := at_best)
    best = int(ratios.argmin())
    if ratios[best] >= _CONTINUING:
        return None
    renamed = 0.0  # a unit that changed may go on as another, until a merge finds out
    for a, b in itertools.product(np.argsort(-gone[best])[:3].tolist(), np.argsort(-come[best])[:3].tolist()):
        if a != b:
            unlike = align(site.units[a].template, site.units[b].template)[1]
            renamed += min(gone[best, a], come[best, b]) * float(_sameness(unlike))
    if both[best].sum() + renamed >= _CONTINUING * (min(gone[best].sum(), come[best].sum()) - renamed):
        return None
    cut = cuts[best]
    seen = gone[best] @ [1 - swamped_share(site, unit.template, float(times[cut]), end) for unit in site.units]
    if seen < 0.4 * before[best].sum():
        return None
    position = int(max(times[cut - 1] + times[cut], 2 * (times[cut] - layout.samples(_LEAD_S))) // 2)
    fresh = zip(site.units, before[best] < 0.3 * after[best], strict=True)
    return position, [unit for unit, new in fresh if new and unit.born > position]
