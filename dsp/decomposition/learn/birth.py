"""Birth: a new unit from potentials that recur and that the known units do not explain."""

import numpy as np

from ...arrays import F32, F64, I64, Records
from ...conditioning.resample import cut_windows
from ...kernels import LANES, distance, dot, kernel
from ..classify.model import PHASES
from ..classify.verdict import ACTIVE_ENERGY
from .averaging import find_support, robust_mean
from .death import LUCK, make_room, worth
from .site import Site
from .template import Template, phase_delays
from .unit import Bank

MIN_MEMBERS = 4
_MAX_MEMBERS = 40
_PEAKS = 600
_SEEDS = 24
_FAINT = 120.0  # energy; once a birth this faint has failed, the next waits for half as much signal again
_BIRTHS, _FAILURES = 8, 4  # a round


@kernel
def _find_peaks(signal: F32, whole: F32, start: int, end: int, reach: int) -> tuple[I64, F64]:
    """Samples that are the largest within `reach`, and the energy around each.

    What is left of a large, well explained potential is no new unit.
    """
    channels, count = signal.shape[1], 0
    peaks, energies = np.zeros(len(signal) // reach + 1, np.int64), np.zeros(len(signal) // reach + 1)
    for t in range(start, end):
        size = signal[t, 0] ** 2 + (signal[t, -1] ** 2 if channels > 1 else 0)
        if size > 10 and (count == 0 or t > peaks[count - 1] + reach):
            at = t * channels - LANES
            energy = dot(signal, at, signal, at, 2 * LANES)
            top = energy > max(1.4 * ACTIVE_ENERGY, 0.1 * dot(whole, at, whole, at, 2 * LANES))
            for k in range(t - reach, t + reach + 1 if top else 0):
                top &= size >= signal[k, 0] ** 2 + (signal[k, -1] ** 2 if channels > 1 else 0)
            if top:
                peaks[count], energies[count], count = t, energy, count + 1
    return peaks[:count], energies[:count]


@kernel
def _nearest(signal: F32, starts: I64, probe: F32, reach: int, apart: int, wanted: int) -> tuple[F64, F64]:
    """The places most like a probe, nearest first and one from any one potential: their distances and starts."""
    channels, size = signal.shape[1], probe.shape[1] * probe.shape[2]
    distances, places, count = np.full(wanted + 1, np.inf), np.zeros(wanted + 1), 0
    for i in range(len(starts)):
        start = starts[i]
        least, whole, place = np.inf, start, float(start)
        for t in range(start - reach, start + reach + 1):
            value = distance(signal, t * channels, probe, 0, size)
            if value < least:
                least, whole = value, t
        for step in range(2 * PHASES):
            t = whole - 1 + step // PHASES
            value = distance(signal, t * channels, probe, step % PHASES * size, size)
            if value <= least:
                least, place = value, t + step % PHASES / PHASES
        k = count
        for j in range(count):
            if abs(places[j] - place) < apart:
                k = j
        if least < distances[k]:
            count += 1 if k == count and count < wanted else 0
            while k > 0 and distances[k - 1] > least:
                distances[k], places[k], k = distances[k - 1], places[k - 1], k - 1
            distances[k], places[k] = least, place
            distances[wanted] = np.inf
    return distances[:count], places[:count]


class _Unexplained:
    """The potentials that a birth can draw on."""

    def __init__(self, site: Site) -> None:
        self._layout, layout = site.layout, site.layout
        self.signal, self.fitted = site.unexplained()
        self._origin = origin = site.explanation.residual.start
        edge = layout.half + layout.core + 2 * LANES
        start, end = max(edge, site.start - origin), min(len(self.signal) - edge, site.end - origin)
        peaks, energies = _find_peaks(self.signal, site.explanation.whole.samples, start, end, layout.core)
        if len(peaks) > _PEAKS:
            age = (end - peaks) / layout.samples(layout.preset.noise_s)
            kept = np.sort(np.argsort(-energies / (1 + age) ** 2)[:_PEAKS])
            peaks, energies = peaks[kept], energies[kept]
        self.peaks, self.energies = peaks + origin, energies

    def like(self, shape: F32, low: int, high: int, wanted: int) -> tuple[F64, F64]:
        """Distances from a part of a window, and anchors."""
        layout = self._layout
        probe, ahead = phase_delays(layout.length)[:, low:high] @ shape, self._origin + layout.half - low
        distances, starts = _nearest(self.signal, self.peaks - ahead, probe, layout.core * 2 // 3, layout.half, wanted)
        return distances, starts + ahead

    def windows(self, anchors: F64) -> F32:
        half, first = self._layout.half, anchors.astype(int) - self._origin - self._layout.half - 2 * LANES
        pieces = self.signal.take(first[:, None] + np.arange(2 * half + 4 * LANES), axis=0, mode="clip")
        starts = np.arange(len(anchors)) * pieces.shape[1] + 2 * LANES + anchors % 1
        return cut_windows(pieces.reshape(-1, pieces.shape[2]), starts, 2 * half)

    def neighbours(self, seed: int) -> tuple[float, F64]:
        """How loosely a seed's nearest neighbours gather round it, and their anchors."""
        layout, best, most = self._layout, (np.inf, np.zeros(0)), 0.0
        shape = self.signal[seed - self._origin - layout.half : seed - self._origin + layout.half]
        # The spike alone finds a unit in a crowd. The wide view tells apart units whose fibres look alike.
        for reach in sorted({int(min(LANES * (n * layout.core // LANES), layout.half)) for n in (1.7, 4.1)}):
            distances, anchors = self.like(shape, layout.half - reach, layout.half + reach, MIN_MEMBERS + 1)
            energy = float((shape[layout.half - reach : layout.half + reach] ** 2).sum())
            if (
                len(anchors) >= MIN_MEMBERS
                and (shared := energy - (apart := distances[1:MIN_MEMBERS].mean()) / 2) > most
            ):
                best, most = (apart / energy, anchors[distances <= 2 * distances[MIN_MEMBERS - 1]]), 1.15 * shared
        return best

    def cluster(self, anchors: F64) -> tuple[F64, tuple[int, int]]:
        """All that are as like these as they are like each other, anchored on their largest peak; and their extent."""
        layout = self._layout
        mean, variance = robust_mean(self.windows(anchors), np.ones(len(anchors)))
        low, high, _ = find_support(mean, variance, layout)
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
    bank = Bank(anchors, explanation.windows(anchors, fitted, near), np.ones(len(anchors)))
    before = score.residuals(explanation.windows(anchors, fitted[:0]), bank.windows) - paid_near(fitted, anchors, near)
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
        if found and found[2].energy < _FAINT:
            site.faint_after = site.end + (site.end - site.start) // 2
    return births > 0
