"""Delsys Trigno, through the TCP ports of its Control Utility. From the SDK's user guide, MAN-025."""

import contextlib
import socket
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import UserError
from ..device import Break, Changed, Device
from ..selection import Choice
from ..source import MISSING, Channel, Piece, SourceInfo, SourceOptions, split_at_gaps
from .link import Rows, dial, host_and_port
from .uncounted import Punctuality, ZeroRuns

_COMMAND_PORT = 50040
_EMG_PORT_AFTER = 3
_SLOTS = 16
_FRAME_S = 0.0135
_COUNTS_A_MV = 100_000  # finer than the sensors' 0.17 µV, and they reach ±21 V
_ADVICE = "Start the Trigno Control Utility there."
_END = b"\r\n\r\n"


class _Utility:
    """Its command port."""

    def __init__(self, link: socket.socket) -> None:
        self.link, self._heard = link, b""

    def reply(self) -> str:
        while _END not in self._heard:
            if not (data := self.link.recv(4096)):
                raise ConnectionError("the Control Utility closed the connection")
            self._heard += data
        reply, _, self._heard = self._heard.partition(_END)
        text = reply.decode("ascii", "replace").strip()
        return self.reply() if text == "STOPPED" else text  # a stop trigger sends that unasked

    def ask(self, command: str) -> str:
        self.link.sendall(command.encode() + _END)
        return self.reply()

    def number(self, question: str) -> float:
        try:
            return float(self.ask(question).replace(",", "."))
        except ValueError:
            raise UserError(f"The Trigno Control Utility gives no number for {question}") from None

    def rate_hz(self) -> float:
        if self.ask("BACKWARDS COMPATIBILITY?") != "YES":
            return self.number("MAX SAMPLES EMG?") / self.number("FRAME INTERVAL?")
        return 2000.0 if self.ask("UPSAMPLING?").endswith("ON") else 15 / _FRAME_S

    def sensors(self) -> list["_Sensor"]:
        paired = [n for n in range(1, _SLOTS + 1) if self.ask(f"SENSOR {n} PAIRED?") == "YES"]
        counts = {n: int(self.number(f"SENSOR {n} EMGCHANNELCOUNT?")) for n in paired}
        return [_Sensor(n, int(self.number(f"SENSOR {n} STARTINDEX?")), counts[n]) for n in paired if counts[n]]


class _Sensor(NamedTuple):
    number: int
    start: int
    channels: int


def _names(sensors: Sequence[_Sensor], sending: set[int]) -> dict[int, str]:
    """By column. The guide counts STARTINDEX from 0 and from 1, so the columns that are sending must decide."""

    def counted_from(base: int) -> dict[int, str]:
        return {
            sensor.start - base + k: f"EMG{sensor.number}" + f".{k + 1}" * (sensor.channels > 1)
            for sensor in sensors
            for k in range(sensor.channels)
        }

    def fit(names: dict[int, str]) -> tuple[bool, int, bool]:
        return set(names) <= set(range(_SLOTS)), len(sending & set(names)), min(names) == sensors[0].number - 1

    return max(counted_from(1), counted_from(0), key=fit)


class TrignoDevice(Device):
    def __init__(self, name: str, options: SourceOptions) -> None:
        super().__init__(name, options)
        self._host, self._port = host_and_port(self.address, "127.0.0.1", _COMMAND_PORT)
        self._utility: _Utility | None = None
        self._rows: Rows | None = None

    def connect(self) -> None:
        try:
            self._start()
        except (UserError, OSError):
            self.close()
            raise

    def _start(self) -> None:
        self._utility = utility = _Utility(dial(self._host, self._port, _ADVICE))
        utility.reply()  # its greeting
        utility.ask("STOP")  # it streams on after a program that was killed
        form = utility.rate_hz(), utility.sensors()
        if self.info and form != (self._rate_hz, self._sensors):
            raise Changed(f"{self.name} is back with other sensors or another rate. Start a new capture for it.")
        self._rate_hz, self._sensors = form
        if not self._sensors:
            raise UserError(f"{self.name} has no EMG sensor. Pair one in the Control Utility.")
        if abs((self.options.rate_hz or self._rate_hz) - self._rate_hz) >= 1:
            raise UserError(
                f"{self.name} sends at {self._rate_hz:g} Hz, as its Control Utility is set. Leave --rate out."
            )
        sample = ">f4" if utility.ask("ENDIANNESS?").endswith("BIG") else "<f4"
        self._rows = Rows(dial(self._host, self._port + _EMG_PORT_AFTER, _ADVICE), sample, _SLOTS)
        if (answer := utility.ask("START")) != "OK":
            raise UserError(f"{self.name} will not start, and says {answer!r}. Close any other program that uses it.")
        self._zeros, self._first = ZeroRuns(_SLOTS, self._rate_hz), np.zeros((0, _SLOTS), np.float32)
        self._punctuality = Punctuality(self._rate_hz, _FRAME_S)

    def read(self) -> list[Piece | Break]:
        assert self._rows is not None
        volts = self._rows.read()
        if self.info is None:
            self._first = np.concatenate([self._first, volts])
            if len(self._first) < 2 * _FRAME_S * self._rate_hz:
                return []
            self._describe(volts := self._first)
        pieces: list[Piece | Break] = []
        for piece in self._punctuality.take(volts, time.monotonic()):
            if isinstance(piece, Break):  # one that lost nothing must not cut a run of zeros in two
                pieces += [*self._counts(self._zeros.flush()), piece] if piece.counted else [piece]
            else:
                pieces += self._counts(self._zeros.take(piece))
        return pieces

    def _describe(self, volts: np.ndarray) -> None:
        names = _names(self._sensors, set(np.flatnonzero(volts.any(axis=0)).tolist()))
        channels = tuple(Channel(names.get(k, "empty"), _COUNTS_A_MV, 0, True) for k in range(_SLOTS))
        empty = tuple(k for k in range(_SLOTS) if k not in names)
        self.info = SourceInfo(self.name, self._rate_hz, channels, "surface", extras=empty)

    def choose(self, info: SourceInfo) -> list[Choice]:
        choices = super().choose(info)
        if empty := [choice.column + 1 for choice in choices if choice.column in info.extras]:
            raise UserError(f"{self.name} has no sensor in slot {empty[0]}. Pair one, or choose another channel.")
        return choices

    def _counts(self, volts: np.ndarray) -> list[Piece | Break]:
        """A gap where all the chosen channels are missing."""
        known = np.abs(volts) < -MISSING / (1000 * _COUNTS_A_MV)
        counts = np.where(known, np.round(volts * (1000.0 * _COUNTS_A_MV)), MISSING).astype(np.int32)
        lost = ~np.asarray(known[:, self.columns or slice(None)].any(axis=1))
        return [*split_at_gaps(counts, lost, "the sensors were out of reach")]

    def close(self) -> None:
        if self._utility:
            with self._utility.link as link, contextlib.suppress(OSError):
                link.sendall(b"STOP" + _END if self._rows else b"")
                link.sendall(b"QUIT" + _END)
        if self._rows:
            self._rows.link.close()
        self._utility = self._rows = None


def list_trigno() -> list[tuple[str, str]]:
    """A Control Utility on this computer."""
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", _COMMAND_PORT), 0.5) as link:
        utility = _Utility(link)
        if "Trigno" in (greeting := utility.reply()):
            utility.ask("QUIT")
            return [("trigno:127.0.0.1", greeting)]
    return []
