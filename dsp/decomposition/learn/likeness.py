"""How alike two templates are, at the delay that suits them best."""

import math

import numpy as np

from ...arrays import F32, Records
from ...kernels import kernel, variable
from ...lanes import LANES, at, copy_run, dot, keep, store
from ...linear import dots
from ..classify.model import PHASES
from .template import Template


@kernel
def _align(mean: F32, pool: F32, rows: Records, low: int, high: int) -> tuple[float, float]:
    """Slide every phase of a template along a window. They are compared over the first 90% of its energy.

    Returns its best start, and the share of the window's energy times its own that it then explains.
    """
    (length, channels), size, stride = mean.shape, rows[0]["size"], rows[0]["phase"]
    reference, matches = np.zeros(3 * mean.size, np.float32), np.zeros((2, LANES), np.float32)
    copy_run(reference, mean.size, mean, 0, mean.size)
    front = LANES
    while front < size and dot(pool, 0, pool, 0, front) < 0.9 * rows[0]["energy"]:
        front += LANES
    for phase in range(PHASES):
        matches[1, phase] = dot(pool, phase * stride, pool, phase * stride, front)
    best, least, product = 0, np.inf, 0.0
    for start in range(length + low, length + high):
        there = at(reference, start * channels)
        energy = dot(there, 0, there, 0, front)
        store(matches, 0, dots(there, at(pool, 0), stride, variable(PHASES), front))
        for phase in range(PHASES):
            unlike = 1 - matches[0, phase] * abs(matches[0, phase]) / (energy * matches[1, phase] + 1e-9)
            if unlike < least:
                unlike += 0.03 * math.log((energy + 1) / (matches[1, phase] + 1)) ** 2
            if unlike < least:
                best, least, product = start * PHASES + phase, unlike, dot(there, 0, pool, phase * stride, size)
    explained = max(0.0, product) ** 2 / (dot(mean, 0, mean, 0, mean.size) * rows[0]["energy"] + 1e-9)
    keep(reference)
    return best / PHASES - length, explained


def align(a: Template, b: Template) -> tuple[float, float]:
    """The delay of `b` that fits it best to `a`, and how unlike they then are, as a share of the energy.

    A change of size counts for little: that is how a unit changes most. The smaller may be the larger with a fibre
    blocked, so it is placed by its own stretch alone.
    """
    if b.energy > a.energy:
        delay, unlike = align(b, a)
        return -delay, unlike
    mean, reach = np.add.reduce([part.mean for part in a.parts]) if a.parts else a.mean, (b.high - b.low) // 2
    start, explained = _align(mean, b.pool, b.rows, a.low - reach, a.high - reach)
    return start - b.low, 1 - explained + 0.03 * math.log(a.energy / b.energy) ** 2
