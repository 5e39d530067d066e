"""Whether a form that was learned from the skin is of something other than muscle.

Whitening hides the slow part that gives a pop, a movement or a heartbeat away, so the signal itself is asked. Their
spikes can be as sharp as a unit's, but always come amid that slow part. A unit's come there only by chance.
"""

import numpy as np

from ...arrays import F32, F64, Tape, median, middle_row
from ..layout import Layout
from ..learn.places import is_doubtful
from ..learn.site import Site
from ..learn.unit import Form, Unit
from ..trains.firing import RHYTHMS
from .cleaner import Cleaner
from .spectra import bands_of

_CONTEXT_S = 0.128  # to either side of a discharge
_SAMPLE = 24  # discharges that are looked at in one review
_LEAST, _MEMORY = 5, 100  # discharges
_MOVING = 8.0  # times the usual slow power
_SLOW_SHARE = 0.3  # of the power in the muscle's band
_OUT_OF_BAND = 3.0  # times that power
_PLAIN = 4  # a form with under one odd discharge in so many waits for so many times its looks before the next
_BY_CHANCE, _BY_CHANCE_IF_TONIC = 0.5, 0.9  # the most of a unit's discharges that may lie amid trouble


def _around(tape: Tape, positions: F64, reach: int) -> F32:
    return np.stack([tape.view(at - reach, at + reach) for at in positions.astype(int).tolist()])


def _look_at(form: Form, anchors: F64, cleaner: Cleaner, still: float, layout: Layout) -> None:
    sample = anchors[:: -(-len(anchors) // _SAMPLE)]
    windows = _around(cleaner.tape, sample, layout.samples(_CONTEXT_S))
    each = bands_of(windows, layout)
    odd = each.slow > np.maximum(_MOVING * still, _SLOW_SHARE * each.muscle)
    odd |= cleaner.is_amid_trouble(sample)
    if len(windows) >= _LEAST:  # what is too faint for that may still show in what they have in common
        usual = bands_of(middle_row(windows), layout)
        odd |= usual.slow + usual.fast > _OUT_OF_BAND * usual.muscle
    fading = (1 - 1 / _MEMORY) ** len(odd)
    form.looks = (form.looks[0] * fading + len(odd), form.looks[1] * fading + int(odd.sum()))
    form.looked_until = anchors[-1] + layout.core


def look_at_forms(site: Site, cleaner: Cleaner) -> None:
    """Bring each form's `looks` up to date, and with them whether it is foreign."""
    layout, still = site.layout, None
    for unit, form in site.forms():
        anchors = unit.discharges["anchor"][unit.discharges["form"] == form.key]
        anchors = anchors[anchors >= max(form.looked_until, site.start)]
        if unit.firing.state not in RHYTHMS:
            anchors = anchors[anchors < cleaner.suspect]
        looked, odd = form.looks
        if len(anchors) >= max(_LEAST, looked * (_PLAIN if _PLAIN * odd < looked else 1 / _PLAIN)):
            if still is None:
                anywhere = np.linspace(site.start, site.end, _SAMPLE)
                still = median(bands_of(_around(cleaner.tape, anywhere, layout.samples(_CONTEXT_S)), layout).slow)
            _look_at(form, anchors, cleaner, still, layout)
        form.foreign = _is_foreign(unit, form)


def _is_foreign(unit: Unit, form: Form) -> bool | None:
    """None until enough of its discharges have been looked at."""
    looked, odd = form.looks
    tonic = unit.firing.state in RHYTHMS and len(unit.train) > _MEMORY and form is unit.main_form
    return odd > (_BY_CHANCE_IF_TONIC if tonic else _BY_CHANCE) * looked if looked else None


def distrust_movement(site: Site, cleaner: Cleaner) -> None:
    """A movement has spikes of every shape. A doubtful verdict there stays unassigned, unless a rhythm vouches."""
    spikes = site.spikes
    distrusted = cleaner.is_moving(spikes["anchor"]) & is_doubtful(spikes) & (spikes["rhythm"] <= 0)
    if spikes["certainty"][distrusted].any():
        spikes["certainty"][distrusted] = spikes["posterior"][distrusted] = 0
        site.recount()
