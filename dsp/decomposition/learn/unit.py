"""A unit is its forms, its firing and its history. Times are in samples of the working signal."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import F32, F64, Mask, Records
from ...kernels import kernel
from ..classify.model import MAX_POINTS, PACE, SPIKE, TEMPLATE, TIE, Model
from ..classify.spans import Trains
from ..classify.verdict import is_sure
from ..layout import Layout
from ..trains.firing import Firing, describe_firing
from .background import ALL_ON
from .delays import delayed
from .template import Template, estimate_template

BANK = MAX_POINTS  # discharges that a form keeps
HISTORY = 400  # discharges that a unit remembers
RECENT = 128  # of a full bank, the latest discharges; the rest are spread over the time before them
WITNESSES = 8  # on the skin, the settled discharges that a bank keeps at least: they show whose its number is
TALLY = 7  # a count of discharges, and the sum of each sign of error in them
_LATELY = 30  # discharges that say which form a unit has now
_NO_TRAIN, _NONE_SURE = np.zeros(0), np.zeros(0, bool)


@dataclass(frozen=True, slots=True)
class Bank:
    """Discharges of one form, in time order, with their neighbours subtracted."""

    anchors: F64
    windows: F32
    weights: F64
    levels: F64  # the variance of each one's background

    def __len__(self) -> int:
        return len(self.anchors)

    def take(self, rows: np.ndarray) -> "Bank":
        return Bank(self.anchors[rows], self.windows[rows], self.weights[rows], self.levels[rows])

    def followed_by(self, other: "Bank") -> "Bank":
        return Bank(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__slots__))

    def joined(self, other: "Bank") -> "Bank":
        both = self.followed_by(other)
        return both.take(both.anchors.argsort(kind="stable"))

    def moved(self, delay: float) -> "Bank":
        """The same discharges, so much later in their windows."""
        return replace(self, anchors=self.anchors - delay, windows=delayed(self.windows, delay))

    def thinned(self) -> "Bank":
        return self if len(self) <= BANK else self.take(bank_rows(len(self)))

    def template(self, layout: Layout) -> Template:
        bank = self.thinned()
        return estimate_template(bank.anchors, bank.windows, bank.weights, bank.levels, layout)


def bank_rows(count: int, settled: int = 0) -> np.ndarray:
    """Which of so many discharges a bank keeps. That is at least WITNESSES of the first `settled`, or all of them."""
    if count <= BANK:
        return np.arange(count)
    rows = np.append(np.arange(BANK - RECENT) * (count - RECENT) // (BANK - RECENT), np.arange(count - RECENT, count))
    if rows.searchsorted(settled) < (least := min(settled, WITNESSES)):
        rows[:least] = np.arange(settled - least, settled)
    return rows


@dataclass(slots=True, eq=False, weakref_slot=True)
class Form:
    """One shape of a unit. Most units have one; a fibre that blocks, or a step of the needle, gives another."""

    key: int
    bank: Bank
    template: Template
    fitted: float  # when its template was made
    offset: float = 0.0  # from its anchor to the unit's discharge time
    credit: float = 0.0  # what its settled discharges earned
    twin: "Form | None" = None  # the form that it was split from; one can be spelt as a change of the other
    seen: int = 0  # discharges that its templates have taken in
    paced: bool = False  # on the skin: it has fired in rhythm for long
    looks: tuple[float, float] = (0, 0)  # discharges whose surroundings were looked at, and those that were no muscle's
    looked_until: float = -np.inf
    foreign: bool | None = None  # on the skin: it is no muscle's. None until that is known
    chance_sum: bool = False  # on the skin: it is two other units that meet

    def template_without(self, channel: int, layout: Layout) -> Template:
        """Its template while that channel's lead is off."""
        if channel == ALL_ON:
            return self.template
        if channel not in self.template.without:
            windows = self.bank.windows.copy()
            windows[:, :, channel] = 0
            self.template.without[channel] = replace(self.bank, windows=windows).template(layout)
        return self.template.without[channel]


