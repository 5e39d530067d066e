"""A dump of a logger's memory card: the frames of the serial protocol, end to end."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..device import Break
from ..serial.logger import RATE_HZ, ZERO, LoggerParser
from ..source import Gap, Marker, SourceOptions
from .table import CHUNK_BYTES, Chunk, Column, Table

_LONGEST_GAP = int(24 * 3600 * RATE_HZ)  # a greater jump of the counter is a restart


def is_card_dump(head: bytes) -> bool:
    return bool(LoggerParser(SourceOptions()).feed(head, 0))


def read_table(path: Path, options: SourceOptions) -> Table:
    def read(columns: list[int]) -> Iterator[Chunk]:
        parser = LoggerParser(options)
        with path.open("rb") as file:
            while data := file.read(CHUNK_BYTES):
                for piece in parser.feed(data, 0):
                    if isinstance(piece, np.ndarray):
                        yield piece[:, columns]
                    elif isinstance(piece, Gap):
                        yield piece
                    elif isinstance(piece, Break) and piece.counted and piece.counted < _LONGEST_GAP:
                        yield Gap(piece.counted, piece.reason)
                    else:
                        yield Marker("The logger restarted. The time that it was off is not known.")
                        yield Gap(int(RATE_HZ), "the logger restarted")

    return Table([Column(str(k), RATE_HZ, zero=ZERO) for k in (1, 2)], read)
