"""Needle or surface: from what the source is and how fast its recurring potentials are, and later from its units."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64
from ..events import Waveform
from ..settings import MIN_NEEDLE_RATE_HZ, Electrode

_FRAME_S = 0.016
_SHARE = 0.85
# Tissue filters surface potentials to below about 310 Hz (Winslow 2008, 4.3.1.4), and their slope to a little more.
# A slow source is more often a surface one, so it needs more to be called a needle.
_NEEDLE_HZ, _SLOW_NEEDLE_HZ, _SLOW_RATE_HZ = 400.0, 560.0, 16_000.0
_LOGGER_HZ = 8_000.0  # several channels at less than this are a logger's
_SURE = 1.3  # the factor by which units must pass the limit to overturn a choice
_LOOKS = 4  # that agree. One event is seen in two, so this takes more than one
_MEMORY = 20  # looks
_SPIKY = 12.0  # the steepest slopes over the usual one; noise gives 3.5
_TAIL_S = 0.004, 0.012  # after an edge, a potential has turned back and a pop has not


class Choice(NamedTuple):
    electrode: Electrode
    reason: str


def _limit_hz(rate_hz: float) -> float:
    return _SLOW_NEEDLE_HZ if rate_hz < _SLOW_RATE_HZ else _NEEDLE_HZ


def _slope_spectra(signal: F32, starts: np.ndarray, rate_hz: float) -> tuple[F64, F64]:
    """Frequencies, and the power of the slope in a frame from each start."""
    length = round(_FRAME_S * rate_hz)
    frames = np.diff(signal, axis=0)[starts[:, None] + np.arange(length)]
    hz = np.fft.rfftfreq(length, 1 / rate_hz)
    power = (np.abs(np.fft.rfft(frames * np.hanning(length)[:, None], axis=1)) ** 2).sum(axis=2)
    return hz[hz < 3000], power[:, hz < 3000]


def _edge_hz(hz: F64, excess: F64) -> float:
    """Below it lies most of the excess."""
    total = np.cumsum(np.maximum(excess, 0))
    return float(hz[np.searchsorted(total, _SHARE * total[-1])])


def _is_one_pop(signal: F32, rate_hz: float) -> bool:
    """Whether the steepest edge stands alone, and is a step that only dies away."""
    slopes, (soon, late) = np.abs(np.diff(signal, axis=0)), (round(s * rate_hz) for s in _TAIL_S)
    at, channel = np.unravel_index(slopes.argmax(), slopes.shape)
    wave, steepest = signal[:, channel], slopes.max()
    slopes[max(0, at - soon) : at + soon] = 0
    if slopes.max() > 0.5 * steepest or not late <= at < len(wave) - late:
        return False
    around = wave[at - late : at + late] - wave[at - late]
    around = around / around[np.abs(around).argmax()]
    return bool(np.abs(around[: late - soon // 2]).max() < 0.2 < around[late + soon :].min())


def slope_frequency(signal: F32, rate_hz: float) -> float | None:
    """Below it lies most of the slope of what stands above the baseline. None if nothing does."""
    length = round(_FRAME_S * rate_hz)
    starts = np.arange(0, len(signal) - 1 - length, length // 2)
    if len(starts) < 20 or _is_one_pop(signal, rate_hz):
        return None
    hz, power = _slope_spectra(signal, starts, rate_hz)
    usual = np.median(power, axis=0) + 1e-9 * power.mean() + 1e-30
    loud = power[np.argsort((power / usual).sum(axis=1))[-len(starts) // 10 :]].mean(axis=0)
    if (loud > 8 * usual).sum() >= 2:
        return _edge_hz(hz, loud - 4 * usual)
    # In a cramp every frame holds a potential. They still stand above the samples between them, as noise does not.
    between, peaks = np.quantile(np.abs(np.diff(signal, axis=0)), (0.5, 0.98))
    return _edge_hz(hz, usual) if peaks > _SPIKY * between > 0 else None


def template_frequency(template: Waveform) -> float | None:
    """The same of a unit's mean potential. Its first frame shows the noise, whose chance peaks would seem sharp."""
    middle = round((-template.start_ms / 1000 - _FRAME_S / 2) * template.rate_hz)
    hz, (noise, potential) = _slope_spectra(template.samples, np.array([0, middle]), template.rate_hz)
    excess = potential - 3 * np.convolve(noise, np.ones(3) / 3, "same")
    return _edge_hz(hz, excess) if excess.sum() > 0 else None


def by_source(rate_hz: float, channels: int) -> Choice | None:
    if rate_hz < MIN_NEEDLE_RATE_HZ:
        return Choice("surface", f"{rate_hz:g} Hz is too slow for a needle")
    if channels >= 2 and rate_hz < _LOGGER_HZ:
        return Choice("surface", f"a needle is seldom recorded on {channels} channels at {rate_hz:g} Hz")
    return None


def by_units(chosen: Electrode, templates: list[Waveform], rate_hz: float) -> Electrode | None:
    """What the valid units say, if anything. One sharp unit proves a needle; slow ones may only be far from it."""
    speeds = np.array([hz for hz in map(template_frequency, templates) if hz]) / _limit_hz(rate_hz)
    if chosen == "surface":
        return "needle" if 2 * np.count_nonzero(speeds > _SURE) > len(speeds) else None
    if (speeds > 1).any():
        return "needle"
    return "surface" if len(speeds) >= 2 and np.median(speeds) < 1 / _SURE else None


class ElectrodeGuess:
    """Several looks must agree. Only a source as fast as a clinical machine is a needle at the first sharp one."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._sharp: deque[bool] = deque(maxlen=_MEMORY)
        self._slow_looks = 0

    def look(self, signal: F32) -> Choice | None:
        hz = slope_frequency(signal, self._rate_hz)
        self._sharp.append(hz is not None and hz > _limit_hz(self._rate_hz))
        self._slow_looks += hz is not None and not self._sharp[-1]
        if sum(self._sharp) >= (_LOOKS if self._rate_hz < _SLOW_RATE_HZ else 1):
            return Choice("needle", "its potentials are sharp")
        if self._slow_looks >= _LOOKS + 2 * sum(self._sharp):
            return Choice("surface", "its potentials are slow")
        return None
