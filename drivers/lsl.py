"""Lab Streaming Layer streams as a source."""

from typing import Any

import numpy as np

from .device import POLL_S, Break, Device
from .source import Channel, Piece, SourceInfo, SourceOptions, UserError, millivolts, split_missing

_FIND_S = 3.0
_FLOAT_GAIN = 1000.0  # counts in one µV, or in one of an unknown unit
_JUMP_S = 0.1  # less is the jitter of the sender's time stamps


def import_pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError):
        raise UserError("Lab Streaming Layer needs pylsl and its library. Install myostream's lsl extra.") from None
    return pylsl


class LslDevice(Device):
    def __init__(self, stream: str, options: SourceOptions) -> None:
        super().__init__(f"lsl:{stream}", options)
        self._lsl, self._stream = import_pylsl(), stream
        self.connect()

    def connect(self) -> None:
        found = self._lsl.resolve_byprop("name", self._stream, timeout=_FIND_S)
        if not found:
            raise UserError(f"No LSL stream is named {self._stream!r}. Start its sender first.")
        try:
            self._inlet = self._lsl.StreamInlet(found[0], recover=False)
            details = self._inlet.info(_FIND_S)
            self._inlet.open_stream(_FIND_S)
        except RuntimeError as error:
            raise UserError(f"Cannot open {self.name}: {error}.") from None
        self._last_stamp: float | None = None
        if self.info is None:
            self.info = self._describe(details)

    def _describe(self, details: Any) -> SourceInfo:
        rate_hz = self.options.rate_hz or details.nominal_srate()
        if not rate_hz or details.channel_format() == self._lsl.cf_string:
            raise UserError(f"{self.name} is not a regularly sampled signal. If it is, give its rate with --rate.")
        floats = details.channel_format() in (self._lsl.cf_float32, self._lsl.cf_double64)
        entry, channels, scales = details.desc().child("channels").child("channel"), [], []
        for k in range(details.channel_count()):
            mv = millivolts(self.options.unit or entry.child_value("unit"))
            scales.append(scale := _FLOAT_GAIN * (1000 * mv if mv else 1) if floats else 1.0)
            channels.append(Channel(entry.child_value("label") or str(k + 1), scale / (mv or 1), 0, mv is not None))
            entry = entry.next_sibling()
        self._scales = np.array(scales)
        return SourceInfo(self.name, rate_hz, tuple(channels))

    def read(self) -> list[Piece | Break]:
        assert self.info is not None
        try:
            first, stamp = self._inlet.pull_sample(POLL_S)
            rest, stamps = self._inlet.pull_chunk(0.0, 8192)
        except RuntimeError as error:
            raise OSError(str(error)) from None
        if first is None and not rest:
            return []
        values = np.array([first, *rest] if first is not None else rest, np.float64) * self._scales
        times = np.array([stamp, *stamps] if first is not None else stamps)
        # The sample count is the clock. Stamps only reveal losses, and one that runs backward is ignored.
        steps = np.diff(times, prepend=times[0] if self._last_stamp is None else self._last_stamp)
        self._last_stamp = float(times[-1])
        jumps = np.flatnonzero(steps > _JUMP_S)
        pieces: list[Piece | Break] = []
        for k, part in enumerate(np.split(values, jumps)):
            if k:
                pieces.append(
                    Break("the stream skipped samples", round(float(steps[jumps[k - 1]]) * self.info.rate_hz) - 1)
                )
            pieces += split_missing(
                np.where(np.abs(part) < 2**31 - 1, part, np.nan), "a value was missing or out of range"
            )
        return pieces

    def close(self) -> None:
        self._inlet.close_stream()
