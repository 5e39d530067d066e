"""Needle or surface, from how fast the potentials are."""

import numpy as np

from ..arrays import F32
from ..settings import Electrode

_FRAME_S = 0.016
_SHARE = 0.85
# Tissue filters surface potentials to below about 310 Hz (Winslow 2008, 4.3.1.4), and their slope to a little more.
# A slow source is more often a surface one, so it needs more to be called a needle.
_NEEDLE_HZ, _SLOW_NEEDLE_HZ, _SLOW_RATE_HZ = 400.0, 560.0, 16_000.0
_SLOW_LOOKS = 4


def slope_frequency(signal: F32, rate_hz: float) -> float | None:
    """Below it lies most of the slope of what stands above the baseline. None if nothing does."""
    length = round(_FRAME_S * rate_hz)
    slope = np.diff(signal, axis=0)
    frames = slope[np.arange(0, len(slope) - length, length // 2)[:, None] + np.arange(length)]
    if len(frames) < 20:
        return None
    hz = np.fft.rfftfreq(length, 1 / rate_hz)
    power = (np.abs(np.fft.rfft(frames * np.hanning(length)[:, None], axis=1)) ** 2).sum(axis=2)[:, hz < 3000]
    usual = np.median(power, axis=0) + 1e-9 * power.mean() + 1e-30
    loud = power[np.argsort((power / usual).sum(axis=1))[-len(frames) // 10 :]].mean(axis=0)
    excess = np.cumsum(np.maximum(loud - 4 * usual, 0))
    return float(hz[np.searchsorted(excess, _SHARE * excess[-1])]) if (loud > 8 * usual).sum() >= 2 else None


class ElectrodeGuess:
    """Sharp potentials prove a needle at once. Slow ones may only be far from it, so they must go on for a while."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._slow_looks = rate_hz, 0

    def look(self, signal: F32) -> Electrode | None:
        hz = slope_frequency(signal, self._rate_hz)
        if hz is not None and hz > (_SLOW_NEEDLE_HZ if self._rate_hz < _SLOW_RATE_HZ else _NEEDLE_HZ):
            return "needle"
        self._slow_looks += hz is not None
        return "surface" if self._slow_looks >= _SLOW_LOOKS else None
