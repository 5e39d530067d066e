"""The verdicts that can still change, and the revisions that bring subscribers into line with them."""

import numpy as np

from ..arrays import F64, I64, Records
from ..events import ADDED, CHANGED, REMOVED, REVISION, UNASSIGNED
from ..kernels import kernel
from .classify import MIN_CERTAINTY
from .layout import Layout
from .model import NO_UNIT, SPIKE
from .relations import distance_from

VERDICT = np.dtype([("id", "i8"), ("position", "f8"), ("unit", "i8"), ("certainty", "f8")])
_DOUBLET_S = 0.025
_CERTAINTY_STEP = 0.25  # a smaller change is not worth a message


def join_records(*parts: Records) -> Records:
    """`np.concatenate` for records of one type, as plain bytes, which is many times faster."""
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)


def verdicts_of(spikes: Records, names: dict[int, int], layout: Layout) -> Records:
    """What subscribers should be told of these discharges, given each template's published name."""
    keys = np.array([NO_UNIT, *sorted(names)])
    units = np.array([UNASSIGNED, *(names[key] for key in keys[1:].tolist())])
    index = np.searchsorted(keys, spikes["key"], "right") - 1
    named = (keys[index] == spikes["key"]) & (index > 0)
    verdicts = np.zeros(len(spikes), VERDICT)
    verdicts["position"] = spikes["position"]
    if layout.electrode == "needle":
        # Under a needle, doublets are rare and unlike units abound. It takes a clear shape and a clean train.
        clear = (spikes["misfit"] < 2) & (spikes["energy"] > 500) & (spikes["margin"] > 25) & (spikes["shadowed"] == 0)
        named &= (spikes["crowding"] > _DOUBLET_S * layout.rate_hz) | (clear & (spikes["irregular"] < 0.2))
    verdicts["certainty"] = np.where(named, spikes["certainty"], 0)
    verdicts["unit"] = np.where(verdicts["certainty"] >= MIN_CERTAINTY, units[index], UNASSIGNED)
    return verdicts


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


def _by_position(rows: Records) -> Records:
    return rows.take(np.argsort(rows["position"], kind="stable"))


class Ledger:
    def __init__(self, layout: Layout, first_id: int) -> None:
        self._layout = layout
        self.spikes = np.zeros(0, SPIKE)  # the best present explanation, in time order
        self._shown = np.zeros(0, VERDICT)  # what subscribers believe
        self.next_id = first_id | 1  # potentials found late have odd ids, live ones even

    def add_live(self, spikes: Records, shown: Records) -> None:
        self.spikes = _by_position(join_records(self.spikes, spikes))
        self._shown = _by_position(join_records(self._shown, shown))

    def between(self, start: float, end: float) -> Records:
        first, last = np.searchsorted(self.spikes["position"], (start, end))
        return self.spikes[first:last]

    def replace(self, start: float, end: float, spikes: Records) -> None:
        first, last = np.searchsorted(self.spikes["position"], (start, end))
        self.spikes = join_records(self.spikes[:first], spikes, self.spikes[last:])

    def quiet_before(self, position: float) -> int:
        """The point shortly before `position` that is furthest from any potential."""
        start = position - 4 * self._layout.length
        edges = np.concatenate([[start], self.between(start, position)["position"], [position]])
        widest = np.diff(edges).argmax()
        return int(edges[widest] + edges[widest + 1]) // 2

    def rename(self, key: int, into: int, shift: float) -> None:
        mine = self.spikes["key"] == key
        self.spikes["key"][mine] = into
        self.spikes["position"][mine] += shift
        self.spikes = _by_position(self.spikes)

    def hand_over(self, key: int, into: int, times: F64) -> None:
        """Otherwise the old verdicts would give the old unit a rhythm, with which it would win them again."""
        mine = np.flatnonzero(self.spikes["key"] == key)
        apart = distance_from(times, self.spikes["position"][mine])
        self.spikes["key"][mine[apart < self._layout.core]] = into

    def merge_shown(self, unit: int, into: int, shift: float) -> None:
        """A merge message moves every discharge of a unit at once, so no revisions are owed."""
        mine = self._shown["unit"] == unit
        self._shown["unit"][mine] = into
        self._shown["position"][mine] += shift
        self._shown = _by_position(self._shown)

    def revise(self, start: float, end: float, names: dict[int, int]) -> Records:
        """Rows of REVISION for a stretch, with `time_s` still in samples."""
        first, last = np.searchsorted(self._shown["position"], (start, end))
        old, new = self._shown[first:last], verdicts_of(self.between(start, end), names, self._layout)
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
        self._shown = _by_position(join_records(self._shown[:first], was[~differs], new[differs], self._shown[last:]))
        return rows

    def forget_before(self, position: float) -> None:
        context = position - self._layout.rate_hz  # the last discharges still give each unit's rhythm
        self.spikes = self.spikes[np.searchsorted(self.spikes["position"], context) :]
        self._shown = self._shown[np.searchsorted(self._shown["position"], position) :]
