"""The parameters in samples of the working signal, for one source."""

from .._kernels.records import CELL
from ..sampling import Sampling
from ..settings import Electrode
from .parameters import PARAMETERS

_OVERSAMPLING = 1.25  # of a slow source, so that its whole band can be shifted between samples
_LEAST_HALF, _LEAST_CORE = 3 * CELL, 6  # samples; the interpolator spreads even an impulse this far


class Layout(Sampling):
    def __init__(self, electrode: Electrode, source_rate_hz: float, channels: int) -> None:
        self.electrode: Electrode = electrode
        self.parameters = parameters = PARAMETERS[electrode]
        rate_hz = float(min(parameters.rate_hz, _OVERSAMPLING * source_rate_hz))
        super().__init__(rate_hz, channels, parameters.highpass_hz)
        self.noise_floor = parameters.aliased_floor if rate_hz < parameters.rate_hz else parameters.noise_floor
        self.half = max(_LEAST_HALF, CELL * round(self.ms(parameters.half_window_ms) / CELL))
        self.length = 2 * self.half  # of a window
        self.muap_size = (self.length + 3 * CELL) * channels  # of a fitted MUAP, whose spikes may have moved
        self.core = max(_LEAST_CORE, self.ms(parameters.core_ms))
        self.segment = max(2, self.ms(parameters.segment_ms) // CELL)  # cells
        self.margin = 2 * (
            self.length + CELL * self.segment + CELL
        )  # at either end of a stretch, what it cannot decide alone

    def ms(self, milliseconds: float) -> int:
        """In samples."""
        return self.samples(milliseconds / 1000)
