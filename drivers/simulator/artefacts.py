"""What reaches the electrodes from outside the muscle. Each wave is in µV at some times, a column a channel."""

import math

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
# The P, Q, R, S and T waves, as an amplifier's high-pass leaves them: time, width, and size on each lead.
_HEARTBEAT = (
    (-0.160, 0.025, 0.04, 0.02),
    (-0.024, 0.008, -0.12, -0.05),
    (0.000, 0.009, 0.60, 0.25),
    (0.026, 0.012, -0.40, -0.35),
    (0.270, 0.045, 0.05, 0.04),
)
_BREATH_HZ = 0.25
_POP_S = 0.016
_SLIP_SPIKES = 6


def heartbeats(start_s: float, end_s: float, rate_hz: float) -> _Floats:
    """The R waves about a stretch. The heart speeds and slows with each breath."""
    even = np.arange(math.floor(start_s * rate_hz) - 1, math.ceil(end_s * rate_hz) + 2) / rate_hz + 0.3
    return even + 0.04 * np.sin(2 * math.pi * _BREATH_HZ * even)


def heart(times: _Floats, size_uv: float, rate_hz: float) -> _Floats:
    beats = heartbeats(times[0], times[-1], rate_hz)
    sizes, since = size_uv * (1 + 0.08 * np.cos(2 * math.pi * _BREATH_HZ * beats)), times[:, None] - beats
    waves = (np.outer(np.exp(-(((since - at) / width) ** 2) / 2) @ sizes, leads) for at, width, *leads in _HEARTBEAT)
    return np.sum(list(waves), axis=0)


def cable(times: _Floats, start: float, end: float) -> _Floats:
    phase = np.clip((times - start) / (end - start), 0, 1)
    return (2000 * np.sin(np.pi * phase) ** 2 * np.sin(4 * np.pi * phase))[:, None]


def phone(times: _Floats, start: float, end: float) -> _Floats:
    pulses = np.exp(-((((times * 216.7) % 1 - 0.5) / 0.07) ** 2) / 2)
    return (150 * (pulses - 0.175) * ((times >= start) & (times < end)))[:, None]


def _own_chance(start: float) -> np.random.Generator:
    """The same for each second that an episode spans."""
    return np.random.default_rng(round(1e6 * start))


def pop(times: _Floats, start: float, end: float) -> _Floats:
    rng = _own_chance(start)
    wave = np.exp(-np.maximum(times - start, 0) / _POP_S) * (times >= start) * (times < end)
    return np.outer(wave, np.eye(2)[rng.integers(2)]) * rng.uniform(100, 450) * rng.choice([-1, 1])


def slip(times: _Floats, start: float, end: float) -> _Floats:
    """A slow swing, and on it some spikes of one shape that could pass for a unit's."""
    rng, phase = _own_chance(start), np.clip((times - start) / (end - start), 0, 1)
    swing = np.sin(2 * np.pi * np.outer(times, rng.uniform(2, 9, 4)) + rng.uniform(0, 7, 4)).sum(axis=1)
    near = (times[:, None] - start - (end - start) * rng.uniform(0.2, 0.8, _SLIP_SPIKES)) / 0.002
    spikes = ((1 - near**2) * np.exp(-np.minimum(near**2, 100) / 2)).sum(axis=1)
    return np.outer(80 * swing * np.sin(np.pi * phase) + 200 * spikes, [1, 0.1])


WAVES = {"artifact": cable, "phone": phone, "pop": pop, "slip": slip}
