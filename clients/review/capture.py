"""An output folder, with the examiner's edits applied."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ...daemon.capture.results import FIRING, Results, excluded_spans, whole_measures
from ...drivers.source import UserError
from ...dsp.arrays import F32, F64, Records
from ...dsp.events import JitterUpdate, Notice, UnitUpdate
from ...dsp.jitter.study import MUSCLES, Limits, Study, tally_study
from ...dsp.measures.activity import activity_measures
from ...dsp.measures.potential import shape_measures
from .edits import Edit, checked, load_edits, save_edits
from .signal import Signal

_UNSETTLED_S = 400.0  # verdicts this recent may still be revised


class Capture:
    """`trains`, `units`, `jitter`, `notices`, `meta`, `measures` and `signal` are public; see docs/api.md."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.edits = load_edits(folder)
        self._automatic = np.zeros(0, FIRING)
        self._merged: set[int] = set()
        self.refresh()
        self.source = Signal(folder, self.meta, self.info)

    def refresh(self) -> None:
        """Catch up with a capture that is still being recorded."""
        with Results(self.folder) as results:
            results.database.execute("BEGIN")
            self._meta = results.meta
            if "rate_hz" not in self._meta:
                raise UserError(f"{self.folder} holds no results yet.")
            self.info, self.notices = results.info, results.notices()
            self._units, self._jitter = results.units(), results.jitter()
            merged = {unit for unit, update in self._units.items() if update.merged_into}
            since_s = self._automatic["time_s"][-1:].sum() - _UNSETTLED_S if merged == self._merged else -1.0
            settled = self._automatic[: np.searchsorted(self._automatic["time_s"], since_s)]
            self._automatic, self._merged = np.concatenate([settled, *results.firings(float(since_s))]), merged
        self.excluded = excluded_spans(self.notices)
        self._apply_edits()

    def _apply_edits(self) -> None:
        self.meta: dict[str, Any] = self._meta | {"settings": dict(self._meta["settings"])}
        self.firings: Records = self._automatic.copy() if self.edits else self._automatic
        units, settings = dict(self._units), self.meta["settings"]
        self.periods: list[Edit] = []
        self.judged: dict[tuple[int, int], bool] = {}
        for edit in self.edits:
            unit = units.get(edit.get("unit", 0))
            match edit["kind"], unit:
                case "merge" | "reject", UnitUpdate():
                    mine = self.firings["unit"] == unit.unit
                    self.firings["unit"][mine] = edit.get("into", 0)
                    self.firings["time_s"][mine] += edit.get("shift_s", 0)
                case "rename", UnitUpdate():
                    units[unit.unit] = dataclasses.replace(unit, measures=unit.measures | {"name": edit["name"]})
                case "markers", UnitUpdate() if unit.template:
                    moved = shape_measures(unit.template, self.info.calibrated, (edit["onset_ms"], edit["end_ms"]))
                    units[unit.unit] = dataclasses.replace(unit, measures=unit.measures | moved)
                case "reassign", _:
                    self.firings["unit"][self.firings["id"] == edit["id"]] = edit["unit"]
                case "period", _:
                    self.periods.append(edit)
                case "pair", _:
                    self.judged[edit["unit"], edit["pair"]] = edit["keep"]
                case "muscle", _:
                    settings["muscle"], settings["limits"] = edit["name"], None
                case "m_wave", _:
                    settings["m_wave"] = edit["mv"]
        if any(edit["kind"] == "merge" for edit in self.edits):
            self.firings = self.firings.take(np.argsort(self.firings["time_s"], kind="stable"))
        times, owners = self.firings["time_s"].copy(), self.firings["unit"].copy()
        trains = {unit: times[owners == unit] for unit in sorted(units)}
        self.trains: dict[int, F64] = {unit: train for unit, train in trains.items() if len(train)}
        self.units: dict[int, UnitUpdate] = {unit: units[unit] for unit in self.trains}
        self.jitter: dict[int, JitterUpdate] = {
            unit: self._jitter[unit] for unit in self.trains if unit in self._jitter
        }
        self._measures: dict[int, dict[str, Any]] = {}

    def edit(self, edit: Any) -> None:
        edit = checked(edit | {"shift_s": 0} if isinstance(edit, dict) else edit)
        for key in ("unit", "into"):
            if key in edit and edit[key] not in self.units and (edit["kind"], edit[key]) != ("reassign", 0):
                raise UserError(f"There is no unit {edit[key]}.")
        if edit["kind"] == "reassign" and edit["id"] not in self.firings["id"]:
            raise UserError(f"There is no potential {edit['id']}.")
        if edit["kind"] == "muscle" and edit["name"] not in MUSCLES:
            raise UserError(f"The muscle is one of {', '.join(MUSCLES)}.")
        if edit["kind"] == "merge":
            if edit["unit"] == edit["into"]:
                raise UserError("A unit cannot be merged into itself.")
            edit["shift_s"] = _shift_s(self.units[edit["unit"]], self.units[edit["into"]])
        self._save([*load_edits(self.folder), edit])

    def undo(self) -> None:
        self._save(load_edits(self.folder)[:-1])

    def _save(self, edits: list[Edit]) -> None:
        save_edits(self.folder, edits)
        self.edits = edits
        self._apply_edits()

    def measures(self, unit: int) -> dict[str, Any]:
        """A unit's measures over the whole capture, as in units.csv."""
        if unit not in self._measures:
            self._measures[unit] = whole_measures(self.units[unit], self.trains[unit], self.excluded, self.meta)
        return self._measures[unit]

    def period_measures(self, unit: int, period: Edit) -> dict[str, Any]:
        return activity_measures(self.trains[unit], self.excluded, period["start_s"], period["end_s"])

    def signal(self, start_s: float = 0.0, end_s: float | None = None) -> F32:
        """Samples shaped (samples, channels), in `meta["amplitude_unit"]`. NaN in gaps."""
        end_s = self.meta["duration_s"] if end_s is None else end_s
        return self.source.read(round(start_s * self.info.rate_hz), round(max(start_s, end_s or 0) * self.info.rate_hz))

    def study(self) -> Study:
        settings = self.meta["settings"]
        limits = (
            Limits("This laboratory", *settings["limits"]) if settings["limits"] else MUSCLES.get(settings["muscle"])
        )
        return tally_study(self.jitter.values(), self.units, limits, self.judged)

    def gaps(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.kind == "gap"]


def _shift_s(unit: UnitUpdate, into: UnitUpdate) -> float:
    """Two units may be timed by different peaks of one potential."""
    if unit.template is None or into.template is None:
        return 0.0
    a, b = (np.diff(update.samples, axis=0) for update in (unit.template, into.template))
    products = np.sum([np.correlate(a[:, c], b[:, c], "full") for c in range(a.shape[1])], axis=0)
    return float(products.argmax() - len(b) + 1) / unit.template.rate_hz


def open_capture(folder: str | Path) -> Capture:
    """Open the output folder of `run` or `analyze`."""
    return Capture(Path(folder))
