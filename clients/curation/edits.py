"""The examiner's edits. They are a list in edits.json, apart from the automatic result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Literal

import msgspec

from ...dsp.clinical.at_rest import GRADED, GRADES
from ...dsp.clinical.visits import muscle_name
from ...dsp.events import COMMAND_TEXTS, Effort, Side
from ...dsp.text import printable
from ...errors import UserError
from .documents import Document

LONGEST_TRACE_S = 30.0
FIRST_OWN = 1001  # the examiner's units and pairs are numbered apart from those that an analysis may yet make

Text = Annotated[str, msgspec.Meta(max_length=200)]
When = Callable[[float], str]  # shows a stream time


class _Edit(msgspec.Struct, tag_field="kind", kw_only=True):
    serial: int = 0  # it stays when earlier edits are taken back

    def __post_init__(self) -> None:
        for name, value in msgspec.structs.asdict(self).items():
            if isinstance(value, str):
                setattr(self, name, printable(value))
            elif isinstance(value, float) and not math.isfinite(value):
                raise UserError("An edit's numbers must be finite.")
        self.check()

    def check(self) -> None:
        """Raises UserError if its fields do not fit together."""

    def describe(self, when: When) -> str:
        raise NotImplementedError

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)


def _check_order(first: float, second: float) -> None:
    if first >= second:
        raise UserError("The start must come before the end.")


class OfUnit(_Edit):
    unit: int


class Merge(OfUnit, tag="merge"):
    into: int
    shift_s: float = 0.0

    def describe(self, when: When) -> str:
        return f"Unit {self.unit} merged into unit {self.into}"


class Reject(OfUnit, tag="reject"):
    def describe(self, when: When) -> str:
        return f"Unit {self.unit} rejected"


class Split(OfUnit, tag="split"):
    into: int = 0
    ids: list[int] = msgspec.field(default_factory=list)
    times_s: list[float] = msgspec.field(default_factory=list)  # of those, which get new ids if a kill loses them

    def describe(self, when: When) -> str:
        return f"Unit {self.into} split from unit {self.unit}"


class OfDischarge(_Edit, kw_only=True):
    id: int
    times_s: list[float] = msgspec.field(default_factory=list)

    @property
    def ids(self) -> list[int]:
        return [self.id]


class Reassign(OfDischarge, tag="reassign"):
    unit: int  # 0 is unassigned

    def describe(self, when: When) -> str:
        return f"A discharge given to {f'unit {self.unit}' if self.unit else 'no unit'}"


class Remove(OfDischarge, tag="remove"):
    def describe(self, when: When) -> str:
        return "A discharge removed"


class Add(OfUnit, tag="add"):
    time_s: float

    def describe(self, when: When) -> str:
        return f"A discharge of unit {self.unit} added at {when(self.time_s)}"


class Rename(OfUnit, tag="rename"):
    name: Text

    def describe(self, when: When) -> str:
        return f"Unit {self.unit} named {self.name}"


class Markers(OfUnit, tag="markers"):
    onset_ms: float
    end_ms: float

    def check(self) -> None:
        _check_order(self.onset_ms, self.end_ms)

    def describe(self, when: When) -> str:
        return f"Unit {self.unit}'s markers moved to {self.onset_ms:.1f} and {self.end_ms:.1f} ms"


class Count(OfUnit, tag="count"):
    counted: bool  # in the muscle's study of MUAPs

    def describe(self, when: When) -> str:
        return f"Unit {self.unit} {'put in' if self.counted else 'taken out of'} the study"


def pair_name(pair: int) -> str:
    return "chosen pair" if pair >= FIRST_OWN else f"pair {pair}"


class JudgePair(OfUnit, tag="pair"):
    pair: int
    keep: bool
    ipi_us: float | None = None  # by which the pair is known at another site

    def describe(self, when: When) -> str:
        return f"Unit {self.unit}'s {pair_name(self.pair)} {'kept' if self.keep else 'rejected'}"


class Sweep(OfUnit, tag="sweep"):
    pair: int
    time_s: float

    def describe(self, when: When) -> str:
        return f"A sweep of unit {self.unit}'s {pair_name(self.pair)} left out, at {when(self.time_s)}"


class Spikes(OfUnit, tag="spikes"):
    """A fibre pair of the examiner's choosing."""

    first_ms: float
    second_ms: float

    def check(self) -> None:
        _check_order(self.first_ms, self.second_ms)

    def describe(self, when: When) -> str:
        return f"Unit {self.unit}'s spikes chosen at {self.first_ms:.1f} and {self.second_ms:.1f} ms"


