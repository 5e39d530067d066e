"""Birth from one potential. A fasciculation may never come again, so it cannot wait for a cluster."""

import numpy as np

from ..classify.model import NO_UNIT
from .birth import MIN_MEMBERS
from .death import MAX_FORMS
from .explanation import places_of
from .site import Site
from .unit import Bank

LONE_S = 1.5  # by then a unit that had begun to fire would have made a cluster
_LEAST_ENERGY = 1000.0
_QUIET_S = 0.2  # to either side. The needle's own movement comes as a burst
_STANDS_OUT = 4.0  # times the energy of anything else in that time


def try_lone_births(site: Site, start: float, end: float) -> None:
    layout, explanation = site.layout, site.explanation
    start, end = max(int(start), site.start), min(int(end), site.end - layout.half)
    if layout.electrode != "needle" or end <= start or len(site.forms()) >= MAX_FORMS - MIN_MEMBERS:
        return
    residual = np.abs(explanation.residual.read(start, end)).max(axis=1)
    for _ in range(2):
        peak = start + int(residual.argmax())
        residual[max(0, peak - start - layout.length) : peak - start + layout.length] = 0
        reach = layout.samples(_QUIET_S)
        power = np.cumsum((explanation.whole.read(peak - reach, peak + reach) ** 2).sum(axis=1), dtype=float)
        energies = power[layout.length :] - power[: -layout.length] - layout.length * layout.channels
        own = energies[reach - layout.half]
        energies[reach - layout.half - 3 * layout.length // 2 : reach - layout.half + 3 * layout.length // 2] = 0
        left = float((explanation.residual.read(peak - layout.half, peak + layout.half) ** 2).sum())
        if own < max(_LEAST_ENERGY, _STANDS_OUT * energies.max()) or left < 0.3 * own:
            return
        near = np.abs(explanation.spikes["anchor"] - peak) < layout.half
        spikes = explanation.spikes.compress(near & (explanation.spikes["form"] != NO_UNIT))
        anchors = np.array([float(peak)])
        bank = Bank(anchors, explanation.windows(anchors, spikes, (-layout.half, layout.half)), np.ones(1))
        form = site.new_form(bank, bank.template(layout))
        form.credit = site.score.template_cost(form.template)
        site.new_unit(form).lone = True
        site.classify(np.array([[peak, layout.half, layout.half]], float), places_of(spikes), site.claims(form))
