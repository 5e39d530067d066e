"""Near fibres tracked from discharge to discharge by their acceleration peaks (He 2007, chapter 6)."""

from dataclasses import dataclass

import numpy as np

from .._kernels.jitter import SEARCH_US, track_peak
from ..arrays import F32, F64, median
from .peaks import NEAR, classify_peaks, measure_peaks

_MAX_BIFURCATED = 0.1


@dataclass(frozen=True, slots=True)
class TrackedFibre:
    at: float  # the middle of its steep edge
    times: F64  # of that edge in each discharge; NaN if blocked or superposed
    variance: float  # of those times, from noise
    single: bool  # False if its peak bifurcates: it is two fibres


def track_fibres(
    rows: F32, template: F32, span: tuple[int, int], noise_rms: float, step_us: float
) -> list[TrackedFibre]:
    """The near fibres in `template`, followed through `rows`."""
    peaks = measure_peaks(template[span[0] : span[1]], noise_rms / np.sqrt(len(rows)))
    near = (classify_peaks(peaks.features) == NEAR) & (peaks.falls > 4 * noise_rms)
    tops = peaks.tops[near] + span[0]
    fibres = []
    for top, trough in zip(tops.tolist(), (peaks.troughs[near] + span[0]).tolist(), strict=True):
        reach = int(min(SEARCH_US / step_us, 0.6 * np.abs(tops[tops != top] - top).min(initial=1000)))
        fall = float(template[top] - template[trough])
        times, slopes, bifurcated = track_peak(rows, top, reach, fall, noise_rms, step_us)
        found = np.isfinite(times)
        if found.sum() >= max(4, 0.25 * len(rows)):
            variance = 1.2 * (noise_rms / median(slopes[found])) ** 2
            fibres.append(
                TrackedFibre(median(times[found]), times, variance, bifurcated <= _MAX_BIFURCATED * len(rows))
            )
    return fibres
