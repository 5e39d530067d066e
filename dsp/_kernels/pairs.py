"""Two MUAPs that overlap can cancel. Then neither fits alone, and no search by steps finds them.

With p and q for their products with the residual at each time, and c for their product with each other, they take

    2 × (p(s) + q(t) - c(t - s)) - their energies

out of the residual's energy.
"""

import math

from ..arrays import F32, Record
from .compiling import inner_kernel
from .likelihood import firing_odds
from .vectors import AT_ONCE, dots


@inner_kernel
def is_missing(work: Record, unit: int, guess: Record) -> bool:
    """Whether a unit's train misses a discharge just here, and this hypothesis does not give it one."""
    train, middle = work.trains[unit], work.origin + (work.low + work.high) / 2
    missing = (
        work.templates[unit].count == 1 and train.soonest - train.latest < work.parameters.longest_miss * train.mean_idi
    )
    for i in range(guess.count):
        missing &= guess.unit[i] != unit
    return missing and firing_odds(work, unit, middle, math.inf) > work.parameters.most_firing_odds / 2


@inner_kernel
def _correlate(work: Record, residual: F32, unit: int, out: F32) -> None:
    wave, count = work.templates[unit].waves[0], (work.high - work.low + AT_ONCE - 1) // AT_ONCE * AT_ONCE
    dots(
        out[:count],
        residual[work.low * work.channels + wave.first :],
        work.channels,
        work.shapes[unit, 0, 0, : wave.size],
    )


@inner_kernel
def place_pair(work: Record, residual: F32, first: int, second: int) -> tuple[int, int, float]:
    """The time of each of two templates where they fit best together, and the energy that they take out there."""
    a, b, span = work.templates[first].waves[0], work.templates[second].waves[0], work.high - work.low
    _correlate(work, residual, first, work.products)
    _correlate(work, residual, second, work.other_products)
    best, best_delay, most, reach = 0, 0, -math.inf, min(span - 1, 2 * work.core)
    for delay in range(-reach, reach + 1):
        apart, shared = delay * work.channels + b.first - a.first, 0.0
        for k in range(max(0, apart), min(a.size, apart + b.size)):
            shared += work.shapes[first, 0, 0, k] * work.shapes[second, 0, 0, k - apart]
        for t in range(max(0, -delay), min(span, span - delay)):
            if work.products[t] + work.other_products[t + delay] - shared > most:
                best, best_delay, most = t, delay, work.products[t] + work.other_products[t + delay] - shared
    return work.low + best, work.low + best + best_delay, 2 * most - a.energy - b.energy
