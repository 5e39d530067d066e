"""Which units of a muscle are one motor unit, recorded again at a later site."""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import F64, Mask
from ..events import UnitUpdate, Waveform
from ..metrics.potential import largest_channel

_SPAN_MS = (-10.0, 14.0)
_SMOOTHING_MS = 0.1
# Unlikeness: the share of their slopes' energy that two templates do not have in common, with their difference in size.
_PLAINLY = 0.06  # other units at other sites are hardly ever this alike
_NEARLY = 0.14  # one unit's template seldom changes more than this within seconds
_UNMOVED = 0.3  # for the nearest of the units, once it is known that the needle is where it was


def _outline(template: Waveform) -> F64:
    first, last = (round((ms - template.start_ms) * template.rate_hz / 1000) for ms in _SPAN_MS)
    wave = template.samples[:, largest_channel(template)].astype(float)
    return gaussian_filter1d(wave, max(0.7, _SMOOTHING_MS * template.rate_hz / 1000), order=1)[max(0, first) : last]


def unlikeness(templates: list[Waveform]) -> F64:
    """Of each pair, at the lag that suits it best."""
    outlines = np.array([_outline(template) for template in templates])
    energies, spectra = (outlines**2).sum(axis=1) + 1e-30, np.fft.rfft(outlines)
    unlike = np.log(energies[:, None] / energies) ** 2 / 4
    for k in range(len(templates)):
        rivals = np.flatnonzero(unlike[k, :k] < _UNMOVED)  # the rest differ enough in size alone
        products = np.fft.irfft(spectra[rivals] * spectra[k].conj(), 2 * outlines.shape[1])  # at half samples
        unlike[k, rivals] += 1 - (2 * products.max(axis=1).clip(0)) ** 2 / (energies[rivals] * energies[k])
        unlike[rivals, k] = unlike[k, rivals]
    return unlike


def _has_stayed(unlike: F64, valid_now: Mask, valid_before: Mask) -> bool:
    """Whether the needle is where it was at the site before: one unit is plainly the same, or most are nearly so."""
    among_valid = unlike[np.ix_(valid_now, valid_before)]
    nearly = np.count_nonzero((among_valid < _NEARLY).any(axis=1))
    return bool(unlike.min() < _PLAINLY or 2 * nearly > min(among_valid.shape))


def first_sightings(units: Iterable[UnitUpdate]) -> dict[int, int]:
    """For each unit, the number under which its motor unit was first recorded. That is mostly its own."""
    units = sorted(units, key=lambda unit: (unit.site, unit.unit))
    first = {unit.unit: unit.unit for unit in units}
    shapes = {unit.unit: unit.template for unit in units if unit.template and unit.kind == "motor_unit"}
    units = [unit for unit in units if unit.unit in shapes]
    if not units:
        return first
    unlike, sites = unlikeness(list(shapes.values())), np.array([unit.site for unit in units])
    valid, order = np.array([unit.valid for unit in units]), np.unique(sites).tolist()
    for previous, site in itertools.pairwise(order):
        here, earlier, last = np.flatnonzero(sites == site), np.flatnonzero(sites < site), sites == previous
        unmoved = _has_stayed(unlike[np.ix_(here, last)], valid[here], valid[last])
        limits = np.where(last[earlier] & unmoved, _UNMOVED, _PLAINLY)
        found = [(k, j) for k in here.tolist() for j in earlier[unlike[k, earlier] < limits].tolist()]
        # Units that fire side by side are different ones, so each earlier one is matched once: valid ones first.
        matched: set[int] = set()
        for k, j in sorted(found, key=lambda pair: (not valid[list(pair)].all(), unlike[pair])):
            if first[units[k].unit] == units[k].unit and first[units[j].unit] not in matched:
                first[units[k].unit] = first[units[j].unit]
                matched.add(first[units[j].unit])
    return first
