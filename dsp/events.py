"""What the engine reports. Times are seconds of stream time: a sample count over the nominal rate.

Amplitudes are in the unit of the samples that went in: µV if the source is calibrated.
"""

from dataclasses import dataclass, field
from typing import Literal, TypedDict, get_args

import numpy as np

from .arrays import F32, F64, Records
from .measures import Measures
from .state import EngineState
from .text import printable

UNASSIGNED = 0  # units are numbered from 1

POTENTIAL = np.dtype([("id", "i8"), ("time_s", "f8"), ("unit", "i8"), ("certainty", "f8"), ("published_s", "f8")])
REVISION = np.dtype(
    [("id", "i8"), ("time_s", "f8"), ("unit", "i8"), ("certainty", "f8"), ("previous_unit", "i8"), ("change", "i8")]
)
CHANGES = ("changed", "added", "removed")  # what a revision's `change` indexes
CHANGED, ADDED, REMOVED = range(3)

UnitState = Literal["appeared", "changed", "silent", "merged", "dropped", "closed"]
NoticeKind = Literal["gap", "spasm", "artifact", "marker", "warning", "site", "pause", "muscle", "alarm", "electrode"]
OtherKind = Literal[
    "fibrillation",
    "positive_wave",
    "fasciculation",
    "myotonic",
    "complex_repetitive",
    "myokymic",
    "interference",
]
Kind = Literal["motor_unit", "heart", "evoked", OtherKind]
Effort = Literal["rest", "slight", "strong"]
ASKED: tuple[Effort, ...] = get_args(Effort)
Side = Literal["", "left", "right"]
SIDES: tuple[Side, ...] = get_args(Side)
# What the examiner has ordered, or asked of the patient. Each leaves a marker, whose words are only for show.
Order = Literal["new-site", "restart-count", Effort, "unstated"]
COMMAND_TEXTS: dict[Order, str] = {
    "new-site": "new needle site",
    "restart-count": "stimulated count started again",
    "rest": "muscle at rest",
    "slight": "slight effort",
    "strong": "strong effort",
    "unstated": "effort not stated",
}


class Quality(TypedDict):
    """The latest second's faults, and the hum that is being removed."""

    faults: list[str]
    hum_hz: float | None
    hum_rms: float


@dataclass(frozen=True, slots=True)
class Potentials:
    """First assignments, a row of `POTENTIAL` each."""

    rows: Records
    waveforms: F32 | None  # (rows, samples, channels) at the source's rate, centred on `time_s`
    group: str = ""


@dataclass(frozen=True, slots=True)
class Revisions:
    """Later assignments, a row of `REVISION` each."""

    rows: Records


def as_revisions(potentials: Potentials) -> Revisions:
    """For assignments that are too late to be called live."""
    rows = np.zeros(len(potentials.rows), REVISION)
    for name in ("id", "time_s", "unit", "certainty"):
        rows[name] = potentials.rows[name]
    rows["change"] = ADDED
    return Revisions(rows)


@dataclass(frozen=True, slots=True)
class Waveform:
    samples: F32  # (samples, channels)
    rate_hz: float
    start_ms: float  # of the first sample, from the discharge time


@dataclass(frozen=True, slots=True)
class UnitUpdate:
    time_s: float
    unit: int
    state: UnitState
    site: int
    valid: bool
    accuracy: float | None  # the unit's own estimate, from 0 to 1
    reason: str  # why it is not valid
    measures: Measures
    template: Waveform | None
    macro: Waveform | None = None
    merged_into: int | None = None
    shift_s: float = 0.0  # add to a merged unit's discharge times
    kind: Kind = "motor_unit"  # only a motor unit can be valid
    group: str = ""  # of the channels that it was found in


@dataclass(frozen=True, slots=True)
class JitterEstimate:
    n: int
    mcd_us: float
    mcd_low_us: float  # 95% interval
    mcd_high_us: float
    msd_us: float  # mean difference after sorting by the preceding interval between discharges
    noise_us: float  # the MCD that noise alone gives; already taken out of `mcd_us`
    blocking_pct: float  # NaN where `blocking_reason` says why
    blocking_low_pct: float | None = None  # 95% interval. The pair blocks only if this is above zero
    blocking_high_pct: float | None = None
    blocking_reason: str = ""


@dataclass(frozen=True, slots=True)
class FibrePair:
    pair: int  # numbered from 1 within its unit, and never reused
    ipi_us: float
    fibres_ms: tuple[float, float]  # the two rising edges, from the discharge time
    methods: tuple[str, ...]
    agree: bool | None  # None where only one method found the pair
    comparable: bool  # with clinical limits
    rolling: JitterEstimate | None
    whole: JitterEstimate | None
    reason: str = ""  # why there is no estimate
    times_s: F64 | None = field(default=None, compare=False, repr=False)  # of the latest timed discharges
    intervals_us: F32 | None = field(default=None, compare=False, repr=False)  # between the two spikes in each


