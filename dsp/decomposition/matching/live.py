"""The first look: assign each MUAP as soon as its last sample has come."""

from typing import NamedTuple

import numpy as np

from ..._kernels.matching import ROWS_A_SEGMENT, match_stream
from ..._kernels.records import CELL, DISCHARGE
from ...arrays import F32, Records, Tape, join_records
from ..layout import Layout
from ..model.whitening import TAPS, Whitener
from .matcher import Matcher, Model

WAVEFORM_REACH = 0.7  # of half a window: an assignment waits for at least this much of its MUAP
_ROWS = 8 * ROWS_A_SEGMENT
_UNTIL_THE_END = np.iinfo(np.int64).max


class Knowledge(NamedTuple):
    """What a model update hands to the live matcher."""

    whitener: Whitener
    model: Model
    names: dict[int, int]  # unit key to published number


class LiveMatcher:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._matcher = layout, Matcher(layout)
        self._matcher.work["effort"] = layout.parameters.live_hypotheses
        self._context = np.zeros((TAPS, layout.channels), np.float32)
        self._residual, self._whole = Tape(layout.channels), Tape(layout.channels)
        self._out = np.zeros(_ROWS, DISCHARGE)
        self._muaps = np.zeros((1, layout.muap_size), np.float32)  # each is subtracted at once, so one slot serves
        self._cursor = 0
        self._knowledge: Knowledge | None = None
        self.needed = 0  # there can be no assignment before so many samples have come

    def adopt(self, knowledge: Knowledge) -> None:
        # The level must have followed the same cells under the old knowledge, however the blocks fell.
        self.needed = 0
        self.process(self._context[:0])
        work, layout, model = self._matcher.work, self._layout, knowledge.model
        if old := self._knowledge:
            trains = self._matcher.trains[: len(old.model.keys)]
            for name in ("previous", "latest"):  # it has seen more of the signal than the update did
                own = dict(zip(old.model.keys, trains[name].tolist(), strict=True))
                times = [
                    max(time, own.get(key, time)) for key, time in zip(model.keys, getattr(model, name), strict=True)
                ]
                model = model._replace(**{name: times})
            model = model._replace(level=float(work["level"])) if old.whitener is knowledge.whitener else model
        self._matcher.load(model)
        work["right"] = max(work["right"], int(WAVEFORM_REACH * layout.half) // CELL)
        cells = layout.ms(layout.parameters.wait_ms) // CELL - work["right"] - 2
        work["guard"] = max(1, min(work["guard"], 2 * cells // 3))
        work["longest"] = min(layout.segment, max(2, cells - work["guard"]))
        self._knowledge, self.needed = knowledge, 0

    def process(self, block: F32) -> Records | None:
        """The discharges that these samples of the working signal decide, in the order decided."""
        residual, whole, found = self._residual, self._whole, []
        signal = np.concatenate([self._context, block])
        self._context = signal[-TAPS:]
        whitened = self._knowledge.whitener.apply(signal) if self._knowledge else np.zeros_like(block)
        residual.append(whitened)
        whole.append(whitened)
        if self._knowledge is None:
            self._cursor = residual.end // CELL * CELL
        full = self._knowledge is not None and residual.end >= self.needed
        while full:
            signals = residual.samples.ravel(), whole.samples.ravel(), residual.start
            self._cursor, count, self.needed = match_stream(
                self._matcher.works, *signals, self._cursor, _UNTIL_THE_END, self._out, self._muaps
            )
            full = count + ROWS_A_SEGMENT > _ROWS
            if count:
                found.append(join_records(self._out[:count]))
                self._out[:count].view(np.uint8)[:] = 0
        for tape in (residual, whole):
            tape.forget_before(self._cursor - self._layout.margin)
        return join_records(*found) if found else None
