"""Size and shape of an averaged potential (Stashuk 1999, 2.3.1 and 2.3.4).

Amplitudes are in the signal's own unit. The limits stated in µV apply only to a calibrated signal.
"""

import math

import numpy as np

from .._kernels.waveforms import count_turns
from ..arrays import F32, F64, median, runs
from ..events import Waveform
from ..measures import Measures
from .duration import Noise, find_markers, is_drowned, noise_of, resampling, slope_limit, slopes_of, thinned

_TURN_UV = 25.0
_PHASE_UV, _PHASE_SHARE = 20.0, 0.1  # a phase reaches either: a small potential has as many as a large one of its shape
_PHASE_MS = 0.1  # a single fibre's spike is hardly longer
_FIRST_PHASE_SHARE = 0.03  # of the amplitude
LEAST_UV = 50.0
_SATELLITE = 5.0  # times the slope of a wave that is just moving
_REPEATS = 0.2  # the largest SD of a duration that is given, as a share of it
_MIN_RESAMPLED = 5


def level(samples: F32) -> tuple[F64, float]:
    """The wave less the line through its two ends, and the RMS of those ends."""
    wave = samples.astype(np.float64)
    edge = len(wave) // 8
    wave -= np.interp(
        np.arange(len(wave)), (edge / 2, len(wave) - edge / 2), (median(wave[:edge]), median(wave[-edge:]))
    )
    return wave, math.sqrt((wave[:edge] @ wave[:edge] + wave[-edge:] @ wave[-edge:]) / (2 * edge))


def _markers(wave: F64, threshold: float, gap: float) -> tuple[int, int]:
    """From the largest peak outward, to where the wave stays within `threshold` for `gap` samples."""
    peak = int(np.abs(wave).argmax())
    # A late spike belongs to the potential even after a longer silence.
    spikes = np.flatnonzero(np.abs(wave) >= min(abs(wave[peak]), max(4 * threshold, 0.15 * abs(wave[peak]))))
    above = np.flatnonzero(np.abs(wave) >= min(threshold, abs(wave[peak])))
    breaks = np.flatnonzero(np.diff(above) > gap)
    starts, ends = above[np.append(0, breaks + 1)], above[np.append(breaks, -1)]
    return int(starts[starts <= spikes[0]].max()), int(ends[ends >= spikes[-1]].min()) + 1


def largest_channel(template: Waveform) -> int:
    return int(np.ptp(template.samples, axis=0).argmax())


def _rise_time_us(wave: F64, step_ms: float) -> float:
    """From 10% to 90% of the steepest edge, between the turns to either side of it."""
    slope = np.diff(wave)
    steepest = int(np.abs(slope).argmax())
    rising = slope * np.sign(slope[steepest]) > 0
    first, last = next(((a, b) for a, b in runs(rising).tolist() if a <= steepest < b), (0, 1))
    edge = np.abs(wave[first : last + 1] - wave[first])
    return 1000 * step_ms * float(np.diff(np.interp((0.1 * edge[-1], 0.9 * edge[-1]), edge, np.arange(len(edge))))[0])


def _first_phase(wave: F64, noise: float) -> int:
    """1 if the wave first leaves the level of its onset upward, else -1."""
    away = wave - wave[0]
    first = int((np.abs(away) >= max(_FIRST_PHASE_SHARE * np.ptp(wave), 3 * noise)).argmax())
    return 1 if away[first] > 0 else -1


def _count_phases(wave: F64, least: float, step_ms: float) -> int:
    lobes = sorted(
        (a, sign)
        for sign in (1, -1)
        for a, b in runs(sign * wave > 0).tolist()
        if (b - a) * step_ms >= _PHASE_MS and (sign * wave[a:b]).max() >= least
    )
    return max(1, int(np.count_nonzero(np.diff([0, *(sign for _, sign in lobes)]))))


def _count_satellites(slope: F64, inside: F64, least: float, step_ms: float) -> int:
    """Spikes beyond the markers."""
    ms = (np.arange(len(slope)) + 0.5) * step_ms
    spikes = ms[(np.abs(slope) > least) & ((ms < inside[0] - 1) | (ms > inside[1] + 1))]
    return int(np.count_nonzero(np.diff(spikes, prepend=-np.inf) > 3))


