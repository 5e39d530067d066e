"""What subscribers believe of the verdicts that can still change, and the revisions that bring them into line."""

import numpy as np

from ...arrays import I64, Records, join_records, sort_records
from ...events import ADDED, CHANGED, REMOVED, REVISION, UNASSIGNED
from ...kernels import kernel, live_kernel
from ..classify.verdict import MIN_CERTAINTY
from ..layout import Layout

VERDICT = np.dtype([("id", "i8"), ("position", "f8"), ("unit", "i8"), ("certainty", "f8")])
_CERTAINTY_STEP = 0.25  # a smaller change is not worth a message


def name_table(names: dict[int, int]) -> I64:
    """A row for each named unit: its key, and its published number."""
    return np.array(list(names.items()), np.int64).reshape(-1, 2)


@live_kernel
def write_verdicts(spikes: Records, names: I64, verdicts: Records) -> None:
    """What subscribers should be told of these discharges."""
    for k in range(len(spikes)):
        spike, verdict = spikes[k], verdicts[k]
        verdict["position"], verdict["unit"], verdict["certainty"] = spike["position"], UNASSIGNED, 0
        for j in range(len(names)):
            if names[j, 0] == spike["key"]:
                verdict["certainty"] = spike["certainty"]
                verdict["unit"] = names[j, 1] if spike["certainty"] >= MIN_CERTAINTY else UNASSIGNED


def _verdicts_of(spikes: Records, names: dict[int, int]) -> Records:
    write_verdicts(spikes, name_table(names), verdicts := np.zeros(len(spikes), VERDICT))
    return sort_records(verdicts, "position")


def move_unit(rows: Records, time: str, unit: int, into: int, shift: float) -> None:
    mine = rows["unit"] == unit
    rows["unit"][mine] = into
    rows[time][mine] += shift


@kernel
def _pair_up(old: Records, new: Records, tolerance: float) -> I64:
    """For each new verdict the old one that it replaces, or -1. One of the same unit is preferred."""
    partner, taken = np.full(len(new), -1), np.zeros(len(old), np.bool_)
    for any_unit in (False, True):
        first = 0
        for i in range(len(new)):
            while first < len(old) and old[first]["position"] < new[i]["position"] - tolerance:
                first += 1
            j, nearest = first, np.inf
            best = partner[i]
            while partner[i] < 0 and j < len(old) and old[j]["position"] <= new[i]["position"] + tolerance:
                distance = abs(old[j]["position"] - new[i]["position"])
                if not taken[j] and distance < nearest and (any_unit or old[j]["unit"] == new[i]["unit"]):
                    best, nearest = j, distance
                j += 1
            if best >= 0:
                partner[i], taken[best] = best, True
    return partner


class Ledger:
    def __init__(self, layout: Layout, first_id: int) -> None:
        self._layout = layout
        self._shown = np.zeros(0, VERDICT)  # in time order
        self.next_id = first_id | 1  # potentials found late have odd ids, live ones even

    def add_live(self, shown: Records) -> None:
        self._shown = sort_records(join_records(self._shown, shown), "position")

    def merge(self, unit: int, into: int, shift: float) -> None:
        """A merge message moves every discharge of a unit at once, so no revisions are owed."""
        move_unit(self._shown, "position", unit, into, shift)
        self._shown = sort_records(self._shown, "position")

    def revise(self, spikes: Records, names: dict[int, int]) -> Records:
        """Rows of REVISION, with `time_s` still in samples, that turn all that is shown into these verdicts."""
        old, new = self._shown, _verdicts_of(spikes, names)
        partner = _pair_up(old, new, float(self._layout.core))
        added = partner < 0
        was = join_records(old, np.zeros(1, VERDICT)).take(partner)
        new["id"] = was["id"]
        new["id"][added] = self.next_id + 2 * np.arange(added.sum())
        self.next_id += 2 * int(added.sum())
        moved = (np.abs(was["position"] - new["position"]) > 1) & (new["unit"] != UNASSIGNED)
        differs = added | moved | (was["unit"] != new["unit"])
        differs |= np.abs(was["certainty"] - new["certainty"]) > _CERTAINTY_STEP
        gone = np.ones(len(old), bool)
        gone[partner[~added]] = False
        told = join_records(new[differs], old[gone])
        rows = np.zeros(len(told), REVISION)
        rows["id"], rows["time_s"] = told["id"], told["position"]
        rows["previous_unit"] = np.concatenate([was["unit"][differs], old["unit"][gone]])
        rows["change"] = REMOVED
        kept = rows[: differs.sum()]
        kept["unit"], kept["certainty"] = new["unit"][differs], new["certainty"][differs]
        kept["change"] = np.where(added[differs], ADDED, CHANGED)
        self._shown = sort_records(join_records(was[~differs], new[differs]), "position")
        return rows

    def withdraw(self, unassign_from: float, remove_from: float) -> Records:
        """Rows of REVISION, as from `revise`, that take the open verdicts from their units, or away altogether."""
        shown, self._shown = self._shown, self._shown[:0]
        removed = shown["position"] >= remove_from
        told = removed | ((shown["position"] >= unassign_from) & (shown["unit"] != UNASSIGNED))
        rows = np.zeros(len(shown), REVISION)
        rows["id"], rows["time_s"], rows["previous_unit"] = shown["id"], shown["position"], shown["unit"]
        rows["change"] = np.where(removed, REMOVED, CHANGED)
        return rows[told]

    def settle(self, spikes: Records, names: dict[int, int]) -> None:
        """These verdicts, as last revised, are final."""
        partner = _pair_up(self._shown, _verdicts_of(spikes, names), float(self._layout.core))
        self._shown = np.delete(self._shown, partner[partner >= 0])
