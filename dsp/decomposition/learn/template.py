"""A template: the mean of some discharges, the ways in which they vary about it, and how it drifts.

A discharge at the time t is taken to be

    mean + sum over the modes of (drift(t) + jiggle) × mode + noise

Each mode is scaled so that its weight has an SD of 1. The first is the mean's slope, which stands for a small lag.
The others are the principal directions of how this unit has been seen to vary, and of how any unit does.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...arrays import F32, F64, Record, Records, join_records, median
from ...kernels import inner_kernel, kernel, variable
from ...lanes import add_scaled, clear, copy_run, dot, load, store, weighted_energy
from ...linear import add_rows, dots, padded, ranked
from ...pointers import at
from ..classify.fit import BELL_WIDTH
from ..classify.model import MAX_MODES, PHASES, TEMPLATE
from ..classify.pool import drift_at, lay_out, profile_at, shape_at, times_at
from ..layout import Layout
from .averaging import mean_and_support
from .background import ALL_ON
from .delays import PHASE_TAPS, REACH, slope_of
from .drift import follow_drift
from .parts import unstable_parts
from .variability import deviations_from, expected_changes, observed_changes, principal_changes

_PART_MODES = 3  # one spike can change in size, width and little else
_QUIET_END = 0.01  # of the energy, what lies to each side of the loud part
_SMOOTHING = 2  # samples to either side, so that the profile does not dip where the wave crosses zero
_USUAL_FIT = 0.4  # a quantile of the misfits. It is below the median, as overlaps only add to them


@dataclass(slots=True, eq=False)
class Template:
    """It does not change once it is made."""

    mean: F32  # (samples, channels) over the whole window, zero outside the support
    low: int  # the support, in samples of the window
    high: int
    loud: tuple[int, int]  # the part of it that holds all but 2% of the energy
    energy: float
    power: float
    misfit: float  # the mean square that its own discharges leave, over their background's
    level: float  # the usual variance of that background
    count: int
    numbers: int  # that were fitted to its discharges
    rows: Records  # for the classifier: its own, then those of its parts
    pool: F32
    blind: int  # a channel that it knows nothing of, as its lead was off; or ALL_ON
    parts: tuple["Template", ...] = ()  # spikes that keep their own times, and may be missing
    cost: float | None = None  # in the score, once that has been worked out
    without: dict[int, "Template"] = field(default_factory=dict)  # the same by a channel whose lead is off


def estimate_template(times: F64, windows: F32, weights: F64, levels: F64, layout: Layout) -> Template:
    """From at most MAX_POINTS aligned discharges, in time order, with their neighbours subtracted."""
    found = unstable_parts(windows, layout) if layout.preset.fibres else []
    whole = _estimate(times, windows, weights, levels, layout, 0 if found else layout.preset.shape_modes)
    if found:
        whole.parts = parts = tuple(
            _estimate(times[p.rows], p.windows, weights[p.rows], levels[p.rows], layout, _PART_MODES, p.middle)
            for p in found
        )
        whole.misfit = sum(part.energy * part.misfit for part in parts) / sum(part.energy for part in parts)
        whole.numbers = sum(part.numbers for part in parts)
        whole.pool = np.concatenate([each.pool for each in (whole, *parts)])
        whole.rows = rows = join_records(*(each.rows for each in (whole, *parts)))
        rows["parts"][0], rows["misfit"][0] = len(parts), whole.misfit
        rows["jitter"][1:] = [part.jitter for part in found]
        rows["firing_cost"][1:] = [math.log(BELL_WIDTH * p.jitter * p.blocking / (1 - p.blocking)) for p in found]
        rows["missing_cost"][1:] = [-math.log(part.blocking) for part in found]
    return whole


@inner_kernel
def _place_screen(mean: F32, low: int, start: int, end: int, row: Record) -> None:
    """The screen is the loud part, from sample `start` to `end`, in whole cells."""
    channels = mean.shape[1]
    size = padded(max(1, end - start) * channels)
    first = (start + end - size // channels) // 2 - low
    row["screen"], row["screen_size"] = min(max(0, first) * channels, row["size"] - size), size
    row["screen_energy"] = dot(mean, low * channels + row["screen"], mean, low * channels + row["screen"], size) + 1e-6


@kernel
def _outline(whole: F32, low: int, high: int, link: int, rows: Records) -> tuple[F32, F32, float, float, int, int]:
    """The mean within the support, its profile, its energy and power, and its loud part. They go in its row too."""
    (length, channels), row = whole.shape, rows[0]
    half, first, size = length // 2, low * channels, (high - low) * channels
    mean, profile = np.zeros((length, channels), np.float32), np.zeros(size, np.float32)
    copy_run(mean, first, whole, first, size)
    energy, squares = dot(mean, first, mean, first, size) + 1e-6, np.zeros(length)
    for t in range(low, high):
        for c in range(channels):
            squares[t] += mean[t, c] ** 2
    start, end, passed, weight = low, low, 0.0, 0.0
    for t in range(low, high):
        passed += squares[t]
        start += passed < _QUIET_END * energy
        end += passed < (1 - _QUIET_END) * energy
        nearby = 0.0
        for k in range(max(low, t - _SMOOTHING), min(high, t + _SMOOTHING + 1)):
            nearby += squares[k]
        for c in range(channels):
            profile[(t - low) * channels + c] = rms = math.sqrt(nearby) + 1e-9
            weight += rms
    for k in range(size):
        profile[k] /= weight
    row["first"], row["size"], row["link"] = (low - half) * channels, size, link
    start, end = min(start, high - 1), min(end + 1, high)
    _place_screen(mean, low, start, end, row)
    start, end, power = min(start, half), max(end, half), weighted_energy(mean, first, profile, 0, size) + 1e-6
    row["before"], row["after"], row["energy"], row["power"] = half - start, end - half, energy, power
    return mean, profile, energy, power, start, end


@kernel
def _make_pool(
    whole: F32, slope: F32, changes: F32, profile: F32, times: F64, core: int, taps: F32, rows: Records
) -> F32:
    """All of the pool but the drift. The mean and its slope are shifted with what lies beyond the support."""
    row, channels, size = rows[0], whole.shape[1], len(profile)
    lay_out(row, 1 + len(changes), len(times))
    pool, margin, first = np.zeros(row["pooled"], np.float32), REACH * channels, whole.size // 2 + row["first"]
    source = np.zeros(margin + whole.size + margin, np.float32)
    for k in range(1 + row["modes"]):  # the shape, then each mode
        clear(source, margin, whole.size)
        if k < 2:
            copy_run(source, margin, at(slope if k else whole, 0), 0, whole.size)
        else:
            copy_run(source, margin + first, changes, (k - 2) * size, size)
        for phase in range(PHASES):
            shifted = at(pool, shape_at(row, phase) + k * row["stride"])
            if phase:
                add_rows(shifted, at(source, first), channels, at(taps, phase * taps.shape[1]), taps.shape[1], size)
            else:
                copy_run(shifted, 0, source, margin + first, size)
            if k:
                row["norms"][k - 1] += dot(shifted, 0, shifted, 0, size) / PHASES
    copy_run(pool, profile_at(row), profile, 0, size)
    row["latest"] = times[-1] + core
    for i in range(len(times)):
        pool[times_at(row) + i] = times[i] - times[-1]
    return pool


@kernel
def _describe_fit(deviations: F32, levels: F64, pool: F32, rows: Records, observed: int) -> float:
    """Fill in the drift and what is usually left, which is returned. `deviations` is consumed."""
    row = rows[0]
    count, size, stride = row["points"], row["size"], row["stride"]
    modes, scales = at(pool, stride), np.zeros(MAX_MODES, np.float32)
    weights, left = np.zeros((count, MAX_MODES), np.float32), np.zeros(count)
    for m in range(1, row["modes"]):  # the lag does not drift
        scales[m] = 1 / dot(modes, m * stride, modes, m * stride, size)
    for i in range(count):
        deviation = at(deviations, i * size)
        store(weights, i * MAX_MODES, load(scales, 0) * dots(deviation, modes, stride, row["modes"], size))
        for m in range(1, row["modes"]):
            add_scaled(deviation, 0, modes, m * stride, size, -weights[i, m])
        left[i] = weighted_energy(deviation, 0, pool, profile_at(row), size) / levels[i]
    for m in range(MAX_MODES):
        drift = at(pool, drift_at(row, variable(0)) + m)
        row["precision"][m] = follow_drift(weights, m, drift) if scales[m] else 1
    row["misfit"] = max(1.0, ranked(left, count, int(_USUAL_FIT * count)) * count / max(1, count - 1 - observed))
    return row["misfit"]


def _estimate(
    times: F64, windows: F32, weights: F64, levels: F64, layout: Layout, learned: int, middle: int | None = None
) -> Template:
    """With up to `learned` modes from the windows themselves. A part gives the `middle` of its spike."""
    count, rows, level = len(windows), np.zeros(1, TEMPLATE), median(levels)
    whole, (low, high, link) = mean_and_support(windows, weights / levels, level, layout, middle)
    mean, profile, energy, power, first, last = _outline(whole, low, high, link, rows)
    slope = slope_of(whole)
    deviations = deviations_from(whole, slope, windows, low, high)
    observed = observed_changes(deviations, count, learned)
    expected = expected_changes(whole, slope, low, high, count, layout, middle)
    hidden = level + layout.preset.slack * power  # a change with less variance is not kept, and so flatters nothing
    numbers = len(profile) * (1 + int(np.count_nonzero(np.einsum("ij,ij->i", observed, observed) > hidden)))
    changes = principal_changes(np.concatenate([observed, expected]), hidden)
    pool = _make_pool(whole, slope, changes, profile, times, layout.core, PHASE_TAPS, rows)
    misfit = _describe_fit(deviations, levels, pool, rows, len(observed))
    blind = next((c for c in range(layout.channels) if layout.channels > 1 and not mean[:, c].any()), ALL_ON)
    return Template(mean, low, high, (first, last), energy, power, misfit, level, count, numbers, rows, pool, blind)
