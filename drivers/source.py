"""What every driver gives: a description of its signal, then samples, gaps and markers in order."""

import functools
import itertools
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from threading import Event
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..dsp.settings import MAX_CHANNELS
from ..dsp.text import printable
from ..errors import UserError

Counts = NDArray[np.int32]  # (samples, channels), as the device gave them
GATHER_S = 0.2
_LISTED = 12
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", printable(self.name))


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
    clocks: tuple[int, ...] = ()  # of a device: the channels that keep time, which are taken only if asked for

    @property
    def calibrated(self) -> bool:
        return all(channel.calibrated for channel in self.channels)

    @functools.cached_property
    def unit(self) -> str:
        return "uV" if self.calibrated else "counts"

    def physical(self, counts: Counts) -> NDArray[np.float32]:
        """Samples in `unit`."""
        samples = np.empty(counts.shape, np.float32)
        for c, (zero, gain) in enumerate(self._scaling):  # NumPy is slow to broadcast along so short an axis
            samples[:, c] = (counts[:, c] - zero) / gain
        return samples

    @functools.cached_property
    def _scaling(self) -> list[tuple[float, float]]:
        """Each channel's zero, and its counts in one `unit`."""
        return [(float(channel.zero), channel.gain / (1000 if self.calibrated else 1)) for channel in self.channels]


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
    stored: SourceInfo | None = None  # how a capture that exists took this source, which then is not worked out anew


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


def _listing(names: Sequence[str]) -> str:
    """Every channel that is named EMG, and the first few of the others."""
    others = [k for k, name in enumerate(names) if "emg" not in name.lower()]
    left_out = set(others[_LISTED:])
    shown = (f"{k + 1} ({textwrap.shorten(name, 100)})" for k, name in enumerate(names) if k not in left_out)
    return ", ".join(shown) + f", and {len(left_out)} more" * bool(left_out)


def choose_channels(source: str, names: Sequence[str], wanted: Sequence[str] | None) -> list[int]:
    listing = _listing(names)
    if wanted is None:
        emg = [k for k, name in enumerate(names) if "emg" in name.lower()]
        chosen = emg or list(range(len(names)))
        if len(names) == 2 and emg and re.search("macro|surface|cannula", " ".join(names).lower()):
            return [0, 1]
        if len(chosen) > 2:  # they may well be of several muscles
            advice = f"Choose up to {MAX_CHANNELS} of one muscle with --channels."
            raise UserError(f"{source} has {len(names)} channels: {listing}. {advice}")
        return chosen
    chosen = []
    for word in wanted:
        matches = [k for k, name in enumerate(names) if name.strip().lower() == word.strip().lower()]
        if len(matches) != 1 and word.isdecimal() and 1 <= int(word) <= len(names):
            matches = [int(word) - 1]
        if len(matches) != 1:
            raise UserError(f"{source} has no single channel {word!r}. Give --channels from: {listing}.")
        chosen += matches
    if not 1 <= len(chosen) <= MAX_CHANNELS or len(set(chosen)) < len(chosen):
        raise UserError(f"--channels takes from 1 to {MAX_CHANNELS} different channels.")
    return chosen


def with_trigger(source: str, names: Sequence[str], chosen: list[int], trigger: str | None) -> list[int]:
    """The chosen channel, and then the stimulator's."""
    if trigger is None:
        return chosen
    try:
        (last,) = choose_channels(source, names, [trigger])
    except UserError as error:
        raise UserError(str(error).replace("--channels from", "--stimulus auto, or one of")) from None
    if len(others := [k for k in chosen if k != last]) != 1:
        raise UserError(f"A trigger goes with one other channel. Choose it with --channels from: {_listing(names)}.")
    return [*others, last]


def with_gain(info: SourceInfo, gain: Sequence[float] | None) -> SourceInfo:
    """The description with the user's calibration, which is in the source's own units to a mV."""
    if gain is None:
        return info
    if len(gain) not in (1, len(info.channels)):
        raise UserError(f"--gain takes one value, or one for each of the {len(info.channels)} channels.")
    gains = list(gain) * (len(info.channels) // len(gain))
    channels = (
        replace(c, gain=g * (1 if c.calibrated else c.gain), calibrated=True)
        for c, g in zip(info.channels, gains, strict=True)
    )
    return replace(info, channels=tuple(channels))


def split_missing(values: NDArray[np.float64], reason: str) -> list[Counts | Gap]:
    """Values as counts, with a gap for each run of rows that holds a NaN."""
    missing = ~np.asarray(np.isfinite(values).all(axis=1))
    edges = [0, *(np.flatnonzero(np.diff(missing)) + 1).tolist(), len(values)]
    return [
        Gap(end - start, reason) if missing[start] else np.round(values[start:end]).astype(np.int32)
        for start, end in itertools.pairwise(edges)
        if end > start
    ]
