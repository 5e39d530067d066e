"""Discharges that fill the holes in a tonic unit's train may be its own, with a fibre blocked."""

from typing import NamedTuple

import numpy as np

from ....arrays import F64, Mask
from ...trains.firing import EARLY, LONGEST_HOLE, STEADY
from ..site import Site
from ..template import Template
from ..terms import choice_cost, interleaved
from ..unit import Unit
from .groups import MIN_SIDE


class Home(NamedTuple):
    promise: float  # by firing and by kinship
    unit: Unit
    side: Mask  # the discharges that fill its holes
    shift: float  # from their anchors to its discharge times


def _in_holes(times: F64, unit: Unit) -> Mask:
    following = unit.train.searchsorted(times).clip(1, len(unit.train) - 1)
    usual = unit.firing.intervals[following]
    since, until = (times - unit.train[following - 1]) / usual, (unit.train[following] - times) / usual
    return (np.minimum(since, until) > EARLY) & (since + until < LONGEST_HOLE)


def best_home(site: Site, units: list[Unit], anchors: F64, template: Template, least_share: float) -> Home | None:
    """The one of some units that would gain most by taking at least this share of the discharges as a form."""
    terms, homes = site.terms, []
    for unit in units:
        if unit.firing.irregular > STEADY:
            continue
        side = _in_holes(anchors, unit)
        if np.count_nonzero(side) >= max(MIN_SIDE, least_share * len(side)):
            delay, kinship = terms.kinship(unit.main_form.template, template)
            shift = unit.main_form.offset - delay
            theirs = anchors[side] + shift
            promise = terms.joining(unit.train, theirs) - terms.joining(anchors[side], anchors[~side])
            homes.append(Home(promise + kinship - choice_cost(interleaved(unit.train, theirs)), unit, side, shift))
    return max((home for home in homes if home.promise > 0), key=lambda home: home.promise, default=None)
