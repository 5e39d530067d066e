"""The steep edges of a signal, and the timing of one pulse against another. Positions are in samples."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import F32, F64, I64, Tape, median
from ..preprocessing.resample import HALF_TAPS, cut_windows

PULSE_S = 0.0015  # a stimulus and its ringing are over within this
_SLOPE_S = 0.0001  # over which a slope is taken
_STEEP = 10.0  # times the median slope, which is 6.7 SD of noise
_LEADING = 0.35  # of a pulse's steepest slope: the first edge that has as much is its leading one
_FINE = 16  # points a sample, at which that edge is placed


class Edges(NamedTuple):
    at: I64
    slopes: F64  # with their signs


class Match(NamedTuple):
    at: float
    likeness: float  # the correlation of the slopes
    variance: float  # of `at`, from what does not fit


def slope_step(rate_hz: float) -> int:
    return max(1, round(_SLOPE_S * rate_hz))


def pulse_reach(rate_hz: float) -> int:
    return max(2, round(PULSE_S * rate_hz))


def steep_edges(tape: Tape, start: int, end: int, rate_hz: float) -> Edges:
    """Those that are the steepest of their sign within a pulse's length."""
    step, reach = slope_step(rate_hz), pulse_reach(rate_hz)
    first = max(tape.start, start - reach)
    wave = tape.view(first, min(tape.end, end + reach + step))[:, 0]
    slopes = np.nan_to_num(wave[step:] - wave[:-step], copy=False)
    sizes = np.abs(slopes)
    steep = np.flatnonzero(sizes > _STEEP * median(sizes[:: 1 + len(sizes) // 256])) if len(sizes) else []
    if not len(steep):
        return Edges(np.zeros(0, np.int64), np.zeros(0))
    if len(steep) * reach > len(slopes):  # quicker, for many
        rising, falling = (maximum_filter1d(each, 2 * reach + 1)[steep] for each in (slopes, -slopes))
    else:
        around = slopes.take(np.add.outer(steep, np.arange(-reach, reach + 1)), mode="clip")
        rising, falling = around.max(axis=1), -around.min(axis=1)
    at = np.compress(sizes[steep] >= np.where(slopes[steep] > 0, rising, falling), steep)
    at = at[(first + at >= start) & (first + at < end)]
    return Edges(first + at, slopes[at].astype(np.float64))


def window(tape: Tape, start: float, count: int, step: float = 1.0) -> F32:
    """From a fractional position, less its first value. It is NaN if any of it is missing."""
    first = int(start) - HALF_TAPS
    signal = tape.read(first, first + int(count * step) + 2 * HALF_TAPS + 2)
    return cut_windows(signal - signal[HALF_TAPS], np.array([start - first]), count, step)[0, :, 0]


def leading_edge(tape: Tape, near: float, rate_hz: float) -> float:
    """The steepest point of the first edge of the pulse that has an edge at `near`."""
    reach, step = pulse_reach(rate_hz), _FINE * slope_step(rate_hz)
    wave = window(tape, near - reach, _FINE * 2 * reach + step, 1 / _FINE)
    slopes = np.abs(wave[step:] - wave[:-step])
    top = int(np.argmax(slopes > _LEADING * slopes.max()))
    while top + 1 < len(slopes) and slopes[top + 1] >= slopes[top]:
        top += 1
    return near - reach + (top + step / 2) / _FINE


class Pulse:
    """The shape of an artefact or a trigger around its leading edge. Its size may change, as the stimulus is raised."""

    def __init__(self, tape: Tape, at: float, rate_hz: float) -> None:
        self._tape, self._step, self._reach = tape, slope_step(rate_hz), pulse_reach(rate_hz)
        self._before = self._reach // 2
        self._shape = self._slopes(at)
        self._change = self._derivative()

    def _slopes(self, at: float) -> F64:
        """Slopes, in which the slow potentials beneath a pulse hardly show."""
        wave = window(self._tape, at - self._before, self._before + self._reach + self._step).astype(np.float64)
        return wave[self._step :] - wave[: -self._step]

    def match(self, near: float) -> Match:
        """By Gauss and Newton, from a start that lies on the same edge."""
        shape, at = self._shape, near
        change, misfit = self._change, shape
        for _ in range(5):
            seen = self._slopes(at)
            size = seen @ shape / (shape @ shape + 1e-30)
            if not size > 0:
                return Match(near, 0.0, np.inf)
            misfit = seen / size - shape
            at -= float(np.clip(misfit @ change / (change @ change + 1e-30), -self._step, self._step))
        likeness = shape @ shape / np.sqrt((shape @ shape) * ((shape + misfit) ** 2).sum())
        return Match(at, float(likeness), float(np.mean(misfit**2) / (change @ change + 1e-30)))

    def _derivative(self) -> F64:
        """By Fourier, since a pulse of two samples is too sharp for differences."""
        size = 2 * len(self._shape)
        turned = np.fft.rfft(self._shape, size) * 2j * np.pi * np.fft.rfftfreq(size)
        return np.fft.irfft(turned, size)[: len(self._shape)]
