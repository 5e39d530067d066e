"""Near fibres tracked from discharge to discharge by their acceleration peaks (He 2007, chapter 6)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64, median
from ..kernels import kernel
from .peaks import NEAR, classify_peaks, measure_peaks

SEARCH_US = 500.0  # two peaks within it are superposed
_BIFURCATED_US = 350.0  # and within this, one peak that is splitting in two
_MAX_BIFURCATED = 0.1


@dataclass(frozen=True, slots=True)
class TrackedFibre:
    at: float  # the middle of its steep edge
    times: F64  # of that edge in each discharge; NaN if blocked or superposed
    variance: float  # of those times, from noise
    single: bool  # False if its peak bifurcates: it is two fibres


@kernel
def _track(rows: F32, top: int, reach: int, fall: float, noise: float, step_us: float) -> tuple[F64, F64, int]:
    times, slopes, bifurcated = np.full(len(rows), np.nan), np.full(len(rows), np.nan), 0
    for i in range(len(rows)):
        row = rows[i]
        best, best_fall, rival = -1, 0.0, -1
        for t in range(max(1, top - reach), min(len(row) - 2, top + reach + 1)):
            if row[t] > row[t - 1] and row[t] >= row[t + 1]:
                end = t + 1
                while end < len(row) - 1 and row[end + 1] < row[end]:
                    end += 1
                size = row[t] - row[end]
                if size > 0.45 * fall + 2 * noise and best >= 0:
                    rival = best if size > best_fall else t
                if size > max(best_fall, 0.45 * fall):
                    best, best_fall = t, size
        if rival >= 0 and abs(rival - best) * step_us < SEARCH_US:
            bifurcated += abs(rival - best) * step_us < _BIFURCATED_US
        elif best >= 0 and abs(best_fall - fall) < 0.35 * fall + 4 * noise:
            level, t = row[best] - best_fall / 2, best
            while row[t + 1] > level:
                t += 1
            slopes[i] = row[t] - row[t + 1]
            times[i] = t + (row[t] - level) / slopes[i]  # the edge is straight at this grid's scale
    return times, slopes, bifurcated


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
        times, slopes, bifurcated = _track(rows, top, reach, fall, noise_rms, step_us)
        found = np.isfinite(times)
        if found.sum() >= max(4, 0.25 * len(rows)):
            variance = 1.2 * (noise_rms / median(slopes[found])) ** 2
            fibres.append(
                TrackedFibre(median(times[found]), times, variance, bifurcated <= _MAX_BIFURCATED * len(rows))
            )
    return fibres
