"""The logger protocol: two 12-bit channels at 3.2 kHz in 115200 baud. See docs/devices.md."""

import struct
import zlib

import numpy as np

from ..device import Break
from ..source import Channel, Counts, Gap, Piece, SourceInfo, SourceOptions
from .parser import Parser

RATE_HZ = 3200.0
ZERO = 2048
SAMPLES = 32  # in a frame
START = b"\xa5\x5a\x01"  # two bytes to find, then the version
FRAME_BYTES = len(START) + 4 + 3 * SAMPLES + 4
_SHORT_GAP = 3200  # a jump of the counter up to this needs no second opinion from the clock


def encode_frame(counter: int, counts: Counts) -> bytes:
    """`counts` are SAMPLES pairs from 0 to 4095, and `counter` numbers the first of them."""
    packed = (counts[:, 0] | counts[:, 1] << 12).astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3]
    body = START + struct.pack("<I", counter % 2**32) + packed.tobytes()
    return body + struct.pack("<I", zlib.crc32(body))


class LoggerParser(Parser):
    def __init__(self, options: SourceOptions) -> None:
        super().__init__(options)
        self.info = SourceInfo("", options.rate_hz or RATE_HZ, (Channel("1", zero=ZERO), Channel("2", zero=ZERO)))
        self._expected: int | None = None
        self._last_s = 0.0

    def feed(self, data: bytes, now_s: float) -> list[Piece | Break]:
        buffer, at = self.buffer + data, 0
        pieces: list[Piece | Break] = []
        run: list[bytes] = []
        while (found := buffer.find(START, at)) >= 0 and found + FRAME_BYTES <= len(buffer):
            end = found + FRAME_BYTES
            if zlib.crc32(buffer[found : end - 4]) != int.from_bytes(buffer[end - 4 : end], "little"):
                at = found + 1
                continue
            counter = int.from_bytes(buffer[found + 3 : found + 7], "little")
            jump = (counter - (counter if self._expected is None else self._expected)) % 2**32
            paused = self._expected is not None and now_s - self._last_s > 0.9
            if jump or paused:
                pieces += _unpack(run)
                run = []
                if 0 < jump <= _SHORT_GAP and not paused:
                    pieces.append(Gap(jump, "frames were lost or damaged"))
                else:
                    pieces.append(Break("the logger's counter jumped", jump))
            run.append(buffer[found + 7 : end - 4])
            self._expected, self._last_s, at = counter + SAMPLES, now_s, end
        self.buffer = buffer[max(at, len(buffer) - FRAME_BYTES + 1) :]
        return pieces + _unpack(run)


def _unpack(payloads: list[bytes]) -> list[Counts]:
    if not payloads:
        return []
    low, middle, high = np.frombuffer(b"".join(payloads), np.uint8).reshape(-1, 3).astype(np.int32).T
    return [np.column_stack([low | (middle & 0x0F) << 8, middle >> 4 | high << 4])]
