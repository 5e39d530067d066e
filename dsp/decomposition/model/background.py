"""The background of the open stretch: its spectrum, its level from moment to moment, and the leads that were off.

In an effort, the units too small to learn are the background, and at rest it may be a hundred times less. So the
spectrum is that of the last seconds, and no start of a recording decides what follows.
A set of leads is a whole number, with a bit for each channel.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ..._kernels.records import CELL
from ..._kernels.windows import pair_energies
from ...arrays import F32, F64, I64, Mask, Tape
from ...sampling import Outage
from ..layout import Layout
from .whitening import TAPS, Spectrum, Whitener, change_of_shape, colouring, quiet_spectrum, tempered

_PAIRS = 7  # of cells
FRAME = 2 * CELL * _PAIRS  # samples that have one level

Reader = Callable[[int, int], F32]  # of the working signal, from a start to an end


class Background:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._piece = layout, layout.samples(layout.parameters.noise_piece_s)
        self._pieces: dict[int, tuple[int, Spectrum]] = {}  # by number: its samples and its spectrum
        self._whiteners: dict[int, Whitener] = {}
        self._first_frame, self._levels = 0, np.ones(1)
        self._colours = np.zeros(1), np.ones(1)  # the middle of each piece, and its `colouring`
        self.spectrum: Spectrum | None = None  # that the filter was made for
        self.least_level = 1.0
        self.outages: list[Outage] = []

    def leads_off(self, times: F64 | I64) -> I64:
        off = np.zeros(len(times), np.int64)
        for outage in self.outages:
            off[(times >= outage.start) & (times < outage.end)] |= 1 << outage.channel
        return off

    def live(self, off: int | I64) -> Mask:
        """For each channel, whether its lead is on."""
        return (np.asarray(off)[..., None] >> np.arange(self._layout.channels)) & 1 == 0

    def stretches(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        """The start and end of each part in which the same leads are off, and those leads."""
        edges = {int(np.ceil(edge)) for outage in self.outages for edge in outage[1:] if start < edge < end}
        for low, high in itertools.pairwise(sorted({start, end} | edges) if end > start else ()):
            yield low, high, int(self.leads_off(np.array([low]))[0])

    def whitener(self, off: int = 0) -> Whitener:
        assert self.spectrum is not None
        if off not in self._whiteners:
            self._whiteners[off] = Whitener(self.spectrum, self.live(off), self._layout)
        return self._whiteners[off]

    def whitened(self, read: Reader, start: int, end: int) -> F32:
        if self.spectrum is None:
            return np.zeros((end - start, self._layout.channels), np.float32)
        parts = [self.whitener(off).apply(read(low - TAPS, high)) for low, high, off in self.stretches(start, end)]
        return np.concatenate(parts)

    def tune(self, spectrum: Spectrum) -> None:
        self.spectrum, self._whiteners = spectrum, {}

    def hear(self, read: Reader, oldest: int, start: int, end: int) -> bool:
        """Take in the signal from `start` to `end`, and forget that before `oldest`. Says whether the filter is new."""
        first, parameters = start // self._piece, self._layout.parameters
        self._pieces = {k: piece for k, piece in self._pieces.items() if oldest // self._piece <= k < first}
        for k in range(first, end // self._piece + 1):
            signal = read(max(oldest, k * self._piece), max(oldest, min(end, (k + 1) * self._piece)))
            if (spectrum := quiet_spectrum(signal, self._layout, self.spectrum)) is not None:
                self._pieces[k] = len(signal), spectrum
        if not self._pieces:
            return False
        lengths, spectra = map(np.array, zip(*self._pieces.values(), strict=True))
        # All the new signal is to be matched with it. A mean is ruled by the loudest part, which needs it most.
        new_pieces = sum(k >= first for k in self._pieces)
        recent = slice(-max(new_pieces, round(parameters.noise_memory_s / parameters.noise_piece_s)), None)
        wanted = tempered(np.average(spectra[recent], 0, lengths[recent]), self._layout)
        if new := self.spectrum is None or change_of_shape(self.spectrum, wanted) > parameters.retune:
            self.tune(wanted)
        # The filter leaves the background at rest a narrow band. A template made of that would meet its whole power.
        rest = self.whitener().whitened(spectra[np.einsum("pfcc->pfc", spectra).real.sum(axis=(1, 2)).argmin()])
        power = np.sum(np.abs(rest) ** 2) / np.einsum("fcc->", rest).real
        self.least_level = parameters.least_level * float(power)
        assert self.spectrum is not None
        middles = (np.array(list(self._pieces)) + 0.5) * self._piece
        colours = colouring(self.spectrum, tempered(spectra, self._layout))
        self._colours = middles, colours / colours.min()  # the least is what the spectra's own noise gives
        return new

    def measure(self, residual: Tape, end: int) -> None:
        """Take the levels from what the units leave of the signal, up to `end`."""
        first, last, channels = -(-residual.start // FRAME), end // FRAME, self._layout.channels
        if last <= first:
            return
        energies = pair_energies(residual.view(first * FRAME, last * FRAME).ravel(), channels).reshape(-1, _PAIRS)
        live = self.live(self.leads_off(FRAME * (np.arange(first, last) + 0.5))).sum(axis=1).clip(1)
        levels = np.sort(energies)[:, _PAIRS // 2] / (2 * CELL * live - 2)  # the median of chi-squared, about
        heard = np.flatnonzero(levels > self.least_level / 1000)  # a gap must not make its edges seem quiet
        if len(heard):
            width = self._layout.samples(self._layout.parameters.level_s) // FRAME | 1
            # An effort starts somewhere within a frame, so each takes the louder of its neighbours.
            smooth = maximum_filter1d(median_filter(levels[heard], min(width, len(heard))), 3)
            colours = self.colouring_at(FRAME * np.arange(first, last))
            self._first_frame, self._levels = first, np.interp(np.arange(len(levels)), heard, smooth) * colours

    def colouring_at(self, times: F64 | I64) -> F64:
        return np.interp(times, *self._colours)

    def level_at(self, times: F64 | I64) -> F64:
        frames = (times // FRAME).astype(np.int64) - self._first_frame
        return np.maximum(self._levels.take(frames, mode="clip"), self.least_level)
