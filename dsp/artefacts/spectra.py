"""Where the power of a piece of the working signal lies."""

from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64
from ..sampling import Sampling

# Surface potentials lie between these (after Winslow 2008, 4.3.1.4). A heartbeat, a movement and a pop lie below.
_MUSCLE_HZ = (30.0, 600.0)
_SLOWEST_HZ = 8.0  # the high-pass is undone down to here
_LINES, _IN_LINES = 100, 0.45  # a machine has over that share of its power in one of so many frequencies


class Bands(NamedTuple):
    """The power below, within and above the band of surface potentials: of one piece, or of each of several."""

    slow: F64
    muscle: F64
    fast: F64


def power_spectrum(signal: F32, rate_hz: float) -> tuple[F64, F64]:
    """Frequencies, and the power of all channels together, of signal shaped (..., samples, channels)."""
    spectra = np.fft.rfft(np.moveaxis(signal, -1, 0))
    return np.fft.rfftfreq(signal.shape[-2], 1 / rate_hz), (spectra.real**2 + spectra.imag**2).sum(axis=0)


def _unfiltered(signal: F32, sampling: Sampling) -> tuple[F64, F64]:
    """The spectrum as it was before the high-pass, which makes a step look like a spike."""
    hz, power = power_spectrum(signal, sampling.rate_hz)
    return hz, power * (1 + (sampling.highpass_hz / np.maximum(hz, _SLOWEST_HZ)) ** 2)


def _bands(hz: F64, power: F64) -> Bands:
    return Bands(*(band.sum(axis=-1) for band in np.split(power, hz.searchsorted(_MUSCLE_HZ), axis=-1)))


def bands_of(windows: F32, sampling: Sampling) -> Bands:
    """Of whatever lies in the middle of a window, or of each."""
    taper = np.hanning(windows.shape[-2]).astype(np.float32)[:, None]
    return _bands(*_unfiltered(windows * taper, sampling))


def muscle_share(signal: F32, sampling: Sampling) -> float:
    """Of the power, what lies in the band of surface MUAPs. None does if it is a few lines, as a machine's buzz is."""
    hz, power = _unfiltered(signal, sampling)
    in_lines = np.sort(power)[-len(power) // _LINES :].sum()
    return float(_bands(hz, power).muscle / power.sum()) if in_lines < _IN_LINES * power.sum() else 0.0
