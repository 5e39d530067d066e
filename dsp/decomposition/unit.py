"""What the learner knows of one unit, and the model that the kernels get from a set of them."""

from collections.abc import Sequence

import numpy as np

from ..arrays import F32, F64, median
from ..kernels import LANES
from ..measures.firing import Intervals, filter_intervals, missed_discharges
from .layout import Layout
from .model import MAX_MODES, PHASES, ROWS, TEMPLATE, Model
from .template import estimate_shapes

BANK = 120  # discharges that a template is averaged from
TRAIN = 400  # discharge times that are kept for tests between trains
_BLOCKING = 0.03  # prior chance that any one spike of a potential fails
_MAX_FORMS = 3
_RHYTHM = 60  # intervals that predict the next


class Form:
    """A second shape that a unit sometimes takes, as when a fibre blocks."""

    def __init__(self, windows: F32, layout: Layout) -> None:
        self._layout = layout
        self.windows = windows[:0]
        self.unused = 0  # discharges of the unit since this form was last seen
        self.add(windows)

    def add(self, windows: F32) -> None:
        self.windows = np.concatenate([self.windows, windows])[-BANK // 2 :]
        self.shape = estimate_shapes(self.windows, np.ones(len(self.windows)), self._layout, centred=False)[0]
        self.unused = 0


class Unit:
    """Times are in samples of the working signal."""

    def __init__(self, key: int, times: F64, windows: F32, layout: Layout, born: float) -> None:
        self.key = key
        self.id: int | None = None  # the published name, given once the unit has proved itself
        self.born = born
        self.layout = layout
        order = np.argsort(times)
        self.train = times[order]
        self.bank_times, self.windows = self.train[-BANK:], windows[order][-BANK:]
        self.weights = np.ones(len(self.windows))
        self.forms: list[Form] = []
        self.since_block = TRAIN  # discharges since one clearly lacked a spike
        self.misfit = 1.5
        self.margin = 10.0  # mean log odds of its discharges over the next best explanation
        self.doubt = 0.0  # mean chance that one of its discharges is another's
        self.shadowed = 0.0  # share of its discharges that lie under a larger one
        self.generation = 0  # counts the changes that make earlier measures of it void
        self.established = False  # it has had a long, valid train, and no bad spell will get it dropped
        self.tried = False  # a pass has used its template
        self.refit_due = born
        self.unlocked_at = -np.inf  # a lock with another unit was dealt with up to here
        self.satellite = False  # a late part of another unit's potential
        self.fresh = 0  # windows that the shape has not seen
        self.unexamined = 0  # and that the test for a split has not
        self.refit()
        self.time()

    def refit(self) -> None:
        self.shape, *self.blocked = estimate_shapes(self.windows, self.weights, self.layout)
        self.fresh = 0
        self.refitted = True  # since it was last compared with the others

    def keep(self, rows: np.ndarray, train: F64 | None = None) -> None:
        """Start again from these stored discharges."""
        self.bank_times, self.windows, self.weights = self.bank_times[rows], self.windows[rows], self.weights[rows]
        self.train = self.bank_times if train is None else train
        self.refit()
        self.time()

    def regrow(self, seen: tuple[F64, F32]) -> bool:
        """Start the shape again from these times and windows, if there are enough."""
        if len(seen[0]) < 5:
            return False
        self.bank_times, self.windows = seen
        self.weights = np.ones(len(self.windows))
        self.refit()
        return True

    def add_form(self, windows: F32) -> None:
        kept = sorted(self.forms, key=lambda form: form.unused)[: _MAX_FORMS - 1]
        self.forms = [*kept, Form(windows, self.layout)]

    def time(self) -> None:
        """Estimate the rhythm from the latest discharges."""
        intervals = np.diff(self.train[-_RHYTHM:])
        second = self.layout.rate_hz
        self.intervals = Intervals(0.2 * second, 0.04 * second, 0, 0)
        self.irregular, self.typical = 1.0, 0.2 * second
        self.crowded = False  # it fires more often than one motor neuron can
        if len(intervals) >= 4:
            self.intervals = stats = filter_intervals(intervals)
            brief = np.count_nonzero(intervals < 0.04 * second)
            self.crowded = bool(brief > max(3, 0.25 * len(intervals))) and stats.regular < 0.8
            self.typical = max(0.02 * second, median(intervals))
            # Random trains also have a densest interval, which holds about a third of them.
            evidence = (stats.regular * len(intervals) + 1) / (len(intervals) + 3)
            if (
                evidence > 0.42
                and not self.crowded
                and stats.short < 0.25
                and 0.02 * second < stats.mean < 0.4 * second
            ):
                self.irregular = min(1.0, 0.01 + stats.short / 2 + 1 / len(intervals) + max(0, 0.6 - evidence) * 2)
                self.typical = stats.mean

    @property
    def regular(self) -> bool:
        return self.irregular < 0.2

    @property
    def bulk(self) -> float:
        """The energy of a usual discharge. That of the mean is less, by as much as jitter blunts it."""
        return median((self.windows[:, self.shape.low : self.shape.high] ** 2).sum(axis=(1, 2)))

    @property
    def may_block(self) -> bool:
        """Blocked forms would patch other units' overlaps, so they are tried only where there is a sign of need."""
        holes = missed_discharges(np.diff(self.train[-_RHYTHM:]), self.intervals)
        return self.regular and (self.since_block < BANK or holes > 1)

    def replace(self, start: float, end: float, train: F64, times: F64, windows: F32, weights: F64) -> None:
        """Put new discharges and windows in the place of those between `start` and `end`."""
        first, last = np.searchsorted(self.train, (start, end))
        self.train = np.concatenate([self.train[:first], train, self.train[last:]])[-TRAIN:]
        first, last = np.searchsorted(self.bank_times, (start, end))
        if len(self.windows) - (last - first) + len(times) >= 3:
            self.bank_times = np.concatenate([self.bank_times[:first], times, self.bank_times[last:]])[-BANK:]
            self.windows = np.concatenate([self.windows[:first], windows, self.windows[last:]])[-BANK:]
            self.weights = np.concatenate([self.weights[:first], weights, self.weights[last:]])[-BANK:]
            self.fresh += len(times)
            self.unexamined += len(times)
        self.time()


def build_model(units: Sequence[Unit], layout: Layout) -> Model:
    rows = [(k, unit, unit.shape) for k, unit in enumerate(units)]
    rows += [(k, unit, shape) for k, unit in enumerate(units) for shape in (form.shape for form in unit.forms)]
    rows += [(k, unit, shape) for k, unit in enumerate(units) for shape in unit.blocked if unit.may_block]
    shapes = [shape for _, _, shape in rows]
    width = max((len(shape.profile) for shape in shapes), default=0) + LANES
    templates = np.zeros(len(rows), TEMPLATE)
    basis = np.zeros((len(rows), PHASES, ROWS, width), np.float32)
    gram = np.zeros((len(rows), MAX_MODES, MAX_MODES))
    profile = np.zeros((len(rows), width), np.float32)
    for k, (owner, unit, shape) in enumerate(rows):
        size = len(shape.profile)
        basis[k, :, :, :size], gram[k], profile[k, :size] = shape.basis, shape.gram, shape.profile
        templates[k] = (
            owner,
            layout.half - shape.anchor,
            (shape.low - shape.anchor) * layout.channels,
            size,
            shape.modes,
            layout.half - shape.loud[0],
            shape.loud[1] - layout.half,
            shape.energy,
            shape.power,
            unit.misfit,
            unit.typical,
            max(1.1 * unit.intervals.sd, 0.08 * unit.typical),
            unit.irregular,
            (1 if k == owner else _BLOCKING) / unit.typical,
        )
    preset = layout.preset
    return Model(
        templates,
        basis,
        gram,
        profile,
        layout.channels,
        max((shape.anchor - shape.low for shape in shapes), default=0),
        max((shape.high - shape.anchor for shape in shapes), default=0),
        1 + max((unit.shape.link for unit in units), default=0) // layout.cell,
        max(2, layout.samples(preset.segment_ms / 1000) // layout.cell),
        max(layout.samples(preset.guard_ms / 1000), *(shape.loud[1] - shape.loud[0] for shape in shapes), 0)
        // layout.cell
        + 1,
        layout.core,
        layout.samples(preset.refractory_ms / 1000),
        float(preset.tail_weight),
    )
