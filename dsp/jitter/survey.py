"""Which fibre pairs of a unit can be trusted: both published methods, each a check on the other."""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import F32, median
from ..metrics.polarity import rising
from .criteria import high_passed, least_size, objection_to
from .ensemble import EDGE, Background, Ensemble
from .he import SEARCH_US, TrackedFibre, track_fibres
from .isolation import find_isolated
from .malanda import Scan
from .peaks import polarity
from .sharpen import outlines, sharp_template, usual_size
from .timing import Fibre, interval_gain, learn_fibre, pair_sd

ONE_FIBRE = "one fibre only"
NO_FIBRE = "no sharp fibre spike: move the needle closer"
TOO_CLOSE = "spikes too close: fibres overlap"
TOO_FEW = "too few discharges"
TOO_NOISY = "too noisy"
LOW_BANDWIDTH = "bandwidth too low"
DISAGREE = "the two methods disagree"

MIN_SEPARATION = 22.7  # grid points: 0.5 ms for a fast source (Malanda 2022)
_SLOW_SEPARATION_US = 1500.0  # for a slow one, whose grid is far coarser than its spikes
_MARGIN = 22
_MATCH = 14  # grid points within which the two methods mean the same fibre
_MAX_WOBBLE = 0.25  # of the pair's SD
_HEALTHY_SD = 1.2  # grid points; a steadier pair is allowed as much wobble, or it would be refused for being steady
_MAX_NOISE = 1.0  # noise SD over jitter SD


@dataclass(frozen=True, slots=True)
class Pair:
    first: Fibre
    second: Fibre
    methods: tuple[str, ...]
    agree: bool | None
    gain: float  # see `interval_gain`
    sign: float = 1.0  # which way up the unit was taken to be
    reliability: float = 0


@dataclass(frozen=True, slots=True)
class Survey:
    fibre_count: int | None = None
    pairs: list[Pair] = field(default_factory=list)  # all that can be timed; see `independent`
    reason: str = TOO_FEW  # why there is no pair


@dataclass(slots=True)
class _Candidate:
    at: float
    tracked: TrackedFibre | None = None
    segment: int | None = None
    fibre: Fibre | None = None


def find_span(template: F32) -> tuple[int, int]:
    size = np.abs(template)
    loud = np.flatnonzero(size >= max(0.06 * size.max(), min(6 * median(size), 0.6 * size.max())))
    return max(EDGE, int(loud[0]) - _MARGIN), min(len(template) - EDGE, int(loud[-1]) + _MARGIN)


