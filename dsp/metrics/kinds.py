"""What kind of activity a train under a needle is, from its firing and its shape together."""

from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import F64, median
from ..events import Kind, Waveform
from ..measures import Measures
from .bursts import bursts_with_another
from .duration import slopes_of
from .potential import largest_channel, level

DESCRIPTIONS: dict[Kind, str] = {
    "motor_unit": "a motor unit",
    "fibrillation": "a fibrillation",
    "positive_wave": "a positive wave",
    "fasciculation": "a fasciculation",
    "myotonic": "a myotonic discharge",
    "complex_repetitive": "a complex repetitive discharge",
    "myokymic": "a myokymic discharge",
    "interference": "interference",
    "heart": "the heart",
    "evoked": "a stimulus or its response",
}
# A motor neuron's successive intervals differ by about a tenth. A fibre that fires by itself is several times steadier.
_CLOCKWORK = 0.028
_MIN_INTERVALS = 5
_FIBRILLATION_HZ = 18.0  # they fire at up to 15 Hz, and myotonic discharges from 20
_LASTS_S = 3.0  # before a fibrillation or a positive wave counts
_WAXING = 0.12  # change of rate or size, as a share, over a myotonic discharge
_FASCICULATION_HZ = 2.0
_HEART_HZ = (0.5, 3.6)
_BEAT_S, _WITH_BEATS = 0.06, 0.8  # to either side of a part of a QRS complex; and a share of the discharges
# From peak to peak at the steepest slope:
_SHARP_MS = 2.2  # nearly all real potentials are quicker, and pieces of a heartbeat or a movement seldom are
_HEART_RISE_MS = 4.0  # even a distant unit is quicker
_MOTOR_UNIT_MS = (5.0, 32.0)  # a single fibre's spike is shorter, and the needle's own movement longer
_SEEN_ONCE = "a fasciculation, or a touch of the needle: its shape has not come again"


def train_measures(times_s: F64) -> Measures:
    intervals = times_s[1:] - times_s[:-1]
    usual = median(intervals) if len(intervals) else None
    return {
        "median_rate_hz": 1 / usual if usual else None,
        "irregularity": median(np.abs(intervals[1:] - intervals[:-1])) / usual
        if usual and len(intervals) > 1
        else None,
        "lasted_s": float(times_s[-1] - times_s[0]) if len(times_s) else 0.0,
    }


def _is_myokymic(intervals: F64) -> bool:
    """Bursts, with silences between them that are longer than they are and that recur evenly."""
    usual = median(intervals)
    silent = intervals > max(4 * usual, 0.25)
    if np.count_nonzero(silent) < 4 or not 1 / 80 < usual < 1 / 4 or intervals[silent].sum() < 0.5 * intervals.sum():
        return False
    periods = np.diff(np.cumsum(intervals)[silent])
    return float(np.quantile(np.abs(periods / median(periods) - 1), 0.8)) < 0.2


def _spikes(template: Waveform) -> tuple[int, bool]:
    """How many separate spikes a potential has, and whether it is one sharp edge and then a slow wave."""
    wave = level(template.samples[:, largest_channel(template)])[0]
    slope, step_ms = slopes_of(wave, template.rate_hz)
    steep = np.flatnonzero(np.abs(slope) > 0.3 * np.abs(slope).max())
    spikes = 1 + int(np.count_nonzero(np.diff(steep) * step_ms > 1.2))
    # A fibrillation's spike comes back as fast as it went. A positive wave's edge does not.
    edges = sorted((float(slope.max()), float(-slope.min())))
    thickness_ms = np.abs(wave).sum() * 1000 / template.rate_hz / (np.ptp(wave) + 1e-30)
    return spikes, bool(edges[0] < 0.45 * edges[1] and thickness_ms > 2)


def _rise_ms(template: Waveform) -> float:
    wave = template.samples[:, largest_channel(template)]
    step = max(1, round(template.rate_hz / 1000))
    steepest = np.abs(wave[step:] - wave[:-step]).max() * template.rate_hz / 1000 / step
    return float(np.ptp(wave) / (steepest + 1e-30))


