"""Units that can be mistaken for others, or for their sum."""

from dataclasses import replace

import numpy as np
import pytest
import wfdb

from myostream import Engine, Settings, decompose
from myostream.clients.api.arrays import collect
from myostream.clients.api.scoring import match_trains
from myostream.clients.api.trains import read_trains
from myostream.drivers.simulator.scene import DAY, NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.events import Checkpoint, UnitUpdate
from support import SKIN_HZ, decomposed, render, shared, tonic, wave

pytestmark = pytest.mark.long


def accuracies(duration_s, *units):
    found = decompose(render(duration_s, *units), SKIN_HZ, Settings("surface")).trains
    assert len(found) == len(units)
    return [match.accuracy for match in match_trains({k: train for k, (train, _) in enumerate(units)}, found)]


def test_a_silent_unit_keeps_its_template_while_sums_of_others_look_like_it():
    rng, a, b = np.random.default_rng(1), wave(30, 110), wave(-25, 200)
    sleeper = 1.4 * (a + wave(-25, 200, 0.002))

    def long(interval_s):
        times = np.cumsum(rng.normal(interval_s, 0.15 * interval_s, 30_000))
        return np.round(times[times < 2999] * SKIN_HZ) / SKIN_HZ

    waking = np.append(tonic(rng, 0, 60, 0.19), tonic(rng, 2940, 2999, 0.19))
    found = decompose(
        render(3000, (long(0.13), a), (long(0.15), b), (waking, sleeper)), SKIN_HZ, Settings("surface")
    ).trains
    (match,) = match_trains({0: waking}, found)
    assert len(found) == 3 and match.missed < 0.03 * len(waking)


def test_a_late_unit_that_looks_like_the_sum_of_two_is_its_own():
    rng, a, b = np.random.default_rng(1), wave(60, 110), wave(-50, 200)
    whole = a + wave(-50, 200, 0.004)
    trains = tonic(rng, 0, 99, 0.17), tonic(rng, 0, 99, 0.21), tonic(rng, 50, 99, 0.19)
    assert min(accuracies(100, *zip(trains, (a, b, whole), strict=True))) > 0.93


@pytest.mark.parametrize("start_s", [400, 550, 600], ids=["as a sum", "for minutes", "as a silent unit"])
def test_units_keep_their_ids_when_newcomers_pass_for_them(start_s):
    signal = wfdb.rdrecord(shared("records/surface_20min.hea").with_suffix(""), sampfrom=3200 * start_s).p_signal
    labels = read_trains(shared("records/surface_20min.firings.csv"))
    truth = {unit: train[train > start_s] - start_s for unit, train in labels.items()}
    found = decompose(1000 * signal, 3200, Settings("surface")).trains
    assert min(match.accuracy for match in match_trains(truth, found)) > 0.9


def test_two_rare_units_of_like_shape_are_two():
    rng, shape = np.random.default_rng(2), wave(70, 110)
    trains = (np.round(np.cumsum(0.1 + rng.exponential(1, 120)) * SKIN_HZ) / SKIN_HZ for _ in range(2))
    units = zip((train[train < 119] for train in trains), (shape, shape + wave(35, 240, 0.002)), strict=True)
    assert min(accuracies(120, *units)) > 0.93


def test_potentials_that_often_coincide_and_nearly_cancel_are_no_third_unit():
    rng = np.random.default_rng(3)
    a, b = tonic(rng, 0, 99, 0.17), tonic(rng, 0, 99, 0.21)
    assert min(accuracies(100, (a, wave(120, 110)), (b, wave(-110, 135)))) > 0.95


def test_a_silent_unit_does_not_claim_the_sums_of_two_that_look_like_it():
    rng, a, b = np.random.default_rng(1), wave(120, 110), wave(-120, 110, 0.001)
    rare = np.cumsum(0.1 + rng.exponential(0.6, 80))
    rare = rare[rare < 50]
    units = (tonic(rng, 0, 199, 0.11), a), (tonic(rng, 0, 199, 0.13), b), (rare, a + b + wave(12, 200, -0.004))
    found = decompose(render(200, *units), SKIN_HZ, Settings("surface")).trains
    (match,) = match_trains({1: rare}, found)
    assert match.false <= 1 and match.hits > 0.85 * len(rare)


def test_a_template_that_strays_onto_another_unit_is_closed_and_their_pasts_are_not_mixed():
    rng = np.random.default_rng(4)
    first, second = (tonic(rng, 0, 69, 0.11), wave(80, 110)), (tonic(rng, 0, 69, 0.13), wave(-70, 160))
    engine = Engine(SKIN_HZ, 1, Settings("surface"))
    engine.push(render(70, first, second))
    state = [event for event in engine.finish() if isinstance(event, Checkpoint)][-1].state
    state["units"][1]["windows"] = state["units"][0]["windows"]

    def ends():
        engine = Engine(SKIN_HZ, 1, Settings("surface"), resume=state)
        found = engine.push(render(70, first)) + engine.finish()
        return {event.state for event in found if isinstance(event, UnitUpdate)} & {"closed", "merged"}

    assert ends() == {"closed"}
    earlier = state["units"][1]  # had it fired long before the other, they would be one
    earlier["discharges"]["time"] -= 100 * SKIN_HZ
    for unit in state["units"]:
        unit["apart_from"] = []
    assert ends() == {"merged"}


@pytest.mark.parametrize("site_s", [4.56, 5.4, 6.03, 6.38])
def test_a_unit_of_two_like_spikes_is_not_counted_as_two(site_s):
    recording, engine = simulate(NEEDLE, 18), Engine(NEEDLE.rate_hz, 1, Settings("needle", jitter=False))
    before, start, end = (int(site_s * NEEDLE.rate_hz) + seconds * NEEDLE.rate_hz for seconds in (-2, 0, 11))
    events = engine.push(recording.signal_uv[before:start])
    engine.new_site()
    result = collect(events + engine.push(recording.signal_uv[start:end]) + engine.finish())
    near = [u for u in result.units.values() if u.site == 2 and u.valid and u.measures["amplitude"] > 300]
    assert len(near) == NEEDLE.units


@pytest.mark.parametrize("seed", [1, 4, 5], ids=["among doublets", "in two pieces", "another unit and a patch"])
def test_a_rare_unit_in_a_busy_day_is_learned_whole_within_minutes(seed):
    recording, result = decomposed(replace(DAY, seed=seed), 400)
    assert len(result.trains) == DAY.units
    assert min(match.accuracy for match in match_trains(recording.trains, result.trains)) > 0.85
