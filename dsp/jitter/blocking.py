"""How sure it is that a fibre blocks."""

import math
from dataclasses import replace

from ..events import JitterEstimate

_Z = 1.96
_SEEMS_TO_BLOCK = 0.01  # a discharge of a look-alike unit, or one whose spike an unknown potential cancels
_LEAST_BLOCKING_MCD_US = 50.0  # a fibre blocks only once its jitter is raised
_MOST_MISSING = 0.05
MISSING = "its train lacks discharges, and those may be the ones that blocked"


def blocking_interval(blocked: float, judged: float) -> tuple[float, float]:
    """The 95% interval in percent: Wilson's, reaching lower by the share of discharges that may only seem to block."""
    middle = (blocked + _Z**2 / 2) / (judged + _Z**2)
    reach = _Z * math.sqrt(blocked * (judged - blocked) / judged + _Z**2 / 4) / (judged + _Z**2)
    return 100 * max(0.0, middle - reach - _SEEMS_TO_BLOCK), 100 * min(1.0, middle + reach)


def allow_for_missing(estimate: JitterEstimate, missing: float) -> JitterEstimate:
    """Of a train that lacks this share of its discharges. What is left when a fibre blocks can go to another unit."""
    if estimate.mcd_us < _LEAST_BLOCKING_MCD_US and not estimate.blocking_low_pct:
        return estimate
    if missing > _MOST_MISSING:
        return replace(estimate, blocking_pct=math.nan, blocking_high_pct=math.nan, blocking_reason=MISSING)
    high = estimate.blocking_high_pct or 0.0
    return replace(estimate, blocking_high_pct=high + (100 - high) * missing)
