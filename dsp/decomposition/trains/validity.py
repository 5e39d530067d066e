"""How accurate a train probably is, and whether it can be trusted as one motor unit."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...arrays import F64, Records, join_records, median
from ...settings import Electrode
from ..classify.verdict import is_assigned
from ..layout import Layout
from ..learn.site import BEYOND_DOUBT
from ..learn.unit import HISTORY, Unit
from .firing import EARLY, LATE, Firing, describe_firing
from .machines import is_interference

MIN_DISCHARGES = 15
MIN_ACCURACY = 0.9
_CLEAR_MARGIN = 25.0  # log odds; two discharges this clear are a doublet, and not two units
_EARLY_S = (0.03, 0.07)  # an interval is too short below the first if there is no rhythm, and never above the second
# For a number, a train has this many separate potentials, and is steady or clear:
_LEAST_POTENTIALS = 5
_STEADY_SHARE, _STEADY_MARGIN, _STEADY_DISCHARGES = 0.7, 3.0, 8
_MOST_EARLY = 0.1  # of a clear one's intervals


class Signs(NamedTuple):
    """Signs of error in a train, each from 0 to 1."""

    doubt: float  # expected wrong verdicts, for each discharge: assigned but another's, or unassigned but its own
    early: float  # share of intervals too short for its rhythm
    lost: float  # holes that could hide a discharge, for each discharge
    arrhythmic: float  # share of the train that follows no rhythm; on the skin, where it should
    misfit: float  # share of its power that the template leaves
    few: float  # one over its discharges


# Errors that each sign stands for, fitted on real records (docs/figures.md, "Validity").
WEIGHTS: dict[Electrode, Signs] = {
    "needle": Signs(doubt=2.7, early=0.85, lost=0.6, arrhythmic=0.45, misfit=2.7, few=0.7),
    "surface": Signs(doubt=1.3, early=5.0, lost=0.4, arrhythmic=0.4, misfit=2.0, few=0.5),
}
MIXED = "its firing suggests a mixed train"
_REASONS = (
    "too close to the background or to another unit",
    MIXED,
    "too many discharges are missing",
    MIXED,
    "its template leaves a large residual",
    "too few discharges",
)


class Assessment(NamedTuple):
    accuracy: float | None
    reason: str  # empty if the unit is valid


class Period(NamedTuple):
    """The verdict on a unit's final discharges within a stretch, in samples."""

    unit: Unit
    start: float
    end: float
    discharges: int
    assessment: Assessment


def _erratic_in_effort(spikes: Records, layout: Layout) -> float:
    """At rest a unit may fire at random. A train that comes in efforts alone and keeps no rhythm there is chance."""
    train = spikes["position"][spikes["in_effort"]]
    if 2 * len(train) <= len(spikes):
        return 0.0
    return (2 * len(train) / len(spikes) - 1) * max(0.0, 1 - 2 * describe_firing(train, layout.rate_hz).rhythmic)


def _early_share(spikes: Records, firing: Firing, layout: Layout) -> float:
    """Of some of a unit's discharges, which `firing` ends with."""
    count, gaps, margins = len(spikes), np.diff(spikes["position"]), spikes["margin"]
    usual, pauses = firing.intervals[-count:][1:], firing.pauses[-count:][1:]
    least, most = map(layout.samples, _EARLY_S)
    early = gaps < (least if firing.state == "sporadic" else np.minimum(usual / 2, most))
    early |= (gaps > LATE * usual) & (gaps < EARLY * pauses)  # neither in a burst nor between two
    clear = np.minimum(margins[1:], margins[:-1]) > _CLEAR_MARGIN * (layout.electrode == "needle")
    early &= ~(clear & (gaps < layout.samples(layout.preset.doublet_ms / 1000)))
    return np.count_nonzero(early) / count


