"""The terms that the score is made of, for any windows, templates and trains. All are log odds.

`score.py` adds them up for a site. A move uses a few of them to guess whether a proposal is worth trying.
"""

import math

import numpy as np

from ...arrays import F32, F64, Mask, Records
from ...kernels import kernel, variable
from ...lanes import LANES, copy_run
from ...pointers import at
from ..classify.fit import FIT, fit_shapes, noise_cost
from ..classify.model import PHASES
from ..classify.workspace import Workspace, begin_segment
from ..layout import Layout
from ..trains.firing import firing_score, following_score
from .background import ALL_ON
from .likeness import align
from .template import Template
from .unit import Bank, Form, model_of

LUCK = 2.0  # of each discharge's log odds, what comes of picking the best of many places
_PAD = 2 * LANES  # samples of silence to either side of a window
_LEEWAY = 4  # samples that a discharge may lie from the middle of its window
_KINSHIP_WEIGHT = 6.0  # log odds for each factor of e by which two shapes are closer than the preset's `kinship`
_KINSHIP_LIMIT = 14.0  # however alike they are: fibres of two units can look the same
_SHARES, _SPELLS = np.array([0.001, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999]), 2  # of a form; and the changes expected


@kernel
def _fit_windows(works: Records, windows: F32, times: F64, levels: F64) -> F64:
    (count, length, channels), work = windows.shape, works[0]
    scores, guess, middle = np.zeros(count), work["hypotheses"][0], _PAD + length // 2
    padded = np.zeros(2 * middle * channels, np.float32)
    work["low"], work["high"] = middle - _LEEWAY, middle + _LEEWAY
    for i in range(count):
        copy_run(padded, _PAD * channels, windows, i * length * channels, length * channels)
        begin_segment(work, at(padded, 0), at(padded, 0), len(padded), times[i], levels[i])
        guess["count"], guess["template"][0], guess["lag"][0] = 1, 0, middle * PHASES
        scores[i] = max(fit_shapes(work, variable(0)), -noise_cost(work, at(work["signal"], 0)))
    return scores


@kernel
def _noise_scores(works: Records, residuals: F32, windows: F32, levels: F64) -> F64:
    (count, length, channels), work = windows.shape, works[0]
    scores, padded = np.zeros(count), np.zeros((2, (length + 2 * _PAD) * channels), np.float32)
    size, first = padded.shape[1], _PAD * channels
    for i in range(count):
        copy_run(padded, first, residuals, i * length * channels, length * channels)
        copy_run(padded, size + first, windows, i * length * channels, length * channels)
        begin_segment(work, at(padded, 0), at(padded, size), size, 0.0, levels[i])
        scores[i] = -noise_cost(work, at(work["signal"], 0))
    return scores


