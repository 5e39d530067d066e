"""A model update in order: doubtful assignments are made again, templates follow their units, and moves are tried."""

from ..matching.reconstruction import is_doubtful, places_of
from ..model.unit import Unit
from .birth import LONE_WAIT_S, births, lone_births
from .death import deaths
from .link import links
from .merge import merges
from .split import splits
from .state import State

MOVES = (births, links, merges, deaths, splits)


def _refresh(state: State) -> None:
    """A young template is made again as soon as it has more to go on, and a mature one now and then.

    Each time a young one has learned much, its doubtful discharges and those that it may have missed are
    looked at again.
    """
    layout, parameters, wiser = state.layout, state.parameters, list[Unit]()
    for unit in state.units:
        news = len(unit.train) - int(unit.train.searchsorted(unit.fitted))
        stale = state.end - unit.fitted > layout.samples(parameters.refresh_s)
        young = len(unit.muaps) < parameters.recent_muaps
        if (news and stale) or (young and news > parameters.news_share * len(unit.muaps)):
            state.refit(unit)
            if unit.seen < parameters.remembered and state.is_due(unit, "doubts"):
                wiser.append(unit)
    doubts = (places_of(unit.open.compress(is_doubtful(unit.open, layout)), layout) for unit in wiser)
    state.match_again(*doubts, state.claims(wiser))


def _try_moves(state: State) -> bool:
    return any([move(state) for move in MOVES])


def learn(state: State, since: float) -> None:
    """Take in the assignments from `since` on."""
    since -= state.layout.samples(state.parameters.slow_idi_s)  # now each unit's next discharge is known
    state.match_again(state.doubts(since))
    _refresh(state)
    wait = state.layout.samples(LONE_WAIT_S)
    if _try_moves(state):
        deaths(state)
    lone_births(state, since - wait, state.end - wait)


def _look_again(state: State) -> None:
    for unit in state.units:
        state.refit(unit)
        unit.tried = {}
    state.match_again(state.doubts(state.start), state.claims(state.units))


def close(state: State) -> None:
    """The last update of a site, with its whole open stretch in view."""
    state.recount()
    lone_births(state, state.end - state.layout.samples(LONE_WAIT_S), state.end)
    _look_again(state)
    if _try_moves(state):
        _look_again(state)
        links(state)
        merges(state)
        deaths(state)
