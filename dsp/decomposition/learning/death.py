"""Death: a unit goes when the others explain its discharges nearly as well, so that it does not earn its template."""

import numpy as np

from ..._kernels.records import MAX_UNITS
from ...arrays import Records
from ..matching.reconstruction import places_of
from ..model.unit import Unit
from .state import State


def earnings(discharges: Records, state: State) -> float:
    """The log odds of some discharges over their best rivals."""
    return float(np.maximum(discharges["margin"] - state.parameters.selection_odds, 0).sum(dtype=float))


def worth(unit: Unit, state: State) -> float:
    """The log posterior with a unit, less that without it. An earlier trial's template has been paid for."""
    return unit.evidence + earnings(unit.open, state) - (0 if unit.expected else unit.template.cost)


def deaths(state: State) -> bool:
    """One at a time, since two that explain the same discharges are each worth nothing until one has gone."""
    count = len(state.units)
    for least in sorted(state.units, key=lambda unit: worth(unit, state)):
        if worth(least, state) >= 0:
            continue
        state.match_again(places_of(least.open, state.layout), in_full=True)  # its rivals may have gone since
        if worth(least, state) < 0:
            state.drop(least)
    return len(state.units) < count


def make_room(state: State, promise: float) -> bool:
    """At the limit, close the unit that has lately been worth least, unless that is more than another's promise."""
    if len(state.units) < MAX_UNITS:
        return True

    def lately(unit: Unit) -> float:
        silence = (state.end - unit.muaps.times[-1]) / state.layout.samples(state.parameters.history_s)
        return worth(unit, state) / (1 + silence**2)

    least = min(state.units, key=lately)
    if lately(least) > promise:
        return False
    state.drop(least, closed=True)
    return True
