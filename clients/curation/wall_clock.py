"""The time of day at each moment of a capture."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from ...daemon.storage.meta import Meta
from ...drivers.sources import is_device
from ...dsp.arrays import F64

_KNOTS = 500
_FOREVER_S = 1e9


@dataclass(frozen=True, slots=True)
class WallClock:
    """Times are shown in the zone of the machine that shows them."""

    stream_s: F64
    wall_s: F64  # since 1970, at those stream times

    def at(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(float(np.interp(time_s, self.stream_s, self.wall_s))).astimezone()

    def time_of(self, moment: datetime) -> float:
        return float(np.interp(moment.timestamp(), self.wall_s, self.stream_s))

    def marks(self, step_s: float, end_s: float) -> list[tuple[float, datetime]]:
        """The moments up to `end_s` at which the clock shows a whole number of steps since midnight."""
        first, last = (self.at(time_s).replace(tzinfo=None) for time_s in (0, end_s))
        midnight, step = first.replace(hour=0, minute=0, second=0, microsecond=0), timedelta(seconds=step_s)
        moments = (midnight + k * step for k in range(-((midnight - first) // step), (last - midnight) // step + 1))
        # Where summer time begins, two readings are one moment.
        return list({self.time_of(moment): moment for moment in moments}.items())


def wall_clock_of(meta: Meta, readings: Callable[[], F64]) -> WallClock | None:
    """A device is timed by the host, and a file by the start that it states. None if it states none."""
    if meta["kind"] == "run" and is_device(meta["source"]) and len(known := readings()):
        known = known[np.unique(np.linspace(0, len(known) - 1, _KNOTS).astype(int))]
    elif began := meta.get("recorded") or (meta["source"].startswith("sim:") and meta["started"]):
        known = np.array([[0.0, datetime.fromisoformat(began).timestamp()]])
    else:
        return None
    known = np.vstack([known[0] - _FOREVER_S, known, known[-1] + _FOREVER_S])
    return WallClock(known[:, 0], np.maximum.accumulate(known[:, 1]))
