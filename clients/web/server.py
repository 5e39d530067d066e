"""The monitor's web server."""

import asyncio
import math
import secrets
import socket
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from aiohttp import web

from ...daemon.network.security import is_loopback
from ...dsp.clinical.anatomy import ROUTINE
from ...dsp.clinical.at_rest import GRADED, GRADES
from ...dsp.clinical.limits import TITLES
from ...dsp.events import ASKED, COMMAND_TEXTS
from ...dsp.metrics.kinds import DESCRIPTIONS
from ...errors import UserError
from ..curation.documents import Impression, Patient, entered, references_in
from ..curation.editing import EditableCapture, open_capture
from ..export import FORMATS
from ..labels import COLOURS
from ..report import ReportOptions
from . import queries
from .access import guard
from .desk import Desk
from .desk_routes import change_exam, change_limits
from .downloads import make_download
from .encode import to_json
from .relay import Relay

_STATIC = Path(__file__).with_name("static")
_FRESH_S = 1.0
_PAGE_COMMANDS = ("marker", "ask", "new-site", "muscle", "restart-count")
_CHUNK_BYTES = 1 << 20


class Monitor:
    """Serves a finished capture, a running daemon or, with a `desk`, whichever exam is in hand."""

    def __init__(
        self, folder: Path | None, pub: str, control: str | None, keys: str | None, desk: Desk | None = None
    ) -> None:
        self._relay, self._desk = None if folder else Relay(pub, control, keys), desk
        self._capture = open_capture(folder) if folder else None
        self._refreshed_s, self._desk_lock = time.monotonic(), asyncio.Lock()
        self._worker = ThreadPoolExecutor(1)  # one thread owns the capture, and the relay never waits for it

    @property
    def _live(self) -> bool:
        return self._desk.recording if self._desk else self._relay is not None

    def _folder(self) -> Path | None:
        home = self._desk or self._relay or self._capture
        return home.folder if home else None

    def _current(self) -> EditableCapture:
        folder, age_s = self._folder(), time.monotonic() - self._refreshed_s
        if folder is None:
            raise UserError("No exam is open." if self._desk else "No daemon is running.")
        if self._capture is None or self._capture.folder != folder:
            self._capture = open_capture(folder)
        elif age_s == math.inf or (age_s > _FRESH_S if self._live else not self._capture.meta["finished"]):
            self._capture.refresh()
        else:
            return self._capture
        self._refreshed_s = time.monotonic()
        return self._capture

    def _exam(self) -> str | None:
        return self._desk.folder.name if self._desk and self._desk.folder else None

    def _about(self) -> queries.View:
        about: queries.View = {"live": self._live, "colours": COLOURS, "muscles": ROUTINE, "kinds": DESCRIPTIONS}
        about |= {"graded": GRADED, "grades": GRADES, "asked": {effort: COMMAND_TEXTS[effort] for effort in ASKED}}
        about |= {"limits": TITLES, "exports": list(FORMATS)}
        if desk := self._desk:
            patient = Patient.load(folder) if (folder := desk.folder) else None
            about |= {"bedside": True, "exam": self._exam(), "patient": patient, "problem": desk.problem}
        return about

    def _check_exam(self, exam: object) -> None:
        """A page that was left open on one patient must not read or change the next."""
        if self._desk and exam is not None and exam != (self._exam() or ""):
            raise UserError("Another exam is now open. Reload the page.")

    async def _download(self, request: web.Request) -> web.StreamResponse:
        turned = {"0": False, "1": True}.get(request.query.get("negative_up", ""))
        kind, options = request.query.get("format", "pdf"), ReportOptions(turned, request.query.get("anonymous") == "1")
        with tempfile.TemporaryDirectory() as folder:
            path = await asyncio.get_running_loop().run_in_executor(
                self._worker, lambda: make_download(self._current(), kind, options, Path(folder))
            )
            headers = {"Content-Disposition": f'attachment; filename="{path.name}"', "Cache-Control": "no-store"}
            await (response := web.StreamResponse(headers=headers)).prepare(request)
            with path.open("rb") as file:
                while chunk := file.read(_CHUNK_BYTES):
                    await response.write(chunk)
        return response

    def _save(self, document: Impression | Patient) -> web.Response:
        """At once, and not behind a report that is being made."""
        if (folder := self._folder()) is None:
            raise UserError("No exam is open.")
        document.save(folder)
        if isinstance(document, Patient):  # the age chooses the limits
            self._refreshed_s = -math.inf
        return web.json_response({})

    async def _answer(self, question: Callable[[EditableCapture], Any]) -> web.Response:
        text = await asyncio.get_running_loop().run_in_executor(
            self._worker, lambda: to_json(question(self._current()))
        )
        return web.Response(text=text, content_type="application/json")

    async def _get(self, request: web.Request) -> web.StreamResponse:
        def number(name: str, default: str = "") -> float:
            try:
                return float(request.query.get(name, default))
            except ValueError:
                raise UserError(f"The request needs a number for {name}.") from None

        name = request.match_info["name"]
        self._check_exam(None if name == "about" else request.query.get("exam"))
        match name:
            case "about":
                return web.Response(text=to_json(self._about()), content_type="application/json")
            case "exams" if desk := self._desk:
                found = await asyncio.to_thread(lambda: {"exams": desk.listing(), "limits": references_in(desk.exams)})
                return web.Response(text=to_json(found), content_type="application/json")
            case "download":
                return await self._download(request)
            case "muscles":
                return await self._answer(queries.muscles)
            case "stimulation":
                return await self._answer(queries.stimulation)
            case "summary":
                return await self._answer(queries.summary)
            case "study":
                return await self._answer(lambda capture: queries.study(capture, number("unit", "0")))
            case "gallery":
                return await self._answer(lambda capture: queries.gallery(capture, number("muscle", "-1")))
            case "stretch":
                where = number("start_s"), number("end_s"), number("column", "0")
                return await self._answer(lambda capture: queries.stretch(capture, *where))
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
        except (ValueError, TypeError, LookupError, RecursionError):  # the last two: an unknown charset, deep nesting
            raise web.HTTPBadRequest(text="The body must be a JSON object.") from None
        self._check_exam(body.pop("exam", None))
        match request.match_info["name"]:
            case "exam" | "limits" as name if (desk := self._desk) and self._relay:
                async with self._desk_lock:
                    if not desk.recording:
                        self._relay.forget()
                    await asyncio.to_thread(change_exam if name == "exam" else change_limits, desk, body)
                return web.json_response({})
            case "edit":
                return await self._answer(lambda capture: {"warning": text} if (text := capture.edit(body)) else {})
            case "impression":
                return self._save(entered(Impression, body))
            case "patient":
                return self._save(entered(Patient, body))
            case "undo":
                kinds, serial = queries.EDITS_OF_VIEW.get(str(body.get("view"))), body.get("serial")
                return await self._answer(lambda capture: {"said": f"Undone: {capture.undo(kinds, serial)}"})
            case "redo":
                kinds = queries.EDITS_OF_VIEW.get(str(body.get("view")))
                return await self._answer(lambda capture: {"said": f"Redone: {capture.redo(kinds)}"})
            case name if name in _PAGE_COMMANDS and self._relay:
                reply = await self._relay.ask(name, str(body.get("text", "")), str(body.get("side", "")))
                self._refreshed_s = -math.inf  # the page's next question must see what it has just said
                return web.json_response(reply)
        raise web.HTTPNotFound()

    async def serve(self, host: str, port: int, announce: Callable[[str], None], flag: str = "--port") -> None:
        async def page(_: web.Request) -> web.Response:
            return web.Response(body=(_STATIC / "index.html").read_bytes(), content_type="text/html")

        token = secrets.token_urlsafe(18)
        app = web.Application(middlewares=[guard(token, is_loopback(host))], client_max_size=1 << 14)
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
                raise UserError(f"Cannot serve on {host}:{port}: {cause}. Choose another with {flag}.") from None
            name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
            announce(f"http://{name}:{runner.addresses[0][1]}/?token={token}")
            await (self._relay.pump() if self._relay else asyncio.Event().wait())
        finally:
            await runner.cleanup()
