"""WFDB records in the usual formats. Any other goes to the `wfdb` library.

That library cannot stream a record whose header states no length, as EMGLAB's and a crashed capture's do not.
"""

import contextlib
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Literal

import msgspec
import numpy as np

from ...errors import UserError
from ..selection import Choice
from ..source import Role, SourceOptions, millivolts
from .libraries import read_by_library
from .sound import open_sound, read_sound
from .table import CHUNK_BYTES, MAX_HEADER_BYTES, Chunk, Column, Table, check_channels, cut_off, read_frames

# The stored type, what it is offset by, and bits in a sample. The most negative value marks a missing sample.
FORMATS = {"16": ("<i2", 0, 16), "61": (">i2", 0, 16), "24": ("<i3", 0, 24), "32": ("<i4", 0, 32)}
FORMATS |= {"80": ("<u1", 128, 8), "160": ("<u2", 32768, 16), "212": ("", 0, 12)}
_FLAC = {"508": ("", 0, 8), "516": ("", 0, 16), "524": ("", 0, 24)}
FORMATS |= _FLAC
USES_KEY = "myostream channels"  # a comment with each one's role and group
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"


class _Unusual(UserError):
    """A record that only the library may know."""


@dataclass(frozen=True, slots=True)
class Signal:
    file: Path
    format: str
    offset: int
    column: Column
    per_frame: int = 1  # samples


@dataclass(frozen=True, slots=True)
class Header:
    signals: list[Signal]
    length: int | None
    comments: dict[str, str]
    started: datetime | None = None

    def frames_held(self, signal: Signal) -> int:
        if signal.format in _FLAC:
            with open_sound(signal.file) as file:
                return file.frames // signal.per_frame
        together = sum(other.per_frame for other in self.signals if other.file == signal.file)
        return max(0, signal.file.stat().st_size - signal.offset) * 8 // (together * FORMATS[signal.format][2])

    def choices(self) -> list[Choice]:
        with contextlib.suppress(KeyError, msgspec.DecodeError):
            uses = msgspec.json.decode(self.comments[USES_KEY], type=list[tuple[Role, str]])
            return [Choice(k, *use) for k, use in enumerate(uses[: len(self.signals)])]
        return []

    def electrode(self) -> Literal["needle", "surface"] | None:
        said = self.comments.get("electrode", " ".join(self.comments)).lower()
        return "needle" if re.search("needle|wire", said) else "surface" if "surface" in said else None


def _started(fields: list[str]) -> datetime | None:
    for clock in ("%H:%M:%S.%f", "%H:%M:%S"):
        with contextlib.suppress(ValueError):
            return datetime.strptime(" ".join(fields), f"{clock} %d/%m/%Y")
    return None


def read_header(path: Path) -> Header:
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise UserError(f"{path.name} is too large to be a WFDB header: the limit is {MAX_HEADER_BYTES} bytes.")
    data = path.read_bytes().replace(b"/\xb5V", b"/uV")  # as Windows writes µ
    text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    comments = {
        key.strip(): value.strip() for line in lines if line[0] == "#" for key, _, value in [line[1:].partition(":")]
    }
    lines = [line for line in lines if line[0] != "#"]
    record = re.match(rf"(\S+)\s+(\d+)(?:\s+({_NUMBER})(?:/\S+)?(?:\s+(\d+))?)?(?:\s|$)", lines[0]) if lines else None
    if not record or len(lines) <= int(record[2]):
        raise UserError(f"{path.name} is not a whole WFDB header: it needs a record line, then a line for each signal.")
    if re.search(r"/\d+$", record[1]):
        raise _Unusual(f"{path.name} is a multi-segment record.")
    check_channels(path, int(record[2]))
    try:
        rate_hz = float(record[3]) if record[3] else None
        signals = [_signal(path, k, line, rate_hz) for k, line in enumerate(lines[1 : 1 + int(record[2])], 1)]
    except (ValueError, IndexError):
        raise UserError(f"{path.name} has a record or signal line that is not valid WFDB.") from None
    return Header(signals, int(record[4] or 0) or None, comments, _started(lines[0].split()[4:6]))


def _signal(path: Path, number: int, line: str, rate_hz: float | None) -> Signal:
    fields = line.split(None, 8)
    kind = re.fullmatch(r"(\d+)(?:x([1-9]\d{0,4}))?(?::0)?(?:\+(\d+))?", fields[1])
    if not kind or kind[1] not in FORMATS:
        raise _Unusual(f"{path.name} uses WFDB format {fields[1]}.")
    scale = re.fullmatch(rf"({_NUMBER})(?:\((-?\d+)\))?(?:/(\S+))?", fields[2] if len(fields) > 2 else "0")
    if not scale:
        raise ValueError(line)
    gain, mv = float(scale[1]), millivolts(scale[3] or "mV")
    zero = int(scale[2] or (fields[4] if len(fields) > 4 else 0))
    name = fields[8] if len(fields) > 8 else str(number)
    per_frame = int(kind[2] or 1)
    column = Column(name, rate_hz and rate_hz * per_frame, gain / mv if gain and mv else None, zero, scale=gain or 1)
    column = replace(column, unit=(scale[3] or "mV") if gain and scale[3] != "adu" else "")
    return Signal(path.parent / Path(fields[0]).name, kind[1], int(kind[3] or 0), column, per_frame)


