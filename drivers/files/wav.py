"""WAV and RF64. The chunks are walked here because libsndfile believes a size field that has overflowed."""

import struct
from pathlib import Path

from ..source import SourceOptions, UserError
from .table import Column, Table, check_channels, cut_off, read_frames

_KINDS = {(1, 8): "<u1", (1, 16): "<i2", (1, 24): "<i3", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}
_EXTENSIBLE = 0xFFFE
_PLACEHOLDER = 0x7FFF0000  # recorders that stream write this or more, or 0, and may never come back to it
_SLACK = 64  # bytes by which writers miscount their own header
_MAX_CHUNKS = 1000


def read_table(path: Path, options: SourceOptions) -> Table:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head[:4] not in (b"RIFF", b"RF64", b"BW64") or head[8:] != b"WAVE":
            raise UserError(f"{path.name} is not a WAV file, or is cut off within its header.")
        riff, form, long_size = int.from_bytes(head[4:8], "little"), b"", None
        for _ in range(_MAX_CHUNKS):
            chunk = file.read(8)
            stated, start = int.from_bytes(chunk[4:], "little"), file.tell()
            if len(chunk) < 8 or chunk[:4] == b"data":
                break
            if chunk[:4] == b"fmt ":
                form = file.read(min(stated, 40))
            elif chunk[:4] == b"ds64" and len(sizes := file.read(16)) == 16:
                riff, long_size = struct.unpack("<QQ", sizes)
            file.seek(start + stated + stated % 2)
        else:
            chunk = b""
            stated = start = 0
        if len(chunk) < 8 or len(form) < 16:
            raise UserError(f"{path.name} is cut off or damaged: it has no format and data chunks.")
        stated = stated if long_size is None else long_size
        file.seek(min(size, start + stated + stated % 2))
        following = file.read(8)
    tag, channels, rate_hz, _, stride, bits = struct.unpack("<HHIIHH", form[:16])
    if channels and stride % channels == 0 and bits < 8 * stride // channels <= 32:
        bits = 8 * stride // channels  # fewer bits stand at the top of their bytes
    tag = int.from_bytes(form[24:26], "little") if tag == _EXTENSIBLE else tag
    if (tag, bits) not in _KINDS:
        raise UserError(f"{path.name} is compressed or has an unusual sample type. Save it as PCM or float.")
    check_channels(path, channels)
    frame_bytes, held, notes = channels * bits // 8, size - start, ()
    believable = long_size is not None or stated < _PLACEHOLDER
    if believable and stated > held + _SLACK and abs(riff + 8 - start - stated) <= 4096:
        raise cut_off(path, held // frame_bytes, stated // frame_bytes)
    rest, name = held - stated, following[:4]
    chunk_follows = (
        name.isascii() and name.strip().isalnum() and int.from_bytes(following[4:], "little") <= rest < 2**32
    )
    if stated > held or (rest > 1 and not chunk_follows):
        if abs(rest) > _SLACK:
            notes = (f"The size in the header of {path.name} is wrong, so it is read to the end of the file.",)
        stated = held
    frames = stated // frame_bytes
    columns = [
        Column(str(k + 1), float(rate_hz) or None, zero=128 * (bits == 8), length=frames) for k in range(channels)
    ]
    return Table(
        columns, lambda chosen: read_frames(path, start, frames, channels, _KINDS[tag, bits], chosen), notes=notes
    )
