"""A file's signal as its reader sees it, before channels are chosen, and the limits on any file."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...errors import UserError
from ..selection import Choice
from ..source import Gap, Marker, is_unreadable, millivolts
from .evidence import Rate

MAX_CHANNELS = 4096
MAX_HEADER_BYTES = 2 << 20
MAX_LINE_BYTES = 256 << 10
CHUNK_BYTES = 1 << 20
_UNPACKED_MIB, _UNPACKED_TIMES = 64, 100  # EMG packs to a tenth at best
_LONGEST_PAUSE_S = 24 * 3600  # a greater one is the clock being set

Chunk = np.ndarray | Gap | Marker


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    rate_hz: float | None = None
    per_mv: float | None = None  # values in one mV
    zero: float = 0
    length: int | None = None
    scale: float = 1.0  # values in one of the file's own units, where that is not a voltage
    rate_from: str = "its header"
    rate_doubt: str = ""  # why there is no rate, though the file says something of it
    alias: str = ""  # a label, where the name is that of a variable
    spare: bool = False  # it counts or marks, and is read only if it is asked for
    events: bool = False  # each change of its value is an event, such as a trigger
    started: datetime | None = None  # where each column has a start of its own
    unit: str = ""  # the file's own, where it states one
    unreadable_unit: str = ""  # a voltage, whose prefix is garbled

    @classmethod
    def at_rate(cls, rate: Rate, name: str, **rest: Any) -> "Column":
        return cls(name, rate.hz, rate_from=rate.where, rate_doubt=rate.doubt, **rest)


@dataclass(frozen=True, slots=True)
class Table:
    columns: Sequence[Column]
    read: Callable[[list[int]], Iterator[Chunk]]  # the chosen columns from the start; NaN is a missing value
    electrode: Literal["needle", "surface"] | None = None
    notes: tuple[str, ...] = ()
    started: datetime | None = None
    simultaneous: bool = True  # else the columns may be separate recordings
    part: str = ""  # of the file, where it has several
    choices: Sequence[Choice] = ()  # what its columns are for, where myostream wrote it


def check_channels(path: Path, count: int) -> None:
    if not 1 <= count <= MAX_CHANNELS:
        raise UserError(f"{path.name} claims {count} channels; a file may have from 1 to {MAX_CHANNELS}.")


def check_unpacked(path: Path, claimed_bytes: int) -> None:
    """Before anything is unpacked, so that a small file cannot fill the memory or the disk."""
    size = path.stat().st_size
    if claimed_bytes > (_UNPACKED_MIB << 20) + _UNPACKED_TIMES * size:
        raise UserError(
            f"{path.name} has {size:,} bytes, and claims to hold {claimed_bytes:,}. The limit is {_UNPACKED_MIB} MiB "
            f"and {_UNPACKED_TIMES} times its size. If it is sound, save it without compression."
        )


def voltage(unit: str) -> dict[str, Any]:
    """The fields of a column whose values are in this unit."""
    mv = millivolts(unit)
    return {"unit": unit, "per_mv": 1 / mv if mv else None, "unreadable_unit": unit if is_unreadable(unit) else ""}


def cut_off(path: Path, held: int, stated: int, what: str = "samples") -> UserError:
    return UserError(
        f"{path.name} is cut off: it holds {held} of the {stated} {what} that its header states. Copy it again."
    )


def complaint(error: Exception) -> str:
    """What a library's exception means, in whole words."""
    if isinstance(error, KeyError):
        return f"it lacks the entry {error}"
    return textwrap.shorten(str(error), 200, placeholder=" ...").rstrip(".") or "it cannot be parsed"


def unchecked(path: Path, library: str, what: str = "pauses and events") -> str:
    return (
        f"{path.name} is read by {library}, in a format whose {what} myostream has not checked. "
        "Compare it with the program that recorded it."
    )


def pause(missing: int | None, rate_hz: float, reason: str = "the recording was paused") -> list[Chunk]:
    """Between two stretches. `missing` is None, or less than none, where the file does not say for how long."""
    if missing is None or not 0 <= missing <= _LONGEST_PAUSE_S * rate_hz:
        return [Marker("A new stretch starts. The time that passed is not known."), Gap(round(rate_hz), reason)]
    return [Gap(missing, reason)] if missing else []


def interrupted(chunks: Iterable[np.ndarray], news: Iterable[tuple[int, Chunk]]) -> Iterator[Chunk]:
    """With gaps and markers put in, each before the row that it names. Those of one row keep their order."""
    waiting, row = sorted(news, key=lambda each: each[0])[::-1], 0
    for chunk in chunks:
        while waiting and waiting[-1][0] < row + len(chunk):
            at, piece = waiting.pop()
            if at > row:
                yield chunk[: at - row]
                chunk, row = chunk[at - row :], at
            yield piece
        yield chunk
        row += len(chunk)
    yield from (piece for _, piece in reversed(waiting) if isinstance(piece, Marker))


def decode_samples(data: bytes, kind: str) -> np.ndarray:
    """`kind` is a NumPy type such as '<i2', or '<i3' for 24 bits."""
    if kind[1:] != "i3":
        return np.frombuffer(data, kind)
    triples = np.frombuffer(data, np.uint8).reshape(-1, 3)[:, :: 1 if kind[0] == "<" else -1]
    return np.pad(triples, ((0, 0), (1, 0))).copy("C").view("<i4").ravel() >> 8


def read_frames(
    path: Path, offset: int, frames: int, channels: int, kind: str, columns: list[int]
) -> Iterator[np.ndarray]:
    """Interleaved samples, a chunk at a time."""
    frame_bytes = channels * int(kind[2:])
    step = max(1, CHUNK_BYTES // frame_bytes)
    with path.open("rb") as file:
        file.seek(offset)
        for done in range(0, frames, step):
            wanted = min(step, frames - done) * frame_bytes
            if len(data := file.read(wanted)) < wanted:
                raise cut_off(path, done + len(data) // frame_bytes, frames)
            yield decode_samples(data, kind).reshape(-1, channels)[:, columns]
