"""Tests that decide whether a train is two units, or two trains are one unit."""

from collections.abc import Sequence

import numpy as np

from ..arrays import F32, F64, I64, Mask, median
from ..kernels import kernel
from ..measures.firing import filter_intervals
from .layout import Layout
from .relations import interdependence, locked_lag
from .template import align
from .unit import BANK, Unit

_FORM_ENERGY = 500.0  # a fainter shape must also look like the unit that it is joined to
_WINDOW_S = 0.025  # Stashuk 1999, 2.2.4.1


@kernel
def _two_means(scores: F32, side: Mask) -> Mask:
    side = side.copy()
    for _ in range(6):
        centres, count = np.zeros((2, scores.shape[1])), side.sum()
        if count == 0 or count == len(side):
            break
        for i in range(len(side)):
            for k in range(scores.shape[1]):
                centres[int(side[i]), k] += scores[i, k] / (count if side[i] else len(side) - count)
        for i in range(len(side)):
            lean = 0.0
            for k in range(scores.shape[1]):
                lean += (scores[i, k] - centres[0, k]) ** 2 - (scores[i, k] - centres[1, k]) ** 2
            side[i] = lean > 0
    return side


def _mixing_evidence(pairs: I64, side: Mask) -> float:
    """A unit cannot follow itself closely. The z-score by which close pairs straddle the two sides."""
    chance = 2 * side.mean() * (1 - side.mean())
    if min(side.sum(), (~side).sum()) < 5:
        return 0.0
    crossing = np.count_nonzero(side[pairs[:, 0]] != side[pairs[:, 1]])
    return float((crossing - chance * len(pairs)) / np.sqrt(len(pairs) * chance * (1 - chance)))


def _deviations(unit: Unit) -> F32:
    support = slice(unit.shape.low, unit.shape.high)
    return (unit.windows[:, support] - unit.shape.mean[support]).reshape(len(unit.windows), -1)


def find_split(unit: Unit, layout: Layout) -> Mask | None:
    """Which of a unit's stored discharges belong to another unit, if some do."""
    if len(unit.windows) < 14 or (unit.regular and unit.intervals.short < 0.04):
        return None
    side = _split_by_firing(unit, layout)
    if side is None and layout.electrode == "surface" and not unit.regular:
        side = _split_by_shape(unit, layout)
    return side if side is None or side.sum() < len(side) / 2 else ~side


def _split_by_shape(unit: Unit, layout: Layout) -> Mask | None:
    """Rare units seldom fire close together. But from the skin a unit has one shape, so two that alternate are two."""
    flat = _deviations(unit)
    scores = flat @ np.linalg.eigh(flat.T @ flat)[1][:, -1:]
    side = _two_means(scores, scores[:, 0] > median(scores[:, 0]))
    alone = np.diff(unit.bank_times, prepend=-np.inf) > layout.samples(layout.preset.doublet_ms / 1000)
    if min(np.count_nonzero(side & alone), np.count_nonzero(~side & alone), np.count_nonzero(np.diff(side))) < 5:
        return None
    apart = (scores[side].mean() - scores[~side].mean()) ** 2
    spread = max(1.0, scores[side].var(), scores[~side].var())
    return side if apart > 36 * spread + 0.03 * unit.shape.energy else None


def _split_by_firing(unit: Unit, layout: Layout) -> Mask | None:
    close = (
        0.6 * unit.typical
        if unit.intervals.regular > 0.7
        else max(0.6 * unit.intervals.mean * unit.regular, layout.samples(0.05))
    )
    gaps = unit.bank_times[None] - unit.bank_times[:, None]
    pairs = np.argwhere((gaps < close) & (gaps > layout.samples(layout.preset.doublet_ms / 1000)))
    if len(pairs) < 4:
        return None
    flat = _deviations(unit)
    norms = np.linalg.norm(flat, axis=1)
    flat *= np.minimum(1, 1.5 * median(norms) / (norms + 1e-9))[:, None]
    scores = flat @ np.linalg.eigh(flat.T @ flat)[1][:, :-7:-1]
    sides = [_two_means(scores, scores[:, k] > median(scores[:, k])) for k in range(3)]
    sides += [scores[:, k] > median(scores[:, k]) for k in range(3)]
    # Of two discharges that are too close, the odder one is probably the intruder.
    intruders = np.zeros(len(scores), bool)
    intruders[np.take_along_axis(pairs, norms[pairs].argmax(axis=1)[:, None], axis=1)] = True
    sides += [_two_means(view, intruders) for view in (scores, scores / (scores.std(axis=0) + np.float32(1e-6)))]
    evidence = [_mixing_evidence(pairs, side) for side in sides]
    if max(evidence) < (1.5 if unit.crowded and len(unit.windows) >= 60 and unit.margin > 6 else 2.8):
        return None
    return sides[int(np.argmax(evidence))]


def _room(train: F64, times: F64, interval: float) -> tuple[F64, float]:
    """How far each time lies from the train (NaN in its pauses), and the chance that a random one is in a hole."""
    gaps = np.diff(train)
    firing = gaps < 5 * interval
    chance = min(0.8, 0.03 + np.maximum(0, gaps[firing] - 1.2 * interval).sum() / (gaps[firing].sum() + 1))
    after = np.searchsorted(train, times)
    inside = np.concatenate([[False], firing, [False]])[after]
    nearest = np.full(len(times), np.nan)
    nearest[inside] = np.minimum(times[inside] - train[after[inside] - 1], train[after[inside]] - times[inside])
    return nearest, float(chance)


