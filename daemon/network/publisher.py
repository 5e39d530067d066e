"""The messages that go out, and the state that a late subscriber needs. See docs/protocol.md."""

import dataclasses
import threading
import time
import uuid
from collections import deque
from typing import Any

import zmq

from ...dsp.arrays import F32
from ...dsp.events import (
    CHANGES,
    Activity,
    Decrement,
    Event,
    Final,
    JitterUpdate,
    Notice,
    Potentials,
    Revisions,
    StimulatedJitter,
    Stimulus,
    UnitUpdate,
    Validity,
)
from ..codec import encode_array, fields_of, packer
from .protocol import TOPICS, TRAIN_TOPICS, VERSION
from .security import Guard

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
        self._header = {"v": VERSION, "capture": capture, "run": uuid.uuid4().hex[:12]}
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

    def send(self, topic: str, body: dict[str, Any]) -> None:
        """The header is added to `body`."""
        with self._lock:
            self._send(topic, body)

    def send_raw(self, sample: int, rate_hz: float, unit: str, samples: F32) -> None:
        body = {"time_s": sample / rate_hz, "sample": sample, "rate_hz": rate_hz, "amplitude_unit": unit}
        self.send("raw", body | {"samples": encode_array(samples)})

    def _send(self, topic: str, body: dict[str, Any]) -> None:
        body |= self._header
        body["seq"], body["sent"] = self._sequence[topic], time.time()
        self._sequence[topic] += 1
        if topic in TRAIN_TOPICS:
            body["train_seq"], self._train_sequence = self._train_sequence, self._train_sequence + 1
        message = self._pack(body)
        self._socket.send(topic.encode(), _MORE)
        self._socket.send(message)

    def publish(self, event: Event) -> None:
        match event:
            case Potentials(rows, waveforms):
                for k, (id_, time_s, unit, certainty, published_s) in enumerate(rows.tolist()):
                    verdict = {"id": id_, "time_s": time_s, "unit": unit or None, "certainty": certainty}
                    shape = {"waveform": None if waveforms is None else waveforms[k], "rate_hz": self.waveform_rate_hz}
                    self._send_verdict("potential", verdict | shape | {"published_s": published_s}, False)
            case Revisions(rows):
                for id_, time_s, unit, certainty, previous, change in rows.tolist():
                    verdict = {"id": id_, "time_s": time_s, "unit": unit or None, "certainty": certainty}
                    body = verdict | {"previous_unit": previous or None, "change": CHANGES[change]}
                    self._send_verdict("revision", body, CHANGES[change] == "removed")
            case Activity() | Validity() | Stimulus() | Decrement():
                self.send(type(event).__name__.lower(), fields_of(event))
            case StimulatedJitter():
                self.send("stimulated", fields_of(event))
            case Final(time_s):
                self.final_s = time_s
                self.send("final", fields_of(event))
            case UnitUpdate() | JitterUpdate() | Notice():
                with self._lock:
                    self._remember(event)
                    self._send(
                        {UnitUpdate: "unit", JitterUpdate: "jitter", Notice: "event"}[type(event)], fields_of(event)
                    )

    def _send_verdict(self, topic: str, body: dict[str, Any], removed: bool) -> None:
        with self._lock:
            self._firings[body["id"]] = (body["time_s"], body["unit"] or 0)
            if removed or len(self._firings) > _KEPT_FIRINGS:
                del self._firings[body["id"] if removed else next(iter(self._firings))]
            self._send(topic, body)

    def remember(self, event: UnitUpdate | JitterUpdate | Notice) -> None:
        """Put something in the snapshot."""
        with self._lock:
            self._remember(event)

    def _remember(self, event: UnitUpdate | JitterUpdate | Notice) -> None:
        if isinstance(event, Notice):
            if (began := dataclasses.replace(event, end_s=None)).kind == "alarm" and began in self._notices:
                self._notices.remove(began)
            self._notices.append(event)
        elif isinstance(event, JitterUpdate):
            self._jitter[event.unit] = dataclasses.replace(event, stack=None, marks_ms=None)
        else:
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

    def snapshot(self) -> dict[str, Any]:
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
