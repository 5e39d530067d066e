"""Lab Streaming Layer streams as a source."""

import math
import re
import time
from typing import Any, NamedTuple

import numpy as np

from ..errors import UserError
from .device import POLL_S, Break, Changed, Device
from .source import Channel, Piece, SourceInfo, SourceOptions, millivolts, split_missing

_FIND_S = 3.0
_VOLTAGE_GAIN = 100.0  # counts in one µV, so that they reach ±21 V
_LEAST_GAIN = 1000.0  # counts in one of an unknown unit
_MISSING = 1e15  # senders write such values for a missing sample
JUMP_S = 0.1  # less is the jitter of the sender's time stamps
_CATCH_UP_S = 0.4  # in which a sender that was only late sends what it owes


def channel_scale(unit: str, scaling_factor: str) -> float | None:
    """mV in one of a channel's values, from its description. MNE's senders give a voltage's unit as a power of ten."""
    mv = 1000 * 10.0 ** int(unit) if re.fullmatch(r"0|-[369]", unit.strip()) else millivolts(unit)
    try:
        factor = float(scaling_factor or 1)
    except ValueError:
        return None
    return mv * factor if mv and 0 < factor < math.inf else None


def lasting_jumps(stamps: np.ndarray, rate_hz: float) -> list[tuple[int, int]]:
    """Each loss, as the row before it and the samples lost.

    The sample count is the clock. Stamps that get ahead of it, and stay ahead, reveal a loss.
    """
    lead = stamps - np.arange(len(stamps)) / rate_hz
    lasting = np.minimum.accumulate(lead[::-1])[::-1][1:] - lead[:-1]
    rows = np.flatnonzero((np.diff(lead) > JUMP_S) & (lasting > JUMP_S))
    return [(row, round(float(lasting[row]) * rate_hz)) for row in rows.tolist()]


def import_pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError):
        raise UserError("Lab Streaming Layer needs pylsl and its library. Install myostream's lsl extra.") from None
    return pylsl


class _Form(NamedTuple):
    rate_hz: float
    floats: bool
    millivolts: list[float | None]  # in one of each channel's units


class LslDevice(Device):
    def __init__(self, name: str, options: SourceOptions) -> None:
        super().__init__(name, options)
        self._lsl = import_pylsl()

    def connect(self) -> None:
        found = self._lsl.resolve_byprop("name", self.address, timeout=_FIND_S)
        if not found:
            raise UserError(f"No LSL stream is named {self.address!r}. Start its sender first.")
        try:
            self._inlet = self._lsl.StreamInlet(found[0], recover=False)
            details = self._inlet.info(_FIND_S)
            self._inlet.open_stream(_FIND_S)
        except RuntimeError as error:
            raise UserError(f"Cannot open {self.name}: {error}.") from None
        if details.channel_format() == self._lsl.cf_string or not (self.options.rate_hz or details.nominal_srate()):
            raise UserError(f"{self.name} is not a regularly sampled signal. If it is, give its rate with --rate.")
        entry, named = details.desc().child("channels").child("channel"), []
        for k in range(details.channel_count()):
            mv = channel_scale(self.options.unit or entry.child_value("unit"), entry.child_value("scaling_factor"))
            named.append((entry.child_value("label") or str(k + 1), mv))
            entry = entry.next_sibling()
        floats = details.channel_format() in (self._lsl.cf_float32, self._lsl.cf_double64)
        form = _Form(self.options.rate_hz or details.nominal_srate(), floats, [mv for _, mv in named])
        if self.info and form != self._form:
            self.close()
            raise Changed(f"{self.name} is back with other channels, rate or units. Start a new capture for it.")
        self._form, self._names = form, [name for name, _ in named]
        self._values, self._stamps = np.zeros((0, len(named))), np.zeros(0)
        self._last_stamp: float | None = None
        self._held_s: float | None = None
        if self.info is None and (not floats or all(form.millivolts)):
            self._describe(1.0)

    def _describe(self, size: float) -> None:
        """Floats of no stated unit could be volts, so they are stored finely enough for the `size` of the first."""
        unknown = max(_LEAST_GAIN, 10.0 ** math.ceil(math.log10(1000 / size)))
        form, scales = self._form, []
        earlier = self.options.stored.channels if self.options.stored and not self.options.gain else ()
        stored = {(channel.name, channel.calibrated): channel.gain for channel in earlier}
        for name, mv in zip(self._names, form.millivolts, strict=True):
            gain = stored.get((name, bool(mv)), _VOLTAGE_GAIN * 1000 if mv else unknown)
            scales.append(gain * (mv or 1) if form.floats else 1.0)
        about = zip(self._names, scales, form.millivolts, strict=True)
        channels = tuple(Channel(name, scale / (mv or 1), 0, mv is not None) for name, scale, mv in about)
        self._scales, self.info = np.array(scales), SourceInfo(self.name, form.rate_hz, channels)

    def _pull(self) -> None:
        try:
            first, stamp = self._inlet.pull_sample(POLL_S)
            rest, stamps = self._inlet.pull_chunk(0.0, 8192)
        except RuntimeError as error:
            raise OSError(str(error)) from None
        if first is not None:
            rest, stamps = [first, *rest], [stamp, *stamps]
        if len(rest):
            self._values, self._stamps = np.concatenate([self._values, rest]), np.append(self._stamps, stamps)

    def read(self) -> list[Piece | Break]:
        self._pull()
        rate_hz, count = self._form.rate_hz, len(self._stamps)
        if self.info is None and count > 0.1 * rate_hz:
            sizes = np.abs(self._values[np.isfinite(self._values)])
            if sizes.any() or count > rate_hz:
                self._describe(float(sizes.max(initial=0)) or 1e-3)
        if self.info is None or not count:
            return []
        before = self._stamps[0] - 1 / rate_hz if self._last_stamp is None else self._last_stamp
        jumps = lasting_jumps(np.append(before, self._stamps), rate_hz)
        if jumps:
            self._held_s = self._held_s or time.monotonic()
            if time.monotonic() - self._held_s < _CATCH_UP_S:
                return []
        values = np.where(np.abs(self._values) < _MISSING, self._values, np.nan)
        values = np.clip(values * self._scales, 1 - 2**31, 2**31 - 1)
        self._last_stamp, self._held_s = float(self._stamps[-1]), None
        self._values, self._stamps = self._values[:0], self._stamps[:0]
        pieces: list[Piece | Break] = []
        for k, part in enumerate(np.split(values, [row for row, _ in jumps])):
            if k:
                pieces.append(Break("the stream skipped samples", jumps[k - 1][1]))
            if len(part):
                pieces += split_missing(part, "a value was missing")
        return pieces

    def close(self) -> None:
        self._inlet.close_stream()
