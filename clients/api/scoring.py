"""How well one set of trains agrees with another."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dsp.arrays import F64

TOLERANCE_S = 0.001
_MAX_OFFSET_S = 0.035  # two decompositions may time one potential by different peaks
_MIN_SHARE = 0.2


@dataclass(frozen=True, slots=True)
class Match:
    reference: Hashable
    found: Hashable | None
    hits: int
    missed: int
    false: int

    @property
    def accuracy(self) -> float:
        return self.hits / (self.hits + self.missed + self.false)


def count_common(reference: F64, found: F64) -> int:
    """Discharges within TOLERANCE_S of each other, after the one offset that suits the most."""
    first, last = np.searchsorted(found, (reference - _MAX_OFFSET_S, reference + _MAX_OFFSET_S))
    rows = np.repeat(np.arange(len(reference)), last - first)
    if not len(rows):
        return 0
    columns = np.arange(len(rows)) - np.repeat(np.cumsum(last - first) - last, last - first)
    lags = found[columns] - reference[rows]
    fullest = np.bincount(((lags + _MAX_OFFSET_S) / TOLERANCE_S).astype(int)).argmax()
    offset = np.median(lags[np.abs(lags + _MAX_OFFSET_S - (fullest + 0.5) * TOLERANCE_S) <= TOLERANCE_S])
    close = np.abs(lags - offset) <= TOLERANCE_S
    return min(len(np.unique(rows[close])), len(np.unique(columns[close])))


def match_trains(reference: Mapping[Any, F64], found: Mapping[Any, F64]) -> list[Match]:
    """Pair units one to one, best first. A reference unit with no partner scores 0."""
    common = {(a, b): count_common(reference[a], found[b]) for a in reference for b in found}
    matches = {a: Match(a, None, 0, len(train), 0) for a, train in reference.items() if len(train)}
    taken = set()
    for (a, b), hits in sorted(common.items(), key=lambda item: -item[1]):
        if hits and hits >= _MIN_SHARE * len(reference[a]) and matches[a].found is None and b not in taken:
            matches[a] = Match(a, b, hits, len(reference[a]) - hits, len(found[b]) - hits)
            taken.add(b)
    return list(matches.values())


def mean_accuracy(reference: Mapping[Any, F64], found: Mapping[Any, F64]) -> float:
    return float(np.mean([match.accuracy for match in match_trains(reference, found)]))
