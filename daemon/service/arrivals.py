"""When each sample came, for the stored signal's wall times and each message's age."""

import bisect
import time

_KEPT = 4096  # blocks. An older sample is timed from the oldest of them


class Arrivals:
    def __init__(self, pace: float) -> None:
        """`pace` is the seconds of signal that come in one second."""
        self._pace = pace
        self._blocks: list[tuple[float, float]] = []  # the stream time of each one's end, and when it came

    def note(self, end_s: float, wall_s: float) -> None:
        if len(self._blocks) >= 2 * _KEPT:
            self._blocks = self._blocks[_KEPT:]  # a new list, as another thread may be reading the old
        self._blocks.append((end_s, wall_s))

    def wall_s(self, time_s: float) -> float:
        """When the sample at a stream time was taken, which is before the rest of its block came."""
        if not (blocks := self._blocks):
            return time.time()
        end_s, wall_s = blocks[min(bisect.bisect_left(blocks, (time_s,)), len(blocks) - 1)]
        return wall_s - (end_s - time_s) / self._pace

    def age_s(self, time_s: float) -> float:
        return max(0.0, time.time() - self.wall_s(time_s))
