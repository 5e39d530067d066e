"""Telling a jump of the needle from a pause, a new recruit, or one unit that changes.

Each moment between two clear discharges is tried as a *cut*. A unit has a *presence* before and after it: its rate,
weighted by how well it marks a site. The lesser of the two, times how little its shape changes there, *goes on*. The
rest has *gone* or *come*. The needle has jumped where

    going on < _CONTINUING × min(gone, come)

summed over the units. Up to twice that it may have, and a train that spans the cut is not valid. A unit that could no
longer be made out, as in a strong contraction, has not gone; nor has it come when that ends. Nor has one that the site
knew before, and that is only back from a pause.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import F64, I64, Mask
from ..learning.identity import align, unlikeness
from ..learning.state import State
from ..model.unit import Unit
from .misses import swamped_share

_CONTINUING = 0.35
_POSSIBLE = 2 * _CONTINUING
_ANYWAY = 0.02  # of what was there, the share that is taken to go on: a faint newcomer after silence is no jump
_EVIDENCE_S = 1.5  # of other units without the old ones
_COMPARED_S, _SEARCHED_S = 3.0, 4.5  # before a cut; and over which cuts are tried
_LEAD_S = 0.25  # after a silence, a site starts this long before its first clear discharge
_MIN_DISCHARGES = 6  # that show that a unit was there, or its shape to one side of a cut
_CLEAR = 8.0  # log odds
_MARKING_ENERGY = 200.0  # a template much smaller than this fits at any site
_SHAPED = 8.0  # the mean square of a template, over the noise's, from which single discharges show a change of shape
_SAME, _OTHER = 0.04, 0.18  # that change, as a share of the energy: of a unit that goes on, and of one that is another
_LEAST_BENEFIT = 0.12  # of the doubt: however much else has changed, those limits shrink to no less than this share
_MAIN_UNITS = 4  # whose shapes are looked at
_RENAMED_UNITS = 3  # of those that went and of those that came, which are compared
_SEEN_TO_GO = 0.4  # of the presence before, what must have gone where it could have been made out
_SEEN_TO_COME = 0.1  # the same of what came. It is less, as the old site's units may be far larger
_NEWCOMER = 0.3  # the most presence that one has before the cut, over that after


class Jump(NamedTuple):
    position: int
    newcomers: list[Unit]  # the units that came after it
    sure: bool


class _Presence(NamedTuple):
    """A row for each cut, and a column for each unit."""

    before: F64
    after: F64
    paused: F64  # what it lacks before the cut, of what it has had at this site
    was_there: Mask
    is_there: Mask

    def balance(self, going_on: F64) -> tuple[F64, F64, F64]:
        """What has gone, what has come, and for each cut the ratio that _CONTINUING limits."""
        gone = (self.before - going_on) * self.was_there
        come = np.maximum(0.0, self.after - going_on - self.paused) * self.is_there
        # A unit that fires on in another shape is no newcomer, however faint it is beside those that went.
        changed = (np.minimum(self.before, self.after) - going_on) * (self.was_there & self.is_there)
        anyway = np.maximum(0.0, _ANYWAY * self.before.sum(axis=1) - changed.sum(axis=1))
        kept = going_on.sum(axis=1) + anyway
        return gone, come, kept / (np.minimum(gone.sum(axis=1), come.sum(axis=1)) + 1e-12)


def _clear_train(unit: Unit) -> F64:
    """The discharges that show that it was there. One whose template lags behind it still keeps the rhythm."""
    discharges = unit.discharges
    return unit.train[(discharges["fits"] | (discharges["firing_odds"] > 0)) & (discharges["margin"] > _CLEAR)]


def _weight(unit: Unit) -> float:
    return math.log1p(unit.template.energy / unit.template.level / _MARKING_ENERGY) ** 2


def _presence(state: State, trains: list[F64], times: F64, cuts: I64) -> _Presence:
    layout, weights = state.layout, np.array([_weight(unit) for unit in state.units])
    starts = times[times.searchsorted(times[cuts - 1] - layout.samples(_COMPARED_S))]
    at_start, at_cut = (np.array([train.searchsorted(at) for train in trains]).T for at in (starts, times[cuts]))
    earlier, later = at_cut - at_start, np.array([len(train) for train in trains]) - at_cut
    before = weights * earlier / np.maximum(times[cuts - 1] - starts, layout.rate_hz)[:, None]
    after = weights * later / (state.end - times[cuts])[:, None]
    usual = weights / np.array([unit.firing.mean_idi for unit in state.units])
    paused = np.maximum(0.0, usual - before) * (at_start >= _MIN_DISCHARGES)
    return _Presence(before, after, paused, earlier >= _MIN_DISCHARGES, later >= _MIN_DISCHARGES)


def _sameness(unlike: F64 | float) -> F64:
    return np.clip((_OTHER - np.asarray(unlike)) / (_OTHER - _SAME), 0, 1)


def _benefit(going_on: F64 | float, turnover: F64 | float) -> F64:
    """The more else has changed, the less a unit need change to be taken for another that only looks like it."""
    return np.clip(np.divide(going_on, turnover + 1e-12), _LEAST_BENEFIT, 1)


def _changes_of_shape(state: State, unit: Unit, moments: F64) -> F64:
    """Of a unit, at each moment. A template can pass from one site's unit to the next's."""
    layout, template, side = state.layout, unit.template, _MIN_DISCHARGES
    recent = unit.discharges["time"] >= max(state.start, moments[0] - layout.samples(_EVIDENCE_S))
    train, changes = unit.train[recent], np.zeros(len(moments))
    following = train.searchsorted(moments)
    judged = (following >= side) & (following <= len(train) - side)
    if not judged.any() or template.energy <= _SHAPED * template.level * (template.high - template.low):
        return changes
    own = state.discharges.compress(state.discharges["key"] == unit.key)
    windows = state.fit.windows(train, own, (-layout.half, layout.half))
    middles = windows[:, layout.half // 2 : -layout.half // 2].reshape(len(windows), -1)
    products = (middles @ middles.T).astype(float) + np.finfo(np.float32).tiny
    apart = unlikeness(products, products.diagonal(), products.diagonal()[:, None], layout)
    firsts, which = np.unique(following[judged], return_inverse=True)
    rows = firsts[:, None] + np.arange(-side, side)
    pairs = apart[rows[:, :, None], rows[:, None]]
    # Nearest neighbours, because a unit that jitters or blocks has many shapes, but the same ones on both sides.
    across = pairs[:, :side, side:].min(axis=(1, 2))
    within = np.sort(pairs[:, :side, :side], axis=2)[:, :, 1] + np.sort(pairs[:, side:, side:], axis=2)[:, :, 1]
    changes[judged] = (across - np.sort(within, axis=1)[:, side // 2] / 2)[which]
    return changes


def _going_on(state: State, presence: _Presence, moments: F64, proven: Mask) -> F64 | None:
    """None as soon as it is plain that too much does, at every cut that enough signal has followed."""
    lesser = np.minimum(presence.before, presence.after)
    benefit = _benefit(lesser.sum(axis=1), np.abs(presence.after - presence.before).sum(axis=1))
    main, going_on = np.argsort(-lesser.max(axis=0))[:_MAIN_UNITS], lesser.copy()
    going_on[:, main] = 0  # until its shape has been looked at
    for k in main.tolist():
        if presence.balance(going_on)[2][proven].min() >= _POSSIBLE:
            return None
        going_on[:, k] = lesser[:, k] * _sameness(_changes_of_shape(state, state.units[k], moments) / benefit)
    return going_on


def _renamed(state: State, gone: F64, come: F64, going_on: float) -> float:
    """The presence of units that changed and go on as others, until a merge finds out."""
    went, came = (np.argsort(-each)[:_RENAMED_UNITS] for each in (gone, come))
    templates = [unit.template for unit in state.units]
    unlike = np.array(
        [[align(templates[a], templates[b], state.layout)[1] if a != b else np.inf for a in went] for b in came]
    )
    shared = np.minimum.outer(come[came], gone[went])

    def renamed(benefit: F64 | float) -> float:
        """A newcomer that is as like a second unit has a common shape, which says nothing of whose it is."""
        ordered = np.sort(shared * _sameness(unlike / benefit), axis=1)
        return float((ordered[:, -1] - ordered[:, -2:-1].sum(axis=1)).sum())

    at_most = renamed(1.0)
    return renamed(_benefit(going_on + at_most, max(0.0, gone.sum() + come.sum() - 2 * at_most)))


def _in_view(state: State, presence: F64, start: float, end: float) -> float:
    """As much of some units' presence as could have been made out in a stretch."""
    return float(presence @ [1 - swamped_share(state, unit.template, start, end) for unit in state.units])


