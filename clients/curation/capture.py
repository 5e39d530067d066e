"""An output folder, with the examiner's edits applied."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ...daemon.storage.results import FIRING, Results, excluded_spans, whole_activity, whole_measures
from ...dsp.arrays import F32, F64, Mask, Records
from ...dsp.clinical.jitter_study import Study
from ...dsp.clinical.muscles import Findings, Muscle, summarise_muscles
from ...dsp.clinical.visits import muscle_name
from ...dsp.events import FibrePair, JitterUpdate, Notice, UnitUpdate, Validity
from ...dsp.jitter.series import without_sweep
from ...dsp.jitter.tracker import MIN_DISCHARGES
from ...dsp.metrics.activity import activity_measures, on_regions
from ...dsp.metrics.polarity import negative_sign
from ...dsp.metrics.potential import shape_measures
from ...errors import UserError
from .edits import Edit, checked, load_edits, save_edits
from .limits import Reference, load_references, reference_for
from .patient import load_patient
from .placing import best_place, ids_of_second_shape, merge_shift_s
from .remeasure import averaged, revalidated
from .signal import ExamSignal, Signal
from .stretches import with_effort, with_muscle
from .sweeps import FIRST_OWN_PAIR, own_pair
from .wall_clock import wall_clock_of

_UNSETTLED_S = 400.0  # verdicts this recent may still be revised
_MOVING = ("merge", "reject", "split", "reassign", "remove", "add")  # the edits that move discharges
_SAME_POTENTIAL_S = 0.0005
_RETIMED = 10  # discharges
_AHEAD_S = 10.0  # that a live page may be of what has been stored
_FIRST_SPLIT = 1001  # the examiner's units are numbered apart from those that a running analysis may yet make


def _named_by(edit: Edit, firings: Records) -> Mask:
    """The potentials of an edit, by their ids or, where those have gone, by their times."""
    named = np.isin(firings["id"], edit["ids"] if "ids" in edit else [edit["id"]])
    for time_s in edit["times_s"] if np.count_nonzero(named) < len(edit["times_s"]) else ():
        distances_s = np.abs(firings["time_s"] - time_s)
        if distances_s.min(initial=np.inf) < _SAME_POTENTIAL_S:
            named[distances_s.argmin()] = True
    return named


class Capture:
    """What is public of it is listed in docs/api.md."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.edits, self.undone = load_edits(folder)
        self.patient = load_patient(folder)
        self._age = self.patient.age if self.patient else None  # it chooses the limits, in an anonymous report too
        self._loaded: Records | None = None  # the automatic verdicts, read when they are first needed
        self._merged: set[int] = set()
        self._averages: dict[tuple[int, bytes], Any] = {}
        self._own_pairs: dict[tuple[int, tuple[float, float], int], tuple[FibrePair, str]] = {}
        self._source: Signal | ExamSignal | None = None
        self.refresh()

    @property
    def source(self) -> Signal | ExamSignal:
        if self._source is None:
            self._source = (ExamSignal if "files" in self._meta else Signal)(self.folder, self._meta, self._info)
        return self._source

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
            self._stored, self._validity = results.trains(), None
            self.wall_clock = wall_clock_of(self._meta, results.clock)
            if self._stored is None or self._loaded is not None:
                self._load(results)
        self.excluded = excluded_spans(self._notices)
        self._apply_edits()

    def _load(self, results: Results) -> Records:
        """Read the verdicts that are new or may have changed."""
        known = np.zeros(0, FIRING) if self._loaded is None else self._loaded
        merged = {unit for unit, update in self._units.items() if update.merged_into}
        since_s = known["time_s"][-1:].sum() - _UNSETTLED_S if merged == self._merged else -1.0
        settled = known[: np.searchsorted(known["time_s"], since_s)]
        self._loaded, self._merged = np.concatenate([settled, *results.firings(float(since_s))]), merged
        return self._loaded

    @property
    def _automatic(self) -> Records:
        if self._loaded is not None:
            return self._loaded
        with Results(self.folder) as results:
            return self._load(results)

    @property
    def validity(self) -> list[Validity]:
        if self._validity is None:
            with Results(self.folder) as results:
                self._validity = results.validity()
        return self._validity

    @property
    def firings(self) -> Records:
        """Every potential, in time order. For days of signal this takes a while."""
        return self._automatic if self._moved is None else self._moved

    def firings_between(self, start_s: float, end_s: float) -> Records:
        if self._loaded is None:
            with Results(self.folder) as results:
                return np.concatenate([np.zeros(0, FIRING), *results.firings(start_s, end_s)])
        first, last = np.searchsorted(self.firings["time_s"], (start_s, end_s))
        return self.firings[first:last]

    def _apply_edits(self) -> None:
        self.meta: dict[str, Any] = self._meta | {"settings": dict(self._meta["settings"])}
        self.notices = self._notices
        self.periods: list[Edit] = []
        self.judged: dict[tuple[int, int], bool] = {}
        self.grades: list[tuple[float, int]] = []
        self.ratings: list[tuple[float, str, str]] = []
        self.chosen: dict[int, bool] = {}
        self.traces: list[Edit] = []
        self._activities: dict[int, dict[str, Any]] = {}
        self._regions: dict[int, F64] = {}
        self._moved: Records | None = None  # the verdicts, if an edit has changed any
        self._edit_trains()
        for number, edit in enumerate(self.edits):
            unit = self.units.get(edit.get("unit", 0))
            match edit["kind"], unit:
                case "rename", UnitUpdate():
                    self.units[unit.unit] = dataclasses.replace(unit, measures=unit.measures | {"name": edit["name"]})
                case "markers", UnitUpdate() if unit.template:
                    moved = shape_measures(unit.template, self.info.calibrated, (edit["onset_ms"], edit["end_ms"]))
                    self.units[unit.unit] = dataclasses.replace(unit, measures=unit.measures | moved)
                    self.edited.add(unit.unit)
                case "sweep", UnitUpdate() if update := self.jitter.get(unit.unit):
                    pairs = (without_sweep(p, edit["time_s"]) if p.pair == edit["pair"] else p for p in update.pairs)
                    self.jitter[unit.unit] = dataclasses.replace(update, pairs=tuple(pairs))
                    self.edited.add(unit.unit)
                case "period", _:
                    self.periods.append(edit)
                case "pair", _:
                    self.judged[edit["unit"], edit["pair"]] = edit["keep"]
                case "muscle", _:
                    self.meta["settings"] |= {"muscle": edit["name"], "limits": None}
                case "m_wave", _:
                    self.meta["settings"]["m_wave"] = edit["mv"]
                case "grade", _:
                    self.grades.append((edit["time_s"], edit["grade"]))
                case "visit", _:
                    self.notices = with_muscle(self.meta, self.notices, edit)
                case "asked", _:
                    self.notices = with_effort(self.notices, edit)
                case "rating", _:
                    self.ratings.append((edit["time_s"], edit["name"], edit["value"]))
                case "count", UnitUpdate() if unit.template:
                    self.chosen[unit.unit] = edit["counted"]
                    self.edited.add(unit.unit)
                case "spikes", UnitUpdate():
                    self._add_own_pair(edit, FIRST_OWN_PAIR + number)
                case "trace", _:
                    self.traces.append(edit)

    def _edit_trains(self) -> None:
        """Apply the edits that move discharges. Each train that they change is judged and measured again."""
        moving, units = any(edit["kind"] in _MOVING for edit in self.edits), dict(self._units)
        if self._stored and not moving:
            self._take_trains({unit: train.copy() for unit, train in self._stored[0].items()}, units)
            return
        firings = self._automatic.copy() if moving else self._automatic
        sources: dict[int, set[int]] = {}  # by changed unit, the automatic ones that it was made from
        remade: set[int] = set()  # so much that its fibre pairs no longer stand
        for number, edit in enumerate(self.edits):
            kind, unit = edit["kind"], edit.get("unit", 0)
            moved = np.zeros(len(firings), bool)
            if kind in ("merge", "reject") and unit in units:
                moved, unit = firings["unit"] == unit, edit.get("into", 0)
                sources[unit] = sources.get(unit, {unit}) | sources.get(edit["unit"], {edit["unit"]})
                firings["time_s"][moved] += edit.get("shift_s", 0)
            elif kind == "split" and unit in units:
                moved, unit = _named_by(edit, firings) & (firings["unit"] == unit), edit["into"]
                units[unit], sources[unit] = (
                    dataclasses.replace(units[edit["unit"]], unit=unit),
                    set(sources.get(edit["unit"], {edit["unit"]})),
                )
                remade |= {unit, edit["unit"]}
            elif kind in ("reassign", "remove") and (unit in units or not unit):
                moved = _named_by(edit, firings)
            elif kind == "add" and unit in units:
                firings = np.append(firings, np.array([(-1 - number, edit["time_s"], 0, 1.0)], FIRING))
                moved = firings["id"] == -1 - number
            for changed in {*firings["unit"][moved].tolist(), unit} if moved.any() else ():
                sources.setdefault(changed, {changed})
            firings["unit"][moved] = unit
            firings = firings[~moved] if kind == "remove" else firings
        self._moved = firings.take(np.argsort(firings["time_s"], kind="stable")) if sources else None
        times, owners = self.firings["time_s"].copy(), self.firings["unit"].copy()
        self._take_trains({unit: times[owners == unit] for unit in sorted(units)}, units)
        for unit in remade & self.trains.keys():
            reason = "the train was split: analyse its signal again to time its fibres"
            self.jitter[unit] = JitterUpdate(units[unit].time_s, unit, units[unit].site, (), reason, 0, 0)
        self.edited = sources.keys() & self.trains.keys()
        averages, self._averages = self._averages, {}
        for unit in sorted(self.edited):
            automatic = self._automatic["time_s"], self._automatic["unit"]
            before = [(self._units[u], automatic[0][automatic[1] == u]) for u in sources[unit] if u in self._units]
            update = revalidated(units[unit], before, self.trains[unit], self.info.electrode == "needle")
            key = (unit, self.trains[unit].tobytes())
            average = self._averages[key] = averages.get(key) or averaged(
                unit, self.trains, units, self.source, self.info
            )
            if average:
                update = dataclasses.replace(
                    update, template=average.template, measures=update.measures | average.measures
                )
            self.units[unit] = update

    def _take_trains(self, trains: dict[int, F64], units: dict[int, UnitUpdate]) -> None:
        self.trains: dict[int, F64] = {unit: train for unit, train in trains.items() if len(train)}
        self.units: dict[int, UnitUpdate] = {unit: units[unit] for unit in self.trains}
        self.jitter: dict[int, JitterUpdate] = {u: self._jitter[u] for u in self.trains if u in self._jitter}
        self.edited: set[int] = set()

    def _own_pair(self, edit: Edit) -> tuple[FibrePair, str]:
        """It is timed again only when its train has grown by much, or been edited."""
        unit, places_ms = edit["unit"], (edit["first_ms"], edit["second_ms"])
        train_s = self.trains[unit]
        key = (unit, places_ms, len(train_s) if self.meta["finished"] else len(train_s) // _RETIMED)
        if key not in self._own_pairs:
            self._own_pairs = {old: pair for old, pair in self._own_pairs.items() if old[:2] != key[:2]}
            self._own_pairs[key] = own_pair(self.source, self.info, self.units[unit], train_s, places_ms, self.negative)
        return self._own_pairs[key]

    def _add_own_pair(self, edit: Edit, number: int) -> None:
        """It takes the place of the unit's other pairs: they would time the same fibres again."""
        unit = self.units[edit["unit"]]
        try:
            pair = self._own_pair(edit)[0]
            pairs, reason = (dataclasses.replace(pair, pair=number),), pair.reason
        except UserError as error:  # as when the signal has gone
            pairs, reason = (), str(error)
        timed = len(pairs[0].times_s) if pairs and pairs[0].times_s is not None else 0
        self.jitter[unit.unit] = JitterUpdate(unit.time_s, unit.unit, unit.site, pairs, reason, timed, MIN_DISCHARGES)
        self.edited.add(unit.unit)

    @property
    def negative(self) -> int:
        """The sign of the samples that stands for negative, as the sharp edges show it. 0 if that is not known."""
        needle = self.info.electrode == "needle"
        return self.responses.negative() or (negative_sign(self.units.values()) if needle else 0)

    def edit(self, edit: Any) -> str:
        """Returns a warning, if the edit calls for one."""
        if isinstance(edit, dict):  # these fields are worked out below
            edit = (
                {"open": False}
                | edit
                | {"shift_s": 0}
                | ({"into": 0, "ids": []} if edit.get("kind") == "split" else {})
            )
        edit = checked(edit)
        kind = edit["kind"]
        for key in ("unit", "into"):
            if key in edit and edit[key] not in self.units and (kind, edit[key]) not in (("reassign", 0), ("split", 0)):
                raise UserError(f"There is no unit {edit[key]}.")
        if "id" in edit and edit["id"] not in self.firings["id"]:
            raise UserError(f"There is no potential {edit['id']}.")
        if kind in ("muscle", "visit"):
            edit["name"] = muscle_name(edit["name"])
        if kind == "add":
            edit["time_s"] = best_place(self, edit["unit"], edit["time_s"])
        if kind == "split":
            edit |= {
                "into": max(_FIRST_SPLIT, max(self.units) + 1, *(e["into"] + 1 for e in self.edits if "ids" in e)),
                "ids": ids_of_second_shape(self, edit["unit"]),
            }
        if "times_s" in edit:
            ids = edit["ids"] if kind == "split" else [edit["id"]]
            edit["times_s"] = self.firings["time_s"][np.isin(self.firings["id"], ids)].tolist()
        if kind == "merge":
            if edit["unit"] == edit["into"]:
                raise UserError("A unit cannot be merged into itself.")
            edit["shift_s"] = merge_shift_s(self.units[edit["unit"]], self.units[edit["into"]])
        if kind == "count" and not (
            self.units[edit["unit"]].template and self.units[edit["unit"]].kind == "motor_unit"
        ):
            raise UserError("Only a motor unit with a template can count in a study.")
        if kind == "trace" and not 0 <= edit["start_s"] <= self.meta["duration_s"] + _AHEAD_S:
            raise UserError(f"{edit['start_s']:g} s is outside the capture.")
        objection = self._own_pair(edit)[1] if kind == "spikes" else ""
        self._save([*load_edits(self.folder)[0], edit], [])
        if objection:
            return f"This pair falls short of the clinical criteria: {objection}."
        if kind == "merge" and not (merged := self.units[edit["into"]]).valid:
            return f"Unit {merged.unit} is not valid after the merge: {merged.reason}."
        return ""

    def undo(self) -> None:
        edits, undone = load_edits(self.folder)
        self._save(edits[:-1], undone + edits[-1:])

    def redo(self) -> None:
        edits, undone = load_edits(self.folder)
        self._save(edits + undone[-1:], undone[:-1])

    def _save(self, edits: list[Edit], undone: list[Edit]) -> None:
        save_edits(self.folder, edits, undone)
        self.edits, self.undone = edits, undone
        self._apply_edits()

    def measures(self, unit: int) -> dict[str, Any]:
        """A unit's measures over the whole capture, as in units.csv."""
        update = self.units[unit]
        if unit not in self._activities:
            if self._stored and self._moved is None and unit in self._stored[1]:
                self._activities[unit] = self._stored[1][unit]
            else:
                self._activities[unit] = whole_activity(update, self.trains[unit], self.notices, self.meta)
        return whole_measures(update, self._activities[unit], self.meta, self.responses)

    def on_regions(self, unit: int) -> F64:
        if unit not in self._regions:
            self._regions[unit] = on_regions(self.trains[unit])
        return self._regions[unit]

    def end_of(self, notice: Notice) -> float:
        """An alarm that has not ended lasts until now."""
        if notice.end_s is not None:
            return notice.end_s
        return max(notice.time_s, self.meta["duration_s"]) if notice.kind == "alarm" else notice.time_s

    def unseen(self, unit: int) -> F64:
        """Where the analysis could not see this unit."""
        return excluded_spans(self.notices, self.units[unit])

    def period_measures(self, unit: int, period: Edit) -> dict[str, Any]:
        return activity_measures(self.trains[unit], self.unseen(unit), period["start_s"], period["end_s"])

    def signal(self, start_s: float = 0.0, end_s: float | None = None) -> F32:
        """Samples shaped (samples, channels), in `meta["amplitude_unit"]`. NaN in gaps."""
        end_s = self.meta["duration_s"] if end_s is None else end_s
        return self.source.read(round(start_s * self.info.rate_hz), round(max(start_s, end_s or 0) * self.info.rate_hz))

    def findings(self) -> Findings:
        results = self.trains, self.units, self.jitter, self.notices, self.activity
        edits = {"chosen": self.chosen, "ratings": self.ratings}
        return Findings(self.meta, *results, self.judged, self.grades, **edits, responses=self.responses)

    def reference(self, muscle: str) -> Reference | None:
        """The laboratory's limits for a muscle of this patient."""
        references = load_references(self.folder.resolve().parent)
        return reference_for(references, muscle, self._age)

    def muscles(self) -> list[Muscle]:
        return summarise_muscles(self.findings(), lambda name: (found := self.reference(name)) and found.jitter)

    def muscle_at(self, time_s: float | None = None) -> Muscle:
        """By default, the muscle that was examined last."""
        muscles = self.muscles()
        started = [(start, k) for k, m in enumerate(muscles) for start, _ in m.spans]
        return muscles[max((s for s in started if time_s is None or s[0] <= time_s), default=(0, 0))[1]]

    def study(self) -> Study:
        return self.muscle_at().study

    def gaps(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.kind == "gap"]


def open_capture(folder: str | Path) -> Capture:
    """Open the output folder of `run` or `analyze`."""
    return Capture(Path(folder))
