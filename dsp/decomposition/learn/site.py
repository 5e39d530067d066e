"""The units of one needle site and their explanation of its open stretch: what the moves act on."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import F32, F64, Mask, Records, is_among, sort_records
from ...kernels import kernel
from ...lanes import LANES, dot
from ...linear import SLIDE, slide
from ...pointers import at
from ..classify.model import NO_UNIT
from ..classify.verdict import POTENTIAL_ENERGY
from ..classify.workspace import OTHER_BACKGROUND
from ..layout import Layout
from ..trains.firing import describe_firing
from .background import ALL_ON
from .explanation import Explanation, places_of
from .score import Score
from .template import Template
from .unit import HISTORY, RECENT, Bank, Form, Unit, bank_rows, history_of, trains_of

_BEYOND_DOUBT = 12.0  # log odds
# By move: the new discharges that it waits for, as a share of those so far and at most. Another unit may creep into a
# form at any age, whereas a duplicate or a sum is young, and is tried on its own account.
_PATIENCE = {"split": (0.3, RECENT), "merge": (0.5, 1000), "death": (0.5, 1000), "doubts": (0.5, HISTORY)}


@dataclass(frozen=True, slots=True)
class Departure:
    unit: Unit
    into: Unit | None = None  # the unit that takes over its discharges
    shift: float = 0.0  # samples to add to their times
    closed: bool = False  # nothing was wrong with it, but it will not be looked for again


@kernel
def _matches(signal: F32, shape: F32, start: int, end: int, share: float, levels: F64, frame: int) -> F64:
    """Starts at which subtracting `shape` would take out this share of the energy above the noise."""
    channels, size, products = signal.shape[1], shape.size, np.zeros(SLIDE, np.float32)
    energy, found, count = dot(shape, 0, shape, 0, size), np.empty(len(signal) // 4 + 1), 0
    for block in range(max(0, start), min(end, len(signal) - len(shape) - SLIDE), SLIDE):
        there, level = at(signal, block * channels), levels[block // frame]
        noise = level * (0.5 * size + SLIDE * (channels - 1))
        if dot(there, 0, there, 0, size + SLIDE * channels) < 0.3 * energy + noise:
            continue
        slide(at(products, 0), there, at(shape, 0), size, channels)
        for k in range(SLIDE):
            removed = 2 * products[k] - energy
            if removed > 8 * level and (count == 0 or block + k > found[count - 1] + 4):
                present = dot(there, k * channels, there, k * channels, size)
                if removed > share * (present - size * level):
                    found[count], count = block + k + 0.5, count + 1
    return found[:count]


def is_doubtful(spikes: Records) -> Mask:
    return ~spikes["explained"] | (spikes["margin"] < _BEYOND_DOUBT)


class Site:
    def __init__(self, layout: Layout, explanation: Explanation, start: int, keys: Iterator[int] | None = None) -> None:
        self.layout, self.explanation = layout, explanation
        self.start = self.end = start  # of the verdicts that can still change
        self.units: list[Unit] = []
        self.departures: list[Departure] = []
        self.keys = keys or itertools.count()
        self.budget = 0  # operations that the classifier may still spend
        self.seeded = np.zeros(0)  # unexplained potentials that a birth has been tried from
        self.faint_after = start  # when one may be tried from a faint potential
        self.locks: dict[tuple[int, int], int] = {}  # by pair of forms: the discharges with which a link last failed

    @property
    def score(self) -> Score:
        return Score(self.layout, self.explanation.work, self.end)

    @property
    def spikes(self) -> Records:
        return self.explanation.between(self.start, self.end)

    def forms(self) -> list[tuple[Unit, Form]]:
        return [(unit, form) for unit in self.units for form in unit.forms]

    def has(self, unit: Unit, form: Form) -> bool:
        return unit in self.units and form in unit.forms

    def spikes_of(self, form: Form) -> Records:
        spikes = self.spikes
        return spikes.compress(spikes["form"] == form.key)

    def credible_spikes_of(self, form: Form) -> Records:
        """In a louder background than it knows, as at the start of a spasm, any template fits somewhere.

        Only a rhythm then shows that it is the unit.
        """
        spikes = self.spikes_of(form)
        familiar = self.explanation.background.at(spikes["anchor"]) < OTHER_BACKGROUND * form.template.level
        return spikes.compress(familiar | (spikes["rhythm"] > 0))

    def unexplained(self) -> tuple[F32, Records]:
        """The signal less the discharges that fit as they should, and the fitted ones that are left in it."""
        spikes = self.spikes
        left = spikes.compress(~spikes["explained"] & (spikes["form"] != NO_UNIT))
        return self.explanation.restored(left), left

    def recount(self) -> None:
        """Bring each unit's history and firing into line with the verdicts."""
        spikes = self.spikes
        for unit in self.units:
            unit.discharges, unit.train, unit.sure, changed = history_of(
                unit.settled, spikes, unit.key, unit.train, self.layout.core
            )
            if changed:
                unit.firing = describe_firing(unit.train, self.layout.rate_hz)

    def classify(self, *places: F64) -> None:
        spans = self.explanation.spans(np.concatenate(places), self.start, self.end)
        if len(spans):
            self.budget -= self.explanation.classify(self.units, spans, self.budget)[1]
            self.recount()

    def doubts(self, start: float, end: float) -> F64:
        """Places whose verdict could change: by its own fit, or because the same unit fires close by."""
        spikes = self.explanation.between(max(start, self.start), end)
        trains, rhythmic = trains_of(self.units), np.array([u.firing.irregular < 0.5 for u in self.units], bool)
        early = np.zeros(len(trains.times), bool)
        early[:-1] = trains.times[1:] - trains.times[:-1] < 0.6 * trains.intervals[1:]
        early[trains.starts[1:][trains.starts[1:] > 0] - 1] = False
        early &= rhythmic.repeat(trains.starts[1:] - trains.starts[:-1])
        times = np.append(np.sort(trains.times[early]), np.inf)
        return places_of(
            spikes.compress(is_doubtful(spikes) | (times[times.searchsorted(spikes["position"])] == spikes["position"]))
        )

    def unvouched(self, start: float) -> F64:
        """Places where a unit with no rhythm was found.

        On the skin a template waits for hours. Live, it can take a potential whose own unit's anchor lies just outside
        the segment, and seem sure of it.
        """
        keys = [unit.key for unit in self.units if unit.firing.irregular >= 0.5 and self.layout.electrode == "surface"]
        spikes = self.explanation.between(max(start, self.start), self.end)
        return places_of(spikes.compress(is_among(spikes["key"], keys)))

    def outdated(self, end: float) -> F64:
        """Places whose verdicts may have been made before one of today's named units could lay claim to them."""
        born = max((unit.born for unit in self.units if unit.id), default=self.start)
        return places_of(self.explanation.between(self.start, min(end, born)))

    def unnoted(self, start: int) -> F64:
        """Places of potentials that no verdict mentions: the live classifier was not yet, or no longer, at work."""
        residual, background, core = self.explanation.residual, self.explanation.background, self.layout.core
        cells = (
            (residual.view(start, self.end).ravel()[: (self.end - start) // 16 * 16 * self.layout.channels] ** 2)
            .reshape(-1, 2 * LANES)
            .sum(axis=1)
        )
        loud = np.flatnonzero(cells > POTENTIAL_ENERGY * background.levels.min())
        centres = start + self.layout.cell * (2.0 * loud + 1)
        centres = centres[cells[loud] > POTENTIAL_ENERGY * background.at(centres)]
        anchors = np.append(self.explanation.spikes["anchor"], np.inf)
        centres = centres[anchors[np.searchsorted(anchors, centres - 4 * core)] > centres + 4 * core]
        return np.column_stack([centres, np.full((len(centres), 2), core)])

    def claims(self, *forms: Form) -> F64:
        """Places where these forms might explain what is unexplained or in doubt."""
        layout, origin, spikes = self.layout, self.explanation.residual.start, self.spikes
        signal = self.explanation.restored(spikes.compress(is_doubtful(spikes)))
        places, levels = [np.zeros((0, 3))], self.explanation.levels()
        for template in (form.template for form in forms):
            ahead = layout.half - template.low
            shape = template.mean[template.low : template.high]
            ends = self.start - origin - ahead, self.end - origin - ahead
            starts = (
                _matches(signal, shape, *ends, 0.3, *levels),
                _matches(self.explanation.residual.samples, shape, *ends, 0.15, *levels),
            )
            anchors = origin + ahead + np.concatenate(starts)
            places.append(found := np.empty((len(anchors), 3)))
            found[:, 0], found[:, 1:] = anchors, (layout.half - template.loud[0], template.loud[1] - layout.half)
        return np.concatenate(places)

    def gather(self, form: Form) -> Bank:
        """A form's settled discharges from its bank, and its open ones afresh."""
        spikes, background = self.credible_spikes_of(form), self.explanation.background
        usable, old = spikes["certainty"] > 0.02, int(form.bank.anchors.searchsorted(self.start))
        # While a unit is silent its template gets only strays, such as sums of other units. They must not teach it, so
        # once it has a past a discharge needs a rhythm to vouch or, if its form has never kept one, a plain shape.
        in_rhythm = spikes["rhythm"] > 0
        form.paced |= self.layout.preset.unsteady and int(np.count_nonzero(in_rhythm)) >= RECENT
        plain = (spikes["margin"] > _BEYOND_DOUBT) & (not form.paced)
        usable &= in_rhythm | plain | (old == 0)
        for outage in background.outages:  # a form that lies mostly under a lead is not taught while that is off
            if 2 * (form.template.mean[:, outage.channel] ** 2).sum() > form.template.energy:
                usable &= (spikes["anchor"] < outage.start) | (spikes["anchor"] >= outage.end)
        spikes = spikes.compress(usable)
        rows = bank_rows(old + len(spikes))
        kept = rows[: rows.searchsorted(old)]
        spikes = spikes.take(rows[len(kept) :] - old)
        weights = spikes["certainty"].astype(float) / (1 + spikes["company"])
        anchors = spikes["anchor"].copy()
        fresh = Bank(anchors, self.explanation.windows(anchors, spikes), weights, background.at(anchors))
        self.fill_in(fresh, form)
        return form.bank.take(kept).followed_by(fresh) if old else fresh

    def fill_in(self, bank: Bank, form: Form) -> None:
        """What a lead did not show of some discharges, because it was off, is taken to be as the form has it."""
        for outage in self.explanation.background.outages:
            unseen = (bank.anchors >= outage.start) & (bank.anchors < outage.end)
            bank.windows[unseen, :, outage.channel] = form.template.mean[:, outage.channel]

    def kinship(self, a: Form, b: Form) -> tuple[float, float]:
        """As `Score.kinship`. A form that was learned while a lead was off is compared on the other channel alone."""
        unknown = np.flatnonzero(~(a.template.mean.any(axis=0) & b.template.mean.any(axis=0)))
        channel = int(unknown[0]) if len(unknown) else ALL_ON
        return self.score.kinship(a.template_without(channel, self.layout), b.template_without(channel, self.layout))

    def refit(self, form: Form, bank: Bank, template: Template | None = None) -> None:
        if len(bank) >= 3:
            form.seen += max(len(bank) - len(form.bank), int(np.count_nonzero(bank.anchors > form.fitted)))
            form.bank = bank.thinned()
            form.template, form.fitted = template or bank.template(self.layout), self.end

    def new_form(self, bank: Bank, template: Template) -> Form:
        return Form(next(self.keys), bank.thinned(), template, self.end, seen=len(bank))

    def new_unit(self, *forms: Form) -> Unit:
        self.units.append(unit := Unit(next(self.keys), list(forms), self.end))
        return unit

    def relabel(self, which: Mask, unit: Unit, form: Form, delay: float = 0.0) -> None:
        """Give some verdicts to another form, whose anchor comes `delay` later. Their fitted waves stay."""
        spikes = self.explanation.spikes
        spikes["anchor"][which] += delay
        spikes["position"][which] = spikes["anchor"][which] + form.offset
        spikes["key"][which], spikes["form"][which] = unit.key, form.key
        if delay:
            self.explanation.spikes = sort_records(spikes, "anchor")

    def held_by(self, form: Form) -> Mask:
        spikes = self.explanation.spikes
        return (spikes["form"] == form.key) & (spikes["anchor"] >= self.start)

    def drop(self, unit: Unit, form: Form, closed: bool = False) -> F64:
        """Take a form out, and its unit with its last form. Returns the places that it explained."""
        if len(unit.forms) > 1:
            unit.forms.remove(form)
        else:
            self.depart(Departure(unit, closed=closed))
        return places_of(self.explanation.remove(self.held_by(form)))

    def depart(self, gone: Departure) -> None:
        self.units.remove(gone.unit)
        self.departures.append(gone)
        for unit in self.units:
            if unit.leader is gone.unit:
                unit.leader = gone.into if gone.into is not unit else None


def is_due(form: Form, move: str) -> bool:
    """A move is tried on a form again once it has enough new discharges to change the answer."""
    last, (growth, most) = form.examined.get(move, 0), _PATIENCE[move]
    if form.seen < last + min(max(4, growth * last), most):
        return False
    form.examined[move] = form.seen
    return True
