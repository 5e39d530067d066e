"""A subscriber's connection. It is not told whether the daemon is private or plain, so it tries each way at once."""

import time
from collections.abc import Iterable
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from ...daemon.network.keys import ClientKeys
from ...daemon.network.security import connect, ways_in

_REDIAL_S = 0.25
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH


class _Line:
    """One socket, with one set of keys or none."""

    def __init__(self, endpoint: str, topics: Iterable[str], keys: ClientKeys | None) -> None:
        self.up = self.refused = False
        self.socket = socket = zmq.Context.instance().socket(zmq.SUB)
        socket.rcvhwm, socket.rcvbuf, socket.linger = 2000, 1 << 17, 0
        socket.tcp_keepalive = socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 1
        socket.tcp_keepalive_cnt = 3
        self.monitor = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED)
        for topic in topics:
            socket.subscribe(topic)
        try:
            connect(socket, endpoint, keys)
        except Exception:
            self.close()
            raise

    def update(self) -> None:
        self.socket.poll(0)  # after a reconnection it subscribes again only when it is used
        while self.monitor.poll(0):
            event = recv_monitor_message(self.monitor)["event"]
            self.up = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.refused = not self.up and (self.refused or bool(event & _REFUSED))

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close()


class Link:
    def __init__(self, endpoint: str, topics: Iterable[str], keys: str | Path | None) -> None:
        self._endpoint, self._topics, self._keys = endpoint, tuple(topics), keys
        self._lines: dict[ClientKeys | None, _Line] = {}  # the oldest first, so that a backlog is read in order
        self._dial()

    def _dial(self) -> None:
        self._dialled_s = time.monotonic()
        for way in ways_in(self._endpoint, self._keys):
            if way not in self._lines:
                self._lines[way] = _Line(self._endpoint, self._topics, way)

    def tend(self) -> bool:
        """Keep only the line that got in, or else try again: ZeroMQ gives up on a refusal. Says whether one is up."""
        for line in self._lines.values():
            line.update()
        up = any(line.up for line in self._lines.values())
        for way, line in list(self._lines.items()):
            if not line.up and (up or line.refused) and not line.socket.poll(0):
                self._lines.pop(way).close()
        if not up and time.monotonic() - self._dialled_s > _REDIAL_S:
            self._dial()
        return up

    def receive(self, deadline_s: float | None) -> list[bytes] | None:
        """The frames of the next message, if it comes before that time of the monotonic clock."""
        while True:
            for line in self._lines.values():
                if line.socket.poll(0):
                    return line.socket.recv_multipart()
            self.tend()
            left_s = _REDIAL_S if deadline_s is None else deadline_s - time.monotonic()
            if left_s <= 0:
                return None
            sockets = [(each, zmq.POLLIN) for line in self._lines.values() for each in (line.socket, line.monitor)]
            if sockets:
                zmq.zmq_poll(sockets, max(1, round(1000 * min(left_s, _REDIAL_S))))
            else:
                time.sleep(min(left_s, _REDIAL_S))

    def close(self) -> None:
        while self._lines:
            self._lines.popitem()[1].close()
