"""The signal behind a result: the capture's own, or the file that was analysed."""

import bisect
import itertools
import math
import tempfile
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...daemon.config import parse_groups
from ...daemon.storage.folder import SIGNAL
from ...daemon.storage.meta import Meta, StoredSettings
from ...drivers.files.capture import NOT_RECORDED, Segment, read_gaps, read_segments, read_stretch
from ...drivers.files.source import FileSource, fingerprint
from ...drivers.pacing import length_of
from ...drivers.source import Channel, Counts, Gap, Piece, SourceInfo, SourceOptions
from ...dsp.arrays import F32, Tape
from ...errors import UserError

_CHUNK = 1 << 18


class _Copy:
    """A file's counts in a temporary file, since text and the like cannot be entered in the middle."""

    def __init__(self, pieces: Iterable[Piece], channels: int) -> None:
        self._file, self._channels = tempfile.TemporaryFile(), channels  # noqa: SIM115
        self._lock = threading.Lock()
        self._starts = [0]  # of each piece in the stream, and the end of the last
        self._places: list[int | Gap] = []  # of each piece in the file
        for piece in filter(length_of, pieces):
            self._starts.append(self._starts[-1] + length_of(piece))
            self._places.append(piece if isinstance(piece, Gap) else self._file.tell())
            if isinstance(piece, np.ndarray):
                self._file.write(piece.astype(np.int32).tobytes())

    def stretch(self, start: int, end: int) -> Iterator[Counts | Gap]:
        row_bytes = 4 * self._channels
        while start < min(end, self._starts[-1]):
            k = bisect.bisect_right(self._starts, start) - 1
            place, count = self._places[k], min(end, self._starts[k + 1]) - start
            if isinstance(place, Gap):
                yield Gap(count, place.reason)
            else:
                count = min(count, _CHUNK)
                with self._lock:
                    self._file.seek(place + (start - self._starts[k]) * row_bytes)
                    data = self._file.read(count * row_bytes)
                yield np.frombuffer(data, np.int32).reshape(-1, self._channels)
            start += count
        if start < end:
            yield Gap(end - start, NOT_RECORDED)


class Signal:
    def __init__(self, folder: Path, meta: Meta, info: SourceInfo) -> None:
        self._folder, self._info, self._own = folder, info, meta["kind"] == "run"
        self._path = folder if self._own else Path(meta["source"])
        told = StoredSettings() if self._own else meta["settings"]
        self._options = SourceOptions(
            rate_hz=told.get("rate"),
            channels=told.get("channels"),
            unit=told.get("unit"),
            gain=told.get("gain"),
            raw=told.get("raw"),
            sheet=told.get("sheet"),
            trigger=None if told.get("stimulus") == "auto" else told.get("stimulus"),
            decimal=told.get("decimal"),
            groups=parse_groups(told.get("group")),
            aux=told.get("aux") or (),
            force=told.get("force"),
            stored=info,
        )
        self._segments: list[Segment] = []
        self._columns = list(range(len(info.channels))) if self._own else []  # of a capture's segments
        self._copy: _Copy | None = None
        self._fingerprint = None if self._own else meta.get("fingerprint")

    def pieces(self, start: int, end: int) -> Iterator[Counts | Gap]:
        """The source's counts, and gaps, which together cover the stretch."""
        if not self._own and not (self._path / SIGNAL).is_dir():
            self._copy = self._copy or _Copy(self._read_file(), len(self._info.channels))
            return self._copy.stretch(start, end)
        if not self._segments or end > self._segments[-1].end:
            self._segments = read_segments(self._path / SIGNAL)
        if self._segments and not self._columns:
            self._columns = FileSource(self._path, self._options).columns
        return read_stretch(self._segments, read_gaps(self._path / SIGNAL), start, end, self._columns)

    def read(self, start: int, end: int) -> F32:
        """Samples in physical units. NaN where there are none."""
        out = np.full((end - start, len(self._info.channels)), np.nan, np.float32)
        position = max(0, start)
        for piece in self.pieces(position, end):
            if isinstance(piece, np.ndarray):
                out[position - start : position - start + len(piece)] = self._info.physical(piece)
            position += length_of(piece)
        return out

    def _read_file(self) -> Iterator[Piece]:
        if not self._path.exists():
            raise UserError(f"The analysed file {self._path} is no longer there, so its signal cannot be read.")
        if self._fingerprint and fingerprint(self._path) != self._fingerprint:
            raise UserError(f"{self._path} has changed since it was analysed. Analyse it again.")
        source = FileSource(self._path, self._options)
        now, then = source.describe(threading.Event()), self._info
        # An earlier version may have misread it. A unit that it missed does not change the counts.
        alike = len(now.channels) == len(then.channels) and math.isclose(now.rate_hz, then.rate_hz, rel_tol=1e-3)
        if not alike or any(
            a.calibrated == b.calibrated and not (self._options.unit or math.isclose(a.gain, b.gain))
            for a, b in zip(now.channels, then.channels, strict=True)
        ):
            raise UserError(f"{self._path} now reads differently from when it was analysed. Analyse it again.")
        return source.pieces(threading.Event())


class ExamSignal:
    """The files of `analyze --exam`, end to end."""

    def __init__(self, folder: Path, meta: Meta, info: SourceInfo) -> None:
        self._channels, self._starts = len(info.channels), [file["start"] for file in meta["files"]]
        infos = [replace(info, channels=tuple(Channel(**c) for c in file["channels"])) for file in meta["files"]]
        self._parts = [
            Signal(folder, meta | {"source": file["source"], "fingerprint": file.get("fingerprint")}, each)
            for file, each in zip(meta["files"], infos, strict=True)
        ]
        self._one_scale = len({tuple(replace(c, name="") for c in each.channels) for each in infos}) == 1

    def pieces(self, start: int, end: int) -> Iterator[Counts | Gap]:
        if not self._one_scale:
            raise UserError("This exam's files differ in gain, so their counts cannot go in one file. Export as nwb.")
        parts = self._overlaps(start, end)
        return itertools.chain.from_iterable(
            [part.pieces(low - first, high - first) for part, first, low, high in parts]
        )

    def _overlaps(self, start: int, end: int) -> Iterator[tuple[Signal, int, int, int]]:
        """Each file that has some of the stretch, with its own start and the ends of what it has."""
        for part, first, last in zip(self._parts, self._starts, [*self._starts[1:], end], strict=True):
            if (low := max(start, first)) < (high := min(end, last)):
                yield part, first, low, high

    def read(self, start: int, end: int) -> F32:
        out = np.full((end - start, self._channels), np.nan, np.float32)
        for part, first, low, high in self._overlaps(start, end):
            out[low - start : high - start] = part.read(low - first, high - first)
        return out


class Columns(NamedTuple):
    """Some of a signal's channels, such as a group's."""

    signal: Signal | ExamSignal | Tape
    columns: slice

    def read(self, start: int, end: int) -> F32:
        return np.ascontiguousarray(self.signal.read(start, end)[:, self.columns])
