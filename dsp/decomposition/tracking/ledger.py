"""What subscribers believe of the assignments that can still change, and the revisions that bring them into line."""

import numpy as np

from ..._kernels.trains import pair_up
from ...arrays import I64, Records, join_records, sort_records
from ...events import ADDED, CHANGED, REMOVED, REVISION, UNASSIGNED
from ..layout import Layout

ASSIGNMENT = np.dtype([("id", "i8"), ("time", "f8"), ("unit", "i8"), ("certainty", "f8")])
_CERTAINTY_STEP = 0.25  # a smaller change is not worth a message


def assignments_of(discharges: Records, names: dict[int, int], layout: Layout) -> Records:
    """What subscribers should be told of these discharges. `names` has the published number of each named key."""
    keys, numbers = np.array([*sorted(names.items()), (np.iinfo(np.int64).max, UNASSIGNED)]).T
    rows, found = np.zeros(len(discharges), ASSIGNMENT), keys.searchsorted(discharges["key"])
    rows["time"], rows["certainty"] = discharges["time"], discharges["certainty"] * (keys[found] == discharges["key"])
    rows["unit"] = np.where(rows["certainty"] >= layout.parameters.least_certainty, numbers[found], UNASSIGNED)
    return rows


def move_unit(rows: Records, time: str, unit: int, into: int, shift: float) -> None:
    mine = rows["unit"] == unit
    rows["unit"][mine] = into
    rows[time][mine] += shift


class Ledger:
    def __init__(self, layout: Layout, first_id: int) -> None:
        self._layout = layout
        self._shown = np.zeros(0, ASSIGNMENT)  # in time order
        self.next_id = first_id | 1  # potentials found late have odd ids, live ones even

    def add_live(self, shown: Records) -> None:
        self._shown = sort_records(join_records(self._shown, shown), "time")

    def merge(self, unit: int, into: int, shift: float) -> None:
        """A merge message moves every discharge of a unit at once, so no revisions are owed."""
        move_unit(self._shown, "time", unit, into, shift)
        self._shown = sort_records(self._shown, "time")

    def _partners(self, new: Records) -> I64:
        old, reach = self._shown, float(self._layout.core)
        return pair_up(old["time"].copy(), old["unit"].copy(), new["time"].copy(), new["unit"].copy(), reach)

    def revise(self, discharges: Records, names: dict[int, int], until: float) -> Records:
        """Rows of REVISION, with `time_s` still in samples, that turn what is shown into these assignments.

        They reach to `until`. The live matcher has come further, and what it found there stands.
        """
        old, new = self._shown, sort_records(assignments_of(discharges, names, self._layout), "time")
        partner = self._partners(new)
        added = partner < 0
        was = join_records(old, np.zeros(1, ASSIGNMENT)).take(partner)
        new["id"] = was["id"]
        new["id"][added] = self.next_id + 2 * np.arange(added.sum())
        self.next_id += 2 * int(added.sum())
        moved = (np.abs(was["time"] - new["time"]) > 1) & (new["unit"] != UNASSIGNED)
        differs = added | moved | (was["unit"] != new["unit"])
        differs |= np.abs(was["certainty"] - new["certainty"]) > _CERTAINTY_STEP
        gone = np.ones(len(old), bool)
        gone[partner[~added]] = False
        ahead = gone & (old["time"] >= until)
        gone &= ~ahead
        told = join_records(new[differs], old[gone])
        rows = np.zeros(len(told), REVISION)
        rows["id"], rows["time_s"] = told["id"], told["time"]
        rows["previous_unit"] = np.concatenate([was["unit"][differs], old["unit"][gone]])
        rows["change"] = REMOVED
        kept = rows[: differs.sum()]
        kept["unit"], kept["certainty"] = new["unit"][differs], new["certainty"][differs]
        kept["change"] = np.where(added[differs], ADDED, CHANGED)
        self._shown = sort_records(join_records(was[~differs], new[differs], old[ahead]), "time")
        return rows

    def withdraw(self, unassign_from: float, remove_from: float) -> Records:
        """Rows of REVISION, as from `revise`, that take the open assignments from their units, or away altogether."""
        shown, self._shown = self._shown, self._shown[:0]
        removed = shown["time"] >= remove_from
        told = removed | ((shown["time"] >= unassign_from) & (shown["unit"] != UNASSIGNED))
        rows = np.zeros(len(shown), REVISION)
        rows["id"], rows["time_s"], rows["previous_unit"] = shown["id"], shown["time"], shown["unit"]
        rows["change"] = np.where(removed, REMOVED, CHANGED)
        return rows[told]

    def settle(self, discharges: Records, names: dict[int, int]) -> None:
        """These assignments, as last revised, are final."""
        partner = self._partners(sort_records(assignments_of(discharges, names, self._layout), "time"))
        self._shown = np.delete(self._shown, partner[partner >= 0])
