"""Spikes that come at one phase of the mains, as a dimmer's or a rectifier's do. No motor unit keeps such time."""

import numpy as np

from ..arrays import F32
from ..events import Notice

_LOOK_S, _EVERY_S = 0.4, 2.0  # a mains that is 0.05 Hz off slips by 0.4 ms in one look
_PHASES = 10  # of a cycle
_STANDS_OUT = 2.0  # times the median step of the same cycle. Plain hum reaches 1.4
_SHARE = 0.75  # of the cycles. A MUAP may hide the spike in the others
_LOOKS = 2  # in a row, before the user is told
_QUIET_LOOKS = 30  # in a row, before they may be told again


def _is_locked(samples: F32, rate_hz: float, mains_hz: float) -> bool:
    """Whether most cycles have a large step at the same phase."""
    cycles = round(_LOOK_S * mains_hz)
    edges = np.arange(cycles * _PHASES) * (rate_hz / mains_hz / _PHASES)
    largest = np.maximum.reduceat(np.abs(np.diff(samples, axis=0)), edges.astype(int))
    # With its neighbour, since a spike may lie on the edge between two phases.
    largest = np.maximum(largest, np.roll(largest, 1, axis=0)).reshape(cycles, _PHASES, -1)
    usual = np.sort(largest, axis=1)[:, [_PHASES // 2 - 1]]
    stands_out = (largest > _STANDS_OUT * usual) & (usual > 0)
    return bool(stands_out.mean(axis=0).max() >= _SHARE)


class MainsSpikeMonitor:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position = rate_hz, start
        self._every = round(_EVERY_S * rate_hz)
        self._look = np.zeros((round(_LOOK_S * rate_hz) + 1, channels), np.float32)
        self._in_a_row = {50.0: 0, 60.0: 0}
        self._quiet = _QUIET_LOOKS

    def process(self, block: F32) -> list[Notice]:
        """`block` has had its hum removed."""
        notices: list[Notice] = []
        while len(block):
            at, size = self._position % self._every, len(self._look)
            count = min(len(block), (size if at < size else self._every) - at)
            if at < size:
                self._look[at : at + count] = block[:count]
            self._position, block = self._position + count, block[count:]
            if at + count == size:
                notices += self._judge()
        return notices

    def _judge(self) -> list[Notice]:
        for mains_hz, looks in self._in_a_row.items():
            self._in_a_row[mains_hz] = looks + 1 if _is_locked(self._look, self._rate_hz, mains_hz) else 0
        mains_hz = max(self._in_a_row, key=self._in_a_row.__getitem__)
        locked, news = self._in_a_row[mains_hz] >= _LOOKS, self._quiet >= _QUIET_LOOKS
        self._quiet = 0 if locked else self._quiet + 1
        text = (
            f"Spikes locked to the {mains_hz:g} Hz mains overlap the MUAPs, so units may be missed or not valid. "
            "Switch off dimmers, lamps and chargers nearby, and check the ground electrode."
        )
        return [Notice("warning", self._position / self._rate_hz, text=text)] * (locked and news)
