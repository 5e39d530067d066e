"""Making and taking back edits. The folder's CSV files follow each one."""

from collections.abc import Container
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...errors import UserError
from . import edits
from .capture import Capture
from .placing import best_place, ids_of_second_shape, merge_shift_s
from .tables import write_firings, write_summaries

_AHEAD_S = 10.0  # that a live page may be of what has been stored


class EditableCapture(Capture):
    def edit(self, values: Any) -> str:
        """From its plain form, as a page sends it. Returns a warning, if the edit calls for one."""
        try:
            edit: edits.Edit = msgspec.convert(values, edits.Edit)
        except msgspec.ValidationError as error:
            raise UserError(f"That edit is not valid: {error}.") from None
        log = self._read_log()
        edit.serial = 1 + max((each.serial for each in (*log.edits, *log.undone)), default=-1)
        self._check(edit)
        self._complete(edit)
        objection = self._own_pair(edit)[1] if isinstance(edit, edits.Spikes) else ""
        self._save(edits.EditLog([*log.edits, edit]), edit)
        if objection:
            return f"This pair falls short of the clinical criteria: {objection}."
        if isinstance(edit, edits.Merge) and not (merged := self.units[edit.into]).valid:
            return f"Unit {merged.unit} is not valid after the merge: {merged.reason}."
        return ""

    def _check(self, edit: edits.Edit) -> None:
        named = (
            [edit.unit] if isinstance(edit, edits.OfUnit) or (isinstance(edit, edits.Reassign) and edit.unit) else []
        )
        for unit in [*named, edit.into] if isinstance(edit, edits.Merge) else named:
            if unit not in self.units:
                raise UserError(f"There is no unit {unit}.")
        match edit:
            case edits.OfDischarge() if edit.id not in self.firings["id"]:
                raise UserError("That discharge is no longer there.")
            case edits.Merge() if edit.unit == edit.into:
                raise UserError("A unit cannot be merged into itself.")
            case edits.Merge() if self.units[edit.unit].group != self.units[edit.into].group:
                raise UserError("Units of two groups cannot be merged.")
            case edits.Reassign() if edit.unit and self._group_of(edit.id) != self.units[edit.unit].group:
                raise UserError(f"That discharge was not found in the channels of unit {edit.unit}.")
            case edits.SetMuscle() if "" not in self.info.groups:
                raise UserError("The groups name this capture's muscles.")
            case edits.Count() if not (self.units[edit.unit].template and self.units[edit.unit].kind == "motor_unit"):
                raise UserError("Only a motor unit with a template can count in a study.")
            case edits.Trace() if not 0 <= edit.start_s <= self.meta["duration_s"] + _AHEAD_S:
                raise UserError(f"{edit.start_s:g} s is outside the capture.")
            case edits.Markers() if template := self.units[edit.unit].template:
                end_ms = template.start_ms + 1000 * len(template.samples) / template.rate_hz
                if edit.onset_ms < template.start_ms or edit.end_ms > end_ms:
                    raise UserError("A marker must lie on the template.")

    def _group_of(self, discharge: int) -> str:
        (owner, *_), groups = self.firings["unit"][self.firings["id"] == discharge].tolist(), list(self.info.groups)
        return self.units[owner].group if owner else groups[discharge % len(groups)]

    def _complete(self, edit: edits.Edit) -> None:
        """Fill in what is worked out from the capture."""
        match edit:
            case edits.Add():
                edit.time_s = best_place(self, edit.unit, edit.time_s)
            case edits.Merge():
                edit.shift_s = merge_shift_s(self.units[edit.unit], self.units[edit.into])
            case edits.MaximalEffort():
                if not (
                    readings := self.recorded_force and self.recorded_force.maximal_effort(edit.start_s, edit.end_s)
                ):
                    raise UserError("The force shows no effort in that stretch.")
                edit.rest, edit.maximum = readings
            case edits.Split():
                taken = [*self.units, self.earlier.next_unit - 1 if self.earlier else 0]
                taken += [each.into for each in self.log.edits if isinstance(each, edits.Split)]
                edit.into, edit.ids = max(edits.FIRST_OWN, max(taken) + 1), ids_of_second_shape(self, edit.unit)
            case edits.JudgePair() if update := self.jitter.get(edit.unit):
                edit.ipi_us = next((pair.ipi_us for pair in update.pairs if pair.pair == edit.pair), edit.ipi_us)
        if isinstance(edit, edits.Split | edits.OfDischarge):
            edit.times_s = self.firings["time_s"][np.isin(self.firings["id"], edit.ids)].tolist()

    def undo(self, kinds: Container[str] | None = None, serial: int | None = None) -> str:
        """Take back the last edit, the last of some kinds, or one by its serial. Returns what it was."""
        log = self._read_log()
        fitting = [
            edit for edit in log.edits if (kinds is None or edit.kind in kinds) and serial in (None, edit.serial)
        ]
        if not fitting:
            raise UserError("There is nothing here to undo.")
        log.edits.remove(edit := fitting[-1])
        log.undone.append(edit)
        self._save(log, edit)
        return edit.describe(self.moment)

    def redo(self, kinds: Container[str] | None = None) -> str:
        log = self._read_log()
        if not (fitting := [edit for edit in log.undone if kinds is None or edit.kind in kinds]):
            raise UserError("There is nothing here to redo.")
        log.undone.remove(edit := fitting[-1])
        log.edits = sorted([*log.edits, edit], key=lambda each: each.serial)
        self._save(log, edit)
        return edit.describe(self.moment)

    def _save(self, log: edits.EditLog, changed: edits.Edit) -> None:
        log.save(self.folder)
        if self.meta["finished"]:
            self.log = log
            self._apply_edits()
        else:
            self.refresh()  # if the run ends after this look, it will write the files itself, with this edit
        if self.meta["finished"] or (self.folder / "units.csv").exists():
            try:
                write_summaries(self, self.folder)
                if isinstance(changed, edits.Moving):
                    write_firings(self, self.folder)
            except OSError as error:
                raise UserError(
                    f"The edit is saved, but the CSV files could not follow it: {error.strerror}."
                ) from None


def open_capture(folder: str | Path) -> EditableCapture:
    """Open the output folder of `run` or `analyze`."""
    return EditableCapture(Path(folder))
