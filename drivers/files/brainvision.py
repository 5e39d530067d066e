"""BrainVision: a header, a data file and a marker file, as Brain Products' Core Data Format 1.0 has them.

Analyzer's exports, which add text and other number types, are read too. neo leaves out the resolution of floats, and
neither it nor MNE keeps the length of a pause.
"""

import itertools
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from ...errors import UserError
from ..source import Marker, SourceOptions, millivolts
from .encoding import encoding_of
from .table import (
    MAX_HEADER_BYTES,
    Chunk,
    Column,
    Table,
    check_channels,
    complaint,
    cut_off,
    interrupted,
    pause,
    read_frames,
)

_KINDS = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_ROWS = 1 << 16
_CLOCK_DOUBT_S = 0.002  # a segment's date is the computer's, to a millisecond

_Sections = dict[str, dict[str, str]]


def _sections(path: Path, size: int = -1) -> _Sections:
    """Names are in lower case. The last section of a header is free text, which no stricter parser would take."""
    sections: _Sections = {}
    entries: dict[str, str] = {}
    with path.open(encoding=encoding_of(path), errors="replace") as file:
        text = file.read(size).removeprefix("\ufeff")
    for line in text.splitlines():
        if title := re.fullmatch(r"\s*\[(.+)\]\s*", line):
            entries = sections.setdefault(title[1].lower(), {})
        elif "=" in line and not line.startswith(";"):
            name, _, value = line.partition("=")
            entries.setdefault(name.strip().lower(), value.strip())
    return sections


def _fields(entry: str, count: int) -> list[str]:
    return [field.replace("\\1", ",").strip() for field in [*entry.split(","), *[""] * count][:count]]


def _beside(header: Path, name: str, suffix: str) -> Path:
    """The three files are often renamed together, and the names in the header left as they were."""
    named = header.with_name(PureWindowsPath(name.replace("$b", header.stem)).name or header.stem + suffix)
    own = header.with_suffix(named.suffix)
    return own if own.is_file() and not named.is_file() else named


def _date(text: str) -> datetime | None:
    try:
        return datetime.strptime(text, "%Y%m%d%H%M%S%f")
    except ValueError:
        return None


def _read_markers(path: Path, rate_hz: float) -> tuple[list[tuple[int, Chunk]], datetime | None]:
    """Pauses and markers by their rows, and when the recording began. Positions count from 1."""
    news: list[tuple[int, Chunk]] = []
    marks: list[tuple[int, Chunk]] = []
    segments: dict[int, datetime | None] = {0: None}
    for entry in _sections(path).get("marker infos", {}).values():
        kind, text, position, _, _, date = _fields(entry, 6)
        if kind == "New Segment":
            segments[max(0, int(position) - 1)] = _date(date)
        else:
            marks.append((int(position) - 1, Marker(f"{kind} {' '.join(text.split())}".strip())))
    for (first, began), (row, now) in itertools.pairwise(sorted(segments.items())):
        missing = round((now - began).total_seconds() * rate_hz) - (row - first) if began and now else None
        if missing is None or abs(missing) > _CLOCK_DOUBT_S * rate_hz:
            news += [(row, piece) for piece in pause(missing, rate_hz)]
    return news + marks, segments[0]


def _from_text(path: Path, about: dict[str, str], channels: int, by_channel: bool) -> np.ndarray:
    lines = path.read_text("latin-1").splitlines()[int(about.get("skiplines") or 0) :]
    mark, skipped = about.get("decimalsymbol") or ".", int(about.get("skipcolumns") or 0)
    rows = [line.replace(mark, ".").replace(",", " ").split()[skipped:] for line in lines if line.strip()]
    values = np.array(rows, float).T if by_channel else np.array(rows, float)
    if values.shape[1:] != (channels,):
        raise ValueError(f"{path.name} does not hold {channels} channels")
    return values


def _column(entry: str, number: int, rate_hz: float, length: int | None) -> Column:
    name, _, resolution, unit = _fields(entry, 4)
    step, mv = float(resolution or 1), millivolts(unit or "uV")
    return Column(name or str(number), rate_hz, 1 / step / mv if mv else None, length=length, scale=1 / step)


def _read(path: Path, options: SourceOptions) -> Table:
    sections = _sections(path, MAX_HEADER_BYTES)
    common, binary = sections["common infos"], sections.get("binary infos", {})
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise UserError(f"{path.name} holds spectra, not a signal. Export the raw data.")
    channels, rate_hz = int(common["numberofchannels"]), 1e6 / float(common["samplinginterval"])
    check_channels(path, channels)
    data = _beside(path, common["datafile"], ".eeg")
    by_channel = common.get("dataorientation", "").upper() == "VECTORIZED"
    if not data.is_file():
        raise UserError(f"{path.name} names the data file {data.name}, which is not beside it.")
    held, kind, offset = None, "", int(binary.get("dataoffset") or 0)
    if common.get("dataformat", "").upper() == "ASCII":
        frames = len(held := _from_text(data, sections.get("ascii infos", {}), channels, by_channel))
    else:
        if (name := binary.get("binaryformat", "INT_16").upper()) not in _KINDS:
            raise ValueError(f"its BinaryFormat is {name}")
        kind = (">" if binary.get("usebigendianorder", "").upper() == "YES" else "<") + _KINDS[name]
        frames = (data.stat().st_size - offset) // (channels * int(kind[2]))
    stated = int(common.get("datapoints") or 0) or frames
    if frames < stated:
        raise cut_off(data, frames, stated)
    if held is None and by_channel and stated:
        held = np.memmap(data, kind, "r", offset, (channels, stated)).T
    markers, notes = _beside(path, common.get("markerfile", ""), ".vmrk"), ()
    news, started = _read_markers(markers, options.rate_hz or rate_hz) if markers.is_file() else ([], None)
    if common.get("markerfile") and not markers.is_file():
        notes = (f"{markers.name} is missing, so the markers and any pauses of {path.name} are not known.",)

    def read(chosen: list[int]) -> Iterator[Chunk]:
        if held is None:
            return interrupted(read_frames(data, offset, stated, channels, kind, chosen), news)
        return interrupted((held[at : min(stated, at + _ROWS), chosen] for at in range(0, stated, _ROWS)), news)

    length = stated + sum(getattr(piece, "samples", 0) for _, piece in news)
    entries = sections.get("channel infos", {})
    columns = [_column(entries[f"ch{k}"], k, rate_hz, length) for k in range(1, channels + 1)]
    return Table(columns, read, notes=notes, started=started)


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        return _read(path, options)
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise UserError(f"{path.name} is damaged, or is no BrainVision header: {complaint(error)}.") from None