def _hole_evidence(train: F64, times: F64, interval: float, same: float) -> float:
    """Log odds that `times` lie in the holes of `train` by more than chance."""
    nearest, chance = _room(train, times, interval)
    fitting = nearest[nearest > same] > 0.6 * interval  # closer than `same`, both claimed one discharge
    return float(np.where(fitting, np.log(0.85 / chance), np.log(0.15 / (1 - chance))).sum())


def _fills_holes(unit: Unit, times: F64, layout: Layout) -> bool:
    """Whether these discharges lie where a regular train lacks one, as a rare form of it would."""
    if unit.irregular > 0.3 or not 3 <= len(times) <= len(unit.train):
        return False
    if len(times) > 10 and unit.intervals.regular > 0.8 and median(np.diff(times)) < 1.3 * unit.typical:
        return False  # both trains are full
    # Before the unit was known, anything may have taken its discharges.
    return _hole_evidence(unit.train, times[times > unit.born][-40:], unit.typical, float(layout.half)) > 8


def share_holes(unit: Unit, others: Sequence[Unit]) -> list[tuple[Unit, Mask]]:
    """The fuller units whose holes between them hold most of this one's stored discharges, and which each holds."""
    owners, times = [], unit.bank_times
    for other in others:
        if other.irregular > 0.3 or not _FORM_ENERGY < unit.shape.energy < other.bulk:
            continue
        nearest, chance = _room(other.train, times, other.typical)
        held, expected = nearest > 0.6 * other.typical, chance * len(times)
        if held.sum() > expected + 3 * np.sqrt(expected) + 1:
            owners.append((other, held))
    return owners if sum(held.sum() for _, held in owners) > 0.5 * len(times) else []


def same_unit(a: Unit, b: Unit, layout: Layout) -> float | None:
    """If `b` is `a` over again, the delay that aligns its shape with `a`'s."""
    smaller, larger = sorted((a.shape.energy, b.shape.energy))
    if smaller < 0.1 * larger:
        return None
    delay, distance = align(a.shape, b.shape)
    if distance > 0.95 * larger:
        return None
    times = b.train - delay
    plausible = (smaller > _FORM_ENERGY and layout.electrode == "needle") or distance < 0.3 * larger
    if plausible and (
        (not b.established and _fills_holes(a, times, layout))
        or (not a.established and _fills_holes(b, a.train + delay, layout))
    ):
        return delay
    if smaller < 0.25 * larger:
        return None
    test = interdependence(a.train, times, layout.samples(_WINDOW_S))
    uncertainty = len(a.shape.profile) * (a.misfit / len(a.windows) + b.misfit / len(b.windows))
    # Alike is not enough: the firing of two faint units can tell them apart where their shapes barely do.
    independent = test.observed > 0.5 * test.expected
    if distance < uncertainty + (1 + 0.0005 * smaller if independent else 6 + 0.005 * smaller) and not (
        a.regular and b.regular and test.observed > 1
    ):
        return delay
    if a.established and b.established:
        return None
    # The paper's window is short, which makes chance exclusions common. Joined, the train must be regular too.
    first = max(a.train.min(initial=np.inf), times.min(initial=np.inf))
    joined = np.sort(np.concatenate([a.train[a.train >= first], times[times >= first]]))
    if len(joined) < 12 or test.observed > 0.3 * test.expected:
        return None
    stats = filter_intervals(np.diff(joined))
    if any(unit.intervals.regular > 0.55 and stats.mean < 0.7 * unit.intervals.mean for unit in (a, b)):
        return None  # two units of one rate can keep out of step for seconds
    wide = interdependence(a.train, times, 0.55 * stats.mean)
    exclusive = wide.relation == "exclusive" and wide.statistic > (4 if distance < 0.25 * smaller else 9)
    return delay if exclusive and stats.short < 0.08 and stats.regular > 0.6 else None


def _locked(a: Unit, b: Unit, layout: Layout) -> tuple[int, float]:
    return locked_lag(a.train[-BANK:], b.train[-BANK:], _WINDOW_S * layout.rate_hz, layout.core / 3)


def _count_during(unit: Unit, other: Unit) -> int:
    train, span = unit.train[-BANK:], other.train[-BANK:]
    return int(np.count_nonzero((train >= span.min(initial=np.inf)) & (train <= span.max(initial=0))))


def linked_lag(a: Unit, b: Unit, layout: Layout) -> float | None:
    """If the two are parts of one potential, the lag at which `b` follows `a`."""
    count, lag = _locked(a, b, layout)
    if count < 5 or count < 0.6 * min(_count_during(a, b), _count_during(b, a)):
        return None
    return lag if interdependence(a.train, b.train - lag, layout.samples(_WINDOW_S)).relation == "linked" else None


def share_locked(unit: Unit, others: Sequence[Unit], layout: Layout) -> list[Unit]:
    """The units that between them account for most of this one's discharges, each at its own lag."""
    owners, total = [], 0
    for other in others:
        count, lag = _locked(other, unit, layout)
        if count >= max(5, 0.12 * _count_during(unit, other)) and abs(lag) < layout.half - layout.core:
            owners.append(other)
            total += count
    return owners if total > 0.5 * len(unit.train[-BANK:]) else []


def load_kernels(windows: F32) -> None:
    """Run the kernel that a short signal may never reach."""
    _two_means(windows[:, :, 0].copy(), np.arange(len(windows)) > 2)
