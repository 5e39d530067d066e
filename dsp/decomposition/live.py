"""The first look: classify each potential as soon as its last sample has come."""

from dataclasses import dataclass

import numpy as np

from ..arrays import F32, Records, Tape
from ..conditioning.whiten import TAPS, Whitener
from ..kernels import LANES
from .classify import Memory, classify
from .fit import make_workspace
from .layout import Layout
from .ledger import join_records
from .model import NO_UNIT, SPIKE, Model

_UNREST_S = 0.1
WAVEFORM_REACH = 0.7  # of half a window: a verdict waits for at least this much of its potential


@dataclass(frozen=True, slots=True)
class Knowledge:
    """What a review hands to the live classifier."""

    whitener: Whitener
    model: Model
    keys: tuple[int, ...]
    names: dict[int, int]  # template key to published unit
    latest: tuple[float, ...]  # each template's last known discharge


class LiveClassifier:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._context = np.zeros((TAPS, layout.channels), np.float32)
        self._residual = Tape(layout.channels)
        self._cursor = 0
        self._out = np.zeros(2048, SPIKE)
        self._recent = np.zeros((0, 2))
        self._unrest = np.array([0.0, layout.preset.spasms * layout.cell / layout.samples(_UNREST_S)])
        self.knowledge: Knowledge | None = None

    def adopt(self, knowledge: Knowledge) -> None:
        seen = dict(zip(self.knowledge.keys, self._recent.tolist(), strict=True)) if self.knowledge else {}
        recent = [
            np.maximum(seen.get(key, -np.inf), [last] * 2)
            for key, last in zip(knowledge.keys, knowledge.latest, strict=True)
        ]
        self._recent = np.array(recent, np.float64).reshape(-1, 2)
        model, layout = knowledge.model, self._layout
        after = max(model.after, int(WAVEFORM_REACH * layout.half))
        cells = (layout.samples(layout.preset.wait_ms / 1000) - after) // layout.cell - 3
        guard = max(1, min(model.guard, 2 * cells // 3))
        self._model = model._replace(after=after, guard=guard, segment=min(model.segment, max(2, cells - guard)))
        self._work = make_workspace(self._model)
        self._keys = np.array([*knowledge.keys, NO_UNIT])
        self._memory = Memory(
            self._recent, np.zeros(0, SPIKE), np.zeros(len(recent) + 1, np.int64), self._unrest, False
        )
        self.knowledge = knowledge

    def process(self, block: F32) -> Records:
        """Discharges that these samples of the working signal decide, in the order decided."""
        signal = np.concatenate([self._context, block])
        self._context = signal[-TAPS:]
        residual, found = self._residual, [self._out[:0]]
        if self.knowledge is None:
            residual.append(np.zeros_like(block))
            self._cursor = residual.end
        else:
            residual.append(self.knowledge.whitener.apply(signal))
            count = len(self._out)
            while count > len(self._out) // 2:
                self._cursor, count = classify(
                    self._model,
                    self._work,
                    self._memory,
                    residual.samples,
                    residual.start,
                    self._cursor,
                    residual.end,
                    self._out,
                )
                if count:
                    spikes = join_records(self._out[:count])
                    spikes["key"] = self._keys[spikes["owner"]]
                    found.append(spikes)
        residual.forget_before((self._cursor - self._layout.margin) // LANES * LANES)
        return join_records(*found) if len(found) > 1 else found[0]
