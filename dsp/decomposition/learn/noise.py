"""The noise in the score: the spectrum of the background, and the filter that whitens it."""

from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, median
from ...conditioning.whiten import Whitener, quiet_spectrum
from ...lanes import LANES
from ..classify.verdict import NOISE_ENERGY
from ..layout import Layout

_RETUNE = 0.3  # RMS change of the log spectrum that calls for a new filter
_STRETCH_S = 4.0  # about the shortest effort
_STEPS = 4  # stretches that start within the length of one, so that some stretch lies within any effort
_NEARLY = np.log(2.0)  # spectra this close in mean log power are of one background
_LOUD_BAND, _LEEWAY = 0.85, 0.6  # a quantile of the frequencies; and how far below it the level may be found to lie
_FASTEST = 0.25  # the most weight that one review's spectrum gets, once several have been heard
_LEAST_CELLS, _SILENT = 50, 0.01  # pairs of cells that show a residual's level; and the energy of one in a gap
_LEVEL_GAIN, _LEVEL_LIMIT = 0.3, 1.5  # of the log power by which a residual corrects the spectrum: a review, and in all
_FRAME, _QUIET = 32, 0.25  # samples; and a quantile of the frames


class SteadyNoise:
    """Under a needle: the quiet signal of the last few seconds."""

    least_level = 1.0
    overlap = 0

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.whitener: Whitener | None = None
        self._spectrum: F64 | None = None
        self._seen = 0
        self._level = 0.0  # log power of the residual over that of the quietest signal

    def forget(self) -> None:
        self._spectrum, self._seen = None, 0

    def forget_before(self, position: int) -> None:
        """The spectrum fades by itself."""

    def disregard(self, start: int, end: int) -> int:
        """A burst has no say in the quiet signal anyway, so nothing need be heard again."""
        return end

    def follow(self, signal: F32, end: int) -> None:
        fresh = quiet_spectrum(signal, self._layout.noise_floor)
        if fresh is None:
            return
        self._seen += len(signal)
        gain = max(
            len(signal) / self._seen, min(_FASTEST, len(signal) / self._layout.samples(self._layout.preset.noise_s))
        )
        self._spectrum = fresh if self._spectrum is None else self._spectrum + gain * (fresh - self._spectrum)
        self.whitener = _retuned(self.whitener, self._spectrum + self._level)

    def measure_residual(self, residual: F32) -> None:
        """In a dense signal even the quietest frames hold units. Once they are subtracted, the noise is less.

        Where it is more, the quiet frames were a passing lull.
        """
        cells = (residual[: len(residual) // (2 * LANES) * 2 * LANES].reshape(-1, 2 * LANES) ** 2).sum(axis=1)
        cells = cells[cells > _SILENT]
        if len(cells) > _LEAST_CELLS and self.whitener and self._spectrum is not None:
            level = np.log(median(cells) / NOISE_ENERGY) + np.mean(self.whitener.log_power - self._spectrum)
            self._level += _LEVEL_GAIN * (float(np.clip(level, -_LEVEL_LIMIT, _LEVEL_LIMIT)) - self._level)


class _Heard(NamedTuple):
    """A stretch, with its quietest and its loudest spectrum."""

    start: int
    end: int
    quiet: F64
    loud: F64


class UnsteadyNoise:
    """On the skin: the loudest background of the open stretch, as units are hardest to tell apart there.

    Its level from moment to moment is left to `Background`.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.whitener: Whitener | None = None
        self.least_level = 1.0
        self.overlap = layout.samples(_STRETCH_S)  # samples that are heard again, as a review may cut an effort in two
        self._heard: list[_Heard] = []

    def forget(self) -> None:
        self._heard = []

    def forget_before(self, position: int) -> None:
        """An effort counts until its last verdict is final. Under the filter of a rest they would be spoiled."""
        self._heard = [each for each in self._heard if each.end > position]

    def disregard(self, start: int, end: int) -> int:
        """From `start` on, what was heard up to `end` had a spasm or an artifact in it. Says where to begin again."""
        spoiled = [each.start for each in self._heard if each.end > start]
        self._heard = [each for each in self._heard if each.end <= start]
        return min(spoiled, default=end)

    def follow(self, signal: F32, end: int) -> None:
        """Hear a stretch of signal that stops at `end`."""
        layout = self._layout
        stretches = _quietest_and_loudest(signal, layout.samples(_STRETCH_S))
        quiet, loud = (quiet_spectrum(stretch, layout.noise_floor) for stretch in stretches)
        if quiet is None or loud is None:
            return
        for which, (spectrum, stretch) in enumerate(zip((quiet, loud), stretches, strict=True)):
            off = ~stretch.any(axis=0)
            if off.any() and self._heard:  # such a lead will come back with the noise that it had
                spectrum[:, off] = self._extremes()[which][:, off]
        self._heard.append(_Heard(end - len(signal), end, quiet, loud))
        rest, loudest = self._extremes()
        self.whitener = _retuned(self.whitener, np.logaddexp(loudest, rest))
        # That filter leaves the noise at rest a narrow band, which a template could be made of.
        band = np.quantile(rest - self.whitener.log_power, _LOUD_BAND, axis=0).max()
        self.least_level = _LEEWAY * float(np.exp(band))

    def _extremes(self) -> tuple[F64, F64]:
        """The spectra at rest and at the loudest."""
        quiet = np.array([each.quiet for each in self._heard])
        loud = np.array([each.loud for each in self._heard])
        return -_highest(-quiet), _highest(loud)

    def measure_residual(self, residual: F32) -> None:
        """`Background` does that."""


def _retuned(whitener: Whitener | None, wanted: F64) -> Whitener:
    if whitener is None or np.sqrt(np.mean((wanted - whitener.log_power) ** 2)) > _RETUNE:
        return Whitener.fit(wanted)
    return whitener


def _highest(spectra: F64) -> F64:
    """The mean of those log spectra that are nearly the highest."""
    powers = spectra.mean(axis=(1, 2))
    return spectra[powers > powers.max() - _NEARLY].mean(axis=0)


def _quietest_and_loudest(signal: F32, length: int) -> tuple[F32, F32]:
    """Two stretches of that length, by the power of the slope in their quieter frames. A movement has little."""
    slope = np.diff(signal, axis=0)
    frames = slope[: len(slope) // _FRAME * _FRAME].reshape(-1, _FRAME * signal.shape[1])
    width = length // _FRAME
    if len(frames) <= width:
        return signal, signal
    firsts = np.arange(len(frames) - width, -1, -(width // _STEPS))
    stretches = np.einsum("ij,ij->i", frames, frames)[firsts[:, None] + np.arange(width)]
    powers = np.sort(stretches, axis=1)[:, int(_QUIET * width)]
    quietest = np.where(powers > 0, powers, np.inf).argmin()  # one with no power is mostly gap
    first, second = _FRAME * firsts[[quietest, powers.argmax()]]
    return signal[first : first + length], signal[second : second + length]
