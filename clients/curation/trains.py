"""The edits that move discharges."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...daemon.storage.results import FIRING
from ...dsp.arrays import Mask, Records, is_near
from ...dsp.events import UnitUpdate
from .edits import Add, Merge, Moving, Reassign, Reject, Remove, Split

_SAME_DISCHARGE_S = 0.0005


def _named_by(edit: Split | Reassign | Remove, firings: Records) -> Mask:
    """By their ids or, where those have gone, by their times."""
    named = np.isin(firings["id"], edit.ids)
    times_s = np.array(edit.times_s)
    for time_s in times_s[~is_near(times_s, np.sort(firings["time_s"][named]), _SAME_DISCHARGE_S)].tolist():
        distances_s = np.abs(firings["time_s"] - time_s)
        if len(edit.ids) > np.count_nonzero(named) and distances_s.min(initial=np.inf) < _SAME_DISCHARGE_S:
            named[distances_s.argmin()] = True
    return named


@dataclass
class EditedTrains:
    firings: Records
    units: dict[int, UnitUpdate]
    sources: dict[int, set[int]] = field(default_factory=dict)  # by changed unit, the automatic ones it was made from
    split: set[int] = field(default_factory=set)  # their fibre pairs no longer stand

    def _sources_of(self, unit: int) -> set[int]:
        return self.sources.get(unit, {unit})

    def _give(self, moved: Mask, unit: int) -> None:
        for changed in {*self.firings["unit"][moved].tolist(), unit} if moved.any() else ():
            self.sources[changed] = self._sources_of(changed)
        self.firings["unit"][moved] = unit

    def apply(self, edit: Moving) -> None:
        """An edit of a unit that is no longer there does nothing."""
        firings, units = self.firings, self.units
        match edit:
            case Merge() if edit.unit in units and edit.into in units:
                moved = firings["unit"] == edit.unit
                firings["time_s"][moved] += edit.shift_s
                self.sources[edit.into] = self._sources_of(edit.into) | self._sources_of(edit.unit)
                self._give(moved, edit.into)
            case Reject():
                self._give(firings["unit"] == edit.unit, 0)
            case Split() if edit.unit in units:
                whole = units[edit.unit]  # its match was with the earlier unit of its own number
                units[edit.into] = dataclasses.replace(whole, unit=edit.into, measures=whole.measures | {"match": None})
                self.sources[edit.into] = self._sources_of(edit.unit)
                self.split |= {edit.unit, edit.into}
                self._give(_named_by(edit, firings) & (firings["unit"] == edit.unit), edit.into)
            case Reassign() if edit.unit in units or not edit.unit:
                self._give(_named_by(edit, firings), edit.unit)
            case Remove():
                self._give(removed := _named_by(edit, firings), 0)
                self.firings = firings[~removed]
            case Add() if edit.unit in units:
                self.firings = np.append(firings, np.array([(-1 - edit.serial, edit.time_s, 0, 1.0)], FIRING))
                self._give(self.firings["id"] == -1 - edit.serial, edit.unit)


def edit_trains(firings: Records, units: dict[int, UnitUpdate], edits: Sequence[Moving]) -> EditedTrains:
    edited = EditedTrains(firings.copy(), dict(units))
    for edit in edits:
        edited.apply(edit)
    edited.firings = edited.firings.take(np.argsort(edited.firings["time_s"], kind="stable"))
    return edited
