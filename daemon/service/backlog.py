"""The analysis's way through the signal: from the ring while that still holds it, and otherwise from the disk."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...drivers.files.capture import NOT_RECORDED, read_gaps, read_segments, read_stretch
from ...drivers.pacing import length_of
from ...drivers.ring import OVERRUN, Reader
from ...drivers.source import Counts, Gap
from ...errors import UserError


class Backlog:
    def __init__(self, reader: Reader, signal: Path, channels: int, start: int) -> None:
        """`start` may lie before the reader, in what earlier runs stored."""
        self._reader, self._signal, self._columns = reader, signal, list(range(channels))
        self.position = start  # in the stream, of the next piece
        self._stored = self._read_stored(start, reader.position)
        self._rest: Counts | None = None  # of a piece that was longer than was asked for

    @property
    def finished(self) -> bool:
        return self._reader.finished and self.position == self._reader.position

    def read(self, limit: int) -> Counts | Gap | None:
        """The next samples or gap. None if there is none yet."""
        if self.position == self._reader.position:
            piece = self._reader.read(limit, 0)
            if not (isinstance(piece, Gap) and piece.reason == OVERRUN):
                self.position = self._reader.position
                return piece
            self._stored = self._read_stored(self.position, self._reader.position)
        piece = next(self._stored) if self._rest is None else self._rest
        if isinstance(piece, np.ndarray):
            piece, self._rest = piece[:limit], piece[limit:] if len(piece) > limit else None
        self.position += length_of(piece)
        return piece

    def _read_stored(self, start: int, end: int) -> Iterator[Counts | Gap]:
        try:
            segments, gaps = read_segments(self._signal), read_gaps(self._signal)
            for piece in read_stretch(segments, gaps, start, end, self._columns):
                start += length_of(piece)
                yield piece if isinstance(piece, Gap) else piece.astype(np.int32)
        except (OSError, UserError):  # the disk has gone
            yield Gap(end - start, NOT_RECORDED)
