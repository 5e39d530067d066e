"""How a session's parts are doing: its alarms, its gaps, and their share of the status."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from ...drivers.device import rate_alarm
from ...drivers.source import Source, SourceInfo
from ...dsp.events import Notice
from ..network.protocol import StatusDetails
from ..storage.recorder import ResultRecorder, SignalRecorder, disk_state
from .alarms import Alarms, LossMeter
from .analysis import Analysis
from .resume import Resumption

log = logging.getLogger(__name__)

_STUCK_S = 10.0
_DAMAGE_ALARM_S = 60.0  # the least that it lasts, so that a look once a minute sees it


class Health:
    """`now_s` is always the stream's time."""

    def __init__(
        self,
        folder: Path,
        source: Source,
        info: SourceInfo,
        earlier: Resumption,
        signal: SignalRecorder,
        results: ResultRecorder,
        analysis: Analysis,
        tell: Callable[[Notice], None],
    ) -> None:
        self._folder, self._source, self._info, self._earlier = folder, source, info, earlier
        self._signal, self._results, self._analysis = signal, results, analysis
        self._tell, self._alarms, self._losses = tell, Alarms(tell), LossMeter()
        self._began_s = time.monotonic()
        gaps_s = [(notice.end_s or 0) - notice.time_s for notice in earlier.notices if notice.kind == "gap"]
        self._gaps, self._gap_s, self._earlier_gaps = len(gaps_s), sum(gaps_s), len(gaps_s)
        self._low_disk = False
        self.source_problem = ""  # why the source sends nothing

    def count_gap(self, gap: Notice) -> None:
        length_s = (gap.end_s or gap.time_s) - gap.time_s
        if gap.lost_to == "signal":
            self._losses.add(gap.time_s, gap.time_s + length_s)
        self._gaps, self._gap_s = self._gaps + 1, self._gap_s + length_s
        if self._gaps <= self._earlier_gaps + 20 or self._gaps % 100 == 0:
            log.warning("Gap %d, of %.3f s at %.3f s: %s.", self._gaps, length_s, gap.time_s, gap.text)

    @property
    def is_stuck(self) -> bool:
        """The one fault that a restart could mend, unlike a missing device or a full disk."""
        return time.monotonic() - self._signal.beat_s >= _STUCK_S and not self._signal.ending.is_set()

    def _problems(self, now_s: float) -> dict[str, str]:
        """The text of each alarm by its cause, but for the leads, which the engine watches."""
        catching_up = self._analysis.reader.position < self._earlier.end
        mending = catching_up or time.monotonic() - self._began_s < _DAMAGE_ALARM_S
        return {
            "damage": self._earlier.alarm if mending else "",
            "source": self.source_problem,
            "signal": self._signal.alarm,
            "stuck": "The signal is not being recorded: the disk does not answer" if self.is_stuck else "",
            "results": self._results.alarm,
            "analysis": self._analysis.alarm,
            "rate": rate_alarm(self._info.rate_hz, self._source.measured_rate_hz),
            "losses": self._losses.alarm(now_s),
        }

    def update_alarms(self, now_s: float) -> None:
        self._alarms.update(self._problems(now_s), now_s)

    def end_alarms(self, now_s: float) -> None:
        self._alarms.update({}, now_s, last=True)

    def condition(self, now_s: float, paused: bool) -> StatusDetails:
        problems = self._problems(now_s)
        state = "compiling" if self._analysis.compiling else "paused" if paused else "running"
        return {
            "time_s": 0.0,
            "state": "stalled" if self.source_problem else state,
            "ending": self._signal.ending.is_set(),
            "recording": not (problems["signal"] or problems["stuck"]),
            "alarms": [*filter(None, problems.values()), *self._analysis.lead_alarms],
        }

    def status(self, now_s: float, paused: bool) -> StatusDetails:
        """It also warns once when the disk runs low."""
        disk = disk_state(self._folder, self._info)
        if disk["low"] and not self._low_disk:
            self._tell(Notice("warning", now_s, text=f"The disk has room for {disk['hours_left']:.1f} more hours."))
        self._low_disk = disk["low"]
        return {
            **self.condition(now_s, paused),
            "time_s": now_s,
            "measured_rate_hz": self._source.measured_rate_hz,
            "recorded_s": self._signal.position / self._info.rate_hz,
            "analysis_lag_s": now_s - self._analysis.reader.position / self._info.rate_hz,
            "gaps": self._gaps,
            "gap_s": self._gap_s,
            "disk": disk,
            "quality": self._analysis.engine.quality,
        }
