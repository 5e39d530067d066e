from dataclasses import replace

import numpy as np
import pytest

from myostream import Engine, Settings, decompose
from myostream.clients.api.scoring import count_common, match_trains, mean_accuracy
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.learning.identity import joining, label_cost
from myostream.dsp.decomposition.learning.state import State
from myostream.dsp.decomposition.matching.reconstruction import Reconstruction
from myostream.dsp.events import Potentials
from support import decomposed

PLAIN = replace(NEEDLE, rate_hz=16_000, near_fibres=(1, 3), distant_units=2)


def train(rng, interval_s=0.1, count=150):
    return np.cumsum(rng.normal(interval_s, 0.12 * interval_s, count))


def render(*parts, duration_s=14):
    """Each part is a train, an amplitude and a frequency in Hz."""
    times = np.arange(duration_s * 10_000) / 10_000
    signal = np.random.default_rng(0).normal(0, 4, len(times))
    for discharges, size, hz in parts:
        for time_s in discharges[discharges < duration_s - 0.05]:
            near = slice(int(time_s * 10_000) - 60, int(time_s * 10_000) + 60)
            x = (times[near] - time_s) * hz
            signal[near] += size * np.sin(2 * np.pi * x) * np.exp(-2 * x**2)
    return signal


@pytest.mark.parametrize(
    "scene",
    [PLAIN, replace(PLAIN, rate_hz=96_000, seed=2), replace(PLAIN, drift=0.08, drift_period_s=24, seed=3)],
    ids=["plain", "96 kHz", "drift"],
)
def test_needle_trains_are_whole_from_the_first_discharge(scene):
    recording, result = decomposed(scene, 12)
    for match in match_trains(recording.trains, result.trains):
        assert match.accuracy > 0.93
        assert result.trains[match.found][0] < 0.5
        assert result.units[match.found].accuracy == pytest.approx(match.accuracy, abs=0.1)


def test_three_potentials_on_top_of_each_other_are_resolved():
    rng = np.random.default_rng(3)
    trains = [train(rng) for _ in range(3)]
    piles = trains[0][60:130:10]
    for other in trains[1:]:
        other[np.abs(other[:, None] - piles).argmin(axis=0)] = piles + rng.uniform(-4e-4, 4e-4, len(piles))
    result = decompose(render(*zip(trains, (400, -300, 250), (700, 1100, 1600), strict=True)), 10_000)
    for match in match_trains(dict(enumerate(trains)), result.trains):
        assert count_common(piles, result.trains[match.found]) >= 6


def test_a_satellite_is_joined_to_its_unit():
    main = train(np.random.default_rng(4))
    for lag_s in (0.004, 0.014):
        result = decompose(render((main, 400, 800), (main + lag_s, 150, 1500)), 10_000)
        assert [len(found) > 130 for found in result.trains.values()] == [True]


def test_the_spike_that_always_fires_leads_one_that_is_larger_and_blocks():
    rng = np.random.default_rng(4)
    steady = train(rng)
    blocking = steady[rng.random(len(steady)) < 0.6] + 0.014
    result = decompose(render((steady, 330, 800), (blocking, -400, 1000)), 10_000)
    assert len(result.trains) == 1
    assert match_trains({1: steady[steady < 13.9]}, result.trains)[0].accuracy > 0.97


def test_a_unit_with_a_past_keeps_its_number_when_a_larger_spike_joins_it():
    whole = train(np.random.default_rng(4), count=400)
    joining = whole[whole > 32] + 0.014
    result = decompose(render((whole, 150, 800), (joining, -600, 1000), duration_s=38), 10_000)
    assert [number for number, found in result.trains.items() if len(found)] == [1]
    assert len(result.trains[1]) == pytest.approx(np.count_nonzero(whole < 38), abs=3)


def test_needle_doublets_at_one_interval_stay_discharges_of_their_unit():
    single = train(np.random.default_rng(9))
    both = np.sort(np.append(single, single[50::4] + 0.006))
    result = decompose(render((both, 400, 900), duration_s=16), 10_000)
    assert len(result.trains) == 1
    assert mean_accuracy({1: both}, result.trains) > 0.95


def test_a_unit_stays_whole_when_a_fibre_blocks():
    recording, result = decomposed(replace(PLAIN, near_fibres=(2, 3), jitter_us=60, blocking=0.2, units=2), 15)
    assert mean_accuracy(recording.trains, result.trains) > 0.9


def test_two_units_of_one_shape_are_not_one_valid_unit():
    rng = np.random.default_rng(5)
    twins, other = ((train(rng), 300, 1000), (train(rng, 0.083, 180), 300, 1000)), (train(rng, 0.12), -400, 500)
    result = decompose(render(*twins, other), 10_000)
    valid = [len(result.trains[number]) for number, unit in result.units.items() if unit.valid]
    assert valid and max(valid) < 190


def test_interference_is_never_a_unit():
    result = decompose(
        render((np.arange(0.1, 14, 0.04), 300, 1500), (train(np.random.default_rng(6)), 300, 600)), 10_000
    )
    assert len(result.trains) == 1
    assert any("interference" in notice.text for notice in result.notices)


