"""A preallocated ring of samples with one writer, and a cursor for each reader."""

import threading
from collections import deque
from collections.abc import Callable

import numpy as np

from .source import Counts, Gap

OVERRUN = "a reader fell behind and the buffer overran"


class Ring:
    """Gaps take no room: each is a mark between two stored samples."""

    def __init__(self, capacity: int, channels: int, start: int = 0) -> None:
        self._data = np.zeros((capacity, channels), np.int32)
        self._lock = threading.Lock()
        self._changed, self._waiting = threading.Condition(self._lock), 0
        self._written = 0
        self._first_offset = self._offset = start  # stream position less stored samples
        self._marks: deque[tuple[int, int, str]] = deque()  # stored samples before it, offset after it, reason
        self._readers: list[Reader] = []
        self._closed = False

    @property
    def position(self) -> int:
        with self._lock:
            return self._written + self._offset

    def reader(self) -> "Reader":
        with self._lock:
            self._readers.append(reader := Reader(self))
            return reader

    def _wait(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Waiting is counted, so that most blocks need tell no one."""
        self._waiting += 1
        try:
            return self._changed.wait_for(condition, timeout_s)
        finally:
            self._waiting -= 1

    def write(self, counts: Counts) -> int:
        """Never waits. A reader that is more than the capacity behind will be told what it lost.

        Returns the stream position of the first sample.
        """
        capacity = len(self._data)
        with self._lock:
            at, position = self._written % capacity, self._written + self._offset
            if at + len(counts) <= capacity:
                self._data[at : at + len(counts)] = counts
            else:
                self._data[np.arange(at, at + len(counts))[-capacity:] % capacity] = counts[-capacity:]
            self._written += len(counts)
            while self._marks and self._marks[0][0] < self._written - capacity:
                self._first_offset = self._marks.popleft()[1]
            if self._waiting:
                self._changed.notify_all()
        return position

    def wait_for_room(self, samples: int, timeout_s: float) -> bool:
        """For a source that can wait, such as a file: whether every pacing reader has room for this many more."""
        with self._lock:
            return self._has_room(samples) or self._wait(lambda: self._has_room(samples), timeout_s)

    def _has_room(self, samples: int) -> bool:
        for reader in self._readers:
            if reader.paces and max(0, len(self._data) // 8 - samples) < self._written - reader.index:
                return False
        return True

    def skip(self, gap: Gap) -> None:
        with self._lock:
            self._offset += gap.samples
            if self._marks and self._marks[-1][0] == self._written:
                self._marks.pop()
            self._marks.append((self._written, self._offset, gap.reason))
            self._changed.notify_all()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._changed.notify_all()

    def _read(self, reader: "Reader", limit: int, timeout_s: float) -> list[Counts | Gap]:
        """The next piece, if any. After an overrun, all that is left of the ring, before the writer takes that too."""
        with self._lock:
            if timeout_s:
                self._wait(lambda: self._closed or reader.cursor < self._written + self._offset, timeout_s)
            if reader.cursor == self._written + self._offset:
                reader.finished = self._closed
                return []
            if reader.index >= self._written - len(self._data):
                return [self._next(reader, limit)]
            reader.index, reader.overruns = self._written - len(self._data), reader.overruns + 1
            pieces = [self._next(reader, limit, OVERRUN)]
            while reader.cursor < self._written + self._offset:
                pieces.append(self._next(reader, len(self._data)))
            return pieces

    def _next(self, reader: "Reader", limit: int, cause: str = "") -> Counts | Gap:
        offset, reason, end = self._first_offset, OVERRUN, self._written
        for index, after, why in reversed(self._marks):
            if index <= reader.index:
                offset, reason = after, why
                break
            end = index
        if lost := reader.index + offset - reader.cursor:
            reader.cursor += lost
            return Gap(lost, cause or reason)
        at = reader.index % len(self._data)
        counts = self._data[at : at + min(limit, end - reader.index)].copy()
        reader.index += len(counts)
        reader.cursor += len(counts)
        if self._waiting:
            self._changed.notify_all()
        return counts


class Reader:
    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self.index = ring._written
        self.cursor = ring._written + ring._offset  # in the stream, of what it takes from the ring next
        self.position = self.cursor  # and of what it gives next
        self._taken: deque[Counts | Gap] = deque()
        self.overruns = 0
        self.paces = True  # a source that can wait does so for this reader
        self.finished = False  # the ring is closed and all of it has been read

    def read(self, limit: int, timeout_s: float) -> Counts | Gap | None:
        """The next samples or gap. None if there is none in time."""
        if not self._taken:
            self._taken += self._ring._read(self, limit, timeout_s)
        if not self._taken:
            return None
        piece = self._taken.popleft()
        if isinstance(piece, np.ndarray) and len(piece) > limit:
            self._taken.appendleft(piece[limit:])
            piece = piece[:limit]
        self.position += piece.samples if isinstance(piece, Gap) else len(piece)
        return piece
