"""A unit's validity and measures once the examiner has changed its train."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...drivers.source import SourceInfo
from ...dsp.arrays import F32, F64, Mask
from ...dsp.decomposition.model.firing import FiringModel
from ...dsp.decomposition.parameters import PARAMETERS
from ...dsp.decomposition.tracking.validity import MIN_ACCURACY, MIN_DISCHARGES, MIXED, QualityMetrics, are_early
from ...dsp.events import UnitUpdate
from ...dsp.metrics.average import REACH_S, Neighbours, TemplateAverage
from ...dsp.metrics.kinds import train_measures
from ...dsp.preprocessing.highpass import HighPass
from ...dsp.preprocessing.mains import MainsCanceller
from ...errors import UserError
from .signal import ExamSignal, Signal

_SETTLE_S = 2.0  # for the hum to be found
_AVERAGED_S = 60.0
_DOUBLET_S = 0.02
_SAME_S = 0.002


def conditioned(source: Signal | ExamSignal, info: SourceInfo, start: int, end: int) -> F32:
    """Without offset and hum, as the templates are. NaN in gaps."""
    rate_hz, channels = info.rate_hz, len(info.channels)
    lead = round(_SETTLE_S * rate_hz)
    raw = source.read(start - lead, end)
    clean = MainsCanceller(rate_hz, channels).process(HighPass(2.0, rate_hz, channels).process(raw))
    return np.where(np.isnan(raw), raw, clean)[lead:]


def _firing_errors(train_s: F64, needle: bool) -> tuple[float, float]:
    """What a train's own intervals say of it: errors from mixing, and from holes."""
    if len(train_s) < 2:
        return 0.0, 0.0
    parameters = PARAMETERS["needle" if needle else "surface"]
    train_ms = 1000 * train_s[-parameters.remembered :]
    firing, gaps = FiringModel(parameters, 1000).describe(train_ms), np.diff(train_ms) / 1000
    cycles = gaps / (firing.mean_idis[1:] / 1000)
    early = are_early(train_ms, firing, parameters, 1000)
    early &= needle | (gaps > _DOUBLET_S) | (gaps < _SAME_S)
    holes = np.round(cycles[(cycles > 1.6) & (cycles < parameters.longest_miss)] - 1).sum() * (firing.state == "tonic")
    weights = QualityMetrics(*parameters.errors)
    mixing = weights.early * early.mean() + weights.arrhythmic * (1 - firing.rhythmic) * needle
    return float(mixing), float(weights.missed * holes / len(gaps))


def revalidated(unit: UnitUpdate, before: Sequence[tuple[UnitUpdate, F64]], train_s: F64, needle: bool) -> UnitUpdate:
    """`before` holds the automatic trains that this one was made from. Doubts about their shapes still stand."""
    unit = dataclasses.replace(unit, measures=unit.measures | train_measures(train_s))
    if unit.kind != "motor_unit":
        return unit
    if len(train_s) < MIN_DISCHARGES:
        return dataclasses.replace(unit, valid=False, accuracy=None, reason="too few discharges")
    # Holes that the classifier had cleared as pauses are not held against the train again.
    rests = [-math.log(max(old.accuracy or 1, 1e-3)) - sum(_firing_errors(train, needle)) for old, train in before]
    rest = float(np.average(rests, weights=[len(train) + 1 for _, train in before]))
    mixing, holes = _firing_errors(train_s, needle)
    accuracy = math.exp(-mixing - max(0.0, holes + rest))
    reason = MIXED if mixing > holes + rest else "too many discharges are missing or in doubt"
    valid = accuracy >= MIN_ACCURACY
    return dataclasses.replace(unit, valid=valid, accuracy=accuracy, reason="" if valid else reason)


def averaged(
    unit: int, trains: Mapping[int, F64], units: Mapping[int, UnitUpdate], source: Signal | ExamSignal, info: SourceInfo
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
    scores = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)[0][:, 0]
    side = scores > 0
    for _ in range(10):
        if side.any() and not side.all():
            side = scores > (scores[side].mean() + scores[~side].mean()) / 2
    return side if side.mean() <= 0.5 else ~side
