"""Mains cancellation by subtracting tracked sinusoids.

A notch filter rings after every potential. Here each harmonic's amplitude is measured over whole
frames from a clipped error, so a potential barely moves it, and a harmonic is subtracted only
while it stands clear of its own uncertainty.
"""

import math

import numpy as np

from .._kernels.mains import ALWAYS_TRACKED, FAMILY, FRAME, SINES, cancel
from ..arrays import F32


class MainsCanceller:
    """Finds 50 or 60 Hz on each channel and follows it. Missing samples (NaN) come out as zero."""

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._rate_hz = float(rate_hz)
        self._families = np.zeros((channels, 2), FAMILY)
        self._frames = np.zeros(channels, FRAME)
        self._sines = np.zeros((channels, 5, 2 * SINES), np.float32)
        for channel in range(channels):
            self.restart(channel)

    def restart(self, channel: int) -> None:
        """Forget a channel's hum, as after its lead has been off."""
        families, frame = self._families[channel], self._frames[channel : channel + 1]
        families[:], frame[:] = np.zeros(1, FAMILY), np.zeros(1, FRAME)
        families["nominal_hz"] = families["hz"] = (50, 60)
        families["phasor"] = 1
        families["tracked"] = ALWAYS_TRACKED
        frame["limit"] = frame["usual"] = np.inf

    def process(self, block: F32) -> F32:
        return cancel(block, self._families, self._frames, self._sines, self._rate_hz)

    @property
    def hum(self) -> tuple[float | None, float]:
        """The mains frequency, if any stands out, and the RMS removed from the worst channel."""
        strongest = self._families.ravel()[np.argmax(self._families["power"])]
        if strongest["locked"] < 10:
            return None, 0.0
        return float(strongest["hz"]), math.sqrt(strongest["power"] / 2)
