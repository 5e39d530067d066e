"""The running measures of one named unit."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import F32, F64, median
from ..decomposition.layout import Layout
from ..decomposition.learn.unit import Unit
from ..decomposition.trains.validity import assess, is_interference
from ..events import JitterUpdate, Kind, UnitState
from ..jitter.tracker import MIN_DISCHARGES, JitterTracker
from ..measures.average import MacroAverage, Neighbours, TemplateAverage
from ..measures.firing import firing_measures
from ..measures.kinds import DESCRIPTIONS, kind_of, train_measures
from ..measures.potential import macro_measures
from ..settings import Settings

_CLEAR_MARGIN = 30.0  # log odds


class Discharges(NamedTuple):
    """Some discharges of a unit, in samples of the source."""

    signal: F32  # wide-band, around them
    origin: int
    positions: F64
    others: F64  # the start and end of each large neighbour


class Verdict(NamedTuple):
    kind: Kind
    accuracy: float | None
    reason: str  # empty if the unit is valid


class Watch:
    def __init__(self, unit: Unit, layout: Layout, rate_hz: float, settings: Settings, origin_s: float) -> None:
        self._layout = layout
        self.generation = unit.generation
        self.average = TemplateAverage(rate_hz, layout.channels, settings.calibrated)
        self.macro = MacroAverage(rate_hz) if settings.macro else None
        self.jitter = JitterTracker(rate_hz, layout.electrode, settings, origin_s)
        self.measured = -np.inf  # discharges up to here have been taken in
        self.told = self.average_due = -np.inf
        self.state: UnitState | None = None
        self.verdict = Verdict("motor_unit", None, "too few discharges")
        self.failures: dict[str, str] = {}

    @contextlib.contextmanager
    def measuring(self, what: str) -> Iterator[None]:
        """A measure that fails costs that measure alone."""
        try:
            yield
        except Exception as error:
            self.failures[what] = f"{what} could not be measured ({type(error).__name__}: {error})"

    def take(self, found: Discharges, isolated: np.ndarray, neighbours: Neighbours, anew: bool) -> None:
        """With `anew`, these are the final verdicts on discharges that were taken in before."""
        positions = found.positions - found.origin
        with self.measuring("shape"):
            self.average.add(found.signal, positions[isolated], neighbours, anew)
            if self.macro and not anew:
                self.macro.add(found.signal, positions)
        with self.measuring("jitter"):
            self.jitter.add(*found, self.average.template, anew)

    def judge(self, unit: Unit) -> Verdict:
        layout, spikes = self._layout, unit.discharges
        kind: Kind = "interference" if is_interference(unit, layout) else "motor_unit"
        (accuracy, reason), doubt = assess(unit, layout), ""
        if kind == "motor_unit" and layout.electrode == "needle" and len(spikes):
            with self.measuring("kind"):
                clear = median(spikes["margin"]) > _CLEAR_MARGIN and spikes["shadowed"].mean() < 0.25
                times_s, sizes = unit.train / layout.rate_hz, spikes["size_ratio"] * np.sqrt(spikes["energy"])
                kind, doubt = kind_of(times_s, sizes, bool(clear), self.average.template, self.average.measures)
        if kind != "motor_unit":
            doubt = f"{DESCRIPTIONS[kind]}, not a voluntary motor unit"
        self.verdict = Verdict(kind, accuracy, doubt or self.failures.get("kind", reason))
        self.jitter.objection = self.verdict.reason
        return self.verdict

    def measures(self, unit: Unit) -> dict[str, Any]:
        times_s = unit.train / self._layout.rate_hz
        shape: dict[str, Any] = (
            {"duration_reason": self.failures["shape"]} if "shape" in self.failures else self.average.measures
        )
        measures: dict[str, Any] = shape | firing_measures(times_s[-101:]) | train_measures(times_s)
        measures["fibre_count"] = self.jitter.fibre_count
        if self.macro and (macro := self.macro.waveform):
            measures |= macro_measures(macro, measures["rate_hz"])
        return measures

    def jitter_update(self, time_s: float, unit: int, site: int, due: bool) -> JitterUpdate | None:
        if "jitter" not in self.failures:
            with self.measuring("jitter"):
                return self.jitter.update(time_s, unit, site)
        return JitterUpdate(time_s, unit, site, (), self.failures["jitter"], 0, MIN_DISCHARGES) if due else None
