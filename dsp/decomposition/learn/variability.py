"""How a unit's discharges differ from their mean. A *change* is a direction of shape, scaled to its SD."""

import math

import numpy as np

from ...arrays import F32
from ...kernels import inner_kernel, kernel
from ...lanes import LANES, add_scaled, clear, copy_run, dot, load, splat, store
from ...linear import add_rows, distances, dots, padded, ranked
from ...pointers import Pointer, at
from ..classify.model import MAX_MODES
from ..layout import Layout
from .parts import envelope, part_masks

# What any unit does from discharge to discharge, as SDs:
_SIZE_SD = 0.06
_PART_SIZE_SD = 0.15
_WIDTH_SD = 0.06
_PRIOR_DISCHARGES = 10  # that counts as much as this many of its own
_LEAST_DOUBT = 0.25  # and never for less than this share of its SD
_DISCHARGES_A_CHANGE = 5  # that it takes to learn one
_NEAR = 2.5  # times the usual squared distance to a second neighbour
_NEAR_SHARE = 0.15  # or this share of a deviation's own energy
_ITERATIONS = 6  # of the power method
_ABOVE_NOISE = 1.5  # times the most variance that white noise would give a direction; real noise is spikier
_SWEEPS = 12  # of Jacobi's method, at most
_NO_MASKS = np.zeros((0, 1), np.float32)


@inner_kernel
def _remove_part(run: Pointer, along: Pointer, size: int) -> None:
    add_scaled(run, 0, along, 0, size, -dot(run, 0, along, 0, size) / (dot(along, 0, along, 0, size) + 1e-18))


@kernel
def differences_from(mean: F32, windows: F32, low: int, high: int) -> F32:
    """Of each window, over the support. Rows of zeros fill them up to a multiple of LANES."""
    first, size = low * mean.shape[1], (high - low) * mean.shape[1]
    differences = np.zeros((padded(len(windows)), size), np.float32)
    for i in range(len(windows)):
        copy_run(differences, i * size, windows, i * mean.size + first, size)
        add_scaled(differences, i * size, mean, first, size, -1.0)
    return differences


@kernel
def deviations_from(mean: F32, slope: F32, windows: F32, low: int, high: int) -> F32:
    """The same, less what a lag explains."""
    deviations = differences_from(mean, windows, low, high)
    size, lag = deviations.shape[1], at(slope, low * mean.shape[1])
    for i in range(len(windows)):
        _remove_part(at(deviations, i * size), lag, size)
    return deviations


@inner_kernel
def _note_neighbour(nearest: F32, second: F32, row: int, distance: float) -> None:
    if distance < second[row]:
        nearest[row], second[row] = min(nearest[row], distance), max(nearest[row], distance)


