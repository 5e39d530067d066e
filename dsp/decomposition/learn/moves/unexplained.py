"""The potentials that the known units do not explain, and which of them are alike."""

import math

import numpy as np

from ....arrays import F32, F64, I64, median
from ....kernels import inner_kernel, kernel, variable
from ....lanes import LANES, above, copy_run, distance, dot, load, splat, store
from ....linear import add_rows, distances, least_at
from ....pointers import Pointer, at
from ...classify.model import NO_UNIT, PHASES
from ..averaging import mean_and_support
from ..delays import PHASE_TAPS, REACH
from ..site import Site

MIN_MEMBERS = 4  # potentials; fewer are alike by chance too often
_MAX_MEMBERS = 40
_PEAKS = 600  # this bounds the work
_PEAK_POWER, _PEAK_ENERGY = 10.0, 50.4  # of a sample and of two cells, over the background's variance
_REMAINDER = 0.1  # of a potential's energy: what is left of a large, well explained one is no new unit
# Cores to either side. The spike alone finds a unit in a crowd; the wide view tells apart units with like fibres.
_VIEWS = (1.7, 4.1)
_WIDER_GAIN = 1.15  # times the shared energy, which the wide view must find to be preferred
_NEIGHBOURS, _MEMBERS = 2.0, 2.5  # times the squared distance of the closest few: from one seed, and from a mean


@inner_kernel
def _power(signal: F32, t: int) -> float:
    return signal[t, 0] ** 2 + (signal[t, 1] ** 2 if signal.shape[1] > 1 else 0)


@inner_kernel
def _energy_at(signal: F32, t: int) -> float:
    """Of the two cells around a sample."""
    first = t * signal.shape[1] - LANES
    return dot(signal, first, signal, first, 2 * LANES)


