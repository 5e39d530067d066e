"""Whether two trains are independent, linked or exclusive (Stashuk 1999, 2.2.4)."""

import math
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import F64
from ..kernels import kernel

Relation = Literal["independent", "linked", "exclusive"]

_DEPENDENT = 3.84  # chi-squared with one degree of freedom, 95%
_LINKED = 10.84  # 99.9%


class Interdependence(NamedTuple):
    statistic: float  # twice the mutual information times the number of windows: chi-squared
    expected: float  # windows that would hold both units if they were independent
    observed: float

    @property
    def relation(self) -> Relation:
        if self.statistic > _LINKED and self.expected < 0.5 * self.observed:
            return "linked"
        if self.statistic > _DEPENDENT and self.expected > 2 * self.observed:
            return "exclusive"
        return "independent"


@kernel
def _interdependence(a: F64, b: F64, window: float, pause: float) -> tuple[float, float, float]:
    """Only the time in which both fire counts: a pause is no evidence of either kind."""
    span = both = 0.0
    count_a = count_b = i = j = 0
    now = -np.inf
    while i < len(a) and j < len(b):
        ahead = min(a[i], b[j])
        together = i > 0 and j > 0 and a[i] - a[i - 1] < pause and b[j] - b[j - 1] < pause
        if together:
            span += ahead - now
            both += max(0.0, window - (ahead - (b[j - 1] if a[i] <= b[j] else a[i - 1])))
        now = ahead
        if a[i] <= b[j]:
            i, count_a = i + 1, count_a + together
        else:
            j, count_b = j + 1, count_b + together
    if min(count_a, count_b) < 2:
        return 0.0, 0.0, 0.0
    p, q = min(0.9, count_a * window / span), min(0.9, count_b * window / span)
    joint = min(both / span, p, q)
    information = 0.0
    for observed, expected in (
        (joint, p * q),
        (p - joint, p * (1 - q)),
        (q - joint, q * (1 - p)),
        (1 - p - q + joint, (1 - p) * (1 - q)),
    ):
        if observed > 0:
            information += observed * math.log(observed / expected)
    return 2 * span / window * information, p * q * span / window, both / window


def distance_from(train: F64, times: F64) -> F64:
    """How far each time lies from the train's nearest discharge."""
    return np.abs(times[:, None] - train).min(axis=1)


def interdependence(a: F64, b: F64, window: float) -> Interdependence:
    """Compare two sorted trains by the chance that a window at a random time holds each, or both."""
    return Interdependence(*_interdependence(a, b, float(window), 60.0 * window))


@kernel
def locked_lag(a: F64, b: F64, reach: float, tolerance: float) -> tuple[int, float]:
    """The most discharges of `b` that follow one of `a` at one lag, and that lag."""
    lags = np.empty(len(b))
    count = i = 0
    for time in b:
        while i + 1 < len(a) and abs(a[i + 1] - time) <= abs(a[i] - time):
            i += 1
        if len(a) and abs(time - a[i]) < reach:
            lags[count] = time - a[i]
            count += 1
    lags = np.sort(lags[:count])
    most, lag, end = 0, 0.0, 0
    for start in range(count):
        while end < count and lags[end] - lags[start] <= 2 * tolerance:
            end += 1
        if end - start > most:
            most, lag = end - start, lags[(start + end - 1) // 2]
    return most, lag
