"""What both ends of the sockets know. Most topics carry one of the engine's events. See docs/protocol.md."""

from dataclasses import dataclass
from typing import Literal, Required, TypedDict, get_args

from ...drivers.source import SourceInfo
from ...dsp import events
from ...dsp.arrays import F32

VERSION = 1
DEFAULT_PUB = "tcp://127.0.0.1:5570"
DEFAULT_CONTROL = "tcp://127.0.0.1:5571"


@dataclass(frozen=True, slots=True)
class RawBlock:
    time_s: float
    samples: F32
    sample: int  # the number of the first
    rate_hz: float
    amplitude_unit: str


@dataclass(frozen=True, slots=True)
class FirstAssignment:
    time_s: float
    id: int
    unit: int | None
    certainty: float
    published_s: float
    waveform: F32 | None
    rate_hz: float
    group: str = ""


@dataclass(frozen=True, slots=True)
class LaterAssignment:
    time_s: float
    id: int
    unit: int | None
    certainty: float
    previous_unit: int | None
    change: str


class Disk(TypedDict):
    free_bytes: int | None
    hours_left: float | None
    low: bool


class StatusDetails(TypedDict, total=False):
    time_s: Required[float]
    state: Required[str]
    recording: Required[bool]
    alarms: Required[list[str]]
    ending: bool
    version: str
    source: str
    folder: str
    control: str
    # Once there is signal:
    muscle: str
    side: str
    rate_hz: float
    measured_rate_hz: float | None
    channels: list[str]
    channel_units: list[str]
    groups: dict[str, list[int]]  # the columns of each
    force: int | None  # its column
    amplitude_unit: str
    electrode: str | None
    recorded_s: float
    analysis_lag_s: float
    final_s: float
    gaps: int
    gap_s: float
    disk: Disk
    quality: events.Quality


def group_columns(info: SourceInfo) -> dict[str, list[int]]:
    return {name: list(range(columns.start, columns.stop)) for name, columns in info.groups.items()}


BODIES: dict[str, type] = {
    "raw": RawBlock,
    "potential": FirstAssignment,
    "revision": LaterAssignment,
    "unit": events.UnitUpdate,
    "jitter": events.JitterUpdate,
    "event": events.Notice,
    "status": StatusDetails,
    "activity": events.Activity,
    "validity": events.Validity,
    "final": events.Final,
    "stimulus": events.Stimulus,
    "decrement": events.Decrement,
    "stimulated": events.StimulatedJitter,
}
TOPICS = tuple(BODIES)
TRAIN_TOPICS = ("potential", "revision", "unit", "final")

Command = Literal[
    "status", "snapshot", "marker", "ask", "new-site", "muscle", "pause", "resume", "stop", "restart-count"
]
COMMANDS: tuple[Command, ...] = get_args(Command)


@dataclass(frozen=True, slots=True)
class Request:
    command: Command
    text: str = ""
    side: events.Side = ""


class Reply(TypedDict, total=False):
    v: int
    ok: bool
    error: str
    time_s: float
    status: StatusDetails
    # Of a snapshot:
    capture: str
    run: str
    seq: dict[str, int]
    units: list[events.UnitUpdate]
    jitter: list[events.JitterUpdate]
    events: list[events.Notice]
    firings: list[tuple[int, float, int | None]]
