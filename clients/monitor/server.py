"""The monitor's web server."""

import asyncio
import secrets
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from aiohttp import web

from ...daemon.network.security import is_loopback
from ...drivers.source import UserError
from ...dsp.jitter.study import MUSCLES
from ..labels import COLOURS
from ..review.capture import Capture, open_capture
from . import queries
from .access import guard
from .encode import to_json
from .relay import Relay

_STATIC = Path(__file__).with_name("static")
_FRESH_S = 1.0
_PAGE_COMMANDS = ("marker", "new-site")


class Monitor:
    def __init__(self, folder: Path | None, pub: str, control: str | None, keys: str | None) -> None:
        self._relay = None if folder else Relay(pub, control, keys)
        self._capture = open_capture(folder) if folder else None
        self._refreshed_s = time.monotonic()
        self._worker = ThreadPoolExecutor(1)  # one thread owns the capture, and the relay never waits for it
        if self._capture:  # so that the first view is as quick as the rest
            queries.summary(self._capture)
            queries.stretch(self._capture, 0, 0.05)

    def _current(self) -> Capture:
        folder = self._relay.folder if self._relay else self._capture and self._capture.folder
        if folder is None:
            raise UserError("No daemon is running.")
        if self._capture is None or self._capture.folder != folder:
            self._capture = open_capture(folder)
        elif (self._relay or not self._capture.meta["finished"]) and time.monotonic() - self._refreshed_s > _FRESH_S:
            self._capture.refresh()
        else:
            return self._capture
        self._refreshed_s = time.monotonic()
        return self._capture

    async def _answer(self, question: Callable[[Capture], Any]) -> web.Response:
        text = await asyncio.get_running_loop().run_in_executor(
            self._worker, lambda: to_json(question(self._current()))
        )
        return web.Response(text=text, content_type="application/json")

    async def _get(self, request: web.Request) -> web.Response:
        def number(name: str) -> float:
            try:
                return float(request.query[name])
            except (KeyError, ValueError):
                raise UserError(f"The request needs a number for {name}.") from None

        match request.match_info["name"]:
            case "about":
                return web.json_response(
                    {
                        "live": bool(self._relay),
                        "colours": COLOURS,
                        "muscles": {key: limits.name for key, limits in MUSCLES.items()},
                    }
                )
            case "summary":
                return await self._answer(queries.summary)
            case "study":
                return await self._answer(Capture.study)
            case "stretch":
                return await self._answer(lambda capture: queries.stretch(capture, number("start_s"), number("end_s")))
            case "discharges":
                return await self._answer(
                    lambda capture: queries.discharges(
                        capture, next((u for u in capture.units if u == number("unit")), 0)
                    )
                )
        raise web.HTTPNotFound()

    async def _post(self, request: web.Request) -> web.Response:
        try:
            body = dict(await request.json())
        except (ValueError, TypeError):
            raise web.HTTPBadRequest(text="The body must be a JSON object.") from None
        match request.match_info["name"]:
            case "edit":
                return await self._answer(lambda capture: capture.edit(body) or {})
            case "undo":
                return await self._answer(lambda capture: capture.undo() or {})
            case name if name in _PAGE_COMMANDS and self._relay:
                return web.json_response(await self._relay.ask(name, str(body.get("text", ""))))
        raise web.HTTPNotFound()

    async def serve(self, host: str, port: int, announce: Callable[[str], None]) -> None:
        async def page(_: web.Request) -> web.Response:
            return web.Response(body=(_STATIC / "index.html").read_bytes(), content_type="text/html")

        token = None if is_loopback(host) else secrets.token_urlsafe(18)
        app = web.Application(middlewares=[guard(token)], client_max_size=1 << 14)
        app.add_routes(
            [
                web.get("/", page),
                web.static("/static", _STATIC),
                web.get("/api/{name}", self._get),
                web.post("/api/{name}", self._post),
            ]
        )
        app.add_routes([web.get("/live", self._relay.serve_page)] if self._relay else [])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                cause = "the port is in use" if "in use" in str(error) else error.strerror
                raise UserError(f"Cannot serve on {host}:{port}: {cause}. Choose another with --port.") from None
            name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
            announce(f"http://{name}:{runner.addresses[0][1]}/" + (f"?token={token}" if token else ""))
            await (self._relay.pump() if self._relay else asyncio.Event().wait())
        finally:
            await runner.cleanup()
