"""Missed discharges. A long IDI holds them only where the signal could hide the MUAP: a unit may also just pause."""

import numpy as np

from ..._kernels.records import CELL
from ..._kernels.windows import pair_energies
from ...arrays import F64
from ..learning.state import State
from ..matching.reconstruction import is_unsupported
from ..model.template import Template

_PAIR = 2 * CELL  # samples


def _hiding_energy(template: Template, state: State) -> float:
    cells = (template.mean.reshape(len(template.mean) // CELL, -1) ** 2).sum(axis=1)
    return state.parameters.hiding_share * float((cells[1:] + cells[:-1]).max())


def swamped_share(state: State, template: Template, start: float, end: float) -> float:
    """The chance that this MUAP, at a random time in a stretch, would meet activity that spoils its shape."""
    energies = pair_energies(state.fit.whole.read(int(start), int(end)).ravel(), state.layout.channels)
    spoiling = _hiding_energy(template, state) / 4 + 2 * _PAIR * state.layout.channels * template.level
    return 1 - float(np.mean(energies < spoiling)) ** 3


def _missed(train: F64, mean_idis: F64, loud: F64, unexplained: F64, state: State) -> F64:
    """In each IDI. `loud` has the times at which the signal could hold the MUAP, and `unexplained` the residual.

    Over a few cycles the rhythm says how many are due, and another unit may have taken them. Over more it says nothing.
    """
    cycles = np.diff(train) / mean_idis
    due = np.maximum(0, np.round(cycles) - 1)
    room = loud.searchsorted(train[1:] - mean_idis / 2) - loud.searchsorted(train[:-1] + mean_idis / 2)
    forgotten = train[:-1] < state.fit.whole.start
    due = np.where(forgotten, due, np.minimum(due, room.clip(0)))
    hidden = np.diff(unexplained.searchsorted(train)) * _PAIR / mean_idis
    return np.where(cycles > state.parameters.longest_miss, hidden, due)


def count_misses(state: State) -> None:
    """Note before each open discharge how many were probably missed, and the same since each unit's last."""
    discharges, origin = state.discharges, state.fit.residual.start
    doubted = discharges.compress(is_unsupported(discharges, state.layout))
    # Of activity on several channels, only the part that lies as the MUAP does across them can hide it.
    energies = pair_energies(state.fit.restored(doubted), state.layout.channels) / state.layout.channels
    whole = pair_energies(state.fit.whole.samples.ravel(), state.layout.channels)
    for unit in state.units:
        first = max(0, len(unit.train) - len(unit.open) - 1)
        unit.missed_since = 0.0
        if unit.firing.state == "tonic" and first < len(unit.train):
            train, mean_idis = np.append(unit.train[first:], state.end), unit.firing.mean_idis[first:]
            least = _hiding_energy(unit.template, state)
            loud, unexplained = (origin + _PAIR * (np.flatnonzero(each > least) + 0.5) for each in (whole, energies))
            missed = _missed(train, mean_idis, loud, unexplained, state)
            for outage in state.background.outages:  # a unit may lie under that lead alone
                missed[(train[1:] > outage.start) & (train[:-1] < outage.end)] = 0
            unit.discharges["missed"][first + 1 :], unit.missed_since = missed[:-1], float(missed[-1])
            unit.open["missed"] = unit.discharges["missed"][len(unit.train) - len(unit.open) :]
