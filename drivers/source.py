"""What every driver gives: a description of its signal, then samples, gaps and markers in order."""

import functools
import itertools
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from threading import Event
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..dsp.text import printable

Counts = NDArray[np.int32]  # (samples, channels), as the device gave them
Role = Literal["emg", "force", "aux"]  # EMG is analysed, and with it a stimulator's trigger
GATHER_S = 0.2
MISSING = -(2**31)  # the count of a sample that one channel lacks. It is WFDB's mark for one, in 32 bits
MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "nv": 1e-6}
_UNIT_WORDS = {"volt": "v", "millivolt": "mv", "microvolt": "uv", "nanovolt": "nv"}
_UNIT_WORDS |= {"в": "v", "мв": "mv", "мкв": "uv", "μv": "uv"}
# µV as it comes out where its file was taken for another code page, for one sign is too little to tell them apart.
_MISREAD = ("礦", "猩", "킮", "ｵV", "ÂµV", "Î¼V", "\x83ÊV", "ƒÊV", "꺤V", "關V", "쨉V")


def millivolts(unit: str) -> float | None:
    """mV in one of `unit`. None if it is not a voltage."""
    if unit.strip() in _MISREAD:
        return MILLIVOLTS["uv"]
    word = unicodedata.normalize("NFKC", unit).strip().lower().removesuffix("s")
    word = re.sub("^μvolt$", "uv", word)
    return MILLIVOLTS.get(_UNIT_WORDS.get(word, word))


def is_unreadable(unit: str) -> bool:
    """Of volts whose prefix was lost in some change of encoding. It is most likely µ, but may be any."""
    return millivolts(unit) is None and bool(re.fullmatch(r"(?:[^\0-\x7f]|\?){1,3}V", unit.strip()))


@dataclass(frozen=True, slots=True)
class Channel:
    name: str
    gain: float = 1.0  # counts in one mV or, if it is not calibrated, in one of the source's own units
    zero: int = 0
    calibrated: bool = False
    unit: str = ""  # that own unit, such as N
    role: Role = "emg"
    group: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", printable(self.name))
        object.__setattr__(self, "unit", printable(self.unit).strip())


@dataclass(frozen=True)
class SourceInfo:
    name: str
    rate_hz: float
    channels: tuple[Channel, ...]
    electrode: Literal["needle", "surface"] | None = None
    length: int | None = None  # samples, where known
    notes: tuple[str, ...] = ()  # what the user should know about how it was opened
    reading: str = ""  # of a file: what was taken from it, and from where
    started: datetime | None = None  # of a file; without a zone it is local time
    extras: tuple[int, ...] = ()  # of a device: columns that are no signal, such as a clock. Taken only if named

    @functools.cached_property
    def groups(self) -> dict[str, slice]:
        """The EMG's columns, which come first. Without --group they are one group with no name."""
        names = [channel.group for channel in self.channels if channel.role == "emg"]
        return {name: slice(names.index(name), names.index(name) + names.count(name)) for name in names}

    @property
    def emg_count(self) -> int:
        return sum(channel.role == "emg" for channel in self.channels)

    @property
    def force(self) -> int | None:
        """Its column, which is the first after the EMG."""
        return self.emg_count if any(channel.role == "force" for channel in self.channels) else None

    @property
    def naming(self) -> str:
        """Its channels, in words."""
        parts = [
            f"{name}: " * bool(name) + " and ".join(channel.name for channel in self.channels[columns])
            for name, columns in self.groups.items()
        ]
        parts += [f"force: {channel.name}" for channel in self.channels if channel.role == "force"]
        aux = len(self.channels) - len(self.analysed.channels)
        return "; ".join(parts + [f"{aux} more, only recorded"] * bool(aux))

    @functools.cached_property
    def analysed(self) -> "SourceInfo":
        """Of the EMG and the force alone."""
        return replace(self, channels=tuple(channel for channel in self.channels if channel.role != "aux"))

    @functools.cached_property
    def calibrated(self) -> bool:
        return all(channel.calibrated for channel in self.channels if channel.role == "emg")

    @functools.cached_property
    def unit(self) -> str:
        """Of the EMG."""
        return "uV" if self.calibrated else "counts"

    @functools.cached_property
    def units(self) -> list[str]:
        """Of each channel."""
        return [self.unit if c.role == "emg" else "uV" if c.calibrated else c.unit or "counts" for c in self.channels]

    @functools.cached_property
    def scaling(self) -> NDArray[np.float64]:
        """A row of each channel's zero, and one of its counts in one of its `units`."""
        in_uv = [c.calibrated and (self.calibrated or c.role != "emg") for c in self.channels]
        return np.array(
            [(c.zero, c.gain / 1000 if uv else c.gain) for c, uv in zip(self.channels, in_uv, strict=True)]
        ).T

    def physical(self, counts: Counts) -> NDArray[np.float32]:
        """Samples in their `units`, and NaN for a missing one. Columns beyond its channels are left out."""
        (zeros, gains), counts = self.scaling, counts[:, : len(self.channels)]
        rows = np.ascontiguousarray(counts.T)  # NumPy is slow to broadcast along a short last axis
        samples = ((rows - zeros[:, None]) / gains[:, None]).T.astype(np.float32, order="C")
        samples[counts == MISSING] = np.nan
        return samples


