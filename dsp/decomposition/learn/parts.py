"""The separate spikes of a potential. Each is a fibre or a few, with a jitter of its own, and can block."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, I64, Mask, middle_row
from ...conditioning.resample import cut_windows
from ...kernels import kernel, variable
from ...lanes import LANES, dot
from ...linear import peak_shift, ranked, slide
from ...pointers import at
from ..classify.fit import FINEST_SHIFT, PART_PRESENT
from ..classify.model import MAX_PARTS, MAX_SHIFT
from ..layout import Layout

_LEAST_POWER = 40.0  # of a spike, over the noise's
_EXPECTED_JITTER, _EXPECTED_BLOCKING = 0.6, 0.06  # samples, and share; each counts as two discharges
_STEADY_JITTER, _STEADY_BLOCKING = 0.25, 0.04  # up to these, changes of one template's shape describe it as well
_LEAST_BLOCKING, _SHARED_BLOCKING = 0.005, 1 / 3  # of any part: a share of its discharges, and of the worst part's
_LEAST_DISCHARGES = 3  # that show a part
_COMPLETE = 1 / 3  # of the discharges: if so many show every part, only they teach the shapes
# The envelope:
_SAMPLE = 24  # discharges that it is taken from
_SLOPE_WEIGHT = 0.4  # the squared slope over two samples fills in where a whitened spike crosses zero
_NEIGHBOURS = 3  # samples that it is smoothed over, and that a mask takes to fade
_USUAL = 0.4  # a quantile below the median, as overlaps only add power
_FAINT_POWER = _LEAST_POWER / 4
_LEAST_SHARE = 0.04  # of the largest spike's power, what another needs
_DIP = 0.45  # of the lower of two peaks, the power below which they are separate spikes
# The parts' times:
_STIFFNESS = 0.015  # of a part's energy, the fit that it must gain to lie one sample from its place
_TYPICAL = 2 / 3  # a quantile of sizes or of squared lags, which blocking and overlaps leave alone
_WILD = 9.0  # times the typical squared lag


class Part(NamedTuple):
    rows: Mask  # the discharges that show it
    windows: F32  # of those discharges, aligned on this part, with the others cut away
    middle: int
    jitter: float
    blocking: float


@kernel
def envelope(windows: F32) -> F64:
    """The usual power of some windows, without the ripple of the wave itself or what a chance neighbour adds."""
    count, length, channels = windows.shape
    step = 1 + count // _SAMPLE
    sample = (count + step - 1) // step
    power, column, usual = np.zeros((sample, length)), np.zeros(sample), np.zeros(length)
    for i in range(sample):
        for c in range(channels):
            wave = at(windows, i * step * length * channels + c)
            for t in range(1, length - 1):
                power[i, t] += (
                    wave[t * channels] ** 2 + _SLOPE_WEIGHT * (wave[(t + 1) * channels] - wave[(t - 1) * channels]) ** 2
                )
    for t in range(1, length - 1):
        loud = 0
        for i in range(sample):
            column[i] = (power[i, t - 1] + power[i, t] + power[i, t + 1]) / _NEIGHBOURS
            loud += column[i] > _FAINT_POWER
        if 2 * loud >= sample:  # else it is too faint to matter, even as a dip
            usual[t] = ranked(column, sample, int(_USUAL * (sample - 1)))
    return usual


@kernel
def part_masks(power: F64, core: int) -> F32:
    """A mask for each spike, cut at the deepest dips of the envelope. None if there is only one."""
    depths, least, last, cuts = np.ones(len(power)), _LEAST_POWER, -1, 0
    for value in power:
        least = max(least, _LEAST_SHARE * value)
    for top in range(1, len(power) - 1):
        if power[top] > max(power[top - 1], least) and power[top] >= power[top + 1]:
            if last >= 0:
                dip = end = last
                for t in range(last, top):
                    dip, end = t if power[t] < power[dip] else dip, t if power[t] <= power[end] else end
                dip = (dip + end) // 2
                depth = power[dip] / min(power[last], power[top])
                if top - last >= core / 2 and depth < _DIP:
                    depths[dip], cuts = depth - 1e-9 * min(power[last], power[top]), cuts + 1
                elif power[top] < power[last]:
                    continue
            last = top
    for _ in range(cuts - MAX_PARTS + 1):
        shallowest = 0
        for t in range(len(power)):
            if depths[t] < 1 and (depths[shallowest] == 1 or depths[t] > depths[shallowest]):
                shallowest = t
        depths[shallowest] = 1
    masks, part = np.ones((min(MAX_PARTS, cuts + 1) if cuts else 0, len(power)), np.float32), 0
    for dip in range(len(power)):
        for t in range(len(power) if depths[dip] < 1 else 0):
            masks[part + 1, t] = min(max((t - dip) / _NEIGHBOURS + 0.5, 0), 1)
            masks[part, t] -= masks[part + 1, t]
        part += depths[dip] < 1
    return masks


@kernel
def _slide(padded: F32, shape: F32, low: int, lags: F64, fired: Mask) -> int:
    """Where in each window a shape that belongs at sample `low` fits best, and whether it is there. Counts those."""
    count, length, channels = padded.shape
    sizes, ordered, products = np.zeros(count), np.zeros(count), np.zeros(2 * LANES, np.float32)
    energy = dot(shape, 0, shape, 0, shape.size) + 1e-9
    for i in range(count):
        slide(
            at(products, 0), at(padded, (i * length + low - MAX_SHIFT) * channels), at(shape, 0), shape.size, channels
        )
        best, most = MAX_SHIFT, -np.inf
        for k in range(1, 2 * MAX_SHIFT):
            value = products[k] - _STIFFNESS * energy * (k - MAX_SHIFT) ** 2
            if value > most:
                best, most = k, value
        shift = peak_shift(products[best - 1], products[best], products[best + 1])
        lags[i] = best - MAX_SHIFT + min(max(shift, -FINEST_SHIFT), FINEST_SHIFT)
        sizes[i] = ordered[i] = products[best]
    least, present = PART_PRESENT * ranked(ordered, count, int(_TYPICAL * count)), 0
    for i in range(count):
        fired[i] = sizes[i] > least
        present += fired[i]
    return present


@kernel
def _jitters(lags: F64, fired: Mask, firing: I64) -> F64:
    """Centre each part's lags. Its jitter is about the mean of the parts that fired with it."""
    (parts, count), values = lags.shape, np.zeros(lags.shape[1])
    means, jitters = np.zeros(count), np.zeros(parts)
    for p in range(parts):
        n = variable(0)
        for i in range(count):
            values[n], n = lags[p, i], n + fired[p, i]
        usual = ranked(values, n, n // 2)
        for i in range(count):
            lags[p, i] -= usual
            means[i] += fired[p, i] * lags[p, i] / max(1, firing[i])
    for p in range(parts):
        n, squares = variable(0), 0.0
        for i in range(count):
            if fired[p, i] and firing[i] > 1:
                values[n], n = (lags[p, i] - means[i]) ** 2 * firing[i] / (firing[i] - 1), n + 1
        limit = _WILD * ranked(values, n, int(_TYPICAL * n))
        for i in range(n):
            squares += min(values[i], limit)
        jitters[p] = math.sqrt((squares + 2 * _EXPECTED_JITTER**2) / (n + 2))
    return jitters


def unstable_parts(windows: F32, layout: Layout) -> list[Part]:
    """The parts of these discharges, if they move too far or fail too often for one template. Young ones may."""
    count, pad, power = len(windows), 2 * LANES, envelope(windows)
    masks = part_masks(power, layout.core)[:, :, None]
    if not len(masks):
        return []
    padded = np.zeros((count, layout.length + 2 * pad, layout.channels), np.float32)
    padded[:, pad:-pad] = windows
    flat, starts = padded.reshape(-1, layout.channels), np.arange(count) * padded.shape[1] + pad
    middles = (power * masks[:, :, 0]).argmax(axis=1).tolist()
    lags, fired, present = np.zeros((len(masks), count)), np.ones((len(masks), count), bool), []
    for p, middle in enumerate(middles):
        low = min(max(0, middle - LANES), layout.length - 2 * LANES)
        near = slice(low, low + 2 * LANES)
        shape = middle_row(windows[:, near])
        if _slide(padded, shape * masks[p, near], pad + low, lags[p], fired[p]) < _LEAST_DISCHARGES:
            return []
        aligned = cut_windows(flat, (starts + low + lags[p])[fired[p]], 2 * LANES)
        shape = np.add.reduce(aligned) / np.float32(len(aligned))
        present.append(_slide(padded, shape * masks[p, near], pad + low, lags[p], fired[p]))
        if present[p] < _LEAST_DISCHARGES:
            return []
    firing = np.add.reduce(fired, dtype=np.int64)
    jitters = _jitters(lags, fired, firing).tolist()
    blockings = [(count - each + 2 * _EXPECTED_BLOCKING) / (count + 2) for each in present]
    if max(jitters) < _STEADY_JITTER and max(blockings) < _STEADY_BLOCKING:
        return []
    # Fibres look alike, so one that fired alone may have been taken for another. It must not teach that one its shape.
    complete = firing == len(masks)
    used = fired & complete if np.count_nonzero(complete) >= max(_LEAST_DISCHARGES, _COMPLETE * count) else fired
    return [
        Part(
            rows,
            cut_windows(flat, (starts + lags[p])[rows], layout.length) * masks[p],
            middles[p],
            jitters[p],
            max(blockings[p], _LEAST_BLOCKING, _SHARED_BLOCKING * max(blockings)),
        )
        for p, rows in enumerate(used)
    ]
