"""Sound files, through libsndfile. It believes a WAV's size field, which may have overflowed, so that is checked."""

import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from ...errors import UserError
from ..source import Marker, SourceOptions
from .table import CHUNK_BYTES, Chunk, Column, Table, check_channels, cut_off, read_frames

_PLAIN = {"PCM_U8": "u1", "PCM_16": "i2", "PCM_24": "i3", "PCM_32": "i4", "FLOAT": "f4", "DOUBLE": "f8"}
_PLACEHOLDER = 0x7FFF0000  # recorders that stream write this or more, or 0, and may never come back to it
_SLACK = 64  # bytes by which writers miscount their own header
_MAX_CHUNKS = 1000


def _true_extent(path: Path, frame_bytes: int) -> tuple[int, int, bool]:
    """Where a WAV's samples start, how many frames there are, and whether its header says otherwise."""
    size = path.stat().st_size
    with path.open("rb") as file:
        riff, long_size = int.from_bytes(file.read(12)[4:8], "little"), None
        name, stated, start = b"", 0, 0
        for _ in range(_MAX_CHUNKS):
            name, stated, start = file.read(4), int.from_bytes(file.read(4), "little"), file.tell()
            if name in (b"data", b""):
                break
            if name == b"ds64" and len(sizes := file.read(16)) == 16:
                riff, long_size = struct.unpack("<QQ", sizes)
            file.seek(start + stated + stated % 2)
        if name != b"data":
            raise UserError(f"{path.name} is cut off or damaged: it has no data chunk.")
        stated = stated if long_size is None else long_size
        file.seek(min(size, start + stated + stated % 2))
        name, length = file.read(4), int.from_bytes(file.read(4), "little")
    held = size - start
    believable, rest = long_size is not None or stated < _PLACEHOLDER, held - stated
    if believable and rest < -_SLACK and abs(riff + 8 - start - stated) <= 4096:
        raise cut_off(path, held // frame_bytes, stated // frame_bytes)
    chunk_follows = name.isascii() and name.strip().isalnum() and length <= rest < 2**32
    if rest < 0 or (rest > 1 and not chunk_follows):
        return start, held // frame_bytes, abs(rest) > _SLACK
    return start, stated // frame_bytes, False


def open_sound(path: Path) -> soundfile.SoundFile:
    try:
        with path.open("rb") as file:  # by name, libsndfile would judge by the suffix, and fail on a name not in UTF-8
            return soundfile.SoundFile(os.dup(file.fileno()))
    except soundfile.LibsndfileError as error:
        raise UserError(f"{path.name} is cut off, damaged or no sound file: {error.error_string}") from None


def read_sound(path: Path, frames: int, bits: int | None, first: int = 0) -> Iterator[np.ndarray]:
    """Whole numbers of so many bits, or floats, from the frame `first` on."""
    with open_sound(path) as file:
        step, kind = max(1, CHUNK_BYTES // 8 // file.channels), "int32" if bits else "float64"
        try:
            if first:
                file.seek(first)
            for done in range(0, frames, step):
                block = file.read(wanted := min(step, frames - done), kind, always_2d=True)
                if len(block) < wanted:
                    raise cut_off(path, done + len(block), frames)
                yield np.right_shift(block, 32 - bits) if bits else block
        except RuntimeError as error:
            raise UserError(f"{path.name} is damaged or cut off: {error}") from None


def _events_beside(path: Path) -> list[Marker]:
    """A SpikerBox's recorder lists them in a file of its own. A name that starts with _ is a sorted spike's."""
    beside = path.with_name(f"{path.stem}-events.txt")
    text = beside.read_text("utf-8-sig", "replace") if beside.is_file() else ""
    events = re.findall(r"^([^#_\n][^\n]*?),\s*(\d+(?:[.,]\d+)?)\s*$", text, re.M)
    return [Marker(name, float(time_s.replace(",", "."))) for name, time_s in events]


def read_table(path: Path, options: SourceOptions) -> Table:
    with open_sound(path) as file:
        channels, rate_hz, frames, subtype = file.channels, float(file.samplerate), file.frames, file.subtype
        is_wav = file.format in ("WAV", "WAVEX", "RF64") and file.endian != "BIG"
    check_channels(path, channels)
    if subtype not in (*_PLAIN, "PCM_S8"):
        raise UserError(f"{path.name} is compressed with loss ({subtype}), which distorts potentials. Record as PCM.")
    kind, start, wrong = _PLAIN.get(subtype, "i1"), 0, False
    if is_wav:
        start, frames, wrong = _true_extent(path, channels * int(kind[1]))
    beyond = is_wav and frames != file.frames  # libsndfile will not go past the size that it believes

    def read(chosen: list[int]) -> Iterator[Chunk]:
        yield from markers
        if beyond:
            yield from read_frames(path, start, frames, channels, f"<{kind}", chosen)
        else:
            blocks = read_sound(path, frames, None if kind[0] == "f" else 8 * int(kind[1]))
            yield from (block[:, chosen] + zero for block in blocks)

    zero, markers = 128 * (kind == "u1"), _events_beside(path)
    notes = (f"The size in the header of {path.name} is wrong, so it is read to the end of the file.",) * wrong
    return Table([Column(str(k + 1), rate_hz, zero=zero, length=frames) for k in range(channels)], read, notes=notes)
