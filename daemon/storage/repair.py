"""Finding what is damaged in a capture, and setting it aside. Nothing is deleted."""

import contextlib
import math
import sqlite3
from datetime import datetime
from pathlib import Path

import msgpack

from ...drivers.files.capture import copy_of, read_gaps, read_segment, read_segments
from ...drivers.files.flac import DAMAGED
from ...drivers.files.sound import open_sound
from ...drivers.files.wfdb import Header
from ...drivers.source import Gap, SourceInfo, millivolts
from ...errors import UserError
from .folder import DATABASE, SIGNAL, VIEWS, replace_file
from .results import Results
from .store import Damaged, is_passing
from .writer import list_gap

_CHECKED_BYTES = 200 << 20  # reading all of a larger database would hold up the recording


def set_aside(folder: Path, paths: list[Path]) -> Path:
    """Move those that exist into a folder of the capture that is named for the time. Returns that folder."""
    aside = folder / f"damaged-{datetime.now():%Y%m%d-%H%M%S-%f}"
    for path in filter(Path.exists, paths):
        aside.mkdir(mode=0o700, exist_ok=True)
        path.rename(aside / path.name)
    return aside


def set_results_aside(folder: Path) -> Path:
    names = (*VIEWS, f"{DATABASE}-wal", f"{DATABASE}-shm", DATABASE)
    return set_aside(folder, [folder / name for name in names])


def damage_of_results(folder: Path) -> str:
    """What is wrong with the database, or nothing."""
    path = folder / DATABASE
    if not path.exists():
        return "is missing"
    try:
        with Results(folder) as results:
            check = results.database.execute("PRAGMA quick_check(1)") if path.stat().st_size < _CHECKED_BYTES else None
            if check and check.fetchone() != ("ok",):
                return "is damaged"
            for read in (lambda: results.info, results.units, results.jitter, results.notices, results.responses):
                read()
    except (Damaged, sqlite3.Error, msgpack.UnpackException, ValueError, KeyError, TypeError) as error:
        if is_passing(error):
            raise
        return "is damaged"
    return ""


def describes(header: Header, info: SourceInfo) -> bool:
    """Whether a segment is of this rate and these channels."""
    columns = [signal.column for signal in header.signals]
    return len(columns) == len(info.channels) and all(
        math.isclose(column.rate_hz or 0, info.rate_hz)
        and math.isclose(column.scale, channel.gain)
        and (column.zero, column.per_mv is not None)
        == (channel.zero, channel.calibrated or bool(millivolts(channel.unit)))
        for column, channel in zip(columns, info.channels, strict=True)
    )


def mend_headers(folder: Path, info: SourceInfo) -> list[str]:
    """Put each damaged header's copy in its place. Without a copy, its signal is listed as a gap.

    Returns the names of the damaged ones.
    """

    def is_sound(path: Path) -> bool:
        segment = read_segment(path)
        return segment is not None and describes(segment.header, info)

    signal, damaged, listed = folder / SIGNAL, [], {gap[0] for gap in read_gaps(folder / SIGNAL) if gap[2] == DAMAGED}
    for data in sorted(signal.glob(f"{'[0-9]' * 14}*.dat")):
        header, start = signal / f"{data.name[:14]}.hea", int(data.name[:14])
        if is_sound(header):
            if not copy_of(header).exists() or copy_of(header).read_bytes() != header.read_bytes():
                replace_file(copy_of(header), header.read_bytes())
        elif start not in listed and (samples := _most_samples(data, len(info.channels))):
            damaged.append(header)
            set_aside(folder, [header])
            if is_sound(copy_of(header)):
                replace_file(header, copy_of(header).read_bytes())
            else:
                later = [segment.start - start for segment in read_segments(signal) if segment.start > start]
                list_gap(signal, start, Gap(min([samples, *later]), DAMAGED))
    return [header.name for header in damaged]


def _most_samples(data: Path, channels: int) -> int:
    if data.stem.isdecimal():
        return data.stat().st_size // (2 * channels)
    with contextlib.suppress(UserError), open_sound(data) as file:
        return file.frames
    return 1
