"""Finding the units of an earlier trial again.

Their templates are the prior: each is looked for from the start, and lends its number to the first assignments. But
such a template may soak up another unit's MUAPs. So a number is kept only by a unit whose own MUAPs, of this trial
alone, have that shape and no other's.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._kernels.records import MAX_UNITS
from ...arrays import F32, F64
from ...events import Waveform
from ...preprocessing.highpass import HighPass
from ...preprocessing.resample import Resampler, cut_windows
from ..layout import Layout
from ..learning.state import Departure, State
from ..model.muaps import Muaps
from ..model.unit import Unit

_LAGS_A_SAMPLE = 4
_USUAL_MUAPS = 50  # in a template
_CLEAR = 300  # levels. A prior is taken to have been learned in an effort that left its MUAP this much energy


def _as_window(template: Waveform, layout: Layout) -> F32:
    """As the working signal would show it."""
    padded = np.pad(template.samples - template.samples[0], ((0, len(template.samples)), (0, 0)), "edge")
    resampled = Resampler(template.rate_hz, layout.rate_hz, layout.channels).process(padded)
    working = HighPass(layout.parameters.highpass_hz, layout.rate_hz, layout.channels).process(resampled)
    start = -template.start_ms / 1000 * layout.rate_hz - layout.half
    return cut_windows(working, np.array([start]), layout.length)[0]


def _unexplained(window: F32, others: F32) -> F64:
    """The share of a window's energy that each of the others leaves, at its best lag and size."""
    size = 2 * len(window)
    spectra = np.fft.rfft(others, size, axis=1) * np.fft.rfft(window, size, axis=0).conj()
    products = _LAGS_A_SAMPLE * np.fft.irfft(spectra.sum(axis=2), _LAGS_A_SAMPLE * size).max(axis=1).clip(0)
    return 1 - products**2 / (np.sum(window**2) * np.sum(others**2, axis=(1, 2)) + np.finfo(np.float32).tiny)


class Recognition:
    def __init__(self, layout: Layout, templates: Mapping[int, Waveform], found: set[int]) -> None:
        """`found` has the numbers that this trial has given already."""
        self._numbers = list(templates)
        self._windows = np.array([_as_window(template, layout) for template in templates.values()], np.float32)
        self.sought = templates.keys() - found
        self._seeded = False

    def seed(self, state: State) -> None:
        """Once, as soon as there is a filter. Half of the room is left for units that are new."""
        if self._seeded or not self.sought or state.background.spectrum is None:
            return
        self._seeded, count = True, _USUAL_MUAPS
        times, level = -10 * state.layout.rate_hz * np.arange(count, 0, -1), state.background.least_level
        for number in sorted(self.sought)[-MAX_UNITS // 2 :][: MAX_UNITS - len(state.units)]:
            window = state.background.whitener().whiten(self._windows[self._numbers.index(number)][None])
            levels = np.full(count, max(level, float(np.sum(window**2)) / _CLEAR))
            unit = state.add(Muaps(times, window.repeat(count, 0), np.ones(count), levels, np.zeros(count, np.int64)))
            unit.expected = number

    def _unlikeness(self, mean: F32, state: State) -> F64:
        """To each earlier unit. Whitening stresses a MUAP's sharp edges, and the plain signal its slow phases."""
        whitener = state.background.whitener()
        sharp = _unexplained(mean, whitener.whiten(self._windows))
        slow = _unexplained(whitener.colour(mean[None])[0], self._windows)
        return (sharp + slow) / 2

    def _earlier_self(self, unit: Unit, state: State) -> tuple[int, float] | None:
        """Its number and its match."""
        parameters, own = state.parameters, unit.muaps.completed(state.background).take(unit.muaps.times >= 0)
        if len(own) < parameters.least_muaps:
            return None
        mean = np.average(own.windows, 0, own.weights / own.levels).astype(np.float32)
        unlike = self._unlikeness(mean, state)
        best, runner_up = np.sort(np.append(unlike, 1))[:2]
        # Both means hold some noise. Few MUAPs are no excuse, though: more can be waited for.
        noise = 2 * own.windows.var(axis=0).sum() / max(len(own), _USUAL_MUAPS) / np.sum(mean**2)
        allowed = min(parameters.same_unit * state.layout.channels, parameters.most_change) + noise
        if best > min(allowed, runner_up / parameters.clearly_nearer):
            return None
        return self._numbers[unlike.argmin()], 1 - max(0.0, float(best))

    def recognise(self, unit: Unit, state: State) -> None:
        """Give a unit that has proved itself an earlier number, if it is that unit. Its own then merges into that."""
        if not self._numbers or len(unit.final) or not state.is_due(unit, "recognition"):
            return
        number, match = self._earlier_self(unit, state) or (0, 0.0)
        if number in self.sought:
            if unit.id:
                state.departures.append(Departure(replace(unit, key=next(state.keys)), unit))
            self.sought.remove(number)
            unit.id = number
            unit.apart_from |= set(self._numbers) - {number}
            for waiting in [other for other in state.units if other.expected == number and not other.id]:
                state.drop(waiting)
        if number == unit.id:
            unit.match = match

    def wean(self, state: State) -> None:
        """Once a unit has enough MUAPs of its own, it goes on with those alone, and is expected only if they agree."""
        for unit in (unit for unit in state.units if unit.expected):
            if len(unit.train) > np.count_nonzero(unit.muaps.times >= 0):
                state.refit(unit)
            own = unit.muaps.times >= 0
            if np.count_nonzero(own) >= state.parameters.prior_muaps:
                state.set_muaps(unit, unit.muaps.take(own))
                number, _ = self._earlier_self(unit, state) or (0, 0.0)
                unit.expected = unit.expected if number == unit.expected and not unit.id else None
