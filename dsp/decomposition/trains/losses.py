"""Whether a hole in a train is a pause or a loss: a pause leaves no room in the signal for the potential to hide."""

import numpy as np

from ...arrays import F32, F64
from ...kernels import inner_kernel, kernel
from ...lanes import LANES
from ..classify.verdict import ACTIVE_ENERGY, cell_energy
from ..learn.places import is_doubtful
from ..learn.site import Site
from ..learn.template import Template
from .firing import LATE, LONGEST_HOLE

_HIDING = 0.35  # of a template's loudest cells, what the signal must hold to hide it
_DUE = 0.3  # intervals to either side of where a discharge belongs
_SPOILING = _HIDING / 4  # activity of half that amplitude changes a potential's shape
_SPANNED = 3  # pairs of cells in a potential


def _loudest(template: Template) -> float:
    cells = (template.mean.reshape(-1, LANES) ** 2).sum(axis=1)
    return float((cells[1:] + cells[:-1]).max())


@inner_kernel
def _loud_share(signal: F32, start: float, end: float, threshold: float) -> float:
    per_cell = LANES // signal.shape[1]
    first, last = max(1, int(start) // per_cell), min(len(signal) // per_cell, int(end) // per_cell)
    loud = 0
    for cell in range(first, last):
        loud += cell_energy(signal, cell) > threshold
    return loud / max(1, last - first)


@kernel
def _lost(signal: F32, train: F64, intervals: F64, threshold: float) -> F32:
    lost = np.zeros(len(train), np.float32)
    for i in range(1, len(train)):
        gap = train[i] - train[i - 1]
        cycles = gap / intervals[i]
        if cycles > LONGEST_HOLE:
            lost[i] = max(0, (train[i] - max(0, train[i - 1])) / intervals[i] - 1) * _loud_share(
                signal, train[i - 1], train[i], threshold
            )
        elif cycles > LATE:
            for k in range(1, round(cycles)):
                due, reach = train[i - 1] + k * gap / round(cycles), _DUE * intervals[i]
                lost[i] += _loud_share(signal, due - reach, due + reach, threshold) > 0
    return lost


def swamped_share(site: Site, template: Template, start: float, end: float) -> float:
    """The chance that this potential, at a random time in a stretch, would meet activity that spoils its shape."""
    signal = site.explanation.whole.read(int(start), int(end)).ravel()
    cells = (signal[: len(signal) // (2 * LANES) * 2 * LANES].reshape(-1, 2 * LANES) ** 2).sum(axis=1)
    return 1 - float(np.mean(cells < _SPOILING * _loudest(template) + ACTIVE_ENERGY)) ** _SPANNED


def count_losses(site: Site) -> None:
    """Note before each open discharge how many were probably missed, and the same since each unit's last."""
    spikes, origin = site.spikes, site.explanation.residual.start
    # What is left when a fibre blocks can fit another unit plainly, but does not keep that unit's rhythm.
    signal = site.explanation.restored(spikes.compress(is_doubtful(spikes) | (spikes["rhythm"] <= 0)))
    for unit in site.units:
        first = max(0, int(np.searchsorted(unit.train, site.start)) - 1)
        if unit.firing.state != "sporadic" and first < len(unit.train):
            train, intervals = np.append(unit.train[first:], site.end), unit.firing.pauses[first:]
            lost = _lost(signal, train - origin, np.append(intervals, intervals[-1]), _HIDING * _loudest(unit.template))
            for outage in site.explanation.background.outages:  # a unit may lie under that lead alone
                lost[1:][(train[1:] > outage.start) & (train[:-1] < outage.end)] = 0
            unit.discharges["lost"][first + 1 :], unit.lost_since = lost[1:-1], float(lost[-1])
