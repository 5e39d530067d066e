"""A stimulator: its artefact, and the fibres or the whole muscle that answer it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .fibre import fibre_potential, low_pass
from .scene import Scene

STEP_MS = 0.004
_MS = np.arange(10_000) * STEP_MS
_LEAD_MS = 1.0  # of each wave, before the stimulus
_FIRST_S, _PAUSE_S = 1.0, 5.0
_FALL_STIMULI = 1.0  # the time constant of a decrement
_Floats = NDArray[np.float64]


def _artefact(scene: Scene) -> _Floats:
    ms = _MS - _LEAD_MS
    pulse = (ms >= 0) & (ms < 0.2 + 0.3 * (scene.electrode == "surface"))
    tail = np.where(ms >= 0.2, 0.15 * np.exp(-ms.clip(0) / 5), 0)
    return low_pass(-2000 * (pulse - tail), 0.3 * scene.rate_hz, STEP_MS)


def _spike(scene: Scene, latency_ms: float) -> _Floats:
    wave = low_pass(fibre_potential(0.15, 8, 4, STEP_MS, len(_MS)), 0.3 * scene.rate_hz, STEP_MS)
    edge_ms = STEP_MS * np.abs(np.diff(wave)).argmax()
    return np.interp(_MS - _LEAD_MS - latency_ms + edge_ms, _MS, wave, 0, 0)


def _m_wave(scene: Scene) -> _Floats:
    phase = ((_MS - _LEAD_MS - 4) / 14).clip(0, 1)
    wave = -np.sin(2 * np.pi * phase) * np.sin(np.pi * phase)
    return scene.m_wave_uv * wave / np.ptp(wave)


class Stimulator:
    def __init__(self, scene: Scene, rng: np.random.Generator) -> None:
        self._scene, self._rng = scene, rng
        answers = [_m_wave(scene)] if scene.m_wave_uv else [_spike(scene, ms) for ms in scene.latencies_ms]
        self.waves = np.repeat(np.array([_artefact(scene), *answers])[:, None], scene.channels, axis=1)

    def stimuli(self) -> Iterator[tuple[float, int]]:
        """The time at which each one's waves begin, and its place in its train."""
        scene = self._scene
        for k in itertools.count():
            train, place = divmod(k, scene.train_stimuli) if scene.train_stimuli else (0, k)
            yield _FIRST_S + k / scene.stimulus_hz + train * _PAUSE_S - _LEAD_MS / 1000, place

    def answers(self, places: _Floats) -> tuple[_Floats, _Floats]:
        """The delay in seconds and the size of each wave, shaped (stimuli, waves). Only the last fibre blocks."""
        scene, shape = self._scene, (len(places), len(self.waves))
        delays_s, sizes = np.zeros(shape), np.ones(shape)
        if scene.m_wave_uv:
            sizes[:, 1] -= scene.decrement * (1 - np.exp(-places / _FALL_STIMULI)) / (1 - math.exp(-4 / _FALL_STIMULI))
        elif scene.latencies_ms:
            delays_s[:, 1:] = self._rng.normal(0, scene.jitter_us * math.sqrt(math.pi) / 2e6, delays_s[:, 1:].shape)
            delays_s[:, -1] += scene.axon_reflex_ms / 1000 * (self._rng.random(len(places)) < 0.3)
            sizes[:, -1] = self._rng.random(len(places)) >= scene.blocking
        return delays_s, sizes
