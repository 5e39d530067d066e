"""Backyard Brains SpikerBox and SpikerShield boards.

A frame has no counter and no checksum. Only its first byte has bit 7 set, so it is taken as sound
when it and both its neighbours have the right length and range.
"""

import re

import numpy as np

from ..device import Break
from ..source import Channel, Gap, Marker, Piece, SourceInfo, SourceOptions
from .parser import Parser

_OPEN, _CLOSE = b"\xff\xff\x01\x01\x80\xff", b"\xff\xff\x01\x01\x81\xff"
_LONGEST_MESSAGE = 256
_ANSWER_S = 2.5  # old shields never say what they are
_SHIELD_HZ = 10_000.0  # shared among its channels
_MODELS = {  # Hz a channel, and bits
    "MSBPCDC": (10_000.0, 10),
    "NSBPCDC": (10_000.0, 10),
    "HUMANSB": (5_000.0, 14),
    "NRNSBPRO": (20_000.0, 14),
    "UNIBOX": (42_661.0, 14),
}


class SpikerBoxParser(Parser):
    bauds = (222_222, 500_000)

    def __init__(self, options: SourceOptions) -> None:
        super().__init__(options)
        numbers = [int(word) for word in (*(options.channels or ()), options.trigger or "") if word.isdecimal()]
        self.greeting = (f"conf s:10000;c:{max(numbers)};\n".encode() if numbers else b"") + b"b:;\n"
        self._asked = max(numbers, default=0)  # channels
        self._model: str | None = None
        self._first_s: float | None = None
        self._held: list[bytes | Marker] = []  # until the model is known
        self._frames = b""
        self._width = self._bits = 0
        self._previous_sound = True
        self._discarded = 0  # bytes since the last sound frame
        self._started = False

    def reconnected(self) -> None:
        super().reconnected()
        self._frames, self._previous_sound, self._discarded, self._started = b"", True, 0, False

    def feed(self, data: bytes, now_s: float) -> list[Piece | Break]:
        self._held += self._strip_messages(data)
        if self.info is None:
            if data and self._first_s is None:
                self._first_s = now_s
            if self._model or (self._first_s is not None and now_s - self._first_s > _ANSWER_S):
                self._identify(now_s)
            if self.info is None:
                return []
        parts, self._held = self._held, []
        return [piece for part in parts for piece in ([part] if isinstance(part, Marker) else self._decode(part))]

    def _strip_messages(self, data: bytes) -> list[bytes | Marker]:
        buffer, parts = self.buffer + data, []
        while (start := buffer.find(_OPEN)) >= 0:
            end = buffer.find(_CLOSE, start + len(_OPEN), start + _LONGEST_MESSAGE)
            if end < 0 and len(buffer) - start < _LONGEST_MESSAGE:
                break
            parts.append(buffer[: start if end >= 0 else start + len(_OPEN)])
            for key, value in re.findall(rb"(\w+):([^;]*);", buffer[start + len(_OPEN) : max(end, 0)]):
                if key == b"HWT":
                    self._model = value.decode("ascii", "replace").strip()
                elif key == b"EVNT":
                    parts.append(Marker(f"event {value.decode('ascii', 'replace')}"))
            buffer = buffer[end + len(_CLOSE) if end >= 0 else start + len(_OPEN) :]
        if start < 0:
            start = len(buffer) - max(k for k in range(len(_OPEN)) if buffer.endswith(_OPEN[:k]))
        self.buffer = buffer[start:]
        return [part for part in (*parts, buffer[:start]) if part]

    def _identify(self, now_s: float) -> None:
        raw = np.frombuffer(b"".join(part for part in self._held if isinstance(part, bytes)), np.uint8)
        widths = np.diff(np.flatnonzero(raw & 0x80))[-200:]
        if len(widths) < 50:
            return
        width = int(np.bincount(widths).argmax())
        if width % 2 or width > 12 or np.mean(widths == width) < 0.8:  # noise: the wrong baud rate
            self._held, self._first_s = [], None
            return
        if width // 2 < self._asked and now_s - (self._first_s or 0) < 2 * _ANSWER_S:
            self._held = []  # a shield starts with one channel, and has yet to obey
            return
        rate_hz, self._bits = _MODELS.get(self._model or "", (_SHIELD_HZ / (width // 2), 10))
        if self._model not in _MODELS and np.median(raw[raw >= 0x80] & 0x7F) > 7:
            self._bits = 14
        self._width = width
        known = self._model in (*_MODELS, "MUSCLESS") or self.options.rate_hz
        notes = () if known else (f"The board named no known model, so it is read as a shield at {rate_hz:g} Hz.",)
        channels = tuple(Channel(str(k + 1), zero=1 << self._bits - 1) for k in range(width // 2))
        self.info = SourceInfo("", self.options.rate_hz or rate_hz, channels, notes=notes)

    def _decode(self, data: bytes) -> list[Piece | Break]:
        self._frames += data
        raw = np.frombuffer(self._frames, np.uint8)
        starts = np.flatnonzero(raw & 0x80)
        if len(starts) < 3:
            if len(raw) > 4096:
                self._discarded, self._frames, self._previous_sound = self._discarded + len(raw), b"", False
            return []
        widths = np.diff(starts)
        cells = raw[np.minimum(starts[:-1, None] + np.arange(self._width), len(raw) - 1)].astype(np.int32) & 0x7F
        values = cells[:, 0::2] << 7 | cells[:, 1::2]
        formed = (widths == self._width) & (values < 1 << self._bits).all(axis=1)
        sound = formed[:-1] & formed[1:] & np.append(self._previous_sound, formed[:-2])
        self._previous_sound, self._frames = bool(formed[-2]), self._frames[starts[-2] :]
        self._discarded += int(starts[0])
        pieces: list[Piece | Break] = []
        edges = [0, *(np.flatnonzero(np.diff(sound)) + 1).tolist(), len(sound)]
        for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            if not sound[first]:
                self._discarded += int(widths[first:last].sum())
                continue
            if self._discarded and self._started:
                pieces.append(Gap(max(1, round(self._discarded / self._width)), "frames were damaged"))
            self._discarded, self._started = 0, True
            pieces.append(values[first:last])
        return pieces
