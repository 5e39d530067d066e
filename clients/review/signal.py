"""The signal behind a result: the capture's own, or the file that was analysed."""

import itertools
import math
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...daemon.capture.folder import SIGNAL
from ...drivers.files.capture import Segment, read_gaps, read_segments, read_stretch
from ...drivers.files.source import FileSource, fingerprint
from ...drivers.files.wfdb import read_header
from ...drivers.source import Channel, Counts, Gap, SourceInfo, SourceOptions, UserError, choose_channels
from ...dsp.arrays import F32

_CHUNK = 1 << 18


class Signal:
    def __init__(self, folder: Path, meta: dict[str, Any], info: SourceInfo) -> None:
        self._folder, self._info, self._own = folder, info, meta["kind"] == "run"
        self._path = folder if self._own else Path(meta["source"])
        told: Any = {} if self._own else meta["settings"]
        options = (told.get(key) for key in ("rate", "channels", "unit", "gain", "raw"))
        self._options = SourceOptions(*options, sheet=told.get("sheet", ""))  # before that flag, the longest was read
        self._segments: list[Segment] = []
        self._copy: IO[bytes] | None = None
        self._unchecked = None if self._own else meta.get("fingerprint")

    def _check_unchanged(self) -> None:
        if self._unchecked and self._path.exists():
            if fingerprint(self._path) != self._unchecked:
                raise UserError(f"{self._path} has changed since it was analysed. Analyse it again.")
            self._unchecked = None

    def pieces(self) -> Iterator[Counts | Gap]:
        """All of it, in the source's counts."""
        if not self._path.exists():
            raise UserError(f"The analysed file {self._path} is no longer there, so its signal cannot be read.")
        self._check_unchanged()
        source = FileSource(self._path, self._options)
        now, then = source.describe(threading.Event()).channels, self._info.channels
        # An earlier version may have misread it. A unit that it missed does not change the counts.
        if len(now) != len(then) or any(
            a.calibrated == b.calibrated and not (self._options.unit or math.isclose(a.gain, b.gain))
            for a, b in zip(now, then, strict=True)
        ):
            raise UserError(f"{self._path} now reads differently from when it was analysed. Analyse it again.")
        return (piece for piece in source.pieces(threading.Event()) if isinstance(piece, np.ndarray | Gap))

    def read(self, start: int, end: int) -> F32:
        """Samples in physical units. NaN where there are none."""
        out = np.full((end - start, len(self._info.channels)), np.nan, np.float32)
        position = max(0, start)
        for piece in self._stretch(position, end):
            if isinstance(piece, np.ndarray):
                out[position - start : position - start + len(piece)] = piece
            position += piece.samples if isinstance(piece, Gap) else len(piece)
        return out

    def _stretch(self, start: int, end: int) -> Iterator[np.ndarray | Gap]:
        self._check_unchanged()
        folder, gaps = self._path / SIGNAL, []
        if folder.is_dir():
            if not self._segments or end > self._segments[-1].end:
                self._segments = read_segments(folder)
            gaps = read_gaps(folder)
        elif self._path.suffix == ".hea" and self._path.exists() and not self._segments:
            header = read_header(self._path)
            first = header.signals[0]
            if all(
                s.file == first.file and s.per_frame == 1 and s.format in ("16", "61", "24", "32")
                for s in header.signals
            ):
                self._segments = [Segment(header, 0, header.frames_held(first))]
        if not self._segments:
            yield from () if self._own else [self._from_copy(start, end)]
            return
        names = [signal.column.name for signal in self._segments[0].header.signals]
        columns = (
            list(range(len(names))) if self._own else choose_channels(self._path.name, names, self._options.channels)
        )
        for piece in read_stretch(self._segments, gaps, start, end, columns):
            yield piece if isinstance(piece, Gap) else self._info.physical(piece)

    def _from_copy(self, start: int, end: int) -> F32:
        """Text and the like cannot be entered in the middle, so they are decoded once into a temporary file."""
        channels = len(self._info.channels)
        if self._copy is None:
            pieces, copy = self.pieces(), tempfile.TemporaryFile()  # noqa: SIM115
            for piece in pieces:
                if isinstance(piece, Gap):
                    for done in range(0, piece.samples, _CHUNK):
                        copy.write(np.full(min(_CHUNK, piece.samples - done) * channels, np.nan, np.float32).tobytes())
                else:
                    copy.write(self._info.physical(piece).tobytes())
            self._copy = copy
        self._copy.seek(4 * channels * start)
        return np.frombuffer(self._copy.read(4 * channels * max(0, end - start)), np.float32).reshape(-1, channels)


class ExamSignal:
    """The files of `analyze --exam`, end to end."""

    def __init__(self, folder: Path, meta: dict[str, Any], info: SourceInfo) -> None:
        self._channels, self._starts = len(info.channels), [file["start"] for file in meta["files"]]
        infos = [replace(info, channels=tuple(Channel(**c) for c in file["channels"])) for file in meta["files"]]
        self._parts = [Signal(folder, meta | file, each) for file, each in zip(meta["files"], infos, strict=True)]
        self._one_scale = len({tuple(replace(c, name="") for c in each.channels) for each in infos}) == 1

    def pieces(self) -> Iterator[Counts | Gap]:
        if not self._one_scale:
            raise UserError("This exam's files differ in gain, so their counts cannot go in one file. Export as nwb.")
        return itertools.chain.from_iterable([part.pieces() for part in self._parts])

    def read(self, start: int, end: int) -> F32:
        out = np.full((end - start, self._channels), np.nan, np.float32)
        for part, first, last in zip(self._parts, self._starts, [*self._starts[1:], end], strict=True):
            low, high = max(start, first), min(end, last)
            if high > low:
                out[low - start : high - start] = part.read(low - first, high - first)
        return out
