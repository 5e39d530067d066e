"""What the page may ask of the desk."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ...dsp.clinical.limits import NO_RANGE, Range, Reference
from ...dsp.clinical.muscles import build_reference
from ...dsp.clinical.visits import Visit, muscle_name
from ...dsp.events import Side
from ...dsp.text import printable
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.documents import Laboratory, Patient, entered, references_in
from .desk import Desk

_MAX_SOURCE = 200


@dataclass(frozen=True, slots=True)
class LimitsForm:
    row: int | None = None  # that is changed or deleted
    delete: bool = False
    muscle: str = ""
    source: str = ""
    ages: Range = NO_RANGE
    ranges: dict[str, Range] = field(default_factory=dict)
    exams: list[str] | None = None  # the healthy ones, to build the limits from


@dataclass(frozen=True, slots=True)
class ExamForm:
    do: Literal["start", "finish", "open", "go-on"]
    name: str | None = None
    muscle: str = ""
    side: Side = ""


def _built(desk: Desk, form: LimitsForm) -> Reference:
    wanted, exams = Reference(muscle_name(form.muscle), "", form.ages, {}), []
    for name in dict.fromkeys(form.exams or ()):
        capture = Capture(desk.path_of(name))
        sides = [m for m in capture.muscles() if wanted.is_for(Visit(0, m.muscle, m.side).key, capture.age)]
        # The two sides of one person are not two people.
        exams += [(max(sides, key=lambda muscle: len(muscle.counted)), capture.units)] if sides else []
    return build_reference(wanted.muscle, wanted.ages, exams)


def _typed(form: LimitsForm) -> Reference:
    if not 0 < len(source := printable(form.source).strip()) <= _MAX_SOURCE:
        raise UserError(f"Limits need a source, of up to {_MAX_SOURCE} characters. It is shown beside what they mark.")
    if all(ends == NO_RANGE for ends in form.ranges.values()):
        raise UserError("Enter at least one limit.")
    return Reference(muscle_name(form.muscle), source, form.ages, form.ranges)


def change_limits(desk: Desk, body: Any) -> None:
    form, references = entered(LimitsForm, body), references_in(desk.exams)
    if form.row is not None and not 0 <= form.row < len(references):
        raise UserError("Those limits are no longer there. Reload the page.")
    place = slice(len(references), None) if form.row is None else slice(form.row, form.row + 1)
    references[place] = [] if form.delete else [_typed(form) if form.exams is None else _built(desk, form)]
    Laboratory(references).save(desk.exams)


def change_exam(desk: Desk, body: Any) -> None:
    form = entered(ExamForm, body)
    match form.do:
        case "start":
            desk.start(entered(Patient, body), muscle_name(form.muscle) if form.muscle else None, form.side or None)
        case "finish":
            desk.finish()
        case "open":
            desk.open(form.name)
        case "go-on":
            desk.go_on(form.name)