def _read_212(signal: Signal, frames: int, together: int) -> Iterator[np.ndarray]:
    step = 2 * max(1, CHUNK_BYTES // (3 * together))
    with signal.file.open("rb") as file:
        file.seek(signal.offset)
        for done in range(0, frames, step):
            data = file.read(step * together * 3 // 2)
            a, b, c = np.frombuffer(data + bytes(-len(data) % 3), np.uint8).reshape(-1, 3).astype(np.int16).T
            values = np.column_stack([a | (b & 0x0F) << 8, c | (b & 0xF0) << 4]).ravel() << 4 >> 4
            yield values[: min(step, frames - done) * together].reshape(-1, together)


def read_signals(header: Header, columns: list[int], frames: int) -> Iterator[np.ndarray]:
    """The stored values of signals that share a file."""
    signal = header.signals[columns[0]]
    together = [k for k, other in enumerate(header.signals) if other.file == signal.file]
    kind, bias, bits = FORMATS[signal.format]
    if signal.format in _FLAC:
        inside = [together.index(k) for k in columns]
        return (chunk[:, inside] for chunk in read_sound(signal.file, frames * signal.per_frame, bits))
    # In a frame, all the samples of one signal come before those of the next.
    edges = np.cumsum([0, *(header.signals[k].per_frame for k in together)]).tolist()
    inside = [edges[together.index(k)] + step for step in range(signal.per_frame) for k in columns]
    if kind:
        chunks = read_frames(signal.file, signal.offset, frames, edges[-1], kind, inside)
    else:
        chunks = (chunk[:, inside] for chunk in _read_212(signal, frames, edges[-1]))
    return ((chunk.astype(np.int32) - bias if bias else chunk).reshape(-1, len(columns)) for chunk in chunks)


def _side_by_side(first: Iterator[np.ndarray], second: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    spare = np.zeros((0, 1), np.int32)
    for chunk in first:
        while len(spare) < len(chunk):
            spare = np.concatenate([spare, next(second)])
        yield np.hstack([chunk, spare[: len(chunk)]])
        spare = spare[len(chunk) :]


def _missing(values: np.ndarray, least: int) -> np.ndarray:
    """Which of one signal's values are WFDB's mark of a missing sample. They start with two of the chunk before.

    A converter's negative rail has the same value. But a clipped signal is well on its way there, on one side at least.
    """
    missing = values == least
    starts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    known = np.pad(np.where(missing, np.nan, values), 2, constant_values=np.nan)
    clipped = np.zeros(len(starts), bool)
    for near, far in ((known[starts + 1], known[starts]), (known[ends + 2], known[ends + 3])):
        clipped |= np.fmin(near, 2 * near - far) < least / 2
    missing[missing] = np.repeat(~clipped, ends - starts)
    return missing[2:]


def _with_missing(chunks: Iterator[np.ndarray], least: np.ndarray) -> Iterator[np.ndarray]:
    before = np.zeros((2, len(least)))
    for chunk in chunks:
        if (chunk == least).any():
            columns = zip(np.vstack([before, chunk]).T, least.tolist(), strict=True)
            chunk = np.where(np.column_stack([_missing(*column) for column in columns]), np.nan, chunk)
        yield chunk
        before = np.maximum(np.vstack([before, chunk[-2:]])[-2:], least + 1)  # so a clip goes on into the next chunk


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        header = read_header(path)
    except _Unusual as error:
        return read_by_library(".hea", path, options, f"{error} ")
    for signal in header.signals:
        if not signal.file.is_file():
            raise UserError(f"{path.name} names the signal file {signal.file.name}, which is not beside it.")
    held, shortest = min((header.frames_held(signal), signal.file) for signal in header.signals)
    if held == 0:
        raise UserError(f"{shortest.name} is empty.")
    if header.length and held < header.length:
        raise cut_off(shortest, held, header.length)
    frames = header.length or held

    def read(columns: list[int]) -> Iterator[Chunk]:
        apart = len({header.signals[k].file for k in columns}) > 1
        chunks = (
            functools.reduce(_side_by_side, (read_signals(header, [k], frames) for k in columns))
            if apart
            else read_signals(header, columns, frames)
        )
        invalid = np.array([-(1 << FORMATS[header.signals[k].format][2] - 1) for k in columns])
        return _with_missing(chunks, invalid)

    columns = [replace(signal.column, length=frames * signal.per_frame) for signal in header.signals]
    return Table(columns, read, header.electrode(), started=header.started, choices=header.choices())
