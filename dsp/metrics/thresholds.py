"""Ramps of force, and the force at which each unit starts and stops firing in them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import F64, median
from ..measures import Measures

_SMOOTHED_S = 0.1
_MAXIMUM_S = 0.5  # over which a maximal effort is averaged
_LEAST_RISE = 0.1  # of a ramp, as a share of the force's range
_ABOVE_NOISE = 20  # times the usual step between two values, what a ramp must also rise by
_SHORTEST_S = 1.0  # of a ramp, at half its height
_AT_REST = 0.02  # of the range, above the least force between two ramps
_PAUSE_S = 0.5  # a longer IDI ends a unit's firing
_LEAST_DISCHARGES = 4  # in a row. They give the firing rate at a threshold


@dataclass(frozen=True)
class ForceTrace:
    values: F64  # NaN where none was recorded
    times_s: F64
    rate_hz: float
    unit: str

    @cached_property
    def smooth(self) -> F64:
        return self.smoothed(_SMOOTHED_S)

    def smoothed(self, over_s: float) -> F64:
        """With its gaps bridged."""
        known = np.isfinite(self.values)
        bridged = np.interp(self.times_s, self.times_s[known], self.values[known])
        return uniform_filter1d(bridged, round(over_s * self.rate_hz) | 1)

    def at(self, times_s: F64) -> F64:
        return np.interp(times_s, self.times_s, self.values)

    def scaled(self, rest: float, maximum: float) -> Self:
        return replace(self, values=100 * (self.values - rest) / (maximum - rest), unit="%MVC")

    def direction(self, trains: Iterable[F64]) -> int:
        """1 if it rises with the effort, or -1. A transducer may be either way round, and the discharges show which."""
        force, times_s = self.smooth, np.concatenate([np.zeros(0), *trains])
        return -1 if len(times_s) and np.interp(times_s, self.times_s, force).mean() < force.mean() else 1

    def maximal_effort(self, start_s: float, end_s: float) -> tuple[float, float] | None:
        """The reading at rest, with which the stretch begins, and that furthest from it. None if there is no effort."""
        inside = slice(*self.times_s.searchsorted((start_s, end_s)))
        force = self.smoothed(_MAXIMUM_S)[inside][np.isfinite(self.values[inside])]
        if not len(force) or np.ptp(force) <= _ABOVE_NOISE * self.usual_step():
            return None
        return float(force[0]), float(force[np.abs(force - force[0]).argmax()])

    def usual_step(self) -> float:
        return median(np.abs(np.diff(self.smooth, 2, prepend=0, append=0)))


class Ramp(NamedTuple):
    """From the middle of the rest before it to that of the rest after it."""

    start_s: float
    end_s: float
    peak: float


class Thresholds(NamedTuple):
    """Each is None where the unit was already firing, went on firing, or could not be seen."""

    recruitment: float | None = None
    derecruitment: float | None = None
    recruitment_rate_hz: float | None = None
    derecruitment_rate_hz: float | None = None


def find_ramps(trace: ForceTrace, direction: int) -> list[Ramp]:
    from scipy.signal import find_peaks  # importing it takes longer than all else that a command needs

    force = direction * trace.smooth
    least = max(_LEAST_RISE * np.ptp(force), _ABOVE_NOISE * trace.usual_step())
    padded = np.pad(force, 1, constant_values=force.min())  # a ramp may be cut short at either end
    peaks = (find_peaks(padded, prominence=least, width=_SHORTEST_S * trace.rate_hz)[0] - 1).tolist()
    edges_s, kept = [0.0], peaks[:1]
    for peak in peaks[1:]:
        between = force[kept[-1] : peak]
        if force[peak] - between.min() >= least:  # two equal peaks of one plateau each count as prominent
            resting = kept[-1] + np.flatnonzero(between <= between.min() + _AT_REST * np.ptp(force))
            edges_s.append(float(trace.times_s[resting[len(resting) // 2]]))
            kept.append(peak)
    spans = itertools.pairwise([*edges_s, float(trace.times_s[-1])])
    return [Ramp(*span, direction * float(force[peak])) for span, peak in zip(spans, kept, strict=False)]


def runs_of(train_s: F64) -> list[F64]:
    """The parts of a train in which the unit keeps firing."""
    runs = np.split(train_s, 1 + np.flatnonzero(np.diff(train_s) > _PAUSE_S))
    return [run for run in runs if len(run) >= _LEAST_DISCHARGES]


def thresholds_of(train_s: F64, trace: ForceTrace, ramps: Sequence[Ramp], unseen_s: F64) -> list[Thresholds]:
    """For each ramp. `unseen_s` has a row for each span in which the unit's discharges could not be seen."""
    runs, force = runs_of(train_s), trace.smooth
    unseen_s = np.vstack([unseen_s.reshape(-1, 2), [(-np.inf, 0), (trace.times_s[-1], np.inf)]])

    def at_end_of(run: F64, ramp: Ramp) -> tuple[float | None, float | None]:
        """The force and the rate at `run[0]`, of discharges that are in time order or in reverse."""
        pause_s = sorted((run[0], run[0] + _PAUSE_S * np.sign(run[0] - run[1])))
        hidden = ((unseen_s[:, 0] < pause_s[1]) & (unseen_s[:, 1] > pause_s[0])).any()
        recorded = np.isfinite(np.interp(run[0], trace.times_s, trace.values))
        if hidden or not recorded or not ramp.start_s <= run[0] < ramp.end_s:
            return None, None
        return float(np.interp(run[0], trace.times_s, force)), 1 / median(np.abs(np.diff(run[:_LEAST_DISCHARGES])))

    found = []
    for ramp in ramps:
        if within := [run for run in runs if run[0] < ramp.end_s and run[-1] >= ramp.start_s]:
            (first, first_hz), (last, last_hz) = at_end_of(within[0], ramp), at_end_of(within[-1][::-1], ramp)
            found.append(Thresholds(first, last, first_hz, last_hz))
        else:
            found.append(Thresholds())
    return found


def mean_thresholds(found: Sequence[Thresholds]) -> Measures:
    columns = ([value for each in found if (value := each[k]) is not None] for k in range(len(Thresholds._fields)))
    mean = Thresholds(*(float(np.mean(values)) if values else None for values in columns))
    return {
        "recruitment": mean.recruitment,
        "derecruitment": mean.derecruitment,
        "recruitment_rate_hz": mean.recruitment_rate_hz,
        "derecruitment_rate_hz": mean.derecruitment_rate_hz,
    }
