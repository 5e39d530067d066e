"""Whether two groups of discharges are one unit's or two units'. Split and merge both go by this.

    odds of one unit = firing as one − firing as two + likeness of their shapes − cost of telling them apart

That two groups differ in shape does not make them two units: a fibre may block, or the needle shift. So one unit may
either share a template among them, or have two shapes and say which each discharge takes, whichever costs less.
"""

import math

import numpy as np

from ..._kernels.records import CELL
from ..._kernels.windows import best_matches
from ...arrays import F64, Mask, is_near
from ..layout import Layout
from ..model.delays import phases_of
from ..model.muaps import Muaps
from ..model.template import Template
from ..model.unit import Unit
from .state import State


def unlikeness(products: F64, energies: F64 | float, others: F64 | float, layout: Layout) -> F64:
    """Of shapes with these products and energies: the share of one that the other, scaled, does not explain."""
    explained = np.maximum(products, 0) ** 2 / (energies * others)
    return 1 - explained + layout.parameters.size_weight * np.log(energies / others) ** 2


def align(a: Template, b: Template, layout: Layout) -> tuple[float, float]:
    """The delay of `b` that fits it best to `a`, and how unlike they then are."""
    size, padded = b.high - b.low, np.zeros((3 * layout.length, layout.channels), np.float32)
    padded[layout.length : 2 * layout.length] = a.mean
    first, lags = layout.length + a.low - size // 2, CELL + a.high - a.low
    phases = phases_of(b.mean[None], b.low, b.high)
    starts, products, _ = best_matches(padded.ravel(), layout.channels, np.array([first]), lags, phases)
    return float(starts[0]) - layout.length - b.low, float(unlikeness(products[0], a.energy, b.energy, layout))


def likeness(a: Template, b: Template, layout: Layout) -> tuple[float, float]:
    """That delay, and the prior log odds by their shapes that they are one unit's."""
    parameters, (delay, unlike) = layout.parameters, align(a, b, layout)
    noise = sum((t.high - t.low) * layout.channels * t.misfit * t.level / (t.count * t.energy) for t in (a, b))
    # An effort hides a unit's faint phases and blurs the rest, so up to twice the difference is then allowed.
    allowed = parameters.same_shape * (2 - min(a.level, b.level) / max(a.level, b.level))
    ratio = max(unlike, noise) / (allowed + noise)
    return delay, parameters.likeness_weight * (-math.log(ratio) if ratio < 1 else 1 - ratio)


def joining(state: State, a: F64, b: F64) -> float:
    """What two trains gain by firing as one."""
    return state.firing_score(np.sort(np.concatenate([a, b]))) - state.firing_score(a, b)


def may_be_one(a: F64, b: F64, layout: Layout) -> bool:
    """One unit's discharges keep out of each other's way. Those of a fast one come closer, but not very close."""
    reach, share = layout.ms(layout.parameters.clash_ms), layout.parameters.clash_share
    clashes = np.count_nonzero(is_near(a, b, reach))
    return bool(clashes <= 1 + share * min(len(a), len(b)) or np.count_nonzero(is_near(a, b, reach / 4)) < clashes / 20)


def _choosing(count: int, total: int) -> float:
    """The cost of saying which few stand apart: how many, by a prior of 1 / (k (k + 1)), and then which."""
    few = max(1, min(count, total - count))
    return math.log(few * (few + 1)) + math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)


def _is_second(a: F64, b: F64) -> Mask:
    """For each of the times of two trains in order, whether it is one of `b`."""
    return np.concatenate([a, b]).argsort(kind="stable") >= len(a)


def label_cost(a: F64, b: F64) -> float:
    """Of saying which of two trains each discharge is in: one at a time or in runs, whichever is shorter."""
    second = _is_second(a, b)
    return min(_choosing(int(np.count_nonzero(each)), len(second)) for each in (second, second[1:] != second[:-1]))


def pool(state: State, a: Unit, b: Unit, delay: float) -> tuple[Muaps, Mask]:
    """The MUAPs of two units, with those of `b` delayed; and which are those."""
    own, theirs = a.muaps.completed(state.background), b.muaps.completed(state.background).moved(delay)
    return own.joined(theirs), _is_second(own.times, theirs.times)


def fits_of(state: State, muaps: Muaps, template: Template) -> F64:
    return state.fit.matcher.score(template, muaps.windows, muaps.windows, muaps.levels, state.layout.channels)


def shape_gain(state: State, muaps: Muaps, side: Mask, whole: Template, halves: tuple[Template, Template]) -> float:
    """The log odds of a template for each side of some MUAPs, over one for all."""
    apart = 0.0
    for rows, half in zip((~side, side), halves, strict=True):
        # A half is not yet aligned on its own MUAP, which makes it seem more intricate than the whole. It cannot be.
        apart += fits_of(state, muaps.take(rows), half).sum() - min(half.cost, whole.cost)
    return float(apart - fits_of(state, muaps, whole).sum() + whole.cost)


def odds_of_one_unit(state: State, a: F64, b: F64, alike: float, gain: float) -> float:
    """Of two trains, given the likeness of their shapes and what those gain by a template each."""
    one_shape = min(0.0, alike) - gain
    two_shapes = alike - label_cost(a, b) if may_be_one(a, b, state.layout) else -math.inf
    return joining(state, a, b) + max(one_shape, two_shapes)
