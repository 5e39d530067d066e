"""A mobile phone's buzz, found by its pitch and subtracted.

A GSM phone sends a burst in each frame of 4.615 ms, but for every 26th. So its buzz repeats every 120 ms, as nothing
alive does, and the median of the signal at whole numbers of that period is the buzz alone.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import F32, Tape, middle_row, runs
from ..preprocessing.resample import cut_windows
from ..sampling import Sampling
from .spectra import power_spectrum

_PERIOD_S, _FRAMES = 0.12, 26
PITCH_HZ = _FRAMES / _PERIOD_S
_CLOCK_ERROR = 0.015  # of the source's sampling rate
_CHUNK_S = 0.5
_REACH = 6  # periods to either side
_EDGE_S, _ONE_SIDED = 0.02, 2.0  # to which its ends are found; and how much less a guess from one side must leave
_STANDS_OUT = 12.0  # times the power of the frequencies around it, at two of its first three harmonics
_HARMONICS, _AROUND_HZ = np.array([1, 2, 3]), 40.0
_RESOLVING = 2**17  # samples that a spectrum is padded to, to find the pitch to 0.01%


def _buzzes(chunks: F32, rate_hz: float) -> np.ndarray:
    """Of each of some chunks, shaped (chunks, samples, channels)."""
    hz, power = power_spectrum(chunks * np.hanning(chunks.shape[1]).astype(np.float32)[:, None], rate_hz)
    lines = np.zeros(len(chunks))
    for line_hz in PITCH_HZ * _HARMONICS[rate_hz / 2 > PITCH_HZ * _HARMONICS]:
        line = power[:, np.abs(hz / line_hz - 1) < _CLOCK_ERROR].max(axis=1)
        lines += line > _STANDS_OUT * np.median(power[:, np.abs(hz - line_hz) < _AROUND_HZ], axis=1)
    return lines >= 2  # an effort can hide the lowest


def _period(signal: F32, rate_hz: float) -> float:
    """In samples, from the exact pitch."""
    padded = np.zeros((max(len(signal), _RESOLVING), signal.shape[1]), np.float32)
    padded[: len(signal)] = signal * np.hanning(len(signal))[:, None]
    hz, power = power_spectrum(padded, rate_hz)
    near = np.abs(hz / PITCH_HZ - 1) < _CLOCK_ERROR
    return _FRAMES * rate_hz / hz[near][power[near].argmax()]


def _buzz_in(copies: F32, width: int) -> F32:
    """In the middle one of some copies, a period apart. Near its start or end only those to one side are like it."""
    own = copies[_REACH]
    guesses = np.array([middle_row(copies), middle_row(copies[: _REACH + 1]), middle_row(copies[_REACH:]), 0 * own])
    slopes = np.gradient(own - guesses, axis=1)  # a heartbeat has little, and so does not sway the choice
    left = uniform_filter1d((slopes**2).sum(axis=2), width, axis=1)
    left[1:] *= _ONE_SIDED
    return guesses[left.argmin(axis=0), np.arange(len(own))]


class BuzzRemover:
    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._chunk = sampling.samples(_CHUNK_S)
        self._open: tuple[int, int] | None = None  # a buzz that may go on
        self.done = 0  # the signal is clean up to here

    def subtract(self, raw: Tape, tape: Tape, last: bool) -> list[tuple[int, int]]:
        """Take it out of `tape`, which began as a copy of `raw`. Returns the span of each buzz that is over."""
        chunk, rate_hz = self._chunk, self._sampling.rate_hz
        start, end = self.done, -(-raw.end // chunk) * chunk if last else (raw.end // chunk - 2) * chunk
        if end <= start:
            return []
        heard = _buzzes(raw.read(start - chunk, end + chunk).reshape(-1, chunk, self._sampling.channels), rate_hz)
        over = []
        # It begins and ends in chunks where it is too brief to be heard.
        for low, high in (start + chunk * runs(heard[:-2] | heard[1:-1] | heard[2:])).tolist():
            high = min(high, raw.end)
            period = _period(raw.read(low - chunk, high + chunk), rate_hz)
            copies = cut_windows(raw.samples, low - raw.start + period * np.arange(-_REACH, _REACH + 1), high - low)
            tape.samples[low - tape.start : high - tape.start] -= _buzz_in(copies, self._sampling.samples(_EDGE_S))
            if self._open and self._open[1] < low:
                over.append(self._open)
                self._open = None
            self._open = (self._open[0] if self._open else low, high)
        if self._open and (last or self._open[1] < end):
            over.append(self._open)
            self._open = None
        self.done = min(end, raw.end)
        return over
