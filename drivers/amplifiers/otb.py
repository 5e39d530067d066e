"""OT Bioelettronica's amplifiers, over TCP. Lost samples are found by their counter."""

import contextlib
import logging
import socket
import time

import numpy as np

from ...errors import UserError
from ..device import POLL_S, Break, Device
from ..source import GATHER_S, Piece, SourceInfo, SourceOptions
from .link import Rows, dial, host_and_port
from .otb_models import COUNTER, MODELS, code_of

log = logging.getLogger(__name__)

_WRAP = 65536
_FIRST_ROWS = 64  # show whether the counter counts
_GATHER_S = 0.01  # a packet may come each millisecond, and waking for each costs more than the analysis
_LOST = "the amplifier's counter jumped"


class OtbDevice(Device):
    def __init__(self, name: str, options: SourceOptions) -> None:
        super().__init__(name, options)
        kind, _, address = self.address.partition("@")
        if not (model := MODELS.get(kind.lower())):
            raise UserError(f"There is no amplifier otb:{kind}. Choose from {', '.join(MODELS)}.")
        self._model, self._rate_hz = model, float(options.rate_hz or model.usual_rate_hz)
        self._setup = model.setup(
            code_of(self._rate_hz, model.rates_hz, name, "--rate"),
            code_of(options.inputs or model.inputs[-1], model.inputs, name, "--inputs"),
        )
        self._place = host_and_port(address, model.host, model.port)
        self._counter: int | None = [channel.name for channel in self._setup.channels].index(COUNTER)
        self._listener: socket.socket | None = None
        self._rows: Rows | None = None
        self._peer = ""
        # A wrong channel is refused at once, and not when the amplifier is switched on.
        self.choose(self._description())

    def _description(self) -> SourceInfo:
        channels = self._setup.channels
        accessories = tuple(k for k, channel in enumerate(channels) if channel.name in (COUNTER, "buffer"))
        notes = (f"{self.name} sends no counter, so a short loss of samples would go unnoticed.",)
        return SourceInfo(self.name, self._rate_hz, channels, notes=notes * (self._counter is None), extras=accessories)

    def connect(self) -> None:
        if self._model.host:
            return self._start(dial(*self._place, "Check the cable, and this computer's address on that network."))
        try:
            self._listener = socket.create_server(self._place)
        except OSError as error:
            cause = (error.strerror or "no such address").partition(" (")[0]
            raise UserError(f"Cannot listen for {self.name} on port {self._place[1]}: {cause}.") from None
        self._listener.settimeout(POLL_S)
        if self.info is None:
            log.info("Waiting for %s to connect to port %d.", self.name, self._place[1])

    def _start(self, link: socket.socket) -> None:
        self._rows = Rows(link, self._model.sample, len(self._setup.channels))
        self._held = np.zeros((0, len(self._setup.channels)), np.int32)
        self._last_count: int | None = None
        link.sendall(self._setup.start)

    def _accept(self) -> None:
        assert self._listener is not None
        with contextlib.suppress(TimeoutError):
            link, (peer, *_) = self._listener.accept()
            if self.info and peer != self._peer:  # a second probe, which is on another muscle
                return link.close()
            self._peer = peer
            self._start(link)

    def read(self) -> list[Piece | Break]:
        if self._rows is None:
            self._accept()
            return []
        time.sleep(GATHER_S if self.unhurried and self._counter is not None else _GATHER_S)
        rows = self._rows.read().astype(np.int32)
        if self.info is None:
            rows = self._held = np.concatenate([self._held, rows])
            if len(rows) < _FIRST_ROWS:
                return []
            self._check_counter(rows)
        return self._split(rows) if len(rows) else []

    def _check_counter(self, rows: np.ndarray) -> None:
        """Rows have no header, so this alone shows that they are as wide as this model's."""
        if np.median(np.diff(rows[:, self._counter])) != 1:
            if self._model.surely_counts:
                raise UserError(f"The amplifier does not send as {self.name} does. Check its model.")
            self._counter, self.notices_overflow = None, False
        self.info = self._description()

    def _split(self, rows: np.ndarray) -> list[Piece | Break]:
        if self._counter is None:
            return [rows]
        counts, before = rows[:, self._counter], self._last_count
        lost = (np.diff(counts, prepend=counts[0] - 1 if before is None else before) - 1) % _WRAP
        self._last_count = int(counts[-1])
        starts = [0, *(1 + np.flatnonzero(lost[1:])).tolist()]
        pieces: list[Piece | Break] = []
        for start, part in zip(starts, np.split(rows, starts[1:]), strict=True):
            pieces += [Break(_LOST, int(lost[start]), _WRAP), part]
        return pieces[before is None :]  # on a new connection the counter says nothing of what was lost

    def close(self) -> None:
        if self._rows:
            with self._rows.link as link, contextlib.suppress(OSError):
                link.sendall(self._setup.stop)
        if self._listener:
            self._listener.close()
        self._rows = self._listener = None
