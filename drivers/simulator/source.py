"""The simulator as a source."""

from collections.abc import Iterator
from dataclasses import replace
from threading import Event

import numpy as np

from ...errors import UserError
from ..source import Channel, Gap, Piece, Source, SourceInfo, SourceOptions, choose_channels, with_gain, with_trigger
from .scene import SCENES, Scene
from .stream import Simulator


def describe_scene(name: str, scene: Scene) -> SourceInfo:
    names = ("EMG",) if scene.channels == 1 else ("distal", "proximal")
    channels = tuple(Channel(name, scene.counts_per_mv, 0, True) for name in names)
    return SourceInfo(name, float(scene.rate_hz), channels, scene.electrode)


class SimulatedSource(Source):
    def __init__(self, name: str, options: SourceOptions) -> None:
        if name not in SCENES:
            raise UserError(f"There is no simulator sim:{name}. Choose from {', '.join('sim:' + s for s in SCENES)}.")
        self._scene = replace(SCENES[name], rate_hz=options.rate_hz or SCENES[name].rate_hz)
        info = describe_scene(f"sim:{name}", self._scene)
        names = [channel.name for channel in info.channels]
        chosen = choose_channels(info.name, names, options.channels)
        self._columns = with_trigger(info.name, names, chosen, options.trigger)
        self._info = with_gain(replace(info, channels=tuple(info.channels[k] for k in self._columns)), options.gain)

    def describe(self, stop: Event) -> SourceInfo:
        return self._info

    def pieces(self, stop: Event) -> Iterator[Piece]:
        simulator = Simulator(self._scene)
        while not stop.is_set():
            second = simulator.next_second()
            counts = second.counts[:, self._columns].astype(np.int32)
            yield Gap(len(counts), "a simulated loss") if second.lost else counts
