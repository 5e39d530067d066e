"""Receiving the daemon's messages, and asking things of it."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import zmq

from ...daemon.codec import pack, unpack
from ...daemon.network.messages import Message, Snapshot, Status, typed_message, typed_snapshot
from ...daemon.network.protocol import DEFAULT_CONTROL, DEFAULT_PUB, TOPICS, Reply
from ...daemon.network.security import connect, full_endpoint, ways_in
from ...errors import UserError
from .link import Link


def request(
    control: str, command: str, text: str = "", keys: str | Path | None = None, timeout_s: float = 3.0, side: str = ""
) -> Reply:
    with contextlib.ExitStack() as stack:
        poller = zmq.Poller()
        for way in ways_in(control, keys):  # only the one that is let in delivers the request
            socket = stack.enter_context(zmq.Context.instance().socket(zmq.REQ))
            socket.linger = 0
            connect(socket, control, way)
            with contextlib.suppress(zmq.Again):  # it has been refused already
                socket.send(pack({"command": command, "text": text, "side": side}), zmq.NOBLOCK)
            poller.register(socket, zmq.POLLIN)
        if not (answered := poller.poll(round(1000 * timeout_s))):
            raise UserError(
                f"No daemon answers at {control}. Check that it runs under this account, and its --control and --keys."
            )
        reply = unpack(answered[0][0].recv())
    if not reply["ok"]:
        raise UserError(reply["error"])
    return reply


def control_of(pub: str, status: Status) -> str:
    """The control endpoint that a daemon announces, as seen from where `pub` is reached."""
    announced, pub = status.details["control"], full_endpoint(pub)
    if announced.startswith("tcp://") and pub.startswith("tcp://"):
        return f"{pub.rpartition(':')[0]}:{announced.rpartition(':')[2]}"
    return announced


class Subscriber:
    """Iterate over it for messages. It may be made before the daemon starts, and goes on when the daemon restarts.

    With `max_age_s`, samples and discharges older than that are skipped and counted as missed, as are other messages
    that have waited so long. It compares the daemon's clock with this machine's.
    Use one Subscriber from one thread.
    """

    def __init__(
        self,
        pub: str = DEFAULT_PUB,
        control: str = DEFAULT_CONTROL,
        *,
        topics: Iterable[str] = TOPICS,
        keys: str | Path | None = None,
        max_age_s: float | None = None,
    ) -> None:
        self._control, self._keys, self._max_age_s = control, keys, max_age_s
        self._next: dict[str, int] = {}
        self._run: str | None = None
        self.missed = dict.fromkeys([topics] if isinstance(topics, str) else topics, 0)  # in all, by topic
        if unknown := set(self.missed) - set(TOPICS):
            raise ValueError(f"There is no topic {unknown.pop()!r}. Choose from {', '.join(TOPICS)}.")
        self._link = Link(pub, self.missed, keys)

    @property
    def connected(self) -> bool:
        """Whether a daemon is at the other end. It tells a quiet topic from a dead link."""
        return self._link.tend()

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message, or None if none comes in time."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while frames := self._link.receive(deadline):
            name, data = frames
            topic, body = name.decode(), unpack(data)
            if body["run"] != self._run:
                self._next = dict.fromkeys(self.missed, 0) if self._run else {}
                self._run = body["run"]
            expected = self._next.setdefault(topic, body["seq"])
            waited_s = max(0.0, time.time() - body["sent"])
            body["age_s"] = body.get("age_s", 0.0) + waited_s
            # The other topics are of older signal by their nature, and stay true for longer.
            age_s = body["age_s"] if topic in ("raw", "potential") else waited_s
            if topic not in self.missed or (self._max_age_s is not None and age_s > self._max_age_s):
                continue
            self._next[topic] = body["seq"] + 1
            self.missed[topic] += body["seq"] - expected
            return typed_message(topic, body, body["seq"] - expected)
        return None

    def __iter__(self) -> Iterator[Message]:
        while True:
            if message := self.receive():
                yield message

    def snapshot(self, timeout_s: float = 3.0) -> Snapshot:
        """The present units, jitter and latest firings. Raises UserError if no daemon answers."""
        return typed_snapshot(request(self._control, "snapshot", keys=self._keys, timeout_s=timeout_s))

    def mark(self, text: str) -> float:
        """Put a marker in the capture. Returns its stream time."""
        return request(self._control, "marker", text, self._keys)["time_s"]

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
