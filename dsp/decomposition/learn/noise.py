"""The noise in the score: the spectrum of the quiet signal, and the filter that whitens it."""

import numpy as np

from ...arrays import F32, F64, median
from ...conditioning.whiten import Whitener, quiet_spectrum
from ...lanes import LANES
from ..layout import Layout

_NOISE_ENERGY = 14.0  # of two cells of white noise within the working band
_RETUNE = 0.3  # RMS change of the log spectrum that calls for a new filter


class NoiseModel:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.whitener: Whitener | None = None
        self._spectrum: F64 | None = None
        self._seen = 0
        self._level = 0.0  # log power of the residual over that of the quietest signal

    def forget(self) -> None:
        self._spectrum, self._seen = None, 0

    def follow(self, signal: F32) -> None:
        fresh = quiet_spectrum(signal, self._layout.noise_floor)
        if fresh is None:
            return
        self._seen += len(signal)
        gain = max(len(signal) / self._seen, min(0.25, len(signal) / self._layout.samples(self._layout.preset.noise_s)))
        self._spectrum = fresh if self._spectrum is None else self._spectrum + gain * (fresh - self._spectrum)
        wanted = self._spectrum + self._level
        if self.whitener is None or np.sqrt(np.mean((wanted - self.whitener.log_power) ** 2)) > _RETUNE:
            self.whitener = Whitener.fit(wanted)

    def measure_residual(self, residual: F32) -> None:
        """In a dense signal even the quietest frames hold units. Once they are subtracted, the noise is less.

        Where it is more, the quiet frames were a passing lull.
        """
        cells = (residual[: len(residual) // 16 * 16].reshape(-1, 2 * LANES) ** 2).sum(axis=1)
        cells = cells[cells > 0.01]
        if len(cells) > 50 and self.whitener and self._spectrum is not None:
            level = np.log(median(cells) / _NOISE_ENERGY) + np.mean(self.whitener.log_power - self._spectrum)
            self._level += 0.3 * (float(np.clip(level, -1.5, 1.5)) - self._level)
