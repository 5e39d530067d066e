"""Soundcards and audio-class acquisition boxes, through PortAudio."""

import os
import re
from typing import Any

import numpy as np

from ..dsp.preprocessing.resample import Resampler
from ..errors import UserError
from . import sound_server
from .device import POLL_S, Break, Device
from .ring import Ring
from .source import Channel, Gap, Piece, SourceInfo, SourceOptions

_OVERFLOW = "the soundcard's buffer overflowed"
_DECIMATOR_ZEROS = 24


def _sounddevice() -> Any:
    try:
        import sounddevice
    except OSError:
        raise UserError("Sound input needs PortAudio. Install the package libportaudio2 (macOS: portaudio).") from None
    return sounddevice


def _without_number(name: str) -> str:
    return re.sub(r"(?<=\(hw:)\d+", "", name)


class AudioDevice(Device):
    notices_overflow = False  # PortAudio reports its own, but not a sound server's, nor a suspend of the host
    drain_s = 0.5

    def __init__(self, name: str, options: SourceOptions) -> None:
        super().__init__(name, options)
        self._sd, self._stream, wanted = _sounddevice(), None, self.address
        try:
            found = self._sd.query_devices(int(wanted) if wanted.isdecimal() else wanted or None, "input")
        except (ValueError, self._sd.PortAudioError) as error:
            raise UserError(
                f"Cannot use {self.name}: {' '.join(str(error).split())}. See `myostream devices`."
            ) from None
        # A replugged card may get another number, and Windows lists each device once for each host API.
        self._device, self._host, notes = _without_number(found["name"]), found["hostapi"], ()
        self._first = found["name"]
        self._input = sound_server.find_input() if found["name"] in sound_server.NAMES else None
        self._watch: sound_server.Watch | None = None
        inputs, own_hz = found["max_input_channels"], found["default_samplerate"]
        if self._input:
            inputs, own_hz = self._input.channels, self._input.rate_hz
            os.environ["PULSE_SOURCE"] = self._input.name  # or a change of the default would move the stream
        elif found["name"] in sound_server.NAMES:
            notes = (f"{self.name} may resample without saying so. Prefer a hw: device from `myostream devices`.",)
        numbers = [int(number) for word in options.named for number in re.findall(r"\d{1,9}", word)]
        self._channels = inputs if "all" in options.aux else min(inputs, max([2, *numbers]))
        self._rate_hz = max(own_hz, options.rate_hz or 0)
        channels = tuple(Channel(str(k + 1)) for k in range(self._channels))
        self.info = SourceInfo(self.name, options.rate_hz or own_hz, channels, notes=notes)
        self._opened = self._twins = False

    def _find(self) -> int:
        """Of two like cards, only the one that was chosen will do."""
        inputs = [d for d in self._sd.query_devices() if d["hostapi"] == self._host and d["max_input_channels"]]
        alike = [d for d in inputs if _without_number(d["name"]) == self._device]
        self._twins = self._twins or len(alike) > 1
        if not (found := [d for d in alike if d["name"] == self._first or not self._twins]):
            raise UserError(f"{self.name} is not there. See `myostream devices`.")
        return found[0]["index"]

    def connect(self) -> None:
        assert self.info is not None
        if self._opened:  # PortAudio lists devices only as it starts
            self._sd._terminate()
            self._sd._initialize()
        self._opened, index = True, self._find()
        if self._input:
            if not (present := sound_server.find_input(self._input.name)):
                raise UserError(f"The input {self._input.name} is not there.")
            self._watch = sound_server.Watch(present)
        self._ring = ring = Ring(int(10 * self._rate_hz), self._channels)
        self._reader = ring.reader()
        self._decimator: Resampler | None = None
        if self.info.rate_hz < self._rate_hz:
            self._decimator = Resampler(self._rate_hz, self.info.rate_hz, self._channels, _DECIMATOR_ZEROS)
            self._decimator.process(np.zeros((0, self._channels), np.float32))  # compile it before samples come

        def copy(samples: np.ndarray, _frames: int, _time: object, status: Any) -> None:
            if status.input_overflow:
                ring.skip(Gap(1, _OVERFLOW))
            ring.write(samples)

        try:
            self._stream = self._sd.InputStream(
                device=index,
                channels=self._channels,
                samplerate=self._rate_hz,
                dtype="int16" if self.options.bits == 16 else "int32",
                blocksize=round(self._rate_hz / 100),
                latency=0.2,  # room for a stall of this process; blocks still come every 10 ms
                dither_off=True,
                callback=copy,
            )
            self._stream.start()
        except (ValueError, self._sd.PortAudioError) as error:
            self.close()
            raise UserError(f"Cannot open {self.name} at {self._rate_hz:g} Hz: {error}.") from None

    def read(self) -> list[Piece | Break]:
        pieces: list[Piece | Break] = []
        wait_s = POLL_S
        while (piece := self._reader.read(1 << 16, wait_s)) is not None:
            wait_s = 0
            if isinstance(piece, Gap):
                pieces.append(Break(piece.reason))
                continue
            counts = piece if self.options.bits == 16 else piece >> 8
            if self._decimator:
                limit = 1 << self.options.bits - 1
                slower = self._decimator.process(counts.astype(np.float32))
                counts = np.clip(np.round(slower), -limit, limit - 1).astype(np.int32)
            pieces += [counts] * (len(counts) > 0)
        if self._watch and self._watch.gone.is_set():
            raise OSError("the sound server has lost its input")
        if not pieces and not (self._stream and self._stream.active):
            raise OSError("the stream has stopped")
        return pieces

    def close(self) -> None:
        if self._watch:
            self._watch.close()
            self._watch = None
        if self._stream:
            self._stream.abort()
            self._stream.close()
            self._stream = None


def list_audio() -> list[tuple[str, str]]:
    devices = _sounddevice().query_devices()
    return [
        (f"audio:{device['index']}", f"{device['name']}, {device['max_input_channels']} inputs")
        for device in devices
        if device["max_input_channels"]
    ]
