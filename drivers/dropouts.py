"""Lost packets that a device or its program wrote as zeros. They are gaps.

A signal passes through zero, and may clip there, but it has to move to get there. A dropout starts and ends with a
step far larger than those beside it, which no signal behind an anti-aliasing filter can make.
"""

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto

import numpy as np

from .source import Channel, Counts, Gap, Piece

REASON = "lost samples were written as zeros"
LIVE_PATIENCE_S = 2.0  # a live source cannot wait longer for the zeros to end. They are then a lead that is off
_SHORTEST = 4  # samples
_BESIDE = 5  # samples on each side, whose steps are the yardstick
_ABRUPT = 3.0  # times the largest of those steps


class _Edge(Enum):
    ABRUPT = auto()
    SMOOTH = auto()
    UNKNOWN = auto()  # nothing moves beside it, as at a rail, or there is nothing beside it


def _edge(beside: Counts, fill: Counts) -> _Edge:
    """`beside` ends with the sample that touches the zeros."""
    if len(beside) < _BESIDE or not (largest := np.abs(np.diff(beside.astype(float), axis=0)).max(axis=0)).any():
        return _Edge.UNKNOWN
    step = np.abs(beside[-1] - fill.astype(float))
    return _Edge.ABRUPT if ((step > _ABRUPT * largest) & (largest > 0)).any() else _Edge.SMOOTH


class _Dropouts:
    def __init__(self, channels: Sequence[Channel], longest: float) -> None:
        self._longest = longest
        # Programs write a count of 0, or the count that means 0 V.
        self._fills = np.unique(np.array([(0, channel.zero) for channel in channels], np.int32).T, axis=0)
        self._none = np.zeros((0, len(channels)), np.int32)
        self._before = self._none  # the last samples that were passed on
        self._fill, self._held = self._fills[0], 0  # zeros that did not begin smoothly, and are held back
        self._after = self._none  # the first samples after those

    def take(self, block: Counts) -> Iterator[Piece]:
        while len(block):
            if self._held:
                block = self._follow(block)
                if len(self._after) == _BESIDE or self._held > self._longest:
                    after = self._after
                    yield from self._decide()
                    block = np.concatenate([after, block])
            else:
                start = self._find_start(block)
                yield from self._pass_on(block[:start])
                if start < len(block):
                    self._fill, self._held = block[start].copy(), 1
                block = block[start + 1 :]

    def interrupt(self) -> Iterator[Piece]:
        """Give up what is held, as something other than samples comes next."""
        after = self._after
        if self._held:
            yield from self._decide()
            yield from self._pass_on(after)

    def _find_start(self, block: Counts) -> int:
        """Of the first zeros that do not begin smoothly and may be long enough, or the block's length."""
        if not any((block[:, 0] == fill[0]).any() for fill in self._fills):
            return len(block)
        joined, first = np.concatenate([self._before, block]), len(self._before)
        starts: list[int] = []
        for fill in self._fills:
            zero = np.append((joined == fill).all(axis=1), np.ones(_SHORTEST - 1, bool))
            lasting = np.convolve(zero, np.ones(_SHORTEST, int), "valid") == _SHORTEST
            starts += (np.flatnonzero(lasting[1:] & ~zero[: len(joined) - 1]) + 1).tolist()
        for start in sorted(starts):
            if start >= max(first, _BESIDE) and _edge(joined[start - _BESIDE : start], joined[start]) != _Edge.SMOOTH:
                return start - first
        return len(block)

    def _follow(self, block: Counts) -> Counts:
        """Take more zeros, and then the samples after them. Returns the rest of the block."""
        if not len(self._after):
            others = np.asarray((block != self._fill).any(axis=1))
            zeros = int(others.argmax()) if others.any() else len(block)
            self._held, block = self._held + zeros, block[zeros:]
        wanted = _BESIDE - len(self._after)
        self._after = np.concatenate([self._after, block[:wanted]])
        return block[wanted:]

    def _decide(self) -> Iterator[Piece]:
        held, after, self._held, self._after = self._held, self._after, 0, self._none
        edges = (_edge(self._before, self._fill), _edge(after[::-1], self._fill))
        if _SHORTEST <= held <= self._longest and _Edge.ABRUPT in edges and _Edge.SMOOTH not in edges:
            yield Gap(held, REASON)
        else:
            yield from self._pass_on(np.tile(self._fill, (held, 1)))

    def _pass_on(self, block: Counts) -> Iterator[Piece]:
        if len(block):
            self._before = np.concatenate([self._before, block[-_BESIDE:]])[-_BESIDE:]
            yield block


def without_dropouts(pieces: Iterable[Piece], channels: Sequence[Channel], longest: float) -> Iterator[Piece]:
    """The same stream, with a gap for each dropout of up to `longest` samples."""
    dropouts = _Dropouts(channels, longest)
    for piece in pieces:
        if isinstance(piece, np.ndarray):
            yield from dropouts.take(piece)
        else:
            yield from dropouts.interrupt()
            yield piece
    yield from dropouts.interrupt()