def survey(ensemble: Ensemble, known_sign: float | None = None, calibrated: bool = False, votes: float = 0.0) -> Survey:
    """`votes` are the other units' for which way up the signal is; see `polarity`."""
    span = find_span(usual_size(ensemble))
    whole = ensemble.clear[:, span[0] + _MARGIN - 6 : span[1] - _MARGIN + 6].all(axis=1)
    if whole.sum() < 5:
        return Survey()
    chosen = np.flatnonzero(whole)[find_isolated(outlines(ensemble.rows[whole])[:, span[0] : span[1] : 4])]
    rows = ensemble.rows[chosen]
    template = sharp_template(rows, span, int(SEARCH_US / ensemble.step_us))
    signal = None if ensemble.signal is None else ensemble.signal[chosen]
    if signal is None:
        sign = known_sign or polarity(template)
    else:
        sign = 1.0 if votes + rising(signal[:, span[0] : span[1]], 1e6 / ensemble.step_us) > 0 else -1.0
    rows, template = rows * np.float32(sign), template * np.float32(sign)
    background = Background(ensemble, span)
    if not math.isfinite(background.rms):
        return Survey(reason=TOO_NOISY)

    tracked = track_fibres(rows, template, span, background.rms, ensemble.step_us)
    slow = ensemble.step_us > 40
    separation = min(MIN_SEPARATION, max(500, _SLOW_SEPARATION_US * slow) / ensemble.step_us)
    steep = np.flatnonzero(-np.diff(template) > max(0.08 * -np.diff(template).min(), 0.5 * background.rms))
    if not len(steep) or steep[-1] - steep[0] < separation:
        weak = np.ptp(template) < 8 * background.rms
        reason = (
            LOW_BANDWIDTH if slow else TOO_NOISY if weak else (NO_FIBRE, ONE_FIBRE, TOO_CLOSE)[min(2, len(tracked))]
        )
        return Survey(len(tracked), reason=reason)

    scan = Scan(rows, template, span, background.covariance(0.2 * float((template**2).max())), ensemble.step_us)
    segments = scan.fibres()
    scanned = scan.pairs(segments)
    candidates = [_Candidate(fibre.at, fibre) for fibre in tracked]
    for k, segment in sorted(enumerate(segments), key=lambda item: -item[1].reliability):
        at = float(segment.points[np.argmin(np.gradient(template)[segment.points])])
        nearest = min(candidates, key=lambda c: abs(c.at - at), default=None)
        if nearest and abs(nearest.at - at) < _MATCH:
            nearest.segment = k if nearest.segment is None else nearest.segment
        elif int(at) in steep:
            candidates.append(_Candidate(at, segment=k))
    candidates.sort(key=lambda c: c.at)
    for c in candidates:
        gap = min((abs(other.at - c.at) for other in candidates if other is not c), default=1000)
        if c.tracked is None or c.tracked.single:
            c.fibre = learn_fibre(rows, c.at, int(min(SEARCH_US / ensemble.step_us, 0.6 * gap)), background, template)

    clean = Ensemble(rows, np.ones(rows.shape, bool), ensemble.step_us)
    if signal is not None:
        sharp = high_passed(signal * np.float32(sign), ensemble.step_us)
        least = least_size(sharp, calibrated)
        # A candidate with no steady shape stays, so that `_judge` can give that as the reason.
        candidates = [
            c
            for c in candidates
            if not (c.fibre and objection_to(sharp, c.fibre.time(clean).times, clean.step_us, least))
        ]
    pairs, reasons = [], []
    for a, b in itertools.combinations(candidates, 2):
        outcome = _judge(a, b, clean, scanned, separation)
        if isinstance(outcome, str):
            reasons.append(outcome)
            continue
        quality = sum(segments[c.segment].reliability for c in (a, b) if c.segment is not None)
        first, second = (replace(f, shape=f.shape * np.float32(sign)) for f in (outcome.first, outcome.second))
        pairs.append(replace(outcome, first=first, second=second, sign=sign, reliability=quality))
    reason = TOO_NOISY if TOO_NOISY in reasons else LOW_BANDWIDTH if slow else TOO_CLOSE
    if len(candidates) < 2 and not slow:
        reason = ONE_FIBRE if candidates else NO_FIBRE
    return Survey(len(tracked), pairs, reason)


def changes_shape(fibre: Fibre, sd: float, variance: float) -> bool:
    """A sum of fibres does as they jitter, and its timing then says nothing of any one of them."""
    return fibre.wobble > _MAX_WOBBLE * max(sd, _HEALTHY_SD) + 0.4 * math.sqrt(variance)


def _judge(
    a: _Candidate, b: _Candidate, clean: Ensemble, scanned: dict[tuple[int, int], float], separation: float
) -> Pair | str:
    if a.fibre is None or b.fibre is None or b.fibre.at - a.fibre.at < separation:
        return TOO_CLOSE
    variance = a.fibre.variance + b.fibre.variance
    sd = pair_sd(a.fibre.time(clean).times, b.fibre.time(clean).times, variance)
    if not math.isfinite(sd) or math.sqrt(variance) > _MAX_NOISE * sd:
        return TOO_NOISY
    estimates = {}
    if a.tracked and b.tracked:
        estimates["he"] = pair_sd(a.tracked.times, b.tracked.times, a.tracked.variance + b.tracked.variance)
    if a.segment is not None and b.segment is not None:
        key = (min(a.segment, b.segment), max(a.segment, b.segment))
        estimates |= {"malanda": scanned[key]} if key in scanned else {}
    if not estimates or changes_shape(a.fibre, sd, variance) or changes_shape(b.fibre, sd, variance):
        return TOO_CLOSE
    close = all(abs(other - sd) <= 0.2 * sd + 0.5 * math.sqrt(variance) for other in estimates.values())
    if len(estimates) == 1 and not close:
        return TOO_CLOSE
    agree = close if len(estimates) == 2 else None
    return Pair(a.fibre, b.fibre, tuple(estimates), agree, interval_gain(a.fibre, b.fibre, clean))
