"""Where the power of a piece of the working signal lies."""

from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64
from ..layout import Layout

# Surface potentials lie between these (after Winslow 2008, 4.3.1.4). A heartbeat, a movement and a pop lie below.
_MUSCLE_HZ = (30.0, 600.0)
_SLOWEST_HZ = 8.0  # the high-pass is undone down to here


class Bands(NamedTuple):
    """Shares of the power."""

    slow: float
    muscle: float


def power_spectrum(signal: F32, rate_hz: float) -> tuple[F64, F64]:
    """Frequencies, and the power of all channels together."""
    return np.fft.rfftfreq(len(signal), 1 / rate_hz), (np.abs(np.fft.rfft(signal, axis=0)) ** 2).sum(axis=1)


def bands_of(wave: F32, layout: Layout) -> Bands:
    """Of a potential in the middle of a window, as it was before the high-pass made a step look like a spike."""
    hz, power = power_spectrum(wave * np.hanning(len(wave))[:, None], layout.rate_hz)
    power = power * (1 + (layout.preset.highpass_hz / np.maximum(hz, _SLOWEST_HZ)) ** 2)
    shares = np.bincount(np.searchsorted(_MUSCLE_HZ, hz), power, 3) / (power.sum() + 1e-30)
    return Bands(float(shares[0]), float(shares[1]))


def sounds_like_muscle(signal: F32, rate_hz: float) -> bool:
    """In the band of surface potentials, and spread across it: a machine's buzz is a few lines."""
    hz, power = power_spectrum(signal, rate_hz)
    in_band = power[(hz > _MUSCLE_HZ[0]) & (hz < _MUSCLE_HZ[1])].sum()
    in_lines = np.sort(power)[-len(power) // 100 :].sum()
    return bool(in_band > 0.55 * power.sum() and in_lines < 0.45 * power.sum())
