from dataclasses import replace

import numpy as np
import pytest

from myostream import Engine, Settings, decompose
from myostream.clients.api.scoring import match_trains
from myostream.drivers.simulator.scene import NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.events import Activity, Notice, Waveform
from myostream.dsp.metrics.effort import interference_measures
from myostream.dsp.metrics.potential import shape_measures
from support import decomposed

QUIET = replace(NEEDLE, rate_hz=16_000, units=0, distant_units=0)
MS = np.arange(-20, 30, 0.05)
SPIKE = np.interp(MS, [-4, -1, 0, 0.3, 2, 6], [0, -80, -300, 400, -100, 0])


def measures_of(rows):
    rows = rows.astype(np.float32)
    return shape_measures(Waveform(rows.mean(axis=0)[:, None], 20_000, -20), True, discharges=rows)


@pytest.mark.parametrize("units", [0, 2])
@pytest.mark.parametrize(
    "kind", ["fibrillation", "positive_wave", "fasciculation", "myotonic", "complex_repetitive", "myokymic"]
)
def test_spontaneous_activity_is_named_and_never_valid(kind, units):
    recording, result = decomposed(replace(QUIET, units=units, spontaneous=(kind,)), 8)
    *voluntary, other = (
        result.units[m.found] for m in sorted(match_trains(recording.trains, result.trains), key=lambda m: m.reference)
    )
    if kind == "fasciculation" and units:  # in an effort, a unit that is recruited for a moment looks the same
        assert "not at rest" in other.reason
        kind = "motor_unit"
    assert (other.kind, other.valid) == (kind, False)
    assert all(unit.kind == "motor_unit" and unit.valid for unit in voluntary)


@pytest.mark.parametrize("kind", ["end_plate", "needle_movement"])
def test_normal_activity_at_rest_is_nothing_abnormal(kind):
    result = decomposed(replace(QUIET, spontaneous=(kind,)), 8)[1]
    assert not any(unit.valid or unit.kind != "motor_unit" for unit in result.units.values())


def test_a_fibrillation_at_one_hertz_is_named_and_a_lone_potential_is_listed_with_its_doubt():
    rng = np.random.default_rng(0)
    signal = rng.normal(0, 4, 200_000)
    for time_s in 0.4 + np.cumsum(rng.normal(1, 0.005, 9)):
        signal[int(time_s * 20_000) + np.arange(len(MS))] += np.interp(MS, [-0.8, -0.2, 0.1, 0.9], [0, 40, -90, 0])
    signal[97_000 + np.arange(len(MS))] += 2 * SPIKE
    result = decompose(signal, 20_000, Settings("needle"))
    assert sorted((unit.kind, len(result.trains[k])) for k, unit in result.units.items()) == [
        ("fibrillation", 9),
        ("motor_unit", 1),
    ]
    (lone,) = (unit for unit in result.units.values() if unit.kind == "motor_unit")
    assert not lone.valid and "a fasciculation, or a touch of the needle" in lone.reason


def test_duration_stands_a_slow_baseline_and_gives_way_to_a_reason_in_a_busy_one():
    rng = np.random.default_rng(1)
    slow = 40 * np.sin(2 * np.pi * (MS / 70 + rng.random((40, 1))))
    clean, wandering = (measures_of(SPIKE + extra + rng.normal(0, 5, (40, len(MS)))) for extra in (0, slow))
    assert clean["duration_ms"] == pytest.approx(10, abs=0.7) and clean["duration_sd_ms"] < 0.3
    assert wandering["duration_ms"] == pytest.approx(clean["duration_ms"], abs=0.3)
    busy = measures_of(SPIKE / 4 + 30 * np.sin(2 * np.pi * (MS * rng.uniform(0.1, 0.6, (8, 1)) + rng.random((8, 1)))))
    assert busy["duration_ms"] is None and "would not repeat" in busy["duration_reason"]


def test_rise_time_satellites_and_nearness():
    late = np.interp(MS, [17, 17.5, 18, 18.5], [0, 60, -60, 0])
    near, slow, faint = (
        measures_of(np.tile(wave, (9, 1))) for wave in (SPIKE + late, np.interp(MS / 4, MS, SPIKE), SPIKE / 16)
    )
    assert (near["rise_time_us"], near["satellites"], near["near"]) == (pytest.approx(240, abs=5), 1, True)
    assert near["duration_ms"] == pytest.approx(10, abs=0.7)
    assert (slow["satellites"], slow["near"], faint["near"]) == (0, True, False)


def test_near_fibre_measures_rise_with_jitter():
    found = []
    for jitter_us in (15, 50, 120):
        result = decomposed(
            replace(QUIET, units=1, near_fibres=(4, 4), separation_ms=(0.3, 0.9), jitter_us=jitter_us), 8
        )[1]
        (m,) = (unit.measures for unit in result.units.values() if unit.valid)
        assert m["nf_jiggle_low_pct"] < m["nf_jiggle_pct"] < m["nf_jiggle_high_pct"]
        found.append((m["nf_jiggle_pct"], m["nf_segment_jitter_us"]))
    assert (np.diff(np.log(found), axis=0) > 0.4).all()


def test_a_pair_is_found_and_its_blocking_counted_at_high_jitter():
    recording, result = decomposed(replace(NEEDLE, units=1, near_fibres=(2, 2), jitter_us=200, blocking=0.25), 12)
    ((true,), (match,)) = recording.pairs, match_trains(recording.trains, result.trains)
    (pair,) = result.jitter[match.found].pairs
    assert pair.whole.mcd_us == pytest.approx(true.mcd_us, rel=0.1)
    assert pair.whole.blocking_pct == pytest.approx(true.blocking_pct, abs=3)


def test_turns_of_a_known_wave():
    wave = 300 * np.sin(2 * np.pi * 200 * np.arange(20_000) / 20_000) + 30 * np.sin(np.arange(20_000))
    turns, amplitude, envelope = interference_measures(wave[:, None].astype(np.float32), 1.0, True)
    assert (turns, amplitude, envelope) == pytest.approx((400, 650, 660), rel=0.02)


def test_rest_recruitment_and_strong_effort_are_told_apart():
    scene = replace(QUIET, units=2, rates_hz=(10, 10), recruit_every_s=4.5, pauses_s=((0, 2),), efforts_s=((8, 11),))
    engine = Engine(scene.rate_hz, 1, Settings("needle"))
    events = engine.push(simulate(scene, 11).signal_uv) + engine.finish()
    seconds = [event for event in events if isinstance(event, Activity)]
    assert [seconds[k].effort for k in (1, 3, 6, 9)] == ["rest", "slight", "slight", "strong"]
    assert [seconds[k].active_units for k in (1, 3, 6)] == [0, 1, 2]
    assert [s.recruitment_hz for s in seconds[:8] if s.recruitment_hz] == [pytest.approx(10, rel=0.2)]
    assert seconds[9].turns_per_s > 5 * seconds[6].turns_per_s
    assert sum(isinstance(event, Notice) and "too strong" in event.text for event in events) == 1
