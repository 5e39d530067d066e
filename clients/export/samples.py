"""A capture's samples as exports need them."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from ...drivers.source import Counts, Gap
from ..review.capture import Capture

_CHUNK = 1 << 18


def largest_count(capture: Capture, spare_lowest: bool = False) -> int:
    """How far any sample lies from zero, counted so that 32767 means that all fit in 16 bits.

    With `spare_lowest`, -32768 does not fit: the format keeps it for a missing sample.
    """
    pieces = (piece for piece in capture.source.pieces() if not isinstance(piece, Gap))
    return max((max(int(piece.max()), spare_lowest - 1 - int(piece.min())) for piece in pieces), default=0)


def start_of(capture: Capture) -> datetime | None:
    """When the signal began, if that is known. Without a zone it is local time."""
    said = capture.meta.get("recorded") or (capture.meta["kind"] == "run" and capture.meta["started"])
    return datetime.fromisoformat(said) if said else None


def filled(capture: Capture, fill: int | None = None) -> Iterator[Counts]:
    """The counts, with each gap filled by `fill`, or by each channel's zero."""
    row = np.array([channel.zero if fill is None else fill for channel in capture.info.channels], np.int32)
    for piece in capture.source.pieces():
        if isinstance(piece, Gap):
            yield from (
                np.tile(row, (min(_CHUNK, piece.samples - done), 1)) for done in range(0, piece.samples, _CHUNK)
            )
        else:
            yield piece
