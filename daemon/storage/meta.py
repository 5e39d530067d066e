"""The `meta` table of results.sqlite: what was recorded, and how."""

from collections.abc import Sequence
from typing import Literal, NotRequired, TypedDict

from ...drivers.source import Channel, Role, SourceInfo
from ...dsp.clinical.visits import Visit, visits
from ...dsp.events import Notice
from ...dsp.settings import Electrode
from ..codec import fields_of


class StoredChannel(TypedDict):
    name: str
    gain: float
    zero: int
    calibrated: bool
    unit: NotRequired[str]
    role: NotRequired[Role]
    group: NotRequired[str]


class StoredSettings(TypedDict, total=False):
    """The options of `Config` that shape the results. Those of a device are a capture's alone."""

    rate: float | None
    channels: tuple[str, ...] | None
    group: tuple[str, ...] | None
    aux: tuple[str, ...] | None
    force: str | None
    unit: str | None
    gain: tuple[float, ...] | None
    sheet: str | None
    decimal: str | None
    raw: str | None
    electrode: str | None
    spasms: str | None
    macro: bool
    stimulus: str | None
    jitter: bool
    jitter_window: int
    muscle: str | None
    side: str | None
    limits: tuple[float, float] | None
    m_wave: float | None
    units_from: str | None
    mvc: tuple[float, float] | None
    ramp: tuple[float, ...] | None
    protocol: str
    baud: int | None
    bits: int
    inputs: int | None
    range: float
    amplification: float | None


class Calibration(TypedDict):
    time: str
    mv: float
    hz: float | None
    gain: list[float]
    change_pct: list[float]


class ExamFile(TypedDict):
    source: str
    fingerprint: NotRequired[str | None]
    start: int  # its first sample in the stream
    channels: list[StoredChannel]


class Meta(TypedDict, total=False):
    """A key a row, so any of them can be written alone."""

    kind: Literal["run", "analyze"]
    capture: str
    version: str
    source: str
    rate_hz: float
    measured_rate_hz: float | None
    channels: list[StoredChannel]
    amplitude_unit: str
    electrode: Electrode | None
    started: str  # in UTC
    recorded: str | None  # as a file states it
    reading: str  # how a file was read
    settings: StoredSettings
    duration_s: float
    final_s: float
    finished: bool
    runs: int
    calibrations: list[Calibration]
    fingerprint: str | None  # of an analysed file
    files: list[ExamFile]  # of `analyze --exam`


def stored_channels(info: SourceInfo) -> list[StoredChannel]:
    return [StoredChannel(**fields_of(channel)) for channel in info.channels]


def info_of(meta: Meta) -> SourceInfo:
    channels = tuple(Channel(**channel) for channel in meta["channels"])
    return SourceInfo(meta["source"], meta["rate_hz"], channels, meta.get("electrode"))


def visits_of(meta: Meta, notices: Sequence[Notice]) -> list[Visit]:
    return visits(meta["settings"].get("muscle"), meta["settings"].get("side"), notices)
