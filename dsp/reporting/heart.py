"""The heart's train, told of as a unit's is."""

import numpy as np

from ..arrays import Tape
from ..artefacts.heart import INTERVALS_S, Heart
from ..decomposition.layout import Layout
from ..events import UnitState, UnitUpdate
from ..metrics.average import REACH_S, Neighbours, TemplateAverage
from ..metrics.firing import firing_measures
from ..metrics.kinds import DESCRIPTIONS, train_measures
from ..settings import Settings

_NO_NEIGHBOURS = Neighbours(np.zeros(0), np.zeros(0, np.int64), np.zeros((1, 1, 1), np.float32))
_AVERAGED = 8  # beats of each update
_SILENT_S = 5 * INTERVALS_S[1]


class HeartReporter:
    def __init__(self, heart: Heart, layout: Layout, rate_hz: float, settings: Settings) -> None:
        self._heart, self._layout, self._rate_hz, self._interim = heart, layout, rate_hz, settings.interim
        self._average = TemplateAverage(rate_hz, layout.channels, settings.calibrated)
        self._measured = -np.inf
        self._state: UnitState | None = None

    def report(self, wide: Tape, now_s: float, site: int, last: bool) -> list[UnitUpdate]:
        heart, reach = self._heart, round(REACH_S * self._rate_hz)
        if heart.id is None or not len(heart.beats):
            return []
        beats_s = heart.beats / self._layout.rate_hz
        fresh = beats_s[beats_s > self._measured][-_AVERAGED:] * self._rate_hz
        self._measured = beats_s[-1]
        if len(fresh):
            start, seen = int(fresh[0]) - reach, np.ones((len(fresh), self._layout.channels), bool)
            self._average.add(wide.view(start, int(fresh[-1]) + reach), fresh - start, _NO_NEIGHBOURS, seen)
        active = heart.done / self._layout.rate_hz - beats_s[-1] < _SILENT_S
        if not (last or (self._interim and (active or self._state != "silent"))):
            return []
        self._state = "appeared" if self._state is None else "changed" if active else "silent"
        self._average.update(force=True)
        measures = self._average.measures | firing_measures(beats_s[-101:]) | train_measures(beats_s)
        reason = f"{DESCRIPTIONS['heart']}, not a motor unit"
        measures["fibre_count"], template = None, self._average.template
        return [UnitUpdate(now_s, heart.id, self._state, site, False, None, reason, measures, template, kind="heart")]
