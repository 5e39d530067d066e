"""Judges each lead, a frame at a time, for `preprocessing/leads.py`."""

import math

import numpy as np

from ..arrays import F32, F64, Record, Records
from .compiling import inner_kernel, live_kernel

ON, FLAT, _HUM_AT_RAILS, HUM, _SATURATED = range(5)
# Frames in a row before each state is believed. A spasm may saturate for some seconds, and a coarse converter may rest.
_PATIENCE = (5, 20, 3, 3, 150)
_MAINS_SHARE = 0.7  # of the power; a square wave has 0.81 at its fundamental
_HUM_RISE = 50.0**2  # over the channel's usual power. Less is left to the canceller
_AT_RAILS = 0.2  # share of the samples
LEAD = np.dtype(
    [
        *((name, "f8") for name in ("low", "high", "at_low", "at_high", "first", "last", "sum", "squares", "seen")),
        ("least", "f8"),  # the smallest step between samples so far
        ("mains", "f8", 4),  # products with the cosine and sine of 50 Hz, and of 60 Hz
        ("usual", "f8"),  # power while it is on
        ("state", "i8"),
        ("against", "i8"),  # frames in a row that have spoken against that state
        ("changed", "i8"),  # how many those were, when it last changed
    ],
    align=True,
)


@inner_kernel
def _look(lead: Record, length: int) -> int:
    """What one whole frame says."""
    power = lead["squares"] / length - (lead["sum"] / length) ** 2
    mains = lead["mains"]
    hum = 2 * max(mains[0] ** 2 + mains[1] ** 2, mains[2] ** 2 + mains[3] ** 2) / length**2
    if lead["low"] == lead["high"]:
        return FLAT
    # Noise of a count or two is also at its extremes much of the time, but is not loud.
    at_rails = lead["at_low"] + lead["at_high"] > _AT_RAILS * length and power > (10 * lead["least"]) ** 2
    if hum > _MAINS_SHARE * power and at_rails:
        return _HUM_AT_RAILS
    if hum > _MAINS_SHARE * power and power > _HUM_RISE * lead["usual"]:
        return HUM
    if at_rails:
        return _SATURATED
    if lead["state"] == ON:
        lead["usual"] = power if lead["usual"] == np.inf else lead["usual"] + 0.01 * (power - lead["usual"])
    return ON


@inner_kernel
def _end_frame(lead: Record, length: int) -> bool:
    """Says whether the lead came off or back."""
    was_on = lead["state"] == ON
    if lead["seen"] == length:
        seen = _look(lead, length)
        lead["against"] = lead["against"] + 1 if (seen == ON) != was_on else 0
        # A flat lead is not kept from the analysis, so it is back with its first sign of life.
        if lead["against"] >= (1 if lead["state"] == FLAT else _PATIENCE[seen]):
            lead["state"], lead["changed"], lead["against"] = seen, lead["against"], 0
    lead["low"], lead["high"] = np.inf, -np.inf
    lead["sum"] = lead["squares"] = lead["seen"] = 0
    for k in range(4):
        lead["mains"][k] = 0
    return was_on != (lead["state"] == ON)


@live_kernel
def watch_leads(block: F32, phase: int, leads: Records, waves: F64) -> tuple[int, bool]:
    """Take samples, from `phase` of a frame on, until a lead changes. Returns their count, and whether one did."""
    done, length = 0, len(waves)
    while done < len(block):
        count = min(len(block) - done, length - phase)
        for c in range(len(leads)):
            lead = leads[c]
            for i in range(count):
                x = block[done + i, c]
                if math.isfinite(x):
                    lead["first"] = lead["first"] if lead["seen"] else x
                    change = x - lead["first"]  # or an offset would swamp the sums
                    if x != lead["last"]:
                        lead["least"] = min(lead["least"], abs(x - lead["last"]))
                    lead["at_low"] = (lead["at_low"] + (x == lead["low"])) if x >= lead["low"] else 1
                    lead["at_high"] = (lead["at_high"] + (x == lead["high"])) if x <= lead["high"] else 1
                    lead["low"], lead["high"], lead["last"] = min(lead["low"], x), max(lead["high"], x), x
                    lead["sum"] += change
                    lead["squares"] += change * change
                    lead["seen"] += 1
                    for k in range(4):
                        lead["mains"][k] += change * waves[phase + i, k]
        done, phase, changed = done + count, (phase + count) % length, False
        for c in range(len(leads) if phase == 0 else 0):
            changed |= _end_frame(leads[c], length)
        if changed:
            return done, True
    return done, False
