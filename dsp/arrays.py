"""Array types, and a bounded window onto a stream. Signals are shaped (samples, channels)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The names say which precision a kernel expects. NumPy's stubs lose it in arithmetic, so they do not enforce it.
F32 = NDArray[np.floating]
F64 = NDArray[np.floating]
I64 = NDArray[np.int64]
Mask = NDArray[np.bool_]
Record = Any  # a row of a structured array, whose fields the stubs cannot describe
Records = Any


class Tape:
    """The latest part of a signal, addressed by stream position. It reads zero elsewhere."""

    def __init__(self, channels: int) -> None:
        self._data = np.zeros((1024, channels), np.float32)
        self._head = 0
        self.start = 0
        self.end = 0

    @property
    def samples(self) -> F32:
        """A writable view of everything held."""
        return self._data[self._head : self._head + self.end - self.start]

    def append(self, block: F32) -> None:
        held = self.end - self.start
        if self._head + held + len(block) > len(self._data):
            # Its memory is kept while it is of about the right size: large arrays that come and go break up the heap.
            data, needed = self._data, held + len(block) + 1024
            if not 1.5 * needed <= len(data) <= 8 * needed:
                data = np.empty((2 * needed, data.shape[1]), np.float32)
            data.ravel()[: self.samples.size] = self.samples.ravel()  # flat, it needs no copy in between
            self._data, self._head = data, 0
        self._data[self._head + held : self._head + held + len(block)] = block
        self.end += len(block)

    def forget_before(self, position: int) -> None:
        position = min(max(position, self.start), self.end)
        self._head += position - self.start
        self.start = position

    def read(self, start: int, end: int) -> F32:
        samples = self.view(start, end)
        return samples if samples.base is None else samples.copy()

    def view(self, start: int, end: int) -> F32:
        """As `read`, but it may be the tape's own memory: not to be written to, nor kept past the next `append`."""
        if self.start <= start <= end <= self.end:
            return self._data[self._head + start - self.start : self._head + end - self.start]
        out = np.zeros((end - start, self._data.shape[1]), np.float32)
        low, high = max(start, self.start), min(end, self.end)
        if high > low:
            out[low - start : high - start] = self.samples[low - self.start : high - self.start]
        return out


def runs(mask: Mask) -> I64:
    """The start and end of each run of True, a row a run."""
    edged = np.zeros(len(mask) + 2, bool)
    edged[1:-1] = mask
    return (edged[1:] != edged[:-1]).nonzero()[0].reshape(-1, 2)


def is_near(times: F64, others: F64, reach: float) -> Mask:
    """Which of some times have one of the sorted `others` within reach."""
    padded = np.append(others, np.inf)
    return padded[padded.searchsorted(times - reach)] < times + reach


def median(values: NDArray[np.floating]) -> float:
    """The median of a short vector, at a tenth of the cost of `np.median`."""
    ordered = values.copy()
    ordered.sort()
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def middle_row(rows: F32) -> F32:
    """The median of each column."""
    ordered = np.sort(rows, axis=0)
    return (ordered[len(rows) // 2] + ordered[(len(rows) - 1) // 2]) / 2


def join_records(*parts: Records) -> Records:
    """`np.concatenate` for records of one type, as plain bytes, which is many times faster."""
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)


def sort_records(rows: Records, field: str) -> Records:
    return rows.take(rows[field].argsort(kind="stable"))


def is_among(keys: I64, some: Iterable[int]) -> Mask:
    """`np.isin` for a few whole numbers, at a tenth of its cost."""
    ordered = np.array([*sorted(some), np.iinfo(np.int64).max])
    return ordered[ordered.searchsorted(keys)] == keys
