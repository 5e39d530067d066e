"""The difference filter, fitted to the signal.

Stashuk (1999, 2.2.1) sharpens potentials with a fixed difference filter. This one is the
minimum-phase filter that makes the quiet baseline white with unit variance. On needle signals it
is close to a second difference. After it, distances between shapes are in units of noise, whatever
the gain, electrode or amplifier.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64
from ..kernels import kernel

TAPS = 24
_FRAME = 64
_BAND_EDGE = 0.35  # cycles a sample; the resampler rolls off above it
_QUIET_SHARE = 0.4
_WINDOW = np.hanning(_FRAME + 2)[1:-1, None].astype(np.float32)
_DIFFERENCE = np.abs(1 - 0.9 * np.exp(-2j * np.pi * np.fft.rfftfreq(_FRAME)))[:, None] ** 2


@kernel
def _convolve(signal: F32, taps: F32) -> F32:
    channels = signal.shape[1]
    out = np.zeros((channels, len(signal)), np.float32)
    for c in range(channels):
        x = signal[:, c].copy()
        for k in range(min(len(taps), len(x))):
            tap, source, target = taps[k, c], x[: len(x) - k], out[c, k:]
            for i in range(len(source)):
                target[i] += tap * source[i]
    return np.ascontiguousarray(out.T)


def quiet_spectrum(signal: F32, floor: float) -> F64 | None:
    """Log power of the quietest frames, shaped (bins, channels). None if there is too little signal.

    It is at least `floor` times the power of the whole signal.
    """
    starts = np.arange(0, len(signal) - 1 - _FRAME, max(_FRAME // 2, (len(signal) - 1) // 300))
    frames = signal.take(starts[:, None] + np.arange(_FRAME + 1), axis=0)
    frames = frames[:, 1:] - np.float32(0.9) * frames[:, :-1]  # so that low frequencies do not leak upward
    size = np.maximum.reduce(np.abs(frames).transpose(2, 0, 1).copy())
    frames = frames[(size > 1e-9 * size.max(initial=0)).all(axis=1)]  # gaps are not baseline
    if len(frames) < 16:
        return None
    power = np.abs(np.fft.rfft(frames * _WINDOW, axis=1)).astype(np.float64) ** 2 / np.sum(_WINDOW**2)
    typical = np.sort(power, axis=0)[len(power) // 2] + 1e-12 * power.mean()
    loudness = (power / typical)[:, : int(_BAND_EDGE * _FRAME)].mean(axis=(1, 2))
    quiet = power[np.argsort(loudness)[: int(_QUIET_SHARE * len(frames))]].mean(axis=0)
    quiet = np.maximum(quiet / 0.8, floor * power.mean(axis=(0, 2))[:, None])  # 0.8: bias of the selection
    quiet = quiet / _DIFFERENCE
    quiet[int(_BAND_EDGE * _FRAME) :] = quiet[int(_BAND_EDGE * _FRAME) - 1]
    # Flat below its peak, or the filter would undo the high-pass and lengthen every potential.
    below_peak = np.arange(len(quiet))[:, None] < quiet.argmax(axis=0)
    return np.log(np.where(below_peak, quiet.max(axis=0), quiet))


@dataclass(frozen=True, slots=True)
class Whitener:
    log_power: F64
    taps: F32

    @classmethod
    def fit(cls, log_power: F64) -> "Whitener":
        cepstrum = np.fft.irfft(-log_power / 2, axis=0)[:16]
        cepstrum[1:] *= 2 * np.cos(np.pi * np.arange(1, 16) / 32)[:, None]
        taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum, 128, axis=0)), axis=0)[:TAPS]
        return cls(log_power, np.ascontiguousarray(taps, np.float32))

    def apply(self, signal: F32) -> F32:
        """Filter a stretch whose first TAPS samples are only context, and are left out."""
        return _convolve(signal, self.taps)[TAPS:]

    def convert(self, windows: F32, old: "Whitener") -> F32:
        """Windows (..., samples, channels) that `old` whitened, as this filter would have."""
        length = windows.shape[-2]
        ratio = np.fft.rfft(self.taps, 2 * length, axis=0) / np.fft.rfft(old.taps, 2 * length, axis=0)
        converted = np.fft.irfft(np.fft.rfft(windows, 2 * length, axis=-2) * ratio, axis=-2)
        return np.ascontiguousarray(converted[..., :length, :], np.float32)
