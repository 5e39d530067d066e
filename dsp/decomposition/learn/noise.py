"""The noise in the score: the spectrum of the quiet signal, and the filter that whitens it."""

import numpy as np

from ...arrays import F32, F64, median
from ...conditioning.whiten import Whitener, quiet_spectrum
from ...lanes import LANES
from ..classify.verdict import NOISE_ENERGY
from ..layout import Layout

_PEAK = 0.6
_RETUNE = 0.3  # RMS change of the log spectrum that calls for a new filter
_STRETCH_S = 4.0  # about the shortest effort
_FADING_S = 3600.0  # over which the power of the loudest background is forgotten
_REST_WEIGHT = 1.0  # of the quietest background in the filter, or it would leave noise at rest a narrow band


class NoiseModel:
    """Under a needle, the recent background. On the skin, the loudest lately, where the units are hardest to tell.

    Its level from moment to moment is then left to `Background`.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.whitener: Whitener | None = None
        self._spectrum: F64 | None = None
        self._rest: F64 | None = None  # the spectrum of the quietest background lately
        self._seen = 0
        self._level = 0.0  # log power of the residual over that of the quietest signal

    def forget(self) -> None:
        self._spectrum, self._seen = None, 0

    def restore(self, log_power: F64) -> None:
        self.whitener = Whitener.fit(log_power)
        self._spectrum = log_power if self._layout.preset.unsteady else None

    def follow(self, signal: F32) -> None:
        spectrum = self._loudest(signal) if self._layout.preset.unsteady else self._recent(signal)
        if spectrum is None:
            return
        self._spectrum, wanted = spectrum, spectrum + self._level
        if self._rest is not None:
            wanted = np.logaddexp(spectrum, self._rest + np.log(_REST_WEIGHT))
        if self.whitener is None or np.sqrt(np.mean((wanted - self.whitener.log_power) ** 2)) > _RETUNE:
            self.whitener = Whitener.fit(wanted)

    @property
    def least_level(self) -> float:
        """The filter does not make the noise at rest white. Its loudest band is what a template could mistake."""
        if self._rest is None or self.whitener is None:
            return 1.0
        return _PEAK * float(np.exp(np.quantile(self._rest - self.whitener.log_power, 0.85, axis=0).max()))

    def _recent(self, signal: F32) -> F64 | None:
        fresh = quiet_spectrum(signal, self._layout.noise_floor)
        if fresh is None:
            return None
        self._seen += len(signal)
        gain = max(len(signal) / self._seen, min(0.25, len(signal) / self._layout.samples(self._layout.preset.noise_s)))
        return fresh if self._spectrum is None else self._spectrum + gain * (fresh - self._spectrum)

    def _loudest(self, signal: F32) -> F64 | None:
        """It follows the quietest too. Each is quick to pass its own extreme, and slow to come back."""
        layout = self._layout
        stretches = np.array_split(signal, max(1, len(signal) // layout.samples(_STRETCH_S)))
        heard = sorted(((power, k) for k, each in enumerate(stretches) if (power := _quiet_power(each)) > 0))
        if not heard:
            return None
        quiet, loud = (quiet_spectrum(stretches[k], layout.noise_floor) for _, k in (heard[0], heard[-1]))
        if quiet is None or loud is None:
            return None
        if self._spectrum is None or self._rest is None:
            self._rest = quiet
            return loud if self._spectrum is None else self._spectrum
        slow = min(0.5, len(signal) / layout.samples(_FADING_S))
        on = stretches[heard[0][1]].any(axis=0) & stretches[heard[-1][1]].any(
            axis=0
        )  # a lead that is off keeps its own
        self._rest = self._rest + on * np.where(quiet < self._rest, 0.5, 10 * slow).clip(0, 0.5) * (quiet - self._rest)
        gains = on * np.where(loud > self._spectrum, 0.5, slow)
        return self._spectrum + np.log1p(gains * np.expm1(loud - self._spectrum))

    def measure_residual(self, residual: F32) -> None:
        """In a dense signal even the quietest frames hold units. Once they are subtracted, the noise is less.

        Where it is more, the quiet frames were a passing lull.
        """
        if self._layout.preset.unsteady:
            return
        cells = (residual[: len(residual) // 16 * 16].reshape(-1, 2 * LANES) ** 2).sum(axis=1)
        cells = cells[cells > 0.01]
        if len(cells) > 50 and self.whitener and self._spectrum is not None:
            level = np.log(median(cells) / NOISE_ENERGY) + np.mean(self.whitener.log_power - self._spectrum)
            self._level += 0.3 * (float(np.clip(level, -1.5, 1.5)) - self._level)


def _quiet_power(signal: F32) -> float:
    """Of a stretch's quieter frames."""
    frames = signal[: len(signal) // 32 * 32].reshape(-1, 32 * signal.shape[1])
    powers = np.einsum("ij,ij->i", frames, frames)
    return float(np.sort(powers)[len(powers) // 4]) if len(powers) else 0.0
