"""How alike two templates are, at the delay that suits them best."""

import math

import numpy as np

from ...arrays import F32, F64, Records
from ...kernels import inner_kernel, kernel, variable
from ...lanes import LANES, copy_run, dot, store
from ...linear import dots
from ...pointers import at
from ..classify.model import PHASES
from ..classify.pool import shape_at
from .template import Template

_FRONT = 0.9  # of a template's energy, the part by which it is placed: its tail may be the next fibre's in the other
_SIZE_WEIGHT = 0.03  # of the squared log ratio of two energies. It is small, as size is how a unit changes most


@inner_kernel
def _size_penalty(energy: float, other: float) -> float:
    return _SIZE_WEIGHT * math.log(energy / other) ** 2


def unlikeness(products: F64) -> F64:
    """Of each pair of some aligned windows, given all their products. It is on the scale of `align`."""
    sizes = products.diagonal() + 1e-9
    explained = np.maximum(products, 0) ** 2 / np.outer(sizes, sizes)
    return 1 - explained + _SIZE_WEIGHT * np.log(sizes / sizes[:, None]) ** 2


@kernel
def _align(mean: F32, energy: float, pool: F32, rows: Records, low: int, high: int) -> tuple[float, float]:
    """Slide every phase of a template along a window. Returns its best start, and how unlike they then are."""
    (length, channels), row = mean.shape, rows[0]
    padded = np.zeros(mean.size + mean.size + mean.size, np.float32)
    copy_run(padded, mean.size, mean, 0, mean.size)
    front = LANES
    while front < row["size"] and dot(pool, 0, pool, 0, front) < _FRONT * row["energy"]:
        front += LANES
    own, products = np.zeros(PHASES, np.float32), np.zeros(LANES, np.float32)
    for phase in range(PHASES):
        own[phase] = dot(pool, shape_at(row, phase), pool, shape_at(row, phase), front)
    best, least, product = 0, np.inf, 0.0
    for start in range(length + low, length + high):
        there = at(padded, start * channels)
        present = dot(there, 0, there, 0, front)
        store(products, 0, dots(there, at(pool, 0), row["phase"], variable(PHASES), front))
        for phase in range(PHASES):
            unlike = 1 - products[phase] * abs(products[phase]) / (present * own[phase] + 1e-9)
            if unlike < least:  # else the logarithm is not worth its time
                unlike += _size_penalty(present + 1.0, own[phase] + 1.0)
            if unlike < least:
                best, least = start * PHASES + phase, unlike
                product = dot(there, 0, pool, shape_at(row, phase), row["size"])
    explained = max(0.0, product) ** 2 / (dot(mean, 0, mean, 0, mean.size) * row["energy"] + 1e-9)
    return best / PHASES - length, 1 - explained + _size_penalty(energy, row["energy"])


def align(a: Template, b: Template) -> tuple[float, float]:
    """The delay of `b` that fits it best to `a`, and how unlike they then are, as a share of the energy.

    The smaller may be the larger with a fibre blocked, so it is placed by its own stretch alone.
    """
    if b.energy > a.energy:
        delay, unlike = align(b, a)
        return -delay, unlike
    mean, reach = np.add.reduce([part.mean for part in a.parts]) if a.parts else a.mean, (b.high - b.low) // 2
    start, unlike = _align(mean, a.energy, b.pool, b.rows, a.low - reach, a.high - reach)
    return start - b.low, unlike
