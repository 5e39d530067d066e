"""The signal of a capture: WFDB segments, each with its place in the stream, and a list of the gaps in them."""

import contextlib
import csv
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from ..source import Gap, SourceOptions, UserError
from .sound import read_sound
from .table import Chunk, Table, read_frames
from .wfdb import FORMATS, Header, read_header

FORMAT_KEY = "myostream format"
FORMAT_VERSION, COMPRESSED_VERSION = 1, 2  # of a segment
GAPS_FILE = "gaps.csv"


@dataclass(frozen=True, slots=True)
class Segment:
    header: Header
    start: int
    end: int


def read_segments(folder: Path) -> list[Segment]:
    """The length of a segment is that of its file: after a crash the header does not state it."""
    segments = []
    for path in sorted(folder.glob("*.hea")):
        for _ in range(2):  # a running daemon may compress it just now
            with contextlib.suppress(FileNotFoundError):
                segments += _read_segment(path)
                break
    return [segment for segment in segments if segment.end > segment.start]


def _read_segment(path: Path) -> list[Segment]:
    header = read_header(path)
    if int(header.comments.get(FORMAT_KEY, 0)) > COMPRESSED_VERSION:
        raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
    if "first sample" not in header.comments:
        return []
    start = int(header.comments["first sample"])
    return [Segment(header, start, start + header.frames_held(header.signals[0]))]


def _open_samples(header: Header, first: int, count: int, columns: list[int]) -> Iterator[np.ndarray]:
    """The file is open by the time that this returns."""
    signal, channels = header.signals[0], len(header.signals)
    kind, _, bits = FORMATS[signal.format]
    if kind:
        chunks = read_frames(signal.file, signal.offset + first * channels * bits // 8, count, channels, kind, columns)
    else:
        chunks = (chunk[:, columns] for chunk in read_sound(signal.file, count, bits, first))
    return itertools.chain(list(itertools.islice(chunks, 1)), chunks)


def _read_samples(segment: Segment, start: int, end: int, columns: list[int]) -> Iterator[np.ndarray]:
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
                stop = min(end, segment.start)
                yield Gap(stop - position, "nothing was recorded")
            else:
                stop = min(end, segment.end, gap[0] if gap else end)
                yield from _read_samples(segment, position, stop, columns)
            position = stop
    if position < end:
        yield Gap(end - position, "nothing was recorded")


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
    return Table(columns, read, header.electrode(), started=started)
