"""Split: one unit becomes two. Its MUAPs are sorted by their shapes, and by who follows whom too closely."""

import math

import numpy as np

from ..._kernels.trains import label_chain
from ...arrays import F32, F64, Mask, median
from ..matching.reconstruction import places_of
from ..model.muaps import Muaps
from ..model.template import Template
from ..model.unit import Unit
from ..model.wave import energies_of, principal_directions
from .death import make_room
from .identity import fits_of, joining, label_cost, likeness, odds_of_one_unit, shape_gain
from .state import State

_DIRECTIONS, _STARTS = 6, 3  # of shape, in which groups are sought; and those of them that a search starts from
_ROUNDS = 4


def _clashes(state: State, unit: Unit, times: F64) -> F64:
    """The log odds against each discharge being of the same unit as the one before."""
    layout, parameters, idis = state.layout, state.parameters, np.diff(times, prepend=-np.inf)
    close = idis < max(unit.firing.rhythmic * unit.firing.mean_idi, layout.samples(parameters.usual_idi_s)) / 2
    doublet_odds = -math.log(parameters.doublet_probability * 1000 * parameters.usual_idi_s / parameters.doublet_ms)
    return close.astype(float) * np.where(
        idis < layout.ms(parameters.doublet_ms), min(doublet_odds, parameters.clash_odds), parameters.clash_odds
    )


def _is_division(side: Mask, state: State) -> bool:
    return state.parameters.least_muaps <= int(side.sum()) <= len(side) - state.parameters.least_muaps


def _two_means(scores: F32, clashes: F64, side: Mask, sure: float) -> tuple[Mask, float]:
    """Two clusters that seldom follow their own closely, and the log odds of two clusters by shape."""
    separation, count = 0.0, len(side)
    for _ in range(_ROUNDS):
        share = np.count_nonzero(side) / count
        if not 0 < share < 1:
            break
        second = side @ scores / (share * count)  # the scores are centred, so the first centre follows from it
        axis = second / (1 - share)
        apart = float(axis @ axis) + np.finfo(float).tiny
        lean = scores @ axis - apart * (0.5 - share)
        within = max(1.0, float(np.sum((lean - (side - 0.5) * apart) ** 2)) / (count * apart))
        separation = count / 2 * math.log1p(share * (1 - share) * apart / within)
        before, side = side, label_chain(np.clip(lean / within, -sure, sure) + math.log(share / (1 - share)), clashes)
        if (before == side).all():
            break
    return side, separation


def _first_division(state: State, muaps: Muaps, template: Template, clashes: F64) -> Mask | None:
    """The most promising of several, if any promises a gain."""
    parameters, recent = state.parameters, slice(-state.parameters.recent_muaps, None)
    rows = (muaps.windows - template.mean)[:, template.low : template.high].reshape(len(muaps), -1)
    sizes = np.sqrt(energies_of(rows)) + np.finfo(np.float32).tiny
    rows *= np.minimum(1, 2 * median(sizes) / sizes)[:, None]  # or a few overlaps would set the directions
    directions = principal_directions(rows, _DIRECTIONS)
    scores = (rows @ directions.T).astype(float) / np.sqrt(
        energies_of(directions) * template.level + np.finfo(float).tiny
    )
    scores -= scores.mean(axis=0)
    # Of two discharges that are too close, the odder one is probably the intruder.
    later, intruders = np.flatnonzero(clashes), np.zeros(len(muaps), bool)
    intruders[later - (sizes[later - 1] > sizes[later])] = True
    trials = [(start, clashes) for start in (*(scores[:, :_STARTS] > 0).T, intruders)]
    if len(later) > parameters.clash_share * len(muaps):  # of three or more units, one group must keep close IDIs
        trials += [(start, 0 * clashes) for start, _ in trials[:2]]
    best, most, seen = None, 0.0, set()
    for start, each in trials:
        side, separation = _two_means(scores, each, start, 2 * parameters.clash_odds)
        if (division := (side ^ side[0]).tobytes()) not in seen and _is_division(side, state):
            seen.add(division)
            a, b = muaps.times[recent][side[recent]], muaps.times[recent][~side[recent]]
            promise = min(separation, label_cost(a, b) + parameters.beyond_doubt) - joining(state, a, b)
            if promise > most:
                best, most = side, promise
    return best


def _refined(state: State, muaps: Muaps, side: Mask, clashes: F64) -> tuple[Mask, tuple[Template, Template]]:
    """With a template for each side, and each MUAP given to the one that it fits. At first each may be a mixture."""
    halves = state.template_of(muaps.take(~side)), state.template_of(muaps.take(side))
    for _ in range(_ROUNDS):
        odds = fits_of(state, muaps, halves[1]) - fits_of(state, muaps, halves[0])
        refined = np.where(np.abs(odds) > state.parameters.clash_odds, odds > 0, side)
        if np.count_nonzero(refined != side) < len(side) / 32 or not _is_division(refined, state):
            break
        side, halves = refined, (state.template_of(muaps.take(~refined)), state.template_of(muaps.take(refined)))
    return side, halves


def _try(state: State, unit: Unit) -> bool:
    muaps, recent = unit.muaps.completed(state.background), slice(-state.parameters.recent_muaps, None)
    clashes = _clashes(state, unit, muaps.times)
    if (side := _first_division(state, muaps, unit.template, clashes)) is None:
        return False
    side, halves = _refined(state, muaps, side, clashes)
    if side[: len(side) // 4].mean() > 0.5:  # the group that came first keeps the unit's number
        side, halves = ~side, (halves[1], halves[0])
    if np.count_nonzero(np.diff(side[muaps.times >= state.start])) < state.parameters.least_muaps:
        return False  # one shape that only follows another may be drift, so both must be firing
    trains = muaps.times[recent][~side[recent]], muaps.times[recent][side[recent]]
    gain, alike = shape_gain(state, muaps, side, unit.template, halves), likeness(*halves, state.layout)[1]
    if odds_of_one_unit(state, *trains, alike, gain) > -state.parameters.split_odds:
        return False
    if not make_room(state, 0.0) or unit not in state.units:
        return False
    new, places = state.add(muaps.take(side), halves[1]), places_of(unit.open, state.layout)
    nearest = ((muaps.times[1:] + muaps.times[:-1]) / 2).searchsorted(state.fit.discharges["time"])
    state.fit.relabel(state.held_by(unit) & side[nearest], new.key)
    state.set_muaps(unit, muaps.take(~side), halves[0])
    unit.generation, unit.tried = unit.generation + 1, {}  # each half may hold more
    state.take_hold(unit, new, places=places)
    return True


def splits(state: State) -> bool:
    large = [unit for unit in state.units if len(unit.muaps) >= 2 * state.parameters.least_muaps]
    return any([_try(state, unit) for unit in large if unit in state.units and state.is_due(unit, "split")])
