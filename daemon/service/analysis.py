"""Feeding the engine. If the engine fails, it starts again; the recording never notices.

Waking a thread costs more than classifying a block. So while the analysis is level with the source, the source's own
thread does it; whatever could take long or wait is left to this one. Blocks that cannot yet give an assignment stay
in the ring, and are taken with the first that can.
"""

import dataclasses
import gc
import logging
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ...drivers.files.capture import NOT_RECORDED, UNWRITTEN
from ...drivers.files.flac import DAMAGED
from ...drivers.source import Counts, Gap, SourceInfo
from ...dsp.earlier import EarlierUnits
from ...dsp.events import Checkpoint, Event, Notice, Potentials, Revisions, Stimulus, UnitUpdate
from ...dsp.groups import Groups
from ...dsp.settings import Settings
from ...dsp.state import EngineState, without_units
from ..setup import gap_notice
from ..warmup import compile_kernels, load_kernels
from .backlog import Backlog

log = logging.getLogger(__name__)

_BLOCK_S = 0.5  # the most that is taken at once when catching up
_SHORT_S = 0.1  # the most signal that the source's thread takes on, and the longest that it may spend on it
_ALARM_S = 60.0
# How long a thread waits before it asks for the interpreter: a block hardly at all, an update until the block is done.
SWITCH_S, _HOLD_S = 0.0001, 0.005


