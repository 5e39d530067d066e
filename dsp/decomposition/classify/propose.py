"""Where another discharge might lie. Each template is screened by its loud part alone, and only peaks are looked at."""

import math

import numpy as np

from ...arrays import Record
from ...kernels import inner_kernel
from ...lanes import LANES, above, clear, larger, load, splat, store, unless_positive
from ...linear import SLIDE, energies, padded, peak_shift, slide
from ...pointers import Pointer, at
from .fit import part_freedom
from .model import PHASES
from .rhythm import timing_odds
from .workspace import BRANCHES

LEAST_SHARE = 0.3  # of a template's energy, what a place must hold or match: an overlap may cancel the rest
_MOST_ODDS = 4.0  # log odds that a rhythm adds
_GAIN = 20.0  # log odds for each factor of e taken out of a place's energy; about the elements in one spike
_ON_SAMPLES = 0.85  # of a part's energy, what it is charged here, as it will fit better between the samples


@inner_kernel
def _correlate(work: Record, residual: Pointer, template: Record, low: int, high: int) -> bool:
    """A template's product with a residual at each anchor. False if there is nowhere energy enough."""
    channels, size, found = work["channels"], template["screen_size"], False
    needed = LEAST_SHARE * template["screen_energy"] + 0.5 * size * work["level"]
    for t in range(low, high, SLIDE):
        first = t * channels + template["first"] + template["screen"]
        last = min(first + size + SLIDE * channels + LANES - 1, work["size"])
        if work["energy_before"][last // LANES] - work["energy_before"][first // LANES] > needed:
            shape = at(work["pool"], template["pool"] + template["screen"])
            slide(at(work["products"], t), at(residual, first), shape, size, channels)
            work["spent"] += template["size"] // 8
            found = True
        else:
            store(work["products"], t, splat(0))
            store(work["products"], t + LANES, splat(0))
    return found


@inner_kernel
def _screen_parts(work: Record, residual: Pointer, u: int, low: int, high: int) -> None:
    """At each anchor, the energy that the parts would take out, and what the missing ones cost."""
    clear(work["removed"], low, padded(high - low))
    clear(work["missing"], low, padded(high - low))
    for row in range(u + 1, u + 1 + work["templates"][u]["parts"]):
        part = work["templates"][row]
        reach, stiffness = part_freedom(part)
        _correlate(work, residual, part, low - reach, high + reach)
        for t in range(low, high, LANES):
            most = larger(load(work["products"], t), splat(0))
            for k in range(1, reach + 1):
                either = larger(load(work["products"], t - k), load(work["products"], t + k))
                most = larger(either - splat(stiffness * k * k), most)
            removed = most + most - splat(_ON_SAMPLES * part["screen_energy"])
            store(work["removed"], t, load(work["removed"], t) + larger(removed, splat(0)))
            store(work["missing"], t, load(work["missing"], t) + unless_positive(splat(part["missing_cost"]), removed))


@inner_kernel
def _offer(work: Record, u: int, values: Pointer, t: int) -> None:
    """Keep a peak if it is among the best BRANCHES."""
    template, proposals = work["templates"][u], work["proposals"]
    shift, worst = peak_shift(values[t - 1], values[t], values[t + 1]), proposals[BRANCHES - 1]["gain"]
    rise = (values[t + 1] - values[t - 1]) / 2 * shift / 2  # of the parabola, above the sample
    cell = (t * work["channels"] + template["first"] + LANES // 2) // LANES
    present = work["energy_before"][cell + template["size"] // LANES] - work["energy_before"][cell]
    if template["parts"]:
        removed, missing = values[t] + rise, work["missing"][t]
    else:
        removed, missing = 2 * (values[t] + rise) - template["screen_energy"], 0.0
    floor = _GAIN * work["level"]
    ratio = (present + floor) / (max(present - removed, work["slack"] * present) + floor)
    if _GAIN * (ratio - 1) + _MOST_ODDS <= worst:  # a bound on the logarithm
        return
    gain = _GAIN * math.log(ratio) - missing
    if gain + _MOST_ODDS > worst:
        gain += timing_odds(work, u, t + template["offset"], np.inf)[0] + template["share"]
        k = BRANCHES
        while k > 0 and proposals[k - 1]["gain"] < gain:
            proposals[k] = proposals[k - 1]
            k -= 1
        lag = max(work["low"] * PHASES, math.floor((t + shift) * PHASES + 0.5))
        proposals[k]["gain"], proposals[k]["template"], proposals[k]["lag"] = gain, u, lag


@inner_kernel
def propose(work: Record, index: int, least_gain: float) -> None:
    """Rank the places where each template would take most out of a hypothesis's residual."""
    residual, low, high, energy = at(work["hypotheses"][index]["residual"], 0), work["low"], work["high"], 0.0
    for k in range(BRANCHES):
        work["proposals"][k]["gain"] = least_gain
    for cell in range(0, work["size"] // LANES, LANES):
        store(work["energies"], cell, energies(at(residual, cell * LANES)))
    for cell in range(work["size"] // LANES):
        energy += work["energies"][cell]
        work["energy_before"][cell + 1] = energy
    for u in range(work["rows"]):
        template = work["templates"][u]
        needed = LEAST_SHARE * template["energy"] / (1 + template["parts"]) + work["level"] * template["size"] / 2
        if template["jitter"] > 0 or energy < needed:
            continue
        if template["parts"]:
            _screen_parts(work, residual, u, low - 1, high + 1)
            values, least = at(work["removed"], 0), splat(0)
        elif _correlate(work, residual, template, low - 1, high + 1):
            values, least = at(work["products"], 0), splat(LEAST_SHARE * template["screen_energy"])
        else:
            continue
        for first in range(low, high, LANES):
            here = load(values, first)
            peaks = above(here, larger(load(values, first + 1), least)) & ~above(load(values, first - 1), here)
            t = first  # `peaks` has a bit for each anchor from here on
            while peaks and t < high:
                if peaks & 1:
                    _offer(work, u, values, t)
                peaks, t = peaks >> 1, t + 1
