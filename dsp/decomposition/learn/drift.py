"""How the weight of one mode wanders from discharge to discharge: level += gain × (weight - level)."""

from ...arrays import F32
from ...kernels import inner_kernel
from ...pointers import Pointer
from ..classify.model import MAX_MODES

_GAINS = (0.1, 0.25, 0.5)  # of the memories that a drift may have
_LARGEST_STEP = 2.5  # SDs; a larger one is an overlap
_GAIN_COST = 3.0  # squared SDs by which a memory must predict better than none
_LEAST_JIGGLE = 0.15  # of a weight's variance, what no drift is trusted to predict
_ENOUGH = 4.0  # discharges to one side that say all that the side can


@inner_kernel
def _step(weight: float, level: float) -> float:
    return min(max(weight - level, -_LARGEST_STEP), _LARGEST_STEP)


@inner_kernel
def _error(weights: F32, mode: int, gain: float) -> float:
    level = error = 0.0
    for i in range(len(weights)):
        step = _step(weights[i, mode], level)
        error, level = error + step * step, level + gain * step
    return error


@inner_kernel
def follow_drift(weights: F32, mode: int, drift: Pointer) -> float:
    """Write the weight to expect at each discharge, from those around it, and after the last. Returns its precision.

    The memory is the one that predicts best; for mere jiggle that is none. The values in `drift` are MAX_MODES apart.
    """
    count, gain = len(weights), 0.0
    least = without = _error(weights, mode, gain)
    for tried in _GAINS:
        error = _error(weights, mode, tried)
        if error * (1 + _GAIN_COST / count) < least:
            gain, least = tried, error
    for backward in range(2 if gain else 0):
        level = 0.0
        for k in range(count):
            i = count - 1 - k if backward else k
            seen, unseen = min(k + 1e-6, _ENOUGH), min(count - 1 - k + 1e-6, _ENOUGH)
            drift[i * MAX_MODES] += seen / (seen + unseen) * level
            level += max(gain, 1 / (k + 1)) * _step(weights[i, mode], level)
        if not backward:
            drift[count * MAX_MODES] = level
    return 1 / max(_LEAST_JIGGLE, 1 - (without - least) / count)
