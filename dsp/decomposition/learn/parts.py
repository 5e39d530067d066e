"""The separate spikes of a potential. Each is a fibre or a few, with a jitter of its own, and can block."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, Mask
from ...conditioning.resample import cut_windows
from ...kernels import LANES, dot, kernel
from ..classify.model import MAX_SHIFT
from ..layout import Layout

MAX_PARTS = 4
_LEAST_POWER = 40.0  # of a spike, over the noise's
_EXPECTED_JITTER, _EXPECTED_BLOCKING = 0.6, 0.06  # samples, and share; each counts as two discharges
_STEADY_JITTER, _STEADY_BLOCKING = 0.25, 0.04  # up to these, changes of one template's shape describe it as well


class Part(NamedTuple):
    rows: Mask  # the discharges that show it
    windows: F32  # of those discharges, aligned on this part, with the others cut away
    middle: int
    jitter: float
    blocking: float


@kernel
def envelope(windows: F32) -> F32:
    """Power without the ripple of the wave itself."""
    count, length, channels = windows.shape
    power, smoothed = np.zeros(length, np.float32), np.zeros((count, length), np.float32)
    for i in range(count):
        for t in range(1, length - 1):
            power[t] = 0
            for c in range(channels):
                power[t] += windows[i, t, c] ** 2 + np.float32(0.4) * (windows[i, t + 1, c] - windows[i, t - 1, c]) ** 2
        for t in range(1, length - 1):
            smoothed[i, t] = (power[t - 1] + power[t] + power[t + 1]) / np.float32(3)
    return smoothed


def part_masks(power: F32, layout: Layout) -> list[F32]:
    """A mask for each spike, cut at the deepest dips of the envelope. None if there is only one."""
    inner = power[1:-1]
    tops = (inner > power[:-2]) & (inner >= power[2:]) & (inner > max(0.04 * power.max(), _LEAST_POWER))
    cuts, last = [], -1
    for top in (np.flatnonzero(tops) + 1).tolist():
        dip = last + int(power[last:top].argmin()) if last >= 0 else 0
        if last >= 0 and top - last >= layout.core / 2 and power[dip] < 0.45 * min(power[last], power[top]):
            cuts.append((power[dip] / min(power[last], power[top]), dip))
        elif last >= 0 and power[top] < power[last]:
            continue
        last = top
    if not cuts:
        return []
    dips = np.sort([dip for _, dip in sorted(cuts)[: MAX_PARTS - 1]])
    steps = np.clip((np.arange(len(power)) - dips[:, None]) / 3 + 0.5, 0, 1)
    edges = np.vstack([np.ones(len(power)), steps, np.zeros(len(power))]).astype(np.float32)
    return list((edges[:-1] - edges[1:])[:, :, None])


@kernel
def _slide(padded: F32, shape: F32, low: int) -> tuple[F64, F64]:
    """Where in each window a shape that belongs at sample `low` fits best, and its size there."""
    count, length, channels = padded.shape
    lags, sizes, products = np.zeros(count), np.zeros(count), np.zeros(2 * MAX_SHIFT + 1)
    energy = dot(shape, 0, shape, 0, shape.size) + 1e-9
    for i in range(count):
        best, most = MAX_SHIFT, -np.inf
        for k in range(len(products)):
            products[k] = dot(padded, (i * length + low + k - MAX_SHIFT) * channels, shape, 0, shape.size) / energy
            if 0 < k < 2 * MAX_SHIFT and products[k] - 0.015 * (k - MAX_SHIFT) ** 2 > most:
                best, most = k, products[k] - 0.015 * (k - MAX_SHIFT) ** 2
        bend = 2 * products[best] - products[best - 1] - products[best + 1]
        shift = min(max((products[best + 1] - products[best - 1]) / (2 * bend), -0.75), 0.75) if bend > 0 else 0.0
        lags[i], sizes[i] = best - MAX_SHIFT + shift, products[best]
    return lags, sizes


def unstable_parts(windows: F32, layout: Layout) -> list[Part]:
    """The parts of these discharges, if they move too far or fail too often for one template. Young ones may."""
    count, pad = len(windows), 2 * LANES
    sample = envelope(np.ascontiguousarray(windows[:: 1 + count // 24]))
    power = np.sort(sample, axis=0)[(len(sample) - 1) * 2 // 5]  # what a chance neighbour adds is left out
    masks = part_masks(power, layout)
    if not masks:
        return []
    padded = np.zeros((count, layout.length + 2 * pad, layout.channels), np.float32)
    padded[:, pad:-pad] = windows
    starts, middles = np.arange(count) * padded.shape[1] + pad, [int((power * mask[:, 0]).argmax()) for mask in masks]
    lags, fired = np.zeros((len(masks), count)), np.ones((len(masks), count), bool)
    for p, (mask, middle) in enumerate(zip(masks, middles, strict=True)):
        low = min(max(0, middle - LANES), layout.length - 2 * LANES)
        near = slice(low, low + 2 * LANES)
        shape = np.sort(windows[:, near], axis=0)[count // 2]
        for again in (True, False):
            lags[p], sizes = _slide(padded, shape * mask[near], pad + low)
            fired[p] = sizes > 0.4 * np.sort(sizes)[count * 2 // 3]
            if fired[p].sum() < 3:
                return []
            if again:
                shape = cut_windows(
                    padded.reshape(-1, layout.channels), (starts + low + lags[p])[fired[p]], 2 * LANES
                ).mean(axis=0)
        lags[p] -= np.sort(lags[p, fired[p]])[fired[p].sum() // 2]
    firing = fired.sum(axis=0)
    shifts = (lags - (lags * fired).sum(axis=0) / np.maximum(firing, 1)) * np.sqrt(firing / np.maximum(firing - 1, 1))
    jitters, blockings = [], (np.count_nonzero(~fired, axis=1) + 2 * _EXPECTED_BLOCKING) / (count + 2)
    for shift, timed in zip(shifts, fired & (firing > 1), strict=True):
        squares = np.sort(shift[timed] ** 2)
        total = np.minimum(squares, 9 * squares[len(squares) * 2 // 3]).sum() if len(squares) else 0
        jitters.append(math.sqrt((total + 2 * _EXPECTED_JITTER**2) / (len(squares) + 2)))
    if max(jitters) < _STEADY_JITTER and blockings.max() < _STEADY_BLOCKING:
        return []
    # Fibres look alike, so one that fired alone may have been taken for another. It must not teach that one its shape.
    complete = fired.all(axis=0)
    used = fired & complete if complete.sum() >= max(3, count / 3) else fired
    blockings, flat = np.maximum(blockings, max(0.005, blockings.max() / 3)), padded.reshape(-1, layout.channels)
    return [
        Part(
            rows,
            cut_windows(flat, (starts + lags[p])[rows], layout.length) * masks[p],
            middles[p],
            jitters[p],
            blockings[p],
        )
        for p, rows in enumerate(used)
    ]
