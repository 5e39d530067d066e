"""Stimulated jitter: each spike's latency from the stimulus, by the timing and the criteria of voluntary jitter.

Lengths are in points of the jitter code's grid.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import F32, F64, Mask
from ..events import StimulatedFibre
from ..jitter.criteria import NOTCHED, high_passed, least_size, objection_to
from ..jitter.ensemble import EDGE, Background, Ensemble, robust_sd
from ..jitter.he import SEARCH_US
from ..jitter.series import MIN_MCD_US, Series, interval_rows
from ..jitter.sharpen import sharp_template
from ..jitter.survey import MIN_SEPARATION, TOO_FEW, TOO_NOISY, changes_shape
from ..jitter.timing import HALF, Fibre, Timings, learn_fibre, pair_sd
from ..metrics.polarity import rising

BEFORE_US, AFTER_US = 10_000, 22_000  # of a sweep. The noise is measured before the stimulus
MIN_SWEEPS = 30  # timed, for an estimate
_EARLIEST_US = 2000  # before this the artefact hides a spike
_STEEP = 0.08  # of the steepest spike
_MOST_SPIKES = 6
_ONE_SPIKE_US = 1000.0  # edges within this are more likely of one fibre than of two
_TWO_VALUES = 5.0  # SDs between two groups of latencies. One Gaussian, cut in two, gives 2.7
_LEAST_JUMPS = 4

DIRECT = "too steady for an end plate: the fibre itself is stimulated"
JUMPS = "the latency jumps between two values, as in an axon reflex"
SUMMED = "summed spikes: several fibres respond together"
WEAK = "Jitter with blocking may only be a weak stimulus. Raise it, and start the count again."


def _has_two_values(latencies: F64) -> bool:
    ordered, count = np.sort(latencies), len(latencies)
    for cut in range(max(2, count // 20), count - max(2, count // 20) + 1):
        low, high = ordered[:cut], ordered[cut:]
        within = np.sqrt((low.var() * cut + high.var() * (count - cut)) / count)
        apart = high.mean() - low.mean() > _TWO_VALUES * within and high[0] - low[-1] > within
        if apart and np.count_nonzero(np.diff(latencies >= high[0])) >= _LEAST_JUMPS:
            return True
    return False


def _fires_elsewhere(fibre: Fibre, blocked: Mask, ensemble: Ensemble, first: int) -> bool:
    """Whether its spike is at another latency just when it seems to block."""
    if blocked.sum() < _LEAST_JUMPS:
        return False
    reach = round(SEARCH_US / ensemble.step_us)
    for at in range(first, ensemble.rows.shape[1] - EDGE - HALF - reach, reach):
        there = np.isfinite(replace(fibre, at=at, reach=reach).time(ensemble).times)
        if there[blocked].mean() > 0.6 and there[~blocked].mean() < 0.1:
            return True
    return False


def _move_together(first: Fibre, second: Fibre, ensemble: Ensemble) -> bool:
    """Then they have one end plate. Two that each have their own differ by more than either varies."""
    a, b = first.time(ensemble).times, second.time(ensemble).times
    share = 1.0 if abs(first.at - second.at) * ensemble.step_us < _ONE_SPIKE_US else 0.5
    return pair_sd(a, b, first.variance + second.variance) < share * robust_sd(b)


def _spikes(ensemble: Ensemble, first: int, background: Background, least: float) -> list[tuple[Fibre, str]]:
    """Each spike, steepest first, with what the criteria hold against it. Those too small or slow are left out."""
    assert ensemble.signal is not None
    rows, step_us, search = ensemble.rows, ensemble.step_us, int(SEARCH_US / ensemble.step_us)
    template = sharp_template(rows, (first, rows.shape[1] - EDGE), search)
    falls = -np.gradient(template)[first : -EDGE - HALF]
    steep = falls > max(_STEEP * falls.max(), 0.5 * background.rms)
    places = np.flatnonzero(steep & (falls == maximum_filter1d(falls, 2 * HALF - 1)))
    places = first + places[np.argsort(-falls[places])][: 3 * _MOST_SPIKES]
    spikes: list[tuple[Fibre, str]] = []
    for place in places.tolist():
        gap = min((abs(other.at - place) for other, _ in spikes), default=np.inf)
        if not (fibre := learn_fibre(rows, place, int(min(search, 0.6 * gap)), background, template)):
            continue
        times = fibre.time(ensemble).times
        if any(_move_together(other, fibre, ensemble) for other, _ in spikes):
            continue
        objection = objection_to(ensemble.signal, times, step_us, least)
        if objection in ("", NOTCHED):
            spikes.append((fibre, objection))
    return spikes[:_MOST_SPIKES]


def time_fibres(
    ensemble: Ensemble, times_s: F64, variance: float, calibrated: bool, window: int
) -> tuple[StimulatedFibre, ...]:
    """The ensemble's rows are sweeps. `variance` is that of the stimuli's own times, in grid points squared."""
    assert ensemble.signal is not None
    step_us = ensemble.step_us
    zero, first = BEFORE_US / step_us, round((BEFORE_US + _EARLIEST_US) / step_us)
    responses: F32 = ensemble.signal[:, first:]
    sign = np.float32(1 if rising(responses, 1e6 / step_us) > 0 else -1)
    sharp = high_passed(ensemble.signal * sign, step_us)
    turned = Ensemble(ensemble.rows * sign, ensemble.clear, step_us, sharp)
    background = Background(turned, (round(zero - _EARLIEST_US / step_us), ensemble.rows.shape[1]))
    if not np.isfinite(background.rms):
        return ()
    spikes = _spikes(turned, first, background, least_size(sharp[:, first:], calibrated))
    stimuli = Timings(np.full(len(times_s), zero), np.zeros(len(times_s), bool), np.ones(len(times_s), bool))
    fibres = []
    for fibre, objection in sorted(spikes, key=lambda spike: spike[0].at):
        timings, series, noise = fibre.time(turned), Series(), fibre.variance + variance
        series.replace(0, np.inf, interval_rows(times_s, stimuli, timings, step_us, noise))
        rolling, whole = series.estimate(window, MIN_SWEEPS), series.estimate(None, MIN_SWEEPS)
        timed_s, latencies_us = series.latest()
        crowded = any(0 < abs(other.at - fibre.at) < MIN_SEPARATION for other, _ in spikes)
        if whole is None:
            reason = SUMMED if objection or crowded else TOO_FEW
        elif _has_two_values(timings.times[np.isfinite(timings.times)]) or _fires_elsewhere(
            fibre, timings.blocked, turned, first
        ):
            reason = JUMPS
        elif whole.mcd_us < MIN_MCD_US:
            reason = DIRECT
        elif objection or crowded or changes_shape(fibre, robust_sd(timings.times), noise):
            reason = SUMMED
        else:
            reason = TOO_NOISY if whole.noise_us > whole.mcd_us else ""
        rolling, whole = (None, None) if reason else (rolling, whole)
        warning = WEAK if whole and whole.blocking_low_pct else ""
        latency_us = series.ipi_us or (fibre.at - zero) * step_us
        fibres.append(StimulatedFibre(latency_us, rolling, whole, reason, warning, timed_s, latencies_us))
    return tuple(fibres)
