"""The background as a vector autoregression, and the filter that whitens it across time and channels.

Stashuk (1999, 2.2.1) sharpens MUAPs with a fixed difference filter. This one is fitted, and on needle signal is close
to a second difference. After it, distances between shapes are in units of noise, whatever the gain or the electrode.
A *spectrum* here is a cross-spectral matrix for each frequency.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._kernels.filters import mix_and_filter
from ...arrays import F32, F64, Mask, middle_row
from ..layout import Layout

Spectrum = NDArray[np.complexfloating]

TAPS = 16  # of the filter, whatever its order
_FRAME, _FRAMES = 64, 160  # samples; and the most frames of a piece that are looked at
BINS = _FRAME // 2 + 1
_BAND = int(0.35 * _FRAME)  # bins; the resampler rolls off above them
_WINDOW = np.hanning(_FRAME + 2)[1:-1, None].astype(np.float32)
_EMPHASIS = 0.9  # of a first difference, so that low frequencies do not leak upward
_EMPHASIS_GAIN = np.abs(1 - _EMPHASIS * np.exp(-2j * np.pi * np.fft.rfftfreq(_FRAME))) ** 2


def _diagonal(spectrum: Spectrum) -> Spectrum:
    return np.einsum("...cc->...c", spectrum)  # a view that can be written to


def quiet_spectrum(signal: F32, layout: Layout, earlier: Spectrum | None) -> Spectrum | None:
    """Of the quieter frames of a piece. None if it has too little signal. A dead lead keeps its `earlier` power."""
    starts = np.arange(0, len(signal) - 1 - _FRAME, max(_FRAME // 2, len(signal) // _FRAMES))
    frames = signal.take(starts[:, None] + np.arange(_FRAME + 1), axis=0)
    frames = frames[:, 1:] - np.float32(_EMPHASIS) * frames[:, :-1]
    ends = np.abs(frames[:, [0, _FRAME // 2, -1]])
    present = (ends > np.finfo(np.float32).eps ** 1.5 * ends.max(initial=0)).all(axis=1)
    live = 2 * present.sum(axis=0) > present.sum(axis=0).max(initial=0)
    frames = frames[present[:, live].all(axis=1)]  # a gap is no baseline
    if not live.any() or len(frames) < TAPS:
        return None
    bins = np.fft.rfft(frames * _WINDOW * live, axis=1).astype(complex) / np.sqrt(np.sum(_WINDOW**2))
    power = (bins.real**2 + bins.imag**2)[:, :, live]
    loudness = (power / (middle_row(power) + np.finfo(float).tiny))[:, :_BAND].mean(axis=(1, 2))
    quiet = bins[np.argsort(loudness)[: int(layout.parameters.quiet_share * len(frames))]].transpose(1, 2, 0)
    spectrum = quiet @ quiet.conj().transpose(0, 2, 1) / quiet.shape[2]
    own = _diagonal(spectrum)
    own[:, live] = np.maximum(own[:, live].real, layout.noise_floor * power.mean(axis=0))
    spectrum /= _EMPHASIS_GAIN[:, None, None]
    own[:, ~live] = own[:, live].mean(axis=1, keepdims=True) if earlier is None else _diagonal(earlier)[:, ~live]
    return spectrum


def tempered(spectrum: Spectrum, layout: Layout) -> Spectrum:
    """Flat above the band and below each channel's peak, or the filter would undo those that came before it."""
    spectrum = spectrum.take(np.minimum(np.arange(BINS), _BAND - 1), axis=-3)
    power = np.maximum.accumulate(_diagonal(spectrum).real[..., ::-1, :], axis=-2)[..., ::-1, :]
    power = np.where(power == power[..., :1, :], power, _diagonal(spectrum).real)
    spectrum *= 1 - layout.parameters.incoherent_share
    _diagonal(spectrum)[:] = power
    return spectrum


def colouring(own: Spectrum, others: Spectrum) -> F64:
    """One spectrum's filter leaves others coloured. A template of like colour meets so many times their level."""
    ratios = np.linalg.inv(own) @ others
    mean = np.einsum("pfcc->p", ratios).real / own[..., 0].size
    mean_square = np.einsum("pfcd,pfdc->p", ratios, ratios).real / own[..., 0].size
    return mean_square / mean**2


def change_of_shape(old: Spectrum, new: Spectrum) -> float:
    """The SD of the log ratio of two spectra, over all frequencies and spatial directions."""
    return float(np.log(np.abs(np.linalg.eigvals(np.linalg.solve(old, new)))).std())


class Whitener:
    """For the channels that are `live`. The others are ignored, and come out as zero."""

    def __init__(self, spectrum: Spectrum, live: Mask, layout: Layout) -> None:
        self._live, self._length = live, layout.length
        order, count, both = layout.parameters.noise_order, int(live.sum()), np.ix_(np.ones(TAPS, bool), live, live)
        # The Yule-Walker equations, from the covariance at each lag.
        covariances, lags = np.fft.irfft(spectrum[:, live][:, :, live], axis=0), np.arange(order + 1)
        joint = covariances[lags - lags[:, None]].transpose(0, 2, 1, 3).reshape(len(lags) * count, len(lags) * count)
        prediction = np.linalg.solve(joint[count:, count:], joint[count:, :count]).T
        variances, directions = np.linalg.eigh(joint[:count, :count] - prediction @ joint[count:, :count])
        taps = directions / np.sqrt(variances) @ directions.T @ np.hstack([np.eye(count), -prediction])
        taps = taps.reshape(count, order + 1, count).transpose(1, 0, 2)
        self.taps = np.zeros((TAPS, len(live), len(live)))  # by delay, output and input
        self.taps[both] = np.pad(taps, ((0, TAPS - len(taps)), (0, 0), (0, 0)))
        self._rows = np.ascontiguousarray(self.taps[::-1].transpose(1, 0, 2).reshape(len(live), -1), np.float32)

    def apply(self, signal: F32) -> F32:
        """Filter a stretch whose first TAPS samples are only context, and are left out."""
        return mix_and_filter(np.ascontiguousarray(signal[1:], np.float32).ravel(), self._rows)

    @cached_property
    def _matrix(self) -> np.ndarray:
        """The filter, for a flat window that starts from rest."""
        delays = np.arange(self._length) - np.arange(self._length)[:, None]
        blocks = self.taps[delays % TAPS] * ((delays >= 0) & (delays < TAPS))[:, :, None, None]
        return blocks.transpose(0, 3, 1, 2).reshape(self._length * len(self._live), -1)

    @cached_property
    def _inverse(self) -> np.ndarray:
        dead = np.diag(np.tile(~self._live, self._length))
        return np.linalg.inv(self._matrix + dead) - dead

    def whiten(self, windows: F32) -> F32:
        return (windows.reshape(-1, len(self._matrix)) @ self._matrix).reshape(windows.shape).astype(np.float32)

    def colour(self, windows: F32) -> F32:
        """Undo `whiten`."""
        return (windows.reshape(-1, len(self._matrix)) @ self._inverse).reshape(windows.shape)

    def whitened(self, spectra: Spectrum) -> Spectrum:
        response = np.fft.rfft(self.taps, _FRAME, axis=0)
        return response @ spectra @ response.conj().transpose(0, 2, 1)