@dataclass(slots=True, eq=False)
class Unit:
    key: int
    forms: list[Form]
    born: float
    id: int | None = None  # the published number, given once the unit has proved itself
    leader: "Unit | None" = None  # of a linked train: the unit whose satellite it is
    apart_from: set[int] = field(default_factory=set)  # the numbers of units that it has long fired beside
    prominence: float = 0.0  # if it was born of one potential: the log odds that that was a unit's
    generation: int = 0  # counts the changes that make earlier measures of it void
    settled: Records = field(default_factory=lambda: np.zeros(0, SPIKE))  # the latest, and all not yet judged
    judged_until: float = -np.inf
    tally: F64 = field(default_factory=lambda: np.zeros(TALLY))  # of the periods before that; see `validity`
    discharges: Records = field(default_factory=lambda: np.zeros(0, SPIKE))  # the settled ones, then the open ones
    still_open: int = 0  # of those
    train: F64 = field(default_factory=lambda: np.zeros(0))
    sure: Mask = field(default_factory=lambda: _NONE_SURE)  # the discharges that anchor its rhythm
    lost_since: float = 0.0  # discharges probably missed since its last
    firing: Firing = field(default_factory=lambda: describe_firing(np.zeros(0), 1000))

    @property
    def main_form(self) -> Form:
        """The one that has explained most."""
        return max(self.forms, key=lambda form: form.seen)

    @property
    def form(self) -> Form:
        """The one that it has lately taken most."""
        if len(self.forms) == 1:
            return self.forms[0]
        latest = self.discharges["form"][-_LATELY:]
        return max(self.forms, key=lambda form: np.count_nonzero(latest == form.key))

    @property
    def template(self) -> Template:
        return self.form.template

    @property
    def foreign(self) -> bool | None:
        return self.main_form.foreign

    def whole(self, name: str) -> np.ndarray:
        """One field of all the discharges that it remembers. `discharges` has only the latest of them."""
        return np.concatenate([self.settled[name], self.discharges[name][len(self.discharges) - self.still_open :]])


_ALONE = np.zeros(1, TIE), np.ones(1, PACE)


def model_of(template: Template) -> Model:
    return Model(template.rows, [template.pool], *_ALONE)


def build_model(units: Sequence[Unit], layout: Layout, without: Form | None = None, off: int = ALL_ON) -> Model:
    """`off` is a channel whose lead is off."""
    ties, templates = [], []
    for owner, unit in enumerate(units):
        for form in unit.forms:
            if form is not without:
                share = 1.0
                if len(unit.forms) > 1:
                    latest = unit.discharges["form"][-RECENT:]
                    share = (np.count_nonzero(latest == form.key) + 1) / (len(latest) + 1)
                ties.append((form.key, unit.key, owner, form.offset, math.log(share)))
                templates.append(form.template_without(off, layout))
    return Model(
        np.frombuffer(bytearray().join([template.rows.tobytes() for template in templates]), TEMPLATE),
        [template.pool for template in templates],
        np.array(ties, TIE),
        np.array([(u.firing.interval, u.firing.spread, u.firing.irregular) for u in units], PACE),
    )


def trains_of(units: Sequence[Unit]) -> Trains:
    return Trains(
        np.array([0, *itertools.accumulate(len(unit.train) for unit in units)]),
        np.concatenate([_NO_TRAIN, *(unit.train for unit in units)]),
        np.concatenate([_NO_TRAIN, *(unit.discharges["anchor"] for unit in units)]),
        np.concatenate([_NONE_SURE, *(unit.sure for unit in units)]),
        np.concatenate([_NO_TRAIN, *(unit.firing.intervals for unit in units)]),
    )


@kernel
def history_of(settled: Records, spikes: Records, key: int, known: F64, core: int) -> tuple:
    """A unit's `discharges`, `still_open`, `train` and `sure`, and whether the train differs from the `known` one."""
    count = 0
    for k in range(len(spikes)):
        count += spikes[k]["key"] == key
    kept = min(len(settled), max(0, HISTORY - count))
    rows, train, sure = np.empty(kept + count, spikes.dtype), np.empty(kept + count), np.empty(kept + count, np.bool_)
    for k in range(kept):
        rows[k] = settled[len(settled) - kept + k]
    end, changed = kept, len(rows) != len(known)
    for k in range(len(spikes)):
        if spikes[k]["key"] == key:
            j, end = end, end + 1
            while j > kept and rows[j - 1]["position"] > spikes[k]["position"]:  # forms have their own offsets
                rows[j], j = rows[j - 1], j - 1
            rows[j] = spikes[k]
    for k in range(len(rows)):
        train[k] = rows[k]["position"]
        sure[k] = is_sure(rows[k])
        changed = changed or abs(train[k] - known[k]) > core
    return rows, count, train, sure, changed