@dataclass(frozen=True, slots=True)
class Gap:
    samples: int
    reason: str


@dataclass(frozen=True, slots=True)
class Marker:
    text: str
    time_s: float | None = None  # from the source's start, if it is not here


@dataclass(frozen=True, slots=True)
class Problem:
    """A device stopped sending, or, with no text, sends again."""

    text: str


Piece = Counts | Gap | Marker | Problem


@dataclass(frozen=True, slots=True)
class SourceOptions:
    """What the user says of a source. Whatever is None is worked out."""

    rate_hz: float | None = None
    channels: tuple[str, ...] | None = None  # names, or numbers from 1
    unit: str | None = None  # of a file's values
    gain: tuple[float, ...] | None = None  # counts in a mV: one for all channels, or one each
    raw: str | None = None  # the layout of a headerless file
    protocol: str = "logger"
    baud: int | None = None
    bits: int = 16  # of a soundcard
    sheet: str | None = None  # of a workbook: its name, or its number from 1. Empty is the longest
    trigger: str | None = None  # a stimulator's channel, which then comes last
    decimal: str | None = None  # of a text file: "comma" or "point". Empty is the likelier
    groups: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each one's name and channels, in place of `channels`
    aux: tuple[str, ...] = ()  # channels that are only recorded, or "all"
    force: str | None = None
    inputs: int | None = None  # of an amplifier, how many it sends
    range_v: float = 10.0  # of a DAQ card's inputs
    amplification: float | None = None  # between the electrodes and a DAQ card
    ramp: tuple[float, ...] | None = None  # the target that a simulated subject follows
    stored: SourceInfo | None = None  # how a capture that exists took this source, which then is not worked out anew

    @property
    def named(self) -> list[str]:
        """Every channel that is asked for."""
        grouped = (word for _, words in self.groups for word in words)
        return [*(self.channels or ()), *grouped, *self.aux, *filter(None, (self.force, self.trigger))]


class Source(ABC):
    live = False  # a live source keeps its own pace and cannot wait for its readers
    measured_rate_hz: float | None = None  # by the host's clock
    unhurried = False  # no one waits for the samples, so they may gather for GATHER_S: waking costs most of the power

    @abstractmethod
    def describe(self, stop: Event) -> SourceInfo | None:
        """Wait until the signal's form is known. None if stopped first."""

    @abstractmethod
    def pieces(self, stop: Event) -> Iterator[Piece]:
        """The signal from its start, until it ends or `stop` is set."""

    def close(self) -> None:  # noqa: B027
        """Release the device."""


def split_missing(values: NDArray[np.float64], reason: str) -> list[Counts | Gap]:
    """Values as counts, with a gap for each run of rows that holds a NaN."""
    known = np.isfinite(values)
    counts = np.round(np.where(known, values, 0)).astype(np.int32)
    return split_at_gaps(counts, ~np.asarray(known.all(axis=1)), reason)


def split_at_gaps(counts: Counts, missing: NDArray[np.bool_], reason: str) -> list[Counts | Gap]:
    edges = [0, *(np.flatnonzero(np.diff(missing)) + 1).tolist(), len(counts)]
    return [
        Gap(end - start, reason) if missing[start] else counts[start:end]
        for start, end in itertools.pairwise(edges)
        if end > start
    ]
