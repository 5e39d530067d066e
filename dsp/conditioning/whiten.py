"""The difference filter, fitted to the signal.

Stashuk (1999, 2.2.1) sharpens potentials with a fixed difference filter. This one is the
minimum-phase filter that makes the quiet baseline white with unit variance. On needle signals it
is close to a second difference. After it, distances between shapes are in units of noise, whatever
the gain, electrode or amplifier.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64, middle_row
from ..kernels import live_kernel
from ..lanes import LANES, copy_run, load, load_pair, splat, store
from ..pointers import at

TAPS = 24
_FRAME = 64
BINS = _FRAME // 2 + 1  # of a spectrum
_BAND_EDGE = 0.35  # cycles a sample; the resampler rolls off above it
_QUIET_SHARE = 0.4
_WINDOW = np.hanning(_FRAME + 2)[1:-1, None].astype(np.float32)
_DIFFERENCE = np.abs(1 - 0.9 * np.exp(-2j * np.pi * np.fft.rfftfreq(_FRAME)))[:, None] ** 2


@live_kernel
def _convolve(context: F32, block: F32, taps: F32) -> F32:
    """`context` holds the TAPS samples before the block, and moves on past it."""
    (count, channels), size = block.shape, block.size
    joined = np.zeros(context.size + size + 4 * LANES, np.float32)
    out = np.empty((count + 4 * LANES, channels), np.float32)
    copy_run(joined, 0, context, 0, context.size)
    source, target = at(block, 0), at(joined, context.size)
    for k in range(size):
        target[k] = source[k]
    for k in range(0, size, 2 * LANES):
        a = b = splat(0)
        for tap in range(TAPS):
            weights, j = splat(taps[tap, 0]) if channels == 1 else load_pair(taps, 2 * tap), k - tap * channels
            a, b = a + weights * load(target, j), b + weights * load(target, j + LANES)
        store(out, k, a)
        store(out, k + LANES, b)
    copy_run(context, 0, joined, size, context.size)
    return out[:count]


def quiet_spectrum(signal: F32, floor: float) -> F64 | None:
    """Log power of the quietest frames, shaped (bins, channels). None if there is too little signal.

    It is at least `floor` times the power of the whole signal.
    """
    starts = np.arange(0, len(signal) - 1 - _FRAME, max(_FRAME // 2, (len(signal) - 1) // 300))
    frames = signal.take(starts[:, None] + np.arange(_FRAME + 1), axis=0)
    frames = frames[:, 1:] - np.float32(0.9) * frames[:, :-1]  # so that low frequencies do not leak upward
    size = np.abs(frames).transpose(2, 0, 1).copy()
    present = size > 1e-9 * size.max(initial=0)
    heard = present.any(axis=(1, 2))
    # A gap is no baseline, nor is a lead that is off for a part of the time.
    frames = frames[present.any(axis=0).all(axis=1) & present[heard].any(axis=2).all(axis=0)]
    if len(frames) < 16:
        return None
    power = np.abs(np.fft.rfft(frames * _WINDOW, axis=1)).astype(np.float64) ** 2 / np.sum(_WINDOW**2)
    typical = middle_row(power) + 1e-12 * power.mean()
    loudness = (power / typical)[:, : int(_BAND_EDGE * _FRAME)].mean(axis=(1, 2))
    quiet = power[np.argsort(loudness)[: int(_QUIET_SHARE * len(frames))]].mean(axis=0)
    quiet[:, ~heard] = quiet[:, heard][:, :1]  # the best guess for a lead that is off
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
        return _convolve(signal[:TAPS].copy(), np.ascontiguousarray(signal[TAPS:], np.float32), self.taps)

    def continued(self, context: F32, block: F32) -> F32:
        """Filter the next block of a stream. `context` holds its last TAPS samples, and is brought up to date."""
        return _convolve(context, block, self.taps)

    def conversion(self, old: "Whitener", length: int) -> F32:
        """The matrix that turns rows of `length` interleaved samples from `old`'s whitening to this one's."""
        ratio = np.fft.rfft(self.taps, 2 * length, axis=0) / np.fft.rfft(old.taps, 2 * length, axis=0)
        response, channels = np.fft.irfft(ratio, axis=0), self.taps.shape[1]
        response[np.abs(response) < 1e-9] = 0  # products of such numbers would be denormal, and slow
        matrix = np.zeros((length * channels, length * channels), np.float32)
        for c in range(channels):
            matrix[c::channels, c::channels] = response[np.arange(length) - np.arange(length)[:, None], c]
        return matrix
