"""New units that pass for known ones.

Two templates at a fixed lag can explain a newcomer, and so, from the skin, can the template of a silent unit.
They would then learn it and lose their own units, so this is looked for before a pass is learned from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, Mask, Records, median
from .layout import Layout
from .passes import Pass
from .relations import distance_from
from .template import delayed, robust_mean, slope_of
from .unit import BANK, Unit

_EVIDENCE = 16.0  # log odds against chance; a day of 16 units makes millions of tries
_BINS = 32  # of lag, across a window; a lock spans two
_NEIGHBOURS = 3
_SILENCE_S = 2.0
_MIN_RETURNED = 12  # discharges
_UNLIKE = 0.04  # of the energy


class Lock(NamedTuple):
    unit: Unit
    other: Unit
    times: F64  # of the unit's locked discharges
    lag: float  # at which the other follows

    def reversed(self) -> "Lock":
        return Lock(self.other, self.unit, self.times + self.lag, -self.lag)

    def holds(self, times: F64) -> Mask:
        return distance_from(self.times, times) < self.unit.layout.core / 2

    def windows(self, result: Pass, layout: Layout) -> tuple[F64, F32]:
        """The times and windows of the whole potential."""
        unit = self.unit
        old = self.holds(unit.bank_times) & (unit.bank_times < result.start)
        new = result.spikes.compress(result.spikes["key"] == unit.key)
        new = new.compress(self.holds(new["position"]))[-BANK:]
        windows = np.concatenate([unit.windows[old], result.windows(new, layout)])
        return np.append(unit.bank_times[old], new["position"]), windows + delayed(self.other.shape.mean, self.lag)


def find_lock(spikes: Records, units: Sequence[Unit], layout: Layout) -> Lock | None:
    """The pair of units that is most clearly locked among these discharges, if any is."""
    if not units:
        return None
    count, times, owners = len(units), spikes["position"], np.full(len(spikes), -1)
    keys = np.ascontiguousarray(spikes["key"])
    for k, unit in enumerate(units):
        owners[(keys == unit.key) & (times > unit.unlocked_at)] = k
    times, owners = times[owners >= 0], owners[owners >= 0]
    a = np.concatenate([np.arange(len(times) - step) for step in range(1, _NEIGHBOURS + 1)])
    b = np.concatenate([np.arange(step, len(times)) for step in range(1, _NEIGHBOURS + 1)])
    near = times[b] - times[a] < layout.half
    if layout.electrode == "surface":  # there it is a doublet; under a needle, two like fibres of one unit
        near &= owners[a] != owners[b]
    a, b = a[near], b[near]
    a, b = np.where(owners[a] <= owners[b], (a, b), (b, a))
    lags, pairs = times[b] - times[a], owners[a] * count + owners[b]
    bins = ((lags / layout.length + 0.5) * _BINS).astype(int)
    counts = np.bincount(pairs * _BINS + bins, minlength=count * count * _BINS).reshape(-1, _BINS)
    chance = 2 * np.maximum(counts.sum(axis=1, keepdims=True), 1) / _BINS
    chance[:: count + 1] *= 2  # a unit's lags from itself have one sign
    counts = np.maximum(counts[:, 1:] + counts[:, :-1], chance)
    evidence = counts * (np.log(counts / chance) - 1) + chance
    pair, low = divmod(int(evidence.argmax()), _BINS - 1)
    if evidence[pair, low] < _EVIDENCE:
        return None
    locked = (pairs == pair) & ((bins == low) | (bins == low + 1))
    lag = median(lags[locked])
    locked = (pairs == pair) & (np.abs(lags - lag) < layout.length / _BINS)
    return Lock(units[pair // count], units[pair % count], np.sort(times[a[locked]]), lag)


def find_stranger(unit: Unit, result: Pass, layout: Layout) -> tuple[F64, F32] | None:
    """The times and windows of what follows a unit's silence, if each channel's gain cannot make them its shape."""
    spikes = result.spikes.compress(result.spikes["key"] == unit.key)
    times = np.append(unit.bank_times[unit.bank_times < result.start][-_MIN_RETURNED:], spikes["position"])
    returns = times[1:][np.diff(times) > layout.samples(_SILENCE_S)]
    spikes = spikes.compress(spikes["position"] >= returns.min(initial=np.inf))[-BANK:]
    if len(spikes) < _MIN_RETURNED:
        return None
    windows, shape = result.windows(spikes, layout), unit.shape
    mean, variance = robust_mean(windows, 1 / (1 + spikes["company"]))
    changes = np.array([*(shape.mean * gain for gain in np.eye(layout.channels)), slope_of(shape.mean)])
    changes, mean = changes[:, shape.low : shape.high].reshape(len(changes), -1), mean[shape.low : shape.high].ravel()
    left = ((mean - np.linalg.lstsq(changes.T, mean)[0] @ changes) ** 2).sum()
    noise = layout.channels * variance[shape.low : shape.high].sum() * (1 + len(windows) / len(unit.windows))
    return (spikes["position"], windows) if left > 2 * noise + _UNLIKE * shape.energy else None