def _is_paced(intervals: F64) -> bool:
    """Like a heart. One beat may be taken for several potentials."""
    beats = intervals[intervals > 1 / _HEART_HZ[1]]
    return len(beats) > 1 and median(beats) < 1 / _HEART_HZ[0] and median(np.abs(beats / median(beats) - 1)) < 0.2


def _waxes(values: F64) -> bool:
    smooth = np.median(values[: len(values) // 5 * 5].reshape(-1, 5), axis=1)
    return bool(np.ptp(smooth) > 2 * _WAXING * smooth.mean())


def comes_with_the_heart(times_s: F64, heart_s: F64) -> bool:
    """One beat may be taken for several potentials, of which one may be sharp enough to pass for a fibre's."""
    if len(times_s) < _MIN_INTERVALS or not len(heart_s):
        return False

    def share(at_s: F64) -> float:
        return float(np.mean(heart_s.searchsorted(at_s + _BEAT_S) > heart_s.searchsorted(at_s - _BEAT_S)))

    # Between beats the same must not hold, or the "heart" is a train so dense that anything comes with it.
    return share(times_s) - share(times_s + 3 * _BEAT_S) > _WITH_BEATS


def kind_of(
    times_s: F64,
    sizes: F64,
    clear: bool,
    template: Waveform | None,
    measures: Callable[[], Measures],
    others: Iterable[F64],
) -> tuple[Kind, str]:
    """The kind, and a doubt that keeps a train from being valid though it is not yet known to be anything else.

    `clear` says that its discharges stand well above the background. `others` are the other units' trains.
    """
    if template is None:
        return "motor_unit", ""
    rise_ms = _rise_ms(template)
    if rise_ms > _HEART_RISE_MS:
        return "heart" if _is_paced(np.diff(times_s)) else "interference", ""
    kind, doubt = _by_firing(times_s, sizes, clear, template, measures, others)
    if kind != "motor_unit" and rise_ms > _SHARP_MS:
        return "motor_unit", f"it may be {DESCRIPTIONS[kind]}, but is too blunt to tell from the heart or a movement"
    return kind, doubt


def _by_firing(
    times_s: F64,
    sizes: F64,
    clear: bool,
    template: Waveform,
    measures: Callable[[], Measures],
    others: Iterable[F64],
) -> tuple[Kind, str]:
    intervals, train = times_s[1:] - times_s[:-1], train_measures(times_s)
    rate_hz, irregularity = train["median_rate_hz"] or 0.0, train["irregularity"] or np.finfo(float).tiny
    if len(intervals) >= _MIN_INTERVALS and _is_myokymic(intervals) and not bursts_with_another(times_s, others):
        return "myokymic", ""
    if len(intervals) >= _MIN_INTERVALS and irregularity < _CLOCKWORK:
        spikes, positive = _spikes(template)
        if rate_hz > _FIBRILLATION_HZ:
            waxing = _waxes(intervals) or _waxes(sizes)
            return "myotonic" if spikes < 3 and waxing else "complex_repetitive", ""
        if spikes >= 3 and rate_hz > 4:
            return "complex_repetitive", ""
        if train["lasted_s"] > _LASTS_S and len(intervals) * irregularity**-0.5 > 40:
            return "positive_wave" if positive else "fibrillation", ""
        return "motor_unit", "too punctual for a motor unit"
    rare = not len(intervals) or (rate_hz < _FASCICULATION_HZ and (len(intervals) < 3 or irregularity > 0.15))
    if rare and clear and _MOTOR_UNIT_MS[0] < measures()["end_ms"] - measures()["onset_ms"] < _MOTOR_UNIT_MS[1]:
        return ("fasciculation", "") if len(intervals) else ("motor_unit", _SEEN_ONCE)
    return "motor_unit", ""
