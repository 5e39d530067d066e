"""A template: one wave for the whole MUAP or, if its spikes jitter or block, one for each of them."""

from dataclasses import dataclass

import numpy as np

from ..._kernels.records import MAX_SHIFT, TEMPLATE
from ...arrays import F32, F64, Records, median
from ..layout import Layout
from .spikes import unstable_spikes
from .wave import cells_around, estimate_wave


@dataclass(frozen=True, slots=True, eq=False)
class Template:
    mean: F32  # (samples, channels) over the whole window, zero outside the support
    low: int  # the support, in samples of the window. Its length is whole cells
    high: int
    loud: tuple[int, int]  # the part of it that holds nearly all the energy
    leeway: int  # samples by which a spike may leave the support
    energy: float
    power: float  # the mean square of the loud part
    misfit: float  # the mean square that its own MUAPs leave there, over their background's
    level: float  # the usual variance of that background
    count: int
    cost: float  # minus its log prior
    row: Records  # for the search, as are the shapes of each wave
    shapes: list[F32]


def estimate_template(windows: F32, weights: F64, levels: F64, live: int, layout: Layout) -> Template:
    """From aligned, whitened MUAPs with their neighbours subtracted. The leads of `live` channels are on."""
    half, level, row = layout.half, median(levels), np.zeros(1, TEMPLATE)
    spikes = unstable_spikes(windows, level, layout)
    waves = [estimate_wave(s.windows, weights[s.rows], levels[s.rows], s.middle, live, layout) for s in spikes]
    waves = waves or [estimate_wave(windows, weights, levels, half, live, layout)]
    rows = row["waves"][0, : len(waves)]
    for k, wave in enumerate(waves):
        rows[k] = wave.row
    if spikes:
        rows["jitter"], rows["blocking"] = [spike.jitter for spike in spikes], [spike.blocking for spike in spikes]
    energy = float(rows["energy"].sum())
    power, misfit = (float(rows["energy"] @ rows[name]) / energy for name in ("power", "misfit"))
    loud = min(half, *(wave.loud[0] for wave in waves)), max(half, *(wave.loud[1] for wave in waves))
    row[0] = half - loud[0], loud[1] - half, energy, power, misfit, level, len(waves), row["waves"][0]
    supports = np.array([wave.support for wave in waves])
    low, high = cells_around(int(supports.min()), int(supports.max()), layout.length)
    return Template(
        mean=np.add.reduce([wave.mean for wave in waves]),
        low=low,
        high=high,
        loud=loud,
        leeway=MAX_SHIFT + 1 if spikes else 0,
        energy=energy,
        power=power,
        misfit=misfit,
        level=level,
        count=len(windows),
        cost=sum(wave.cost for wave in waves),
        row=row,
        shapes=[wave.shapes for wave in waves],
    )
