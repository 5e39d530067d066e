"""The first look: classify each potential as soon as its last sample has come."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import F32, Records, Tape, join_records
from ...conditioning.whiten import TAPS, Whitener
from ...lanes import LANES
from ..layout import Layout
from .model import SPIKE, Model
from .search import load_search
from .stream import BACKGROUND, classify
from .verdict import NOISE_ENERGY
from .workspace import SPARE_CELLS, Workspace

_FOLLOW_S = 0.05  # in which the background's variance can grow or shrink by a factor of e
_BATCH = 512  # verdicts
_GUARD_SHARE = 2 / 3  # of the time that a verdict may wait, the most that is spent looking past its segment
_TRIMMED = 8  # margins of signal pile up before the tapes are cut back, as that takes time
WAVEFORM_REACH = 0.7  # of half a window: a verdict waits for at least this much of its potential


@dataclass(frozen=True, slots=True)
class Knowledge:
    """What a review hands to the live classifier."""

    whitener: Whitener
    model: Model
    keys: tuple[int, ...]  # of the units, in the order of the model's rhythms
    names: dict[int, int]  # unit key to published number
    latest: tuple[float, ...]  # each unit's last known discharge
    heard: float = 1.0  # the share of the leads that are on
    least_level: float = 1.0  # of the background's variance


class Batch(NamedTuple):
    """Verdicts, with a fitted wave for each, as one filter whitened them."""

    spikes: Records
    waves: F32
    whitener: Whitener


class LiveClassifier:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._context = np.zeros((TAPS, layout.channels), np.float32)
        self._silence = Whitener(np.zeros(0), np.zeros_like(self._context))  # until the noise is known
        self._residual, self._whole = Tape(layout.channels), Tape(layout.channels)
        self._work = Workspace(layout)
        self._cursor = 0
        self.needed = 0  # there can be no verdict before so many samples have come
        self._out = np.zeros(_BATCH, SPIKE)
        self._out_bytes = self._out.view(np.uint8)
        self._waves = np.zeros((_BATCH, layout.wave_size), np.float32)
        self._recent = np.zeros((0, 2))
        step = math.exp(layout.cell / layout.samples(_FOLLOW_S)) if layout.preset.unsteady else 1.0
        self._background = np.array([(1.0, 1.0, step, NOISE_ENERGY)], BACKGROUND)
        self.knowledge: Knowledge | None = None

    def adopt(self, knowledge: Knowledge) -> None:
        # The background must have followed the same cells under the old knowledge, however the blocks fell.
        self.needed = 0
        self.process(self._context[:0])
        seen = dict(zip(self.knowledge.keys, self._recent.tolist(), strict=True)) if self.knowledge else {}
        recent = [
            [max(time, last) for time in seen.get(key, (last, last))]
            for key, last in zip(knowledge.keys, knowledge.latest, strict=True)
        ]
        self._recent = np.array(recent, np.float64).reshape(-1, 2)
        load_search()
        self._work.load(knowledge.model)
        work, layout = self._work.fields, self._layout
        work["after"] = after = max(work["after"], int(WAVEFORM_REACH * layout.half))
        cells = (layout.samples(layout.preset.wait_ms / 1000) - after) // layout.cell - SPARE_CELLS
        work["guard"] = guard = max(1, min(work["guard"], int(_GUARD_SHARE * cells)))
        work["segment"] = min(layout.segment, max(2, cells - guard))
        if layout.preset.unsteady:
            self._background["energy"] = NOISE_ENERGY * knowledge.heard
            self._work.hear(knowledge.heard)
            self._background["least"] = work["least_level"] = knowledge.least_level
        self.knowledge, self.needed = knowledge, 0

    def process(self, block: F32) -> Batch | None:
        """Discharges that these samples of the working signal decide, in the order decided."""
        residual, whole, spikes, waves = self._residual, self._whole, [], []
        whitened = (self.knowledge.whitener if self.knowledge else self._silence).continued(self._context, block)
        residual.append(whitened)
        whole.append(whitened)
        if self.knowledge is None:
            self._cursor = residual.end
        count = _BATCH
        while self.knowledge and count > _BATCH // 2 and residual.end >= self.needed:
            self._cursor, count, self.needed = classify(
                self._work.state,
                self._recent,
                self._background,
                residual.samples,
                whole.samples,
                residual.start,
                self._cursor,
                self._out,
                self._waves,
            )
            if count:
                spikes.append(self._out_bytes[: count * SPIKE.itemsize].copy().view(SPIKE))  # records copy slowly
                waves.append(self._waves[:count].copy())
        if self._cursor - residual.start > _TRIMMED * self._layout.margin:
            for tape in (residual, whole):
                tape.forget_before((self._cursor - self._layout.margin) // LANES * LANES)
        if not spikes or self.knowledge is None:
            return None
        if len(spikes) > 1:
            return Batch(join_records(*spikes), np.concatenate(waves), self.knowledge.whitener)
        return Batch(spikes[0], waves[0], self.knowledge.whitener)
