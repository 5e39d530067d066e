"""The states in which a unit can fire, each with the density of its log intervals, as one table.

| State | Intervals | One for each |
|---|---|---|
| Tonic | About a mean, or a multiple of it where discharges were missed | Mean, and manner |
| Sporadic | At random | Rate |
| Bursts | Short ones within a burst, and a long pause between two | Short mean, and pause |
| Clockwork | Each like the last. It needs that last one, so `firing.py` adds it | |

Any state may fall silent, at one small cost.
"""

import math

import numpy as np

from ...arrays import F64, Records
from ...lanes import LANES

_MEANS_S = 0.008 * 1.14 ** np.arange(32)  # 125 to 2 Hz
_USUAL_S, _USUAL_SD, _UNUSUAL = 0.105, 0.45, 0.02  # the prior of the log mean: a bell, and a floor under it
_MANNERS = ((0.09, 0.015, 0.35), (0.19, 0.03, 0.35), (0.14, 0.35, 0.1))  # steady, loose, broken: CoV, missed, prior
_MOST_MISSED = 5  # in a row
_SHARED_SD = 0.3  # of an interval's SD, what comes of the effort and does not average out over several
_FREEDOM, _PEAK = 8, 0.387  # of Student's t, and its density at 0
_SHORT, _SHORTER = 0.012, 0.8  # the chance of an interval that is at most this share of the mean
_SPORADIC_HZ, _SPORADIC_PRIOR = 0.05 * 1.6 ** np.arange(16), 0.17
_WITHIN_S, _WITHIN_SD = np.array([0.011, 0.018, 0.028, 0.045]), 0.25  # in a burst
_PAUSES, _PAUSE_SD = 4 * 1.35 ** np.arange(8), 0.2  # times that. With less, a mixed train could pass for bursts
_BURST_LENGTH, _IN_BURST = 0.2, (0.45, 0.85)  # of its pause; and so the share of short intervals, within these limits
_BURSTS_MISSED, _BURSTS_PRIOR = 0.08, 0.02
_SILENCE, _SILENT_FROM = 0.02, 1.3  # the chance of falling silent, for longer than so many of the usual interval
_DOUBLET, _DOUBLET_S = 0.004, 0.025
SWITCH, _WANDER = 0.004, 0.07  # chances a discharge: of any other state, and of the next rate up or down

SHORTEST_S, BIN, BINS = 0.002, 0.02, 760  # of the log interval, up to two hours
SPORADIC = len(_MANNERS) * len(_MEANS_S)  # the first such state
BURSTS = SPORADIC + len(_SPORADIC_HZ)
STATES = BURSTS + len(_WITHIN_S) * len(_PAUSES)
assert SPORADIC % LANES == BURSTS % LANES == STATES % LANES == 0

CLOCKWORK_PRIOR, CLOCKWORK_S = 0.01, 0.3  # and its usual interval, give or take much
_CLOCKWORK_ODD = 0.1  # the chance of an interval unlike the last
CLOCKWORK_KEPT = 1 - _CLOCKWORK_ODD

_TABLE = np.dtype(
    [
        ("density", "f4", (BINS, STATES)),
        ("tail", "f4", (BINS, STATES)),  # the chance of a longer interval
        ("clockwork_density", "f4", BINS),  # of an odd interval
        ("clockwork_tail", "f4", BINS),
        ("first", "f4", STATES),  # the density of a first discharge
        ("enter", "f4", STATES),
        ("stay", "f4", STATES),
        ("from_faster", "f4", STATES),
        ("from_slower", "f4", STATES),
        ("log_mean", "f4", STATES),  # of its shorter intervals
        ("log_pause", "f4", STATES),  # of the longer over the shorter
    ]
)
_X = SHORTEST_S * np.exp(BIN * (np.arange(BINS) + 0.5))[:, None]


