"""What a logger meets in a day, and what must not be made of it."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from myostream import Engine, Settings, decompose, events
from myostream.clients.api.arrays import collect
from myostream.clients.api.scoring import count_common, match_trains
from myostream.drivers.simulator import artefacts
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.preprocessing.electrode import by_units
from support import decomposed

pytestmark = pytest.mark.long

FEW = replace(SURFACE, units=4, sporadic_units=0, doublets=0)
EMPTY = replace(FEW, units=0)
EFFORTS = ((40, 46), (95, 115), (150, 158))
DAY = replace(
    FEW,
    drift=0.15,
    drift_period_s=500,
    pauses_s=((0, 40), (46, 65), (80, 95), (115, 135), (158, 175)),
    efforts_s=EFFORTS,
    heart_uv=180,
    pops_per_hour=150,
    spasms_per_hour=70,
    phone_per_hour=40,
    leads_off_s=((1, 185, 215),),
)


def all_events(signal, rate_hz=3200, block=32_000, **options):
    engine = Engine(rate_hz, signal.shape[1], **options)
    found = [event for at in range(0, len(signal), block) for event in engine.push(signal[at : at + block])]
    return found + engine.finish()


@functools.cache
def day():
    recording = simulate(DAY, 240)
    found = all_events(recording.signal_uv)
    return recording, found, collect(found)


def motor_units(result):
    return {unit: train for unit, train in result.trains.items() if result.units[unit].kind == "motor_unit"}


def between(trains, start_s, end_s):
    return {unit: train[(train > start_s) & (train < end_s)] for unit, train in trains.items()}


def spans(result, kind):
    return [(notice.time_s, notice.end_s) for notice in result.notices if notice.kind == kind and notice.end_s]


def test_each_unit_keeps_one_id_alone_in_a_crowd_and_through_drift():
    recording, _, result = day()
    truth, found = between(recording.trains, 0, 185), between(motor_units(result), 0, 185)
    matches = match_trains(truth, found)
    assert min(match.accuracy for match in matches) > 0.85 and np.mean([match.accuracy for match in matches]) > 0.94
    for train in recording.trains.values():
        assert sum(count_common(train, other) > 0.1 * len(train) for other in motor_units(result).values()) == 1


def test_short_efforts_are_kept_and_spasms_are_not():
    recording, _, result = day()
    assert len(recording.spasms) > 1
    assert np.allclose(spans(result, "spasm"), np.minimum(recording.spasms, 240), atol=0.8)


def test_the_heart_is_one_train_of_its_own_kind():
    _, _, result = day()
    (heart,) = (unit for unit in result.units.values() if unit.kind == "heart")
    beats = artefacts.heartbeats(0, 240, DAY.heart_hz)
    errors_s = np.abs(result.trains[heart.unit][:, None] - beats).min(axis=1)
    assert not heart.valid and heart.measures["median_rate_hz"] == pytest.approx(DAY.heart_hz, rel=0.05)
    assert errors_s.max() < 0.03 and len(errors_s) > 0.9 * 240 * DAY.heart_hz


def test_with_one_lead_off_the_other_goes_on_and_an_alarm_says_when():
    recording, _, result = day()
    alarms = [notice for notice in result.notices if notice.kind == "alarm"]
    assert [(alarm.channel, alarm.end_s is None) for alarm in alarms] == [(2, True), (2, False)]
    assert spans(result, "alarm") == [pytest.approx((185, 215), abs=0.7)]
    for match in match_trains(recording.trains, motor_units(result))[1:]:  # the smallest needs both leads
        for span in ((186, 215), (216, 240)):
            truth, found = between(recording.trains, *span)[match.reference], between(result.trains, *span)[match.found]
            assert count_common(truth, found) > 0.85 * max(len(truth), len(found))


def test_a_unit_that_is_learned_on_one_lead_keeps_its_id_on_both():
    recording, result = decomposed(replace(FEW, units=2, leads_off_s=((1, 0, 40),)), 100)
    assert len(result.trains) == 2
    assert min(match.accuracy for match in match_trains(recording.trains, result.trains)) > 0.95


def test_a_troubled_day_does_not_depend_on_block_size():
    recording, found, _ = day()
    other = all_events(recording.signal_uv, block=1237)
    for kind in (events.Potentials, events.Revisions):
        ours, theirs = (np.concatenate([e.rows for e in some if isinstance(e, kind)]) for some in (found, other))
        assert ours.tobytes() == theirs.tobytes()
    for kind in (events.Notice, events.Validity, events.Final):
        assert {e for e in found if isinstance(e, kind)} == {e for e in other if isinstance(e, kind)}


def test_nothing_is_revised_once_it_is_final():
    final_s, times_s = 0.0, {}
    found = all_events(simulate(replace(NEEDLE, rate_hz=10_000, units=3), 30).signal_uv, 10_000)
    for event in found:
        if isinstance(event, events.Final):
            assert event.time_s >= final_s
            final_s = event.time_s
        elif isinstance(event, events.Potentials | events.Revisions):
            for id_, time_s in zip(event.rows["id"], event.rows["time_s"], strict=True):
                assert min(time_s, times_s.get(id_, time_s)) >= final_s
                times_s[id_] = time_s
    assert final_s == 30 and sum(isinstance(event, events.Final) for event in found) > 5


@pytest.mark.parametrize(
    "trouble",
    [
        {"heart_uv": 100, "heart_hz": 0.8},
        {"heart_uv": 800, "heart_hz": 2.2},
        {"pops_per_hour": 3000},
        {"slips_per_hour": 400},
        {"artifacts_per_hour": 400},
        {"phone_per_hour": 400},
        {"leads_off_s": ((0, 10, 50), (1, 30, 70))},
    ],
    ids=lambda trouble: "-".join(trouble),
)
def test_without_muscle_there_is_no_motor_unit_and_no_spasm(trouble):
    _, result = decomposed(replace(EMPTY, **trouble), 90)
    assert not motor_units(result) and not spans(result, "spasm")
    assert [unit.kind for unit in result.units.values()] == ["heart"] * ("heart_uv" in trouble)


@pytest.mark.parametrize("heart_uv", [0, 200])
def test_a_unit_that_fires_at_a_hearts_pace_stays(heart_uv):
    scene = replace(FEW, units=1, rates_hz=(1.05, 1.05), interval_cov=0.03, heart_uv=heart_uv)
    recording, result = decomposed(scene, 90)
    (match,) = match_trains(recording.trains, motor_units(result))
    assert match.accuracy > 0.95 and len(motor_units(result)) == 1
    assert sum(unit.kind == "heart" for unit in result.units.values()) == bool(heart_uv)


def test_under_a_needle_the_heart_is_no_fibrillation_and_a_slow_fibrillation_is_no_heart():
    scene = replace(NEEDLE, rate_hz=10_000, units=0, distant_units=0, seed=9, spontaneous=("fibrillation",))
    recording = simulate(replace(scene, heart_uv=4000), 20)
    assert len(recording.trains[1]) < 20 * 2
    result = decompose(recording.signal_uv, 10_000, Settings("needle"))
    assert {unit.kind for unit in result.units.values()} == {"fibrillation", "heart"}


def test_a_small_unit_that_an_effort_would_hide_is_found_in_the_rest_after_it():
    small = simulate(replace(FEW, units=1, noise_uv=0, hum_uv=0, pauses_s=((0, 70),)), 400)
    signal = simulate(replace(FEW, seed=2, efforts_s=((5, 40),), pauses_s=((40, 400),)), 400).signal_uv
    result = decompose(signal + small.signal_uv * 30 / np.ptp(small.signal_uv, axis=0).max(), 3200)
    assert match_trains(small.trains, result.trains)[0].accuracy > 0.95


def test_validity_is_by_period_and_the_whole_weighs_them_all():
    """A twin of the unit joins for a while. The last 400 discharges alone would judge by whichever came last."""
    one = simulate(replace(FEW, units=1), 540).signal_uv
    twin = np.roll(simulate(replace(FEW, units=1, noise_uv=0, hum_uv=0), 540).signal_uv, 37_123, axis=0)
    twin[: 180 * 3200] = twin[360 * 3200 :] = 0
    found = all_events(one + twin, settings=Settings(interim=False))
    periods = [event for event in found if isinstance(event, events.Validity) and event.unit == 1]
    assert [(p.time_s, p.valid) for p in periods] == [(0, True), (180, False), (360, True)]
    assert not collect(found).units[1].valid


def choices(result):
    return [notice.text.split()[2] for notice in result.notices if notice.kind == "electrode"]


@pytest.mark.parametrize("rate_hz", [3200, 48_000])
def test_a_pop_at_rest_does_not_make_a_needle_exam(rate_hz):
    signal = simulate(replace(FEW, pauses_s=((0, 6),)), 14).signal_uv[:, 0]
    signal = resample_poly(signal, rate_hz // 3200, 1)
    signal[2 * rate_hz :] += 400 * np.exp(-np.arange(12 * rate_hz) / rate_hz / 0.016)
    assert choices(decompose(signal, rate_hz)) == ["surface"]


def test_the_noise_in_a_template_does_not_make_it_sharp():
    for seed in range(50):
        noise = np.random.default_rng(seed).normal(size=(320, 2)).astype(np.float32)
        assert by_units("surface", [events.Waveform(noise, 3200, -50)], 3200) is None


def test_a_needle_on_a_logger_is_put_right_by_its_units():
    scene = replace(NEEDLE, rate_hz=6400, units=3, distant_units=0, near_fibres=(1, 2))
    recording = simulate(scene, 24)
    second = np.random.default_rng(0).normal(0, 4, recording.signal_uv.shape)
    result = decompose(np.hstack([recording.signal_uv, second]), 6400)
    assert choices(result) == ["surface", "needle"] and len(result.trains) == 3
    assert min(match.accuracy for match in match_trains(recording.trains, result.trains)) > 0.95


def test_skin_that_was_taken_for_a_needle_is_put_right_by_its_units():
    recording = simulate(replace(FEW, rate_hz=16_000, pauses_s=((0, 2),)), 30)
    signal = recording.signal_uv[:, 0].copy()
    signal[4000:16_000:1500] += 500  # clicks, as of a switch
    result = decompose(signal, 16_000)
    assert choices(result) == ["needle", "surface"]
    assert np.median([match.accuracy for match in match_trains(recording.trains, result.trains)]) > 0.95


def test_surface_signal_at_1000_hz_is_decomposed_with_a_warning():
    recording, result = decomposed(replace(SURFACE, rate_hz=1000, units=4, sporadic_units=0), 60)
    assert any("At 1000 Hz" in notice.text for notice in result.notices)
    for match in match_trains(recording.trains, result.trains):
        assert match.accuracy > 0.9 and result.units[match.found].valid
