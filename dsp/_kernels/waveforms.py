"""Sums, averages and turns of waveforms."""

import math

import numpy as np

from ..arrays import F32, F64, I64
from .compiling import inner_kernel, kernel
from .vectors import add_scaled, dot

_REWEIGHTINGS = 3


@kernel
def find_turns(wave: F64, threshold: float) -> F64:
    """The value at each change of direction that is followed by a move of `threshold` or more."""
    turns, count, direction = np.zeros(len(wave) + 1), 0, 0
    low = high = wave[0] if len(wave) else 0.0
    for x in wave:
        low, high = min(low, x), max(high, x)
        if direction <= 0 and x - low >= threshold:
            turns[count], count, direction, high = low, count + (direction != 0), 1, x
        elif direction >= 0 and high - x >= threshold:
            turns[count], count, direction, low = high, count + (direction != 0), -1, x
    return turns[:count]


@kernel
def count_turns(wave: F64, threshold: float) -> int:
    turns, direction, extreme = 0, 0, 0.0
    for x in wave:
        if direction * (x - extreme) > 0:
            extreme = x
        elif abs(x - extreme) >= threshold:
            turns += direction != 0
            direction, extreme = (1 if x > extreme else -1), x
    return turns + (direction != 0 and direction * extreme >= threshold)


@inner_kernel
def _usual_error(errors: F64) -> float:
    """A mean that outliers cannot inflate: each is clipped at twice the mean."""
    usual = np.inf
    for _ in range(_REWEIGHTINGS + 1):
        total = 0.0
        for error in errors:
            total += min(error, 2 * usual)
        usual = total / len(errors) + 1e-30
    return usual


@kernel
def robust_mean(rows: F32, weights: F64, size: int) -> tuple[F32, F64]:
    """A weighted mean that discounts each row where it strays, `size` values at a time (Huber's estimate).

    With it comes the usual mean square of the rows about it, in each such stretch.
    """
    mean, usual = np.zeros(rows.shape[1], np.float32), np.zeros(rows.shape[1] // size)
    errors, trust, energies = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(len(rows))
    for k in range(len(usual)):
        first, centre = k * size, mean[k * size : (k + 1) * size]
        for i in range(len(rows)):
            trust[i], energies[i] = weights[i], dot(rows[i, first:], rows[i, first : first + size])
        for step in range(_REWEIGHTINGS + 1):
            if step:
                own = dot(centre, centre)
                for i in range(len(rows)):
                    errors[i] = max(0.0, energies[i] - 2 * dot(rows[i, first:], centre) + own)
                usual[k] = _usual_error(errors)
                for i in range(len(rows)):
                    trust[i] = weights[i] * 2 * usual[k] / max(errors[i], 2 * usual[k])
            total = trust.sum()
            centre[:] = 0
            for i in range(len(rows)):
                add_scaled(centre, rows[i, first : first + size], trust[i] / total)
        usual[k] /= size
    return mean, usual


@kernel
def subtract_neighbours(windows: F32, times: F64, others: F64, rows: I64, templates: F32, channels: int) -> None:
    """From the flat window at each time, take the templates of the `others` that overlap it."""
    length, first = windows.shape[1] // channels, 0
    for k in range(len(windows)):
        while first < len(others) and others[first] < times[k] - length:
            first += 1
        for j in range(first, len(others)):
            if others[j] >= times[k] + length:
                break
            shift = round(others[j] - times[k]) * channels
            mine, theirs = windows[k, max(0, shift) :], templates[rows[j], max(0, -shift) :]
            for t in range(min(len(mine), len(theirs))):
                mine[t] -= theirs[t]


@kernel
def render(out: F64, waves: F64, starts: F64, gains: F64, stride: float) -> None:
    """Add each fibre's wave at its own fractional start. `stride` is wave steps a sample."""
    for k in range(len(starts)):
        for fibre in range(len(waves)):
            for t in range(max(0, math.ceil(starts[k, fibre])), len(out)):
                at = (t - starts[k, fibre]) * stride
                i = int(at)
                if i + 1 >= waves.shape[2]:
                    break
                for c in range(out.shape[1]):
                    value = waves[fibre, c, i] + (at - i) * (waves[fibre, c, i + 1] - waves[fibre, c, i])
                    out[t, c] += gains[k, fibre] * value
