"""Whether each lead is on, judged a tenth of a second at a time.

A lead that is off gives nothing, sits on a rail, or picks up the mains. One that gives only the amplifier's own noise
cannot be told from a muscle at rest.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.leads import FLAT, HUM, LEAD, ON, watch_leads
from ..arrays import F32
from ..events import Notice

_FRAME_S = 0.1  # whole cycles of both 50 and 60 Hz
_CAUSES = ("", "flat", "full of mains hum", "full of mains hum", "saturated")


class Fault(NamedTuple):
    channel: int  # from 0
    start: int  # stream position
    text: str


class LeadMonitor:
    def __init__(self, rate_hz: float, channels: int, start: int) -> None:
        self._rate_hz, self._position = rate_hz, start
        angles = 2 * math.pi * np.outer(np.arange(round(_FRAME_S * rate_hz)) / rate_hz, (50, 50, 60, 60))
        self._waves = np.cos(angles - np.array([0, 1, 0, 1]) * math.pi / 2)
        self._waves -= self._waves.mean(axis=0)
        self._leads = np.zeros(channels, LEAD)
        self._leads["low"], self._leads["high"] = np.inf, -np.inf
        self._leads["usual"] = self._leads["least"] = np.inf
        self.faults: list[Fault] = []  # those that last
        self.useless: list[Fault] = []  # of those, the leads that the analysis should do without
        self.blanked: list[int] = []  # and the channels that would upset its filters

    def watch(self, block: F32) -> tuple[int, list[Notice]]:
        """Take samples until a lead comes off or back. Returns their count, and the alarms that began or ended."""
        count, changed = watch_leads(block, self._position % len(self._waves), self._leads, self._waves)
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
            if state == ON and channel in lasting:
                notices.append(self._notice(lasting.pop(channel), self._position))
            elif state != ON and channel not in lasting:
                # It came off somewhere in the frame before the first that showed it.
                start = self._position - (int(self._leads["changed"][channel]) + 1) * len(self._waves)
                text = f"The lead of channel {channel + 1} is off: its signal is {_CAUSES[state]}"
                lasting[channel] = Fault(channel, max(0, start), text)
                notices.append(self._notice(lasting[channel], None))
        self.faults = list(lasting.values())
        # Hum that does not clip may have signal under it, which is better than none.
        self.useless = [fault for fault in self.faults if states[fault.channel] != HUM or ON in states]
        self.blanked = [fault.channel for fault in self.useless if states[fault.channel] != FLAT]
        return notices
