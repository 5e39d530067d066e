"""How a unit fires: a hidden Markov model of its intervals, whose states are in `states.py`."""

import math
from typing import Literal, NamedTuple

import numpy as np

from ...arrays import F64, Record, Records
from ...kernels import inner_kernel, kernel, variable
from ...lanes import LANES, dot, load, splat, store, total
from ...linear import count_before, middle
from ...pointers import Pointer, at
from .states import (
    BIN,
    BINS,
    BURSTS,
    CLOCKWORK_KEPT,
    CLOCKWORK_PRIOR,
    CLOCKWORK_S,
    SHORTEST_S,
    SPORADIC,
    STATES,
    SWITCH,
    TABLE,
)

State = Literal["tonic", "bursts", "sporadic", "clockwork"]
RHYTHMS: tuple[State, ...] = ("tonic", "bursts")  # of a motor unit

STEADY, IRREGULAR = 0.3, 0.5  # of `Firing.irregular`: a rhythm that can vouch for a train, and none to speak of
EARLY, LATE = 0.6, 1.6  # of the mean interval: beyond these a tonic unit's interval is suspect
LONGEST_HOLE = 4.5  # intervals; within it the rhythm still says where each discharge belongs. A longer one is a pause
SATELLITE_S = 0.03  # the latest that one comes
_CLOCKWORK_COV = 0.012
_LEAST_DISCHARGES = 4
_UNKNOWN_S, _UNKNOWN_SPREAD = 0.2, 0.2  # the interval and its spread, with fewer
_HINDSIGHT = 3  # discharges after one, by when its state is known
_LATELY = 60  # intervals
_SD_A_MEDIAN, _SPREAD_DOUBT = 1.8, 0.3  # from the median deviation to an SD with tails; and what is added for one
_SPREADS = (0.08, 0.3)  # the least and the most
_LEAST_IRREGULAR, _ARRHYTHMIC = 0.01, 1.2  # the second is for each share of the late intervals with no rhythm
_STRAYS = 0.03  # of a satellite's discharges, those that come without its leader
# The least and the most that a satellite usually lies from its lag. Units with one drive keep time more loosely.
_JITTER_S = (2e-4, 5e-4)
_WIDTH = 2.26  # over that median deviation: the width of Student's density with 3 degrees of freedom
# One unit's discharges keep out of each other's way: for about so long, but for some doublets and mistakes.
_CLASH_S, _CLASHES = 0.03, 0.3
# One that fires fast or in bursts comes closer, but still not very close. Two units would, a fifth as often.
_CLOSE_S, _FAST_CLASH_S, _FAST_CLASHES = 0.04, 0.008, 0.04

_BELIEF = np.dtype([(name, "f8") for name in ("log_mean", "log_pause", "sporadic", "bursts", "clockwork")])
_NO_BELIEFS = np.zeros(0, _BELIEF)


@inner_kernel
def _sum(values: Pointer, start: int, end: int) -> float:
    sums = splat(0)
    for s in range(start, end, LANES):
        sums += load(values, s)
    return total(sums)


@inner_kernel
def _step(table: Record, belief: Pointer, scale: float, row: int, out: Pointer) -> float:
    """From the belief in each state, times `scale`, to the next after an interval. Returns the sum of that."""
    sums = splat(0)
    for s in range(0, STATES, LANES):
        odds = load(belief, s) * load(table["stay"], s)
        if s < SPORADIC:
            odds += load(belief, s - 1) * load(table["from_faster"], s)
            odds += load(belief, s + 1) * load(table["from_slower"], s)
        odds = (odds * splat(scale) + load(table["enter"], s)) * load(table["density"], row * STATES + s)
        store(out, s, odds)
        sums += odds
    return total(sums)


@inner_kernel
def _bin(gap: float, rate_hz: float) -> tuple[float, int]:
    """The logarithm of an interval in seconds, and its row of the table."""
    log_gap = math.log(max(SHORTEST_S, gap / rate_hz))
    return log_gap, min(BINS - 1, max(0, int((log_gap - math.log(SHORTEST_S)) / BIN)))


