"""The messages that go out, and the state that a late subscriber needs. See docs/protocol.md."""

import dataclasses
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import zmq

from ...dsp.events import (
    CHANGES,
    Checkpoint,
    Event,
    Final,
    Force,
    JitterUpdate,
    Notice,
    Potentials,
    Revisions,
    UnitUpdate,
)
from ..codec import fields_of, packer
from .protocol import (
    BODIES,
    TOPICS,
    TRAIN_TOPICS,
    VERSION,
    FirstAssignment,
    LaterAssignment,
    RawBlock,
    Reply,
    StatusDetails,
)
from .security import Guard

_TOPIC_OF = {body: topic for topic, body in BODIES.items()}
_MORE = int(zmq.SNDMORE)
_QUEUE = 4000  # messages held for each subscriber; past it, that subscriber alone misses some
_KEPT_UNITS = 400
_KEPT_FIRINGS = 4000


class Publisher:
    """Safe to call from any thread. It never waits for a subscriber."""

    def __init__(self, context: zmq.Context, guard: Guard, endpoint: str | None, capture: str) -> None:
        self._socket = context.socket(zmq.XPUB)  # a PUB socket that says what is subscribed to
        self._socket.sndhwm, self._socket.sndbuf, self._socket.linger = _QUEUE, 1 << 17, 1000
        self._socket.maxmsgsize = 1024  # a subscriber only ever sends topics
        try:
            self.endpoint = guard.bind(self._socket, endpoint, "--pub")
        except Exception:
            self._socket.close()
            raise
        self._header: Reply = {"v": VERSION, "capture": capture, "run": uuid.uuid4().hex[:12]}
        self._lock, self._pack = threading.Lock(), packer()
        self._sequence: dict[str, int] = dict.fromkeys(TOPICS, 0)
        self._train_sequence = 0
        self._units: dict[int, UnitUpdate] = {}
        self._jitter: dict[int, JitterUpdate] = {}
        self._notices: deque[Notice] = deque(maxlen=200)
        self._firings: dict[int, tuple[float, int]] = {}
        self._prefixes: set[bytes] = set()  # of topics, that someone is subscribed to
        self.waveform_rate_hz = 0.0
        self.final_s = 0.0
        self.age_of: Callable[[float], float] = lambda time_s: 0.0  # of the sample at a stream time

    def name_capture(self, capture: str) -> None:
        self._header["capture"] = capture

    def is_wanted(self, *topics: str) -> bool:
        """Whether anyone is subscribed to any of these."""
        with self._lock:
            while self._socket.poll(0):
                news = self._socket.recv()
                if news[:1] in (b"\0", b"\1") and any(topic.encode().startswith(news[1:]) for topic in TOPICS):
                    (self._prefixes.add if news[0] else self._prefixes.discard)(news[1:])
            return any(topic.encode().startswith(prefix) for topic in topics for prefix in self._prefixes)

    def send_status(self, status: StatusDetails) -> None:
        with self._lock:
            self._send("status", dict(status))

    def _send(self, topic: str, body: Any) -> None:
        """The header is added to `body`."""
        body |= self._header
        body["seq"], body["sent"] = self._sequence[topic], time.time()
        body["age_s"] = 0.0 if topic == "status" else self.age_of(body["time_s"])
        self._sequence[topic] += 1
        if topic in TRAIN_TOPICS:
            body["train_seq"], self._train_sequence = self._train_sequence, self._train_sequence + 1
        message = self._pack(body)
        self._socket.send(topic.encode(), _MORE)
        self._socket.send(message)

    def publish(self, event: Event | RawBlock) -> None:
        with self._lock:
            for body in self._bodies(event):
                self._remember(body)
                self._send(_TOPIC_OF[type(body)], fields_of(body))

    def _bodies(self, event: Event | RawBlock) -> Iterator[object]:
        match event:
            case Potentials(rows, waveforms, group):
                for k, (id_, time_s, unit, certainty, published_s) in enumerate(rows.tolist()):
                    shape = None if waveforms is None else waveforms[k], self.waveform_rate_hz
                    yield FirstAssignment(time_s, id_, unit or None, certainty, published_s, *shape, group)
            case Revisions(rows):
                for id_, time_s, unit, certainty, previous, change in rows.tolist():
                    yield LaterAssignment(time_s, id_, unit or None, certainty, previous or None, CHANGES[change])
            case Checkpoint() | Force():
                pass
            case _:
                yield event

    def remember(self, event: UnitUpdate | JitterUpdate | Notice) -> None:
        """Put something in the snapshot."""
        with self._lock:
            self._remember(event)

    def _remember(self, event: object) -> None:
        if isinstance(event, LaterAssignment) and event.change == "removed":
            self._firings.pop(event.id, None)
        elif isinstance(event, FirstAssignment | LaterAssignment):
            self._firings[event.id] = (event.time_s, event.unit or 0)
            if len(self._firings) > _KEPT_FIRINGS:
                del self._firings[next(iter(self._firings))]
        elif isinstance(event, Final):
            self.final_s = event.time_s
        elif isinstance(event, Notice):
            if (began := dataclasses.replace(event, end_s=None)).kind == "alarm" and began in self._notices:
                self._notices.remove(began)
            self._notices.append(event)
        elif isinstance(event, JitterUpdate):
            self._jitter[event.unit] = dataclasses.replace(event, stack=None, marks_ms=None)
        elif isinstance(event, UnitUpdate):
            self._units.pop(event.unit, None)
            self._units[event.unit] = event
            if event.merged_into:
                moved = {
                    k: (t + event.shift_s, event.merged_into)
                    for k, (t, unit) in self._firings.items()
                    if unit == event.unit
                }
                self._firings |= moved
            for unit in [event.unit] * (event.state in ("merged", "dropped")) + list(self._units)[:-_KEPT_UNITS]:
                self._units.pop(unit, None)
                self._jitter.pop(unit, None)

    def snapshot(self) -> Reply:
        with self._lock:
            return self._header | {
                "seq": dict(self._sequence),
                "units": list(self._units.values()),
                "jitter": list(self._jitter.values()),
                "events": list(self._notices),
                "firings": [(id_, time_s, unit or None) for id_, (time_s, unit) in self._firings.items()],
            }

    def close(self) -> None:
        with self._lock:
            self._socket.close()
