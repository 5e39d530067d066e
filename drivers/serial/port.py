"""A serial port, read through one of the protocols."""

import contextlib
import time

import serial
from serial.tools import list_ports

from ...errors import UserError
from ..device import POLL_S, Break, Device
from ..source import GATHER_S, Piece, SourceOptions
from .logger import LoggerParser
from .spikerbox import SpikerBoxParser
from .text import TextParser

PROTOCOLS = {"logger": LoggerParser, "spikerbox": SpikerBoxParser, "text": TextParser}
_GREETING_S = 0.5
_BAUD_S = 4.0
_GATHERED_SAMPLES = 600  # in the logger's frames, half of the 4 kB that a port holds
_BACKYARD_BRAINS = 0x2E73


class SerialDevice(Device):
    def __init__(self, name: str, options: SourceOptions) -> None:
        super().__init__(name, options)
        if options.protocol not in PROTOCOLS:
            raise UserError(f"There is no protocol {options.protocol!r}. Choose from {', '.join(PROTOCOLS)}.")
        self._parser = PROTOCOLS[options.protocol](options)
        self._bauds = [options.baud] if options.baud else list(self._parser.bauds)
        self.info, self.notices_overflow = self._parser.info, isinstance(self._parser, LoggerParser)

    def connect(self) -> None:
        try:
            self._port = serial.Serial(
                self.address, self._bauds[0], timeout=POLL_S, write_timeout=POLL_S, exclusive=True
            )
        except (OSError, ValueError) as error:
            advice = "Join the group that owns it (dialout)." if "denied" in str(error) else "See `myostream devices`."
            cause = "another program holds it" if "lock" in str(error) else str(error).split("] ")[-1].split(":")[0]
            raise UserError(f"Cannot open {self.address}: {cause}. {advice}") from None
        self._parser.reconnected()
        self._opened_s = time.monotonic()
        self._greeted_s, self._heard = 0.0, False

    def read(self) -> list[Piece | Break]:
        now = time.monotonic()
        if self.info is None and len(self._bauds) > 1 and now - self._opened_s > _BAUD_S:
            self._bauds.append(self._bauds.pop(0))
            self._port.baudrate, self._opened_s = self._bauds[0], now
        if self._parser.greeting and (self.info is None or not self._heard) and now - self._greeted_s > _GREETING_S:
            with contextlib.suppress(serial.SerialTimeoutException):  # a board that reads nothing may still send
                self._port.write(self._parser.greeting)
            self._greeted_s = now
        if self.unhurried and self.notices_overflow and self.info:
            time.sleep(min(GATHER_S, _GATHERED_SAMPLES / self.info.rate_hz))
        data = self._port.read(1)
        data += self._port.read(self._port.in_waiting)
        self._heard |= bool(data) and self._greeted_s > 0
        pieces = self._parser.feed(data, time.monotonic())
        self.info = self._parser.info
        return pieces

    def close(self) -> None:
        self._port.close()


def list_serial() -> list[tuple[str, str]]:
    """Each port as arguments for `myostream run`, with what it is."""
    return [
        (f"serial:{port.device}" + " --protocol spikerbox" * (port.vid == _BACKYARD_BRAINS), port.description)
        for port in list_ports.comports()
    ]
