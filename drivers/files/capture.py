"""The signal of a capture: WFDB segments, each with its place in the stream, and a list of the gaps in them."""

import csv
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..source import Gap, SourceOptions
from .flac import read_flac
from .table import Chunk, Table, read_frames
from .wfdb import FORMATS, Header, read_header

FORMAT_KEY = "myostream format"
FORMAT_VERSION, COMPRESSED_VERSION = 1, 2  # of a segment
GAPS_FILE = "gaps.csv"
# Why the disk may lack signal that the source gave.
NOT_RECORDED, UNWRITTEN = "nothing was recorded", "the disk could not be written"


@dataclass(frozen=True, slots=True)
class Segment:
    header: Header
    start: int
    end: int


def copy_of(header: Path) -> Path:
    return header.with_name(f"{header.name}.copy")


def read_segments(folder: Path) -> list[Segment]:
    """Those that hold samples. Where a header is damaged its copy serves, and without one the segment is a gap."""
    segments = []
    for name in sorted({path.name.removesuffix(".copy") for path in folder.glob("*.hea*") if path.name[0] != "."}):
        path = folder / name
        # The second try is for a segment that a running daemon compresses just now.
        segments.append(read_segment(path) or read_segment(path) or read_segment(copy_of(path)))
    return [segment for segment in segments if segment and segment.end > segment.start]


def read_segment(path: Path) -> Segment | None:
    """None if the header is missing or damaged. After a crash it states no length, so the size of the data does."""
    try:
        header = read_header(path)
        version, start, signal = (
            int(header.comments[FORMAT_KEY]),
            int(header.comments["first sample"]),
            header.signals[0],
        )
        datetime.fromisoformat(header.comments["started"])
        held = header.frames_held(signal) if FORMATS[signal.format][0] else header.length
        alike = all((other.file, other.format) == (signal.file, signal.format) for other in header.signals)
        sound = alike and signal.file.exists() and start == int(path.name.partition(".")[0])
    except (FileNotFoundError, UserError, KeyError, ValueError):
        return None
    if version > COMPRESSED_VERSION:
        raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
    return Segment(header, start, start + held) if sound and held is not None else None


def _open_samples(header: Header, first: int, count: int, columns: list[int]) -> Iterator[np.ndarray | Gap]:
    """The file is open by the time that this returns."""
    signal, channels = header.signals[0], len(header.signals)
    kind, _, bits = FORMATS[signal.format]
    if kind:
        chunks = read_frames(signal.file, signal.offset + first * channels * bits // 8, count, channels, kind, columns)
    else:
        pieces = read_flac(signal.file, channels, bits, header.length or 0, first, first + count)
        chunks = (piece if isinstance(piece, Gap) else piece[:, columns] for piece in pieces)
    return itertools.chain(list(itertools.islice(chunks, 1)), chunks)


def _read_samples(segment: Segment, start: int, end: int, columns: list[int]) -> Iterator[np.ndarray | Gap]:
    try:
        return _open_samples(segment.header, start - segment.start, end - start, columns)
    except FileNotFoundError:  # it has been compressed since its header was read
        header = read_header(segment.header.signals[0].file.with_suffix(".hea"))
        return _open_samples(header, start - segment.start, end - start, columns)


def read_gaps(folder: Path) -> list[tuple[int, int, str]]:
    """Start, end and reason. A line that a crash cut short is left out: its samples were not written either."""
    path = folder / GAPS_FILE
    lines = path.read_text("utf-8", "replace").split("\n")[1:-1] if path.exists() else []
    rows = [row for row in csv.reader(lines) if len(row) == 3 and row[0].isdecimal() and row[1].isdecimal()]
    return sorted((int(start), int(start) + int(length), reason) for start, length, reason in rows)


def read_stretch(
    segments: list[Segment], gaps: list[tuple[int, int, str]], start: int, end: int, columns: list[int]
) -> Iterator[np.ndarray | Gap]:
    """Samples and gaps that cover `start` to `end` exactly."""
    position, upcoming = start, iter(gap for gap in gaps if gap[1] > start)
    gap = next(upcoming, None)
    for segment in segments:
        while position < min(end, segment.end):
            while gap and gap[1] <= position:
                gap = next(upcoming, None)
            listed = gap is not None and gap[0] <= position
            if gap and listed:
                stop = min(end, gap[1], max(segment.start, position + 1) if position < segment.start else segment.end)
                yield Gap(stop - position, gap[2])
            elif position < segment.start:
                stop = min(end, segment.start, gap[0] if gap else end)
                yield Gap(stop - position, NOT_RECORDED)
            else:
                stop = min(end, segment.end, gap[0] if gap else end)
                yield from _read_samples(segment, position, stop, columns)
            position = stop
    if position < end:
        listed = next((reason for first, last, reason in gaps if first <= position < last), NOT_RECORDED)
        yield Gap(end - position, listed)


def read_table(path: Path, options: SourceOptions) -> Table:
    folder = path / "signal" if (path / "signal").is_dir() else path
    segments, gaps = read_segments(folder), read_gaps(folder)
    if not segments:
        raise UserError(f"{path} is a folder, but holds no captured signal. Give a file, or the output of `run`.")

    def read(columns: list[int]) -> Iterator[Chunk]:
        return read_stretch(segments, gaps, 0, segments[-1].end, columns)

    header = segments[0].header
    columns = [replace(signal.column, length=segments[-1].end) for signal in header.signals]
    started = datetime.fromisoformat(header.comments["started"]) if segments[0].start == 0 else None
    return Table(columns, read, header.electrode(), started=started, choices=header.choices())
