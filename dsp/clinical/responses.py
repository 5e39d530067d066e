"""What one muscle's responses add up to. Stimulated fibres are never pooled with voluntary pairs."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from ..events import Decrement, StimulatedJitter, Stimulus
from ..evoked.compound import DIRECT_S
from ..metrics.polarity import rising
from .jitter_limits import JitterLimits
from .jitter_study import Study, study_of

DECREMENT_LIMIT_PCT, INCREMENT_LIMIT_PCT = 10.0, 60.0
_EFFORT_S = (10.0, 60.0)  # between two shocks: room for the effort, and facilitation fades within a minute
_FOOT_MS = 0.5  # of a spike, before its edge
_LEAST_UNITS = 3


class ShockPair(NamedTuple):
    before: Stimulus
    after: Stimulus
    increment_pct: float


class Responses(NamedTuple):
    stimuli: Sequence[Stimulus] = ()
    trains: Sequence[Decrement] = ()
    sites: Sequence[StimulatedJitter] = ()

    def only(self, is_kept: Callable[[float], bool]) -> Self:
        """By the time at which each began."""
        return self._replace(
            stimuli=[stimulus for stimulus in self.stimuli if is_kept(stimulus.time_s)],
            trains=[train for train in self.trains if is_kept(train.time_s)],
            sites=[site for site in self.sites if is_kept(site.start_s)],
        )

    def m_wave(self) -> float | None:
        """The largest, peak to peak."""
        direct = (s.amplitude for s in self.stimuli if s.amplitude and (s.latency_ms or 0) < 1000 * DIRECT_S)
        return max(direct, default=None)

    def increments_pct(self) -> list[float | None]:
        """Of each train's first response over that of the first sound train, as from before an effort to after it."""
        sizes = [None if train.reason else train.negative_amplitude or train.amplitude for train in self.trains]
        first = next(filter(None, sizes), None)
        return [100 * (size / first - 1) if size and first else None for size in sizes]

    def shock_pairs(self) -> list[ShockPair]:
        """Single shocks to either side of a pause that could hold an effort."""
        in_trains, pairs = {train.train for train in self.trains}, []
        for before, after in itertools.pairwise(self.stimuli):
            single = before.train not in in_trains and after.train not in in_trains
            apart = _EFFORT_S[0] <= after.time_s - before.time_s <= _EFFORT_S[1]
            if single and apart and before.negative_amplitude and after.negative_amplitude:
                pairs.append(ShockPair(before, after, 100 * (after.negative_amplitude / before.negative_amplitude - 1)))
        return pairs

    def negative(self) -> int:
        """The sign of the samples that the fibres' sharp edges go toward. 0 with no fibre."""
        votes = 0.0
        for site in self.sites:
            if site.fibres and (stack := site.stack):
                first = round((site.fibres[0].latency_us / 1000 - _FOOT_MS - stack.start_ms) * stack.rate_hz / 1000)
                votes += rising(stack.samples[first:].T, stack.rate_hz)
        return int(np.sign(votes))

    def study(self, limits: JitterLimits | None) -> Study:
        return study_of((), [fibre.whole for site in self.sites for fibre in site.fibres if fibre.whole], limits)


@dataclass(frozen=True, slots=True)
class UnitNumber:
    estimate: float
    low: float  # 95% interval
    high: float | None  # None where so few units set no upper bound
    units: int


def unit_number(m_wave: float | None, amplitudes: Sequence[float]) -> UnitNumber | None:
    """The M-wave over the mean surface potential of some units. The interval is that of their mean alone."""
    if not m_wave or len(amplitudes) < _LEAST_UNITS:
        return None
    mean, count = float(np.mean(amplitudes)), len(amplitudes)
    reach = float(stdtrit(count - 1, 0.975) * np.std(amplitudes, ddof=1)) / math.sqrt(count)
    return UnitNumber(m_wave / mean, m_wave / (mean + reach), m_wave / (mean - reach) if reach < mean else None, count)