def _bell(mean: F64, sd: float) -> F64:
    return _PEAK / sd * (1 + (np.log(_X / mean) / sd) ** 2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)


def _silence(usual: F64) -> F64:
    return _SILENCE / 2 * (_SILENT_FROM * usual < _X) * np.sqrt(_SILENT_FROM * usual / _X)


def _short(usual: F64) -> F64:
    return _SHORT * (_SHORTER * usual > _X) * _X / (_SHORTER * usual)


def _tonic(cov: float, missed: float) -> F64:
    density = _short(_MEANS_S) + _silence(_MEANS_S)
    for cycles in range(1, _MOST_MISSED + 2):
        sd = cov * (_SHARED_SD + (1 - _SHARED_SD) / math.sqrt(cycles))
        density += (1 - _SHORT - _SILENCE) * (1 - missed) * missed ** (cycles - 1) * _bell(cycles * _MEANS_S, sd)
    return density


def _bursts(within: F64, pause: F64) -> tuple[F64, F64]:
    """Their densities, and their mean intervals."""
    short = np.clip(1 - 1 / (1 + _BURST_LENGTH * pause / within), *_IN_BURST)
    long = (1 - _BURSTS_MISSED) * _bell(pause, _PAUSE_SD) + _BURSTS_MISSED * _bell(2 * pause, _PAUSE_SD)
    density = (1 - _SHORT - _SILENCE) * (short * _bell(within, _WITHIN_SD) + (1 - short) * long)
    return density + _short(pause) + _silence(pause), short * within + (1 - short) * pause


def _tabulate() -> Records:
    table = np.zeros(1, _TABLE)
    row, within, pause = table[0], _WITHIN_S.repeat(len(_PAUSES)), np.outer(_WITHIN_S, _PAUSES).ravel()
    (bursts, burst_means), tonic_means = _bursts(within, pause), np.tile(_MEANS_S, len(_MANNERS))
    sporadic = _SPORADIC_HZ * _X * np.exp(-_SPORADIC_HZ * _X) + _silence(1 / _SPORADIC_HZ)
    clockwork = _CLOCKWORK_ODD / 2 * np.exp(-np.abs(np.log(_X / CLOCKWORK_S)) / 2) / 2
    density = np.hstack([*(_tonic(cov, missed) for cov, missed, _ in _MANNERS), sporadic, bursts, clockwork])
    density += _DOUBLET / math.log(_DOUBLET_S / SHORTEST_S) * (_X < _DOUBLET_S) + 1e-9
    tail = np.cumsum(density[::-1], axis=0)[::-1]
    row["density"], row["clockwork_density"] = density[:, :-1], density[:, -1]
    row["tail"], row["clockwork_tail"] = tail[:, :-1] / tail[0, :-1], tail[:, -1] / tail[0, -1]

    usual = np.exp(-(np.log(_MEANS_S / _USUAL_S) ** 2) / (2 * _USUAL_SD**2)) + _UNUSUAL
    priors = [prior * usual / usual.sum() for *_, prior in _MANNERS]
    priors += [np.full(len(_SPORADIC_HZ), _SPORADIC_PRIOR / len(_SPORADIC_HZ))]
    prior = np.concatenate([*priors, np.full(len(within), _BURSTS_PRIOR / len(within))])
    row["first"], row["enter"] = prior / np.concatenate([tonic_means, 1 / _SPORADIC_HZ, burst_means]), SWITCH * prior
    row["log_mean"] = np.log(np.concatenate([tonic_means, 1 / _SPORADIC_HZ, within]))
    row["log_pause"][BURSTS:] = np.log(pause / within)
    row["from_faster"][:SPORADIC] = _WANDER * (tonic_means > _MEANS_S[0])
    row["from_slower"][:SPORADIC] = _WANDER * (tonic_means < _MEANS_S[-1])
    row["stay"] = 1 - SWITCH - row["from_faster"] - row["from_slower"]
    return table


TABLE = _tabulate()
