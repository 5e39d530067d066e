"""What is concluded from the trains must not depend on what it should not, nor come from signal with no muscle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from myostream import Engine, Settings, estimate_jitter
from myostream.drivers.simulator import artefacts
from myostream.drivers.simulator.scene import HEALTHY
from myostream.dsp.clinical.twins import first_sightings
from myostream.dsp.events import Activity, JitterUpdate, Notice, UnitUpdate, Waveform
from myostream.dsp.jitter.blocking import blocking_interval
from myostream.dsp.metrics.kinds import comes_with_the_heart, kind_of
from myostream.dsp.metrics.polarity import is_from_outside, negative_sign
from myostream.dsp.metrics.potential import shape_measures
from support import decomposed

RATE = 20_000
MS = np.arange(-20, 30, 1000 / RATE)
TRIPHASIC = np.interp(MS, [-5, -1, 0, 0.3, 2.5, 7], [0, -50, -200, 300, -60, 0])


def unit_of(wave, number=1, site=1, rows=None):
    template = Waveform(wave.astype(np.float32)[:, None], RATE, -20)
    return UnitUpdate(0, number, "closed", site, True, 1, "", shape_measures(template, True, None, rows), template)


def test_duration_does_not_depend_on_how_long_the_needle_is_held():
    rng = np.random.default_rng(0)

    def duration_ms(count):
        distant = 130 * gaussian_filter1d(rng.normal(size=(count, len(MS))), 12)  # about 20 µV of far units
        rows = (TRIPHASIC + distant).astype(np.float32)
        return unit_of(rows.mean(axis=0), rows=rows).measures["duration_ms"]

    brief, long = (np.mean(list(filter(None, (duration_ms(count) for _ in range(40))))) for count in (30, 150))
    assert brief == pytest.approx(long, rel=0.03) and long == pytest.approx(12, abs=1)


@pytest.mark.parametrize("stretch", [0.5, 1.5])
def test_duration_is_not_pulled_toward_a_usual_one(stretch):
    wave = np.interp(MS / stretch, MS, 2 * TRIPHASIC)
    assert unit_of(wave).measures["duration_ms"] == pytest.approx(12 * stretch, rel=0.07)


def test_a_small_potential_has_as_many_phases_as_a_large_one():
    assert [unit_of(TRIPHASIC * size).measures["phases"] for size in (1, 0.15)] == [3, 3]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slow_potential_is_from_outside_only_if_it_is_upside_down(sign):
    slow = np.interp(MS / 4, MS, TRIPHASIC)
    at_end_plates = np.interp(MS, [-1, 1, 3, 8], [0, 300, -60, 0])
    sharp, *others = (unit_of(sign * wave) for wave in (TRIPHASIC, slow, at_end_plates, -slow))
    assert negative_sign([sharp]) == sign
    assert [is_from_outside(unit, sign) for unit in others] == [False, False, True]


def test_a_unit_is_known_again_at_the_next_site_and_its_neighbour_is_not_taken_for_it():
    rng = np.random.default_rng(0)
    other = np.interp(MS, [-3, -0.5, 0, 0.8, 1.2, 4], [0, -90, 200, -100, 150, 0])
    changed = 1.2 * other + 0.4 * np.roll(other, 8)
    waves = [(TRIPHASIC, 1), (other, 1), (np.roll(TRIPHASIC, 13), 2), (changed, 2), (TRIPHASIC, 2), (3 * other, 3)]
    units = [unit_of(wave + rng.normal(0, 1, len(MS)), k, site) for k, (wave, site) in enumerate(waves, 1)]
    first = first_sightings(units)
    assert (first[4], first[6]) == (2, 6) and sorted((first[3], first[5])) in ([1, 3], [1, 5])
    moved = first_sightings([*units[:2], units[3], replace(units[5], site=2)])  # nothing shows that it has stayed
    assert moved == {number: number for number in moved}


@pytest.mark.parametrize(("edge_ms", "expected"), [(0.3, "myokymic"), (3, "motor_unit"), (6, "heart")])
def test_bursts_at_a_hearts_pace_are_myokymia_only_if_their_potential_is_sharp(edge_ms, expected):
    times_s = (0.8 * np.arange(12)[:, None] + [0, 0.02, 0.04]).ravel()
    template = unit_of(np.interp(MS, [-12, 0, edge_ms, 20], [0, 100, -100, 0])).template
    kind, doubt = kind_of(times_s, np.ones(len(times_s)), True, template, dict, [])
    assert kind == expected and ("too blunt" in doubt) == (kind == "motor_unit")


def spike(at_ms, size, width_ms=0.09):
    x = (MS - at_ms) / width_ms
    return size * x * np.exp(-(x**2) / 2)


@pytest.mark.parametrize(("size", "pairs"), [(250, 1), (12, 0)])
@pytest.mark.parametrize("jitter_ms", [0.02, 0.15])
def test_a_pair_needs_two_spikes_whatever_its_jitter(size, pairs, jitter_ms):
    rng = np.random.default_rng(0)
    rows = [spike(0, 300) + spike(rng.normal(2, jitter_ms), size) + rng.normal(0, 0.3, len(MS)) for _ in range(80)]
    assert sum(pair.whole is not None for pair in estimate_jitter(rows, RATE).pairs) == pairs


def test_blocking_is_shown_only_by_more_than_a_few_discharges():
    assert [blocking_interval(blocked, 100)[0] > 0 for blocked in (0, 2, 5)] == [False, False, True]
    low, high = blocking_interval(25, 100)
    assert (low, high) == pytest.approx((16.5, 34.3), abs=0.1)


def found_in(signal):
    engine = Engine(RATE, settings=Settings("needle"))
    return engine.push(signal) + engine.finish()


TIMES = np.arange(6 * RATE) / RATE
WITHOUT_MUSCLE = {
    "noise": np.random.default_rng(1).normal(0, 40, len(TIMES)),
    "clipped hum": (3000 * np.sin(2 * np.pi * 50.02 * TIMES)).clip(-2500, 2500),
    "heart": artefacts.heart(TIMES, 500, 1.2)[:, 0],
}


@pytest.mark.parametrize(
    ("name", "seed"), [*((name, 0) for name in WITHOUT_MUSCLE), ("clipped hum", 1), ("clipped hum", 3)]
)
def test_nothing_is_claimed_of_signal_with_no_muscle(name, seed):
    found = found_in(WITHOUT_MUSCLE[name] + np.random.default_rng(seed).normal(0, 3, len(TIMES)))
    units = {event.unit: event for event in found if isinstance(event, UnitUpdate)}.values()
    assert not any(unit.valid or unit.kind not in ("motor_unit", "heart", "interference") for unit in units)
    assert not any(isinstance(event, JitterUpdate) and event.pairs for event in found)
    seconds = [event for event in found if isinstance(event, Activity)]
    assert len(seconds) == 6 and not any(second.effort == "strong" for second in seconds)


def test_a_burst_of_rubbish_is_a_fault_and_gives_no_turns():
    signal = decomposed(replace(HEALTHY, rate_hz=RATE), 6)[0].signal_uv.copy()
    signal[66_000:70_000, 0] = np.random.default_rng(0).uniform(-6000, 6000, 4000)
    found = found_in(signal)
    seconds = [event for event in found if isinstance(event, Activity)]
    assert [(k, s.fault, s.turns_per_s) for k, s in enumerate(seconds) if s.fault] == [(3, "noise", None)]
    assert {second.effort for second in seconds} == {"slight"}
    assert any(isinstance(event, Notice) and "full of noise" in event.text for event in found)


def test_the_demo_looks_like_healthy_muscle():
    result = decomposed(replace(HEALTHY, rate_hz=RATE), 6)[1]
    measures = [unit.measures for unit in result.units.values() if unit.valid]
    assert len(measures) >= 5 and sum(m["phases"] > 4 for m in measures) <= 1
    assert all(8 < m["duration_ms"] < 13 for m in measures)


def test_a_train_that_comes_with_each_beat_is_the_hearts_and_one_at_its_own_pace_is_not():
    beats_s = np.cumsum(np.random.default_rng(1).normal(0.7, 0.015, 16))
    parts_s = np.sort(np.r_[beats_s, beats_s + 0.04])
    assert comes_with_the_heart(beats_s + 0.018, parts_s)
    assert not comes_with_the_heart(np.arange(0.1, 11, 0.81), parts_s)
    assert not comes_with_the_heart(beats_s, np.arange(0, 12, 0.1))
