"""A file's force and auxiliary channels, put on the clock of its EMG.

They are read apart from it, since they may be slower, have empty cells between their samples, or end early. None of
that may cost any EMG.
"""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..pacing import length_of
from ..source import MISSING, Counts, Piece
from .survey import survey
from .table import Chunk, Table

_BRIDGED_S = 0.25  # the longest between two samples that a straight line stands for


class _Follower:
    """Columns of one rate, read as far as the EMG has come. Places are in samples of the EMG."""

    def __init__(self, chunks: Iterator[Chunk], scales: np.ndarray, step: float, bridged: float) -> None:
        self._chunks, self._scales, self._step, self._bridged = chunks, scales, step, max(bridged, step)
        self._rows = 0  # that have been read
        self._places, self._counts = np.zeros(0), np.zeros((0, len(scales)))

    def _read(self, start: int, end: int) -> None:
        places: list[np.ndarray] = [self._places]
        counts: list[np.ndarray] = [self._counts]
        while self._rows * self._step <= end + self._bridged and (chunk := next(self._chunks, None)) is not None:
            if isinstance(chunk, np.ndarray) and (self._rows + len(chunk)) * self._step >= start - self._bridged:
                places.append(np.arange(self._rows, self._rows + len(chunk), dtype=np.float64) * self._step)
                counts.append(chunk * self._scales)
            self._rows += len(chunk) if isinstance(chunk, np.ndarray) else getattr(chunk, "samples", 0)
        self._places, self._counts = np.concatenate(places), np.concatenate(counts)
        old = self._places.searchsorted(start - self._bridged)
        self._places, self._counts = self._places[old:], self._counts[old:]

    def take(self, start: int, end: int) -> Counts:
        self._read(start, end)
        wanted, taken = np.arange(start, end), np.full((end - start, len(self._scales)), MISSING, np.int32)
        for k, counts in enumerate(self._counts.T):
            known = np.abs(counts) < -MISSING
            if len(places := self._places[known]):
                after = places.searchsorted(wanted, "right")
                before, following = np.append(-np.inf, places)[after], np.append(places, np.inf)[after]
                near = (wanted - before < self._step) | (following - before <= self._bridged)
                taken[near, k] = np.round(np.interp(wanted[near], places, counts[known]))
        return taken


class Auxiliary:
    def __init__(self, path: Path, table: Table, columns: list[int], rate_hz: float, stretch: float) -> None:
        """`rate_hz` is the EMG's. `stretch` is the factor by which --rate overrules the rates that the file states."""
        self._table, self._rate_hz = table, rate_hz
        self._batches: list[tuple[list[int], float, np.ndarray]] = []
        for stated_hz, same in itertools.groupby(columns, lambda k: table.columns[k].rate_hz):
            batch, own_hz = list(same), stated_hz * stretch if stated_hz else rate_hz
            if own_hz > rate_hz * (1 + 1e-6):
                name = table.columns[batch[0]].name
                raise UserError(f"{name} of {path.name} is faster than the EMG's {rate_hz:g} Hz. Leave it out.")
            self._batches.append((batch, own_hz, survey(path, table, batch, own_hz).scales))

    @property
    def scales(self) -> list[float]:
        """For each column, the counts in one of its values."""
        return [scale for _, _, scales in self._batches for scale in scales.tolist()]

    def beside(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """The EMG's pieces, with these columns added."""
        position, bridged = 0, _BRIDGED_S * self._rate_hz
        followers = [
            _Follower(self._table.read(batch), scales, self._rate_hz / own_hz, bridged)
            for batch, own_hz, scales in self._batches
        ]
        for piece in pieces:
            if followers and isinstance(piece, np.ndarray):
                piece = np.hstack([piece, *(each.take(position, position + len(piece)) for each in followers)])
            position += length_of(piece)
            yield piece
