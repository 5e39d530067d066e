"""Merge: two units become one, with a pooled template."""

import itertools

import numpy as np

from ...arrays import Mask, join_records, sort_records
from ..matching.reconstruction import places_of
from ..model.muaps import Muaps
from ..model.template import Template
from ..model.unit import Unit
from .identity import likeness, may_be_one, odds_of_one_unit, pool, shape_gain
from .state import Departure, State


def _likeness(state: State, a: Unit, b: Unit) -> tuple[float, float]:
    """On the leads that have shown both."""
    off = a.muaps.never_seen | b.muaps.never_seen
    if off.bit_count() == state.layout.channels:
        return 0.0, -np.inf
    first, second = (unit.template_with(off, state.background, state.layout) for unit in (a, b))
    return likeness(first, second, state.layout)


def _join(state: State, unit: Unit, into: Unit, shift: float) -> None:
    places = places_of(unit.open, state.layout)
    state.fit.relabel(state.held_by(unit), into.key, shift)
    final = join_records(into.final, unit.final)
    final["time"][len(into.final) :] += shift
    into.final, into.tally = sort_records(final, "time"), into.tally + unit.tally
    into.evidence, into.apart_from = into.evidence + unit.evidence, into.apart_from | unit.apart_from
    into.born, into.lone = min(into.born, unit.born), into.lone or unit.lone
    state.depart(Departure(unit, into, shift))
    state.take_hold(into, places=places)


def _gain_apart(state: State, pooled: Muaps, side: Mask, whole: Template) -> float:
    halves = state.template_of(pooled.take(~side)), state.template_of(pooled.take(side))
    return shape_gain(state, pooled, side, whole, halves)


def _close_if_strayed(state: State, a: Unit, b: Unit, delay: float, alike: float) -> bool:
    """Of two that are known to be two. If one template now serves both, one has strayed onto the other's MUAPs.

    A merge would mix their pasts, so the one that gets fewer discharges is closed.
    """
    if alike < state.parameters.likeness_weight:
        return False
    pooled, side = pool(state, a, b, delay)
    if strayed := _gain_apart(state, pooled, side, state.template_of(pooled)) < 0:
        state.drop(min((b, a), key=lambda unit: len(unit.open)), closed=True)
    return strayed


def _try(state: State, a: Unit, b: Unit, delay: float, alike: float) -> bool:
    """`b` into `a`, whose MUAPs its own match when they are delayed."""
    recent = state.parameters.recent_muaps
    trains = a.train[-recent:], b.train[-recent:] - delay
    if b.id in a.apart_from:
        return _close_if_strayed(state, a, b, delay, alike)
    if not all(map(len, trains)) or not may_be_one(*trains, state.layout):
        return False
    # Unlike shapes are joined by their firing alone. One template with spikes that block would cover any two.
    if odds_of_one_unit(state, *trains, alike, np.inf if alike < 0 else -min(a.template.cost, b.template.cost)) < 0:
        return False
    pooled, side = pool(state, a, b, delay)
    whole = state.template_of(pooled)
    by_firing = odds_of_one_unit(state, *trains, alike, np.inf) > 0
    if not by_firing and odds_of_one_unit(state, *trains, alike, _gain_apart(state, pooled, side, whole)) < 0:
        return False
    state.set_muaps(a, pooled, whole)
    _join(state, b, a, -delay)
    return True


def _note_if_apart(state: State, a: Unit, b: Unit) -> None:
    """Two long trains that clash are two units for good. Over days, their latest would one day pass for one's."""
    recent = state.parameters.recent_muaps
    # Times before zero are a checkpoint's, which does not keep how trains lay against each other.
    long = all(len(unit.train) >= recent and unit.train[-recent] > 0 for unit in (a, b))
    if a.id and b.id and long and b.id not in a.apart_from and not may_be_one(a.train, b.train, state.layout):
        a.apart_from, b.apart_from = a.apart_from | {b.id}, b.apart_from | {a.id}


def merges(state: State) -> bool:
    """The likest pairs go first. The unit that was numbered first keeps its number."""
    due = [unit for unit in state.units if state.is_due(unit, "merge")]
    ranked = sorted(state.units, key=lambda unit: (unit.id or np.inf, -len(unit.train), unit.key))
    pairs = []
    for a, b in itertools.combinations(ranked, 2):
        if (a in due or b in due) and a.leader is b.leader and a.is_artefact == b.is_artefact:
            _note_if_apart(state, a, b)
            pairs.append((*_likeness(state, a, b), a, b))
    merged: list[Unit] = []
    for delay, alike, a, b in sorted(pairs, key=lambda pair: -pair[1]):
        if (
            alike > state.parameters.least_likeness
            and a not in merged
            and b not in merged
            and _try(state, a, b, delay, alike)
        ):
            merged += [a, b]
            a.tried.pop("merge", None)
    return bool(merged)
