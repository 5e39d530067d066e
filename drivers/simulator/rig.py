"""A laboratory's rig: several simulated muscles side by side, and the force that they make together."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..source import Channel, SourceInfo
from .scene import SURFACE, Scene
from .schedule import force_at
from .stream import Second, Simulator

RAMP = (30.0, 8.0, 4.0, 5.0)
MUSCLE = replace(
    SURFACE, rate_hz=2048, counts_per_mv=1966, bits=16, leads=4, units=5, sporadic_units=0, doublets=0, ramp=RAMP
)
_COUNTS_A_PERCENT = 100
_UNSTEADY_PCT = 0.1
_LABELS_A_MUSCLE = 100


def two_muscles(scene: Scene) -> dict[str, Scene]:
    return {"VL": scene, "VM": replace(scene, seed=scene.seed + 1)}


class Rig:
    def __init__(self, muscles: Mapping[str, Scene]) -> None:
        """They share the rate and the ramp of the first."""
        self._muscles = muscles
        self._simulators = [Simulator(scene) for scene in muscles.values()]
        self._first = self._simulators[0].scene
        self._rng, self._position = np.random.default_rng(self._first.seed), 0

    def describe(self, name: str) -> SourceInfo:
        emg = [
            Channel(f"{muscle}{lead + 1}", scene.counts_per_mv, 0, True, group=muscle)
            for muscle, scene in self._muscles.items()
            for lead in range(scene.channels)
        ]
        force = Channel("force", _COUNTS_A_PERCENT, role="force", unit="%MVC")
        return SourceInfo(name, float(self._first.rate_hz), (*emg, force), self._first.electrode)

    def next_second(self) -> Second:
        seconds = [simulator.next_second() for simulator in self._simulators]
        count = len(seconds[0].counts)
        force = force_at(self._first, (self._position + np.arange(count)) / self._first.rate_hz)
        force = np.round(_COUNTS_A_PERCENT * self._rng.normal(force, _UNSTEADY_PCT)).astype(np.int16)
        self._position += count
        firings = [(t, k * _LABELS_A_MUSCLE + unit) for k, each in enumerate(seconds) for t, unit in each.firings]
        return Second(np.column_stack([*(each.counts for each in seconds), force]), firings=sorted(firings))
