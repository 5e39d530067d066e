"""Jitter of potentials that were decomposed and aligned elsewhere."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import F32, F64
from ..blas import one_thread
from ..events import FibrePair
from ..metrics.acceleration import smoothing_us
from .choice import independent
from .criteria import CLINICAL_RATE_HZ, high_passed, least_size, objection_to
from .ensemble import EDGE, STEPS, Background, Ensemble, cut_sweeps
from .he import SEARCH_US
from .sharpen import sharp_template, usual_size
from .survey import MIN_SEPARATION, Pair, find_span, survey
from .timing import HALF, Fibre, interval_gain, learn_fibre
from .tracker import MIN_DISCHARGES, TrackedPair, describe_pair, time_pair

_FINGER_US = 200.0  # how far from a spike the examiner may point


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
    signal, accelerations = cut_sweeps(padded.reshape(-1, 1), starts, points, rate_hz, sd_us)
    clinical = rate_hz >= CLINICAL_RATE_HZ
    return Ensemble(accelerations, np.ones(accelerations.shape, bool), step_us, signal if clinical else None)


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


def _spike_near(
    rows: F32, template: F32, place: float, reach: int, background: Background, step_us: float
) -> Fibre | None:
    """The fibre whose steep edge is nearest to where a finger pointed."""
    first, last = (round(place + side * _FINGER_US / step_us) for side in (-1, 1))
    if first < EDGE or last > len(template) - EDGE:
        return None
    return learn_fibre(rows, first + int(np.diff(template[first : last + 1]).argmin()), reach, background, template)


@one_thread
def time_chosen_spikes(
    potentials: F32, times_s: F64, rate_hz: float, places_ms: tuple[float, float], negative: int, calibrated: bool
) -> tuple[FibrePair, str]:
    """The pair near two places, counted from the first sample, and what the clinical criteria hold against it.

    `negative` is the sign of the samples that stands for negative. Raises ValueError if there are no such spikes.
    """
    whole = _ensemble(potentials * np.float32(negative), rate_hz)
    rows, step_us, span = whole.rows, whole.step_us, find_span(usual_size(whole))
    places = [1000 * place_ms / step_us for place_ms in places_ms]
    reach = int(min(SEARCH_US / step_us, 0.6 * (places[1] - places[0])))
    template, background = sharp_template(rows, span, int(SEARCH_US / step_us)), Background(whole, span)
    first, second = (_spike_near(rows, template, place, reach, background, step_us) for place in places)
    if first is None or second is None or second.at - first.at < HALF or not np.isfinite(background.rms):
        raise ValueError("There are no two steady spikes at those places.")
    tracked = TrackedPair(0, Pair(first, second, ("examiner",), None, interval_gain(first, second, whole)))
    tracked.series.replace(0, np.inf, time_pair(tracked.pair, whole, times_s))
    pair = describe_pair(tracked, step_us, 0, rate_hz, len(rows), MIN_DISCHARGES)
    timed_s, intervals_us = tracked.series.latest()
    objections = []
    if second.at - first.at < MIN_SEPARATION:
        objections.append("the spikes are so close that their jitter reads low")
    if whole.signal is not None:
        sharp = high_passed(whole.signal, step_us)
        for name, fibre in (("first", first), ("second", second)):
            if fault := objection_to(sharp, fibre.time(whole).times, step_us, least_size(sharp, calibrated)):
                objections.append(f"the {name} spike {fault}")
    return replace(pair, times_s=timed_s, intervals_us=intervals_us), "; ".join(objections)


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
    for number, pair in enumerate(independent(found.pairs), 1):
        tracked = TrackedPair(number, pair)
        tracked.series.replace(0, np.inf, time_pair(pair, ensemble, np.arange(len(rows), dtype=float)))
        pairs.append(describe_pair(tracked, ensemble.step_us, 0, rate_hz, len(rows), min_discharges))
    reason = "" if any(pair.whole for pair in pairs) else pairs[0].reason if pairs else found.reason
    return JitterResult(tuple(pairs), reason, found.fibre_count)
