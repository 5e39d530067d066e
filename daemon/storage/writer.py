"""The signal as append-only WFDB segments. See docs/files.md for the format."""

import contextlib
import json
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...drivers.files.capture import FORMAT_KEY, FORMAT_VERSION, GAPS_FILE, copy_of
from ...drivers.files.wfdb import USES_KEY
from ...drivers.source import Channel, Counts, Gap, SourceInfo
from .folder import append_lines, private, replace_file
from .system import sync_file

SEGMENT_S = 600.0
_FILLED_GAP_S = 2.0  # a shorter gap is filled with WFDB's invalid value; a longer one ends the segment


def _unit_of(channel: Channel) -> str:
    return "mV" if channel.calibrated else re.sub(r"[^\w^%/-]", "", channel.unit) or "adu"


def wfdb_header(
    name: str,
    info: SourceInfo,
    bits: int,
    length: int | None,
    began: datetime | None,
    comments: dict[str, object],
    checks: Sequence[tuple[int, int]] = (),
) -> str:
    """`checks` holds each signal's first value and checksum. A segment that is still growing has none."""
    record = f"{name} {len(info.channels)} {info.rate_hz:.12g}"
    if length:
        record += f" {length}" + (f" {began:%H:%M:%S.%f %d/%m/%Y}" if began else "")
    signals = [
        f"{name}.dat {bits} {c.gain:.12g}({c.zero})/{_unit_of(c)} {bits} 0 {first} {checksum} 0 "
        f"{' '.join(c.name.split())}"
        for c, (first, checksum) in zip(info.channels, checks or [(0, 0)] * len(info.channels), strict=True)
    ]
    comments = comments | ({"electrode": info.electrode} if info.electrode else {})
    if len(info.channels) > 2 or any(channel.group or channel.role != "emg" for channel in info.channels):
        comments[USES_KEY] = json.dumps([(channel.role, channel.group) for channel in info.channels])
    return "\n".join([record, *signals, *(f"# {key}: {value}" for key, value in comments.items()), ""])


def write_header(path: Path, text: str) -> None:
    """Twice, since without a header ten minutes of signal could not be read."""
    replace_file(copy_of(path), text)
    replace_file(path, text)


def list_gap(folder: Path, position: int, gap: Gap) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    line = f"{position},{gap.samples},{gap.reason.replace(',', ';')}"
    append_lines(folder / GAPS_FILE, [line], "first_sample,samples,reason")


class SignalWriter:
    """After an OSError nothing is half done: call again with the same piece."""

    def __init__(self, folder: Path, info: SourceInfo) -> None:
        self._folder, self._info = folder, info
        self._file: BinaryIO | None = None
        self._bits = 16
        self._start = self._end = 0
        self._began = datetime.now(UTC)

    def write(self, position: int, piece: Counts | Gap, wall_s: float) -> None:
        """`wall_s` is when the first sample was taken."""
        try:
            if isinstance(piece, Gap):
                list_gap(self._folder, position, piece)
                if self._file is None or piece.samples > _FILLED_GAP_S * self._info.rate_hz:
                    return self.close()
            # A true count of -32768 needs 32 bits, for in 16 it is WFDB's invalid value.
            bits = 16 if isinstance(piece, Gap) or -32768 < piece.min() <= piece.max() <= 32767 else 32
            if bits > self._bits or position != self._end or position - self._start >= SEGMENT_S * self._info.rate_hz:
                self.close()
            self._bits = self._bits if self._file else bits
            if isinstance(piece, Gap):
                piece = np.full((piece.samples, len(self._info.channels)), -(1 << self._bits - 1), np.int32)
            file = self._file or self._open(position, wall_s)
            data = piece.astype(f"<i{self._bits // 8}").tobytes()
            if file.write(data) != len(data):
                raise OSError(28, os.strerror(28))
            self._end += len(piece)
        except OSError:
            self._abandon()
            raise

    def sync(self) -> None:
        """Also notices a file that has vanished, which would otherwise take writes in silence."""
        if self._file:
            try:
                sync_file(self._file.fileno())
                if not os.path.samestat(os.fstat(self._file.fileno()), self._path(".dat").stat()):
                    raise FileNotFoundError(2, "The signal file was replaced")
            except OSError:
                self._abandon()
                raise

    def close(self) -> None:
        self.sync()
        if self._file:
            self._file.close()
            self._file = None
            with contextlib.suppress(OSError):  # the header without a length serves as well
                self._write_header(self._end - self._start)

    def _abandon(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.truncate((self._end - self._start) * len(self._info.channels) * self._bits // 8)
            with contextlib.suppress(OSError):
                self._file.close()
                if self._end == self._start:
                    self._path(".hea").unlink(missing_ok=True)
                    copy_of(self._path(".hea")).unlink(missing_ok=True)
                    self._path(".dat").unlink()
            self._file = None

    def _path(self, suffix: str) -> Path:
        return self._folder / f"{self._start:014d}{suffix}"

    def _write_header(self, length: int | None) -> None:
        comments = {FORMAT_KEY: FORMAT_VERSION, "first sample": self._start, "started": self._began.isoformat()}
        write_header(
            self._path(".hea"), wfdb_header(self._path("").name, self._info, self._bits, length, self._began, comments)
        )

    def _open(self, position: int, wall_s: float) -> BinaryIO:
        self._folder.mkdir(mode=0o700, exist_ok=True)  # but not its parent: that may be a drive that has gone
        self._start = self._end = position
        self._began = datetime.fromtimestamp(wall_s, UTC)
        path = self._path(".dat")
        if path.exists() and path.stat().st_size < len(self._info.channels) * 2:
            path.unlink()  # a crash came before its first sample
        self._file = open(path, "xb", buffering=0, opener=private)  # noqa: SIM115
        self._write_header(None)
        return self._file
