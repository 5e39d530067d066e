"""Whether a train can be trusted as one motor unit, and how accurate it probably is."""

from typing import NamedTuple

import numpy as np

from ..measures.firing import filter_intervals, missed_discharges
from .layout import Layout
from .spasms import emg_band_share
from .unit import Unit

_MIN_DISCHARGES = 15
_MAX_FALSE = 0.03
_MIN_ACCURACY = 0.9
_MIN_MARGIN = 10.0
_MACHINE_HZ = np.array([50, 60, 100, 120, 216.7])[:, None]  # mains, and a GSM phone


class Assessment(NamedTuple):
    accuracy: float | None
    reason: str  # empty if the unit is valid


def is_interference(unit: Unit, layout: Layout) -> bool:
    """Too fast or too punctual for a motor neuron or, from the skin, too sharp for a muscle."""
    if len(unit.train) < 8 or unit.established:
        return False
    stats, intervals_s = unit.intervals, np.diff(unit.train[-40:]) / layout.rate_hz
    mechanical = len(unit.train) >= 20 and stats.regular > 0.6 and stats.sd < 0.004 * stats.mean
    mechanical |= bool(((np.cos(2 * np.pi * _MACHINE_HZ * intervals_s) > 0.8).mean(axis=1) > 0.8).any())
    buzzing = len(unit.train) >= 20 and stats.regular > 0.7 and stats.mean < layout.samples(0.012)
    sharp = layout.electrode == "surface" and emg_band_share(unit.shape.mean, layout.rate_hz) < 0.1
    return mechanical or buzzing or sharp


def assess(unit: Unit, layout: Layout) -> Assessment:
    """Errors are estimated twice, from the classifier's odds and from the train, and the worse counts."""
    if len(unit.train) < _MIN_DISCHARGES:
        return Assessment(None, "too few discharges")
    intervals = np.diff(unit.train)
    stats = filter_intervals(intervals)
    false = missed = unit.doubt
    if stats.regular > 0.6 and stats.short < 0.2:
        # On the skin, short intervals with a clear shape are doublets.
        short = (intervals < min(0.6 * stats.mean, stats.mean - 3 * stats.sd)) & (intervals > layout.samples(0.02))
        false = max(false, short.mean() * 0.7)
        absent = missed_discharges(intervals, stats)
        missed = max(missed, absent / (absent + len(unit.train)))
    elif layout.electrode == "needle":
        # Of two mixed trains, about a fifth of the intervals are shorter than any unit's own.
        false = max(false, 2.5 * float(np.mean(intervals < layout.samples(0.03))))
        missed = max(missed, 0.1)
    accuracy = float((1 - min(false, 1)) * (1 - missed))
    if is_interference(unit, layout):
        return Assessment(0.0, "interference, not a motor unit")
    if unit.margin < _MIN_MARGIN:
        return Assessment(accuracy, "too close to the background or to another unit")
    if false > _MAX_FALSE:
        return Assessment(accuracy, "its firing suggests a mixed train")
    if unit.misfit - 1 > 0.15 * unit.shape.power:
        return Assessment(accuracy, "its template leaves a large residual")
    return Assessment(accuracy, "" if accuracy >= _MIN_ACCURACY else "too many discharges are missing")
