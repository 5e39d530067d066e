"""A finite simulation held in memory, and the true jitter of its fibre pairs."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .scene import Scene
from .stream import Simulator


class TruePair(NamedTuple):
    unit: int
    ipi_us: float
    mcd_us: float
    blocking_pct: float


def true_pairs(rises_us: dict[int, list[NDArray[np.float64]]]) -> list[TruePair]:
    pairs = []
    for unit, parts in sorted(rises_us.items()):
        rises = np.concatenate(parts)
        for a, b in itertools.combinations(range(rises.shape[1]), 2):
            intervals = rises[:, b] - rises[:, a]
            seen = intervals[np.isfinite(intervals)]
            if len(seen) > 1:
                blocking = 100 * (1 - len(seen) / len(intervals))
                pairs.append(TruePair(unit, float(seen.mean()), float(np.abs(np.diff(seen)).mean()), blocking))
    return pairs


@dataclass(frozen=True, slots=True)
class Recording:
    signal_uv: NDArray[np.float32]  # NaN in gaps
    trains: dict[int, NDArray[np.float64]]
    pairs: list[TruePair]
    spasms: list[tuple[float, float]]


def simulate(scene: Scene, duration_s: float) -> Recording:
    simulator = Simulator(scene)
    seconds = [simulator.next_second() for _ in range(math.ceil(duration_s))]
    signal = np.concatenate([s.counts * (np.nan if s.lost else 1000 / scene.counts_per_mv) for s in seconds])
    trains: dict[int, list[float]] = {}
    rises: dict[int, list[NDArray[np.float64]]] = {}
    for second in seconds:
        for time_s, unit in second.firings:
            if time_s < duration_s:
                trains.setdefault(unit, []).append(time_s)
        for unit, part in second.rises_us.items():
            rises.setdefault(unit, []).append(part)
    return Recording(
        signal[: round(duration_s * scene.rate_hz)].astype(np.float32),
        {unit: np.array(times) for unit, times in sorted(trains.items())},
        true_pairs(rises),
        [spasm for second in seconds for spasm in second.spasms],
    )