@inner_kernel
def _describe(table: Record, belief: Pointer, clockwork: float, mass: float, log_gap: float, out: Record) -> None:
    out["log_mean"] = (dot(belief, 0, table["log_mean"], 0, STATES) + clockwork * log_gap) / mass
    out["log_pause"] = dot(belief, BURSTS, table["log_pause"], BURSTS, STATES - BURSTS) / mass
    out["sporadic"] = _sum(belief, variable(SPORADIC), variable(BURSTS)) / mass
    out["bursts"] = _sum(belief, variable(BURSTS), variable(STATES)) / mass
    out["clockwork"] = clockwork / mass


@kernel
def _forward(train: F64, start: float, end: float, rate_hz: float, tables: Records, beliefs: Records) -> float:
    """The log density of a train. If there are `beliefs`, each gets the state at one discharge."""
    table, both = tables[0], np.zeros((2, LANES + STATES), np.float32)  # a row for the odd steps and one for the even
    room, row = at(both, LANES), _bin(train[0] - start, rate_hz)[1]
    for s in range(0, STATES, LANES):
        store(room, s, load(table["first"], s) * load(table["tail"], row * STATES + s))
    return _follow(table, train, end, rate_hz, room, table["clockwork_tail"][row], beliefs)


@inner_kernel
def _follow(table: Record, train: F64, end: float, rate_hz: float, room: Pointer, silent: float, out: Records) -> float:
    """From the belief at the first discharge to the end. It is not scaled to 1, but its `mass` is kept beside it."""
    belief, spare = at(room, 0), at(room, LANES + STATES)
    clockwork, log_gap = CLOCKWORK_PRIOR / CLOCKWORK_S * silent, math.log(CLOCKWORK_S)
    mass = _sum(belief, variable(0), variable(STATES)) + clockwork
    logs, product = 0.0, mass  # a logarithm is slow, so it is taken of as many factors as will not overflow
    for i in range(len(train)):
        if i:
            last, (log_gap, row) = log_gap, _bin(train[i] - train[i - 1], rate_hz)
            density = table["clockwork_density"][row] + 0.0
            if i > 1:
                density += CLOCKWORK_KEPT / (math.pi * _CLOCKWORK_COV) / (1 + ((log_gap - last) / _CLOCKWORK_COV) ** 2)
            clockwork = (clockwork / mass * (1 - SWITCH) + SWITCH * CLOCKWORK_PRIOR) * density
            mass = _step(table, belief, 1 / mass, row, spare) + clockwork
            belief, spare, logs, product = spare, belief, logs - log_gap, product * mass
            if not 1e-200 < product < 1e200:
                logs, product = logs + math.log(product), 1.0
        if len(out):
            _describe(table, belief, clockwork, mass, log_gap, out[i])
    row = _bin(end - train[-1], rate_hz)[1]
    since = dot(belief, 0, table["tail"], row * STATES, STATES) + clockwork * table["clockwork_tail"][row]
    return logs + math.log(product * since / mass) - len(train) * math.log(rate_hz)


def firing_score(train: F64, start: float, end: float, rate_hz: float) -> float:
    """Log density of a sorted train that was watched from `start` to `end`, all in samples."""
    return _forward(train, float(start), float(end), float(rate_hz), TABLE, _NO_BELIEFS) if len(train) else 0.0


@kernel
def following_score(train: F64, leading: F64, rate_hz: float) -> float:
    """Log density of a satellite's train: it comes at one lag from some share of its leader's discharges."""
    count, reach = len(train), SATELLITE_S * rate_hz
    if not count:
        return 0.0
    lags, ordered, near = np.empty(count), np.empty(count), variable(0)
    for i in range(count):
        first = count_before(leading, variable(0), len(leading), train[i] - reach)
        lags[i] = train[i] - leading[first] if first < len(leading) else np.inf
        ordered[near] = lags[i]
        near += abs(lags[i]) <= reach
    if not near:  # all are strays
        return count * (math.log(_STRAYS * count / (train[-1] - train[0] + reach)) - _STRAYS)
    usual = middle(ordered, near)
    for i in range(near):
        ordered[i] = abs(ordered[i] - usual)
    jitter = min(max(middle(ordered, near), _JITTER_S[0] * rate_hz), _JITTER_S[1] * rate_hz)
    width = _WIDTH * jitter
    first = count_before(leading, variable(0), len(leading), train[0] - reach)
    chances = max(near, len(leading) - first)
    share, span = (near + 1) / (chances + 2), max(train[-1], leading[-1]) - train[0] + reach
    score = (chances - near) * math.log(1 - share) - _STRAYS * count - math.log(2 * reach / jitter)
    for lag in lags:
        locked = 2 * share / (math.pi * width) / (1 + ((lag - usual) / width) ** 2) ** 2 if abs(lag) <= reach else 0.0
        score += math.log(locked + _STRAYS * count / span)
    return score


