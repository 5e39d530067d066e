"""Closed segments of the signal, turned into WFDB's FLAC format.

The header decides which file is the segment, and it is replaced in one step, after the new file has been read back.
So a kill leaves at worst a spare file, which the next run clears away.
"""

import contextlib
import io
import logging
import threading
from pathlib import Path

import numpy as np
import soundfile

from ...drivers.files import flac
from ...drivers.files.capture import COMPRESSED_VERSION, FORMAT_KEY, copy_of, read_segment
from ...drivers.files.sound import read_sound
from ...errors import UserError
from .folder import replace_file
from .system import sync_folder
from .writer import write_header

log = logging.getLogger(__name__)

_SUFFIX = "_flac.dat"
_LOOK_S = 10.0
_CHUNK = 1 << 18  # samples


def _as_stored(path: Path, channels: int, bits: int) -> tuple[np.ndarray, int] | None:
    """A segment's samples, and the bits in which FLAC can hold them. None if it cannot."""
    values = np.fromfile(path, f"<i{bits // 8}")
    values = values[: len(values) // channels * channels].reshape(-1, channels)
    if bits == 16:
        return values, 16
    missing = values == -(1 << 31)  # WFDB's mark of a missing sample is the least value, in any width
    values[missing] = 0
    if np.abs(values).max(initial=0) >= 1 << 23:
        return None
    values[missing] = -(1 << 23)
    return values, 24


def _encode(values: np.ndarray, bits: int) -> bytes:
    buffer = io.BytesIO()
    with soundfile.SoundFile(buffer, "w", flac.RATE_HZ, values.shape[1], f"PCM_{bits}", format="FLAC") as file:
        for first in range(0, len(values), _CHUNK):
            file.write(values[first : first + _CHUNK].astype(np.int32) << 32 - bits)
    return buffer.getvalue()


def _holds(path: Path, values: np.ndarray, bits: int) -> bool:
    done = 0
    for chunk in read_sound(path, len(values), bits):
        if not np.array_equal(chunk, values[done : done + len(chunk)]):
            return False
        done += len(chunk)
    return done == len(values)


def _flac_header(text: str, name: str, values: np.ndarray, bits: int) -> str:
    record, *lines = text.splitlines()
    words = record.split()
    out = [" ".join([*words[:3], str(len(values)), *words[4:]])]  # a crash leaves a header with no length
    for channel, line in enumerate(lines[: values.shape[1]]):
        _, _, gain, _, zero, _, _, *rest = line.split(" ")
        checksum = (int(values[:, channel].sum(dtype=np.int64)) + 32768) % 65536 - 32768
        out.append(" ".join(map(str, [name, 500 + bits, gain, bits, zero, values[0, channel], checksum, *rest])))
    for line in lines[values.shape[1] :]:
        out.append(f"# {FORMAT_KEY}: {COMPRESSED_VERSION}" if line.startswith(f"# {FORMAT_KEY}:") else line)
    return "\n".join([*out, ""])


def compress_segment(header_path: Path) -> None:
    """Does nothing to a segment that is compressed already, or that FLAC cannot hold."""
    if (segment := read_segment(header_path)) is None:
        raise UserError("its header is damaged")
    signals, packed = segment.header.signals, header_path.with_name(header_path.stem + _SUFFIX)
    if signals[0].format not in ("16", "32"):
        return
    stored = _as_stored(signals[0].file, len(signals), int(signals[0].format))
    if stored is None or not len(stored[0]):
        return
    replace_file(packed, _encode(*stored))
    if not _holds(packed, *stored):
        raise UserError("its compressed copy reads back differently")
    write_header(header_path, _flac_header(header_path.read_text("utf-8"), packed.name, *stored))
    signals[0].file.unlink()
    sync_folder(header_path.parent)


def clear_spares(folder: Path) -> None:
    """Of a segment's two files, remove the one that its header does not name."""
    for draft in folder.glob(f".*{_SUFFIX}.new"):
        draft.unlink()
    for packed in folder.glob(f"*{_SUFFIX}"):
        plain = packed.with_name(packed.name.removesuffix(_SUFFIX) + ".dat")
        header = plain.with_suffix(".hea")
        if plain.exists() and (segment := read_segment(header) or read_segment(copy_of(header))):
            (plain if segment.header.signals[0].file == packed else packed).unlink()


class Compressor(threading.Thread):
    """A failure costs only room: the segment stays as it is."""

    def __init__(self, folder: Path) -> None:
        super().__init__(name="compressor", daemon=True)
        self._folder = folder
        self._tried = ""  # the name of the last segment that was
        self._ending = threading.Event()

    def finish(self) -> None:
        """Call it once the last segment is closed."""
        self._ending.set()
        self.join()

    def run(self) -> None:
        while not self._ending.wait(_LOOK_S):
            for path in self._untried()[:-1]:  # the last is still being written
                if not self._ending.is_set():
                    self._try(path)
        for path in self._untried()[-2:]:  # a backlog from earlier runs must not hold up a stop
            self._try(path)

    def _untried(self) -> list[Path]:
        return sorted(path for path in self._folder.glob("*.hea") if path.name > self._tried)

    def _try(self, path: Path) -> None:
        self._tried = path.name
        try:
            compress_segment(path)
        except (OSError, UserError, soundfile.SoundFileError) as error:
            log.warning("%s stays uncompressed: %s.", path.stem, getattr(error, "strerror", None) or error)
            with contextlib.suppress(OSError, UserError):
                clear_spares(self._folder)
