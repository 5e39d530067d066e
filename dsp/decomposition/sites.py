"""Telling a jump of the needle from a pause.

In a pause the known units stop and so does the signal. After a jump they stop, all together, while
potentials that they do not explain go on.
"""

import numpy as np

from ..arrays import F32, median
from .discover import is_explained
from .layout import Layout
from .model import NO_UNIT
from .passes import Pass

_EVIDENCE_S = 0.9  # of strange activity without the known units
_WITNESSES = 3  # the largest established units, which no newcomer is easily mistaken for
_RECOGNISED = 0.75  # certainty
_SWAMPED = 3.0
_CLEAR_ENERGY = 250.0


class SiteWatch:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._since: int | None = None
        self._onset: int | None = None  # of the first strange potential
        self._baseline = np.inf  # median power while the known units were seen

    def jumped_at(self, result: Pass, signal: F32) -> int | None:
        """Where the needle moved, once the latest passes leave no doubt. `signal` is not whitened."""
        layout, spikes = self._layout, result.spikes
        doubted = self._since if self._since is not None else result.start
        settled = [(k, unit) for k, unit in enumerate(result.units) if unit.born < doubted - layout.samples(1)]
        old = [k for k, _ in settled]
        clear = [
            (k, u)
            for k, u in settled
            if u.id and len(u.train) >= 15 and u.margin > 15 and u.regular and u.shadowed < 0.4
        ]
        clear = sorted(clear, key=lambda item: -item[1].shape.energy)
        witnesses = [k for k, unit in clear[:_WITNESSES] if unit.shape.energy > _CLEAR_ENERGY]
        if not witnesses or 2 * len(clear) < sum(unit.shape.energy > _CLEAR_ENERGY for _, unit in settled) / 2:
            return None
        explained = is_explained(result)
        energy = np.append(result.model.templates["energy"], 0)[spikes["template"]]
        known = explained & np.isin(spikes["owner"], old)
        seen = spikes["position"][(spikes["certainty"] > _RECOGNISED) & np.isin(spikes["template"], witnesses)]
        inside = result.residual[result.start - result.origin : result.end - result.origin]
        strange = energy[~known & (spikes["template"] != NO_UNIT)].sum() + np.maximum(inside**2 - 9, 0).sum()
        duration = result.end - result.start
        expected = sum(duration / result.units[k].typical for k in witnesses)
        busy = np.count_nonzero(~known) >= 3 and strange > 3 * _CLEAR_ENERGY
        baseline = median((np.diff(signal, axis=0)[::4] ** 2).sum(axis=1))
        if len(seen) > 0.4 * expected:
            self._baseline = min(baseline, 1.05 * self._baseline)
        if (len(seen) > 0.7 * expected and strange < energy[known].sum()) or not busy:
            self._onset = None
        elif self._onset is None:
            odd = spikes["position"][~known & (spikes["energy"] > _CLEAR_ENERGY)]
            self._onset = int(odd.min(initial=result.end)) - layout.half
        # In a strong contraction the known units go on firing, but cannot be made out.
        swamped = baseline > _SWAMPED * self._baseline
        if self._onset is None or len(seen) > 0.4 * expected or swamped or strange < energy[known].sum():
            self._since = None
            return None
        if self._since is None:
            self._since = result.start
        if result.end - self._since < layout.samples(_EVIDENCE_S):
            return None
        return max(self._onset, self._since - layout.samples(1))
