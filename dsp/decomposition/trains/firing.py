"""How a unit fires: a hidden Markov model of its intervals.

Its states are tonic (at each of many rates, steadily, loosely or with many discharges missed), sporadic (at random,
at a few rates) and clockwork (each interval like the last). Any state may fall silent, at one small cost.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...arrays import F32, F64, median
from ...kernels import kernel

State = Literal["tonic", "sporadic", "clockwork"]

_MEANS_S = 0.024 * 1.125 ** np.arange(26)
_MANNERS = ((0.09, 0.015, 0.35), (0.19, 0.03, 0.35), (0.14, 0.35, 0.1))  # CoV, share missed, prior
_SPORADIC_HZ = 0.05 * 1.52 ** np.arange(18)
_TONIC = len(_MANNERS) * len(_MEANS_S)
_STATES = _TONIC + len(_SPORADIC_HZ) + 1
_SHORT, _PAUSE, _DOUBLET = 0.012, 0.02, 0.004
_SWITCH, _WANDER = 0.004, 0.07  # chances a discharge: of any other state, and of the next rate up or down
_CLOCKWORK_COV = 0.012
_SHORTEST_S, _BIN, _BINS = 0.002, 0.02, 760  # of the log interval


def _tabulate() -> tuple[F32, F32, F32, F32]:
    """By interval and state, the density of the log interval and its tail; by state, the prior and the log mean."""
    x = _SHORTEST_S * np.exp(_BIN * (np.arange(_BINS) + 0.5))[:, None]

    def silence(usual: F64) -> F64:
        return _PAUSE * 0.5 * (x > 1.3 * usual) * np.sqrt(1.3 * usual / x)

    columns, priors = [], []
    usual = np.exp(-(np.log(_MEANS_S / 0.105) ** 2) / (2 * 0.45**2)) + 0.02
    for cov, missed, prior in _MANNERS:
        density = _SHORT * (x < 0.8 * _MEANS_S) * x / (0.8 * _MEANS_S) + silence(_MEANS_S)
        for k in range(1, 7):
            sd = cov * (0.3 + 0.7 / math.sqrt(k))
            bell = 0.387 / sd * (1 + (np.log(x / (k * _MEANS_S)) / sd) ** 2 / 8) ** -4.5
            density += (1 - _SHORT - _PAUSE) * (1 - missed) * missed ** (k - 1) * bell
        columns.append(density)
        priors.append(prior * usual / usual.sum())
    columns.append(_SPORADIC_HZ * x * np.exp(-_SPORADIC_HZ * x) + silence(1 / _SPORADIC_HZ))
    columns.append(0.1 * np.exp(-np.abs(np.log(x / 0.3)) / 2) / 4)  # a clockwork train's first or odd interval
    density = np.hstack(columns) + _DOUBLET / 2.5 * (x < 0.025) + 1e-9
    tail = np.cumsum(density[::-1], axis=0)[::-1] * _BIN
    prior = np.concatenate([*priors, np.full(len(_SPORADIC_HZ), 0.19 / len(_SPORADIC_HZ)), [0.01]])
    means = np.concatenate([np.tile(_MEANS_S, len(_MANNERS)), 1 / _SPORADIC_HZ, [0.3]])
    return density.astype("f4"), (tail / tail[0]).astype("f4"), prior.astype("f4"), np.log(means).astype("f4")


_TABLES = _tabulate()


@kernel
def _forward(
    times_s: F64, start_s: float, end_s: float, density: F32, tail: F32, prior: F32, means: F32, out: F64
) -> float:
    """The log density of a train. A row of `out` gets the log mean interval and the odds of tonic and clockwork."""
    belief, spread, rates = np.empty(_STATES, np.float32), np.empty(_STATES, np.float32), _TONIC // 3
    total, last = 0.0, -1.0
    for i in range(len(times_s) + 1):
        gap = max(_SHORTEST_S, (times_s[i] if i < len(times_s) else end_s) - (times_s[i - 1] if i else start_s))
        row, mass = min(_BINS - 1, int(math.log(gap / _SHORTEST_S) / _BIN)), 0.0
        if i == 0:
            for s in range(_STATES):
                belief[s] = prior[s] * tail[row, s] * math.exp(-means[s])
        elif i == len(times_s):
            for s in range(_STATES):
                belief[s] *= tail[row, s]
        else:
            for s in range(_STATES):
                spread[s] = belief[s] * np.float32(1 - _SWITCH) + np.float32(_SWITCH) * prior[s]
            for first in range(0, _TONIC, rates):
                for s in range(first, first + rates - 1):
                    flow = np.float32(_WANDER) * (belief[s + 1] - belief[s])
                    spread[s], spread[s + 1] = spread[s] + flow, spread[s + 1] - flow
            for s in range(_STATES):
                belief[s] = spread[s] * density[row, s]
            if last > 0:
                belief[-1] += (
                    spread[-1] * 0.9 / (math.pi * _CLOCKWORK_COV) / (1 + (math.log(gap / last) / _CLOCKWORK_COV) ** 2)
                )
            total, last = total - math.log(gap), gap
        for s in range(_STATES):
            mass += belief[s]
        total, scale = total + math.log(mass), np.float32(1 / mass)
        for s in range(_STATES):
            belief[s] *= scale
        if i < len(out):
            level = tonic = 0.0
            for s in range(_STATES - 1):
                level, tonic = level + belief[s] * means[s], tonic + belief[s] * (s < _TONIC)
            out[i, 0], out[i, 1], out[i, 2] = level + belief[-1] * math.log(gap), tonic, belief[-1]
    return total


_NO_STATES = np.zeros((0, 3))


def firing_score(train: F64, start: float, end: float, rate_hz: float) -> float:
    """Log density of a sorted train that was watched from `start` to `end`, all in samples."""
    if not len(train):
        return 0.0
    return _forward(train / rate_hz, start / rate_hz, end / rate_hz, *_TABLES, _NO_STATES) - len(train) * math.log(
        rate_hz
    )


@dataclass(frozen=True, slots=True)
class Firing:
    state: State
    intervals: F64  # the mean interval around each discharge, in samples
    interval: float  # and now
    spread: float  # SD of the intervals, over their mean
    irregular: float  # share of discharges that ignore the rhythm
    tonic: float  # share of the train that follows a rhythm


def describe_firing(train: F64, rate_hz: float) -> Firing:
    if len(train) < 4:
        return Firing("sporadic", np.full(len(train), 0.2 * rate_hz), 0.2 * rate_hz, 0.2, 1.0, 0.0)
    states, times_s = np.zeros((len(train), 3)), train / rate_hz
    _forward(times_s, times_s[0], times_s[-1], *_TABLES, states)
    states = states[np.minimum(np.arange(len(train)) + 3, len(train) - 1)]  # each has then seen both its sides
    intervals = rate_hz * np.exp(states[:, 0])
    tonic, clockwork = states[:, 1:].mean(axis=0).tolist()
    cycles = (np.diff(train) / intervals[1:])[-60:]
    near = np.abs(cycles[(cycles > 0.5) & (cycles < 1.6)] - 1)
    spread = 1.8 * median(near) + 0.3 / len(near) if len(near) else 0.2
    lately = float(states[-30:, 1:].sum()) / len(states[-30:])
    irregular = 0.01 + np.count_nonzero(cycles < 0.5) / (2 * len(cycles)) + 1 / len(cycles) + 1.2 * (1 - lately)
    state = "clockwork" if clockwork > 0.5 else "tonic" if tonic + clockwork > 0.5 else "sporadic"
    return Firing(
        state, intervals, float(intervals[-1]), min(0.3, max(0.08, spread)), min(1.0, irregular), tonic + clockwork
    )
