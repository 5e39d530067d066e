"""A template: the mean of some discharges, the ways in which they vary about it, and how it drifts."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...arrays import F32, F64, Records, join_records, median
from ...kernels import kernel
from ...lanes import LANES, add_scaled, at, clear, copy_run, dot, keep, load, store, weighted_energy
from ...linear import add_rows, dots, ranked
from ..classify.model import MAX_MODES, PHASES, TEMPLATE
from ..layout import Layout
from .averaging import mean_and_support
from .delays import PHASE_TAPS, REACH, slope_of
from .parts import unstable_parts
from .variability import deviations_from, expected_changes, follow_drift, observed_changes, principal_changes

BANK = 160  # discharges that a template is made from
_PART_MODES = 3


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
    parts: tuple["Template", ...] = ()  # spikes that keep their own times, and may be missing
    cost: float | None = None  # in the score, once that has been worked out
    without: dict[int, "Template"] = field(default_factory=dict)  # the same by a channel whose lead is off


def estimate_template(times: F64, windows: F32, weights: F64, levels: F64, layout: Layout) -> Template:
    """From at most BANK aligned discharges, in time order, with their neighbours subtracted."""
    found = unstable_parts(windows, layout) if layout.preset.shape_modes else []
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
        rows["firing_cost"][1:] = [math.log(2.5 * p.jitter * p.blocking / (1 - p.blocking)) for p in found]
        rows["missing_cost"][1:] = [-math.log(part.blocking) for part in found]
    return whole


@kernel
def _outline(whole: F32, low: int, high: int, link: int, rows: Records) -> tuple[F32, F32, float, float, int, int]:
    """The mean within the support, its profile, its energy and power, and its loud part. They go in its row too."""
    (length, channels), row = whole.shape, rows[0]
    half, first, size = length // 2, low * channels, (high - low) * channels
    mean, profile, squares = np.zeros((length, channels), np.float32), np.zeros(size, np.float32), np.zeros(length + 4)
    copy_run(mean, first, whole, first, size)
    energy, weight = dot(mean, first, mean, first, size) + 1e-6, 0.0
    for k in range(first, first + size):
        squares[2 + k // channels] += at(mean, 0)[k] ** 2
    start, end, passed = low, low, 0.0
    for t in range(low, high):
        passed += squares[2 + t]
        start, end = start + (passed < 0.01 * energy), end + (passed < 0.99 * energy)
        nearby = math.sqrt((squares[t] + squares[t + 1] + squares[t + 2] + squares[t + 3] + squares[t + 4]) / 5) + 1e-9
        profile[(t - low) * channels] = profile[(t - low + 1) * channels - 1] = nearby
        weight += channels * nearby
    for k in range(size):
        profile[k] /= weight
    start, end = min(start, high - 1), min(end + 1, high)
    row["screen_size"] = screened = (max(1, end - start) * channels + LANES - 1) // LANES * LANES
    row["screen"] = screen = min(max(0, (start + end - screened // channels) // 2 - low) * channels, size - screened)
    row["screen_energy"] = dot(mean, first + screen, mean, first + screen, screened) + 1e-6
    start, end, power = min(start, half), max(end, half), weighted_energy(mean, first, profile, 0, size) + 1e-6
    row["first"], row["size"], row["before"], row["after"] = (low - half) * channels, size, half - start, end - half
    row["energy"], row["power"], row["link"] = energy, power, link
    return mean, profile, energy, power, start, end


@kernel
def _make_pool(
    whole: F32, slope: F32, changes: F32, profile: F32, times: F64, core: int, taps: F32, rows: Records
) -> F32:
    """All of the pool but the drift. The template and its slope are shifted with what lies beyond the support."""
    row, channels, size, count = rows[0], whole.shape[1], len(profile), len(times)
    modes, stride, margin = 1 + len(changes), size + LANES, REACH * channels
    first, phase = whole.size // 2 + row["first"], (5 if modes <= 4 else 1 + MAX_MODES) * stride
    row["modes"], row["phase"], row["tracked"], row["latest"] = modes, phase, count + 1, times[count - 1] + core
    row["pooled"] = (PHASES * phase + size + (count + 1) * (MAX_MODES + 1) + LANES - 1) // LANES * LANES
    pool, source = np.zeros(row["pooled"], np.float32), np.zeros(whole.size + 2 * margin, np.float32)
    for m in range(1 + modes):
        clear(source, margin, whole.size)
        if m < 2:
            copy_run(source, margin, at(slope, 0) if m else at(whole, 0), 0, whole.size)
        else:
            copy_run(source, margin + first, changes, (m - 2) * size, size)
        for p in range(PHASES):
            shifted = at(pool, p * phase + m * stride)
            if p:
                add_rows(shifted, at(source, first), channels, at(taps, p * taps.shape[1]), taps.shape[1], size)
            else:
                copy_run(shifted, 0, source, margin + first, size)
            if m:
                row["norms"][m - 1] += dot(shifted, 0, shifted, 0, size) / PHASES
    copy_run(pool, PHASES * phase, profile, 0, size)
    for i in range(count):
        pool[PHASES * phase + size + (count + 1) * MAX_MODES + i] = times[i] - times[count - 1]
    keep(source)
    return pool


@kernel
def _describe_fit(deviations: F32, levels: F64, pool: F32, rows: Records, observed: int) -> float:
    """Fill in the drift and what is usually left, which is returned. `deviations` is consumed."""
    row, size = rows[0], deviations.shape[1]
    count, modes, profile = row["tracked"] - 1, row["modes"], PHASES * row["phase"]
    scores, left, basis = np.zeros((count + 5) * LANES, np.float32), np.zeros(count), at(pool, size + LANES)
    scales = at(scores, count * LANES)
    for m in range(1, modes):  # the lag does not drift
        scales[m] = 1 / dot(basis, m * (size + LANES), basis, m * (size + LANES), size)
    for i in range(count):
        store(scores, i * LANES, load(scales, 0) * dots(at(deviations, i * size), basis, size + LANES, modes, size))
        for m in range(1, modes):
            add_scaled(deviations, i * size, basis, m * (size + LANES), size, -scores[i * LANES + m])
        left[i] = weighted_energy(deviations, i * size, pool, profile, size) / levels[i]
    follow_drift(at(scores, 0), count, at(pool, profile + size), at(row["precision"], 0), scales)
    row["misfit"] = max(1.0, ranked(left, count, int(0.4 * count)) * count / max(1, count - 1 - observed))
    keep(scores)
    return row["misfit"]


def _estimate(
    times: F64, windows: F32, weights: F64, levels: F64, layout: Layout, learned: int, middle: int | None = None
) -> Template:
    count, rows = len(windows), np.zeros(1, TEMPLATE)
    level = median(levels)
    whole, (low, high, link) = mean_and_support(windows, weights / levels, level, layout, middle)
    mean, profile, energy, power, first, last = _outline(whole, low, high, link, rows)
    slope = slope_of(whole)
    deviations = deviations_from(whole, slope, windows, low, high)
    observed = observed_changes(deviations, count, learned)
    expected = expected_changes(whole, slope, low, high, count, layout, middle)
    changes = principal_changes(np.concatenate([observed, expected]), level + layout.preset.slack * power)
    pool = _make_pool(whole, slope, changes, profile, times, layout.core, PHASE_TAPS, rows)
    misfit = _describe_fit(deviations, levels, pool, rows, len(observed))
    numbers = len(profile) * (1 + len(observed))
    return Template(mean, low, high, (first, last), energy, power, misfit, level, count, numbers, rows, pool)
