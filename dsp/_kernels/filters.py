"""Filters and band-limited interpolation. Signals are shaped (samples, channels)."""

import math

import numpy as np

from ..arrays import F32, F64
from .compiling import kernel, live_kernel
from .vectors import AT_ONCE, dot, dots


@live_kernel
def subtract_baseline(block: F32, baseline: F64, gain: float) -> F32:
    out = np.empty_like(block)
    for c in range(block.shape[1]):
        level = baseline[c]
        for i in range(len(block)):
            x = block[i, c]
            if not math.isfinite(x):
                level = np.nan
            elif math.isnan(level):
                level = x
            out[i, c] = x - level
            level += gain * (x - level)
        baseline[c] = level
    return out


@live_kernel
def mix_and_filter(signal: F32, taps: F32) -> F32:
    """Each row of `taps` makes one channel from the latest samples of all. `signal` is flat, with context first."""
    channels, size = taps.shape
    out = np.empty(((len(signal) - size) // channels + 1, channels), np.float32)
    for c in range(channels):
        weights = taps[c]
        for t in range(len(out)):
            out[t, c] = dot(signal[t * channels :], weights)
    return out


@live_kernel
def resample(block: F32, history: F32, fed: int, made: int, end: int, step: float, table: F32) -> F32:
    """Outputs `made` to `end`. `history` holds each channel's last samples before `fed`, and is moved on."""
    (channels, kept), fractions, taps = history.shape, len(table) - 1, table.shape[1]
    out, joined = np.empty((end - made, channels), np.float32), np.empty(kept + len(block), np.float32)
    for c in range(channels):
        for t in range(kept):
            joined[t] = history[c, t]
        for t in range(len(block)):
            joined[kept + t] = block[t, c]
        for k in range(made, end):
            whole = int(k * step)
            weights = table[int((k * step - whole) * fractions + 0.5)]
            out[k - made, c] = dot(joined[whole - fed + kept - taps // 2 + 1 :], weights)
        for t in range(kept):
            history[c, t] = joined[len(block) + t]
    return out


@kernel
def interpolate(signal: F32, starts: F64, count: int, step: float, table: F32) -> F32:
    (length, channels), fractions, taps = signal.shape, len(table) - 1, table.shape[1]
    out = np.empty((len(starts), count, channels), np.float32)
    piece = np.empty(int(count * step) + taps + 2 * AT_ONCE, np.float32)
    wave = np.empty((count // AT_ONCE + 1) * AT_ONCE, np.float32)
    for row in range(len(starts)):
        whole = math.floor(starts[row])
        first, fraction = whole - taps // 2 + 1, starts[row] - whole
        for c in range(channels):
            for t in range(len(piece)):
                piece[t] = signal[first + t, c] if 0 <= first + t < length else 0
            if step == 1:  # every sample has the same taps
                dots(wave, piece, 1, table[int(fraction * fractions + 0.5)])
            for k in range(0 if step == 1 else count):
                place = fraction + k * step
                wave[k] = dot(piece[int(place) :], table[int((place - int(place)) * fractions + 0.5)])
            for k in range(count):
                out[row, k, c] = wave[k]
    return out


@kernel
def filter_rows(rows: F32, taps: F32) -> F32:
    """With an odd number of taps. The result is zero where they would reach beyond a row."""
    out, span = np.zeros(rows.shape, np.float32), rows.shape[1] - len(taps) + 1
    for i in range(len(rows)):
        filtered = out[i, len(taps) // 2 :]
        for k in range(len(taps)):
            row, tap = rows[i, k:], taps[k]
            for t in range(span):
                filtered[t] += tap * row[t]
    return out


@kernel
def high_pass_rows(rows: F32, decay: float) -> F32:
    out = np.zeros(rows.shape, np.float32)
    for i in range(len(rows)):
        level = 0.0
        for t in range(1, rows.shape[1]):
            level = decay * level + (1 + decay) / 2 * (rows[i, t] - rows[i, t - 1])
            out[i, t] = level
    return out
