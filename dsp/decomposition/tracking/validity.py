"""How accurate a train probably is, and whether it can be trusted as one motor unit."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...arrays import F64, Mask, Records, join_records, median
from ..learning.state import State
from ..matching.reconstruction import is_assigned
from ..model.firing import Firing
from ..model.unit import TALLY, Unit
from ..parameters import Parameters
from .machines import is_interference

MIN_DISCHARGES = 15
MIN_ACCURACY = 0.9


class QualityMetrics(NamedTuple):
    """Of a train, each from 0 to 1. `Parameters.errors` has the errors that each stands for."""

    doubt: float  # expected wrong assignments, for each discharge: assigned but another's, or unassigned but its own
    early: float  # share of IDIs too short for its rhythm
    missed: float  # discharges that the signal could hide, for each discharge
    arrhythmic: float  # share of the train that follows no rhythm where it should
    misfit: float  # share of its power that the template leaves
    few: float  # one over its discharges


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
    """The assessment of a unit's final discharges within a stretch, in samples."""

    unit: Unit
    start: float
    end: float
    discharges: int
    assessment: Assessment


def are_early(train: F64, firing: Firing, parameters: Parameters, rate_hz: float) -> Mask:
    """Which IDIs are too short for a train's rhythm. `firing` ends with that train."""
    if firing.state == "sporadic":
        return np.diff(train) < parameters.clash_ms / 1000 * rate_hz
    return np.diff(train) < np.minimum(
        firing.mean_idis[len(firing.mean_idis) - len(train) + 1 :] / 2, parameters.slow_idi_s / 3 * rate_hz
    )


def _early_share(discharges: Records, firing: Firing, state: State) -> float:
    parameters, times, margins = state.parameters, discharges["time"], discharges["margin"]
    clear = np.minimum(margins[1:], margins[:-1]) > parameters.clear_doublet
    doublets = clear & (np.diff(times) < state.layout.ms(parameters.doublet_ms))
    return np.count_nonzero(are_early(times, firing, parameters, state.layout.rate_hz) & ~doublets) / len(discharges)


def _erratic_in_effort(discharges: Records, state: State) -> float:
    """A train that comes in efforts alone, and keeps no rhythm there, is chance."""
    train = discharges["time"][discharges["in_effort"]]
    if 2 * len(train) <= len(discharges):
        return 0.0
    return (2 * len(train) / len(discharges) - 1) * max(0.0, 1 - 2 * state.firing.describe(train).rhythmic)


def _tally(unit: Unit, discharges: Records, state: State) -> F64:
    """The count of those of some discharges that are assigned, then each quality metric times that count.

    Such rows add up over periods. The train that is judged is the one that is published.
    """
    assigned, template = is_assigned(discharges, state.layout), unit.template
    own = discharges.compress(assigned)
    if not len(own):
        return np.zeros(TALLY)
    firing = state.firing.describe(own["time"].copy())
    metrics = QualityMetrics(
        doubt=float(np.abs(assigned - discharges["posterior"]).sum()) / len(own),
        early=_early_share(own, firing, state),
        missed=float(discharges["missed"].sum()) / len(own),
        arrhythmic=_erratic_in_effort(own, state) if state.parameters.random_at_rest else 1 - firing.rhythmic,
        misfit=(template.misfit - 1) * template.level / template.power,
        few=1 / len(own),
    )
    return len(own) * np.array([1.0, *(metric if math.isfinite(metric) else 1.0 for metric in metrics)])


def mean_metrics(tally: F64) -> QualityMetrics:
    return QualityMetrics(*(tally[1:] / tally[0]).tolist())._replace(few=1 / tally[0])


def _assessment(tally: F64, state: State) -> Assessment:
    if tally[0] < MIN_DISCHARGES:
        return Assessment(None, "too few discharges")
    errors = np.multiply(mean_metrics(tally), state.parameters.errors)
    accuracy = min(math.exp(-float(errors.sum())), 1.0)
    return Assessment(accuracy, "" if accuracy >= MIN_ACCURACY else _REASONS[errors.argmax()])


def whole_tally(unit: Unit, state: State) -> F64:
    """The periods that have been judged, and all since."""
    final = unit.final[unit.final["time"].searchsorted(unit.judged_until) :]
    tally = unit.tally + _tally(unit, join_records(final, unit.open), state)
    tally[1 + QualityMetrics._fields.index("missed")] += unit.missed_since
    return tally


def assess(unit: Unit, state: State) -> Assessment:
    """Of a unit's whole train."""
    assessment, earlier = _assessment(whole_tally(unit, state), state), unit.muaps.times < state.possible_jump
    later = len(unit.train) - unit.train.searchsorted(state.possible_jump)
    if not assessment.reason and min(np.count_nonzero(earlier), later) > (1 - MIN_ACCURACY) * len(earlier):
        return assessment._replace(reason="it may span a jump of the needle")
    return assessment


def judge_periods(unit: Unit, edges: list[float], state: State) -> list[Period]:
    """Judge the final discharges between successive edges, and add them to the unit's tally."""
    periods, times = [], unit.final["time"]
    for start, end in itertools.pairwise(edges):
        tally = _tally(unit, unit.final[slice(*times.searchsorted((unit.judged_until, end)))], state)
        unit.tally, unit.judged_until = unit.tally + tally, end
        if tally[0]:
            periods.append(Period(unit, start, end, int(tally[0]), _assessment(tally, state)))
    return periods


def has_proved_itself(unit: Unit, state: State, before: float) -> bool:
    """It has a rhythm or stands well clear. Templates that only soak up background or interference get no number.

    From `before` on the signal may yet turn out to be a spasm, and only a rhythm counts there.
    """
    layout, parameters, discharges = state.layout, state.parameters, unit.discharges
    if unit.leader or unit.is_artefact or not len(discharges):
        return False
    # Over hours any template gathers some matches, so only the open ones count. One odd shape may pass for a doublet.
    train = unit.open["time"][is_assigned(unit.open, layout)]
    train = train[train < before] if unit.firing.state == "sporadic" else train
    if np.count_nonzero(np.diff(train) > layout.length) < parameters.least_muaps:
        return unit.lone
    margin = median(discharges["margin"] * is_assigned(discharges, layout))  # the unassigned prove nothing
    steady = unit.firing.rhythmic > parameters.steady_share and margin > parameters.steady_margin
    steady &= len(discharges) >= 2 * parameters.least_muaps
    clear = margin > parameters.beyond_doubt and discharges["shadowed"].mean() < 0.5
    return bool(steady or clear) and not is_interference(unit.train, layout)
