"""Whether a train can be trusted as one motor unit, and how accurate it probably is."""

from typing import NamedTuple

import numpy as np

from ...arrays import F64, median
from ..classify.verdict import MIN_CERTAINTY
from ..layout import Layout
from ..learn.unit import HISTORY, Unit
from .spasms import emg_band_share

_MIN_DISCHARGES = 15
_MIN_ACCURACY = 0.9
_MACHINE_HZ = np.array([50, 60, 100, 120, 216.7])[:, None]  # mains, and a GSM phone


class Assessment(NamedTuple):
    accuracy: float | None
    reason: str  # empty if the unit is valid


def is_interference(unit: Unit, layout: Layout) -> bool:
    """Too fast or too punctual for a motor neuron or, from the skin, too sharp for a muscle."""
    if layout.electrode == "surface" and emg_band_share(unit.template.mean, layout.rate_hz) < 0.1:
        return True
    intervals_s = np.diff(unit.train[-40:]) / layout.rate_hz
    if len(intervals_s) < 3:
        return False
    usual = median(intervals_s)
    mechanical = median(np.abs(intervals_s - usual)) < 0.001 * usual
    locked = len(intervals_s) >= 7 and ((np.cos(2 * np.pi * _MACHINE_HZ * intervals_s) > 0.8).mean(axis=1) > 0.8).any()
    return bool(mechanical or locked or usual < 0.012)


def features(unit: Unit, layout: Layout) -> F64:
    spikes = unit.discharges[-HISTORY:]
    count, gaps = len(spikes), np.diff(spikes["position"])
    usual = unit.firing.intervals[-count:][1:]
    doublet = gaps < layout.samples(layout.preset.doublet_ms / 1000)
    limit = np.maximum(0.5 * usual * (unit.firing.state != "sporadic"), layout.samples(0.03))
    early = (gaps < np.minimum(limit, layout.samples(0.07))) & ~(doublet & (np.minimum(spikes["margin"][1:], spikes["margin"][:-1]) > 25) | doublet & (layout.electrode == "surface"))
    margins = np.sort(spikes["margin"])
    return np.array(
        [
            count,
            (1 - spikes["posterior"]).mean(),
            np.mean(spikes["certainty"] < MIN_CERTAINTY),
            early.sum() / count,
            (spikes["lost"].sum() + unit.lost_since) / count,
            margins[count // 2],
            margins[count // 10],
            1 - unit.firing.tonic,
            1 - spikes["explained"].mean(),
            (unit.template.misfit - 1) / unit.template.power,
            unit.template.energy,
            len(unit.forms),
            unit.firing.spread,
            spikes["shadowed"].mean(),
        ]
    )


def assess(unit: Unit, layout: Layout) -> Assessment:
    if len(unit.train) < _MIN_DISCHARGES:
        return Assessment(None, "too few discharges")
    f = features(unit, layout)
    accuracy = float(max(0, 1 - f[1] - 1.5 * f[3] - f[4] - 0.05 * f[7] - np.exp(-f[5] / 4)))
    return Assessment(accuracy, "" if accuracy >= _MIN_ACCURACY else "too many discharges are missing")


def has_proved_itself(unit: Unit, layout: Layout) -> bool:
    """Templates that only soak up background or interference get no number."""
    if unit.leader or len(unit.train) < 5:
        return False
    f = features(unit, layout)
    return bool((f[5] > 12 and f[3] < 0.1 and f[13] < 0.5) or (f[7] < 0.3 and f[5] > 3 and f[0] >= 8)) and not is_interference(unit, layout)
