"""How sure it is that a fibre blocks."""

import math

_Z = 1.96
_SEEMS_TO_BLOCK = 0.01  # a discharge of a look-alike unit, or one whose spike an unknown potential cancels


def blocking_interval(blocked: float, judged: float) -> tuple[float, float]:
    """The 95% interval in percent: Wilson's, reaching lower by the share of discharges that may only seem to block."""
    middle = (blocked + _Z**2 / 2) / (judged + _Z**2)
    reach = _Z * math.sqrt(blocked * (judged - blocked) / judged + _Z**2 / 4) / (judged + _Z**2)
    return 100 * max(0.0, middle - reach - _SEEMS_TO_BLOCK), 100 * min(1.0, middle + reach)
