"""The daemon's messages as typed values. docs/protocol.md gives the meaning of each field."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ...dsp.arrays import F32
from ...dsp.events import (
    Effort,
    FibrePair,
    JitterUpdate,
    Kind,
    NoticeKind,
    StimulatedFibre,
    UnitState,
    UnitUpdate,
    Waveform,
)
from ..codec import decrement_from, fields_of, jitter_from, stimulated_from, unit_from

__all__ = [
    "Activity",
    "Decrement",
    "Event",
    "Final",
    "Jitter",
    "Message",
    "Potential",
    "Raw",
    "Revision",
    "Snapshot",
    "Status",
    "Stimulated",
    "Stimulus",
    "Unit",
    "Validity",
]


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    capture: str
    run: str
    seq: int
    time_s: float
    sent: float
    missed: int  # messages of this topic that this subscriber lost just before this one
    train_seq: int = dataclasses.field(default=0, kw_only=True)


@dataclass(frozen=True, slots=True)
class Raw(Message):
    samples: F32
    sample: int
    rate_hz: float
    amplitude_unit: str


@dataclass(frozen=True, slots=True)
class Potential(Message):
    id: int
    unit: int | None
    certainty: float
    published_s: float
    waveform: F32
    rate_hz: float


@dataclass(frozen=True, slots=True)
class Revision(Message):
    id: int
    unit: int | None
    certainty: float
    previous_unit: int | None
    change: str


@dataclass(frozen=True, slots=True)
class Unit(Message):
    unit: int
    state: UnitState
    site: int
    valid: bool
    accuracy: float | None
    reason: str
    measures: dict[str, Any]
    template: Waveform | None
    macro: Waveform | None
    merged_into: int | None
    shift_s: float
    kind: Kind = "motor_unit"


@dataclass(frozen=True, slots=True)
class Jitter(Message):
    unit: int
    site: int
    pairs: tuple[FibrePair, ...]
    reason: str
    usable: int
    needed: int
    stack: Waveform | None
    marks_ms: F32 | None


@dataclass(frozen=True, slots=True)
class Event(Message):
    kind: NoticeKind
    end_s: float | None
    text: str
    size: float | None
    lost_to: str
    side: str = ""
    channel: int = 0


@dataclass(frozen=True, slots=True)
class Activity(Message):
    end_s: float
    site: int
    effort: Effort
    turns_per_s: float | None
    amplitude_per_turn: float | None
    envelope: float
    active_units: int
    fastest_rate_hz: float | None
    recruitment_hz: float | None


@dataclass(frozen=True, slots=True)
class Validity(Message):
    end_s: float
    unit: int
    discharges: int
    valid: bool
    accuracy: float | None
    reason: str


@dataclass(frozen=True, slots=True)
class Stimulus(Message):
    train: int
    latency_ms: float | None
    amplitude: float | None
    area: float | None


@dataclass(frozen=True, slots=True)
class Decrement(Message):
    end_s: float
    train: int
    rate_hz: float
    stimuli: int
    decrement_pct: float | None
    area_decrement_pct: float | None
    reason: str
    amplitude: float | None
    responses: Waveform


@dataclass(frozen=True, slots=True)
class Stimulated(Message):
    start_s: float
    rate_hz: float | None
    sweeps: int
    fibres: tuple[StimulatedFibre, ...]
    reason: str
    stack: Waveform | None


@dataclass(frozen=True, slots=True)
class Final(Message):
    pass


@dataclass(frozen=True, slots=True)
class Status(Message):
    state: str
    recording: bool
    alarms: list[str]
    details: dict[str, Any]  # the whole message


@dataclass(frozen=True, slots=True)
class Snapshot:
    status: dict[str, Any]
    seq: dict[str, int]  # of the first message of each topic that it does not cover
    units: dict[int, UnitUpdate]
    jitter: dict[int, JitterUpdate]
    events: list[dict[str, Any]]
    firings: list[tuple[int, float, int | None]]  # id, time and unit of the latest potentials


_KINDS = {
    kind.__name__.lower(): kind
    for kind in (
        Raw,
        Potential,
        Revision,
        Unit,
        Jitter,
        Event,
        Status,
        Activity,
        Validity,
        Final,
        Stimulus,
        Decrement,
        Stimulated,
    )
}
_NESTED = {"unit": unit_from, "jitter": jitter_from, "decrement": decrement_from, "stimulated": stimulated_from}
_NAMES = {topic: [field.name for field in dataclasses.fields(kind)] for topic, kind in _KINDS.items()}


def typed_message(topic: str, body: dict[str, Any], missed: int) -> Message | None:
    """None for a topic that a later version added."""
    if topic not in _KINDS:
        return None
    values = body | {"topic": topic, "missed": missed, "details": body}
    if topic in _NESTED:
        values |= fields_of(_NESTED[topic](body))
    return _KINDS[topic](**{name: values[name] for name in _NAMES[topic] if name in values})


def typed_snapshot(reply: dict[str, Any]) -> Snapshot:
    return Snapshot(
        reply["status"],
        reply["seq"],
        {unit["unit"]: unit_from(unit) for unit in reply["units"]},
        {update["unit"]: jitter_from(update) for update in reply["jitter"]},
        reply["events"],
        [tuple(firing) for firing in reply["firings"]],
    )