@kernel
def _recurring(deviations: F32, count: int) -> tuple[F32, int]:
    """A window with no close neighbour is a chance overlap and is left out. Jitter and blocking recur, so they stay."""
    rows, size = deviations.shape
    nearest, second = np.empty(count, np.float32), np.empty(count, np.float32)
    apart, ordered = np.empty(LANES, np.float32), np.empty(count)
    for i in range(count):
        nearest[i] = second[i] = np.inf
        for first in range(0, i, LANES):
            store(apart, 0, distances(at(deviations, i * size), at(deviations, first * size), size, size))
            for j in range(first, min(i, first + LANES)):
                _note_neighbour(nearest, second, i, apart[j - first])
                _note_neighbour(nearest, second, j, apart[j - first])
    for i in range(count):
        ordered[i] = second[i]
    usual, kept, found = ranked(ordered, count, count // 2) + 1e-6, np.zeros((rows, size), np.float32), 0
    for i in range(count):
        if second[i] <= max(_NEAR * usual, _NEAR_SHARE * dot(deviations, i * size, deviations, i * size, size)):
            copy_run(kept, found * size, deviations, i * size, size)
            found += 1
    return kept, found


@kernel
def leading_directions(rows: F32, count: int, limit: int) -> tuple[F32, F32]:
    """Principal directions by power iteration, and each row's score on each. They are taken out of `rows`."""
    size = rows.shape[1]
    found, scores = np.zeros((limit, size), np.float32), np.zeros((limit, len(rows)), np.float32)
    for m in range(limit):
        largest, most, direction, score = 0, -1.0, at(found, m * size), at(scores, m * len(rows))
        for i in range(count):
            energy = dot(rows, i * size, rows, i * size, size)
            if energy > most:
                largest, most = i, energy
        copy_run(direction, 0, rows, largest * size, size)
        for step in range(_ITERATIONS + 1):
            if step:
                clear(direction, 0, size)
                add_rows(direction, at(rows, 0), size, score, count, size)
            scale = splat(1 / math.sqrt(dot(direction, 0, direction, 0, size) + 1e-20))
            for k in range(0, size, LANES):
                store(direction, k, load(direction, k) * scale)
            scale = splat(1 / (most + 1e-9) if step < _ITERATIONS else 1.0)  # or the next sum could overflow
            for i in range(0, count, LANES):
                store(score, i, scale * dots(direction, at(rows, i * size), size, count - i, size))
        for i in range(count):
            add_scaled(rows, i * size, direction, 0, size, -score[i])
    return found, scores


@kernel
def _above_noise(directions: F32, scores: F32, left: F32, count: int) -> F32:
    """The first directions, for as long as they vary more than noise would make them (Marchenko-Pastur)."""
    (limit, size), rows, real = directions.shape, scores.shape[1], 0
    floor = max(1.0, dot(left, 0, left, 0, count * size) / (count * size))
    while real < limit:
        variance = dot(scores, real * rows, scores, real * rows, rows) / count
        if not variance > _ABOVE_NOISE * floor * (1 + math.sqrt(size / count)) ** 2:
            break
        add_scaled(directions, real * size, directions, real * size, size, math.sqrt(variance - floor) - 1)
        real += 1
    return directions[:real]


def observed_changes(deviations: F32, count: int, limit: int) -> F32:
    if not (limit := min(limit, count // _DISCHARGES_A_CHANGE)):
        return deviations[:0]
    rows, count = _recurring(deviations, count)
    return _above_noise(*leading_directions(rows, count, limit), rows, count)


@kernel
def _expected(mean: F32, slope: F32, masks: F32, low: int, high: int, doubt: float, middle: int) -> F32:
    channels, size = mean.shape[1], (high - low) * mean.shape[1]
    count = channels + (max(1, 2 * len(masks)) if doubt else 0)
    changes = np.zeros((count, size), np.float32)
    for t in range(low, high):
        for c in range(channels):
            k = (t - low) * channels + c
            changes[c, k] = _SIZE_SD * mean[t, c]
            for p in range(len(masks)):
                changes[channels + 2 * p, k] = doubt * masks[p, t] * slope[t, c]
                changes[channels + 2 * p + 1, k] = doubt * masks[p, t] * _PART_SIZE_SD * mean[t, c]
            if count == channels + 1:
                changes[channels, k] = 2 * doubt * _WIDTH_SD * slope[t, c] * (t - middle)
    for m in range(count):
        _remove_part(at(changes, m * size), at(slope, low * channels), size)
    return changes


def expected_changes(mean: F32, slope: F32, low: int, high: int, count: int, layout: Layout, middle: int | None) -> F32:
    """What any unit does: change in size on each channel and, under a needle, in width and in each of its spikes."""
    doubt, masks = 0.0, _NO_MASKS
    if layout.preset.fibres:
        doubt = max(_LEAST_DOUBT, math.sqrt(_PRIOR_DISCHARGES / (_PRIOR_DISCHARGES + count)))
        masks = part_masks(envelope(mean[None]), layout.core) if middle is None else masks
    return _expected(mean, slope, masks, low, high, doubt, middle or layout.half)


@kernel
def principal_changes(changes: F32, noise: float) -> F32:
    """Orthogonal changes with the same covariance, largest first, without those that noise would hide.

    Pairs of rows are turned until they are orthogonal (one-sided Jacobi). `changes` is consumed.
    """
    (count, size), kept = changes.shape, 0
    variances, out = np.zeros(count), np.zeros((MAX_MODES - 1, size), np.float32)
    for i in range(count):
        variances[i] = dot(changes, i * size, changes, i * size, size)
    for _ in range(_SWEEPS):
        turned = False
        for i in range(count):
            for j in range(i):
                product = dot(changes, i * size, changes, j * size, size)
                if product * product > 1e-7 * variances[i] * variances[j] + 1e-8 * noise * noise:
                    ratio = (variances[j] - variances[i]) / (2 * product)
                    tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                    cosine = splat(1 / math.sqrt(1 + tangent * tangent))
                    sine, turned = splat(tangent) * cosine, True
                    for k in range(0, size, LANES):
                        u, v = load(changes, i * size + k), load(changes, j * size + k)
                        store(changes, i * size + k, cosine * u - sine * v)
                        store(changes, j * size + k, sine * u + cosine * v)
                    variances[i], variances[j] = variances[i] - tangent * product, variances[j] + tangent * product
        if not turned:
            break
    while kept < MAX_MODES - 1:
        largest = 0
        for i in range(count):
            largest = i if variances[i] > variances[largest] else largest
        if not variances[largest] > noise:
            break
        copy_run(out, kept * size, changes, largest * size, size)
        variances[largest], kept = 0, kept + 1
    return out[:kept]
