"""From the live matcher's discharges to the event that announces them."""

import numpy as np

from ..arrays import F64, I64, Records, Tape
from ..decomposition.layout import Layout
from ..decomposition.matching.live import WAVEFORM_REACH
from ..decomposition.tracking.ledger import assignments_of
from ..events import POTENTIAL, Potentials


class FirstAssignments:
    def __init__(
        self, layout: Layout, rate_hz: float, origin: int, look_ahead: int, tick: int, next_id: int, waveforms: bool
    ) -> None:
        self._layout, self._rate_hz, self._ratio = layout, rate_hz, rate_hz / layout.rate_hz
        self._origin, self._look_ahead, self._tick = origin, look_ahead, tick
        self._half = int(WAVEFORM_REACH * layout.half * self._ratio) if waveforms else None
        self.names: dict[int, int] = {}
        self.next_id = next_id + next_id % 2

    def samples_for(self, working: int | I64) -> float | F64:
        """The samples of the source that must have come for so many of the working signal."""
        return -((-working * self._ratio - self._look_ahead - 1) // self._tick) * self._tick

    def announce(self, discharges: Records, wide: Tape) -> tuple[Potentials, Records]:
        """The event, and the same assignments for the ledger."""
        discharges["certainty"] *= ~discharges["drowned"]  # a spasm may have begun, which only an update can tell
        shown, rows = assignments_of(discharges, self.names, self._layout), np.zeros(len(discharges), POTENTIAL)
        shown["id"] = rows["id"] = np.arange(self.next_id, self.next_id + 2 * len(rows), 2)
        rows["unit"], rows["certainty"] = shown["unit"], shown["certainty"]
        rows["time_s"] = self._origin / self._rate_hz + shown["time"] / self._layout.rate_hz
        needed = np.minimum(self.samples_for(discharges["decided"]), wide.end)
        rows["published_s"] = (self._origin + needed) / self._rate_hz
        self.next_id += 2 * len(rows)
        if (half := self._half) is None:
            return Potentials(rows, None), shown
        middles = [round(time * self._ratio) for time in shown["time"].tolist()]
        return Potentials(rows, np.array([wide.view(middle - half, middle + half + 1) for middle in middles])), shown
