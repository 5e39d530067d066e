"""Link: two trains that keep one lag are parts of one MUAP (Stashuk 1999, 2.2.4).

A peak in their cross-correlogram shows it. If one template serves the whole MUAP better, it takes their place. If not,
the train that mostly comes with the other is its satellite, which is subtracted and not reported.
"""

from collections.abc import Iterator

import numpy as np

from ...arrays import Records, is_near, join_records, median, sort_records
from ..matching.reconstruction import places_at, places_of
from ..model.unit import Unit
from .birth import candidate
from .death import make_room
from .state import Departure, State


def _peaks(state: State) -> Iterator[tuple[Unit, Unit, float]]:
    """The pairs of units whose second keeps a lag after the first, the surest first."""
    units, step = list(state.units), state.layout.core / 4
    reach, count = state.layout.ms(state.parameters.satellite_ms), len(units)
    times = np.concatenate([np.zeros(0), *(unit.open["time"] for unit in units)])
    owners, order = np.arange(count).repeat([len(unit.open) for unit in units]), times.argsort()
    times, owners, bins = times[order], owners[order], int(reach / step) + 2
    indices, ahead = [np.zeros(0, np.int64)], 1
    while len(near := np.flatnonzero(times[ahead:] - times[:-ahead] < reach)):
        lags = ((times[near + ahead] - times[near]) / step).astype(np.int64)
        indices.append((owners[near] * count + owners[near + ahead]) * bins + lags)
        ahead += 1
    counts = np.bincount(np.concatenate(indices), minlength=count * count * bins).reshape(count, count, bins)
    windows = counts[:, :, 1:] + counts[:, :, :-1]
    most, totals = windows.max(axis=2), counts.sum(axis=2)
    chance = np.maximum(totals + totals.T, 1) / bins
    odds = np.where(most > chance, most * (np.log(np.maximum(most, 1) / chance) - 1) + chance, 0)  # Poisson
    for a, b in sorted(np.argwhere(odds > state.parameters.link_odds).tolist(), key=lambda pair: -odds[*pair]):
        yield units[a], units[b], (int(windows[a, b].argmax()) + 1) * step


def _share(locked: Records, unit: Unit) -> float:
    return len(locked) / max(1, len(unit.open))


def _as_one_muap(state: State, main: Unit, mains: Records, parts: Records, lag: float) -> bool:
    """If most of the main unit's discharges are locked, its template grows. Otherwise they become a new unit."""
    layout, recent, tolerance = state.layout, state.parameters.recent_muaps, state.layout.core / 2
    both, near = sort_records(join_records(mains, parts), "time"), (min(0, lag) - tolerance, max(0, lag) + tolerance)
    found = candidate(state, mains["time"][-recent:], both, near)
    grows = 2 * len(mains) > len(main.muaps) and _share(mains, main) > 1 / 3
    if found is None or found.gain + grows * main.template.cost < 0 or not (grows or make_room(state, found.gain)):
        return False
    gone = state.fit.remove(np.isin(state.fit.discharges["time"], both["time"]))
    unit = main if grows else state.add(found.muaps, found.template)
    if grows:
        state.set_muaps(main, found.muaps, found.template)
        main.generation += 1
    reaches = layout.half - unit.template.loud[0], unit.template.loud[1] - layout.half
    state.recount()
    state.match_again(places_at(mains["time"], *reaches, layout), places_of(unit.open, layout), in_full=True)
    # The places of the parts come last, or other templates would share out the MUAP before its own had been tried.
    state.take_hold(unit, places=places_of(gone, layout))
    return True


def _follow(state: State, unit: Unit, leader: Unit) -> None:
    """A satellite gives up its number."""
    for other in state.units:
        other.leader = leader if other.leader is unit else other.leader
    if unit.id:
        state.depart(Departure(unit))
        held, unit = state.held_by(unit), state.add(unit.muaps, unit.template)
        state.fit.relabel(held, unit.key)
        state.recount({unit.key})
    unit.leader, leader.leader = leader, None


def _try(state: State, a: Unit, b: Unit, lag: float) -> bool:
    layout, tolerance = state.layout, min(state.layout.core, lag) / 2 if a is b else state.layout.core / 2
    first = a.open.compress(is_near(a.open["time"] + lag, b.open["time"], tolerance))
    second = b.open.compress(is_near(b.open["time"] - lag, a.open["time"], tolerance))
    if min(len(first), len(second)) < state.parameters.least_muaps:  # an earlier link has taken them
        return False

    def rank(unit: Unit, locked: Records) -> tuple[bool, float]:
        """A unit with a past leads. Else the larger, unless the other fires far more often without it."""
        has_past = bool(unit.id) and len(unit.final) >= state.parameters.recent_muaps
        return has_past, unit.template.energy / max(_share(locked, unit), 2 / 3) ** 4

    if a is not b and rank(b, second) > rank(a, first):
        a, b, first, second, lag = b, a, second, first, -lag
    if a is b and _share(first, a) < 1 / 3:  # they are doublets
        return False
    within_window = abs(lag) < layout.half - layout.core
    if within_window and _as_one_muap(state, a, first, second, lag):
        return True
    # On the skin, a satellite this near would be a patch that lets one unit's template pass for another unit.
    possible = a is not b and (state.parameters.near_satellites or not within_window)
    if possible and not b.leader and a.leader in (None, b) and _share(second, b) > 1 / 2:
        _follow(state, b, a)
    return False


def _keeps_to_leader(unit: Unit, leader: Unit, state: State) -> bool:
    if len(unit.open) < state.parameters.least_muaps**2 or not len(leader.open):
        return True
    times, leading = unit.open["time"], leader.open["time"]
    lags = times - leading[((leading[1:] + leading[:-1]) / 2).searchsorted(times)]
    return median(np.abs(lags - median(lags))) < state.layout.core


def links(state: State) -> bool:
    changed = list[Unit]()
    for unit in state.units:
        unit.leader = unit.leader if unit.leader and _keeps_to_leader(unit, unit.leader, state) else None
    for a, b, lag in list(_peaks(state)):
        present = all(unit in state.units and unit not in changed for unit in (a, b))
        if present and state.is_due(b, f"link to {a.key}") and _try(state, a, b, lag):
            changed += [a, b]
    return bool(changed)