def test_a_late_unit_is_live_within_three_seconds():
    rng = np.random.default_rng(7)
    late = 7 + train(rng)
    events = Engine(10_000, 1).push(render((train(rng), 300, 700), (late, 200, 1400)))
    live = np.concatenate([event.rows for event in events if isinstance(event, Potentials)])
    assert late[0] < live["published_s"][live["unit"] == 2][0] < late[0] + 3


def test_a_jump_closes_the_units_and_a_pause_keeps_them():
    recording, result = decomposed(replace(PLAIN, jumps_s=(8.2,)), 15)
    assert [notice.time_s for notice in result.notices if notice.kind == "site"] == [pytest.approx(8.2, abs=0.5)]
    assert {unit.state for unit in result.units.values() if unit.site == 1} <= {"closed", "dropped"}
    assert mean_accuracy(recording.trains, result.trains) > 0.88
    recording, result = decomposed(replace(PLAIN, pauses_s=((5, 10),)), 14)
    assert not [notice for notice in result.notices if notice.kind == "site"]
    assert mean_accuracy(recording.trains, result.trains) > 0.95


def test_a_jump_is_found_after_a_pause_that_outlasts_the_open_stretch():
    rng = np.random.default_rng(1)
    old, new = train(rng, count=50), 26 + train(rng, count=50)
    signal = render((old, 300, 900), (old[0] + train(rng, 0.13, 35), -200, 500), (new, 400, 300), duration_s=31)
    result = decompose(signal, 10_000)
    assert [notice.time_s for notice in result.notices if notice.kind == "site"] == [pytest.approx(26, abs=0.5)]


def test_a_unit_that_is_back_from_a_pause_is_no_sign_of_a_jump():
    rng = np.random.default_rng(1)
    first, second = train(rng), train(rng, 0.12)
    signal = render((first[(first < 4) | (first > 9)], 400, 900), (second[second < 9], -400, 400))
    result = decompose(signal, 10_000)
    assert not [notice for notice in result.notices if notice.kind == "site"]
    assert len(result.trains) == 2


def test_an_outlier_out_of_rhythm_is_unassigned_and_a_doublet_is_not():
    own = train(np.random.default_rng(1), count=130)
    doublets, outliers = own[[30, 60, 90]] + 0.012, own[[40, 70, 100]] + 0.045
    result = decompose(render((own, 45, 900), (doublets, 45, 900), (outliers, 36, 700)), 10_000)
    (found,) = result.trains.values()
    assert np.abs(found - doublets[:, None]).min(axis=1).max() < 0.001
    assert np.abs(found - outliers[:, None]).min() > 0.01


@pytest.mark.long
def test_surface_units_keep_one_id_through_silences_drift_and_spasms():
    scene = replace(SURFACE, seed=3, on_off_s=80, drift=0.2, drift_period_s=900, spasms_per_hour=40, phone_per_hour=25)
    recording = simulate(scene, 450)
    result = decompose(recording.signal_uv, 3200, Settings("surface"))
    assert mean_accuracy(recording.trains, result.trains) > 0.9
    assert sum(unit.valid for unit in result.units.values()) <= scene.units
    found = [(notice.time_s, notice.end_s) for notice in result.notices if notice.kind == "spasm"]
    assert len(recording.spasms) > 1
    assert np.allclose(found, recording.spasms, atol=0.5)
    assert any(notice.kind == "artifact" for notice in result.notices)


def test_a_spasm_gives_few_live_discharges_to_units_with_no_rhythm():
    scene = replace(SURFACE, seed=3, units=5, sporadic_units=5, spasms_per_hour=100)
    recording = simulate(scene, 150)
    events = Engine(3200, 2, Settings("surface")).push(recording.signal_uv)
    live = np.concatenate([event.rows for event in events if isinstance(event, Potentials)])
    assigned = live["time_s"][live["unit"] > 0]
    within = sum(np.count_nonzero((assigned > start) & (assigned < end)) for start, end in recording.spasms)
    assert len(recording.spasms) >= 2 and len(assigned) > 100
    assert within <= 4


def test_doublets_are_found():
    recording, result = decomposed(SURFACE, 60)
    found = total = 0
    for match in match_trains(recording.trains, result.trains):
        total += np.count_nonzero(np.diff(recording.trains[match.reference]) < 0.02)
        found += np.count_nonzero(np.diff(result.trains[match.found]) < 0.02)
    assert found == pytest.approx(total, rel=0.2) and total > 20


def test_the_firing_score_joins_the_halves_of_one_train_and_keeps_two_trains_apart():
    rng = np.random.default_rng(8)
    a, b = 10_000 * train(rng), 10_000 * train(rng, 0.11)
    side = rng.random(len(a)) < 0.5
    state = State(layout := Layout("needle", 10_000, 1), Reconstruction(layout), 0)
    state.end = b[-1]
    assert joining(state, a[side], a[~side]) - label_cost(a[side], a[~side]) > 50
    assert joining(state, a, b) - label_cost(a, b) < -100
