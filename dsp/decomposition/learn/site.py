"""The units of one needle site and their explanation of its open stretch: what the moves act on."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import F32, F64, Records, middle_row
from ..classify.workspace import OTHER_BACKGROUND, USUAL
from ..layout import Layout
from ..trains.firing import describe_firing
from .agenda import Agenda
from .background import ALL_ON
from .explanation import Explanation
from .template import Template
from .terms import Terms
from .unit import RECENT, Bank, Form, Unit, bank_rows, history_of

BEYOND_DOUBT = 12.0  # log odds
NO_LIMIT = 2**60  # operations
_TEACHING_CERTAINTY = 0.02  # below it a discharge would have no weight in a template anyway
_LEAST_BANK = 3  # discharges; of fewer, a mean cannot discount the odd one
_LEAST_SHOWN = 16  # discharges; fewer may be strays


@dataclass(frozen=True, slots=True)
class Departure:
    unit: Unit
    into: Unit | None = None  # the unit that takes over its discharges
    shift: float = 0.0  # samples to add to their times
    closed: bool = False  # nothing was wrong with it, but it will not be looked for again


def _complete(channel: F32) -> None:
    """Fill in the windows of a channel that a form has never seen, from the few that show it; or go on without it.

    A mean over both kinds would say that the form has almost nothing there.
    """
    shown = channel.any(axis=1)
    if np.count_nonzero(shown) < _LEAST_SHOWN:
        channel[shown] = 0
    else:
        channel[~shown] = middle_row(channel[shown])


class Site:
    def __init__(self, layout: Layout, explanation: Explanation, start: int, keys: Iterator[int] | None = None) -> None:
        self.layout, self.explanation = layout, explanation
        self.start = self.end = start  # of the verdicts that can still change
        self.units: list[Unit] = []
        self.departures: list[Departure] = []
        self.closed_credit = 0.0  # of the forms that have been closed
        self.keys = keys or itertools.count()
        self.agenda = Agenda(start)

    @property
    def terms(self) -> Terms:
        return Terms(self.layout, self.explanation.work, self.start, self.end)

    @property
    def spikes(self) -> Records:
        return self.explanation.between(self.start, self.end)

    def forms(self) -> list[tuple[Unit, Form]]:
        return [(unit, form) for unit in self.units for form in unit.forms]

    def has(self, unit: Unit, form: Form) -> bool:
        return unit in self.units and form in unit.forms

    def has_form(self, form: Form | None) -> bool:
        return form is not None and any(form in unit.forms for unit in self.units)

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

    def recount(self, keys: Container[int] | None = None) -> None:
        """Bring each unit's history and firing into line with the verdicts; or only those of some units."""
        spikes = self.spikes
        for unit in self.units:
            if keys is None or unit.key in keys:
                history = history_of(unit.settled, spikes, unit.key, unit.train, self.layout.core)
                unit.discharges, unit.still_open, unit.train, unit.sure, changed = history
                if changed:
                    unit.firing = describe_firing(unit.train, self.layout.rate_hz)

    def classify(self, *places: F64, in_full: bool = False, effort: int = USUAL) -> None:
        """Make the verdicts at some places again, as far as the budget goes unless it must be `in_full`."""
        spans = self.explanation.spans(np.concatenate(places), self.start, self.end)
        if len(spans) and (in_full or self.agenda.budget >= 0):
            budget = NO_LIMIT if in_full else self.agenda.budget
            outcome = self.explanation.classify(self.units, spans, budget, effort=effort)
            self.agenda.budget -= outcome.spent
            self.recount(outcome.keys)

    def gather(self, form: Form) -> Bank:
        """A form's settled discharges from its bank, and its open ones afresh."""
        spikes, background = self.credible_spikes_of(form), self.explanation.background
        usable, old = spikes["certainty"] > _TEACHING_CERTAINTY, int(form.bank.anchors.searchsorted(self.start))
        # While a unit is silent its template gets only strays, such as sums of other units. They must not teach it, so
        # once it has a past a discharge needs a rhythm to vouch or, if its form never kept one, to be plain and alone.
        in_rhythm = spikes["rhythm"] > 0
        form.paced |= self.layout.preset.unsteady and int(np.count_nonzero(in_rhythm)) >= RECENT
        plain = (spikes["margin"] > BEYOND_DOUBT) & (spikes["company"] == 0) & (not form.paced)
        usable &= in_rhythm | plain | (old == 0)
        for outage in background.outages:  # a form that lies mostly under a lead is not taught while that is off
            if 2 * (form.template.mean[:, outage.channel] ** 2).sum() > form.template.energy:
                usable &= (spikes["anchor"] < outage.start) | (spikes["anchor"] >= outage.end)
        spikes = spikes.compress(usable)
        rows = bank_rows(old + len(spikes), old if self.layout.preset.unsteady else 0)
        kept = rows[: rows.searchsorted(old)]
        spikes = spikes.take(rows[len(kept) :] - old)
        weights = spikes["certainty"].astype(float) / (1 + spikes["company"])
        anchors = spikes["anchor"].copy()
        fresh = Bank(anchors, self.explanation.windows(anchors, spikes), weights, background.at(anchors))
        self.fill_in(fresh, form)
        bank = form.bank.take(kept).followed_by(fresh) if old else fresh
        if form.template.blind != ALL_ON:
            _complete(bank.windows[:, :, form.template.blind])
        return bank

    def fill_in(self, bank: Bank, form: Form) -> None:
        """What a lead did not show of some discharges, because it was off, is taken to be as the form has it."""
        for outage in self.explanation.background.outages:
            unseen = (bank.anchors >= outage.start) & (bank.anchors < outage.end)
            bank.windows[unseen, :, outage.channel] = form.template.mean[:, outage.channel]

    def refit(self, form: Form, bank: Bank, template: Template | None = None) -> None:
        if len(bank) >= _LEAST_BANK:
            form.seen += max(len(bank) - len(form.bank), int(np.count_nonzero(bank.anchors > form.fitted)))
            form.bank = bank.thinned()
            form.template, form.fitted = template or bank.template(self.layout), self.end

    def new_form(self, bank: Bank, template: Template) -> Form:
        return Form(next(self.keys), bank.thinned(), template, self.end, seen=len(bank))

    def new_unit(self, *forms: Form) -> Unit:
        """It is not yet one of the site's."""
        return Unit(next(self.keys), list(forms), self.end)
