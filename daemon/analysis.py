"""The thread that feeds the engine from the ring. If the engine fails, it starts again; the recording never notices."""

import contextlib
import gc
import logging
import os
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ..drivers.ring import OVERRUN, Reader
from ..drivers.source import Counts, Gap, SourceInfo
from ..dsp.engine import Engine
from ..dsp.events import Checkpoint, Event, Notice, Potentials, Revisions, UnitUpdate
from ..dsp.settings import Settings
from .setup import gap_notice
from .warmup import load_kernels

log = logging.getLogger(__name__)

_BLOCK_S = 0.5  # the most that is taken at once when catching up
_ALARM_S = 60.0


def _give_way() -> None:
    """Lower this thread's priority, so that a new block does not wait for a core behind a review."""
    if sys.platform == "linux":  # elsewhere it would lower the whole process
        with contextlib.suppress(OSError):
            os.nice(5)


class Analysis(threading.Thread):
    def __init__(
        self, info: SourceInfo, settings: Settings, reader: Reader, state: dict[str, Any], emit: Callable[[Event], None]
    ) -> None:
        super().__init__(name="analysis", daemon=True)
        self._info, self._settings, self.reader, self._state, self._emit = info, settings, reader, state, emit
        self._worker = ThreadPoolExecutor(1, "review", _give_way)
        self._commands: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._sites: deque[int] = deque()  # the samples at which new ones were declared
        self._paused_s: float | None = None
        self._failure = (-_ALARM_S, "")
        self.engine = self._make_engine()

    @property
    def paused(self) -> bool:
        return self._paused_s is not None

    @property
    def alarm(self) -> str:
        return self._failure[1] if time.monotonic() - self._failure[0] < _ALARM_S else ""

    def command(self, name: str) -> None:
        self._commands.put(name)

    def new_site(self, time_s: float) -> None:
        """It starts at that stream time, however far the analysis lags."""
        self._sites.append(round(time_s * self._info.rate_hz))

    def _make_engine(self) -> Engine:
        info = self._info
        return Engine(
            info.rate_hz,
            len(info.channels),
            self._settings,
            executor=self._worker,
            resume=self._state,
            start=self.reader.position,
        )

    def run(self) -> None:
        self._guarded(load_kernels)
        gc.freeze()  # or each full collection would walk numba's many objects, and hold up potentials
        while not self.reader.finished:
            start, most = self.reader.position, round(_BLOCK_S * self._info.rate_hz)
            if self._sites and self._sites[0] > start:
                most = min(most, self._sites[0] - start)
            piece = self.reader.read(most, 0.1)
            while self._sites and self._sites[0] <= start:
                self._sites.popleft()
                self.engine.new_site()
            while not self._commands.empty():
                self._obey(self._commands.get(), start / self._info.rate_hz)
            if piece is not None:
                self._guarded(lambda start=start, piece=piece: self._analyse(start, piece))
        self._obey("resume", self.engine.time_s)
        self._guarded(lambda: self._pass_on(self.engine.finish()))
        self._worker.shutdown()

    def _obey(self, name: str, now_s: float) -> None:
        if name == "pause" and self._paused_s is None:
            self._paused_s = now_s
        elif name == "resume" and self._paused_s is not None:
            self._emit(Notice("pause", self._paused_s, now_s, "The analysis was paused"))
            self._paused_s = None

    def _analyse(self, start: int, piece: Counts | Gap) -> None:
        if isinstance(piece, Gap):
            self.engine.skip(piece.samples)
            if piece.reason == OVERRUN:
                self._emit(gap_notice(start, piece, self._info.rate_hz, "analysis"))
        elif self.paused:
            self.engine.skip(len(piece))
        else:
            self._pass_on(self.engine.push(self._info.physical(piece)))

    def _pass_on(self, events: list[Event]) -> None:
        """Keep what a new engine would need, with counters past every name already given."""
        state = self._state
        for event in events:
            if isinstance(event, Checkpoint):
                self._state = state = event.state | {
                    key: max(state[key], event.state[key]) for key in ("next_unit", "next_potential")
                }
            elif isinstance(event, Potentials | Revisions):
                state["next_potential"] = max(state["next_potential"], int(event.rows["id"].max()) + 2)
            elif isinstance(event, UnitUpdate):
                state["next_unit"] = max(state["next_unit"], event.unit + 1)
            self._emit(event)

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            text = f"The analysis failed and was restarted: {type(error).__name__}: {error}"
            if self.alarm:  # it failed again: perhaps the learned units are the cause
                self._state = {key: value for key, value in self._state.items() if key != "units"}
            else:
                log.exception("The analysis failed. The recording goes on.")
                self._emit(Notice("warning", self.reader.position / self._info.rate_hz, text=text))
            self._failure = (time.monotonic(), text)
            self.engine = self._make_engine()
