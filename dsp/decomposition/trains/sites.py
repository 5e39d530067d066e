"""Telling a jump of the needle from a pause, a new recruit, or one unit that changes.

A site has ended when its units have gone and others have come. A unit that could no longer be made out, as in a
strong contraction, has not gone.
"""

import numpy as np

from ...arrays import F64
from ..learn.site import Site
from ..learn.unit import Unit
from .losses import hidden_share

_EVIDENCE_S = 1.5  # of other units without the old ones
_COMPARED_S = 3.0
_STEP_S = 0.25
_MIN_DISCHARGES = 6
_CONTINUING = 0.35  # of what went and of what came, the most that may go on


def _clear(unit: Unit) -> tuple[F64, float]:
    """A unit's unmistakable discharges, and what one of them says of the site. A small template fits at any site."""
    spikes = unit.discharges
    spikes = spikes.compress(spikes["explained"] & (spikes["margin"] > 8))
    return spikes["position"], float(np.log1p(unit.template.energy / 200)) ** 2 * (1.05 - unit.firing.irregular * 0.7)


def find_jump(site: Site) -> tuple[int, list[Unit]] | None:
    """Where the needle moved, and the units that came after."""
    layout, end = site.layout, site.end
    if len(site.units) < 2:
        return None
    trains, weights = zip(*map(_clear, site.units), strict=True)
    weights, times = np.array(weights), np.concatenate(trains)
    order, owners = np.argsort(times), np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    times, owners = times[order], owners[order]
    latest = end - layout.samples(_EVIDENCE_S)
    trials = np.arange(latest, max(site.start, latest - layout.samples(2 * _COMPARED_S)), -layout.samples(_STEP_S))
    least, best = _CONTINUING, None
    for cut in np.unique(np.searchsorted(times, trials)).tolist():
        if min(cut, len(times) - cut) < _MIN_DISCHARGES or times[cut] > latest:
            continue
        first = int(np.searchsorted(times, times[cut - 1] - layout.samples(_COMPARED_S)))
        counts = [np.bincount(part, minlength=len(trains)) for part in (owners[first:cut], owners[cut:])]
        before = weights * counts[0] / max(times[cut - 1] - times[first], layout.rate_hz)
        after = weights * counts[1] / (end - times[cut])
        both = np.minimum(before, after)
        gone, come = (before - both) * (counts[0] >= _MIN_DISCHARGES), (after - both) * (counts[1] >= _MIN_DISCHARGES)
        if both.sum() < least * min(gone.sum(), come.sum()):
            gone *= [1 - hidden_share(site, unit.template, times[cut], end) for unit in site.units]
            if both.sum() < least * min(gone.sum(), come.sum()) and gone.sum() > 0.5 * before.sum():
                least, best = both.sum() / min(gone.sum(), come.sum()), (first, after > before)
    if best is None:
        return None
    first, new = best
    lean = np.cumsum((np.where(new, weights, -weights))[owners[first:]])
    cut = first + int(lean[:-1].argmin())
    position = int(max(times[cut] + times[cut + 1], 2 * (times[cut + 1] - layout.samples(_STEP_S))) // 2)
    return position, [unit for unit, is_new in zip(site.units, new, strict=True) if is_new]
