"""The control socket: one msgpack map in, one out."""

import logging
from collections.abc import Callable

import msgpack
import zmq

from ...errors import UserError
from ..codec import build, pack
from .protocol import COMMANDS, VERSION, Reply, Request
from .security import Guard

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 8192
MAX_MARKER_CHARACTERS = 1000
_DISCONNECT_BYTES = 4 << 20  # a sender of more is dropped unheard


class ControlServer:
    def __init__(
        self, context: zmq.Context, guard: Guard, endpoint: str | None, obey: Callable[[Request], Reply]
    ) -> None:
        self._obey = obey
        self._socket = context.socket(zmq.REP)
        self._socket.maxmsgsize, self._socket.rcvhwm, self._socket.sndhwm, self._socket.linger = (
            _DISCONNECT_BYTES,
            4,
            4,
            500,
        )
        try:
            self.endpoint = guard.bind(self._socket, endpoint, "--control")
        except Exception:
            self._socket.close()
            raise

    def serve(self, timeout_s: float) -> None:
        """Answer at most one request."""
        if not self._socket.poll(round(1000 * timeout_s)):
            return
        try:
            frames = self._socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:  # it had no envelope, and ZeroMQ dropped it
            return
        try:
            reply = {"ok": True} | self._obey(_parse(frames))
        except UserError as error:
            reply = {"ok": False, "error": str(error)}
        except Exception as error:
            log.exception("A control request failed.")
            reply = {"ok": False, "error": f"The request failed: {error}"}
        self._socket.send(pack({"v": VERSION} | reply))

    def close(self) -> None:
        self._socket.close()


def _parse(frames: list[bytes]) -> Request:
    if len(frames) != 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        raise UserError(f"A request is one frame of at most {MAX_REQUEST_BYTES} bytes.")
    try:
        request = build(Request, msgpack.unpackb(frames[0]))
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise UserError(f"A request is a msgpack map whose command is one of: {', '.join(COMMANDS)}. {error}") from None
    if len(request.text) > MAX_MARKER_CHARACTERS:
        raise UserError(f"A marker's text is a string of at most {MAX_MARKER_CHARACTERS} characters.")
    return request
