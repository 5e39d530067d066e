"""A unit stays one and the same, whatever its background does."""

from dataclasses import replace

import numpy as np
import pytest

from myostream import Engine, Settings, decompose, events
from myostream.clients.api.arrays import collect
from myostream.clients.api.scoring import count_common, match_trains
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.artefacts.cleaner import Cleaner
from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.model.template import estimate_template
from myostream.dsp.preprocessing.highpass import HighPass
from myostream.dsp.update import Updater
from support import SKIN_HZ, crowd, decomposed, render, tonic, wave


def spasms(result):
    return [(notice.time_s, notice.end_s) for notice in result.notices if notice.kind == "spasm"]


def test_after_a_long_rest_only_a_small_units_first_discharge_is_in_doubt():
    rng = np.random.default_rng(1)
    train = np.append(tonic(rng, 0, 40, 0.1), tonic(rng, 100, 119, 0.1))
    engine = Engine(SKIN_HZ, 1, Settings("surface"))
    found = engine.push(render(120, (train, wave(15, 110)))) + engine.finish()
    rows = np.concatenate([event.rows for event in found if isinstance(event, events.Potentials)])
    woken = rows["certainty"][rows["time_s"] > 100]
    assert len(woken) == np.count_nonzero(train > 100) and woken[0] < 0.5 and woken[2:10].min() > 0.9


def test_a_template_learned_in_an_effort_has_the_phases_that_show_at_rest():
    layout, shape = Layout("surface", SKIN_HZ, 1), np.zeros((64, 1), np.float32)
    shape[29:35, 0], shape[14:18] = (-3, -6, 4, 9, 3, -2), 1.2  # the early phase is no larger than the background
    windows = shape + np.random.default_rng(1).standard_normal((150, 64, 1), np.float32)
    template = estimate_template(windows, np.ones(150), np.ones(150), 1, layout)
    assert template.mean[14:18] == pytest.approx(shape[14:18], abs=0.3)


def test_a_spasm_that_drowns_the_lead_that_is_on_is_left_out_at_once():
    rng = np.random.default_rng(1)
    small, large = tonic(rng, 0, 123, 0.45), tonic(rng, 0, 123, 0.5)
    signal = np.column_stack([render(124, (small, wave(60, 110))), render(124, (large, wave(900, 150)))[::-1]])
    signal[100 * SKIN_HZ : 106 * SKIN_HZ, 0] += crowd(rng, 6, 60)
    signal[60 * SKIN_HZ :, 1] = 0
    found = Engine(SKIN_HZ, 2, Settings("surface")).push(signal)
    assert spasms(collect(found)) == [pytest.approx((100, 106), abs=0.5)]


@pytest.mark.parametrize("start_s", [4.5, 7, 8.7, 10.3])
def test_an_early_spasm_is_not_excused_by_the_units_that_it_is_made_of(start_s):
    rng = np.random.default_rng(1)
    small, units = tonic(rng, 0, 59, 0.15), []
    for hz, interval_s in ((90, 0.045), (130, 0.05), (170, 0.055), (220, 0.06)):
        train = np.append(tonic(rng, start_s, start_s + 5, interval_s), tonic(rng, 40, 45, interval_s))
        units.append((train, wave(400, hz)))
    result = decompose(render(60, (small, wave(40, 110)), *units), SKIN_HZ, Settings("surface"))
    assert spasms(result) == [pytest.approx((start_s, start_s + 5), abs=0.5), pytest.approx((40, 45), abs=0.5)]
    assert len(result.trains) == 1


def test_a_rising_effort_that_recruits_ever_larger_units_is_no_spasm():
    rng = np.random.default_rng(1)
    units = [(tonic(rng, 0, 25, 0.13), wave(40, 110))]
    for k in range(8):
        units.append((tonic(rng, 6 + k, 16, 0.07 + 0.004 * k), wave(60 * (-1.35) ** k, 90 + 17 * k)))
    assert not spasms(decompose(render(26, *units), SKIN_HZ, Settings("surface")))


@pytest.mark.parametrize("seed", range(10, 14))
def test_a_burst_of_potentials_at_random_is_no_effort(seed):
    rng = np.random.default_rng(seed)
    at_random = 40 + np.cumsum(0.02 + rng.exponential(0.06, 150))
    signal = render(70, (tonic(rng, 0, 30, 0.4), wave(900, 150)), (at_random[at_random < 44], wave(-200, 90)))
    signal[40 * SKIN_HZ : 44 * SKIN_HZ] += crowd(rng, 4, 30)
    assert spasms(decompose(signal, SKIN_HZ, Settings("surface"))) == [pytest.approx((40, 44), abs=0.6)]