def find_jump(state: State) -> Jump | None:
    layout, units = state.layout, state.units
    trains = [_clear_train(unit) for unit in units]
    times, latest = np.sort(np.concatenate([np.zeros(0), *trains])), state.end - layout.samples(_EVIDENCE_S)
    # Units from before a restart or a long gap have their discharges before the start, and the gap may be the cut.
    began = times.min(initial=state.start)
    earliest = max(state.start, began + layout.samples(_EVIDENCE_S), latest - layout.samples(_SEARCHED_S))
    # Each cut is the row of the first discharge after it.
    cuts = np.arange(max(_MIN_DISCHARGES, int(times.searchsorted(earliest))), len(times) - _MIN_DISCHARGES + 1)
    # A cut that is a little too early shows a jump as well. So the newer ones, which prove nothing yet, may place it.
    proven = times[cuts] < latest
    if not proven.any():
        return None
    presence = _presence(state, trains, times, cuts)
    if (going_on := _going_on(state, presence, times[cuts] - 1, proven)) is None:
        return None
    gone, come, ratios = presence.balance(going_on)
    best = int(ratios.argmin())
    if ratios[proven].min() >= _POSSIBLE:
        return None
    renamed = _renamed(state, gone[best], come[best], going_on[best].sum())
    turnover = min(gone[best].sum(), come[best].sum()) - renamed
    if going_on[best].sum() + renamed >= _POSSIBLE * turnover:
        return None
    sure = ratios[proven].min() < _CONTINUING and going_on[best].sum() + renamed < _CONTINUING * turnover
    last, first = float(times[cuts[best] - 1]), float(times[cuts[best]])
    went = _in_view(state, gone[best], first, state.end) / presence.before[best].sum()
    since = max(state.start, last - layout.samples(_EVIDENCE_S))  # after a long pause, the signal before it is gone
    came = _in_view(state, come[best], since, since + layout.samples(_EVIDENCE_S)) / come[best].sum()
    if went < _SEEN_TO_GO or came < _SEEN_TO_COME:
        return None
    position = int(max(state.start, (last + first) / 2, first - layout.samples(_LEAD_S)))
    fresh = presence.before[best] < _NEWCOMER * presence.after[best]
    newcomers = [unit for unit, new in zip(units, fresh, strict=True) if new and unit.born > position]
    return Jump(position, newcomers, bool(sure))
