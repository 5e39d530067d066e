"""When things happen: discharges, and episodes such as spasms. Both are endless and seeded."""

import itertools
import math
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from .scene import Scene

_Item = TypeVar("_Item", bound=tuple)


class Upcoming(Generic[_Item]):
    """A stream of tuples in order of their first element, taken a stretch at a time."""

    def __init__(self, items: Iterator[_Item]) -> None:
        self._items = items
        self._next = next(items, None)

    def before(self, end_s: float) -> list[_Item]:
        taken = []
        while self._next is not None and self._next[0] < end_s:
            taken.append(self._next)
            self._next = next(self._items, None)
        return taken


def discharges(scene: Scene, rng: np.random.Generator, start_s: float, sporadic: bool) -> Iterator[tuple[float]]:
    rate_hz = math.exp(rng.uniform(*np.log(scene.sporadic_rates_hz if sporadic else scene.rates_hz)))
    time_s, phase = start_s + rng.uniform(0, 1 / rate_hz), rng.uniform(0, 2 * math.pi)
    while True:
        stop_s = time_s + scene.on_off_s * rng.uniform(0.3, 2.5) if scene.on_off_s else math.inf
        while time_s < stop_s:
            if not any(start <= time_s < end for start, end in scene.pauses_s):
                yield (time_s,)
                if scene.doublets and rng.random() < scene.doublets:
                    time_s += rng.uniform(0.006, 0.016)
                    yield (time_s,)
            if sporadic:
                time_s += 0.04 + rng.exponential(1 / rate_hz)
            else:
                effort = 1 + 0.06 * math.sin(phase + time_s / 2)
                time_s += max(0.45, rng.normal(1, scene.interval_cov)) / (rate_hz * effort)
        time_s += rng.exponential(scene.on_off_s)


def bursts(scene: Scene, rng: np.random.Generator, start_s: float) -> Iterator[tuple[float]]:
    """Every unit has the same beat, whose frequency wanders by a few percent, and its own delay within it."""
    rate_hz, delay_s = math.exp(rng.uniform(*np.log(scene.rates_hz))), rng.uniform(0, 0.025)
    for beat in itertools.count(math.ceil(start_s * scene.beat_hz) + 1):
        time_s = (beat + 0.3 * math.sin(beat / 8)) / scene.beat_hz + delay_s + rng.normal(0, 0.006)
        end_s = time_s + scene.burst_s * rng.uniform(0.3, 1)
        while time_s < end_s:
            if not any(start <= time_s < end for start, end in scene.pauses_s):
                yield (time_s,)
            time_s += max(0.45, rng.normal(1, scene.interval_cov)) / rate_hz


_FIRST_PCT, _LAST_PCT = 3.0, 24.0  # of a maximal effort, the thresholds of recruitment


def force_at(scene: Scene, times_s: np.ndarray | float) -> np.ndarray:
    """A rest, and a trapezoid, over and over."""
    peak, rise_s, hold_s, rest_s = scene.ramp or (0, 1, 0, 0)
    corners_s = np.cumsum([rest_s, rise_s, hold_s, rise_s])
    return np.interp(np.mod(times_s, corners_s[-1]), corners_s, [0, peak, peak, 0])


def following_force(scene: Scene, rng: np.random.Generator, rank: float) -> Iterator[tuple[float]]:
    """`rank` is from 0, for the first unit to be recruited, to 1. Each stops at a little less force than it starts."""
    threshold, time_s, (peak, *_) = _FIRST_PCT + rank * (_LAST_PCT - _FIRST_PCT), 0.0, scene.ramp or (0,)
    while threshold < 0.9 * peak:
        start = min(threshold * rng.normal(1, 0.05), 0.95 * peak)
        while force_at(scene, time_s) < start:
            time_s += 0.01
        while (force := float(force_at(scene, time_s))) >= 0.85 * start:
            yield (time_s,)
            time_s += max(0.45, rng.normal(1, scene.interval_cov)) / (8 + 0.3 * (force - start))


def episodes(per_hour: float, length_s: tuple[float, float], rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    end_s = 10.0
    while per_hour:
        start_s = end_s + 2 + rng.exponential(3600 / per_hour)
        end_s = start_s + rng.uniform(*length_s)
        yield start_s, end_s
