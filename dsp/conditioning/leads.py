"""Whether each lead is on, judged a tenth of a second at a time.

A lead that is off gives nothing, sits on a rail, or picks up the mains. One that gives only the amplifier's own noise
cannot be told from a muscle at rest.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, Record, Records
from ..events import Notice
from ..kernels import inner_kernel, live_kernel

_FRAME_S = 0.1  # whole cycles of both 50 and 60 Hz
_ON, _FLAT, _HUM_AT_RAILS, _HUM, _SATURATED = range(5)
_CAUSES = ("", "flat", "full of mains hum", "full of mains hum", "saturated")
# Frames in a row before each state is believed. A spasm may saturate for some seconds, and a coarse converter may rest.
_PATIENCE = (5, 20, 3, 3, 150)
_MAINS_SHARE = 0.7  # of the power; a square wave has 0.81 at its fundamental
_HUM_RISE = 50.0**2  # over the channel's usual power. Less is left to the canceller
_AT_RAILS = 0.2  # share of the samples
_LEAD = np.dtype(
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


class Fault(NamedTuple):
    channel: int  # from 0
    start: int  # stream position
    text: str


@inner_kernel
def _look(lead: Record, length: int) -> int:
    """What one whole frame says."""
    power = lead["squares"] / length - (lead["sum"] / length) ** 2
    mains = lead["mains"]
    hum = 2 * max(mains[0] ** 2 + mains[1] ** 2, mains[2] ** 2 + mains[3] ** 2) / length**2
    if lead["low"] == lead["high"]:
        return _FLAT
    # Noise of a count or two is also at its extremes much of the time, but is not loud.
    at_rails = lead["at_low"] + lead["at_high"] > _AT_RAILS * length and power > (10 * lead["least"]) ** 2
    if hum > _MAINS_SHARE * power and at_rails:
        return _HUM_AT_RAILS
    if hum > _MAINS_SHARE * power and power > _HUM_RISE * lead["usual"]:
        return _HUM
    if at_rails:
        return _SATURATED
    if lead["state"] == _ON:
        lead["usual"] = power if lead["usual"] == np.inf else lead["usual"] + 0.01 * (power - lead["usual"])
    return _ON


@inner_kernel
def _end_frame(lead: Record, length: int) -> bool:
    """Says whether the lead came off or back."""
    was_on = lead["state"] == _ON
    if lead["seen"] == length:
        seen = _look(lead, length)
        lead["against"] = lead["against"] + 1 if (seen == _ON) != was_on else 0
        # A flat lead is not kept from the analysis, so it is back with its first sign of life.
        if lead["against"] >= (1 if lead["state"] == _FLAT else _PATIENCE[seen]):
            lead["state"], lead["changed"], lead["against"] = seen, lead["against"], 0
    lead["low"], lead["high"] = np.inf, -np.inf
    lead["sum"] = lead["squares"] = lead["seen"] = 0
    for k in range(4):
        lead["mains"][k] = 0
    return was_on != (lead["state"] == _ON)


@live_kernel
def _watch(block: F32, phase: int, leads: Records, waves: F64) -> tuple[int, bool]:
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


class LeadMonitor:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position = rate_hz, start
        angles = 2 * math.pi * np.outer(np.arange(round(_FRAME_S * rate_hz)) / rate_hz, (50, 50, 60, 60))
        self._waves = np.cos(angles - np.array([0, 1, 0, 1]) * math.pi / 2)
        self._waves -= self._waves.mean(axis=0)
        self._leads = np.zeros(channels, _LEAD)
        self._leads["low"], self._leads["high"] = np.inf, -np.inf
        self._leads["usual"] = self._leads["least"] = np.inf
        self.faults: list[Fault] = []  # those that last
        self.useless: list[Fault] = []  # of those, the leads that the analysis should do without
        self.blanked: list[int] = []  # and the channels that would upset its filters

    def watch(self, block: F32) -> tuple[int, list[Notice]]:
        """Take samples until a lead comes off or back. Returns their count, and the alarms that began or ended."""
        count, changed = _watch(block, self._position % len(self._waves), self._leads, self._waves)
        self._position += count
        return count, self._note_changes() if changed else []

    def finish(self) -> list[Notice]:
        """End the alarms that still last."""
        return [self._notice(fault, self._position) for fault in self.faults]

    def _notice(self, fault: Fault, end: int | None) -> Notice:
        end_s = None if end is None else end / self._rate_hz
        return Notice("alarm", fault.start / self._rate_hz, end_s, fault.text, channel=fault.channel + 1)

    def _note_changes(self) -> list[Notice]:
        states, notices = self._leads["state"].tolist(), []
        lasting = {fault.channel: fault for fault in self.faults}
        for channel, state in enumerate(states):
            if state == _ON and channel in lasting:
                notices.append(self._notice(lasting.pop(channel), self._position))
            elif state != _ON and channel not in lasting:
                # It came off somewhere in the frame before the first that showed it.
                start = self._position - (int(self._leads["changed"][channel]) + 1) * len(self._waves)
                text = f"The lead of channel {channel + 1} is off: its signal is {_CAUSES[state]}"
                lasting[channel] = Fault(channel, max(0, start), text)
                notices.append(self._notice(lasting[channel], None))
        self.faults = list(lasting.values())
        # Hum that does not clip may have signal under it, which is better than none.
        self.useless = [fault for fault in self.faults if states[fault.channel] != _HUM or _ON in states]
        self.blanked = [fault.channel for fault in self.useless if states[fault.channel] != _FLAT]
        return notices
