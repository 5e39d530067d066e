"""Corrections of what a stretch of an exam is: its muscle, and what was asked of the patient."""

from collections.abc import Sequence

from ...dsp.clinical.visits import Asked, MuscleKey, Visit, after_correction, command_marker, is_asking
from ...dsp.events import Notice
from .edits import SetEffort, SetMuscle

Grades = dict[MuscleKey, dict[str, str]]


def _in_order(notices: list[Notice]) -> list[Notice]:
    return sorted(notices, key=lambda notice: notice.time_s)


def _visited(stops: Sequence[Visit]) -> set[MuscleKey]:
    """Of two that were named at one moment, the later stands."""
    return {visit.key for visit in {visit.time_s: visit for visit in stops}.values()}


def with_muscle(stops: Sequence[Visit], notices: list[Notice], grades: Grades, edit: SetMuscle) -> list[Notice]:
    """Grades stay with their muscle. Only if all of it gets the new name, they go along."""
    corrected = Visit.named(edit.start_s, edit.name, edit.side)
    after = after_correction(stops, corrected, edit.end_s, edit.open)
    for gone in _visited(stops) - _visited(after):
        grades[corrected.key] = grades.pop(gone, {}) | grades.get(corrected.key, {})
    named = [Notice("muscle", visit.time_s, text=visit.muscle, side=visit.side) for visit in after if visit != stops[0]]
    return _in_order([notice for notice in notices if notice.kind != "muscle"] + named)


def with_effort(notices: list[Notice], edit: SetEffort) -> list[Notice]:
    kept = [n for n in notices if not (is_asking(n) and edit.start_s <= n.time_s <= edit.end_s)]
    kept.append(command_marker(edit.start_s, edit.effort or "unstated"))
    if not edit.open:
        kept.append(command_marker(edit.end_s, Asked(notices).at(edit.end_s)))
    return _in_order(kept)
