"""The potential of one muscle fibre: a line source in an anisotropic volume conductor."""

import numpy as np
from numpy.typing import NDArray

_ANISOTROPY = 5.0  # conductivity along the fibres over that across them
_UV_MM = 2.2  # scale: a fibre 0.15 mm from a needle gives about half a millivolt


def fibre_potential(
    radial_mm: float, axial_mm: float, velocity_m_s: float, step_ms: float, length: int, half_length_mm: float = 50
) -> NDArray[np.float64]:
    """µV from the moment of excitation, at a point `axial_mm` along the fibre from its end plate.

    Two action potentials leave the end plate and die at the tendons. Their shape is Rosenfalck's,
    96 z³ exp(-z) mV, at half its length as is usual for human muscle.
    """
    step_mm = velocity_m_s * step_ms
    z = 2 * np.arange(0, 8, step_mm)
    slope = 192 * (3 * z**2 - z**3) * np.exp(-z)
    along = np.arange(0, half_length_mm, step_mm)
    field = np.zeros(len(along))
    for side in (1, -1):
        offset = along - side * axial_mm
        field += offset / (_ANISOTROPY * radial_mm**2 + offset**2) ** 1.5
    size = len(field) + len(slope) + length
    size = 1 << size.bit_length()
    wave = np.fft.irfft(np.fft.rfft(slope - slope.mean(), size) * np.fft.rfft(field, size), size)[:length]
    return -_UV_MM * step_mm * wave


def low_pass(wave: NDArray[np.float64], cutoff_hz: float, step_ms: float) -> NDArray[np.float64]:
    """The amplifier's fourth-order Butterworth filter, along the last axis."""
    size = 1 << wave.shape[-1].bit_length() + 1
    s = 1j * np.fft.rfftfreq(size, step_ms / 1000) / cutoff_hz
    response = 1 / ((s**2 + 0.7654 * s + 1) * (s**2 + 1.8478 * s + 1))
    return np.fft.irfft(np.fft.rfft(wave, size) * response, size)[..., : wave.shape[-1]]
