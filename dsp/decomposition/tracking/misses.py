"""Missed discharges. An IDI of a few cycles holds some; a longer one only where the signal could hide the MUAP."""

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


def _missed(train: F64, mean_idis: F64, loud: F64, longest_miss: float) -> F64:
    """In each IDI. `loud` has the times of the pairs of cells that could hide a MUAP."""
    cycles = np.diff(train) / mean_idis
    hidden = np.diff(loud.searchsorted(train)) * _PAIR / mean_idis
    return np.where(cycles > longest_miss, hidden, np.maximum(0, np.round(cycles) - 1))


def count_misses(state: State) -> None:
    """Note before each open discharge how many were probably missed, and the same since each unit's last."""
    discharges, origin = state.discharges, state.fit.residual.start
    doubted = discharges.compress(is_unsupported(discharges, state.layout))
    # Of activity on several channels, only the part that lies as the MUAP does across them can hide it.
    energies = pair_energies(state.fit.restored(doubted), state.layout.channels) / state.layout.channels
    for unit in state.units:
        first = max(0, len(unit.train) - len(unit.open) - 1)
        unit.missed_since = 0.0
        if unit.firing.state == "tonic" and first < len(unit.train):
            train, mean_idis = np.append(unit.train[first:], state.end), unit.firing.mean_idis[first:]
            loud = origin + _PAIR * (np.flatnonzero(energies > _hiding_energy(unit.template, state)) + 0.5)
            missed = _missed(train, mean_idis, loud, state.parameters.longest_miss)
            for outage in state.background.outages:  # a unit may lie under that lead alone
                missed[(train[1:] > outage.start) & (train[:-1] < outage.end)] = 0
            unit.discharges["missed"][first + 1 :], unit.missed_since = missed[:-1], float(missed[-1])
            unit.open["missed"] = unit.discharges["missed"][len(unit.train) - len(unit.open) :]
