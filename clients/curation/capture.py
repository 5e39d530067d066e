"""An output folder, with the examiner's edits applied. Page, report, CSV files and exports all read this."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...daemon.storage.earlier import load_earlier
from ...daemon.storage.meta import Meta, visits_of
from ...daemon.storage.migrations import edits_upgrade
from ...daemon.storage.results import FIRING, Results
from ...dsp.arrays import F32, F64, Records
from ...dsp.clinical.jitter_limits import JitterLimits
from ...dsp.clinical.jitter_study import Judgement
from ...dsp.clinical.limits import limits_for
from ...dsp.clinical.muscles import Exam, Muscle, summarise_muscles
from ...dsp.clinical.observed import excluded_spans, whole_activity
from ...dsp.clinical.visits import Asked, Visit, visit_at
from ...dsp.earlier import EarlierUnits
from ...dsp.events import FibrePair, JitterUpdate, Notice, UnitUpdate, Validity
from ...dsp.jitter.series import without_sweep
from ...dsp.jitter.tracker import MIN_DISCHARGES
from ...dsp.measures import Measures
from ...dsp.metrics.activity import activity_measures, on_regions
from ...dsp.metrics.average import TemplateAverage
from ...dsp.metrics.polarity import negative_sign
from ...dsp.metrics.potential import shape_measures
from ...dsp.metrics.thresholds import ForceTrace, Ramp, Thresholds, find_ramps, mean_thresholds, thresholds_of
from ...dsp.settings import Electrode
from ...errors import UserError
from ..labels import clock
from . import edits
from .documents import Patient, references_in
from .remeasure import averaged, revalidated, revalidated_periods
from .signal import Columns, ExamSignal, Signal
from .stretches import Grades, with_effort, with_muscle
from .sweeps import own_pair
from .trains import EditedTrains, edit_trains
from .wall_clock import wall_clock_of

_REVISED_S = 400.0  # assignments this recent may still be revised
_RETIMED = 10  # discharges
_BATCH = 50_000


class Capture:
    """What is public of it is listed in docs/api.md."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: Records | None = None  # the automatic assignments, read when they are first needed
        self._merged: set[int] = set()
        self._averages: dict[tuple[int, bytes], TemplateAverage | None] = {}
        self._own_pairs: dict[tuple[int, tuple[float, float], int], tuple[FibrePair, str]] = {}
        self._source: Signal | ExamSignal | None = None
        self.refresh()

    @property
    def source(self) -> Signal | ExamSignal:
        if self._source is None:
            self._source = (ExamSignal if "files" in self._meta else Signal)(self.folder, self._meta, self._info)
        return self._source

    def source_of(self, unit: int) -> Columns:
        """The channels that a unit was found in."""
        return Columns(self.source, self.info.groups[self.units[unit].group])

    def neighbours_of(self, unit: int) -> dict[int, F64]:
        """The trains of its group, with its own."""
        group = self.units[unit].group
        return {other: train for other, train in self.trains.items() if self.units[other].group == group}

    def refresh(self) -> None:
        """Catch up with a capture that is still being recorded."""
        with Results(self.folder) as results:
            results.database.execute("BEGIN")
            self._meta = results.meta
            if "rate_hz" not in self._meta:
                raise UserError(f"{self.folder} holds no results yet.")
            self.info = self._info = results.info
            self._notices, self.activity = results.notices(), results.activity()
            self._units, self._jitter = results.units(), results.jitter()
            self.responses = results.responses()
            self._trains, self._totals = results.trains(), results.totals()
            self.recorded_force = results.force()  # in its own unit
            self.wall_clock = wall_clock_of(self._meta, results.clock)
            if not self._trains or self._loaded is not None:
                self._load(results)
        self.excluded = excluded_spans(self._notices)
        self.last_number = max(self._units, default=0)  # of any unit, rejected or not
        self.patient = Patient.load(self.folder)
        self.age = self.patient.age if self.patient else None  # it chooses the limits, in an anonymous report too
        self.log = self._read_log()
        self._apply_edits()

    def _read_log(self) -> edits.EditLog:
        return edits.EditLog.load(self.folder, edits_upgrade(visits_of(self._meta, self._notices))) or edits.EditLog()

    def _load(self, results: Results) -> Records:
        """Read the assignments that are new or may have changed."""
        known = np.zeros(0, FIRING) if self._loaded is None else self._loaded
        merged = {unit for unit, update in self._units.items() if update.merged_into}
        since_s = known["time_s"][-1:].sum() - _REVISED_S if merged == self._merged else -1.0
        kept = known[: np.searchsorted(known["time_s"], since_s)]
        self._loaded, self._merged = np.concatenate([kept, *results.firings(float(since_s))]), merged
        return self._loaded

    @property
    def _automatic(self) -> Records:
        if self._loaded is not None:
            return self._loaded
        with Results(self.folder) as results:
            return self._load(results)

    @property
    def electrode(self) -> Electrode | None:
        return self.info.electrode

    @property
    def earlier(self) -> EarlierUnits | None:
        """The units that it started with."""
        return load_earlier(self.folder)

    @property
    def needle(self) -> bool:
        return self.info.electrode == "needle"

    @property
    def visits(self) -> list[Visit]:
        return visits_of(self.meta, self.notices)

    @property
    def validity(self) -> list[Validity]:
        if self._validity is None:
            with Results(self.folder) as results:
                automatic = results.validity()
            changed = self._moved.sources.keys() & self.trains.keys() if self._moved else set()
            periods = [period for period in automatic if period.unit in self.trains.keys() - changed]
            for unit in changed:
                periods += revalidated_periods(
                    self.units[unit], self._origins(unit), automatic, self.trains[unit], self.needle
                )
            self._validity = sorted(periods, key=lambda period: (period.unit, period.time_s))
        return self._validity

    @property
    def firings(self) -> Records:
        """Every discharge, in time order. For days of signal this takes a while."""
        return self._moved.firings if self._moved else self._automatic

    def firing_batches(self, start_s: float = -1.0, end_s: float = np.inf) -> Iterator[Records]:
        """Some of the same, without holding them all if that can be helped."""
        if self._loaded is None:
            with Results(self.folder) as results:
                yield from results.firings(start_s, end_s)
        else:
            first, last = np.searchsorted(self.firings["time_s"], (start_s, end_s)).tolist()
            yield from (self.firings[k : min(last, k + _BATCH)] for k in range(first, last, _BATCH))

    def firings_between(self, start_s: float, end_s: float) -> Records:
        return np.concatenate([np.zeros(0, FIRING), *self.firing_batches(start_s, end_s)])

    def _apply_edits(self) -> None:
        self.meta: Meta = self._meta | {"settings": self._meta["settings"].copy()}
        self.notices = self._notices
        self.periods = [edit for edit in self.log.edits if isinstance(edit, edits.Period)]
        self.traces = [edit for edit in self.log.edits if isinstance(edit, edits.Trace)]
        self._judgements: list[Judgement] = []
        self._chosen: dict[int, bool] = {}
        self._grades: Grades = {}
        self._regions: dict[int, F64] = {}
        self._ramps: list[Ramp] | None = None
        self._validity: list[Validity] | None = None
        self._edit_trains([edit for edit in self.log.edits if isinstance(edit, edits.Moving)])
        for edit in self.log.edits:
            if isinstance(edit, edits.OfResult) and (unit := self._present(edit.unit)):
                self._edit_result(unit, edit)
            elif isinstance(edit, edits.MWave):
                self.meta["settings"]["m_wave"] = edit.mv
            elif isinstance(edit, edits.MaximalEffort):
                self.meta["settings"]["mvc"] = (edit.rest, edit.maximum)
            elif isinstance(edit, edits.Grade):
                grades = self._grades.setdefault(Visit.named(0, edit.muscle, edit.side).key, {})
                grades.update(dict.fromkeys(edit.findings, edit.value))
            elif isinstance(edit, edits.SetMuscle):
                self.notices = with_muscle(self.visits, self.notices, self._grades, edit)
            elif isinstance(edit, edits.SetEffort):
                self.notices = with_effort(self.notices, edit)
        force, readings = self.recorded_force, self.meta["settings"].get("mvc")
        # In percent of a maximal effort, if that is known.
        self.force: ForceTrace | None = force.scaled(*readings) if force and readings else force

    def _present(self, unit: int) -> UnitUpdate | None:
        """An edit follows its unit when the analysis merges that into another."""
        for _ in self._units:
            if not (unit in self._units and (into := self._units[unit].merged_into)):
                break
            unit = into
        return self.units.get(unit)

    def _edit_result(self, unit: UnitUpdate, edit: edits.OfResult) -> None:
        number, own = unit.unit, unit.unit == edit.unit
        match edit:
            case edits.Rename():
                self.units[number] = replace(unit, measures=unit.measures | {"name": edit.name})
            case edits.JudgePair():
                self._judgements.append(Judgement(number, edit.pair if own else None, edit.ipi_us, edit.keep))
            case edits.Count() if unit.template:
                self._chosen[number] = edit.counted
                self.edited.add(number)
            # The rest are placed on the template, which after a merge may be timed by another peak.
            case edits.Markers() if own and unit.template:
                moved = shape_measures(unit.template, self.info.calibrated, (edit.onset_ms, edit.end_ms))
                self.units[number] = replace(unit, measures=unit.measures | moved)
                self.edited.add(number)
            case edits.Sweep() if own and (update := self.jitter.get(number)):
                pairs = (without_sweep(pair, edit.time_s) if pair.pair == edit.pair else pair for pair in update.pairs)
                self.jitter[number] = replace(update, pairs=tuple(pairs))
                self.edited.add(number)
            case edits.Spikes() if own:
                self._add_own_pair(unit, edit)

    def _edit_trains(self, moving: list[edits.Moving]) -> None:
        """Each train that these edits change is judged and measured again."""
        self._moved: EditedTrains | None = edit_trains(self._automatic, self._units, moving) if moving else None
        units = self._moved.units if self._moved else self._units
        if self._trains and not moving:
            trains = {unit: train.copy() for unit, train in self._trains.items()}
        else:
            times_s, owners = self.firings["time_s"].copy(), self.firings["unit"].copy()
            trains = {unit: times_s[owners == unit] for unit in sorted(units)}
        self.trains: dict[int, F64] = {unit: train for unit, train in trains.items() if len(train)}
        self.units: dict[int, UnitUpdate] = {unit: units[unit] for unit in self.trains}
        self.jitter: dict[int, JitterUpdate] = {u: self._jitter[u] for u in self.trains if u in self._jitter}
        self.edited: set[int] = self._moved.sources.keys() & self.trains.keys() if self._moved else set()
        self._activities = {unit: total for unit, total in self._totals.items() if unit not in self.edited}
        averages, self._averages = self._averages, {}
        for unit in sorted(self.edited):
            update = revalidated(units[unit], self._origins(unit), self.trains[unit], self.needle)
            key = (unit, self.trains[unit].tobytes())
            self._averages[key] = averages.get(key) or averaged(
                unit, self.neighbours_of(unit), units, self.source_of(unit), self.info
            )
            if average := self._averages[key]:
                update = replace(update, template=average.template, measures=update.measures | average.measures)
            self.units[unit] = update
            if self._moved and unit in self._moved.split:
                reason = "the train was split: analyse its signal again to time its fibres"
                self.jitter[unit] = JitterUpdate(update.time_s, unit, update.site, (), reason, 0, 0)

    def _origins(self, unit: int) -> list[tuple[UnitUpdate, F64]]:
        """The automatic units that an edited one was made from, with their trains."""
        sources, firings = self._moved.sources[unit] if self._moved else (), self._automatic
        return [(self._units[u], firings["time_s"][firings["unit"] == u]) for u in sources if u in self._units]

    def _own_pair(self, edit: edits.Spikes) -> tuple[FibrePair, str]:
        """It is timed again only when its train has grown by much, or been edited."""
        unit, places_ms = edit.unit, (edit.first_ms, edit.second_ms)
        train_s = self.trains[unit]
        key = (unit, places_ms, len(train_s) if self.meta["finished"] else len(train_s) // _RETIMED)
        if key not in self._own_pairs:
            self._own_pairs = {old: pair for old, pair in self._own_pairs.items() if old[:2] != key[:2]}
            self._own_pairs[key] = own_pair(
                self.source_of(unit), self.info, self.units[unit], train_s, places_ms, self.negative
            )
        return self._own_pairs[key]

    def _add_own_pair(self, unit: UnitUpdate, edit: edits.Spikes) -> None:
        """It takes the place of the unit's other pairs: they would time the same fibres again."""
        try:
            pair = self._own_pair(edit)[0]
            pairs, reason = (replace(pair, pair=edits.FIRST_OWN + edit.serial),), pair.reason
        except UserError as error:  # as when the signal has gone
            pairs, reason = (), str(error)
        timed = len(pairs[0].times_s) if pairs and pairs[0].times_s is not None else 0
        self.jitter[unit.unit] = JitterUpdate(unit.time_s, unit.unit, unit.site, pairs, reason, timed, MIN_DISCHARGES)
        self.edited.add(unit.unit)

    @property
    def negative(self) -> int:
        """The sign of the samples that stands for negative, as the sharp edges show it. 0 if that is not known."""
        return self.responses.negative() or (negative_sign(self.units.values()) if self.needle else 0)

    @property
    def _given_m_wave(self) -> float | None:
        """In µV."""
        given_mv = self.meta["settings"].get("m_wave")
        return 1000 * given_mv if given_mv and self.info.calibrated else None

    def measures(self, unit: int) -> Measures:
        """A unit's measures over the whole capture, as in units.csv."""
        update = self.units[unit]
        if unit not in self._activities:
            self._activities[unit] = whole_activity(update, self.trains[unit], self.notices, self.meta["duration_s"])
        measures = update.measures | self._activities[unit]
        # A needle's MUAPs say nothing beside a response that another electrode recorded.
        m_wave = self._given_m_wave or (None if self.needle else self.responses.m_wave())
        relative = 100 * measures["amplitude"] / m_wave if measures.get("amplitude") and m_wave else None
        measures |= mean_thresholds(self.thresholds(unit)) if self.recorded_force else {}
        return measures | {"m_wave_pct": relative, "amplitude_unit": self.meta["amplitude_unit"]}

    @property
    def ramps(self) -> list[Ramp]:
        if self._ramps is None:
            trains = (self.trains[number] for number, unit in self.units.items() if unit.kind == "motor_unit")
            self._ramps = find_ramps(force, force.direction(trains)) if (force := self.force) else []
        return self._ramps

    def thresholds(self, unit: int) -> list[Thresholds]:
        """One for each of `ramps`."""
        if not (force := self.force) or self.units[unit].kind != "motor_unit":
            return [Thresholds()] * len(self.ramps)
        return thresholds_of(self.trains[unit], force, self.ramps, self.unseen(unit))

    def on_regions(self, unit: int) -> F64:
        if unit not in self._regions:
            self._regions[unit] = on_regions(self.trains[unit])
        return self._regions[unit]

    def end_of(self, notice: Notice) -> float:
        """An alarm that has not ended lasts until now."""
        if notice.end_s is not None:
            return notice.end_s
        return max(notice.time_s, self.meta["duration_s"]) if notice.kind == "alarm" else notice.time_s

    def moment(self, time_s: float) -> str:
        """As its owner knows it: a day on the skin goes by the clock, and all else by the time from the start."""
        wall = None if self.needle else self.wall_clock
        return f"{wall.at(time_s):%d %b %H:%M:%S}" if wall else clock(time_s)

    def unseen(self, unit: int) -> F64:
        """Where the analysis could not see this unit."""
        return excluded_spans(self.notices, self.units[unit])

    def period_measures(self, unit: int, period: edits.Period) -> Measures:
        return activity_measures(self.trains[unit], self.unseen(unit), period.start_s, period.end_s)

    def signal(self, start_s: float = 0.0, end_s: float | None = None) -> F32:
        """Samples shaped (samples, channels), with the EMG in `meta["amplitude_unit"]`. NaN in gaps."""
        end_s = self.meta["duration_s"] if end_s is None else end_s
        return self.source.read(round(start_s * self.info.rate_hz), round(max(start_s, end_s or 0) * self.info.rate_hz))

    def muscles(self) -> list[Muscle]:
        references, limits = references_in(self.folder.resolve().parent), self.meta["settings"].get("limits")
        given = JitterLimits("This laboratory", *limits) if limits else None
        exam = Exam(
            needle=self.needle,
            duration_s=self.meta["duration_s"],
            visits=self.visits,
            asked=Asked(self.notices),
            trains=self.trains,
            units=self.units,
            jitter=self.jitter,
            activity=self.activity,
            responses=self.responses,
            m_wave=self._given_m_wave,
            limits_of=lambda muscle: limits_for(muscle, self.age, references, given),
            judgements=self._judgements,
            chosen=self._chosen,
            grades=self._grades,
            groups=[name for name in self.info.groups if name],
        )
        return summarise_muscles(exam)

    def muscle_at(self, time_s: float = np.inf) -> Muscle:
        """By default, the muscle that was examined last."""
        muscles, key = self.muscles(), visit_at(self.visits, time_s).key
        return next((each for each in muscles if Visit(0, each.muscle, each.side).key == key), muscles[0])

    def gaps(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.kind == "gap"]
