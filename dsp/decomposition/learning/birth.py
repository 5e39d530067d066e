"""Birth: a new unit from MUAPs that recur and that the known units do not explain, or from one that stands alone."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.records import CELL, OUTLIER
from ..._kernels.windows import best_matches, find_peaks
from ...arrays import F32, F64, I64, Records, Tape, is_near
from ..matching.reconstruction import places_of
from ..model.background import FRAME
from ..model.delays import phases_of
from ..model.muaps import Muaps
from ..model.template import Template
from ..model.wave import mean_and_support
from .death import make_room
from .state import State

_MOST_PEAKS, _MOST_MEMBERS, _MOST_FAILURES = 600, 40, 2  # these bound the work
LONE_WAIT_S = 1.5  # by then a unit that had begun to fire would have made a cluster


class Candidate(NamedTuple):
    gain: float  # of the log posterior
    muaps: Muaps
    template: Template | None  # unless a lead is off


def _cost_near(discharges: Records, times: F64 | I64, near: tuple[float, float]) -> F64:
    first, last = (discharges["time"].searchsorted(times + edge) for edge in near)
    totals = np.append(0, np.cumsum(discharges["cost"], dtype=float))
    return totals[last] - totals[first]


def candidate(state: State, times: F64, replaced: Records, near: tuple[float, float]) -> Candidate | None:
    """One new unit at these times, in place of those of some discharges that lie `near` them."""
    fit, parameters, off = state.fit, state.parameters, state.off
    windows, live = fit.windows(times, replaced, near), state.layout.channels - off.bit_count()
    muaps = fit.muaps(times, windows)
    template = muaps.template(state.background, state.layout, off)
    starts = np.round(times).astype(int) - state.layout.half
    wholes = np.array([fit.whole.view(start, start + state.layout.length) for start in starts.tolist()])
    now = fit.matcher.score(None, fit.windows(times, replaced[:0]), wholes, muaps.levels, live)
    gains = fit.matcher.score(template, windows, wholes, muaps.levels, live) - now + _cost_near(replaced, times, near)
    better = gains > math.log(state.layout.samples(parameters.usual_idi_s))  # about what a discharge pays for its time
    if np.count_nonzero(better) < parameters.least_muaps:
        return None
    gain = float((gains[better] - parameters.selection_odds).sum()) + state.firing_score(times[better]) - template.cost
    return Candidate(gain, muaps.take(better), None if off else template)


class _Unexplained:
    """The peaks of the residual, with the discharges that fit badly put back."""

    def __init__(self, state: State) -> None:
        self._state, self._layout, layout, fit = state, state.layout, state.layout, state.fit
        discharges, parameters = state.discharges, state.parameters
        # An old one that keeps its unit's rhythm only shows how far the template has drifted since.
        old = discharges["time"] < state.end - layout.samples(parameters.refresh_s)
        drifted = old & (discharges["firing_odds"] > parameters.support_odds)
        self.misfits = discharges.compress(~discharges["fits"] & ~drifted & (discharges["key"] != OUTLIER))
        self._signal, self._origin = fit.restored(self.misfits), fit.residual.start
        self._live = max(1, layout.channels - state.off.bit_count())
        least = 2 * CELL * self._live + parameters.seed_sds * math.sqrt(4 * CELL * self._live)  # chi-squared
        ends = max(layout.length, state.start - self._origin), max(layout.length, state.end - self._origin)
        peaks, energies = find_peaks(
            self._signal,
            fit.whole.samples.ravel(),
            layout.channels,
            *ends,
            least * fit.levels(),
            FRAME,
            parameters.seed_share,
        )
        times, levels = peaks + self._origin, state.background.level_at(peaks + self._origin)
        # A doublet is out of rhythm and so does not fit, but a new unit could do no better by it.
        left = fit.residual.samples[peaks[:, None] + np.arange(-CELL, CELL)]
        shortfall = (left**2).sum(axis=(1, 2)) / levels + 2 * _cost_near(
            self.misfits, times, (-layout.core, layout.core)
        )
        kept = np.flatnonzero((shortfall > least) & (state.background.leads_off(times) == state.off))
        ages = (state.end - times[kept]) / layout.samples(parameters.history_s / 4)
        kept = np.sort(kept[np.argsort(-(energies / levels)[kept] / (1 + ages) ** 2)[:_MOST_PEAKS]])
        self.peaks, self.energies = times[kept], (energies / levels)[kept]

    def _like(self, window: F32, low: int, high: int, wanted: int) -> tuple[F64, F64]:
        """The places most like a part of a window, nearest first and one from any MUAP: their distances and times."""
        half, phases = self._layout.half, phases_of(window[None], low, high)
        firsts = self.peaks - self._origin - half + low - CELL
        starts, products, energies = best_matches(self._signal, self._layout.channels, firsts, 2 * CELL, phases)
        distances, times = energies - 2 * products + phases[0] @ phases[0], starts + self._origin + half - low
        kept: list[int] = []
        for k in np.argsort(distances, kind="stable")[: 2 * wanted].tolist():
            if len(kept) < wanted and all(abs(times[k] - times[j]) >= half for j in kept if abs(k - j) < CELL):
                kept.append(k)
        return distances[kept], times[kept]

    def neighbours(self, seed: int) -> tuple[float, F64]:
        """How loosely a seed's nearest neighbours gather round it, and their times."""
        layout, parameters = self._layout, self._state.parameters
        first, reach = seed - self._origin - layout.half, CELL * max(1, layout.ms(parameters.seed_view_ms) // CELL)
        window = self._signal.reshape(-1, layout.channels)[first : first + layout.length]
        distances, times = self._like(window, layout.half - reach, layout.half + reach, parameters.least_muaps)
        if len(times) < parameters.least_muaps:
            return np.inf, times
        # The background of every channel adds to the distances. It must count no more than that of one channel would.
        others = 2 * reach * (self._live - 1) * self._state.background.level_at(np.array([seed]))[0]
        energy = float((window[layout.half - reach : layout.half + reach] ** 2).sum())
        return (float(distances[1:].mean()) - 2 * others) / max(energy - others, energy / self._live), times

    def cluster(self, times: F64) -> tuple[F64, tuple[int, int]]:
        """All that are as like these as they are like each other, timed by their largest peak; and their extent."""
        state, half, times = self._state, self._layout.half, np.sort(times)
        windows, levels = state.fit.windows(times, self.misfits, (-half, half)), state.background.level_at(times)
        mean, _, (low, high) = mean_and_support(windows, np.ones(len(times)), levels, half, self._layout)
        distances, times = self._like(mean, low, high, _MOST_MEMBERS)
        shift = low + int(np.abs(mean[low:high]).max(axis=1).argmax()) - half
        near = distances <= state.parameters.cluster_reach * distances[: state.parameters.least_muaps].max(initial=0)
        times = np.sort(times[near]) + shift
        return times[(times >= state.start) & (times < state.end)], (
            max(low - shift, 0) - half,
            min(high - half - shift, half),
        )


def _seeds(state: State, pool: _Unexplained) -> list[int]:
    """The peaks that have not been tried: the largest, and some of every size. They count as tried from now on."""
    fresh = np.flatnonzero(~is_near(pool.peaks.astype(float), state.seeded, state.layout.core / 2))
    by_size, half = pool.peaks[fresh[np.argsort(-pool.energies[fresh], kind="stable")]], state.parameters.seeds // 2
    seeds = np.append(by_size[:half], by_size[half::3][:half])
    state.seeded = np.sort(np.append(state.seeded[state.seeded >= state.start], seeds.astype(float)))
    return seeds.tolist()


def births(state: State) -> bool:
    """Each seed gathers a cluster. The tightest go first."""
    pool, parameters, born, failed = _Unexplained(state), state.parameters, False, np.zeros(0)
    ranked = sorted(((*pool.neighbours(seed), seed) for seed in _seeds(state, pool)), key=lambda item: item[0])
    failures = 0
    for looseness, times, seed in ranked:
        if looseness > 1 or failures == _MOST_FAILURES or state.budget < 0:
            break
        if seed not in pool.peaks or np.abs(failed - seed).min(initial=np.inf) < state.layout.core:
            continue
        if born:
            looseness, times = pool.neighbours(seed)
            if looseness > 1:
                continue
        times, near = pool.cluster(times)
        found = candidate(state, times, pool.misfits, near) if len(times) >= parameters.least_muaps else None
        if found and found.gain > 0 and make_room(state, found.gain):
            state.take_hold(state.add(found.muaps, found.template))
            born, pool = True, _Unexplained(state)
        else:
            failures, failed = failures + 1, np.append(failed, times)
    return born


def _window_energies(tape: Tape, peak: int, state: State) -> tuple[float, float]:
    """Above the background: of the window on a peak, and of the loudest other window near it."""
    layout, level = state.layout, state.background.level_at(np.array([peak]))[0]
    reach, clear = layout.samples(state.parameters.slow_idi_s), 3 * layout.half
    power = np.cumsum((tape.read(peak - reach, peak + reach) ** 2).sum(axis=1), dtype=float) / level
    energies, own = (
        power[layout.length :] - power[: -layout.length] - layout.length * layout.channels,
        reach - layout.half,
    )
    return energies[own], max(energies[: own - clear].max(), energies[own + clear :].max())


def lone_births(state: State, start: float, end: float) -> None:
    """A fasciculation may never come again, so it cannot wait for a cluster.

    One MUAP only just pays for its own template. A prior decides: it must stand far above all else around it. The
    needle's own movement comes as a burst, and does not.
    """
    layout, parameters, fit = state.layout, state.parameters, state.fit
    start, end = max(int(start), state.start + layout.length), min(int(end), state.end - layout.half)
    if end <= start or parameters.lone_energy == np.inf:
        return
    sizes = np.abs(fit.residual.read(start, end)).max(axis=1)
    for _ in range(2):
        peak = start + int(sizes.argmax())
        sizes[max(0, peak - start - layout.length) : peak - start + layout.length] = 0
        (own, loudest), (left, outliers) = (_window_energies(tape, peak, state) for tape in (fit.whole, fit.residual))
        if own < max(parameters.lone_energy, parameters.least_muaps * outliers, loudest):
            return
        if 2 * left < own or not make_room(state, 0.0):
            return
        near, times = np.abs(fit.discharges["time"] - peak) < layout.half, np.array([float(peak)])
        vacated = places_of(fit.remove(near), layout)
        unit = state.add(fit.muaps(times, fit.windows(times, fit.discharges[:0])))
        unit.lone, unit.evidence = True, unit.template.cost / 2 + parameters.lone_odds
        state.take_hold(unit)
        state.match_again(vacated, in_full=True)
