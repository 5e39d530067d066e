"""Jiggle: how much a potential's shape changes from one discharge to the next (Stashuk 1999, 2.3.2)."""

import numpy as np

from ..arrays import F32, median

MIN_DISCHARGES = 25


def jiggle(potentials: F32, spike: slice, baseline: slice) -> float | None:
    """Median consecutive amplitude difference over the spike, less the baseline's, over the spike's area."""
    if len(potentials) < MIN_DISCHARGES:
        return None
    size = np.abs(potentials[:, spike].mean(axis=0)).mean()
    changes, noises = (np.sort(np.abs(np.diff(potentials[:, part], axis=0)).mean(axis=1)) for part in (spike, baseline))
    # The spike is isolated from other units and the baseline is not, so the baseline's quieter part is its match.
    change, noise = median(changes), noises[len(noises) // 4]
    return float(max(0.0, change - noise) / size) if size > 0 else None
