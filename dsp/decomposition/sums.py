"""Whether a recurring shape is only a superposition of known units (Winslow 2008, 6.3)."""

from collections.abc import Sequence

import numpy as np

from ..arrays import F32, Records
from ..kernels import dot, kernel
from .layout import Layout
from .model import NO_UNIT, SPIKE
from .passes import decompose_stretch
from .unit import Unit


@kernel
def _best_pair(target: F32, padded: F32, reach: int) -> tuple[int, int, int, int]:
    """The two shapes, and their whole delays, whose sum is nearest the target. Shapes are padded by twice `reach`."""
    count, length, channels = padded.shape
    size, delays = target.size, 2 * reach + 1
    middles = (np.arange(count) * length + 2 * reach) * channels
    alone, cross = np.zeros((count, delays)), np.zeros(2 * delays)
    for u in range(count):
        for t in range(delays):
            product = dot(target, 0, padded, middles[u] + (reach - t) * channels, size)
            alone[u, t] = dot(padded, middles[u], padded, middles[u], size) - 2 * product
    least, best = np.inf, (0, 0, 0, 0)
    for u in range(count):
        for v in range(u):
            for apart in range(2 * delays - 1):
                cross[apart] = 2 * dot(padded, middles[u], padded, middles[v] + (2 * reach - apart) * channels, size)
            for t in range(delays):
                for s in range(delays):
                    cost = alone[u, t] + alone[v, s] + cross[s - t + 2 * reach]
                    if cost < least:
                        least, best = cost, (u, t - reach, v, s - reach)
    return best


def _first_guess(unit: Unit, others: Sequence[Unit], layout: Layout) -> Records:
    """Two potentials can so cancel that neither shows, and the search misses them. So every pair is tried."""
    guess, reach = np.zeros(2 * (len(others) > 1), SPIKE), layout.core
    if len(guess):
        padded = np.zeros((len(others), layout.length + 4 * reach, layout.channels), np.float32)
        padded[:, 2 * reach : -2 * reach] = [other.shape.mean for other in others]
        u, t, v, s = _best_pair(unit.shape.mean, padded, reach)
        for row, (delay, k) in zip(guess, sorted([(t, u), (s, v)]), strict=True):
            row["position"], row["key"] = layout.margin + layout.half + delay, others[k].key
    return guess


def is_sum(unit: Unit, known: Sequence[Unit], layout: Layout, least: int = 1) -> bool:
    """Whether a unit's mean shape is just `least` or more of the other known units."""
    others = [other for other in known if other is not unit]
    signal = np.pad(unit.shape.mean, ((layout.margin, layout.margin), (0, 0)))
    guess = _first_guess(unit, others, layout)
    result = decompose_stretch(signal, 0, layout.margin, len(signal), others, layout, guess)
    parts = result.spikes[result.spikes["template"] != NO_UNIT]
    allowed = 4 + 3 * len(parts) + 1.5 * len(unit.shape.profile) * unit.misfit / len(unit.windows)
    allowed += (0.015 if len(parts) > 1 else 0.003) * unit.shape.energy
    return len(parts) >= least and bool((result.residual**2).sum() + (parts["weights"] ** 2).sum() < allowed)