def _tally(unit: Unit, spikes: Records, layout: Layout) -> F64:
    """The count of those of some discharges that are assigned, then each sign times that count.

    Such rows add up over periods. The train that is judged is the one that is published.
    """
    assigned, template = is_assigned(spikes), unit.template
    own = spikes.compress(assigned)
    if not len(own):
        return np.zeros(1 + len(Signs._fields))
    firing = describe_firing(own["position"].copy(), layout.rate_hz)
    signs = Signs(
        doubt=float(np.abs(assigned - spikes["posterior"]).sum()) / len(own),
        early=_early_share(own, firing, layout),
        lost=float(spikes["lost"].sum()) / len(own),
        arrhythmic=1 - firing.rhythmic if layout.electrode == "needle" else _erratic_in_effort(own, layout),
        misfit=(template.misfit - 1) * template.level / template.power,
        few=1 / len(own),
    )
    return len(own) * np.array([1.0, *(sign if math.isfinite(sign) else 1.0 for sign in signs)])


def _mean_signs(tally: F64) -> Signs:
    return Signs(*(tally[1:] / tally[0]).tolist())._replace(few=1 / tally[0])


def _verdict(tally: F64, layout: Layout) -> Assessment:
    if tally[0] < MIN_DISCHARGES:
        return Assessment(None, "too few discharges")
    errors = np.multiply(_mean_signs(tally), WEIGHTS[layout.electrode])
    accuracy = min(math.exp(-float(errors.sum())), 1.0)
    return Assessment(accuracy, "" if accuracy >= MIN_ACCURACY else _REASONS[errors.argmax()])


def whole_tally(unit: Unit, layout: Layout) -> F64:
    """The periods that have been judged, and all since."""
    settled = unit.settled[unit.settled["position"].searchsorted(unit.judged_until) :]
    still_open = unit.discharges[unit.train.searchsorted(unit.settled["position"].max(initial=-np.inf), "right") :]
    tally = unit.tally + _tally(unit, join_records(settled, still_open), layout)
    tally[1 + Signs._fields.index("lost")] += unit.lost_since
    return tally


def signs_of(unit: Unit, layout: Layout) -> Signs:
    return _mean_signs(whole_tally(unit, layout))


def assess(unit: Unit, layout: Layout) -> Assessment:
    """Of a unit's whole train."""
    return _verdict(whole_tally(unit, layout), layout)


def judge_periods(unit: Unit, edges: list[float], layout: Layout) -> list[Period]:
    """Judge the settled discharges between successive edges, and add them to the unit's tally."""
    periods, positions = [], unit.settled["position"]
    for start, end in itertools.pairwise(edges):
        spikes = unit.settled[slice(*positions.searchsorted((unit.judged_until, end)))]
        tally = _tally(unit, spikes, layout)
        unit.tally, unit.judged_until = unit.tally + tally, end
        if tally[0]:
            periods.append(Period(unit, start, end, int(tally[0]), _verdict(tally, layout)))
    return periods


def has_proved_itself(unit: Unit, layout: Layout) -> bool:
    """It has a rhythm or stands well clear. Templates that only soak up background or interference get no number."""
    train = unit.train
    if layout.preset.unsteady:  # over hours any template gathers some matches, so only those count that it would claim
        still_open = unit.discharges[len(train) - unit.still_open :]
        train = still_open["position"][is_assigned(still_open)]
    apart = 1 + np.count_nonzero(np.diff(train) > layout.length)  # one odd shape may be taken for a doublet
    if unit.leader or apart < _LEAST_POTENTIALS:
        return unit.prominence > 0 and len(unit.train) > 0 and not unit.leader
    spikes = unit.discharges
    margin = median(spikes["margin"] * is_assigned(spikes))  # the unassigned prove nothing
    steady = unit.firing.rhythmic > _STEADY_SHARE and margin > _STEADY_MARGIN and len(spikes) >= _STEADY_DISCHARGES
    clear = (
        margin > BEYOND_DOUBT
        and spikes["shadowed"].mean() < 0.5
        and _early_share(spikes[-HISTORY:], unit.firing, layout) < _MOST_EARLY
    )
    return bool(steady or clear) and not is_interference(unit, layout)
