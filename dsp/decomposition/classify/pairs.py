"""Where two templates fit best together. If they cancel in part, neither fits alone, and no search by steps finds them.

With p and q for their products with the residual at each anchor, and c for their product with each other, they take

    2 × (p(s) + q(t) - c(t - s)) - their energies

out of the residual's energy.
"""

import numpy as np

from ...arrays import Record
from ...kernels import inner_kernel
from ...lanes import LANES, dot
from ...linear import padded
from ...pointers import Pointer, at


@inner_kernel
def _correlate_whole(work: Record, residual: Pointer, template: Record, out: Pointer) -> None:
    for t in range(work["low"], work["high"]):
        first = t * work["channels"] + template["first"]
        out[t] = dot(residual, first, work["pool"], template["pool"], template["size"])
    work["spent"] += (work["high"] - work["low"]) * template["size"] // LANES**2


@inner_kernel
def _product_of(work: Record, a: Record, b: Record, delay: int) -> float:
    """Of two templates, when the second's anchor comes so many samples later."""
    apart = delay * work["channels"] + b["first"] - a["first"]
    shared = min(a["size"], apart + b["size"]) - max(0, apart)
    if shared <= 0:
        return 0.0
    # `shared` may end inside a cell, but each row ends in zeros.
    return dot(work["pool"], a["pool"] + max(0, apart), work["pool"], b["pool"] + max(0, -apart), padded(shared))


@inner_kernel
def place_pair(work: Record, residual: Pointer, a: Record, b: Record) -> tuple[int, int, float]:
    """The anchor of each, in samples, and the energy that they take out there."""
    low, high = work["low"], work["high"]
    of_a, of_b = at(work["pair_products"][0], 0), at(work["pair_products"][1], 0)
    _correlate_whole(work, residual, a, of_a)
    _correlate_whole(work, residual, b, of_b)
    best, best_delay, most = low, 0, -np.inf
    for delay in range(low - high + 1, high - low):
        shared = _product_of(work, a, b, delay)
        for t in range(max(low, low - delay), min(high, high - delay)):
            value = of_a[t] + of_b[t + delay] - shared
            if value > most:
                best, best_delay, most = t, delay, value
    return best, best + best_delay, 2 * most - a["energy"] - b["energy"]