class MWave(_Edit, tag="m_wave"):
    mv: float

    def check(self) -> None:
        if self.mv <= 0:
            raise UserError("The M-wave must be above 0 mV.")

    def describe(self, when: When) -> str:
        return f"M-wave entered as {self.mv:g} mV"


class Grade(_Edit, tag="grade"):
    muscle: Text
    side: Side
    findings: list[str]
    value: str  # an empty one takes the grade back

    def check(self) -> None:
        if any(name not in GRADES or self.value not in ("", *GRADES[name]) for name in self.findings):
            grades = "; ".join(f"{GRADED[name].lower()} {', '.join(values)}" for name, values in GRADES.items())
            raise UserError(f"The grades are: {grades}.")

    def describe(self, when: When) -> str:
        findings = " and ".join(GRADED[name] for name in self.findings).capitalize() or "Activity at rest"
        muscle = f"{self.side} {self.muscle or 'unnamed muscle'}".strip()
        return f"{findings} graded {self.value or 'no more'}, in the {muscle}"


class OfStretch(_Edit):
    start_s: float
    end_s: float

    def check(self) -> None:
        _check_order(self.start_s, self.end_s)

    def span(self, when: When) -> str:
        return f"{when(self.start_s)} to {when(self.end_s)}"


class MaximalEffort(OfStretch, tag="mvc"):
    """The force's readings in this stretch become 0 and 100%."""

    rest: float = 0.0
    maximum: float = 1.0

    def describe(self, when: When) -> str:
        return f"A maximal effort from {self.span(when)}"


class Period(OfStretch, tag="period"):
    name: Text

    def describe(self, when: When) -> str:
        return f"The period {self.name} marked from {self.span(when)}"


class Trace(OfStretch, tag="trace"):
    """For the report."""

    name: Text

    def check(self) -> None:
        super().check()
        if self.end_s - self.start_s > LONGEST_TRACE_S:
            raise UserError(f"A saved trace lasts at most {LONGEST_TRACE_S:g} s. Zoom in first.")

    def describe(self, when: When) -> str:
        return f"A trace saved from {self.span(when)}"


class SetMuscle(OfStretch, tag="visit"):
    name: Text
    side: Side
    open: bool = False  # it goes on until another muscle is named

    def check(self) -> None:
        super().check()
        self.name = muscle_name(self.name)

    def describe(self, when: When) -> str:
        return f"From {self.span(when)}: {self.name} {self.side}".strip()


class SetEffort(OfStretch, tag="asked"):
    effort: Literal["", Effort]
    open: bool = False

    def describe(self, when: When) -> str:
        return f"From {self.span(when)}: {COMMAND_TEXTS[self.effort or 'unstated']}"


Moving = Merge | Reject | Split | Reassign | Remove | Add  # these move discharges
OfResult = Rename | Markers | Count | JudgePair | Sweep | Spikes
Edit = Moving | OfResult | MWave | MaximalEffort | Grade | Period | Trace | SetMuscle | SetEffort


@dataclass
class EditLog(Document):
    FILE = "edits.json"
    VERSION = 4
    edits: list[Edit] = field(default_factory=list)  # in force, in the order made
    undone: list[Edit] = field(default_factory=list)  # the last is the next to be redone
