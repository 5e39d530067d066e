"""The running measures of one named unit."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, Mask, median
from ..decomposition.learning.state import State
from ..decomposition.matching.reconstruction import is_assigned
from ..decomposition.model.unit import Unit
from ..decomposition.tracking.machines import is_interference
from ..decomposition.tracking.validity import assess
from ..events import JitterUpdate, Kind, UnitState, UnitUpdate, Waveform
from ..jitter.tracker import MIN_DISCHARGES, JitterTracker
from ..measures import Measures
from ..metrics.average import MacroAverage, Neighbours, TemplateAverage
from ..metrics.bursts import tremor_hz
from ..metrics.firing import firing_measures
from ..metrics.kinds import DESCRIPTIONS, comes_with_the_heart, kind_of, train_measures
from ..metrics.potential import macro_measures
from ..settings import Settings

_CLEAR_MARGIN = 30.0  # log odds
_NEWS = 1.3  # times the discharges
_FOR_TREMOR = 200  # discharges


class Discharges(NamedTuple):
    """Some discharges of a unit, in samples of the source."""

    signal: F32  # wide-band, around them
    origin: int
    positions: F64
    others: F64  # the start and end of each large neighbour


class Judgement(NamedTuple):
    kind: Kind
    accuracy: float | None
    reason: str  # empty if the unit is valid


class Watch:
    def __init__(self, unit: Unit, decomposition: State, rate_hz: float, settings: Settings, origin_s: float) -> None:
        self._layout = layout = decomposition.layout
        self.decomposition = decomposition
        self.generation = unit.generation
        self.average = TemplateAverage(rate_hz, layout.channels, settings.calibrated, layout.electrode == "needle")
        self.macro = MacroAverage(rate_hz) if settings.macro else None
        self.jitter = JitterTracker(rate_hz, layout.electrode, settings, origin_s)
        self.measured = -np.inf  # discharges up to here have been taken in
        self.told = self.average_due = -np.inf
        self.number: int | None = None  # under which it was last told of
        self.state: UnitState | None = None
        self.kind: Kind = "motor_unit"
        self.voluntary = True  # as far as the effort knows
        self._kept_at = 0  # its discharges, when that was last found
        self.at_rest = False  # it has been seen with no voluntary potentials around it
        self.evoked = False  # it is locked to a stimulus
        self.heart_s: F64 = np.zeros(0)  # the discharges of the other trains that are the heart's
        self.failures: dict[str, str] = {}
        self._inherited: UnitUpdate | None = None
        self._inherited_jitter = False  # an estimate from before stands, and there is no new one yet

    def inherit(self, update: UnitUpdate, jitter: JitterUpdate | None) -> None:
        """Take over what was said before a restart or a long gap. It stands until it has been measured again."""
        pairs = jitter.pairs if jitter else ()
        self._inherited, self._inherited_jitter = update, any(pair.whole for pair in pairs)
        self.jitter.inherit(pairs)
        self.at_rest, self.evoked = update.kind == "fasciculation", update.kind == "evoked"

    @property
    def _earlier(self) -> UnitUpdate | None:
        """The inherited update, while its shape rests on more discharges than the new average."""
        update = self._inherited
        return update if update and not self.average.is_as_good_as(update.measures.get("averaged") or 0) else None

    @property
    def waveforms(self) -> tuple[Waveform | None, Waveform | None]:
        """The template and the macro potential."""
        if earlier := self._earlier:
            return earlier.template, earlier.macro
        return self.average.template, self.macro.waveform if self.macro else None

    @contextlib.contextmanager
    def measuring(self, what: str) -> Iterator[None]:
        """A measure that fails costs that measure alone."""
        try:
            yield
        except Exception as error:
            self.failures[what] = f"{what} could not be measured ({type(error).__name__}: {error})"

    def take(self, found: Discharges, isolated: Mask, neighbours: Neighbours, seen: Mask, anew: bool) -> None:
        """With `anew`, these are the final assignments of discharges that were taken in before."""
        positions = found.positions - found.origin
        with self.measuring("shape"):
            self.average.add(found.signal, positions[isolated], neighbours, seen[isolated], anew)
            if self.macro and not anew:
                self.macro.add(found.signal, positions)

    def _other_trains(self, unit: Unit) -> Iterator[F64]:
        named = (
            other for other in self.decomposition.units if other.id and other is not unit and not other.is_artefact
        )
        return (other.train / self._layout.rate_hz for other in named)

    def name(self, unit: Unit) -> str:
        """Find its kind. Returns what that says against it as a motor unit."""
        layout, average = self._layout, self.average
        own = unit.discharges.compress(is_assigned(unit.discharges, layout))
        self.kind, doubt = (
            "interference" if unit.is_artefact or is_interference(unit.train, layout) else "motor_unit",
            "",
        )
        if self.evoked:
            self.kind = "evoked"
        elif self.kind == "motor_unit" and layout.electrode == "needle" and len(own):
            with self.measuring("kind"):
                shadowed = int(np.count_nonzero(own["shadowed"]))
                clear = median(own["margin"]) > _CLEAR_MARGIN and shadowed < len(own) / 4
                times_s, sizes = own["time"] / layout.rate_hz, own["size_ratio"] * np.sqrt(own["energy"])
                others = self._other_trains(unit)
                self.kind, doubt = kind_of(times_s, sizes, clear, average.template, lambda: average.measures, others)
                if comes_with_the_heart(times_s, self.heart_s):
                    self.kind = "heart"
            if self.kind == "fasciculation" and not self.at_rest:
                self.kind, doubt = (
                    "motor_unit",
                    "recruited for a moment, or a fasciculation: the muscle was not at rest",
                )
        return doubt if self.kind == "motor_unit" else f"{DESCRIPTIONS[self.kind]}, not a voluntary motor unit"

    def keep_kind(self, unit: Unit, last: bool) -> None:
        """Bring `voluntary` up to date, if there is much to go on that is new. The same is done with no one reading."""
        if last or unit.firing.state != "tonic" or not self._kept_at <= len(unit.train) < _NEWS * self._kept_at:
            self.name(unit)
            self.voluntary, self._kept_at = self.kind == "motor_unit", len(unit.train)

    def judge(self, unit: Unit) -> Judgement:
        if (earlier := self._earlier) and self.average.template is None:  # it has not fired since
            return Judgement(earlier.kind, earlier.accuracy, earlier.reason)
        doubt, (accuracy, reason) = self.name(unit), assess(unit, self.decomposition)
        self.jitter.objection = reason = doubt or self.failures.get("kind", reason)
        if self.jitter.has_pairs:
            found_pct = firing_measures(unit.train / self._layout.rate_hz)["identification_pct"]
            self.jitter.missing = 1 - (found_pct or 100) / 100
        return Judgement(self.kind, accuracy, reason)

    def measures(self, unit: Unit) -> Measures:
        earlier = self._earlier
        if earlier and self.average.template is None:
            return earlier.measures
        times_s = unit.train / self._layout.rate_hz
        firing = firing_measures(times_s[-101:]) | train_measures(times_s)
        firing["tremor_hz"] = tremor_hz(times_s[-_FOR_TREMOR:], self._other_trains(unit))
        if earlier:
            return earlier.measures | firing
        shape: Measures = {}
        with self.measuring("shape"):
            shape = self.average.measures
        if "shape" in self.failures:
            shape = {"duration_reason": self.failures["shape"]}
        measures: Measures = shape | firing | {"fibre_count": self.jitter.fibre_count}
        if self.macro and (macro := self.macro.waveform):
            measures |= macro_measures(macro, measures["rate_hz"])
        return measures

    def jitter_update(self, time_s: float, unit: int, site: int, due: bool) -> JitterUpdate | None:
        update = self._measure_jitter(time_s, unit, site, due)
        if update and any(pair.whole for pair in update.pairs):
            self._inherited_jitter = False
        return None if self._inherited_jitter else update

    def _measure_jitter(self, time_s: float, unit: int, site: int, due: bool) -> JitterUpdate | None:
        if "jitter" not in self.failures:
            with self.measuring("jitter"):
                return self.jitter.update(time_s, unit, site)
        return JitterUpdate(time_s, unit, site, (), self.failures["jitter"], 0, MIN_DISCHARGES) if due else None
