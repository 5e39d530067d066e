"""One model update: the cleaner takes out artefacts, the decomposer learns from the rest, and the two settle spasms."""

import numpy as np

from .arrays import F32, F64, median
from .artefacts.cleaner import Cleaner
from .artefacts.spasms import FRAME_S, Episode
from .decomposition.decomposer import Decomposer, Findings
from .decomposition.layout import Layout
from .decomposition.matching.reconstruction import is_assigned
from .decomposition.model.unit import Unit
from .decomposition.model.whitening import TAPS
from .evoked.locking import is_locked
from .metrics.bursts import first_of_bursts
from .sampling import Outage

_CLEAR = 5.0  # log odds
_TONIC_S = (0.025, 0.3)  # the IDIs of a unit in an effort, or the intervals of its bursts
_LEAST_INTERVALS, _THROUGH = 5, 0.4  # of that kind; and the share of the stretch that they fill
_UNEVEN = 0.3  # the usual change from one interval to the next, as a share; at random it is about 1


class Updater:
    def __init__(
        self, layout: Layout, spasms: bool | None, first_unit: int, first_potential: int, origin_s: float
    ) -> None:
        self.layout, self._origin_s, on_skin = layout, origin_s, layout.electrode == "surface"
        self.cleaner = Cleaner(layout, on_skin, on_skin if spasms is None else spasms)
        self.decomposer = Decomposer(layout, first_unit, first_potential, origin_s)
        self.decomposer.fit.in_artefact = self.cleaner.in_artefact
        self.decomposer.may_be_named = lambda unit: not (self.is_evoked(unit) or self.cleaner.may_be_heart(unit.train))
        self.stimuli_s: F64 = np.zeros(0)  # the recent ones

    def is_evoked(self, unit: Unit) -> bool | None:
        """Whether its train is locked to the stimuli. None if there is nothing to tell by."""
        if not len(self.stimuli_s):
            return None
        times_s = self._origin_s + unit.train / self.layout.rate_hz
        return is_locked(times_s, self.stimuli_s, self._origin_s + self.decomposer.state.end / self.layout.rate_hz)

    def update(
        self, signal: F32, outages: list[Outage], stimuli_s: F64, new_site: int | None, last: bool
    ) -> tuple[Findings, list[Episode]]:
        """Take in the working signal since the last update."""
        cleaner, decomposer = self.cleaner, self.decomposer
        self.stimuli_s, decomposer.fit.background.outages = stimuli_s, outages
        cleaner.tape.forget_before(decomposer.fit.whole.start - TAPS)
        changed, episodes = cleaner.take(signal, outages, decomposer.state.start, self._steepest, last)
        decomposer.unscanned, decomposer.suspect = cleaner.scanned, np.inf if last else cleaner.suspect
        decomposer.take_in(cleaner.read, changed, cleaner.tape.end, new_site, last)
        if spasms := cleaner.find_weak_spasms(self._steepest, self._is_effort, last):
            decomposer.take_in(cleaner.read, min(spasm.start for spasm in spasms), cleaner.tape.end, None, last)
        if (heart := cleaner.heart) and len(heart.beats):
            heart.id = heart.id or decomposer.new_number()
            decomposer.other_trains = {heart.id: heart.beats}
        return decomposer.conclude(last), episodes + spasms

    def _steepest(self, position: int, unproven: list[tuple[float, float]]) -> float:
        """The mean square slope of the steepest frame of any unit that has fired outside some spans.

        One with no rhythm that is found mostly in bursts may be a piece of a spasm, and would hide the next ones.
        """
        layout, background, means = self.layout, self.decomposer.fit.background, []
        for unit in self.decomposer.state.units:
            outside = is_assigned(unit.discharges, layout)
            for start, end in unproven:
                outside &= (unit.train < start) | (unit.train > end)
            known = unit.id and np.count_nonzero(outside) >= layout.parameters.least_muaps
            if known and (unit.firing.state != "sporadic" or 2 * unit.discharges["in_effort"].sum() <= len(outside)):
                means.append(unit.template.mean)
        if not means:
            return 0.0
        live = background.live(background.leads_off(np.array([position])))
        slopes = np.diff(background.whitener().colour(np.array(means)) * live, axis=1, prepend=0)
        width, energy = layout.samples(FRAME_S), np.cumsum((slopes**2).mean(axis=2), axis=1)
        return float((energy[:, width:] - energy[:, :-width]).max()) / width

    def _is_effort(self, start: int, end: int) -> bool:
        return any(self._fires_through(unit, start, end) for unit in self.decomposer.state.units)

    def _fires_through(self, unit: Unit, start: int, end: int) -> bool:
        """Clearly and evenly, for most of a stretch. In clonus it is the bursts that come evenly."""
        within, rate_hz = (unit.train >= start) & (unit.train < end), self.layout.rate_hz
        train = unit.train[within & (unit.discharges["margin"] > _CLEAR)]
        # A dense random train falls into even groups too, and some of its discharges may keep a rhythm by chance.
        if any(self.decomposer.state.firing.describe(each).state == "sporadic" for each in (train, unit.train[within])):
            return False
        intervals = np.diff(first_of_bursts(train, self.layout.samples(_TONIC_S[1]))) / rate_hz
        tonic = intervals[(intervals > _TONIC_S[0]) & (intervals < _TONIC_S[1])]
        if len(tonic) < _LEAST_INTERVALS or tonic.sum() < _THROUGH * (end - start) / rate_hz:
            return False
        return median(np.abs(np.diff(intervals))) < _UNEVEN * median(intervals)
