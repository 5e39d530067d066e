"""How a unit fires: a hidden Markov model of its intervals.

Its states are tonic (at each of many rates, steadily, loosely or with many discharges missed), sporadic (at random,
at a few rates) and clockwork (each interval like the last). Any state may fall silent, at one small cost.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from ...arrays import F32, F64
from ...kernels import kernel, variable
from ...lanes import LANES, dot, load, splat, store, total
from ...linear import middle
from ...pointers import at

State = Literal["tonic", "sporadic", "clockwork"]

_MEANS_S = 0.024 * 1.125 ** np.arange(26)
_MANNERS = ((0.09, 0.015, 0.35), (0.19, 0.03, 0.35), (0.14, 0.35, 0.1))  # CoV, share missed, prior
_SPORADIC_HZ = 0.05 * 1.52 ** np.arange(18)
_TONIC = len(_MANNERS) * len(_MEANS_S)
_CLOCKWORK = _TONIC + len(_SPORADIC_HZ)  # the last state. Those before it are whole vectors
_SHORT, _PAUSE, _DOUBLET = 0.012, 0.02, 0.004
_SWITCH, _WANDER = 0.004, 0.07  # chances a discharge: of any other state, and of the next rate up or down
_CLOCKWORK_COV = 0.012
_LATELY = 60  # intervals
_SHORTEST_S, _BIN, _BINS = 0.002, 0.02, 760  # of the log interval
# The rows of the table, whose columns are the states. It starts with the density of the log interval in each bin.
_TAIL = _BINS
_FIRST, _ENTER, _STAY, _UP, _DOWN, _LOG_MEAN, _IS_TONIC = range(2 * _BINS, 2 * _BINS + 7)


def _tabulate() -> F32:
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
    state = np.arange(len(prior))
    up, down = (_WANDER * ((state < _TONIC) & (state % len(_MEANS_S) != end)) for end in (0, len(_MEANS_S) - 1))
    rest = [prior / means, _SWITCH * prior, 1 - _SWITCH - up - down, up, down, np.log(means), state < _TONIC]
    return np.vstack([density, tail / tail[0], *rest]).astype(np.float32)


_TABLE = _tabulate()
_NO_STATES = np.zeros((0, 3))


@kernel
def _forward(train: F64, start: float, end: float, rate_hz: float, table: F32, out: F64) -> float:
    """The log density of a train. A row of `out` gets the log mean interval and the odds of tonic and clockwork."""
    width, both = table.shape[1], np.zeros(2 * _CLOCKWORK + 3 * LANES, np.float32)
    belief, fresh, rows = at(both, LANES), at(both, _CLOCKWORK + 2 * LANES), at(table, 0)
    logs, product, scale, clockwork, last = 0.0, 1.0, 1.0, 0.0, 0.0
    for i in range(len(train) + 1):
        gap = (train[i] if i < len(train) else end) - (train[i - 1] if i else start)
        log_gap, inner = math.log(max(_SHORTEST_S, gap / rate_hz)), 0 < i < len(train)
        row = (min(_BINS - 1, max(0, int((log_gap - math.log(_SHORTEST_S)) / _BIN))) + _TAIL * (not inner)) * width
        sums = splat(0)
        for s in range(0, _CLOCKWORK, LANES):
            if inner:
                odds = load(belief, s - 1) * load(rows, _UP * width + s) + load(belief, s) * load(
                    rows, _STAY * width + s
                )
                odds += load(belief, s + 1) * load(rows, _DOWN * width + s)
                odds = odds * splat(scale) + load(rows, _ENTER * width + s)
            else:
                odds = load(belief, s) * splat(scale) if i else load(rows, _FIRST * width + s)
            odds *= load(rows, row + s)
            store(fresh, s, odds)
            sums += odds
        density = rows[row + _CLOCKWORK] + 0.0
        if inner:
            clockwork, logs = clockwork * (1 - _SWITCH) + table[_ENTER, _CLOCKWORK], logs - log_gap
            if i > 1:
                density += 0.9 / (math.pi * _CLOCKWORK_COV) / (1 + ((log_gap - last) / _CLOCKWORK_COV) ** 2)
        clockwork = (clockwork if i else table[_FIRST, _CLOCKWORK]) * density
        mass = total(sums) + clockwork
        belief, fresh, scale, clockwork, last, product = (
            fresh,
            belief,
            1 / mass,
            clockwork / mass,
            log_gap,
            product * mass,
        )
        if not 1e-200 < product < 1e200:
            logs, product = logs + math.log(product), 1.0
        if i < len(out):
            out[i, 0] = scale * dot(belief, 0, rows, _LOG_MEAN * width, _CLOCKWORK) + clockwork * log_gap
            out[i, 1], out[i, 2] = scale * dot(belief, 0, rows, _IS_TONIC * width, _CLOCKWORK), clockwork
    return logs + math.log(product) - len(train) * math.log(rate_hz)


def firing_score(train: F64, start: float, end: float, rate_hz: float) -> float:
    """Log density of a sorted train that was watched from `start` to `end`, all in samples."""
    return _forward(train, float(start), float(end), float(rate_hz), _TABLE, _NO_STATES) if len(train) else 0.0


class Firing(NamedTuple):
    state: State
    intervals: F64  # the mean interval around each discharge, in samples
    interval: float  # and now
    spread: float  # SD of the intervals, over their mean
    irregular: float  # share of discharges that ignore the rhythm
    tonic: float  # share of the train that follows a rhythm


@kernel
def _summarise(train: F64, states: F64, rate_hz: float) -> tuple[F64, float, float, float, float]:
    count, intervals, near = len(train), np.empty(len(train)), np.empty(_LATELY)
    tonic = clockwork = lately = 0.0
    kept, early, cycles = variable(0), 0, min(_LATELY, count - 1)
    for i in range(count):
        k = min(i + 3, count - 1)  # it has then seen both its sides
        intervals[i] = rate_hz * math.exp(states[k, 0])
        tonic, clockwork = tonic + states[k, 1] / count, clockwork + states[k, 2] / count
        lately += (i >= count - _LATELY // 2) * (states[k, 1] + states[k, 2]) / min(count, _LATELY // 2)
    for i in range(count - cycles, count):
        cycle = (train[i] - train[i - 1]) / intervals[i]
        near[kept], kept, early = abs(cycle - 1), kept + (0.5 < cycle < 1.6), early + (cycle < 0.5)
    spread = 1.8 * middle(near, kept) + 0.3 / kept if kept else 0.2
    irregular = 0.01 + early / (2 * cycles) + 1 / cycles + 1.2 * (1 - lately)
    return intervals, min(0.3, max(0.08, spread)), min(1.0, irregular), tonic + clockwork, clockwork


def describe_firing(train: F64, rate_hz: float) -> Firing:
    if len(train) < 4:
        return Firing("sporadic", np.full(len(train), 0.2 * rate_hz), 0.2 * rate_hz, 0.2, 1.0, 0.0)
    states = np.empty((len(train), 3))
    _forward(train, train[0], train[-1], float(rate_hz), _TABLE, states)
    intervals, spread, irregular, rhythmic, clockwork = _summarise(train, states, float(rate_hz))
    state = "clockwork" if clockwork > 0.5 else "tonic" if rhythmic > 0.5 else "sporadic"
    return Firing(state, intervals, intervals[-1].item(), spread, irregular, rhythmic)
