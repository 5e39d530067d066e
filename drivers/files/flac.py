"""A capture's FLAC segments, read so that damage costs only the blocks that it touches."""

import io
import logging
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from ...errors import UserError
from ..source import Gap
from .sound import read_sound

log = logging.getLogger(__name__)

RATE_HZ = 96_000  # what the stream states; WFDB takes the true rate from its own header
DAMAGED = "the stored signal is damaged"
_BLOCK = 4096  # samples under one checksum, as libsndfile writes them
_HEAD_BYTES = 42  # FLAC's signature and its STREAMINFO block
_SYNC = b"\xff\xf8"  # starts each block


def _head(channels: int, bits: int, length: int) -> bytes:
    """The least that a FLAC stream starts with (RFC 9639, section 8.2). Zeros say that a value is not known."""
    form = RATE_HZ << 44 | (channels - 1) << 41 | (bits - 1) << 36 | length
    return b"fLaC\x80\0\0\x22" + struct.pack(">HH6xQ16x", _BLOCK, _BLOCK, form)


def _salvage(path: Path, channels: int, bits: int, length: int, first: int, end: int) -> Iterator[np.ndarray | Gap]:
    """Block by block, under a new head, since the damage may be there."""
    data = path.read_bytes()
    stream = _head(channels, bits, length) + data[data.find(_SYNC, _HEAD_BYTES) :]
    while first < end:
        stop = min(end, (first // _BLOCK + 1) * _BLOCK)
        block = np.zeros((0, channels), np.int32)
        try:
            with soundfile.SoundFile(io.BytesIO(stream)) as file:
                file.seek(first)
                block = file.read(stop - first, "int32", always_2d=True)
        except soundfile.LibsndfileError as error:
            log.warning("%s is damaged: samples %d to %d of it are a gap. %s", path.name, first, stop, error)
        yield np.right_shift(block, 32 - bits) if len(block) == stop - first else Gap(stop - first, DAMAGED)
        first = stop


def read_flac(path: Path, channels: int, bits: int, length: int, first: int, end: int) -> Iterator[np.ndarray | Gap]:
    """The samples from `first` to `end` of a segment whose WFDB header states the rest."""
    with path.open("rb") as file:
        form = slice(18, 26)  # of the head: rate, channels, bits and length
        sound = file.read(_HEAD_BYTES)[form] == _head(channels, bits, length)[form]
    try:
        for chunk in read_sound(path, end - first, bits, first) if sound else ():
            first += len(chunk)
            yield chunk
    except UserError:
        pass
    if first < end:
        yield from _salvage(path, channels, bits, length, first, end)
