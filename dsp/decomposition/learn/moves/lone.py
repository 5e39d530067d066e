"""Birth from one potential. A fasciculation may never come again, so it cannot wait for a cluster.

One discharge only just pays for its own template. What decides is a prior, its *prominence*: the further it stands
above all else around it, the likelier it is a unit's.
"""

import math

import numpy as np

from ....arrays import Tape
from ...classify.model import NO_UNIT
from ...layout import Layout
from ..changes import Add, Proposal, Proposals
from ..site import Site
from .death import MAX_FORMS
from .unexplained import MIN_MEMBERS

LONE_S = 1.5  # by then a unit that had begun to fire would have made a cluster
_QUIET_S = 0.2  # to either side. The needle's own movement comes as a burst
_OWN = 1.5  # windows to either side that a potential's own phases and satellites may fill
# It stands out if its energy passes the largest of these:
_LEAST_ENERGY = 1000.0  # over the background's variance
_OVER_UNEXPLAINED, _OVER_ANY = 4.0, 1.2  # times that of anything else in that time
_PROMINENCE = 60.0  # log odds for that, and again for each factor of e beyond
_REMAINDER = 0.15  # of its energy; if the known units leave less, it is theirs
_TRIES = 2  # of the largest peaks are tried in a round


def _energies(tape: Tape, peak: int, layout: Layout) -> tuple[float, float]:
    """Above the noise: of the window on a peak, and of the loudest window near it."""
    reach, length = layout.samples(_QUIET_S), layout.length
    power = np.cumsum((tape.read(peak - reach, peak + reach) ** 2).sum(axis=1), dtype=float)
    energies, own = power[length:] - power[:-length] - length * layout.channels, reach - layout.half
    clear = int(_OWN * length)
    return energies[own], max(energies[: own - clear].max(), energies[own + clear :].max())


def lone_births(site: Site, start: float, end: float) -> Proposals:
    layout, explanation = site.layout, site.explanation
    start, end = max(int(start), site.start + layout.length), min(int(end), site.end - layout.half)
    if not layout.preset.fibres or end <= start or len(site.forms()) >= MAX_FORMS - MIN_MEMBERS:
        return
    residual = np.abs(explanation.residual.read(start, end)).max(axis=1)
    for _ in range(_TRIES):
        peak = start + int(residual.argmax())
        residual[max(0, peak - start - layout.length) : peak - start + layout.length] = 0
        own, loudest = _energies(explanation.whole, peak, layout)
        left, unexplained = _energies(explanation.residual, peak, layout)
        standing = own / max(_LEAST_ENERGY, _OVER_UNEXPLAINED * unexplained, _OVER_ANY * loudest)
        if standing <= 1 or left < _REMAINDER * own:
            return
        near = np.abs(explanation.spikes["anchor"] - peak) < layout.half
        spikes = explanation.spikes.compress(near & (explanation.spikes["form"] != NO_UNIT))
        bank = explanation.bank(np.array([float(peak)]), spikes, (-layout.half, layout.half))
        unit = site.new_unit(site.new_form(bank, template := bank.template(layout)))
        unit.prominence = template.numbers / 2 + _PROMINENCE * (1 + math.log(standing))
        yield Proposal("lone birth", (Add(unit, spikes),))
