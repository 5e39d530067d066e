"""A template: the mean of some discharges, the ways in which they vary about it, and how it drifts."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import F32, F64
from ...conditioning.resample import delay_matrix
from ...kernels import LANES, dot, kernel
from ..classify.model import LAG_SD, MAX_MODES, PHASES, ROWS
from ..layout import Layout
from .averaging import find_support, robust_mean, smooth
from .parts import unstable_parts
from .variability import expected_changes, follow_drift, observed_changes, principal_changes

BANK = 160  # discharges that a template is made from
_PART_MODES = 3


@dataclass(frozen=True, slots=True)
class Template:
    mean: F32  # (samples, channels) over the whole window, zero outside the support
    low: int  # the support, in samples of the window
    high: int
    loud: tuple[int, int]  # the part of it that holds all but 2% of the energy
    link: int  # the longest quiet stretch inside the potential, in samples
    basis: F32  # (PHASES, ROWS, width), from the start of the support
    modes: int
    numbers: int  # that were fitted to its discharges
    gram: F32
    profile: F32
    energy: float
    power: float
    misfit: float  # the mean square that its own discharges leave
    precision: F32
    drift_times: F64  # padded to BANK + 1 points
    drift: F32
    count: int
    parts: tuple["Template", ...] = ()  # spikes that keep their own times, and may be missing
    jitter: float = 0.0  # of a part: the SD of its lag, in samples
    blocking: float = 0.0


@functools.cache
def phase_delays(length: int) -> F32:
    return np.stack([delay_matrix(length, phase / PHASES) for phase in range(PHASES)])


@functools.cache
def _derivative(length: int) -> F32:
    return (delay_matrix(length, 0.05) - delay_matrix(length, -0.05)) * np.float32(10 * LAG_SD)


def slope_of(mean: F32) -> F32:
    """The change that a delay of LAG_SD makes."""
    return _derivative(len(mean)) @ mean


def delayed(windows: F32, delay: float) -> F32:
    return delay_matrix(windows.shape[-2], delay) @ windows


def estimate_template(times: F64, windows: F32, weights: F64, layout: Layout) -> Template:
    """From at most BANK aligned discharges, in time order, with their neighbours subtracted."""
    found = unstable_parts(windows, layout) if layout.preset.shape_modes else []
    whole = _estimate(times, windows, weights, layout, 0 if found else layout.preset.shape_modes)
    if not found:
        return whole
    parts = tuple(
        replace(
            _estimate(times[part.rows], part.windows, weights[part.rows], layout, _PART_MODES, part.middle),
            jitter=part.jitter,
            blocking=part.blocking,
        )
        for part in found
    )
    misfit = sum(part.energy * part.misfit for part in parts) / sum(part.energy for part in parts)
    return replace(whole, parts=parts, misfit=misfit, numbers=sum(part.numbers for part in parts))


def _estimate(
    times: F64, windows: F32, weights: F64, layout: Layout, learned: int, middle: int | None = None
) -> Template:
    count, channels, width = len(windows), layout.channels, layout.length * layout.channels + LANES
    whole, variance = robust_mean(windows, weights)
    low, high, link = find_support(whole, variance, layout, middle)
    size, slope = (high - low) * channels, slope_of(whole)
    mean = np.zeros_like(whole)
    mean[low:high] = whole[low:high]
    squares = (mean**2).sum(axis=1)
    profile = np.zeros(width, np.float32)
    profile[:size] = np.repeat(np.sqrt(smooth(squares, 2))[low:high], channels) + 1e-9
    profile /= profile.sum()
    energy, power = float(squares.sum()) + 1e-6, float(mean[low:high].ravel() ** 2 @ profile[:size]) + 1e-6

    lag = slope[low:high].ravel()
    along = lag / np.float32(math.sqrt(lag @ lag) + 1e-9)
    deviations = (windows[:, low:high] - mean[low:high]).reshape(count, size)
    deviations -= (deviations @ along)[:, None] * along
    observed = observed_changes(deviations, learned)
    expected = expected_changes(whole, slope, count, layout, middle)[:, low:high].reshape(-1, size)
    expected -= (expected @ along)[:, None] * along
    changes = principal_changes(np.concatenate([observed, expected]), 1 + layout.preset.slack * power, MAX_MODES - 1)
    modes = 1 + len(changes)

    rows = np.zeros((layout.length, 1 + modes, channels), np.float32)
    rows[:, 0], rows[:, 1] = whole, slope
    rows[low:high, 2:] = changes.reshape(-1, high - low, channels).transpose(1, 0, 2)
    shifted = phase_delays(layout.length)[:, low:high] @ rows.reshape(layout.length, -1)
    basis = np.zeros((PHASES, ROWS, width), np.float32)
    basis[:, : 1 + modes, :size] = (
        shifted.reshape(PHASES, -1, 1 + modes, channels).transpose(0, 2, 1, 3).reshape(PHASES, -1, size)
    )
    gram = (basis[:, 1:, :size] @ basis[:, 1:, :size].transpose(0, 2, 1)).sum(axis=0) / np.float32(PHASES)

    variances = np.vecdot(changes, changes)
    scores = deviations @ changes.T / variances
    left = np.sort((deviations - scores @ changes) ** 2 @ profile[:size])
    misfit = max(1.0, float(left[int(0.4 * count)]) * count / max(1, count - 1 - len(observed)))
    drift, precision = np.zeros((BANK + 1, MAX_MODES), np.float32), np.ones(MAX_MODES, np.float32)
    follow_drift(scores, drift, precision)
    drift_times = np.full(BANK + 1, np.inf)
    drift_times[:count] = times + layout.core
    first, last = np.searchsorted(np.cumsum(squares), (0.01 * energy, 0.99 * energy)).tolist()
    loud = (min(first, layout.half), max(min(last + 1, high), layout.half))
    return Template(
        mean, low, high, loud, link, basis, modes, size * (1 + len(observed)), gram, profile, energy, power, misfit,
        precision, drift_times, drift, count,
    )  # fmt: skip


@kernel
def _align(reference: F32, basis: F32, size: int, front: int, low: int, high: int) -> tuple[int, float]:
    """Slide every phase of a template along a padded window, and compare the elements up to `front`."""
    channels, width = reference.shape[1], basis.shape[2]
    best, least, product = 0, np.inf, 0.0
    for start in range(low, high):
        there = dot(reference, start * channels, reference, start * channels, front)
        for phase in range(PHASES):
            at = phase * ROWS * width
            match = dot(reference, start * channels, basis, at, front)
            unlike = 1 - match * abs(match) / (there * dot(basis, at, basis, at, front) + 1e-9)
            unlike += 0.03 * math.log((there + 1) / (dot(basis, at, basis, at, front) + 1)) ** 2
            if unlike < least:
                best, least, product = start * PHASES + phase, unlike, dot(reference, start * channels, basis, at, size)
    return best, product


def align(a: Template, b: Template) -> tuple[float, float]:
    """The delay of `b` that fits it best to `a`, and how unlike they then are, as a share of the energy.

    A change of size counts for little: that is how a unit changes most. The smaller may be the larger with a fibre
    blocked, so it is placed by its own stretch alone.
    """
    if b.energy > a.energy:
        delay, unlike = align(b, a)
        return -delay, unlike
    (length, channels), width = a.mean.shape, b.high - b.low
    padded = np.zeros((3 * length, channels), np.float32)
    padded[length : 2 * length] = sum(part.mean for part in a.parts) if a.parts else a.mean
    squares = np.cumsum(b.mean[b.low : b.high].ravel() ** 2)
    front = min(width * channels, LANES * (1 + int(np.searchsorted(squares, 0.9 * b.energy)) // LANES))
    start, product = _align(
        padded, b.basis, width * channels, front, length + a.low - width // 2, length + a.high - width // 2
    )
    unlike = 1 - max(0.0, product) ** 2 / (float((padded**2).sum()) * b.energy + 1e-9)
    return start / PHASES - length - b.low, unlike + 0.03 * math.log(a.energy / b.energy) ** 2
