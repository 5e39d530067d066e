"""How accurate a train probably is, and whether it can be trusted as one motor unit."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import median
from ..layout import Layout
from ..learn.unit import HISTORY, Unit
from .spasms import emg_band_share

MIN_DISCHARGES = 15
MIN_ACCURACY = 0.9
_CLEAR_MARGIN = 25.0  # log odds; two discharges this clear are a doublet, and not two units
_MACHINE_JITTER_S = 4e-5
_MACHINE_HZ = np.array([50, 60, 100, 120, 216.7])[:, None]  # mains, and a GSM phone


class Signs(NamedTuple):
    """Signs of error in a train, each from 0 to 1."""

    doubt: float  # mean chance that a discharge is another unit's
    faint: float  # how near its least clear tenth comes to the next best explanation
    early: float  # share of intervals too short for its rhythm
    lost: float  # holes that could hide a discharge, for each discharge
    arrhythmic: float  # share of the train that follows no rhythm; under a needle only
    misfit: float  # share of its power that the template leaves
    few: float  # one over its discharges


# Errors that each sign stands for, fitted on real records by benchmarks/calibration.py.
WEIGHTS = Signs(doubt=2.2, faint=0.36, early=1.1, lost=0.9, arrhythmic=0.65, misfit=2.0, few=0.6)
MIXED, _UNCLEAR = "its firing suggests a mixed train", "too close to the background or to another unit"
_REASONS = (
    _UNCLEAR,
    _UNCLEAR,
    MIXED,
    "too many discharges are missing",
    MIXED,
    "its template leaves a large residual",
    "too few discharges",
)


class Assessment(NamedTuple):
    accuracy: float | None
    reason: str  # empty if the unit is valid


def is_interference(unit: Unit, layout: Layout) -> bool:
    """Too punctual for anything alive or, from the skin, too sharp for a muscle."""
    if layout.electrode == "surface" and emg_band_share(unit.template.mean, layout.rate_hz) < 0.1:
        return True
    intervals_s = np.maximum(np.diff(unit.train[-40:]), 1) / layout.rate_hz
    if len(intervals_s) < 3:
        return False
    # A machine may skip cycles, so its intervals are whole numbers of one period.
    periods = np.append(1 / _MACHINE_HZ, [[median(intervals_s)]], axis=0)
    cycles = np.maximum(1, np.round(intervals_s / periods))
    periods = np.sort(intervals_s / cycles, axis=1)[:, len(intervals_s) // 2, None]
    errors = np.sort(np.abs(intervals_s - cycles * periods), axis=1)[:, len(intervals_s) * 3 // 4]
    # For a moment, until it is cancelled, hum passes for a train. It is less sharp, and so less punctual.
    humming = (np.abs(periods[:2, 0] * _MACHINE_HZ[:2, 0] - 1) < 0.02) & (errors[:2] < 0.06 * periods[:2, 0])
    humming &= unit.train[-1] - unit.train[0] < layout.rate_hz and median(intervals_s) < 0.045
    return bool(humming.any() or errors[0 if len(intervals_s) >= 7 else -1 :].min() < _MACHINE_JITTER_S)


def signs_of(unit: Unit, layout: Layout) -> Signs:
    spikes, needle = unit.discharges[-HISTORY:], layout.electrode == "needle"
    count, gaps, margins = len(spikes), np.diff(spikes["position"]), spikes["margin"]
    usual = unit.firing.intervals[-count:][1:]
    early = gaps < (
        layout.samples(0.03) if unit.firing.state == "sporadic" else np.minimum(usual / 2, layout.samples(0.07))
    )
    clear = np.minimum(margins[1:], margins[:-1]) > _CLEAR_MARGIN * needle
    early &= ~(clear & (gaps < layout.samples(layout.preset.doublet_ms / 1000)))
    return Signs(
        1 - float(spikes["posterior"].sum()) / count,
        math.exp(-max(0.0, float(np.sort(margins)[count // 10])) / 6),
        np.count_nonzero(early) / count,
        (float(spikes["lost"].sum()) + unit.lost_since) / count,
        (1 - unit.firing.tonic) * needle,
        (unit.template.misfit - 1) / unit.template.power,
        1 / count,
    )


def assess(unit: Unit, layout: Layout) -> Assessment:
    if len(unit.train) < MIN_DISCHARGES:
        return Assessment(None, "too few discharges")
    errors = np.multiply(signs_of(unit, layout), WEIGHTS)
    accuracy = min(math.exp(-float(np.nan_to_num(errors.sum(), nan=10))), 1.0)
    return Assessment(accuracy, "" if accuracy >= MIN_ACCURACY else _REASONS[errors.argmax()])


def has_proved_itself(unit: Unit, layout: Layout) -> bool:
    """It has a rhythm or stands well clear. Templates that only soak up background or interference get no number."""
    if unit.leader or len(unit.train) < 5:
        return unit.lone and len(unit.train) > 0 and not unit.leader
    spikes = unit.discharges
    margin = median(spikes["margin"])
    steady = unit.firing.tonic > 0.7 and margin > 3 and len(spikes) >= 8
    clear = margin > 12 and spikes["shadowed"].mean() < 0.5 and signs_of(unit, layout).early < 0.1
    return bool(steady or clear) and not is_interference(unit, layout)
