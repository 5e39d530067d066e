"""Activity under a needle that is no voluntary motor unit."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .muscle import MotorUnit, needle_unit
from .scene import Scene, Spontaneous

_Discharges = Iterator[tuple[float, float]]  # times and sizes


def _drawn(like: MotorUnit, wave: np.ndarray) -> MotorUnit:
    return MotorUnit(wave[None, None], wave[None, None], like.step_ms, np.zeros(0), 4.0)


def shape_of(kind: Spontaneous, scene: Scene, rng: np.random.Generator) -> MotorUnit:
    """Positive is as recorded: a fibre's spike is mostly negative."""
    if kind in ("fasciculation", "myokymic"):
        unit = needle_unit(replace(scene, near_fibres=(3, 5), separation_ms=(0.6, 1.6), drift=0), rng, False)
        return replace(unit, waves=2 * unit.waves, drifted=2 * unit.waves)
    fibres = (3, 5) if kind == "complex_repetitive" else (1, 1)
    unit = needle_unit(replace(scene, near_fibres=fibres, separation_ms=(2, 3), drift=0), rng, False)
    wave, ms = unit.waves[: len(unit.rises_ms), 0].sum(axis=0), np.arange(4500) * unit.step_ms - 4
    if kind == "positive_wave":
        edge = 1 / (1 + np.exp(-np.clip(ms / rng.uniform(0.06, 0.12), -50, 50)))
        wave = edge * (np.exp(-ms.clip(0) / rng.uniform(2, 4)) - 0.25 * np.sin(np.pi * ms.clip(0, 28) / 28) ** 2)
    elif kind == "interference":
        wave = np.exp(-((ms / 0.15) ** 2)) * ms
    elif kind == "end_plate":
        wave = np.exp(-((ms / 0.5) ** 2)) * ms
    elif kind == "needle_movement":
        noise = np.convolve(rng.normal(size=11_000), np.hanning(120), "same")
        wave = (noise / noise.std() + 5) * np.hanning(len(noise))
        return _drawn(unit, wave * 300)
    sizes = (80, 200) if kind in ("fibrillation", "end_plate") else (150, 400)
    return _drawn(unit, wave * rng.uniform(*sizes) / np.ptp(wave))


def _steady(rng: np.random.Generator, time_s: float, rate_hz: float, wobble: float, slowing: float) -> _Discharges:
    while True:
        yield time_s, 1.0
        rate_hz *= 1 - slowing / rate_hz
        time_s += rng.normal(1, wobble) / rate_hz


def _myotonic(rng: np.random.Generator, time_s: float) -> _Discharges:
    period_s, low_hz = rng.uniform(3, 6), rng.uniform(22, 35)
    while True:
        swell = (1 - math.cos(2 * math.pi * time_s / period_s)) / 2
        yield time_s, 0.55 + 0.45 * swell
        time_s += rng.normal(1, 0.005) / (low_hz * (1 + swell))


def _myokymic(rng: np.random.Generator, time_s: float) -> _Discharges:
    period_s, interval_s, count = rng.uniform(0.7, 1.5), rng.uniform(0.02, 0.05), int(rng.integers(3, 7))
    while True:
        yield from ((time_s + interval_s * (k + rng.normal(0, 0.05)), 1.0) for k in range(count))
        time_s += period_s * rng.normal(1, 0.05)


def discharges_of(kind: Spontaneous, rng: np.random.Generator, start_s: float) -> _Discharges:
    start_s += rng.uniform(0.1, 0.6)
    match kind:
        case "fibrillation" | "positive_wave":
            return _steady(rng, start_s, math.exp(rng.uniform(0, math.log(12))), 0.006, 0.008)
        case "complex_repetitive":
            return _steady(rng, start_s, rng.uniform(8, 45), 0.004, 0)
        case "interference":
            return _steady(rng, start_s, rng.uniform(10, 40), 0, 0)
        case "myotonic":
            return _myotonic(rng, start_s)
        case "myokymic":
            return _myokymic(rng, start_s)
    least_s, mean_s = {"fasciculation": (0.6, 3.0), "end_plate": (0.01, 0.06), "needle_movement": (0.05, 1.0)}[kind]
    times = itertools.accumulate((least_s + rng.exponential(mean_s) for _ in itertools.count()), initial=start_s + 1)
    return ((time_s, rng.uniform(-1.5, 1.5) if kind == "needle_movement" else 1.0) for time_s in times)
