"""What a unit's firing pattern says about a discharge at a given time."""

import math

from ...arrays import Record
from ...kernels import inner_kernel
from ..trains.firing import STEADY
from .model import REMEMBERED

IMPOSSIBLE = -1e30
OUT_OF_RHYTHM = -2.0  # log odds; the first discharge after a pause stays above it
_STEP = 4  # samples; the odds hardly change within it
_SILENT_INTERVALS = 6  # after this many, the unit has probably stopped
_WAKING, _LONG_SILENCE = 1.5, 4.0  # log odds against a discharge just after that; and the most that waiting adds
_HOLE = 1.5  # intervals
_HOLE_ODDS = 4.0  # a hole in a regular train is more often a missed discharge than a pause
_LEAST_DENSITY = 0.3  # over a random train's: an odd interval does not vouch for whatever would divide it
_FREEDOM, _PEAK = 11, 0.39  # of Student's t, and its density at 0: real intervals have tails


@inner_kernel
def _relative_density(rhythm: Record, gap: float) -> float:
    """Density of discharges `gap` samples from a known one, over that of a random train."""
    cycles = gap / rhythm["interval"]
    if cycles > _SILENT_INTERVALS:
        return 1.0
    regular = 0.0
    for k in range(max(1, int(cycles)), int(cycles) + 2):
        spread = rhythm["spread"] * math.sqrt(k)
        tail = 1 / (1 + ((cycles - k) / spread) ** 2 / _FREEDOM)
        regular += (tail * tail * tail) ** 2 * _PEAK / spread  # to the power (_FREEDOM + 1) / 2
    return rhythm["irregular"] + (1 - rhythm["irregular"]) * regular


@inner_kernel
def _rhythm_odds(rhythm: Record, at: float) -> float:
    """Log odds over a random train, between two known discharges. Either may be infinitely far."""
    since, until = abs(at - rhythm["previous"]), abs(rhythm["following"] - at)
    silent, irregular = _SILENT_INTERVALS * rhythm["interval"], rhythm["irregular"]
    if min(since, until) > silent:
        # The longer a silence has lasted, the less likely it is to end just now. Any discharge ends it, sure or not:
        # the first cannot be sure, so neither could those that follow.
        waited = min(abs(at - rhythm["latest"]), abs(rhythm["soonest"] - at))
        return -_WAKING - min(_LONG_SILENCE, math.log(max(1.0, waited / silent)))
    if irregular >= 1:
        return 0.0
    odds = _relative_density(rhythm, since) * _relative_density(rhythm, until)
    if since + until < silent:
        odds /= max(_LEAST_DENSITY, _relative_density(rhythm, since + until))
        if since + until > _HOLE * rhythm["interval"]:
            odds *= 1 + (_HOLE_ODDS - 1) * (1 - irregular)
    return math.log(max(odds, irregular * math.sqrt(irregular)))


@inner_kernel
def is_missing(rhythm: Record, at: float) -> bool:
    """Whether a regular train has a hole, and a discharge at this time would fill it."""
    hole = (rhythm["soonest"] - rhythm["latest"]) / rhythm["interval"]
    return rhythm["irregular"] < STEADY and _HOLE < hole < _SILENT_INTERVALS and _rhythm_odds(rhythm, at) > 0


@inner_kernel
def timing_odds(work: Record, template: int, time: float, gap: float) -> tuple[float, float]:
    """What the rhythm says of a discharge, and its whole log density. `gap` is to the unit's nearest in the segment."""
    rhythm, steps = work["rhythms"][work["templates"][template]["owner"]], math.floor(time / _STEP + 0.5)
    slot = steps % REMEMBERED
    if rhythm["asked_in"][slot] != work["serial"] or rhythm["asked_at"][slot] != steps:
        rhythm["asked_in"][slot], rhythm["asked_at"][slot] = work["serial"], steps
        rhythm["odds"][slot] = _rhythm_odds(rhythm, float(steps * _STEP))
        rhythm["log_interval"] = math.log(rhythm["interval"])
    odds, gap = rhythm["odds"][slot], min(gap, abs(time - rhythm["latest"]), abs(rhythm["soonest"] - time))
    if gap < max(work["refractory"], min(work["doublet"], rhythm["interval"] / 2)):
        odds = IMPOSSIBLE if gap < work["refractory"] else -work["doublet_cost"]
    return odds, odds + work["templates"][template]["share"] - rhythm["log_interval"]
