"""How accurate a train probably is, and whether it can be trusted as one motor unit."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import F64, median
from ...kernels import kernel
from ...linear import middle, ranked
from ..layout import Layout
from ..learn.unit import HISTORY, Unit
from .spasms import emg_band_share

MIN_DISCHARGES = 15
MIN_ACCURACY = 0.9
_CLEAR_MARGIN = 25.0  # log odds; two discharges this clear are a doublet, and not two units
_MACHINE_JITTER_S, _PUNCTUAL = 4e-5, 40  # over so many discharges
_MACHINE_HZ = (50.0, 60.0, 100.0, 120.0, 216.7)  # mains, and a GSM phone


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


@kernel
def _is_machine(train: F64, rate_hz: float) -> bool:
    """A machine may skip cycles, so its intervals are whole numbers of one period: a known one, or the usual."""
    count = min(len(train), _PUNCTUAL) - 1
    intervals_s, values = np.empty(count), np.empty(count)
    for i in range(count):
        intervals_s[i] = values[i] = max(train[i - count] - train[i - count - 1], 1) / rate_hz
    usual_s = middle(values, count)
    for k in range(len(_MACHINE_HZ) + 1):
        known = k < len(_MACHINE_HZ)
        guess_s = 1 / _MACHINE_HZ[k] if known else usual_s
        for i in range(count):
            values[i] = intervals_s[i] / max(1, round(intervals_s[i] / guess_s))
        period_s = ranked(values, count, count // 2)
        for i in range(count):
            values[i] = abs(intervals_s[i] - max(1, round(intervals_s[i] / guess_s)) * period_s)
        error_s = ranked(values, count, count * 3 // 4)
        # For a moment, until it is cancelled, hum passes for a train. It is less sharp, and so less punctual.
        humming = k < 2 and abs(period_s / guess_s - 1) < 0.02 and error_s < 0.06 * period_s and usual_s < 0.045
        if (humming and train[-1] - train[0] < rate_hz) or (error_s < _MACHINE_JITTER_S and (count >= 7 or not known)):
            return True
    return False


def is_interference(unit: Unit, layout: Layout) -> bool:
    """Too punctual for anything alive or, from the skin, too sharp for a muscle."""
    if layout.electrode == "surface" and emg_band_share(unit.template.mean, layout.rate_hz) < 0.1:
        return True
    return len(unit.train) > 3 and _is_machine(unit.train, layout.rate_hz)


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
