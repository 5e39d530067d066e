"""How a unit's discharges differ from their mean. A *change* is a direction of shape, scaled to its SD."""

import math

import numpy as np

from ...arrays import F32
from ...kernels import add_scaled, copy_run, distance, dot, kernel
from ..layout import Layout
from .parts import envelope, part_masks

_SIZE_SD = 0.06
_PART_SIZE_SD = 0.15
_WIDTH_SD = 0.06
_PRIOR_DISCHARGES = 10  # what is expected of any unit counts as much as this many of its own
_DISCHARGES_A_CHANGE = 5


@kernel
def _recurring(deviations: F32) -> F32:
    """A window with no close neighbour is a chance overlap and is left out. Jitter and blocking recur, so they stay."""
    count, size = deviations.shape
    nearest = np.full((2, count), np.inf)
    for i in range(count):
        for j in range(i):
            apart = distance(deviations, i * size, deviations, j * size, size)
            for k in (i, j):
                nearest[0, k], nearest[1, k] = min(nearest[0, k], apart), min(nearest[1, k], max(nearest[0, k], apart))
    usual = np.sort(nearest[1])[count // 2] + 1e-3
    kept, rows = np.empty_like(deviations), 0
    for i in range(count):
        if nearest[1, i] <= max(2.5 * usual, 0.15 * dot(deviations, i * size, deviations, i * size, size)):
            copy_run(kept, rows * size, deviations, i * size, size)
            rows += 1
    return kept[:rows]


@kernel
def _leading(rows: F32, limit: int) -> F32:
    """Principal changes by power iteration, while they stand above what noise gives. `rows` is consumed."""
    count, size = rows.shape
    found, trial = np.zeros((limit, size), np.float32), np.zeros(size, np.float32)
    variances, left = np.zeros(limit), 0.0
    for m in range(limit):
        largest, most, left = 0, -1.0, 0.0
        for i in range(count):
            energy = dot(rows, i * size, rows, i * size, size)
            if energy > most:
                largest, most = i, energy
        copy_run(trial, 0, rows, largest * size, size)
        for _ in range(6):
            for k in range(size):
                found[m, k] = 0
            for i in range(count):
                add_scaled(found, m * size, rows, i * size, size, dot(rows, i * size, trial, 0, size) / (most + 1e-9))
            scale = 1 / math.sqrt(dot(found, m * size, found, m * size, size) + 1e-20)
            for k in range(size):
                trial[k] = found[m, k] = found[m, k] * scale
        for i in range(count):
            score = dot(rows, i * size, trial, 0, size)
            add_scaled(rows, i * size, trial, 0, size, -score)
            variances[m] += score * score / count
            left += dot(rows, i * size, rows, i * size, size) / count
    floor, real = max(1.0, left / size), 0
    while real < limit and variances[real] > 1.5 * floor * (1 + math.sqrt(size / count)) ** 2:  # Marchenko-Pastur
        for k in range(size):
            found[real, k] *= math.sqrt(variances[real] - floor)
        real += 1
    return found[:real]


def observed_changes(deviations: F32, limit: int) -> F32:
    limit = min(limit, len(deviations) // _DISCHARGES_A_CHANGE)
    return _leading(_recurring(deviations), limit) if limit else deviations[:0]


def expected_changes(mean: F32, slope: F32, count: int, layout: Layout, middle: int | None) -> F32:
    """What any unit does: change in size on each channel and, under a needle, in width and in each of its spikes."""
    changes = [_SIZE_SD * mean * gain for gain in np.eye(layout.channels, dtype=np.float32)]
    if layout.preset.shape_modes:
        doubt = max(0.25, math.sqrt(_PRIOR_DISCHARGES / (_PRIOR_DISCHARGES + count)))
        parts = part_masks(envelope(mean[None])[0], layout) if middle is None else []
        changes += [doubt * part * change for part in parts for change in (slope, _PART_SIZE_SD * mean)]
        if not parts:
            changes.append(
                2 * doubt * _WIDTH_SD * slope * (np.arange(layout.length)[:, None] - (middle or layout.half))
            )
    return np.array(changes, np.float32)


def principal_changes(changes: F32, noise: float, limit: int) -> F32:
    """Orthogonal changes with the same covariance, largest first, without those that noise would hide."""
    variances, rotation = np.linalg.eigh((changes @ changes.T).astype(np.float64))
    return (rotation.T[variances > noise][::-1][:limit] @ changes).astype(np.float32)


@kernel
def follow_drift(scores: F32, drift: F32, precision: F32) -> None:
    """For each change, the weight to expect at each discharge from those around it, and after the last.

    The memory is the one that predicts best; for mere jiggle that is none. Column 0, the lag, does not drift.
    """
    count = len(scores)
    for m in range(scores.shape[1]):
        best, least, plain = 0.0, np.inf, 1.0
        for gain in (0.0, 0.1, 0.25, 0.5):
            level = error = 0.0
            for i in range(count):
                step = min(max(scores[i, m] - level, -2.5), 2.5)
                error, level = error + step * step, level + gain * step
            if gain == 0:
                plain = error = error + 1e-9
            if error * (1 + (gain > 0) * 3 / count) < least:
                best, least = gain, error
        precision[m + 1] = 1 / max(0.15, 1 - (plain - least) / count)
        for backward in range(2 * (best > 0)):
            level = 0.0
            for k in range(count):
                i = count - 1 - k if backward else k
                seen = k + 1e-3  # near an end, the side with more discharges says more
                weight = min(seen, 4) / (min(seen, 4) + min(count - 1 - k + 1e-3, 4))
                drift[i, m + 1] += weight * level
                level += max(best, 1 / (k + 1)) * min(max(scores[i, m] - level, -2.5), 2.5)
            if not backward:
                drift[count, m + 1] = level
