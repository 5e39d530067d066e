"""A TCP connection that carries rows of samples, with no header."""

import socket
from urllib.parse import urlsplit

import numpy as np

from ...errors import UserError
from ..device import POLL_S

ANSWER_S = 3.0
_BUFFER_BYTES = 1 << 22


def host_and_port(address: str, usual_host: str, usual_port: int) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{address}")
        return parts.hostname or usual_host, parts.port or usual_port
    except ValueError:
        raise UserError(f"{address!r} is not HOST or HOST:PORT.") from None


def dial(host: str, port: int, advice: str) -> socket.socket:
    try:
        return socket.create_connection((host, port), ANSWER_S)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "no answer"
        raise UserError(f"Cannot reach {host}, port {port}: {cause}. {advice}") from None


class Rows:
    def __init__(self, link: socket.socket, sample: str, width: int) -> None:
        """`sample` is a NumPy type, with its byte order."""
        self.link, self._row, self._rest = link, np.dtype((sample, (width,))), b""
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        link.settimeout(POLL_S)

    def read(self) -> np.ndarray:
        """The whole rows that have come. A packet may end anywhere in one."""
        try:
            if not (data := self.link.recv(_BUFFER_BYTES)):
                raise ConnectionError("the other end closed the connection")
        except TimeoutError:
            data = b""
        data = self._rest + data
        count = len(data) // self._row.itemsize
        self._rest = data[count * self._row.itemsize :]
        return np.frombuffer(data, self._row, count)
