"""A unit's validity and measures once the examiner has changed its train."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...drivers.source import SourceInfo
from ...dsp.arrays import F32, F64, Mask
from ...dsp.decomposition.model.firing import FiringModel
from ...dsp.decomposition.parameters import PARAMETERS
from ...dsp.decomposition.tracking.validity import (
    MIN_ACCURACY,
    MIN_DISCHARGES,
    MIXED,
    Assessment,
    QualityMetrics,
    are_early,
)
from ...dsp.events import UnitUpdate, Validity
from ...dsp.metrics.activity import DOUBLET_S, EPOCH_S
from ...dsp.metrics.average import REACH_S, Neighbours, TemplateAverage
from ...dsp.metrics.kinds import train_measures
from ...dsp.preprocessing.highpass import HighPass
from ...dsp.preprocessing.mains import MainsCanceller
from ...errors import UserError
from .signal import Columns

_SETTLE_S = 2.0  # for the hum to be found
_AVERAGED_S = 60.0
_SAME_S = 0.002


def conditioned(source: Columns, info: SourceInfo, start: int, end: int) -> F32:
    """Without offset and hum, as the templates are. NaN in gaps."""
    rate_hz, lead = info.rate_hz, round(_SETTLE_S * info.rate_hz)
    raw = source.read(start - lead, end)
    channels = raw.shape[1]
    clean = MainsCanceller(rate_hz, channels).process(HighPass(2.0, rate_hz, channels).process(raw))
    return np.where(np.isnan(raw), raw, clean)[lead:]


def _firing_errors(train_s: F64, needle: bool) -> tuple[float, float]:
    """What a train's own intervals say of it: errors from mixing, and from missed discharges."""
    if len(train_s) < 2:
        return 0.0, 0.0
    parameters = PARAMETERS["needle" if needle else "surface"]
    train_ms = 1000 * train_s[-parameters.remembered :]
    firing, gaps = FiringModel(parameters, 1000).describe(train_ms), np.diff(train_ms) / 1000
    cycles = gaps / (firing.mean_idis[1:] / 1000)
    early = are_early(train_ms, firing, parameters, 1000)
    early &= needle | (gaps > DOUBLET_S) | (gaps < _SAME_S)
    missed = np.round(cycles[(cycles > 1.6) & (cycles < parameters.longest_miss)] - 1).sum() * (firing.state == "tonic")
    weights = QualityMetrics(*parameters.errors)
    mixing = weights.early * early.mean() + weights.arrhythmic * (1 - firing.rhythmic) * needle
    return float(mixing), float(weights.missed * missed / len(gaps))


def _reassessed(before: Sequence[tuple[float | None, F64]], train_s: F64, needle: bool) -> Assessment:
    """`before` has the accuracy and the train of each unit that this one was made from. Doubts of shape still stand."""
    if len(train_s) < MIN_DISCHARGES:
        return Assessment(None, "too few discharges")
    # Long IDIs that the analysis had cleared as pauses are not held against the train again.
    rests = [-math.log(max(accuracy or 1, 1e-3)) - sum(_firing_errors(train, needle)) for accuracy, train in before]
    rest = float(np.average(rests, weights=[len(train) + 1 for _, train in before]))
    mixing, missing = _firing_errors(train_s, needle)
    accuracy = math.exp(-mixing - max(0.0, missing + rest))
    reason = MIXED if mixing > missing + rest else "too many discharges are missing or in doubt"
    return Assessment(accuracy, "" if accuracy >= MIN_ACCURACY else reason)


def revalidated(unit: UnitUpdate, origins: Sequence[tuple[UnitUpdate, F64]], train_s: F64, needle: bool) -> UnitUpdate:
    """`origins` are the automatic units that this one was made from, with their trains."""
    unit = dataclasses.replace(unit, measures=unit.measures | train_measures(train_s))
    if unit.kind != "motor_unit":
        return unit
    accuracy, reason = _reassessed([(old.accuracy, train) for old, train in origins], train_s, needle)
    return dataclasses.replace(unit, valid=not reason, accuracy=accuracy, reason=reason)


def revalidated_periods(
    unit: UnitUpdate,
    origins: Sequence[tuple[UnitUpdate, F64]],
    automatic: Sequence[Validity],
    train_s: F64,
    needle: bool,
) -> Iterator[Validity]:
    """The same for each epoch in which its origins were judged."""
    trains_s, epochs = {old.unit: train for old, train in origins}, dict[float, list[Validity]]()
    for period in (period for period in automatic if period.unit in trains_s):
        epochs.setdefault(period.time_s // EPOCH_S, []).append(period)
    for periods in epochs.values():
        span = min(period.time_s for period in periods), max(period.end_s for period in periods)
        before = [(period.accuracy, _within(trains_s[period.unit], span)) for period in periods]
        if len(own_s := _within(train_s, span)):
            accuracy, reason = _reassessed(before, own_s, needle)
            reason = reason if unit.kind == "motor_unit" else unit.reason
            yield Validity(*span, unit.unit, len(own_s), not reason, accuracy, reason)


def _within(train_s: F64, span: tuple[float, float]) -> F64:
    return train_s[slice(*train_s.searchsorted(span))]


def averaged(
    unit: int, trains: Mapping[int, F64], units: Mapping[int, UnitUpdate], source: Columns, info: SourceInfo
) -> TemplateAverage | None:
    """The average of a train's latest discharges, with the other units subtracted. None if the signal is gone."""
    template, train = units[unit].template, trains[unit]
    train = train[train > train[-1] - _AVERAGED_S]
    start, end = round((train[0] - REACH_S) * info.rate_hz), round((train[-1] + REACH_S) * info.rate_hz)
    try:
        signal = np.nan_to_num(conditioned(source, info, start, end))
    except UserError:
        return None
    others = [(t, other.template.samples) for u, t in trains.items() if u != unit and (other := units[u]).template]
    others = [(t, samples) for t, samples in others if not np.isin(t, train).any()] or [(np.zeros(0), np.zeros((1, 1)))]
    times = np.concatenate([t for t, _ in others])
    rows, order = np.repeat(np.arange(len(others)), [len(t) for t, _ in others]), np.argsort(times)
    near = Neighbours(times[order] * info.rate_hz - start, rows[order], np.array([s for _, s in others], np.float32))
    channels = template.samples.shape[1] if template else 1
    average = TemplateAverage(info.rate_hz, channels, info.calibrated, info.electrode == "needle")
    average.add(signal, train * info.rate_hz - start, near, np.ones((len(train), channels), bool))
    average.update(force=True)
    return average


def second_shape(rows: F32) -> Mask:
    """Which of some discharges, a row each, have the rarer of the two shapes that they fall into."""
    slopes = np.diff(rows, axis=1)
    slopes = slopes - np.median(slopes, axis=0)
    sizes = np.linalg.norm(slopes, axis=1)
    slopes *= np.minimum(1, np.quantile(sizes, 0.8) / (sizes + 1e-30))[:, None]  # or one overlap would be the group
    slopes -= slopes.mean(axis=0)
    scores = slopes @ np.linalg.eigh(slopes.T @ slopes)[1][:, -1]
    side = scores > 0
    for _ in range(10):
        if side.any() and not side.all():
            side = scores > (scores[side].mean() + scores[~side].mean()) / 2
    return side if side.mean() <= 0.5 else ~side
