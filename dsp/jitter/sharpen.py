"""A template that jitter does not blunt, so that a fibre is found as easily when it is ill as when it is well."""

import itertools

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import F32, I64, middle_row
from .ensemble import Ensemble

_SPIKE = 13  # grid points over which a spike's power is smoothed


def usual_size(ensemble: Ensemble) -> F32:
    """The size that the discharges have at each point, wherever their spikes lie, above that of the baseline."""
    rows = np.where(ensemble.clear, ensemble.rows, 0)[-48:]
    power = middle_row(uniform_filter1d(rows**2, _SPIKE, axis=1))
    return np.sqrt(np.maximum(power - 0.9 * np.sort(power)[len(power) // 3], 0))


def outlines(rows: F32) -> F32:
    """Each discharge's size over time, blurred past any jitter and no less than is usual, as where a fibre blocks.

    Only an overlap then makes one differ from the rest.
    """
    sizes = np.sqrt(np.maximum(0, uniform_filter1d(uniform_filter1d(rows**2, 3 * _SPIKE, axis=1), 3 * _SPIKE, axis=1)))
    usual = middle_row(sizes)
    return np.maximum(sizes, usual - 0.5 * (usual - sizes).clip(0, 0.2 * usual))


def _shifts(rows: F32, shape: F32, low: int, reach: int) -> I64:
    """The shift of each row that fits a shape best. A like lobe further off must not win a near tie."""
    windows = np.lib.stride_tricks.sliding_window_view(rows[:, low - reach : low + len(shape) + reach], len(shape), 1)
    penalties = 0.15 * (shape @ shape) * np.linspace(-1, 1, 2 * reach + 1) ** 2
    return (penalties - np.einsum("isk,k->is", windows, shape)).argmin(axis=1) - reach


def sharp_template(rows: F32, span: tuple[int, int], reach: int) -> F32:
    """The median discharge, with each burst of power aligned by itself."""
    template, rows = middle_row(rows), rows[-48:]
    power = middle_row(uniform_filter1d(rows**2, _SPIKE, axis=1))
    inner = np.arange(max(span[0], reach + 1), min(span[1], len(power) - reach - 1))
    tops = inner[
        (power[inner] > power[inner - 1]) & (power[inner] >= power[inner + 1]) & (power[inner] > 0.02 * power.max())
    ]
    if not len(tops) or reach < 2:
        return template
    dips = [a + int(power[a:b].argmin()) for a, b in itertools.pairwise(tops.tolist())]
    cuts = [d for d, a, b in zip(dips, tops, tops[1:], strict=False) if power[d] < 0.5 * min(power[a], power[b])]
    for low, high in itertools.pairwise([int(inner[0]), *cuts, int(inner[-1])]):
        # Start from the discharge most like the others, since their median may be a blur.
        energies = (rows[:, low:high] ** 2).sum(axis=1)
        shape = rows[np.argsort(energies)[len(rows) * 3 // 5], low:high].copy()
        for _ in range(2):
            shifts = _shifts(rows, shape, low, reach)
            shifts = np.clip(shifts - np.sort(shifts)[len(shifts) // 2], -reach, reach)
            shape = middle_row(np.take_along_axis(rows, shifts[:, None] + np.arange(low, high), axis=1))
        if shape @ shape > 1.1 * template[low:high] @ template[low:high]:
            blend = np.minimum(1, (1 + np.minimum(np.arange(high - low), np.arange(high - low)[::-1])) / 5)
            template[low:high] += blend * (shape - template[low:high])
    return template
