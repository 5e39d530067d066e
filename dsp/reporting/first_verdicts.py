"""From the live classifier's verdicts to the event that announces them."""

import math

import numpy as np

from ..arrays import F32, I64, Records, Tape
from ..decomposition.classify.live import WAVEFORM_REACH
from ..decomposition.layout import Layout
from ..decomposition.trains.ledger import VERDICT, name_table, write_verdicts
from ..events import POTENTIAL, Potentials
from ..kernels import live_kernel


@live_kernel
def _samples_for(working: int, clock: tuple) -> int:
    """The samples of the source that must have come for so many of the working signal."""
    _, rate_hz, working_hz, look_ahead, tick = clock
    return math.ceil((working * rate_hz / working_hz + look_ahead + 1) / tick) * tick


@live_kernel
def _describe(
    spikes: Records,
    names: I64,
    next_id: int,
    clock: tuple,
    wide: F32,
    start: int,
    shown: Records,
    rows: Records,
    waves: F32,
) -> None:
    origin, rate_hz, working_hz, _, _ = clock
    ratio, half = rate_hz / working_hz, waves.shape[1] // 2
    write_verdicts(spikes, names, shown)
    for k in range(len(spikes)):
        spike, row = spikes[k], rows[k]
        if spike["drowned"]:  # a spasm may have begun, which only the review can tell
            shown[k]["unit"] = shown[k]["certainty"] = 0
        shown[k]["id"] = row["id"] = next_id + 2 * k
        row["unit"], row["certainty"] = shown[k]["unit"], shown[k]["certainty"]
        row["time_s"] = origin / rate_hz + spike["position"] / working_hz
        needed = _samples_for(spike["decided"], clock)
        row["published_s"] = (origin + min(needed, start + len(wide))) / rate_hz
        first = round(spike["position"] * ratio) - half - start
        for t in range(max(0, -first), min(waves.shape[1], len(wide) - first)):
            for c in range(wide.shape[1]):
                waves[k, t, c] = wide[first + t, c]


class FirstVerdicts:
    def __init__(
        self, layout: Layout, rate_hz: float, origin: int, look_ahead: int, tick: int, next_id: int, waveforms: bool
    ) -> None:
        self._clock = (int(origin), float(rate_hz), layout.rate_hz, look_ahead, tick)
        self._length = waveforms * (2 * int(WAVEFORM_REACH * layout.half * rate_hz / layout.rate_hz) + 1)
        self._names = name_table({})
        self.next_id = next_id + next_id % 2

    def adopt(self, names: dict[int, int]) -> None:
        self._names = name_table(names)

    def samples_for(self, working: int) -> int:
        return _samples_for(working, self._clock)

    def announce(self, spikes: Records, wide: Tape) -> tuple[Potentials, Records]:
        """The event, and the same verdicts for the ledger."""
        count, samples = len(spikes), wide.samples
        shown, rows = np.zeros(count, VERDICT), np.zeros(count, POTENTIAL)
        waves = np.zeros((count, self._length, samples.shape[1]), np.float32)
        _describe(spikes, self._names, self.next_id, self._clock, samples, wide.start, shown, rows, waves)
        self.next_id += 2 * count
        return Potentials(rows, waves if self._length else None), shown
