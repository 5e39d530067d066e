"""Acceleration peaks, classed as near, distant or false by a quadratic discriminant (He 2007, chapter 5).

The ensemble is signed so that a fibre's steep edge follows a positive peak.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, I64
from .peak_classes import COVARIANCES, MEANS, PRIORS

NEAR, DISTANT, FALSE = range(3)


class Peaks(NamedTuple):
    tops: I64
    troughs: I64  # where the falling edge ends
    falls: F64
    features: F64


def measure_peaks(wave: F32, noise_rms: float) -> Peaks:
    """The features are logs of ratios, so that they hold at any gain and for uncalibrated sources."""
    slope = np.diff(wave.astype(np.float64))
    turns = np.flatnonzero(np.diff(slope > 0)) + 1
    at = np.flatnonzero(slope[turns - 1] > 0)
    at = at[(at > 0) & (at < len(turns) - 1)]
    before, tops, after = turns[at - 1], turns[at], turns[at + 1]
    rises, falls = (wave[tops] - wave[before]).astype(np.float64), (wave[tops] - wave[after]).astype(np.float64)
    real = (falls > max(2 * noise_rms, 0.03 * falls.max(initial=0))) & (rises > 0)
    before, tops, after, rises, falls = before[real], tops[real], after[real], rises[real], falls[real]
    rising, falling = rises / (tops - before), falls / (after - tops)
    sharpness, slope_ratio = falling / falling.max(initial=1e-30), falling / rising
    return Peaks(tops, after, falls, np.log(np.column_stack([sharpness, slope_ratio, after - tops])))


def classify_peaks(features: F64) -> I64:
    scores = []
    for prior, mean, covariance in zip(PRIORS, np.array(MEANS), np.array(COVARIANCES), strict=True):
        offsets = features - mean
        distances = (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=1)
        scores.append(np.log(prior) - (distances + np.log(np.linalg.det(covariance))) / 2)
    return np.argmax(scores, axis=0)


def polarity(template: F32) -> float:
    """+1 or -1. A fibre's steepest edge gives the steepest slope of the acceleration, whichever way up it is."""
    slope = np.diff(template)
    return -1.0 if slope.max() > -slope.min() else 1.0