@kernel
def _stretch_score(works: Records, residual: F32, whole: F32, levels: F64, frame: int) -> float:
    work, score = works[0], 0.0
    size, end = frame * residual.shape[1], residual.size // LANES * LANES
    for start in range(0, end, size):
        level = float(levels[start // size])
        begin_segment(work, at(residual, start), at(whole, start), min(size, end - start), 0.0, level)
        score -= noise_cost(work, at(work["signal"], 0))
    return score


class Terms:
    """For an open stretch from `start` to `end`. A train that begins within it pays for its silence till then."""

    def __init__(self, layout: Layout, work: Workspace, start: float, end: float) -> None:
        self._layout, self._work, self._start, self._end = layout, work, start, end

    def stretch(self, residual: F32, whole: F32, levels: F64, frame: int) -> float:
        """Of what is left of a long signal, whose background has a level for each frame."""
        return _stretch_score(self._work.state, residual, whole, levels, frame)

    def shapes(self, template: Template, bank: Bank) -> F64:
        """Of each window, as one discharge of a template; or as unexplained, if that is likelier."""
        FIT.load()
        self._work.load(model_of(template))
        return _fit_windows(self._work.state, bank.windows, bank.anchors, bank.levels)

    def residuals(self, residuals: F32, bank: Bank) -> F64:
        """Of each window, given what some explanation leaves of it."""
        return _noise_scores(self._work.state, residuals, bank.windows, bank.levels)

    def _spelling(self, template: Template, mean: F32) -> float:
        means, levels = np.array([mean, mean]), np.array([template.level, template.level])
        spelt, unexplained = _noise_scores(self._work.state, np.array([0 * mean, mean]), means, levels).tolist()
        return spelt - unexplained + 0.5 * template.numbers

    def template_cost(self, template: Template) -> float:
        """Its mean is spelt out once, like an unexplained potential; and each number fitted flatters it."""
        if template.cost is None:
            template.cost = self._spelling(template, template.mean)
        return template.cost

    def saving(self, a: Template, b: Template) -> float:
        """Of two on the same anchors: how much shorter the smaller is when spelt as a change of the larger, scaled."""
        if a is b:
            return self.template_cost(a)
        larger, smaller = (a, b) if a.energy > b.energy else (b, a)
        scale = np.vdot(smaller.mean, larger.mean) / np.float32(larger.energy)
        return max(0.0, self.template_cost(smaller) - self._spelling(smaller, smaller.mean - scale * larger.mean))

    def pair_cost(self, a: Template, b: Template) -> float:
        return self.template_cost(a) + self.template_cost(b) - self.saving(a, b)

    def firing(self, *trains: F64) -> float:
        """Of units that fire independently."""
        return sum(firing_score(train, self._start, self._end, self._layout.rate_hz) for train in trains)

    def following(self, train: F64, leading: F64) -> float:
        """Of a satellite's train, given its leader's."""
        return following_score(train, leading, self._layout.rate_hz)

    def joining(self, a: F64, b: F64) -> float:
        """What two trains gain by being one, before the cost of saying which form each discharge takes."""
        return self.firing(np.sort(np.concatenate([a, b]))) - self.firing(a, b)

    def kinship(self, a: Template, b: Template) -> tuple[float, float]:
        """The delay that aligns `b` with `a`, and the log odds by their shapes that they are forms of one unit."""
        delay, unlike = align(a, b)
        noise = sum(
            (t.high - t.low) * self._layout.channels * t.misfit * t.level / (t.count * t.energy) for t in (a, b)
        )
        # An effort hides a unit's faint phases and blurs the rest, so up to twice the difference is then allowed.
        allowed = self._layout.preset.kinship * (2 - min(a.level, b.level) / max(a.level, b.level))
        odds = _KINSHIP_WEIGHT * math.log((allowed + noise) / max(unlike, noise, 1e-6))
        larger, smaller = (a, b) if a.energy > b.energy else (b, a)
        if odds < 0 and len(larger.parts) > len(smaller.parts):
            # It may be what is left when the other fibres block. Fibres look alike, so that only lifts the doubt.
            odds = min(0.0, max(odds, *(self.kinship(part, smaller)[1] for part in larger.parts)))
        return delay, min(odds, _KINSHIP_LIMIT)

    def form_kinship(self, a: Form, b: Form) -> tuple[float, float]:
        """The same. A form that was learned while a lead was off is compared on the other channel alone."""
        off = a.template.blind if a.template.blind != ALL_ON else b.template.blind
        return self.kinship(a.template_without(off, self._layout), b.template_without(off, self._layout))


def _marking(count: int, total: int) -> float:
    """Of saying which few stand apart from the rest: how many, by a prior of 1 / (k (k + 1)), and then which."""
    few = max(1, min(count, total - count))
    return math.log(few * (few + 1)) + math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)


@kernel
def _in_spells(second: Mask, shares: F64) -> float:
    """The same, if the second form has one of these shares for a spell, and then another: a hidden Markov model."""
    beliefs, switch, cost = np.full(len(shares), 1 / len(shares)), _SPELLS / (len(second) + _SPELLS), 0.0
    for taken in second:
        chance = 0.0
        for k in range(len(shares)):
            beliefs[k] *= shares[k] if taken else 1 - shares[k]
            chance += beliefs[k]
        for k in range(len(shares)):
            beliefs[k] = (1 - switch) * beliefs[k] / chance + switch / len(shares)
        cost -= math.log(chance)
    return cost


def choice_cost(second: Mask) -> float:
    """Of saying which of two forms each discharge takes: one at a time, in runs or in spells, whichever is shortest.

    Two units can each change their rate. Unless forms can change their shares too, a unit is cheaper as two.
    """
    total = len(second)
    choices = int(np.count_nonzero(second)), int(np.count_nonzero(second[1:] != second[:-1]))
    return min(*(_marking(k, total) for k in choices), _in_spells(np.ascontiguousarray(second), _SHARES))


def interleaved(a: F64, b: F64) -> Mask:
    """Which of the discharges of two trains, in time order, are the second's."""
    return np.concatenate([a, b]).argsort(kind="stable") >= len(a)
