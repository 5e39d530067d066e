"""Where verdicts are worth making again. A *place* is a row: a centre, and how far it reaches before and after."""

import numpy as np

from ...arrays import F32, F64, Mask, Records, is_among, is_near
from ...kernels import kernel
from ...lanes import LANES, dot
from ...linear import SLIDE, slide
from ...pointers import at
from ..classify.propose import LEAST_SHARE
from ..classify.verdict import POTENTIAL_ENERGY
from ..trains.firing import EARLY, IRREGULAR
from .explanation import places_for, places_of
from .site import BEYOND_DOUBT, Site
from .unit import Form, trains_of

_LEAST_REMOVED = 8.0  # times the background's variance: what a match must take out to be more than noise
_SAME_MATCH = 4  # samples
_HIDDEN_SHARE = LEAST_SHARE / 2  # a fit may have taken some of a potential that it hides
_NOTED = 4  # cores from a verdict, within which a peak is part of that potential


def is_doubtful(spikes: Records) -> Mask:
    return ~spikes["explained"] | (spikes["margin"] < BEYOND_DOUBT)


def doubts(site: Site, start: float, end: float) -> F64:
    """Places whose verdict could change: by its own fit, or because the same unit fires close by."""
    spikes, trains = site.explanation.between(max(start, site.start), end), trains_of(site.units)
    regular = np.array([unit.firing.irregular < IRREGULAR for unit in site.units], bool)
    early = np.zeros(len(trains.times), bool)
    early[:-1] = trains.times[1:] - trains.times[:-1] < EARLY * trains.intervals[1:]
    early[trains.starts[1:][trains.starts[1:] > 0] - 1] = False  # a unit's last is followed by another unit's first
    early &= regular.repeat(trains.starts[1:] - trains.starts[:-1])
    times = np.append(np.sort(trains.times[early]), np.inf)
    crowded = times[times.searchsorted(spikes["position"])] == spikes["position"]
    return places_of(spikes.compress(is_doubtful(spikes) | crowded))


def unvouched(site: Site, start: float) -> F64:
    """Places where a unit with no rhythm was found.

    On the skin a template waits for hours. Live, it can take a potential whose own unit's anchor lies just outside
    the segment, and seem sure of it.
    """
    keys = [unit.key for unit in site.units if unit.firing.irregular >= IRREGULAR]
    spikes = site.explanation.between(max(start, site.start), site.end if site.layout.preset.unsteady else -np.inf)
    return places_of(spikes.compress(is_among(spikes["key"], keys)))


def outdated(site: Site, end: float) -> F64:
    """Places whose verdicts may have been made before one of today's named units could lay claim to them."""
    born = max((unit.born for unit in site.units if unit.id), default=site.start)
    return places_of(site.explanation.between(site.start, min(end, born)))


def unnoted(site: Site, start: int) -> F64:
    """Places of potentials that no verdict mentions: the live classifier was not yet, or no longer, at work."""
    explanation, layout = site.explanation, site.layout
    count = max(0, site.end - start) // (2 * layout.cell)
    pairs = explanation.residual.view(start, start + count * 2 * layout.cell).reshape(-1, 2 * LANES)
    energies = np.einsum("ij,ij->i", pairs, pairs)
    loud = np.flatnonzero(energies > POTENTIAL_ENERGY * explanation.background.levels.min())
    centres = start + layout.cell * (2.0 * loud + 1)
    centres = centres[energies[loud] > POTENTIAL_ENERGY * explanation.background.at(centres)]
    centres = centres[~is_near(centres, explanation.spikes["anchor"], _NOTED * layout.core)]
    return np.column_stack([centres, np.full((len(centres), 2), layout.core)])


@kernel
def _matches(signal: F32, shape: F32, start: int, end: int, share: float, levels: F64, frame: int) -> F64:
    """Starts at which subtracting `shape` would take out this share of the energy above the noise."""
    channels, size, products = signal.shape[1], shape.size, np.zeros(SLIDE, np.float32)
    energy, found, count = dot(shape, 0, shape, 0, size), np.empty(len(signal) // _SAME_MATCH + 1), 0
    for block in range(max(0, start), min(end, len(signal) - len(shape) - SLIDE), SLIDE):
        first, level = block * channels, levels[block // frame]
        noise = level * (0.5 * size + SLIDE * (channels - 1))
        if dot(signal, first, signal, first, size + SLIDE * channels) < LEAST_SHARE * energy + noise:
            continue
        slide(at(products, 0), at(signal, first), at(shape, 0), size, channels)
        for k in range(SLIDE):
            removed = 2 * products[k] - energy
            if removed > _LEAST_REMOVED * level and (count == 0 or block + k > found[count - 1] + _SAME_MATCH):
                present = dot(signal, first + k * channels, signal, first + k * channels, size)
                if removed > share * (present - size * level):
                    found[count], count = block + k + 0.5, count + 1
    return found[:count]


def claims(site: Site, *forms: Form) -> F64:
    """Places where these forms might explain what is unexplained or in doubt."""
    places: list[F64] = [np.zeros((0, 3))]
    explanation, spikes = site.explanation, site.spikes
    if not forms:
        return places[0]
    half, origin, levels = site.layout.half, explanation.residual.start, explanation.levels()
    doubted = explanation.restored(spikes.compress(is_doubtful(spikes)))
    for template in (form.template for form in forms):
        ahead, shape = half - template.low, template.mean[template.low : template.high]
        ends = site.start - origin - ahead, site.end - origin - ahead
        in_doubt = _matches(doubted, shape, *ends, LEAST_SHARE, *levels)
        hidden = _matches(explanation.residual.samples, shape, *ends, _HIDDEN_SHARE, *levels)
        places.append(places_for(template, origin + ahead + np.concatenate([in_doubt, hidden])))
    return np.concatenate(places)
