"""A jitter study: pairs from all needle sites, held against a muscle's limits. It is a tally, not a diagnosis."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..events import FibrePair, JitterEstimate, JitterUpdate, UnitUpdate
from .jitter_limits import JitterLimits

TARGET_PAIRS = 20
MAX_OVER_PCT = 10.0
_SAME_IPI_US = 100.0


@dataclass(frozen=True, slots=True)
class StudyPair:
    site: int
    unit: int
    pair: FibrePair
    excluded: str  # why it is not counted


@dataclass(frozen=True, slots=True)
class Study:
    pairs: tuple[StudyPair, ...]
    counted: int
    target: int
    limits: JitterLimits | None
    mean_mcd_us: float | None
    over_limit_pct: float | None
    blocking_pct: float | None  # of the pairs: those whose interval of blocking excludes none
    outside_limits: bool | None  # None until the study is complete, or without limits


class Judgement(NamedTuple):
    """The examiner's word on a pair."""

    unit: int
    pair: int | None
    ipi_us: float | None
    keep: bool


def _is_kept(
    update: JitterUpdate, pair: FibrePair, judgements: Sequence[Judgement], first: Mapping[int, int]
) -> bool | None:
    """The latest word on it. A rejection also holds for the same fibres under another number, or at another site."""
    listed = {(update.unit, each.pair) for each in update.pairs}
    for word in reversed(judgements):
        if (word.unit, word.pair) == (update.unit, pair.pair):
            return word.keep
        same_unit = first.get(word.unit, word.unit) == first.get(update.unit, update.unit)
        same_fibres = same_unit and word.ipi_us is not None and abs(word.ipi_us - pair.ipi_us) < _SAME_IPI_US
        if same_fibres and (word.unit, word.pair) not in listed:
            return None if word.keep else False
    return None


def _is_among(pair: FibrePair, earlier: Sequence[StudyPair]) -> bool:
    """Whether it is two of the fibres of a unit that was counted. Three fibres make only two independent pairs."""
    for unit in {row.unit for row in earlier if not row.excluded}:
        pairs = [row.pair for row in earlier if row.unit == unit]
        fibres_ms = {ms for each in pairs for ms in each.fibres_ms}
        intervals_us = [1000 * abs(a - b) for a, b in itertools.combinations(fibres_ms, 2)]
        if any(abs(us - pair.ipi_us) < _SAME_IPI_US for us in intervals_us + [each.ipi_us for each in pairs]):
            return True
    return False


def tally_study(
    jitter: Iterable[JitterUpdate],
    units: Mapping[int, UnitUpdate],
    limits: JitterLimits | None,
    judgements: Sequence[Judgement] = (),
    first_sightings: Mapping[int, int] | None = None,
) -> Study:
    """See `twins` for the last."""
    first = first_sightings or {}
    rows: list[StudyPair] = []
    for update in sorted(jitter, key=lambda update: update.unit):
        unit = units.get(update.unit)
        if unit is None or unit.state in ("merged", "dropped") or not unit.valid:
            continue
        # The needle may come back to a unit, or a new site may be declared without its moving.
        motor_unit = first.get(update.unit, update.unit)
        earlier = [row for row in rows if first.get(row.unit, row.unit) == motor_unit]
        for pair in (pair for pair in update.pairs if pair.whole):
            kept = _is_kept(update, pair, judgements, first)
            twin = kept is None and _is_among(pair, earlier)
            excluded = "rejected" if kept is False else "not comparable with clinical limits" * (not pair.comparable)
            rows.append(StudyPair(update.site, update.unit, pair, excluded or "already counted" * twin))
    return study_of(rows, [row.pair.whole for row in rows if row.pair.whole and not row.excluded], limits)


def study_of(rows: Sequence[StudyPair], estimates: Sequence[JitterEstimate], limits: JitterLimits | None) -> Study:
    if not estimates:
        return Study(tuple(rows), 0, TARGET_PAIRS, limits, None, None, None, None)
    mcds = np.array([estimate.mcd_us for estimate in estimates])
    over = 100 * float(np.mean(mcds > limits.pair_mcd_us)) if limits and limits.pair_mcd_us is not None else None
    outside = None
    if limits and len(mcds) >= TARGET_PAIRS:
        mean_is_over = limits.mean_mcd_us is not None and mcds.mean() > limits.mean_mcd_us
        outside = bool(mean_is_over or (over or 0) > MAX_OVER_PCT)
    blocking = 100 * float(np.mean([bool(estimate.blocking_low_pct) for estimate in estimates]))
    return Study(tuple(rows), len(mcds), TARGET_PAIRS, limits, float(mcds.mean()), over, blocking, outside)
