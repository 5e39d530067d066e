"""A unit is its forms, its firing and its history. Times are in samples of the working signal."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import F32, F64, Records
from ..classify.model import MAX_SHIFT, NO_UNIT, RHYTHM, SPIKE, TEMPLATE, Model
from ..classify.spans import Trains
from ..classify.verdict import SURE_POSTERIOR, SURE_RHYTHM
from ..layout import Layout
from ..trains.firing import Firing, describe_firing
from .template import BANK, Template, estimate_template

HISTORY = 400  # discharges that a unit remembers
RECENT = 128  # of a full bank, the latest discharges; the rest are spread over the time before them


@dataclass(frozen=True, slots=True)
class Bank:
    """Discharges of one form, in time order, with their neighbours subtracted."""

    anchors: F64
    windows: F32
    weights: F64

    def __len__(self) -> int:
        return len(self.anchors)

    def take(self, rows: np.ndarray) -> "Bank":
        return Bank(self.anchors[rows], self.windows[rows], self.weights[rows])

    def joined(self, other: "Bank") -> "Bank":
        parts = ((self.anchors, other.anchors), (self.windows, other.windows), (self.weights, other.weights))
        both = Bank(*(np.concatenate(part) for part in parts))
        return both.take(np.argsort(both.anchors, kind="stable"))

    def template(self, layout: Layout) -> Template:
        bank = self if len(self) <= BANK else self.take(bank_rows(len(self)))
        return estimate_template(bank.anchors, bank.windows, bank.weights, layout)


def bank_rows(count: int) -> np.ndarray:
    """Which of so many discharges a bank keeps."""
    if count <= BANK:
        return np.arange(count)
    return np.append(np.arange(BANK - RECENT) * (count - RECENT) // (BANK - RECENT), np.arange(count - RECENT, count))


@dataclass(slots=True, eq=False)
class Form:
    """One shape of a unit. Most units have one; a fibre that blocks, or a step of the needle, gives another."""

    key: int
    bank: Bank
    template: Template
    fitted: float  # when its template was made
    offset: float = 0.0  # from its anchor to the unit's discharge time
    credit: float = 0.0  # what its settled discharges earned
    examined: dict[str, int] = field(default_factory=dict)  # by move: `seen` when it was last tried
    seen: int = 0  # discharges that its templates have taken in


@dataclass(slots=True, eq=False)
class Unit:
    key: int
    forms: list[Form]
    born: float
    id: int | None = None  # the published number, given once the unit has proved itself
    leader: "Unit | None" = None  # of a linked train: the unit whose satellite it is
    lone: bool = False  # it was born of one potential
    generation: int = 0  # counts the changes that make earlier measures of it void
    settled: Records = field(default_factory=lambda: np.zeros(0, SPIKE))
    discharges: Records = field(default_factory=lambda: np.zeros(0, SPIKE))  # the settled ones, then the open ones
    train: F64 = field(default_factory=lambda: np.zeros(0))
    lost_since: float = 0.0  # discharges probably missed since its last
    firing: Firing = field(default_factory=lambda: describe_firing(np.zeros(0), 1000))

    @property
    def template(self) -> Template:
        """Of the form that it has lately taken most."""
        if len(self.forms) == 1:
            return self.forms[0].template
        latest = self.discharges["form"][-30:]
        return max(self.forms, key=lambda form: np.count_nonzero(latest == form.key)).template

    def train_of(self, form: Form) -> F64:
        return self.train[self.discharges["form"] == form.key]


def _assemble(wholes: list[tuple[tuple, Template]], rhythms: list[tuple], layout: Layout) -> Model:
    """Each whole comes with the fields that tie it to its unit, and is followed by its parts."""
    rows, templates = [], []
    for ties, whole in wholes:
        rows += [(*ties, *_row(whole, layout)), *((NO_UNIT, *ties[1:], *_row(part, layout)) for part in whole.parts)]
        templates += [whole, *whole.parts]
    preset, half, spare = layout.preset, layout.half, templates or [_blank(layout)]
    return Model(
        np.array(rows, TEMPLATE),
        np.array([(*rhythm, -np.inf, np.inf, -np.inf, np.inf) for rhythm in rhythms], RHYTHM),
        np.array([t.basis for t in spare]),
        np.array([t.gram for t in spare]),
        np.array([t.profile for t in spare]),
        np.array([t.precision for t in spare]),
        np.array([t.drift_times for t in spare]),
        np.array([t.drift for t in spare]),
        layout.channels,
        max(half - t.low + (t.jitter > 0) * MAX_SHIFT for t in spare),
        max(t.high - half + (t.jitter > 0) * MAX_SHIFT for t in spare),
        1 + max(t.link for t in spare) // layout.cell,
        max(2, layout.samples(preset.segment_ms / 1000) // layout.cell),
        max(layout.samples(preset.guard_ms / 1000), *(t.loud[1] - t.loud[0] for t in spare)) // layout.cell + 1,
        layout.core,
        layout.samples(preset.refractory_ms / 1000),
        layout.samples(preset.doublet_ms / 1000),
        float(preset.doublet_cost),
        float(preset.tail_weight),
        float(preset.slack),
    )


def _blank(layout: Layout) -> Template:
    return estimate_template(np.zeros(1), np.zeros((1, layout.length, layout.channels), np.float32), np.ones(1), layout)


def _row(t: Template, layout: Layout) -> tuple:
    half, channels = layout.half, layout.channels
    extent = (t.low - half) * channels, (t.high - t.low) * channels, t.modes, half - t.loud[0], t.loud[1] - half
    return *extent, t.energy, t.power, t.misfit, t.count + 1, len(t.parts), t.jitter, t.blocking


def model_of(template: Template, layout: Layout) -> Model:
    return _assemble([((0, 0, 0, 0.0, 0.0), template)], [(1.0, 1.0, 1.0)], layout)


def build_model(units: Sequence[Unit], layout: Layout, without: Form | None = None) -> Model:
    wholes = []
    for owner, unit in enumerate(units):
        latest = unit.discharges["form"][-RECENT:]
        for form in unit.forms:
            if form is not without:
                share = (np.count_nonzero(latest == form.key) + 1) / (len(latest) + 1) if len(unit.forms) > 1 else 1
                wholes.append(((form.key, unit.key, owner, form.offset, np.log(share)), form.template))
    return _assemble(wholes, [(u.firing.interval, u.firing.spread, u.firing.irregular) for u in units], layout)


def trains_of(units: Sequence[Unit]) -> Trains:
    sure = [(u.discharges["posterior"] > SURE_POSTERIOR) & (u.discharges["rhythm"] > SURE_RHYTHM) for u in units]
    return Trains(
        np.cumsum([0, *(len(unit.train) for unit in units)]),
        np.concatenate([np.zeros(0), *(unit.train for unit in units)]),
        np.concatenate([np.zeros(0, bool), *sure]),
        np.concatenate([np.zeros(0), *(unit.firing.intervals for unit in units)]),
    )
