"""Birth from one potential. A fasciculation may never come again, so it cannot wait for a cluster."""

import numpy as np

from ...arrays import Tape
from ..classify.model import NO_UNIT
from ..layout import Layout
from .birth import MIN_MEMBERS
from .death import MAX_FORMS
from .explanation import places_of
from .site import Site

LONE_S = 1.5  # by then a unit that had begun to fire would have made a cluster
_LEAST_ENERGY = 1000.0
_QUIET_S = 0.2  # to either side. The needle's own movement comes as a burst
_STANDS_OUT = 4.0, 1.2  # times the energy of anything else in that time: unexplained, or at all


def _energies(tape: Tape, peak: int, layout: Layout) -> tuple[float, float]:
    """Above the noise: of the window on a peak, and of the loudest window near it."""
    reach, length = layout.samples(_QUIET_S), layout.length
    power = np.cumsum((tape.read(peak - reach, peak + reach) ** 2).sum(axis=1), dtype=float)
    energies, own = power[length:] - power[:-length] - length * layout.channels, reach - layout.half
    return energies[own], max(energies[: own - 3 * length // 2].max(), energies[own + 3 * length // 2 :].max())


def try_lone_births(site: Site, start: float, end: float) -> None:
    layout, explanation = site.layout, site.explanation
    start, end = max(int(start), site.start), min(int(end), site.end - layout.half)
    if layout.electrode != "needle" or end <= start or len(site.forms()) >= MAX_FORMS - MIN_MEMBERS:
        return
    residual = np.abs(explanation.residual.read(start, end)).max(axis=1)
    for _ in range(2):
        peak = start + int(residual.argmax())
        residual[max(0, peak - start - layout.length) : peak - start + layout.length] = 0
        (own, loudest), (left, unexplained) = (
            _energies(t, peak, layout) for t in (explanation.whole, explanation.residual)
        )
        if own < max(_LEAST_ENERGY, _STANDS_OUT[0] * unexplained, _STANDS_OUT[1] * loudest) or left < 0.15 * own:
            return
        near = np.abs(explanation.spikes["anchor"] - peak) < layout.half
        spikes = explanation.spikes.compress(near & (explanation.spikes["form"] != NO_UNIT))
        anchors = np.array([float(peak)])
        bank = explanation.bank(anchors, spikes, (-layout.half, layout.half))
        form = site.new_form(bank, bank.template(layout))
        form.credit = site.score.template_cost(form.template)
        site.new_unit(form).lone = True
        site.classify(np.array([[peak, layout.half, layout.half]], float), places_of(spikes), site.claims(form))