def _place_markers(
    wave: F64, rate_hz: float, microvolt: float, discharges: F32 | None
) -> tuple[F64, float | None, int]:
    """The markers in ms from the first sample, the SD of their distance, and the satellites outside them."""
    (slope, step_ms), thin = slopes_of(wave, rate_hz), thinned(wave, rate_hz)[0]
    limit, noise, spread = slope_limit(float(np.ptp(wave)) or 1e-30, microvolt), Noise(), None
    if discharges is not None and len(discharges) >= _MIN_RESAMPLED:
        errors = slopes_of(discharges, rate_hz)[0] - slope
        reach = 3 * np.sort(np.abs(errors), axis=0)[len(errors) * 2 // 3]  # as the average, which is robust, sees them
        errors = np.clip(errors, -reach, reach)
        draws = resampling(len(errors)) @ (errors - errors.mean(axis=0))
        noise = noise_of(draws, step_ms)
        doubled = Noise(2 * noise.slope, 2 * noise.slow)  # a draw has the average's noise and its own
        low, high = np.sort(np.diff(find_markers(thin, slope + draws, doubled, limit, step_ms))[:, 0])[[5, -6]]
        spread = math.inf if is_drowned(noise, limit) else float(high - low) / 2
    markers = find_markers(thin, slope[None], noise, limit, step_ms)[0]
    least_spike = _SATELLITE * math.hypot(limit, math.sqrt(2 * noise.slope))
    return markers, spread, _count_satellites(slope, markers, least_spike, step_ms)


def shape_measures(
    template: Waveform, calibrated: bool, markers_ms: tuple[float, float] | None = None, discharges: F32 | None = None
) -> Measures:
    """Measures on the channel where the potential is largest.

    `markers_ms` overrides onset and end. `discharges`, a row each on that channel, give the duration's uncertainty.
    """
    wave, noise = level(template.samples[:, largest_channel(template)])
    step_ms, span = 1000 / template.rate_hz, float(np.ptp(wave)) or 1e-30
    microvolt = 1.0 if calibrated else span / 500  # uncalibrated: as if the potential were 500 µV
    markers, spread, satellites = _place_markers(wave, template.rate_hz, microvolt, discharges)
    reason = ""
    if markers_ms is not None:
        markers = np.subtract(markers_ms, template.start_ms)
    elif discharges is not None and spread is None:
        reason = "too few discharges"
    elif spread and spread > _REPEATS * (markers[1] - markers[0]):
        reason = "its markers would not repeat: the baseline is too busy"
    onset, end = np.clip(np.round(markers / step_ms), 0, len(wave) - 1).astype(int).tolist()
    inside = wave[onset : max(end, onset + 1)]
    amplitude, area = float(np.ptp(inside)), float(np.abs(inside).sum() * step_ms)
    least_phase = max(min(_PHASE_UV * microvolt, _PHASE_SHARE * amplitude), 3 * noise)
    thickness = area / amplitude if amplitude else None
    return {
        "amplitude": amplitude,
        "duration_ms": None if reason else len(inside) * step_ms,
        "onset_ms": template.start_ms + onset * step_ms,
        "end_ms": template.start_ms + (onset + len(inside)) * step_ms,
        "phases": _count_phases(inside, least_phase, step_ms),
        "turns": int(count_turns(inside, max(_TURN_UV * microvolt, 6 * noise))),
        "area": area,
        "thickness_ms": thickness,
        "size_index": 2 * math.log10(amplitude / 1000) + thickness if calibrated and thickness else None,
        "duration_sd_ms": None if reason or spread == math.inf else spread,
        "duration_reason": reason,
        "rise_time_us": _rise_time_us(wave, step_ms),
        "satellites": satellites,
        "near": amplitude >= LEAST_UV * microvolt,
        "first_phase": _first_phase(inside, noise),
    }


def macro_measures(average: Waveform, rate_hz: float | None) -> Measures:
    """Measures of a spike-triggered average. Negative means below zero in the samples as given."""
    wave, noise = level(average.samples[:, 0])
    step_ms = 1000 / average.rate_hz
    onset, end = _markers(wave, max(2.5 * noise, 0.02 * float(np.ptp(wave))), 3 / step_ms)
    inside = wave[onset:end]
    trough = int(wave.argmin())
    first, last = next(((a, b) for a, b in runs(wave < 0).tolist() if a <= trough < b), (trough, trough))
    negative = wave[max(first, onset) : min(last, end)]
    area = float(np.abs(inside).sum() * step_ms)
    return {
        "macro_amplitude": float(np.ptp(inside)),
        "macro_area": area,
        "macro_duration_ms": len(inside) * step_ms,
        "macro_negative_amplitude": float(-negative.min(initial=0)),
        "macro_negative_area": float(-negative.sum() * step_ms),
        "macro_negative_duration_ms": len(negative) * step_ms,
        "electrotonic_twitch": area * rate_hz if rate_hz else None,
    }
