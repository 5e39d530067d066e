"""Each move, on a state that is set up to call for it, or not to."""

import numpy as np
import pytest

from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.learning.birth import births
from myostream.dsp.decomposition.learning.death import deaths
from myostream.dsp.decomposition.learning.link import links
from myostream.dsp.decomposition.learning.merge import merges
from myostream.dsp.decomposition.learning.split import splits
from myostream.dsp.decomposition.learning.state import State
from myostream.dsp.decomposition.matching.reconstruction import Reconstruction
from myostream.dsp.decomposition.model.whitening import BINS

LAYOUT = Layout("needle", 10_000, 1)
TIMES = np.arange(-10, 11) / 2.5
SPIKE = 60 * TIMES * np.exp(-(TIMES**2) / 2)
OTHER = SPIKE * TIMES


def train(seed, count=40, idi=1000):
    return np.cumsum(np.random.default_rng(seed).integers(0.9 * idi, 1.1 * idi, count))


def state_of(*sources, known=None):
    """Each source is a train, in whole samples, and a shape. A unit is made for each, or for each `known` train."""
    signal = np.random.default_rng(1).normal(size=(50_000, 1)).astype(np.float32)
    for times, shape in sources:
        signal[times[:, None] + np.arange(len(shape)) - len(shape) // 2, 0] += shape
    state = State(LAYOUT, fit := Reconstruction(LAYOUT), 0)
    fit.background.tune(np.ones((BINS, 1, 1), complex))
    fit.write(lambda start, end: np.pad(signal, ((16, 2000), (0, 0)))[start + 16 : end + 16], 0, len(signal))
    for times in [times for times, _ in sources] if known is None else known:
        windows = fit.windows(np.sort(times).astype(float), fit.discharges)
        windows[:, np.abs(np.arange(LAYOUT.length) - LAYOUT.half) > LAYOUT.core] = 0  # without its neighbours
        state.add(fit.muaps(np.sort(times).astype(float), windows))
    state.end, state.budget = fit.match_new(state.units, 0, len(signal)), 10**6
    state.recount()
    return state


def holds(state, *trains):
    """Whether the units that are no satellites have just these trains, whatever spike they are timed by."""
    found = [unit.train for unit in state.units if not unit.leader]

    def same(a, b):
        return len(a) == len(b) and np.ptp(a - b) < 2

    return len(found) == len(trains) and all(any(same(own, true) for own in found) for true in trains)


def test_recurring_outliers_are_born_and_noise_is_not():
    state = state_of((train(1), SPIKE), (train(2, idi=800), OTHER), known=[])
    assert births(state) and holds(state, train(1), train(2, idi=800))
    assert not births(state_of())


def test_of_two_templates_for_one_unit_just_one_dies():
    state = state_of((train(1), SPIKE), known=[train(1), train(1)])
    assert deaths(state) and holds(state, train(1))
    assert not deaths(state)


def test_two_shapes_that_fire_as_one_are_merged_and_stay_so():
    times, blocked = train(1), np.random.default_rng(3).random(40) < 0.4
    state = state_of((times[blocked], SPIKE), (times[~blocked], SPIKE + 0.5 * OTHER))
    assert merges(state) and holds(state, times)
    assert not splits(state)


def test_two_trains_in_one_unit_are_split_and_stay_so():
    first, second = train(1), train(2, 50, 800)
    state = state_of((first, SPIKE), (second, SPIKE + 0.3 * OTHER), known=[np.append(first, second)])
    assert splits(state) and holds(state, first, second)
    assert not merges(state)


@pytest.mark.parametrize("unlikeness", [0.2, 0.45])
def test_a_newcomer_joins_the_unit_that_it_is_most_like(unlikeness):
    first, second = train(1, 25) + 400, train(2, 25)
    late = second[-1] + train(3, 15)
    state = state_of((first, SPIKE + unlikeness * OTHER), (second, SPIKE), (late, SPIKE))
    other, same, newcomer = state.units
    other.id, same.id = 1, 2
    for unit, times in ((same, second), (newcomer, late)):
        state.fit.relabel(np.isin(np.round(state.fit.discharges["time"]), times), unit.key)
    state.recount()
    assert merges(state) and (state.departures[0].unit, state.departures[0].into) == (newcomer, same)


@pytest.mark.parametrize("shape", [SPIKE, 0.5 * OTHER], ids=["of one shape", "of two"])
def test_two_spikes_at_one_lag_become_one_muap(shape):
    first = train(2)
    known = [np.append(first, first + 45)] if shape is SPIKE else None
    state = state_of((first, SPIKE), (first + 45, shape), known=known)
    assert links(state)
    deaths(state)
    assert holds(state, first) and len(state.units) == 1


@pytest.mark.parametrize(("spread_ms", "linked"), [(0.1, True), (0.5, True), (6, False)])
def test_a_late_spike_is_a_satellite_and_a_unit_that_shares_a_drive_is_not(spread_ms, linked):
    first = train(2)
    second = first + np.round(np.random.default_rng(2).normal(150, 10 * spread_ms, 40)).astype(int)
    state = state_of((first, SPIKE), (second, 0.5 * OTHER))
    links(state)
    assert [unit.leader for unit in state.units] == [None, state.units[0] if linked else None]
