"""What moves propose, on sites that are set up for them."""

import numpy as np
import pytest

from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.learn.attempt import run
from myostream.dsp.decomposition.learn.changes import Grow, Join
from myostream.dsp.decomposition.learn.explanation import Explanation
from myostream.dsp.decomposition.learn.moves.link import links
from myostream.dsp.decomposition.learn.moves.merge import merges
from myostream.dsp.decomposition.learn.moves.split import splits
from myostream.dsp.decomposition.learn.site import Site

LAYOUT = Layout("needle", 10_000, 1)
TIMES = np.arange(-10, 11) / 2.5
SPIKE = 60 * TIMES * np.exp(-(TIMES**2) / 2)


def site_of(*units):
    """A unit for each pair of a train, in whole samples, and a shape."""
    signal = np.random.default_rng(1).normal(size=(45_000, 1)).astype(np.float32)
    for train, shape in units:
        signal[train[:, None] + np.arange(len(shape)) - len(shape) // 2, 0] += shape
    site = Site(LAYOUT, Explanation(LAYOUT), 0)
    site.explanation.write(0, signal)
    site.end = len(signal) - LAYOUT.margin
    for train, _ in units:
        bank = site.explanation.bank(train.astype(float), site.spikes, (0, 0))
        bank.windows[:, np.abs(np.arange(LAYOUT.length) - LAYOUT.half) > LAYOUT.core] = 0  # without its neighbours
        site.units.append(site.new_unit(site.new_form(bank, bank.template(LAYOUT))))
    centres = np.concatenate([train for train, _ in units])
    site.classify(np.column_stack([centres, np.full((len(centres), 2), float(LAYOUT.core))]), in_full=True)
    return site


def test_a_form_that_follows_itself_grows_although_a_satellite_takes_its_place_at_times():
    first = np.cumsum(np.random.default_rng(2).integers(900, 1100, 40))
    site = site_of((np.sort(np.append(first, first[:30] + 45)), SPIKE), (first[30:] + 45, 0.7 * SPIKE))
    site.units[1].leader = site.units[0]
    assert [len(unit.train) for unit in site.units] == [70, 10]

    assert run(site, links(site))
    assert np.allclose(site.units[0].train, first, atol=0.5)


def test_a_link_does_not_ask_for_the_death_of_a_form_that_mostly_fires_alone():
    rng = np.random.default_rng(2)
    first = np.cumsum(rng.integers(1800, 2200, 20))
    site = site_of((first, SPIKE), (np.sort(np.append(first + 45, first + 1000)), 0.2 * SPIKE * TIMES))
    site.units[1].form.credit = -1.0  # as a split may leave it
    assert [type(change) for change in next(links(site)).changes] == [Grow]


@pytest.mark.parametrize("has_past", [False, True])
def test_a_template_grows_around_its_main_spike_and_a_unit_with_a_past_keeps_its_timing(has_past):
    first = np.cumsum(np.random.default_rng(2).integers(900, 1100, 40))
    site = site_of((first + 60, 0.4 * SPIKE * TIMES), (first, SPIKE))
    late, main = site.units
    main.leader = late
    late.settled = late.discharges[:1].copy() if has_past else late.settled
    for name in ("anchor", "position"):
        late.settled[name] -= 1000
    site.recount()

    assert run(site, links(site)) and site.units == [late]
    assert np.allclose(site.spikes["anchor"], first, atol=3)
    assert np.allclose(site.spikes["position"], first + 60 * has_past, atol=3)


@pytest.mark.parametrize(("spread_ms", "linked"), [(0.1, True), (0.8, True), (6, False)])
def test_a_unit_that_shares_its_drive_with_another_is_no_satellite(spread_ms, linked):
    rng = np.random.default_rng(2)
    first = np.cumsum(rng.integers(800, 1200, 40))
    second = first + np.round(rng.normal(150, 10 * spread_ms, 40)).astype(int)
    site = site_of((first, SPIKE), (second, 0.5 * SPIKE * TIMES))
    site.units[1].leader = site.units[0]
    run(site, links(site))
    assert (site.units[1].leader is not None) == linked


@pytest.mark.parametrize("firing", [0, 1, 2])
def test_a_unit_is_split_only_while_both_of_its_shapes_fire(firing):
    rng = np.random.default_rng(2)
    early, late = np.cumsum(rng.integers(900, 1100, 20)), np.cumsum(rng.integers(700, 900, 50))
    site = site_of((early, SPIKE), (late, SPIKE * TIMES))
    bank = site.units[0].form.bank.joined(site.units[1].form.bank)
    site.units = [site.new_unit(site.new_form(bank, bank.template(LAYOUT)))]
    site.start = (late[-1] + 100, early[-1] + 100, 0)[firing]
    assert (next(splits(site), None) is not None) == (firing == 2)


@pytest.mark.parametrize("unlikeness", [0.2, 0.45])
def test_a_newcomer_is_offered_first_to_the_unit_that_it_is_most_like(unlikeness):
    rng = np.random.default_rng(2)
    first, second = np.cumsum(rng.integers(900, 1100, (2, 25)), axis=1)
    late = second[-1] + np.cumsum(rng.integers(900, 1100, 15))
    site = site_of((first + 400, SPIKE + unlikeness * SPIKE * TIMES), (second, SPIKE), (late, SPIKE))
    other, same, newcomer = site.units
    other.id, same.id = 1, 2
    spikes = site.explanation.spikes
    for unit, which in (
        (same, np.isin(np.round(spikes["anchor"]), second)),
        (newcomer, spikes["anchor"] > second[-1] + 500),
    ):
        site.explanation.relabel(which, unit.key, unit.form.key, 0.0)
    site.recount()
    join = next(merges(site)).changes[0]
    assert isinstance(join, Join) and (join.unit, join.into) == (newcomer, same)
