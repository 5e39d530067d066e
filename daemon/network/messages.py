"""The daemon's messages as a subscriber gets them: each is a topic's body, with the fields that all of them have."""

from dataclasses import dataclass, field
from typing import Any

from ...dsp import events
from ..codec import build
from . import protocol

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


@dataclass(frozen=True)
class Message:
    time_s: float
    topic: str = field(kw_only=True)
    capture: str = field(kw_only=True)
    run: str = field(kw_only=True)
    seq: int = field(kw_only=True)
    sent: float = field(kw_only=True)
    age_s: float = field(default=0.0, kw_only=True)  # of its sample, as the subscriber took the message
    missed: int = field(kw_only=True)  # messages of this topic that this subscriber lost just before this one
    train_seq: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Raw(protocol.RawBlock, Message): ...


@dataclass(frozen=True)
class Potential(protocol.FirstAssignment, Message): ...


@dataclass(frozen=True)
class Revision(protocol.LaterAssignment, Message): ...


@dataclass(frozen=True)
class Unit(events.UnitUpdate, Message): ...


@dataclass(frozen=True)
class Jitter(events.JitterUpdate, Message): ...


@dataclass(frozen=True)
class Event(events.Notice, Message): ...


@dataclass(frozen=True)
class Activity(events.Activity, Message): ...


@dataclass(frozen=True)
class Validity(events.Validity, Message): ...


@dataclass(frozen=True)
class Stimulus(events.Stimulus, Message): ...


@dataclass(frozen=True)
class Decrement(events.Decrement, Message): ...


@dataclass(frozen=True)
class Stimulated(events.StimulatedJitter, Message): ...


@dataclass(frozen=True)
class Final(events.Final, Message): ...


@dataclass(frozen=True)
class Status(Message):
    state: str
    recording: bool
    alarms: list[str]
    details: dict[str, Any]  # the whole message, with any keys that a later version adds


@dataclass(frozen=True, slots=True)
class Snapshot:
    status: protocol.StatusDetails
    seq: dict[str, int]  # of the first message of each topic that it does not cover
    units: dict[int, events.UnitUpdate]
    jitter: dict[int, events.JitterUpdate]
    events: list[dict[str, Any]]  # the bodies of `event` messages
    firings: list[tuple[int, float, int | None]]  # id, time and unit of the latest discharges


_BY_TOPIC = {kind.__name__.lower(): kind for kind in Message.__subclasses__()}


def typed_message(topic: str, body: Any, missed: int) -> Message:
    return build(_BY_TOPIC[topic], body | {"topic": topic, "missed": missed, "details": body})


def typed_snapshot(reply: Any) -> Snapshot:
    by_unit = {name: {update["unit"]: update for update in reply[name]} for name in ("units", "jitter")}
    return Snapshot(
        reply["status"],
        reply["seq"],
        build(dict[int, events.UnitUpdate], by_unit["units"]),
        build(dict[int, events.JitterUpdate], by_unit["jitter"]),
        reply["events"],
        [tuple(firing) for firing in reply["firings"]],
    )
