"""The one score: how well a set of units explains the signal.

It is the log likelihood of the residual and of each discharge's deformation (as in `classify.fit`), plus that of the
firing times, less the cost of describing each template. A move changes few terms, so only those are computed.
"""

import math

import numpy as np

from ...arrays import F32, F64, Records
from ...kernels import kernel, variable
from ...lanes import LANES, copy_run
from ...pointers import at
from ..classify.fit import FIT, fit_shapes, noise_cost
from ..classify.model import PHASES
from ..classify.workspace import OTHER_BACKGROUND, Workspace, begin_segment
from ..layout import Layout
from ..trains.firing import firing_score
from .likeness import align
from .template import Template
from .unit import Bank, model_of

_PAD = 2 * LANES  # samples of silence to either side of a window
_KINSHIP_WEIGHT, _KINSHIP_LIMIT = 6.0, 14.0


@kernel
def _fit_windows(works: Records, windows: F32, times: F64, levels: F64) -> F64:
    (count, length, channels), work = windows.shape, works[0]
    scores, guess, middle = np.zeros(count), work["hypotheses"][0], _PAD + length // 2
    padded = np.zeros(2 * middle * channels, np.float32)
    work["low"], work["high"] = middle - 4, middle + 4
    for i in range(count):
        copy_run(padded, _PAD * channels, windows, i * length * channels, length * channels)
        begin_segment(work, at(padded, 0), at(padded, 0), len(padded), times[i], levels[i])
        guess["count"], guess["template"][0], guess["lag"][0] = 1, 0, middle * PHASES
        scores[i] = fit_shapes(work, variable(0))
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


class Score:
    """The terms of the score, for the signal up to `end`."""

    def __init__(self, layout: Layout, work: Workspace, end: float) -> None:
        self._layout, self._work, self._end = layout, work, end

    def shapes(self, template: Template, bank: Bank) -> F64:
        """Of each window, as one discharge of a template."""
        FIT.load()
        self._work.load(model_of(template))
        return _fit_windows(self._work.state, bank.windows, bank.anchors, bank.levels)

    def residuals(self, residuals: F32, bank: Bank) -> F64:
        """Of each window, given what some explanation leaves of it."""
        return _noise_scores(self._work.state, residuals, bank.windows, bank.levels)

    def _spelling(self, template: Template, mean: F32) -> float:
        means, levels = np.stack([mean, mean]), np.full(2, template.level)
        spelt, unexplained = _noise_scores(self._work.state, np.stack([0 * mean, mean]), means, levels).tolist()
        return spelt - unexplained + 0.5 * template.numbers

    def template_cost(self, template: Template) -> float:
        """Its mean is spelt out once, like an unexplained potential; and each number fitted flatters it."""
        if template.cost is None:
            template.cost = self._spelling(template, template.mean)
        return template.cost

    def pair_cost(self, a: Template, b: Template) -> float:
        """Of two on the same anchors. The smaller is spelt as its difference from the larger, if that is shorter."""
        larger, smaller = (a, b) if a.energy > b.energy else (b, a)
        difference = self._spelling(smaller, smaller.mean - larger.mean)
        return self.template_cost(larger) + min(self.template_cost(smaller), difference)

    def firing(self, *trains: F64) -> float:
        """Of units that fire independently."""
        start = min((train[0] for train in trains if len(train)), default=0.0)
        return sum(firing_score(train, start, self._end, self._layout.rate_hz) for train in trains)

    def joining(self, a: F64, b: F64) -> float:
        """What two trains gain by being one, before the cost of saying which form each discharge takes."""
        return self.firing(np.sort(np.concatenate([a, b]))) - self.firing(a, b)

    def kinship(self, a: Template, b: Template) -> tuple[float, float]:
        """The delay that aligns `b` with `a`, and the log odds by their shapes that they are forms of one unit."""
        delay, unlike = align(a, b)
        noise = sum(
            (t.high - t.low) * self._layout.channels * t.misfit * t.level / (t.count * t.energy) for t in (a, b)
        )
        odds = _KINSHIP_WEIGHT * math.log((self._layout.preset.kinship + noise) / max(unlike, noise, 1e-6))
        return delay, min(odds, _KINSHIP_LIMIT)


def forms_odds(kinship: float, a: F64, b: F64, templates: tuple[Template, Template]) -> float:
    """Log odds that two trains are forms of one unit, but for their firing: by their shapes, less the choice of form.

    Where like shapes are seen one at rest and one in efforts, the background makes that choice, and it costs nothing.
    """
    quiet, loud = sorted(template.level for template in templates)
    return kinship if kinship > 0 and loud > OTHER_BACKGROUND * quiet else kinship - form_choice_cost(a, b)


def form_choice_cost(a: F64, b: F64) -> float:
    """Of saying which of two forms each discharge takes: one at a time, or in runs, whichever is shorter."""
    total = len(a) + len(b)
    second = np.argsort(np.concatenate([a, b]), kind="stable") >= len(a)
    choices = (len(a), int(np.count_nonzero(second[1:] != second[:-1])))
    return min(math.lgamma(total + 2) - math.lgamma(k + 1) - math.lgamma(total - k + 1) for k in choices)
