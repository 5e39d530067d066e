"""An ordinary subscriber that passes the daemon's messages on to each open page."""

import asyncio
import contextlib
import math
import struct
import time
from pathlib import Path
from typing import Any

from aiohttp import web

from ...daemon.network.messages import Message, Potential, Raw, Status, typed_snapshot
from ...daemon.network.protocol import Reply
from ...errors import UserError
from ..api.subscriber import Subscriber, control_of, request
from .encode import to_json

_BATCH_S = 0.025
_BACKLOG = 120  # frames. A page that falls further behind is dropped, and reconnects to a fresh snapshot.
_MAX_AGE_S = 2.0
_ANSWER_S = 6.0  # a daemon that is loading its kernels on a busy machine is slow to answer, yet obeys


class Relay:
    def __init__(self, pub: str, control: str | None, keys: str | None) -> None:
        self._pub, self._given_control, self._keys = pub, control, keys
        self._subscriber = Subscriber(pub, keys=keys)
        self._longest_wait_s = _MAX_AGE_S if "127.0.0.1" in pub else math.inf  # another machine has another clock
        self._pages: set[asyncio.Queue[str | bytes | None]] = set()
        self._status: Status | None = None

    @property
    def folder(self) -> Path | None:
        return Path(self._status.details["folder"]) if self._status else None

    def forget(self) -> None:
        """The daemon that was known has ended, and nothing of it may reach the next exam's page."""
        self._status = None

    async def ask(self, command: str, text: str = "", side: str = "") -> Reply:
        if self._status is None:
            raise UserError("No daemon is running.")
        control = self._given_control or control_of(self._pub, self._status)
        return await asyncio.to_thread(request, control, command, text, self._keys, _ANSWER_S, side)

    async def _snapshot(self) -> str:
        with contextlib.suppress(UserError):
            snapshot = typed_snapshot(await self.ask("snapshot"))
            return to_json([{"topic": "snapshot", "snapshot": snapshot}])
        return "[]"

    def _broadcast(self, frame: str | bytes) -> None:
        for queue in list(self._pages):
            queue.put_nowait(frame if queue.qsize() < _BACKLOG else None)
            if queue.qsize() > _BACKLOG:
                self._pages.discard(queue)

    async def pump(self) -> None:
        with self._subscriber:
            while True:
                batch: list[Any] = []
                behind = False
                while len(batch) < 2000 and (message := self._subscriber.receive(0)):
                    if isinstance(message, Status):
                        behind |= self._status is None or self._status.run != message.run
                        self._status = message
                    behind |= message.missed > 0 and message.topic in ("unit", "jitter", "event")
                    if time.time() - message.sent > self._longest_wait_s:
                        behind = True
                    elif self._pages:
                        batch += self._pass_on(message)
                if behind and self._pages:
                    self._broadcast(await self._snapshot())
                if batch:
                    self._broadcast(to_json(batch))
                await asyncio.sleep(_BATCH_S)

    def _pass_on(self, message: Message) -> list[Any]:
        if isinstance(message, Raw):
            header = struct.pack("<ddd", message.sample, message.rate_hz, message.samples.shape[1])
            self._broadcast(header + message.samples.tobytes())
            return []
        if isinstance(message, Potential):  # the page cuts waveforms from the signal that it has
            return [{"topic": "potential", "id": message.id, "time_s": message.time_s, "unit": message.unit}]
        return [message.details | {"topic": "status"} if isinstance(message, Status) else message]

    async def serve_page(self, http: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(max_msg_size=1024, compress=False)
        await socket.prepare(http)
        queue: asyncio.Queue[str | bytes | None] = asyncio.Queue()

        async def send() -> None:
            with contextlib.suppress(ConnectionError):
                await socket.send_str(await self._snapshot())
                while (frame := await queue.get()) is not None:
                    await (socket.send_str(frame) if isinstance(frame, str) else socket.send_bytes(frame))
            await socket.close()

        self._pages.add(queue)
        sender = asyncio.create_task(send())
        try:
            async for _ in socket:
                pass
        finally:
            self._pages.discard(queue)
            sender.cancel()
        return socket
