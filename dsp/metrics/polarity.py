"""Which way up a needle signal is. Leads can be swapped, but a fibre's sharp edge always goes negative."""

from collections.abc import Iterable

import numpy as np

from ..arrays import F32, median
from ..events import UnitUpdate, Waveform
from .potential import largest_channel

_SHARP_US = 500.0  # the longest rise time of a sharp potential
_EDGE_S = 0.0001


def rising(waves: F32, rate_hz: float) -> float:
    """From -1 to 1: by how much the sharpest rise of some waves, a row each, is steeper than their sharpest fall."""
    lag = max(1, round(_EDGE_S * rate_hz))
    slopes = waves[:, lag:] - waves[:, :-lag]
    up, down = slopes.max(axis=1), -slopes.min(axis=1)
    return median((up - down) / (up + down + 1e-30))


def vote_of(template: Waveform | None) -> float:
    """For the sign of the samples that stands for negative. A blunt potential has little say."""
    return rising(template.samples[None, :, largest_channel(template)], template.rate_hz) if template else 0.0


def negative_sign(units: Iterable[UnitUpdate]) -> int:
    """0 while there is no valid unit."""
    return int(np.sign(sum(vote_of(unit.template) for unit in units if unit.valid)))


def is_from_outside(unit: UnitUpdate, negative: int) -> bool:
    """Of its territory. A slow rise shows that only with a negative start (Barkhaus and Nandedkar).

    The cannula sees such a unit, so it is upside down. One that starts negative and stays so is at its end plates.
    """
    if not unit.template or unit.measures.get("first_phase") != negative:
        return False
    wave = negative * unit.template.samples[:, largest_channel(unit.template)]
    return bool(unit.measures["rise_time_us"] > _SHARP_US and -wave.min() > wave.max())
