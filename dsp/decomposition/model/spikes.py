"""The separate spikes of a MUAP. Each is a fibre or a few, has a jitter of its own, and can block."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..._kernels.records import CELL, MAX_SHIFT, MAX_WAVES
from ..._kernels.windows import best_matches
from ...arrays import F32, F64, Mask, median, middle_row
from ...preprocessing.resample import cut_windows
from ..layout import Layout
from .delays import phases_of

_SAMPLE = 24  # MUAPs that the envelope is taken from
_FADE = 3  # samples over which that is smoothed, and over which one spike gives way to the next
_PAD = 2 * CELL


class Spike(NamedTuple):
    rows: Mask  # the MUAPs that show it
    windows: F32  # of those, aligned on this spike, with the others cut away
    middle: int
    jitter: float  # an SD, in samples
    blocking: float


def _envelope(windows: F32) -> F64:
    """The usual power of some MUAPs, without the ripple of the wave itself or what a chance neighbour adds."""
    sample = windows[:: 1 + len(windows) // _SAMPLE]
    power = np.zeros(sample.shape[:2], np.float32)
    waves, slopes = sample[:, 1:-1], sample[:, 2:] - sample[:, :-2]
    power[:, 1:-1] = np.einsum("mtc->mt", waves**2 + slopes**2 / 2) / sample.shape[2]
    return np.sort(uniform_filter1d(power, _FADE, axis=1).T)[:, 2 * (len(sample) - 1) // 5]


def _cuts(power: F64, layout: Layout) -> list[int]:
    """The deepest dips between the envelope's peaks."""
    parameters, depths = layout.parameters, dict[int, float]()
    least = max(parameters.spike_power, 2 * parameters.slack * power.max())
    tops = (1 + np.flatnonzero((power[1:-1] > np.maximum(power[:-2], least)) & (power[1:-1] >= power[2:]))).tolist()
    for top in tops[1:]:
        last, between = tops[0], power[tops[0] : top]
        depth = between.min() / min(power[last], power[top])
        if separate := top - last >= layout.core / 2 and depth < parameters.spike_dip:
            depths[last + int(median(np.flatnonzero(between <= between.min() + 1).astype(float)))] = depth
        tops[0] = top if separate or power[top] > power[last] else last
    return sorted(sorted(depths, key=depths.__getitem__)[: MAX_WAVES - 1])


def _find(signal: F32, starts: F64, mask: F32, low: int, layout: Layout) -> tuple[F64, Mask]:
    """Each MUAP's lag of the spike that belongs from its sample `low` on, and whether that fired."""
    lags, fired = np.zeros(len(starts)), np.ones(len(starts), bool)
    for _ in range(2):  # at first its shape is blurred
        shape = middle_row(cut_windows(signal, (starts + low + lags)[fired], _PAD)) * mask[low : low + _PAD]
        firsts, phases = (starts + low - MAX_SHIFT).astype(np.int64), phases_of(shape[None], 0, _PAD)
        found, products, _ = best_matches(signal.ravel(), layout.channels, firsts, 2 * MAX_SHIFT, phases)
        fired = products >= layout.parameters.spike_present * max(0, np.sort(products)[2 * len(starts) // 3])
        if not fired.any():
            break
        lags = found - starts - low
        lags -= median(lags[fired])
    return lags, fired


def _jitters(lags: F64, fired: Mask, prior: float) -> list[float]:
    """Each spike's is about the mean of those that fired with it."""
    firing, jitters = fired.sum(axis=0), []
    squares = (lags - (lags * fired).sum(axis=0) / firing.clip(1)) ** 2 * firing / (firing - 1).clip(1)
    for own, rows in zip(squares, fired & (firing > 1), strict=True):
        wild = _FADE**2 * np.sort(np.append(own[rows], prior**2 / 4))[2 * np.count_nonzero(rows) // 3]
        jitters.append(float(np.sqrt((np.minimum(own[rows], wild).sum() + 2 * prior**2) / (rows.sum() + 2))))
    return jitters


def unstable_spikes(windows: F32, level: float, layout: Layout) -> list[Spike]:
    """The spikes of these MUAPs, if they move too far or fail too often for one wave. Young ones may."""
    parameters, count = layout.parameters, len(windows)
    if parameters.spike_power == np.inf or not (cuts := _cuts(power := _envelope(windows) / level, layout)):
        return []
    steps = np.clip((np.arange(layout.length) - np.array([-np.inf, *cuts, np.inf])[:, None]) / _FADE + 0.5, 0, 1)
    masks = (steps[:-1] - steps[1:])[:, :, None].astype(np.float32)
    middles = [low + int(power[low:high].argmax()) for low, high in itertools.pairwise([0, *cuts, layout.length])]
    signal = np.pad(windows, ((0, 0), (_PAD, _PAD), (0, 0))).reshape(-1, layout.channels)
    starts = _PAD + (layout.length + 2.0 * _PAD) * np.arange(count)
    lows = np.clip(np.array(middles) - CELL, 0, layout.length - _PAD).tolist()
    lags, fired = map(
        np.array, zip(*(_find(signal, starts, *each, layout) for each in zip(masks, lows, strict=True)), strict=True)
    )
    if fired.sum(axis=1).min() < parameters.least_muaps - 1:
        return []
    sample_us = 1000**2 / parameters.rate_hz
    jitters = _jitters(lags, fired, parameters.spike_jitter_us / sample_us)
    blockings = (count - fired.sum(axis=1) + 2 * parameters.blocking) / (count + 2)
    if max(jitters) * sample_us < parameters.steady_jitter_us and blockings.max() < parameters.steady_blocking:
        return []
    # Fibres look alike, so one that fired alone may have been taken for another. It must not teach that one its shape.
    complete = fired.all(axis=0)
    used = fired & complete if np.count_nonzero(complete) >= max(parameters.least_muaps - 1, count / 3) else fired
    blockings = np.maximum(blockings, max(blockings.max(), parameters.blocking) / 3).tolist()
    return [
        Spike(rows, cut_windows(signal, (starts + lag)[rows], layout.length) * mask, *about)
        for rows, lag, mask, *about in zip(used, lags, masks, middles, jitters, blockings, strict=True)
    ]
