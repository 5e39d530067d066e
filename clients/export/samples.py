"""A capture's samples as exports need them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from ...drivers.source import MISSING, Counts, Gap
from ...dsp.arrays import Records
from ...dsp.events import Notice
from ..curation.capture import Capture

_CHUNK = 1 << 18
_FILLED_S = 600.0  # of gaps in all, or as much as there is signal, may be written as filler
_SHORT_GAP_S = 10.0  # past that, only such gaps are


def start_of(capture: Capture) -> datetime | None:
    """When the signal began, if that is known. Without a zone it is local time."""
    said = capture.meta.get("recorded") or (capture.meta["kind"] == "run" and capture.meta["started"])
    return datetime.fromisoformat(said) if said else None


@dataclass(frozen=True, slots=True)
class Stretch:
    """What goes in one file of a format that has a sample for every moment. Its times count from its own start."""

    capture: Capture
    start: int
    end: int
    until_s: float  # the events up to here go with it, also those in the gap after it

    @property
    def start_s(self) -> float:
        return self.start / self.capture.info.rate_hz

    @property
    def duration_s(self) -> float:
        return (self.end - self.start) / self.capture.info.rate_hz

    @property
    def began(self) -> datetime | None:
        began = start_of(self.capture)
        return began and began + timedelta(seconds=self.start_s)

    def firings(self) -> Records:
        firings = self.capture.firings
        firings = firings[(firings["time_s"] >= self.start_s) & (firings["time_s"] < self.until_s)]
        firings["time_s"] -= self.start_s
        return firings

    def notices(self) -> list[Notice]:
        """With the marked periods, as markers that last."""
        periods = [Notice("marker", period.start_s, period.end_s, period.name) for period in self.capture.periods]
        return [
            replace(notice, time_s=notice.time_s - self.start_s, end_s=notice.end_s and notice.end_s - self.start_s)
            for notice in (*self.capture.notices, *periods)
            if self.start_s <= notice.time_s < self.until_s
        ]

    def largest_counts(self, spare_lowest: bool = False) -> np.ndarray:
        """How far each channel's samples lie from zero, counted so that 32767 means that all fit in 16 bits.

        With `spare_lowest`, -32768 does not fit: the format keeps it for a missing sample.
        """
        largest = np.zeros(len(self.capture.info.channels), np.int64)
        for piece in self.capture.source.pieces(self.start, self.end):
            if not isinstance(piece, Gap):
                rows = np.where(piece == MISSING, 0, piece).T.astype(np.int64, order="C")
                largest = np.max([largest, rows.max(axis=1), spare_lowest - 1 - rows.min(axis=1)], axis=0)
        return largest

    def filled(self, fill: int | None = None) -> Iterator[Counts]:
        """The counts, with each missing one filled by `fill`, or by its channel's zero."""
        row = np.array([channel.zero if fill is None else fill for channel in self.capture.info.channels], np.int32)
        for piece in self.capture.source.pieces(self.start, self.end):
            if isinstance(piece, Gap):
                for done in range(0, piece.samples, _CHUNK):
                    yield np.tile(row, (min(_CHUNK, piece.samples - done), 1))
            else:
                yield np.where(piece == MISSING, row, piece)


def stretches(capture: Capture) -> list[Stretch]:
    """The whole capture or, if that would be mostly filler, the parts between its long gaps."""
    rate_hz, duration_s = capture.info.rate_hz, capture.meta["duration_s"]
    gaps: list[list[float]] = []
    for gap in capture.gaps():
        if gap.lost_to == "signal" and gap.end_s:
            if gaps and gap.time_s <= gaps[-1][1]:
                gaps[-1][1] = max(gaps[-1][1], gap.end_s)
            else:
                gaps.append([gap.time_s, gap.end_s])
    missing_s = sum(end_s - start_s for start_s, end_s in gaps)
    cut = missing_s > max(_FILLED_S, duration_s - missing_s)
    long_gaps = [gap for gap in gaps if cut and gap[1] - gap[0] > _SHORT_GAP_S]
    edges = np.round(np.array([0, *np.ravel(long_gaps), duration_s]) * rate_hz).astype(int).reshape(-1, 2).tolist()
    edges = [(start, end) for start, end in edges if end > start] or [(0, 0)]
    untils_s = [start / rate_hz for start, _ in edges[1:]] + [np.inf]
    return [Stretch(capture, start, end, until_s) for (start, end), until_s in zip(edges, untils_s, strict=True)]