class Analysis(threading.Thread):
    def __init__(
        self,
        info: SourceInfo,
        settings: Settings,
        reader: Backlog,
        state: EngineState,
        emit: Callable[[list[Event]], None],
        compiling: bool = False,
        earlier: EarlierUnits | None = None,
    ) -> None:
        super().__init__(name="analysis", daemon=True)
        self._info, self._settings, self.reader, self._state, self._emit = info, settings, reader, state, emit
        self._earlier = earlier
        self._worker = ThreadPoolExecutor(len(info.groups), "update")  # at a lower priority they would starve
        self._commands: deque[tuple[str, int]] = deque()  # each with the sample at which it was given
        self._paused = False
        self.restarts = 0  # after a failure
        self._failure = (-_ALARM_S, "")
        self._lead_alarms: set[Notice] = set()  # that have begun and not ended
        self._turn, self._woken = threading.Lock(), threading.Event()
        self._trusted_from = math.inf  # when the source's thread may do the work
        self._quick = range(0)  # and the stream positions at which it should
        self.compiling = compiling
        self.engine = self._make_engine(learned=False)  # restoring units takes kernels

    @property
    def alarm(self) -> str:
        return self._failure[1] if time.monotonic() - self._failure[0] < _ALARM_S else ""

    @property
    def lead_alarms(self) -> list[str]:
        return sorted(alarm.text for alarm in self._lead_alarms.copy())

    def command(self, name: str, time_s: float) -> None:
        """It holds from that stream time, however far the analysis lags."""
        self._commands.append((name, round(time_s * self._info.rate_hz)))
        self._woken.set()

    def _make_engine(self, learned: bool = True) -> Groups:
        info, state = self._info, self._state if learned else without_units(self._state)
        force, start = info.force is not None, self.reader.position
        return Groups(info.rate_hz, info.groups, force, self._settings, self._worker, state, start, self._earlier)

    def wake(self) -> None:
        self._woken.set()

    def nudge(self, end: int) -> None:
        """The source's thread calls this when it has filled the ring up to that stream position."""
        if end < self._quick.start:
            return
        began, short = time.monotonic(), end - self.reader.position <= _SHORT_S * self._info.rate_hz
        if began > self._trusted_from and short and self._turn.acquire(blocking=False):
            try:
                if end < self._quick.stop and not self._commands and self._step() and self.reader.position == end:
                    if time.monotonic() - began > _SHORT_S:
                        self._trusted_from = began + _ALARM_S
                    return
            finally:
                self._turn.release()
        self._woken.set()

    def _prepare(self) -> None:
        if self.compiling:
            compile_kernels()
        load_kernels()
        self.engine = self._make_engine()

    def _step(self) -> bool:
        """Take one piece, if there is any."""
        start, most = self.reader.position, round(_BLOCK_S * self._info.rate_hz)
        while self._commands and self._commands[0][1] <= start:
            self._obey(self._commands.popleft()[0])
        piece = self.reader.read(max(1, min(most, self._commands[0][1] - start)) if self._commands else most)
        if piece is not None:
            self._guarded(self._analyse, start, piece)
            sizes, end = self.engine.quick_sizes(), self.reader.position
            self._quick = range(end + sizes.start, end + sizes.stop)
        return piece is not None

    def run(self) -> None:
        # A full collection walks numba's many objects and stops every thread, on a busy machine for longer than a
        # serial port can hold the signal. So there is none while they are made, and none looks at them afterwards.
        gc.disable()
        self._guarded(self._prepare)
        gc.freeze()
        gc.enable()
        self.compiling, self._trusted_from = False, 0.0
        while not self.reader.finished:
            self._woken.clear()
            with self._turn:
                while self._step():
                    pass
            if not self.reader.finished:
                self._woken.wait(1)
        self._guarded(lambda: self._pass_on(self.engine.finish()))
        self._worker.shutdown()

    def _obey(self, name: str) -> None:
        if name == "new-site":
            self.engine.new_site()
        elif name == "restart-count":
            self.engine.restart_count()
        else:
            self._paused = name == "pause"

    def _analyse(self, start: int, piece: Counts | Gap) -> None:
        if isinstance(piece, Gap):
            self.engine.skip(piece.samples)
            if piece.reason in (NOT_RECORDED, UNWRITTEN, DAMAGED):
                self._emit([gap_notice(start, piece, self._info.rate_hz, "analysis")])
        elif self._paused:
            self.engine.skip(len(piece))
        else:
            sys.setswitchinterval(_HOLD_S)
            try:
                events = self.engine.push(self._info.analysed.physical(piece))
            finally:
                sys.setswitchinterval(SWITCH_S)
            self._pass_on(events)

    def _pass_on(self, events: list[Event]) -> None:
        """Keep what a new engine would need, with counters past every name already given."""
        state = self._state
        for event in events:
            if isinstance(event, Checkpoint):
                self._state = state = (
                    state
                    | event.state
                    | {
                        "next_unit": max(state["next_unit"], event.state["next_unit"]),
                        "next_potential": max(state["next_potential"], event.state["next_potential"]),
                    }
                )
            elif isinstance(event, Potentials | Revisions):
                state["next_potential"] = max(state["next_potential"], int(event.rows["id"].max()) + 2)
            elif isinstance(event, Notice) and event.kind == "alarm":
                self._lead_alarms ^= {dataclasses.replace(event, end_s=None)}
            elif isinstance(event, Notice) and event.kind == "site":
                state["site"] = state.get("site", 1) + 1
            elif isinstance(event, UnitUpdate):
                state["next_unit"] = max(state["next_unit"], event.unit + 1)
            elif isinstance(event, Stimulus):
                state["next_train"] = event.train + 1
        if events:
            self._emit(events)

    def _guarded(self, action: Callable[..., None], *arguments: Any) -> None:
        analysed_s = self.engine.time_s
        try:
            action(*arguments)
        except Exception as error:
            self.restarts += 1
            text = f"The analysis failed and was restarted: {type(error).__name__}: {error}"
            if self.alarm:  # it failed again: perhaps the learned units are the cause
                self._state = without_units(self._state)
            else:
                log.exception("The analysis failed. The recording goes on.")
                self._emit([Notice("warning", self.reader.position / self._info.rate_hz, text=text)])
            self._failure, now_s = (time.monotonic(), text), self.reader.position / self._info.rate_hz
            lost = [Notice("gap", analysed_s, now_s, "the analysis failed", lost_to="analysis")] * (now_s > analysed_s)
            self._pass_on([*lost, *(dataclasses.replace(alarm, end_s=now_s) for alarm in self._lead_alarms)])
            try:
                self.engine = self._make_engine()
            except Exception:
                self.engine = self._make_engine(learned=False)