@inner_kernel
def _clashes(a: F64, b: F64, reach: float) -> int:
    """Discharges of `a` with one of `b` within reach."""
    count = j = 0
    for time in a:
        while j < len(b) and b[j] < time - reach:
            j += 1
        count += j < len(b) and b[j] < time + reach
    return count


@kernel
def may_be_one(a: F64, b: F64, rate_hz: float) -> bool:
    """A cheap test, before two trains are scored as one."""
    fewer = min(len(a), len(b))
    if not fewer or _clashes(a, b, _CLASH_S * rate_hz) <= 1 + _CLASHES * fewer:
        return fewer > 0
    return _clashes(a, b, _FAST_CLASH_S * rate_hz) <= _FAST_CLASHES * _clashes(a, b, _CLOSE_S * rate_hz)


class Firing(NamedTuple):
    state: State
    intervals: F64  # the mean interval around each discharge, in samples; in bursts, that within them
    pauses: F64  # the same, but in bursts that between them
    interval: float  # now
    spread: float  # SD of the intervals, over their mean
    irregular: float  # share of discharges whose time the last one does not foretell
    rhythmic: float  # share of the train that is not sporadic


@kernel
def _summarise(train: F64, beliefs: Records, rate_hz: float, intervals: F64, pauses: F64) -> tuple:
    """Fill in `intervals` and `pauses`. Returns the spread, `irregular`, and the share of each of three states."""
    count, deviations = len(train), np.empty(_LATELY)
    sporadic = bursts = clockwork = foretold = 0.0
    kept, early, cycles, latest = variable(0), 0, min(_LATELY, count - 1), min(_LATELY // 2, count)
    for i in range(count):
        belief = beliefs[min(i + _HINDSIGHT, count - 1)]
        intervals[i] = rate_hz * math.exp(belief["log_mean"])
        pauses[i] = intervals[i] * math.exp(belief["log_pause"]) if belief["bursts"] > 0.5 else intervals[i]
        sporadic, bursts = sporadic + belief["sporadic"], bursts + belief["bursts"]
        clockwork += belief["clockwork"]
        if i >= count - latest:  # a burst may end at any discharge
            foretold += (1 - belief["sporadic"] - belief["bursts"] / 2) / latest
    for i in range(count - cycles, count):
        cycle = (train[i] - train[i - 1]) / intervals[i]
        deviations[kept] = abs(cycle - 1)
        kept, early = kept + (0.5 < cycle < LATE), early + (cycle < 0.5)
    spread = _SD_A_MEDIAN * middle(deviations, kept) + _SPREAD_DOUBT / kept if kept else _UNKNOWN_SPREAD
    spread = min(max(spread, _SPREADS[0]), _SPREADS[1])
    irregular = min(1.0, _LEAST_IRREGULAR + (early / 2 + 1) / cycles + _ARRHYTHMIC * (1 - foretold))
    return spread, irregular, sporadic / count, bursts / count, clockwork / count


def describe_firing(train: F64, rate_hz: float) -> Firing:
    if len(train) < _LEAST_DISCHARGES:
        intervals = np.full(len(train), _UNKNOWN_S * rate_hz)
        return Firing("sporadic", intervals, intervals, _UNKNOWN_S * rate_hz, _UNKNOWN_SPREAD, 1.0, 0.0)
    beliefs, intervals, pauses = np.empty(len(train), _BELIEF), np.empty(len(train)), np.empty(len(train))
    _forward(train, train[0], train[-1], float(rate_hz), TABLE, beliefs)
    spread, irregular, sporadic, bursts, clockwork = _summarise(train, beliefs, float(rate_hz), intervals, pauses)
    state = "clockwork" if clockwork > 0.5 else "sporadic" if sporadic >= 0.5 else "bursts" if bursts > 0.5 else "tonic"
    return Firing(state, intervals, pauses, intervals[-1].item(), spread, irregular, 1 - sporadic)
