"""Birth: a new unit from potentials that recur and that the known units do not explain."""

import math

import numpy as np

from ...arrays import F32, F64, I64, Records, median
from ...kernels import kernel
from ...lanes import LANES, above, copy_run, distance, dot, load, splat, store
from ...linear import add_rows, distances
from ...pointers import at
from ..classify.model import PHASES
from ..classify.verdict import ACTIVE_ENERGY
from .averaging import mean_and_support
from .death import LUCK, make_room, worth
from .delays import PHASE_TAPS, REACH
from .site import Site
from .template import Template
from .unit import Bank

MIN_MEMBERS = 4
_MAX_MEMBERS = 40
_PEAKS = 600
_SEEDS = 24
_FAINT = 120.0  # energy; once a birth this faint has failed, the next waits for half as much signal again
_BIRTHS, _FAILURES = 8, 4  # a round


@kernel
def _find_peaks(signal: F32, whole: F32, start: int, end: int, reach: int, levels: F64, frame: int) -> tuple[I64, F64]:
    """Samples that are the largest within `reach`, and the energy around each over its background's variance.

    `levels` has that variance for each `frame` of samples.
    What is left of a large, well explained potential is no new unit.
    """
    channels, count, t = signal.shape[1], 0, start
    peaks, energies = np.empty(len(signal) // reach + 1, np.int64), np.empty(len(signal) // reach + 1)
    while t < end:
        cell, level = load(signal, t * channels), levels[t // frame]
        if not above(cell * cell, splat(10 * level / channels)):
            t += LANES // channels
            continue
        size = signal[t, 0] ** 2 + (signal[t, -1] ** 2 if channels > 1 else 0)
        if size > 10 * level:
            first = t * channels - LANES
            energy = dot(signal, first, signal, first, 2 * LANES)
            least = max(1.4 * ACTIVE_ENERGY * level, 0.1 * dot(whole, first, whole, first, 2 * LANES))
            top, k = energy > least, t - reach
            while top and k <= t + reach:
                top, k = size >= signal[k, 0] ** 2 + (signal[k, -1] ** 2 if channels > 1 else 0), k + 1
            if top:
                peaks[count], energies[count], count, t = t, energy / level, count + 1, t + reach
        t += 1
    return peaks[:count], energies[:count]


@kernel
def _nearest(signal: F32, peaks: I64, shape: F32, low: int, high: int, wanted: int, taps: F32) -> tuple[F64, F64]:
    """The places most like a part of a window, nearest first and one from any one potential: distances and anchors."""
    (length, channels), half = shape.shape, len(shape) // 2
    size, margin = (high - low) * channels, (REACH + LANES) * channels
    source, probes = np.zeros(shape.size + 2 * margin + LANES, np.float32), np.zeros(LANES * size, np.float32)
    copy_run(source, margin, shape, 0, length * channels)
    for step in range(2 * PHASES):  # delays from -1 on
        there = at(source, margin + (low - REACH + 1 - step // PHASES) * channels)
        add_rows(at(probes, step * size), there, channels, at(taps, step % PHASES * taps.shape[1]), taps.shape[1], size)
    probe, values = at(probes, PHASES * size), np.zeros(2 * LANES, np.float32)
    slack = math.sqrt(distance(probe, 0, probe, 2 * size, size))  # the most that a finer lag can take off a distance
    nearest, anchors, count, limit = np.full(wanted + 1, np.inf), np.zeros(wanted + 1), 0, np.inf
    for peak in peaks:
        first, least, best = peak - half + low - LANES, np.inf, 0
        for k in range(0, 2 * LANES, LANES):
            store(values, k, distances(probe, at(signal, (first + k) * channels), channels, size))
        if not (above(splat(limit), load(values, 0)) or above(splat(limit), load(values, LANES))):
            continue
        for k in range(2 * LANES):
            if values[k] < least:
                least, best = values[k], k
        store(values, 0, distances(at(signal, (first + best) * channels), at(probes, 0), size, size))
        anchor = whole = float(peak - LANES + best)
        for step in range(2 * PHASES):
            if values[step] <= least:
                least, anchor = values[step], whole + step / PHASES - 1
        k = count
        for j in range(count):
            if abs(anchors[j] - anchor) < half:
                k = j
        if least < nearest[k]:
            count += 1 if k == count and count < wanted else 0
            while k > 0 and nearest[k - 1] > least:
                nearest[k], anchors[k], k = nearest[k - 1], anchors[k - 1], k - 1
            nearest[k], anchors[k] = least, anchor
            nearest[wanted], limit = np.inf, (math.sqrt(nearest[wanted - 1]) + slack) ** 2
    return nearest[:count], anchors[:count]


class _Unexplained:
    """The potentials that a birth can draw on."""

    def __init__(self, site: Site) -> None:
        self._site, self._layout, layout = site, site.layout, site.layout
        self.signal, self.fitted = site.unexplained()
        self._origin = origin = site.explanation.residual.start
        edge = layout.half + layout.core + 2 * LANES
        start, end = max(edge, site.start - origin), min(len(self.signal) - edge, site.end - origin)
        whole = site.explanation.whole.samples
        peaks, energies = _find_peaks(self.signal, whole, start, end, layout.core, *site.explanation.levels())
        if len(peaks) > _PEAKS:
            age = (end - peaks) / layout.samples(layout.preset.noise_s)
            kept = np.sort(np.argsort(-energies / (1 + age) ** 2)[:_PEAKS])
            peaks, energies = peaks[kept], energies[kept]
        self.peaks, self.energies = peaks + origin, energies

    def like(self, shape: F32, low: int, high: int, wanted: int) -> tuple[F64, F64]:
        """Distances from a part of a window, and anchors."""
        distances, anchors = _nearest(self.signal, self.peaks - self._origin, shape, low, high, wanted, PHASE_TAPS)
        return distances, anchors + self._origin

    def neighbours(self, seed: int) -> tuple[float, F64]:
        """How loosely a seed's nearest neighbours gather round it, and their anchors."""
        layout, best, most = self._layout, (np.inf, np.zeros(0)), 0.0
        shape = self.signal[seed - self._origin - layout.half : seed - self._origin + layout.half]
        # The spike alone finds a unit in a crowd. The wide view tells apart units whose fibres look alike.
        for reach in sorted({int(min(LANES * (n * layout.core // LANES), layout.half)) for n in (1.7, 4.1)}):
            distances, anchors = self.like(shape, layout.half - reach, layout.half + reach, MIN_MEMBERS + 1)
            part = shape[layout.half - reach : layout.half + reach]
            energy = float(np.vdot(part, part))
            if (
                len(anchors) >= MIN_MEMBERS
                and (shared := energy - (apart := sum(distances[1:MIN_MEMBERS].tolist()) / (MIN_MEMBERS - 1)) / 2)
                > most
            ):
                best, most = (apart / energy, anchors[distances <= 2 * distances[MIN_MEMBERS - 1]]), 1.15 * shared
        return best

    def cluster(self, anchors: F64) -> tuple[F64, tuple[int, int]]:
        """All that are as like these as they are like each other, anchored on their largest peak; and their extent."""
        layout = self._layout
        windows = self._site.explanation.windows(anchors, self.fitted[:0], signal=self.signal)
        levels = self._site.explanation.background.at(anchors)
        mean, (low, high, _) = mean_and_support(windows, 1 / levels, median(levels), layout)
        distances, anchors = self.like(mean, low, high, _MAX_MEMBERS)
        shift = int(np.abs(mean).max(axis=1).argmax()) - layout.half
        kept = distances <= 2.5 * distances[:MIN_MEMBERS].max(initial=0)
        return np.sort(anchors[kept]) + shift, (low - layout.half - shift, high - layout.half - shift)


def paid_near(spikes: Records, anchors: F64, near: tuple[float, float]) -> F64:
    """What the discharges near each anchor pay now for their shapes and times."""
    paid = np.append(0, np.cumsum(spikes["cost"] - spikes["timing"], dtype=float))
    return np.diff(paid[np.searchsorted(spikes["anchor"], anchors + np.array(near)[:, None])], axis=0)[0]


def _gain(site: Site, anchors: F64, fitted: Records, near: tuple[int, int]) -> tuple[float, Bank, Template] | None:
    """What the score gains if one new unit takes the place of the doubtful discharges near these anchors."""
    score, explanation = site.score, site.explanation
    bank = explanation.bank(anchors, fitted, near)
    before = score.residuals(explanation.windows(anchors, fitted[:0]), bank) - paid_near(fitted, anchors, near)
    template = bank.template(site.layout)
    gains = score.shapes(template, bank) - before
    better = gains > np.log(0.1 * site.layout.rate_hz)  # the least that a discharge pays for its time
    if better.sum() < MIN_MEMBERS:
        return None
    gain = float((gains[better] - LUCK).sum()) + score.firing(anchors[better]) - score.template_cost(template)
    return gain, bank.take(better), template


def give_birth(site: Site, bank: Bank, template: Template) -> bool:
    """Add a unit and let it claim its discharges from the whole open stretch. Says whether it then earns its cost."""
    unit = site.new_unit(form := site.new_form(bank, template))
    site.classify(site.claims(form))
    if worth(site, form) < 0:
        site.classify(site.drop(unit, form))
        return False
    site.refit(form, site.gather(form))
    return True


def try_births(site: Site) -> bool:
    """The largest unexplained potentials that have not been tried seed a cluster each."""
    pool, core = _Unexplained(site), site.layout.core
    seeded = np.concatenate([[-np.inf], site.seeded[site.seeded >= site.start], [np.inf]])
    fresh = np.flatnonzero(seeded[np.searchsorted(seeded, pool.peaks - core / 2)] > pool.peaks + core / 2)
    if len(pool.peaks) < MIN_MEMBERS:
        return False
    if site.end < site.faint_after:
        fresh = fresh[pool.energies[fresh] > _FAINT]
    fresh = fresh[np.argsort(-pool.energies[fresh], kind="stable")]
    seeds = pool.peaks[np.concatenate([fresh[: _SEEDS // 2], fresh[_SEEDS // 2 :: 3]])[:_SEEDS]]
    site.seeded = np.sort(np.append(seeded[1:-1], seeds))
    ranked = sorted(((*pool.neighbours(seed), seed) for seed in seeds.tolist()), key=lambda item: item[0])
    births, failed = 0, []
    for looseness, anchors, seed in ranked:
        if looseness > 1 or births == _BIRTHS or len(failed) == _FAILURES or site.budget < 0:
            break
        if seed not in pool.peaks or any(np.abs(tried - seed).min() < core for tried in failed):
            continue
        if births:
            looseness, anchors = pool.neighbours(seed)
            if looseness > 1:
                continue
        anchors, near = pool.cluster(anchors)
        anchors = anchors[(anchors >= site.start) & (anchors < site.end)]
        found = _gain(site, anchors, pool.fitted, near) if len(anchors) >= MIN_MEMBERS else None
        if found and found[0] > 0 and make_room(site, found[0]):
            born, pool = give_birth(site, *found[1:]), _Unexplained(site)
            if born:
                births += 1
                continue
        failed.append(np.append(anchors, seed))
        if found and found[2].energy < _FAINT * found[2].level:
            site.faint_after = site.end + (site.end - site.start) // 2
    return births > 0
