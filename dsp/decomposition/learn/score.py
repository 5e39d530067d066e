"""The one score: how well a set of units explains the signal.

It is the log likelihood of the residual and of each discharge's deformation (as in `classify.fit`), plus that of the
firing times, less the cost of describing each template. A move changes few terms, so only those are computed.
"""

import math
from typing import Any

import numpy as np

from ...arrays import F32, F64
from ...kernels import LANES, kernel
from ..classify.fit import Workspace, fit_shapes, load_segment, make_workspace, noise_cost
from ..classify.model import PHASES, Model
from ..layout import Layout
from ..trains.firing import firing_score
from .template import Template, align
from .unit import Bank, model_of

_FIRST: Any = np.int64(0)  # a plain 0 would get a compiled copy of the kernel that it is passed to
_PAD = 2 * LANES
_KINSHIP_WEIGHT, _KINSHIP_LIMIT = 6.0, 14.0


@kernel
def _fit_windows(model: Model, work: Workspace, windows: F32, times: F64) -> F64:
    count, length, channels = windows.shape
    scores, guess = np.zeros(count), work.hypotheses[0]
    work.segment[0]["low"], work.segment[0]["high"] = length // 2 - 4, length // 2 + 4
    for i in range(count):
        load_segment(model, work, windows, windows, i * length * channels, length * channels, times[i])
        guess["count"], guess["template"][0], guess["lag"][0] = 1, 0, length // 2 * PHASES
        scores[i] = fit_shapes(model, work, _FIRST)
    return scores


@kernel
def _noise_scores(residuals: F32, windows: F32, slack: float, tail_weight: float) -> F64:
    count, size = len(windows), windows.shape[1] * windows.shape[2]
    scores, slacks, flat = np.zeros(count), np.zeros(size // LANES, np.float32), windows.reshape(count, size)
    for i in range(count):
        for cell in range(size // LANES):
            total = 0.0
            for k in range(cell * LANES, (cell + 1) * LANES):
                total += flat[i, k] ** 2
            slacks[cell] = slack * total
        scores[i] = -noise_cost(residuals, i * size, size, slacks, tail_weight)
    return scores


def _padded(windows: F32) -> F32:
    padded = np.zeros((len(windows), windows.shape[1] + 2 * _PAD, windows.shape[2]), np.float32)
    padded[:, _PAD:-_PAD] = windows
    return padded


class Score:
    """The terms of the score, for the signal up to `end`."""

    def __init__(self, layout: Layout, end: float) -> None:
        self._layout, self._end = layout, end

    def shapes(self, template: Template, bank: Bank) -> F64:
        """Of each window, as one discharge of a template."""
        model = model_of(template, self._layout)
        work = make_workspace(model, self._layout.length + 2 * _PAD)
        return _fit_windows(model, work, _padded(bank.windows), np.ascontiguousarray(bank.anchors))

    def residuals(self, residuals: F32, windows: F32) -> F64:
        """Of each window, given what some explanation leaves of it."""
        preset = self._layout.preset
        return _noise_scores(_padded(residuals), _padded(windows), float(preset.slack), float(preset.tail_weight))

    def template_cost(self, template: Template, given: Template | None = None) -> float:
        """Its mean is spelt out once, like an unexplained potential; and each number fitted flatters it.

        It is spelt as its difference from a `given` one on the same anchors, if that is shorter.
        """
        means = np.array([template.mean, template.mean - (given.mean if given else 0)], np.float32)
        return float((self.residuals(0 * means, means) - self.residuals(means, means)).min()) + 0.5 * template.numbers

    def pair_cost(self, a: Template, b: Template) -> float:
        larger, smaller = (a, b) if a.energy > b.energy else (b, a)
        return self.template_cost(larger) + self.template_cost(smaller, larger)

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
        noise = sum((t.high - t.low) * self._layout.channels * t.misfit / (t.count * t.energy) for t in (a, b))
        odds = _KINSHIP_WEIGHT * math.log((self._layout.preset.kinship + noise) / max(unlike, noise, 1e-6))
        return delay, min(odds, _KINSHIP_LIMIT)


def form_choice_cost(a: F64, b: F64) -> float:
    """Of saying which of two forms each discharge takes: one at a time, or in runs, whichever is shorter."""
    total = len(a) + len(b)
    second = np.argsort(np.concatenate([a, b]), kind="stable") >= len(a)
    choices = (len(a), int(np.count_nonzero(np.diff(second))))
    return min(math.lgamma(total + 2) - math.lgamma(k + 1) - math.lgamma(total - k + 1) for k in choices)
