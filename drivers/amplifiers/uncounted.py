"""Finding losses in a stream that has no counter: as zeros in a channel, and as frames that never came."""

import numpy as np

from ..device import Break
from ..dropouts import LIVE_PATIENCE_S

_SHORTEST = 4  # zeros in a row, which a sensor's own noise rules out
_LATE_S = 0.03
_CATCH_UP_S = 0.4  # in which a sender that was only late makes up some of it
_DRIFT = 0.001  # the most that two clocks differ
_QUEUE_S = 0.25
_DROPPED = "samples did not arrive"


class ZeroRuns:
    """A sensor that is out of reach gives zeros, which become NaN. If they last, they are a lead that is off."""

    def __init__(self, width: int, rate_hz: float) -> None:
        self._longest = LIVE_PATIENCE_S * rate_hz
        self._held = np.zeros((0, width))  # the last rows, whose zeros may begin a run
        self._run = np.zeros(width, int)  # the zeros just before them

    def take(self, rows: np.ndarray) -> np.ndarray:
        rows = np.concatenate([self._held, rows])
        ready = max(0, len(rows) - _SHORTEST + 1)
        index = np.arange(len(rows))[:, None]
        runs = index - np.maximum.accumulate(np.where(rows == 0, -1 - self._run, index))  # the zeros up to each row
        lasting = np.any([runs[k : ready + k] >= _SHORTEST for k in range(_SHORTEST)], axis=0)
        lost = lasting & (runs[:ready] > 0) & (runs[:ready] <= self._longest)
        self._held, self._run = rows[ready:], runs[ready - 1] if ready else self._run
        return np.where(lost, np.nan, rows[:ready])

    def flush(self) -> np.ndarray:
        rows = self.take(np.ones((_SHORTEST - 1, len(self._run))))
        self._held = self._held[:0]
        return rows


class Punctuality:
    """Frames that are late and stay late have had some dropped before them. They are held until that is known."""

    def __init__(self, rate_hz: float, frame_s: float) -> None:
        self._rate_hz, self._frame_s = rate_hz, frame_s
        self._due = np.inf  # when the next row would come from a punctual sender
        self._held: list[tuple[float, np.ndarray]] = []  # each with how late it was
        self._changed = 0.0  # when the sender last made up time, or fell further behind

    def take(self, rows: np.ndarray, now: float) -> list[np.ndarray | Break]:
        if not len(rows):
            return []
        self._due = min(now, self._due + (1 + _DRIFT) * len(rows) / self._rate_hz)
        late_s, before_s = now - self._due, [late_s for late_s, _ in self._held]
        if not before_s or not min(before_s) - self._frame_s <= late_s <= max(before_s) + _LATE_S:
            self._changed = now
        if late_s >= _LATE_S and now - self._changed < _CATCH_UP_S:
            self._held.append((late_s, rows))
            return []
        held, self._held = [*self._held, (late_s, rows)], []
        pieces: list[np.ndarray | Break] = [each for _, each in held]
        lost_s = 0.0 if late_s < _LATE_S else min(late_s, float(np.median(before_s)))
        lost_s = round(lost_s / self._frame_s) * self._frame_s
        self._due += lost_s
        # Rows that had queued, or were less late, were sent before the loss. The first that are fresh came after it.
        queue = _QUEUE_S * self._rate_hz
        fresh = (k for k, (s, each) in enumerate(held) if abs(s - lost_s) < _LATE_S and len(each) < queue)
        pieces.insert(next(fresh, len(held)) if lost_s else 0, Break(_DROPPED, round(lost_s * self._rate_hz)))
        return pieces