@dataclass(frozen=True, slots=True)
class JitterUpdate:
    time_s: float
    unit: int
    site: int
    pairs: tuple[FibrePair, ...]
    reason: str  # why no pair has an estimate
    usable: int  # discharges so far that no neighbour overlaps
    needed: int
    stack: Waveform | None = None  # the latest discharges, one a column
    marks_ms: F32 | None = None  # (discharges, pairs, 2): the timed points in `stack`, NaN if untimed


@dataclass(frozen=True, slots=True)
class Notice:
    kind: NoticeKind
    time_s: float
    end_s: float | None = None
    text: str = ""
    size: float | None = None  # peak to peak
    lost_to: str = ""  # of a gap: "signal" if the source lost it, else only "capture" or "analysis"
    side: str = ""  # of a muscle, whose name is the text
    channel: int = 0  # of an alarm about a lead, from 1
    command: Literal["", Order] = ""  # of a marker that the program made. One that a person typed has none
    group: str = ""  # if it is about one group's channels alone. `channel` then counts within that group

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", printable(self.text))


@dataclass(frozen=True, slots=True)
class Activity:
    """One second of needle signal as a whole. Turns need a calibrated source."""

    time_s: float
    end_s: float
    site: int
    effort: Effort  # strong: too dense to decompose
    turns_per_s: float | None
    amplitude_per_turn: float | None
    envelope: float  # peak to peak, without the five largest peaks of each sign
    active_units: int
    fastest_rate_hz: float | None
    recruitment_hz: float | None  # the fastest unit's rate when another started in this second
    fault: str = ""  # "noise", "clipping", "flat" or "stimulated": it says nothing of effort, and has no turns
    group: str = ""


@dataclass(frozen=True, slots=True)
class Validity:
    """The assessment of a unit's final discharges within one period. A unit's own sums these up."""

    time_s: float
    end_s: float
    unit: int
    discharges: int
    valid: bool
    accuracy: float | None
    reason: str


@dataclass(frozen=True, slots=True)
class Stimulus:
    """With the measures of its compound response, if it has one."""

    time_s: float
    train: int  # stimuli at one rate, numbered from 1
    latency_ms: float | None
    amplitude: float | None  # peak to peak
    area: float | None  # times ms
    negative_amplitude: float | None = None  # from the baseline to the negative peak
    negative_area: float | None = None  # of that phase


@dataclass(frozen=True, slots=True)
class Decrement:
    """A train of four or more compound responses, once it has ended. A fall is positive."""

    time_s: float
    end_s: float
    train: int
    rate_hz: float
    stimuli: int
    decrement_pct: float | None
    area_decrement_pct: float | None
    reason: str  # why there is no number
    amplitude: float | None  # of the first response, peak to peak
    responses: Waveform  # the first ten, one a column, without the artefact
    negative_amplitude: float | None = None  # of the first response. The percentages are of this
    facilitation_pct: float | None = None  # in a quick train: the rise from the first response to the largest


@dataclass(frozen=True, slots=True)
class StimulatedFibre:
    latency_us: float  # of its rising edge
    rolling: JitterEstimate | None
    whole: JitterEstimate | None
    reason: str  # why there is no estimate
    warning: str
    times_s: F64 = field(compare=False, repr=False)  # of the latest timed sweeps
    latencies_us: F32 = field(compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class StimulatedJitter:
    """The fibres at one needle site. It replaces any earlier one with the same `start_s`."""

    time_s: float
    start_s: float
    rate_hz: float | None  # of the stimuli
    sweeps: int
    fibres: tuple[StimulatedFibre, ...]
    reason: str  # why no fibre has an estimate
    stack: Waveform | None  # the latest sweeps, one a column, from the stimulus


@dataclass(frozen=True, slots=True)
class Final:
    """No assignment before this time will be revised. Only a merge of units can still renumber one."""

    time_s: float


@dataclass(frozen=True, slots=True)
class Force:
    """It is stored and not published. Each value is the mean of `force_step` samples."""

    sample: int  # the first of those
    values: F32


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """What an engine needs to go on with the same units after a restart."""

    time_s: float
    state: EngineState = field(repr=False)


Evoked = Stimulus | Decrement | StimulatedJitter
OfUnits = Potentials | Revisions | UnitUpdate | JitterUpdate | Validity
Event = OfUnits | Notice | Activity | Final | Force | Checkpoint | Evoked
