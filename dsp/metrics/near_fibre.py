"""A unit's instability without a clean fibre pair: jiggle and segment jitter of its near-fibre potential.

That potential is the low-pass acceleration, in which the nearest fibres stand out. These measures follow the idea of
Piasecki, Garnés and Stashuk, not their code, and cannot be held against the limits for fibre pairs.
"""

import itertools
import math

import numpy as np

from .._kernels.jitter import nearest_lags
from ..arrays import F32, F64, middle_row
from ..measures import Measures
from .acceleration import accelerate, smoothing_us
from .duration import resampling

_MIN_DISCHARGES = 15
_UNKNOWN = (None, None, None)  # a measure, and the ends of its interval
_SMOOTHING_US = 220.0
_QUIET = np.array([0.05, 0.4])  # the quantiles between which changes are averaged
_HALF_MS = 6.0
_REACH_US = 300.0
_MEAN_PER_TYPICAL = 1.9  # for the size of a normal difference


def _typical(values: F64) -> F64:
    """A mean of the lesser values, so that overlaps do not count: as they are, then for each resampling."""
    low, high = np.sort(values)[(len(values) * _QUIET).astype(int)]
    clipped = np.minimum(np.maximum(values, low), high)
    draws, mean = resampling(len(values)) @ clipped, clipped.sum() / len(values)
    # Clipping hides half the spread, and consecutive differences share a discharge.
    return np.concatenate([[mean], np.maximum(0, mean + 2.2 * (draws - draws.sum() / len(draws)))])


def _with_interval(squares: F64, scale: float) -> tuple[float, ...]:
    spread = 1.96 * float(squares[1:].std())
    return tuple(scale * math.sqrt(max(0.0, squares[0] + change)) for change in (0, -spread, spread))


def _named(jiggle: tuple[float | None, ...], jitter: tuple[float | None, ...]) -> Measures:
    return {
        "nf_jiggle_pct": jiggle[0],
        "nf_jiggle_low_pct": jiggle[1],
        "nf_jiggle_high_pct": jiggle[2],
        "nf_segment_jitter_us": jitter[0],
        "nf_segment_jitter_low_us": jitter[1],
        "nf_segment_jitter_high_us": jitter[2],
    }


def near_fibre_measures(discharges: F32, centre: int, rate_hz: float, source_rate_hz: float) -> Measures:
    """From aligned discharges in firing order, a row each, with 12 ms of baseline before the potential."""
    if len(discharges) < _MIN_DISCHARGES:
        return _named(_UNKNOWN, _UNKNOWN)
    half, reach = round(_HALF_MS * rate_hz / 1000), max(2, round(_REACH_US * rate_hz / 1e6))
    sd = max(_SMOOTHING_US, smoothing_us(source_rate_hz)) * rate_hz / 1e6
    rows = accelerate(discharges[:, : centre + half + half // 2], sd)
    template = middle_row(rows[:, centre - half : centre + half])
    loud = np.flatnonzero(np.convolve(template**2 > 0.04 * (template**2).max(), np.ones(2 * int(sd) + 1), "same"))
    if len(loud) < 4:
        return _named(_UNKNOWN, _UNKNOWN)
    # The same stretch, earlier, holds only noise. The potential was chosen to be free of overlaps, so the least counts.
    quiets = [centre - 3 * half + half * k // 8 for k in (1, 2, 3)]
    slope = np.gradient(template)
    along = slope[loud] / math.sqrt(slope[loud] @ slope[loud] + 1e-30)

    def changes(start: int) -> F64:
        steps = np.diff(rows[:, start + loud], axis=0)
        return _typical(np.abs(steps - np.outer(steps @ along, along)).mean(axis=1).astype(float))

    size = float(np.abs(template[loud]).mean())
    jiggle = _with_interval(
        changes(centre - half) ** 2 - np.min([changes(start) for start in quiets], axis=0) ** 2, 100 / size
    )

    # A segment runs from one peak of the template to the next.
    turns = np.flatnonzero(np.diff(slope > 0)) + 1
    edges = [
        (a, b) for a, b in itertools.pairwise(turns.tolist()) if abs(template[b] - template[a]) > 0.2 * np.ptp(template)
    ]
    jitter = _UNKNOWN
    if len(edges) > 1:
        weights = np.array([slope[a:b] @ slope[a:b] for a, b in edges], float)
        weights /= weights.sum()
        padded = np.pad(template, reach)
        steady = [rows[:, start - reach : start + 2 * half + reach] + padded for start in quiets]

        def wander(source: F32, offset: int) -> F64:
            lags = np.diff([nearest_lags(source, template, a, b + 1, offset, reach) for a, b in edges], axis=1)
            return _typical(weights @ np.abs(lags - weights @ lags))

        jitter = _with_interval(
            wander(rows, centre - half) ** 2 - np.min([wander(each, reach) for each in steady], axis=0) ** 2,
            _MEAN_PER_TYPICAL * 1e6 / rate_hz,
        )
    return _named(jiggle, jitter)
