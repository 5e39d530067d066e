"""The limits that a muscle's figures are held against: published ones, and a laboratory's own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...errors import UserError
from ..measures import Measures, number_of
from .anatomy import muscle_key, name_and_side
from .jitter_limits import MUSCLES, JitterLimits
from .visits import MuscleKey, muscle_name

MEANS = ("duration_ms", "amplitude", "size_index")  # of a muscle's MUAPs
OF_MUSCLE = (*MEANS, "polyphasic_pct", "mcd_us")
TITLES = {  # of all that can have a limit
    "duration_ms": "Mean duration, ms",
    "amplitude": "Mean amplitude, µV",
    "size_index": "Mean size index",
    "polyphasic_pct": "Polyphasic, %",
    "mcd_us": "Mean MCD, µs",
    "each_duration_ms": "One duration, ms",
    "each_amplitude": "One amplitude, µV",
    "each_size_index": "One size index",
    "each_mcd_us": "One pair's MCD, µs",
}
MIN_EXAMS = 3
_LEAST_FOR_OUTLIERS, _LEAST_FOR_LIMITS = 8, 20  # MUAPs or pairs
_POSSIBLE = {"size_index": (-math.inf, math.inf), "polyphasic_pct": (0, 100)}  # all else is from zero up

Range = tuple[float | None, float | None]
NO_RANGE: Range = (None, None)
Flag = Literal["▲", "▼", "◆"]  # above a limit; below one; and with no limit, far from the muscle's others


@dataclass(frozen=True, slots=True)
class Reference:
    """A row of a laboratory's limits."""

    muscle: str
    source: str
    ages: Range
    ranges: dict[str, Range]

    def __post_init__(self) -> None:
        muscle_name(self.muscle)
        if set(self.ranges) - set(TITLES):
            raise UserError(f"Limits can be of: {'; '.join(TITLES.values())}.")
        for name, (low, high) in (self.ranges | {"age": self.ages}).items():
            if low is not None and high is not None and low > high:
                raise UserError(f"The lower limit is above the upper one for: {TITLES.get(name, 'Age')}.")

    def is_for(self, muscle: MuscleKey, age: float | None) -> bool:
        """Limits for some ages only do not apply where the age is unknown."""
        name, side = name_and_side(self.muscle)
        of_age = self.ages == NO_RANGE if age is None else not flag_of(age, self.ages)
        return muscle_key(name) == muscle[0] and side in ("", muscle[1]) and of_age


class Limit(NamedTuple):
    range: Range
    source: str


Limits = dict[str, Limit]  # by the names in TITLES


def flag_of(value: float | None, limits: Range) -> Flag | None:
    low, high = limits
    if value is not None and high is not None and value > high:
        return "▲"
    return "▼" if value is not None and low is not None and value < low else None


def _of_jitter(limits: JitterLimits | None) -> Limits:
    if limits is None:
        return {}
    return {
        "mcd_us": Limit((None, limits.mean_mcd_us), limits.name),
        "each_mcd_us": Limit((None, limits.pair_mcd_us), limits.name),
    }


def limits_for(
    muscle: MuscleKey, age: float | None, references: Sequence[Reference], given: JitterLimits | None
) -> Limits:
    """Each limit applies by itself. One that is `given` beats the laboratory's latest, which beats the published."""
    limits = _of_jitter(MUSCLES.get(muscle[0]))
    for row in (row for row in references if row.is_for(muscle, age)):
        limits |= {name: Limit(ends, row.source) for name, ends in row.ranges.items() if ends != NO_RANGE}
    return limits | _of_jitter(given)


def sources_of(limits: Limits) -> str:
    return "; ".join(dict.fromkeys(limit.source for limit in limits.values()))


def jitter_limits(limits: Limits) -> JitterLimits | None:
    own = {name: limit for name, limit in limits.items() if name.endswith("mcd_us") and limit.range[1] is not None}
    mean, pair = (own[name].range[1] if name in own else None for name in ("mcd_us", "each_mcd_us"))
    return JitterLimits(sources_of(own), mean, pair) if own else None


def outliers_of(counted: Mapping[int, Measures], limits: Limits) -> dict[int, dict[str, Flag]]:
    """MUAPs outside the limits for one MUAP. For a measure with none, those beyond Tukey's fences."""
    outliers: dict[int, dict[str, Flag]] = {}
    for name in MEANS:
        values = {unit: value for unit, each in counted.items() if (value := number_of(each, name)) is not None}
        limit, fences = limits.get(f"each_{name}"), NO_RANGE
        if len(values) >= _LEAST_FOR_OUTLIERS:
            low, high = np.quantile(list(values.values()), (0.25, 0.75)).tolist()
            fences = (low - 1.5 * (high - low), high + 1.5 * (high - low))
        for unit, value in values.items():
            if flag := flag_of(value, limit.range if limit else fences):
                outliers.setdefault(unit, {})[name] = flag if limit else "◆"
    return outliers


def _prediction_interval(name: str, values: Sequence[float]) -> Range:
    mean, count = float(np.mean(values)), len(values)
    reach = stdtrit(count - 1, 0.975) * np.std(values, ddof=1) * math.sqrt(1 + 1 / count)
    low, high = np.clip([mean - reach, mean + reach], *_POSSIBLE.get(name, (0, math.inf))).round(2).tolist()
    return low if name in MEANS else None, high


def built_ranges(means: Mapping[str, Sequence[float]], singles: Mapping[str, Sequence[float]]) -> dict[str, Range]:
    """Where 95% of further healthy people should lie, from a mean of each person; and 95% of single MUAPs or pairs."""
    ranges = {name: _prediction_interval(name, values) for name, values in means.items() if len(values) >= MIN_EXAMS}
    for name, values in singles.items() if ranges else ():
        if len(values) >= _LEAST_FOR_LIMITS:
            low, high = np.quantile(values, (0.025, 0.975)).round(2).tolist()
            ranges[f"each_{name}"] = (low if name in MEANS else None, high)
    return ranges
