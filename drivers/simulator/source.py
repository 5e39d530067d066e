"""The simulator as a source."""

from collections.abc import Iterator
from dataclasses import replace
from threading import Event

import numpy as np

from ...errors import UserError
from ..selection import Choice, select, selected
from ..source import Channel, Gap, Piece, Source, SourceInfo, SourceOptions
from .rig import MUSCLE, Rig, two_muscles
from .scene import SCENES, Scene
from .stream import Simulator

KINDS = SCENES | {"lab": MUSCLE}


def simulator_of(scene: Scene) -> Simulator | Rig:
    return Rig(two_muscles(scene)) if scene.ramp else Simulator(scene)


def describe_scene(name: str, scene: Scene) -> SourceInfo:
    if scene.ramp:
        return Rig(two_muscles(scene)).describe(name)
    names = ("EMG",) if scene.channels == 1 else ("distal", "proximal")
    channels = tuple(Channel(name, scene.counts_per_mv, 0, True) for name in names)
    return SourceInfo(name, float(scene.rate_hz), channels, scene.electrode)


class SimulatedSource(Source):
    def __init__(self, name: str, options: SourceOptions) -> None:
        if name not in KINDS:
            raise UserError(f"There is no simulator sim:{name}. Choose from {', '.join('sim:' + s for s in KINDS)}.")
        self._scene = replace(KINDS[name], rate_hz=options.rate_hz or KINDS[name].rate_hz)
        if self._scene.ramp and options.ramp:
            self._scene = replace(self._scene, ramp=options.ramp)
        info = describe_scene(f"sim:{name}", self._scene)
        stated = [Choice(k, channel.role, channel.group) for k, channel in enumerate(info.channels)]
        choices = select(info.name, [channel.name for channel in info.channels], options, stated=stated)
        self._columns, self._info = [choice.column for choice in choices], selected(info, choices, options.gain)

    def describe(self, stop: Event) -> SourceInfo:
        return self._info

    def pieces(self, stop: Event) -> Iterator[Piece]:
        simulator = simulator_of(self._scene)
        while not stop.is_set():
            second = simulator.next_second()
            counts = second.counts[:, self._columns].astype(np.int32)
            yield Gap(len(counts), "a simulated loss") if second.lost else counts
