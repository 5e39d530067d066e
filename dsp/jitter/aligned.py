"""Jitter of potentials that were decomposed and aligned elsewhere."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import F32, F64
from ..blas import one_thread
from ..events import FibrePair
from .acceleration import smoothing_us
from .ensemble import EDGE, STEPS, Background, Ensemble, cut_accelerations
from .survey import find_span, survey
from .timing import learn_fibre
from .tracker import MIN_DISCHARGES, TrackedPair, describe_pair, time_pair


@dataclass(frozen=True, slots=True)
class JitterResult:
    pairs: tuple[FibrePair, ...]  # `whole` holds each estimate; `fibres_ms` count from the first sample
    reason: str  # why no pair has an estimate
    fibre_count: int | None


def _ensemble(rows: F32, rate_hz: float) -> Ensemble:
    sd_us = smoothing_us(rate_hz)
    step_us = sd_us / STEPS
    points = int(rows.shape[1] / rate_hz * 1e6 / step_us)
    if points < 6 * EDGE:
        raise ValueError(f"Each potential must be at least {6 * EDGE * step_us / 1000:.1f} ms long at this rate.")
    padded = np.pad(rows, ((0, 0), (16, 16)), "edge")
    starts = np.arange(len(rows)) * padded.shape[1] + 16.0
    accelerations = cut_accelerations(padded.reshape(-1, 1), starts, points, rate_hz, sd_us)
    return Ensemble(accelerations, np.ones(accelerations.shape, bool), step_us)


def mark_fibres(potentials: F32, rate_hz: float, places_ms: F64) -> F64:
    """For display: the time in ms of each known fibre in each potential. NaN where it cannot be timed."""
    ensemble = _ensemble(potentials, rate_hz)
    background = Background(ensemble, find_span(np.median(ensemble.rows, axis=0)))
    marks = np.full((len(potentials), len(places_ms)), np.nan)
    for k, place_ms in enumerate(places_ms.tolist()):
        if fibre := learn_fibre(
            ensemble.rows, 1000 * place_ms / ensemble.step_us, max(3, int(350 / ensemble.step_us)), background
        ):
            marks[:, k] = fibre.time(ensemble).times * ensemble.step_us / 1000
    return marks


@one_thread
def estimate_jitter(potentials: ArrayLike, rate_hz: float, *, min_discharges: int = MIN_DISCHARGES) -> JitterResult:
    """Jitter and blocking of one unit, from its potentials: a row each, in the order of firing.

    Align them to within about 0.2 ms, and leave 2 ms or more of baseline, from which the noise is measured.
    """
    rows = np.asarray(potentials, np.float32)
    if rows.ndim != 2 or not len(rows) or not np.isfinite(rows).all() or not rate_hz > 0:
        raise ValueError("Give a positive rate and finite potentials shaped (discharges, samples).")
    ensemble = _ensemble(rows, rate_hz)
    found = survey(ensemble)
    pairs = []
    for number, pair in enumerate(found.pairs, 1):
        tracked = TrackedPair(number, pair)
        tracked.series.replace(0, np.inf, time_pair(pair, ensemble, np.arange(len(rows), dtype=float)))
        pairs.append(describe_pair(tracked, ensemble.step_us, 0, rate_hz, len(rows), min_discharges))
    reason = "" if any(pair.whole for pair in pairs) else pairs[0].reason if pairs else found.reason
    return JitterResult(tuple(pairs), reason, found.fibre_count)