@kernel
def _find_peaks(signal: F32, whole: F32, start: int, end: int, reach: int, levels: F64, frame: int) -> tuple[I64, F64]:
    """Samples that are the largest within `reach`, and the energy around each over its background's variance.

    `levels` has that variance for each `frame` of samples.
    """
    channels, count, t = signal.shape[1], 0, start
    peaks, energies = np.empty(len(signal) // reach + 1, np.int64), np.empty(len(signal) // reach + 1)
    level, frame_end = 0.0, 0
    while t < end:
        if t >= frame_end:
            level, frame_end = levels[t // frame], (t // frame + 1) * frame
        cell = load(signal, t * channels)
        if not above(cell * cell, splat(_PEAK_POWER * level / channels)):
            t += LANES // channels
            continue
        power = _power(signal, t)
        if power > _PEAK_POWER * level:
            energy = _energy_at(signal, t)
            top = energy > max(_PEAK_ENERGY * level, _REMAINDER * _energy_at(whole, t))
            k = t - reach
            while top and k <= t + reach:
                top, k = power >= _power(signal, k), k + 1
            if top:
                peaks[count], energies[count], count, t = t, energy / level, count + 1, t + reach
        t += 1
    return peaks[:count], energies[:count]


@kernel
def _energies_at(signal: F32, peaks: I64) -> F64:
    energies = np.empty(len(peaks))
    for k in range(len(peaks)):
        energies[k] = _energy_at(signal, peaks[k])
    return energies


@inner_kernel
def _slide_distances(signal: F32, first: int, probe: Pointer, size: int, out: F32) -> None:
    for k in range(0, len(out), LANES):
        store(out, k, distances(probe, at(signal, (first + k) * signal.shape[1]), signal.shape[1], size))


@inner_kernel
def _rank(nearest: F64, anchors: F64, count: int, apart: float, anchor: float, same: int) -> int:
    """Put a place among the `count` nearest, unless its potential is there with a better one. Returns their count."""
    wanted, k = len(nearest) - 1, count
    for j in range(count):
        if abs(anchors[j] - anchor) < same:
            k = j
    if apart >= nearest[k]:
        return count
    count += k == count and count < wanted
    while k > 0 and nearest[k - 1] > apart:
        nearest[k], anchors[k], k = nearest[k - 1], anchors[k - 1], k - 1
    nearest[k], anchors[k], nearest[wanted] = apart, anchor, np.inf
    return count


@kernel
def _nearest(signal: F32, peaks: I64, shape: F32, low: int, high: int, wanted: int, taps: F32) -> tuple[F64, F64]:
    """The places most like a part of a window, nearest first and one from any one potential: distances and anchors."""
    (length, channels), half = shape.shape, len(shape) // 2
    size, margin = (high - low) * channels, (REACH + LANES) * channels
    source, probes = np.zeros(shape.size + 2 * margin + LANES, np.float32), np.zeros((2 * PHASES, size), np.float32)
    copy_run(source, margin, shape, 0, length * channels)
    for step in range(2 * PHASES):  # delays from -1 on
        there = at(source, margin + (low - REACH + 1 - step // PHASES) * channels)
        add_rows(at(probes, step * size), there, channels, at(taps, step % PHASES * taps.shape[1]), taps.shape[1], size)
    undelayed, coarse, fine = at(probes, PHASES * size), np.zeros(2 * LANES, np.float32), np.zeros(LANES, np.float32)
    slack = math.sqrt(distance(undelayed, 0, undelayed, 2 * size, size))  # the most that a finer lag can take off
    nearest, anchors, count, limit = np.full(wanted + 1, np.inf), np.zeros(wanted + 1), variable(0), np.inf
    for peak in peaks:
        first = peak - half + low - LANES
        _slide_distances(signal, first, undelayed, size, coarse)
        if not (above(splat(limit), load(coarse, 0)) or above(splat(limit), load(coarse, LANES))):
            continue
        best = least_at(coarse)
        store(fine, 0, distances(at(signal, (first + best) * channels), at(probes, 0), size, size))
        step = least_at(fine)
        count = _rank(nearest, anchors, count, fine[step], peak - LANES + best + step / PHASES - 1, half)
        limit = (math.sqrt(nearest[wanted - 1]) + slack) ** 2
    return nearest[:count], anchors[:count]


class Unexplained:
    def __init__(self, site: Site) -> None:
        self._site, self._layout, layout = site, site.layout, site.layout
        spikes = site.spikes
        self.fitted = spikes.compress(~spikes["explained"] & (spikes["form"] != NO_UNIT))  # but badly
        self._paid = np.append(0, np.cumsum(self.fitted["cost"] - self.fitted["timing"], dtype=float))
        self.signal = site.explanation.restored(self.fitted)
        self._origin = origin = site.explanation.residual.start
        edge = layout.half + layout.core + 2 * LANES
        start, end = max(edge, site.start - origin), min(len(self.signal) - edge, site.end - origin)
        whole = site.explanation.whole.samples
        peaks, energies = _find_peaks(self.signal, whole, start, end, layout.core, *site.explanation.levels())
        wanting = self._shortfall(peaks) > _PEAK_ENERGY
        peaks, energies = peaks[wanting], energies[wanting]
        if len(peaks) > _PEAKS:
            age = (end - peaks) / layout.samples(layout.preset.noise_s)
            kept = np.sort(np.argsort(-energies / (1 + age) ** 2)[:_PEAKS])
            peaks, energies = peaks[kept], energies[kept]
        self.peaks, self.energies = peaks + origin, energies

    def paid_near(self, anchors: F64 | I64, near: tuple[float, float]) -> F64:
        """What the badly fitted discharges near each anchor pay now for their shapes and times."""
        first, last = (self.fitted["anchor"].searchsorted(anchors + edge) for edge in near)
        return self._paid[last] - self._paid[first]

    def _shortfall(self, peaks: I64) -> F64:
        """The energy that the present verdicts leave at each peak, and what they pay there, on the same scale.

        A doublet is out of rhythm and so not `explained`, but a new unit could do no better by it. Such discharges are
        very alike, and would take the turn of a rare unit for hours.
        """
        explanation, core, times = self._site.explanation, self._layout.core, peaks + self._origin
        left = _energies_at(explanation.residual.samples, peaks) / explanation.background.at(times)
        return left + 2 * self.paid_near(times, (-core, core))

    def like(self, shape: F32, low: int, high: int, wanted: int) -> tuple[F64, F64]:
        """Distances from a part of a window, and anchors."""
        distances, anchors = _nearest(self.signal, self.peaks - self._origin, shape, low, high, wanted, PHASE_TAPS)
        return distances, anchors + self._origin

    def neighbours(self, seed: int) -> tuple[float, F64]:
        """How loosely a seed's nearest neighbours gather round it, and their anchors."""
        layout, best, most = self._layout, (np.inf, np.zeros(0)), 0.0
        shape = self.signal[seed - self._origin - layout.half : seed - self._origin + layout.half]
        for reach in sorted({int(min(LANES * (n * layout.core // LANES), layout.half)) for n in _VIEWS}):
            distances, anchors = self.like(shape, layout.half - reach, layout.half + reach, MIN_MEMBERS + 1)
            if len(anchors) < MIN_MEMBERS:
                continue
            part = shape[layout.half - reach : layout.half + reach]
            energy, closest = float(np.vdot(part, part)), distances[1:MIN_MEMBERS].tolist()  # the first is the seed
            apart = sum(closest) / len(closest)
            if (shared := energy - apart / 2) > most:
                best, most = (apart / energy, anchors[distances <= _NEIGHBOURS * closest[-1]]), _WIDER_GAIN * shared
        return best

    def cluster(self, anchors: F64) -> tuple[F64, tuple[int, int]]:
        """All that are as like these as they are like each other, anchored on their largest peak; and their extent."""
        layout = self._layout
        windows = self._site.explanation.windows(anchors, self.fitted[:0], signal=self.signal)
        levels = self._site.explanation.background.at(anchors)
        mean, (low, high, _) = mean_and_support(windows, 1 / levels, median(levels), layout)
        distances, anchors = self.like(mean, low, high, _MAX_MEMBERS)
        shift = int(np.abs(mean).max(axis=1).argmax()) - layout.half
        kept = distances <= _MEMBERS * distances[:MIN_MEMBERS].max(initial=0)
        return np.sort(anchors[kept]) + shift, (low - layout.half - shift, high - layout.half - shift)