def test_a_spasm_that_is_recognised_late_makes_no_unit_and_hides_none_afterwards():
    rng = np.random.default_rng(1)
    small = tonic(rng, 0, 159, 0.15)
    signal = render(160, (tonic(rng, 0, 159, 0.6), wave(2500, 150)), (small, wave(30, 110)))
    for start_s in (40, 120):  # the second would keep the filter that the first had set
        signal[start_s * SKIN_HZ : (start_s + 5) * SKIN_HZ] += crowd(rng, 5, 300)
    engine = Engine(SKIN_HZ, 1, Settings("surface"))
    result = collect(found := engine.push(signal) + engine.finish())
    assert len(spasms(result)) == 2
    assert {event.unit for event in found if isinstance(event, events.UnitUpdate)} == {1, 2}
    between = small[(small > 46) & (small < 119)]
    assert max(count_common(between, train) for train in result.trains.values()) > 0.97 * len(between)


def test_an_effort_that_a_long_rest_follows_is_settled_under_its_own_filter():
    accuracies = []
    for rng in map(np.random.default_rng, range(1, 9)):
        train = tonic(rng, 70, 82, 0.1)
        signal = render(360, (train, wave(90, 130)))
        signal[70 * SKIN_HZ : 82 * SKIN_HZ] += crowd(rng, 12, 25)
        result = decompose(signal, SKIN_HZ, Settings("surface", spasms=False))
        accuracies.append(match_trains({1: train}, result.trains)[0].accuracy)
    assert np.mean(accuracies) > 0.93


@pytest.mark.parametrize("start_s", range(10, 18))
def test_a_short_effort_sets_the_filter_wherever_the_updates_cut_it(start_s):
    rng = np.random.default_rng(1)
    signal = rng.normal(0, 2, (30 * SKIN_HZ, 1)).astype(np.float32)
    signal[start_s * SKIN_HZ : (start_s + 5) * SKIN_HZ, 0] += crowd(rng, 5, 25)
    updater, powers = Updater(Layout("surface", SKIN_HZ, 1), False, 1, 1, 0.0), []
    for piece in np.split(signal, 4):
        updater.update(piece, [], np.zeros(0), None, last=False)
        powers.append(np.log(updater.decomposer.fit.background.spectrum.real.max()))
    assert max(powers) > powers[0] + np.log(10)


def test_hum_is_cancelled_again_as_soon_as_a_flat_lead_is_back():
    signal = simulate(replace(SURFACE, units=2, sporadic_units=0, noise_uv=8, hum_uv=10), 40).signal_uv
    signal[10 * SURFACE.rate_hz : 25 * SURFACE.rate_hz, 1] = 0
    signal[:, 0] = np.random.default_rng(1).normal(0, 3, len(signal))  # so that the hum is the second lead's
    engine = Engine(SURFACE.rate_hz, 2)
    engine.push(signal)
    assert engine.quality["hum_rms"] == pytest.approx(10 * np.sqrt(1.09 / 2), rel=0.1)


def test_a_movement_adds_nothing_to_silent_units_and_is_no_heart():
    scene = replace(SURFACE, units=4, sporadic_units=0, doublets=0, pauses_s=((40, 200),), slips_per_hour=300)
    recording, result = decomposed(scene, 200)
    assert sum(np.count_nonzero(train > 41) for train in result.trains.values()) <= 2
    assert min(match.accuracy for match in match_trains(recording.trains, result.trains)) > 0.9


def test_a_phone_is_subtracted_to_its_ends_and_the_heart_under_it():
    scene = replace(SURFACE, units=0, hum_uv=0, heart_uv=400, phone_per_hour=200)
    signal = simulate(replace(scene, rate_hz=SKIN_HZ), 90).signal_uv
    cleaner = Cleaner(Layout("surface", SKIN_HZ, 2), on_skin=True, spasms=False)
    _, episodes = cleaner.take(HighPass(20, SKIN_HZ, 2).process(signal), [], 0, None, last=True)
    assert len(episodes) > 1
    for buzz in episodes:
        tenths = cleaner.read(buzz.start, buzz.end).reshape(-1, SKIN_HZ // 10, 2)
        assert tenths.std(axis=1).max() < 4 * scene.noise_uv


def test_a_late_phase_beyond_the_window_is_no_second_discharge():
    rng = np.random.default_rng(1)
    train = np.cumsum(0.2 + rng.exponential(0.8, 130))
    train = train[train < 119]
    signal = render(120, (train, wave(200, 110)), (train + 0.024, wave(40, 80)))
    (found,) = decompose(signal, SKIN_HZ, Settings("surface")).trains.values()
    assert count_common(train, found) == len(train) == len(found)
