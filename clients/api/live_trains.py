"""The true trains of a running daemon, kept from its messages."""

import bisect

import numpy as np

from ...daemon.network.messages import Final, Message, Potential, Revision, Unit
from ...daemon.network.protocol import TRAIN_TOPICS
from ...dsp.arrays import F64


class Trains:
    """Give it every message of `TOPICS`. It applies revisions and merges, which hold many of the discharges.

    With `keep_s`, it forgets final discharges that are older than that.
    """

    TOPICS = TRAIN_TOPICS

    def __init__(self, keep_s: float | None = None) -> None:
        self._keep_s = keep_s
        self._capture: str | None = None
        self._clear()

    def _clear(self) -> None:
        self.units: dict[int, Unit] = {}  # the latest message about each
        self.final_s = 0.0  # no discharge before this will be revised
        self.missed = 0  # messages that never arrived. Unless it is 0, the trains may differ from the daemon's
        self._open: dict[int, tuple[float, int]] = {}  # time and unit, by the potential's id
        self._final: dict[int, list[float]] = {}
        self._last: Message | None = None

    def add(self, message: Message) -> list[tuple[float, int]]:
        """Returns the time and unit of each discharge that this message makes final, in time order."""
        if message.capture != self._capture:
            self._capture = message.capture
            self._clear()
        if message.topic in self.TOPICS:
            self.missed += self._missed_before(message)
            if self._last and self._last.run != message.run:
                self._open = {}  # what a kill left open is analysed again, and comes back under new ids
            self._last = message
        if isinstance(message, Potential | Revision):
            if message.unit is None:
                self._open.pop(message.id, None)
            elif message.id in self._open or message.time_s >= self.final_s:
                self._open[message.id] = (message.time_s, message.unit)
        elif isinstance(message, Unit):
            self.units[message.unit] = message
            if message.merged_into:
                self._merge(message.unit, message.merged_into, message.shift_s)
        elif isinstance(message, Final):
            return self._settle(message.time_s)
        return []

    @property
    def times(self) -> dict[int, F64]:
        """Each unit's discharge times in seconds, as best known now."""
        trains = {unit: list(times) for unit, times in self._final.items() if times}
        for time_s, unit in self._open.values():
            trains.setdefault(unit, []).append(time_s)
        return {unit: np.sort(trains[unit]) for unit in sorted(trains)}

    def _missed_before(self, message: Message) -> int:
        last = self._last
        if last is None:
            return 0
        if last.run == message.run:
            return max(0, message.train_seq - last.train_seq - 1)
        # A run's last word makes all assignments final. Without it, no one can say how much more it sent.
        ended = isinstance(last, Final) and not self._open
        return message.train_seq + (not ended)

    def _merge(self, unit: int, into: int, shift_s: float) -> None:
        del self.units[unit]
        self._open |= {key: (time_s + shift_s, into) for key, (time_s, of) in self._open.items() if of == unit}
        moved = [time_s + shift_s for time_s in self._final.pop(unit, [])]
        self._final[into] = sorted(self._final.get(into, []) + moved)

    def _settle(self, final_s: float) -> list[tuple[float, int]]:
        self.final_s = max(self.final_s, final_s)
        now_final = sorted(
            self._open.pop(key) for key in [k for k, (time_s, _) in self._open.items() if time_s < final_s]
        )
        for time_s, unit in now_final:
            self._final.setdefault(unit, []).append(time_s)
        for times in self._final.values() if self._keep_s is not None else ():
            del times[: bisect.bisect_left(times, final_s - (self._keep_s or 0))]
        return now_final
