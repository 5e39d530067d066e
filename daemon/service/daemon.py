"""The daemon: the folder and sockets for as long as it lives, and a session once the source is known."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Self, TypeVar

import zmq

from ... import __version__
from ...drivers.source import Source
from ...drivers.sources import is_device, open_source
from ...dsp.events import Notice
from ...errors import UserError
from ..config import Config
from ..network.control import ControlServer
from ..network.protocol import Reply, Request, StatusDetails
from ..network.publisher import Publisher
from ..network.security import Guard
from ..setup import engine_settings, log_notice, new_capture_id
from ..storage.earlier import EarlierTrial
from ..storage.folder import SIGNAL, Folder, holds_results
from ..storage.store import Unwritable, writing_in
from .alarms import AlarmCommand, Alarms
from .analysis import SWITCH_S
from .resume import earlier_capture_id, stored_form
from .session import Session
from .systemd import notify

log = logging.getLogger(__name__)

_STATUS_S = 1.0
_ROOM_BYTES = 1 << 20  # enough to open the results and begin
_Found = TypeVar("_Found")


class Daemon:
    """Entering it checks the source, takes the folder and binds the sockets. `run` records."""

    def __init__(self, config: Config, write_tables: Callable[[Path], None], earlier: EarlierTrial | None) -> None:
        """`write_tables` makes a finished folder's CSV files."""
        self._write_tables, self._trial = write_tables, earlier
        if not config.source or not config.out:
            raise UserError("Give a SOURCE and --out DIR, on the command line or in the --config file.")
        self._config, self._name, self.folder = config, config.source, Path(config.out)
        self.stop = threading.Event()
        self._closing = threading.Event()
        self._state = "starting"
        self._awaited = ""  # what keeps it from starting
        self._alarms = Alarms(self._tell_early)
        self._early: list[Notice] = []  # alarms from before there was signal
        self._command: AlarmCommand | None = None
        self._source: Source | None = None
        self._session: Session | None = None

    def __enter__(self) -> Self:
        config = self._config
        with contextlib.ExitStack() as stack:
            if not is_device(self._name):
                self._source = open_source(self._name, config.source_options())
                if info := self._source.describe(self.stop):
                    settings = engine_settings(config, info, live=False)
                    if self._trial:
                        self._trial.fitted_to(info, settings)
            if config.on_alarm:
                self._command = stack.enter_context(contextlib.closing(AlarmCommand(config.on_alarm, self.folder)))
            stack.callback(Folder(self.folder).release)
            self._capture = ""
            with contextlib.suppress(Unwritable):  # `run` waits for the disk
                self._capture = self._capture_id()
            context = zmq.Context()
            stack.callback(context.term)
            guard = stack.enter_context(contextlib.closing(Guard(context, config.keys, config.insecure)))
            self._publisher = stack.enter_context(
                contextlib.closing(Publisher(context, guard, config.pub, self._capture))
            )
            self._control = stack.enter_context(
                contextlib.closing(ControlServer(context, guard, config.control, self._obey))
            )
            self.pub, self.control = self._publisher.endpoint, self._control.endpoint
            self._reach = f"Messages are {guard.reach['--pub']}. Control is {guard.reach['--control']}."
            server = threading.Thread(target=self._serve, name="control", daemon=True)
            server.start()
            stack.callback(server.join)
            stack.callback(self._closing.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def request_stop(self) -> None:
        """Safe in a signal handler, which may interrupt the very thread that holds the event's lock."""
        threading.Thread(target=self.stop.set).start()

    def _capture_id(self) -> str:
        if not holds_results(self.folder):
            return new_capture_id()
        if not self._config.resume:
            advice = "Choose another --out" + ", or go on with it with --resume" * (self.folder / SIGNAL).exists()
            raise UserError(f"{self.folder} already holds a capture. {advice}.")
        with writing_in(self.folder):
            return earlier_capture_id(self.folder) or new_capture_id()

    def _on_alarm(self, alarm: Notice) -> None:
        if self._command:
            self._command.call(alarm)

    def _tell_early(self, alarm: Notice) -> None:
        log_notice(log, alarm)
        self._publisher.publish(alarm)
        self._on_alarm(alarm)
        self._early = [*self._early[-99:], alarm] if alarm.end_s is not None else self._early

    def _wait_for(self, attempt: Callable[[], _Found], passing: type[UserError]) -> _Found | None:
        """With --resume it runs unattended, so it waits under an alarm. Otherwise someone is there to be told."""
        found = None
        while found is None and not self.stop.is_set():
            try:
                found = attempt()
            except passing as error:
                if not self._config.resume:
                    raise
                self._state, self._awaited = "waiting", f"{error} Waiting for it."
                self._alarms.update({"start": self._awaited}, 0.0)
                notify("READY=1")
                self.stop.wait(1)
        self._awaited = ""
        self._alarms.update({}, 0.0)
        return found

    def _find_room(self) -> str:
        """Returns the capture's id, once the disk takes a write."""
        probe = self.folder / ".room"
        with writing_in(self.folder):
            try:
                probe.write_bytes(bytes(_ROOM_BYTES))
            finally:
                probe.unlink(missing_ok=True)
        return self._capture or self._capture_id()

    def run(self) -> None:
        sys.setswitchinterval(SWITCH_S)
        if (capture := self._wait_for(self._find_room, Unwritable)) is None:
            return
        self._publisher.name_capture(capture)
        options = replace(self._config.source_options(), stored=stored_form(self.folder))
        source = self._source or self._wait_for(lambda: open_source(self._name, options), UserError)
        if source is None:
            return
        with contextlib.closing(source):
            self._state = "waiting"
            notify("READY=1")
            if info := source.describe(self.stop):
                self._session = Session(
                    self._config, self.folder, capture, source, info, self._publisher, self._on_alarm, self._trial
                )
                for alarm in self._early:
                    self._session.keep(replace(alarm, time_s=self._session.time_s, end_s=self._session.time_s))
                if info.reading:
                    log.info("Read: %s.", info.reading)
                log.info(
                    "Recording %s at %g Hz in %s. Messages: %s. Control: %s. %s",
                    self._name,
                    info.rate_hz,
                    self.folder,
                    self.pub,
                    self.control,
                    self._reach,
                )
                self._session.acquire(self.stop, self._write_tables)

    def _status(self) -> StatusDetails:
        waiting: StatusDetails = {
            "time_s": 0.0,
            "state": self._state,
            "recording": False,
            "alarms": [self._awaited] * bool(self._awaited),
        }
        status = self._session.status() if self._session else waiting
        status.update(version=__version__, source=self._name, folder=str(self.folder.resolve()), control=self.control)
        return status

    def _serve(self) -> None:
        due, told = 0.0, None
        while not self._closing.is_set():
            if self._session:
                self._session.watch()
            # A change of state or alarm goes out at once.
            news = self._session.condition() if self._session else (self._state, self._awaited)
            if time.monotonic() >= due or told != news:
                due, told, status = time.monotonic() + _STATUS_S, news, self._status()
                self._publisher.send_status(status)
                lines = [f"STATUS={'; '.join(status['alarms']) or status['state']}"]
                stuck = self._session is not None and self._session.health.is_stuck
                notify("\n".join(lines if stuck else [*lines, "WATCHDOG=1"]))
            self._control.serve(min(0.2, max(0.0, due - time.monotonic())))
        notify("STOPPING=1")
        last = self._status()
        last.update(state="stopped", recording=False)
        self._publisher.send_status(last)

    def _obey(self, request: Request) -> Reply:
        command = request.command
        if command == "status":
            return {"status": self._status()}
        if command == "snapshot":
            return self._publisher.snapshot() | {"status": self._status()}
        if command == "stop":
            self.stop.set()
            return {}
        session = self._session
        if session is None:
            raise UserError(f"The daemon is still {self._state}, and has no signal yet.")
        return {"time_s": session.obey(request)}
