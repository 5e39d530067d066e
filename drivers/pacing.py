"""Replay of a stored or simulated signal at the pace of a device."""

import time
from collections.abc import Callable, Iterable, Iterator
from threading import Event

import numpy as np

from .source import GATHER_S, Gap, Piece

_BLOCK_S = 0.01
_NAP_S = 0.05  # a shorter wait need not be cut short, and a plain sleep costs half as much


def in_blocks(pieces: Iterable[Piece], size: int) -> Iterator[Piece]:
    """The same pieces, with none longer than `size` samples."""
    for piece in pieces:
        if isinstance(piece, np.ndarray):
            for k in range(0, len(piece), size):
                yield piece[k : k + size]
        else:
            yield piece


def length_of(piece: Piece) -> int:
    return len(piece) if isinstance(piece, np.ndarray) else piece.samples if isinstance(piece, Gap) else 0


def between(pieces: Iterable[Piece], start: int, end: int | None) -> Iterator[Piece]:
    """The part of a stream from sample `start` to `end`."""
    position = 0
    for piece in pieces:
        length = length_of(piece)
        low, high = max(0, start - position), length if end is None else min(length, end - position)
        if isinstance(piece, np.ndarray | Gap):
            if high > low:
                yield Gap(high - low, piece.reason) if isinstance(piece, Gap) else piece[low:high]
        elif position >= start:
            yield piece
        position += length
        if end is not None and position >= end:
            return


def paced(
    pieces: Iterable[Piece], rate_hz: float, speed: float, stop: Event, unhurried: Callable[[], bool] = bool
) -> Iterator[Piece]:
    """Each block comes when its last sample would have. A speed of 0 is as fast as possible."""
    began, position = None, 0
    size = max(1, round(rate_hz * _BLOCK_S * min(max(speed, 1) if speed else 50, 50)))
    for gathered in in_blocks(pieces, max(size, round(rate_hz * GATHER_S))):
        for piece in [gathered] if unhurried() else in_blocks([gathered], size):
            began = began or time.monotonic()
            position += length_of(piece)
            wait_s = began + position / rate_hz / speed - time.monotonic() if speed else 0
            if wait_s > 0:
                (stop.wait if wait_s > _NAP_S else time.sleep)(wait_s)
            if stop.is_set():
                return
            yield piece
