"""Firing: a renewal process with missed discharges and pauses, whose manner and rate are a hidden Markov chain.

The same densities score a whole train here, and one discharge's time in the search.
"""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np

from ..._kernels.records import IDI_BINS, IDI_LOWEST, IDI_STEP
from ..._kernels.trains import forward
from ...arrays import F32, F64
from ..parameters import Manner, Parameters

State = Literal["tonic", "bursts", "sporadic"]

_RATIOS = np.exp(IDI_LOWEST + IDI_STEP * (np.arange(IDI_BINS) + 0.5))  # of an IDI to its mean
_IDIS_S = 0.002 * np.exp(IDI_STEP * np.arange(600))  # up to two hours
_MEANS_S = np.geomspace(0.008, 8, 48)
_FREEDOM = 8  # of Student's t: real IDIs have tails
_HINDSIGHT = 3  # discharges after one, by when its state is known


class Firing(NamedTuple):
    state: State
    rhythmic: float  # the share of the train that is not sporadic
    mean_idis: F64  # around each discharge, in samples. In bursts, that within them
    mean_idi: float  # now
    log_density: F32  # of an IDI over its mean, for the search
    log_tail: F32


def _bell(ratios: F64, centre: float, sd: float) -> F64:
    """The density of a ratio whose logarithm is Student's t."""
    peak = math.gamma((_FREEDOM + 1) / 2) / math.gamma(_FREEDOM / 2) / math.sqrt(_FREEDOM * math.pi)
    return peak / (sd * ratios) * (1 + (np.log(ratios / centre) / sd) ** 2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)


def _density(manner: Manner, ratios: F64, parameters: Parameters) -> F64:
    """Of an IDI over its mean."""

    def mixed(usual: F64, other: F64, probability: float) -> F64:
        return (1 - probability) * usual + probability * other

    density = np.zeros_like(ratios)
    for cycles in range(1, math.ceil(parameters.longest_miss) + 2):
        sd = manner.idi_cov / cycles ** (1 / 3)  # errors average out, but not the changes of effort
        density += (1 - manner.missed) * manner.missed ** (cycles - 1) * _bell(ratios, cycles, sd)
    density = mixed(density, _bell(ratios, manner.pause, manner.idi_cov), manner.burst_ends)
    density = mixed(density, np.exp(-ratios), manner.at_random)
    return mixed(density, (ratios > 1) * ratios**-1.5 / 2, parameters.silence_probability)  # Pareto's


def _tail(masses: F64) -> F64:
    """The chance of a longer IDI, from that of each bin. They lie along the first axis."""
    tail = np.cumsum(masses[::-1], axis=0)[::-1]
    return tail / tail[0]


class _Tables(NamedTuple):
    """A state is a manner and a mean IDI."""

    densities: F32  # of the log IDI, by its bin and the state
    tails: F32
    prior: F32
    first: F32  # the density of a first discharge, for a second
    features: F32  # of each state: its log mean, then which manner it is
    manners: F64  # each one's density over the ratios


@functools.cache
def _tabulate(parameters: Parameters) -> _Tables:
    ratios, doublet_s = _IDIS_S[:, None] / _MEANS_S, parameters.doublet_ms / 1000
    doublets = parameters.doublet_probability * (doublet_s > _IDIS_S) * _IDIS_S / doublet_s
    densities = np.hstack([ratios * _density(manner, ratios, parameters) for manner in parameters.manners])
    densities += doublets[:, None] + np.finfo(np.float32).eps
    usual = np.exp(-((np.log(_MEANS_S / parameters.usual_idi_s) / parameters.usual_idi_sd) ** 2) / 2)
    usual = usual + 1 / len(usual)  # any rate is possible
    priors = [np.ones(len(usual)) if manner.at_random == 1 else usual for manner in parameters.manners]
    prior = np.concatenate([m.prior * each / each.sum() for m, each in zip(parameters.manners, priors, strict=True)])
    count = len(parameters.manners)
    features = np.column_stack([np.tile(np.log(_MEANS_S), count), np.eye(count).repeat(len(_MEANS_S), axis=0)])
    tables = densities, _tail(densities), prior, prior / np.tile(_MEANS_S, count), features
    manners = np.array([_density(manner, _RATIOS, parameters) for manner in parameters.manners])
    a, b, c, d, e = (np.ascontiguousarray(table, np.float32) for table in tables)
    return _Tables(a, b, c, d, e, manners)


class FiringModel:
    """Times are in samples, and trains are sorted."""

    def __init__(self, parameters: Parameters, rate_hz: float) -> None:
        self._parameters, self._rate_hz, self._tables = parameters, rate_hz, _tabulate(parameters)
        self._enter = self._tables.prior * np.float32(parameters.switch_probability)
        self._stay = 1 - parameters.switch_probability - 2 * parameters.wander_probability
        self._edges = _IDIS_S[1:] * math.exp(-IDI_STEP / 2) * rate_hz

    def _filter(self, train: F64, start: float) -> tuple[float, F32]:
        """The log density of a train, and the belief in each state at each discharge."""
        tables, idis = self._tables, train[1:] - train[:-1]
        beliefs = np.empty((len(train), len(tables.prior)), np.float32)
        first = tables.first * tables.tails[self._edges.searchsorted(train[0] - start)]
        beliefs[0] = first / (mass := float(first.sum()))
        rows, wander = self._edges.searchsorted(idis), self._parameters.wander_probability
        logs = forward(beliefs[0], tables.densities, rows, self._enter, self._stay, wander, beliefs[1:])
        return logs + math.log(mass / self._rate_hz) - float(np.log(np.maximum(idis, self._edges[0])).sum()), beliefs

    def score(self, train: F64, start: float, end: float) -> float:
        """The log density of a train that was watched from `start` to `end`."""
        if not len(train):
            return 0.0
        logs, beliefs = self._filter(train, start)
        return logs + math.log(beliefs[-1] @ self._tables.tails[self._edges.searchsorted(end - train[-1])])

    def describe(self, train: F64) -> Firing:
        parameters, count = self._parameters, len(train)
        shares = np.array([manner.at_random == 1 for manner in parameters.manners], float)
        mean_idis = np.full(max(1, count), parameters.slow_idi_s * self._rate_hz)
        sporadic = shares.copy()
        if count >= parameters.least_muaps:
            known = np.minimum(np.arange(count) + _HINDSIGHT, count - 1)
            features = (self._filter(train, train[0])[1] @ self._tables.features)[known].astype(float)
            mean_idis, shares = self._rate_hz * np.exp(features[:, 0]), features[:, 1:].mean(axis=0)
        rhythmic = 1 - float(shares @ sporadic)
        bursting = float(shares @ [manner.burst_ends > 0 for manner in parameters.manners])
        state = "sporadic" if rhythmic <= 0.5 else "bursts" if bursting > 0.5 else "tonic"
        # A short train's rhythm is less sure than its posterior says, as it may be what chose those discharges.
        density = (count * shares + sporadic) / (count + 1) @ self._tables.manners
        masses = density * _RATIOS * IDI_STEP
        tail = np.cumsum(masses[::-1])[::-1] + 2 * density[-1] * _RATIOS[-1]  # with the Pareto's, beyond the table
        return Firing(state, rhythmic, mean_idis[:count], float(mean_idis[-1]), np.log(density), np.log(tail))
