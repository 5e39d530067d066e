"""The size of a known sine in a recording of it (Winslow 2008, 4.1.1)."""

from typing import NamedTuple

import numpy as np

from ..arrays import F64


class Sine(NamedTuple):
    hz: float
    peak_to_peak: float
    purity: float  # share of the signal's variance that the sine explains


def fit_sine(samples: F64, rate_hz: float, near_hz: float) -> Sine:
    """Least squares over short stretches, so that a generator that wanders still reads true."""
    spectrum = np.abs(np.fft.rfft((samples - samples.mean()) * np.hanning(len(samples)), 8 * len(samples)))
    hz = np.fft.rfftfreq(8 * len(samples), 1 / rate_hz)
    found_hz = float(hz[np.where(np.abs(hz / near_hz - 1) < 0.1, spectrum, -1).argmax()])
    length = min(len(samples), round(20 * rate_hz / near_hz))
    phases = 2 * np.pi * found_hz / rate_hz * np.arange(length)
    basis = np.column_stack([np.cos(phases), np.sin(phases), np.ones(length)])
    stretches = samples[: len(samples) // length * length].reshape(-1, length).T
    weights = np.linalg.lstsq(basis, stretches)[0]
    purity = 1 - (stretches - basis @ weights).var(axis=0) / (stretches.var(axis=0) + 1e-30)
    sizes = 2 * np.hypot(weights[0], weights[1])
    return Sine(found_hz, float(np.median(sizes)), float(np.median(purity)) if sizes.any() and samples.var() else 0.0)
