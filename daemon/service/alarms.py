"""Alarms: whatever makes the recording worthless while it lasts. Each has a start and an end."""

import logging
import math
import os
import queue
import shlex
import shutil
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from ...dsp.events import Notice
from ...errors import UserError
from ..storage.system import kill_with_children

log = logging.getLogger(__name__)

_COMMAND_S = 60.0  # the longest that the user's command may take
_LAST_S = 15.0  # and once the run has ended
_WAITING = 30  # calls; past these, further alarms are only logged
_LOSS_WINDOW_S, _LOSS_GAPS, _LOSS_SHARE = 60.0, 10, 0.1


class Alarms:
    """Turns the problems of each moment into events. Safe to call from any thread."""

    def __init__(self, tell: Callable[[Notice], None]) -> None:
        self._tell = tell
        self._lock = threading.Lock()
        self._lasting: dict[str, Notice] = {}
        self._closed = False

    def update(self, problems: Mapping[str, str], now_s: float, last: bool = False) -> None:
        """`problems` has a text by each cause, which is empty if all is well. After the `last`, nothing begins."""
        with self._lock:
            for cause in [cause for cause in self._lasting if not problems.get(cause)]:
                began = self._lasting.pop(cause)
                self._tell(replace(began, end_s=max(began.time_s, now_s)))
            for cause, text in problems.items():
                if text and cause not in self._lasting and not self._closed:
                    self._lasting[cause] = Notice("alarm", now_s, text=text)
                    self._tell(self._lasting[cause])
            self._closed |= last


class LossMeter:
    """A line that keeps losing samples is never silent, yet its signal is in shreds."""

    def __init__(self) -> None:
        self._gaps: deque[tuple[float, float]] = deque(maxlen=10_000)  # the end and length of each

    def add(self, start_s: float, end_s: float) -> None:
        self._gaps.append((end_s, end_s - start_s))

    def alarm(self, now_s: float) -> str:
        if len(self._gaps) < _LOSS_GAPS or self._gaps[-1][0] < now_s - _LOSS_WINDOW_S:
            return ""
        recent = [length for end_s, length in list(self._gaps) if end_s > now_s - _LOSS_WINDOW_S]
        if len(recent) < _LOSS_GAPS or sum(recent) < _LOSS_SHARE * min(now_s, _LOSS_WINDOW_S):
            return ""
        return f"Over {_LOSS_SHARE:.0%} of the samples are being lost. Check the cable and the baud rate."


class AlarmCommand:
    """Runs the user's program when an alarm starts or ends: one call at a time, and never through a shell."""

    def __init__(self, command: str, folder: Path) -> None:
        try:
            self._words = shlex.split(command, posix=os.name == "posix")
        except ValueError as error:
            raise UserError(f"--on-alarm cannot be split into words: {error}.") from None
        if not self._words or not shutil.which(self._words[0]):
            raise UserError(f"--on-alarm names no program that can be run: {command!r}. Give its full path.")
        self._folder = folder
        self._calls: queue.SimpleQueue[Notice | None] = queue.SimpleQueue()
        self._untold: set[Notice] = set()
        self._closed_s = math.inf
        self._thread = threading.Thread(target=self._serve, name="alarm command", daemon=True)
        self._thread.start()

    def call(self, alarm: Notice) -> None:
        """If it is told of an alarm's start, it is always told of its end."""
        began = replace(alarm, end_s=None)
        if alarm.end_s is None and self._calls.qsize() >= _WAITING:
            self._untold.add(began)
        elif began in self._untold:
            self._untold.remove(began)
        else:
            self._calls.put(alarm)

    def close(self) -> None:
        """Returns when every call has been made."""
        self._closed_s = time.monotonic()
        self._calls.put(None)
        self._thread.join()

    def _serve(self) -> None:
        while alarm := self._calls.get():
            try:
                self._run(alarm)
            except (OSError, subprocess.SubprocessError) as error:
                log.warning("The --on-alarm command failed: %s", error)

    def _run(self, alarm: Notice) -> None:
        about = {
            "MYOSTREAM_ALARM": alarm.text,
            "MYOSTREAM_ALARM_STATE": "start" if alarm.end_s is None else "end",
            "MYOSTREAM_FOLDER": str(self._folder.resolve()),
        }
        began_s = time.monotonic()
        with subprocess.Popen(
            self._words, env=os.environ | about, stdin=subprocess.DEVNULL, start_new_session=True
        ) as process:
            while process.poll() is None:
                if time.monotonic() > min(began_s + _COMMAND_S, max(began_s, self._closed_s) + _LAST_S):
                    kill_with_children(process.pid)
                    raise subprocess.TimeoutExpired(self._words[0], round(time.monotonic() - began_s))
                time.sleep(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, self._words[0])
