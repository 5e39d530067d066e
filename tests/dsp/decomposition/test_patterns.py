"""Firing that is not slow and steady, and what else could look like it."""

from dataclasses import replace

import numpy as np
import pytest

from myostream import Settings, decompose
from myostream.clients.api.scoring import match_trains
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.decomposition.model.firing import FiringModel
from myostream.dsp.decomposition.parameters import PARAMETERS
from myostream.dsp.metrics.bursts import tremor_hz
from support import decomposed

SITE = replace(NEEDLE, rate_hz=16_000, units=3, near_fibres=(1, 2), distant_units=2)
PATTERNS = {
    "tremor": (replace(SITE, beat_hz=5, rates_hz=(30, 40)), 5),
    "tremor of single discharges": (replace(SITE, beat_hz=7, burst_s=0.01), 7),
    "tapping": (replace(SITE, beat_hz=0.9, burst_s=0.4, rates_hz=(22, 28)), None),
    "cramp": (replace(SITE, units=2, rates_hz=(55, 75)), None),
    "steady": (SITE, None),
}


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.long
def test_units_are_whole_and_valid_and_a_tremor_has_its_frequency(name):
    scene, hz = PATTERNS[name]
    recording, result = decomposed(scene, 10)
    for match in match_trains(recording.trains, result.trains):
        unit = result.units[match.found]
        assert match.accuracy > 0.95 and unit.valid
        assert unit.measures["tremor_hz"] == (hz and pytest.approx(hz, rel=0.03))
        assert (unit.measures["firing"], unit.measures["rate_hz"]) == ("bursts", None) or name != "tremor"


def test_two_myokymic_units_each_keep_their_own_clock():
    scene = replace(SITE, units=0, distant_units=0, spontaneous=("myokymic", "myokymic"))
    recording, result = decomposed(scene, 12)
    assert [result.units[m.found].kind for m in match_trains(recording.trains, result.trains)] == ["myokymic"] * 2


def test_clonus_on_the_skin_keeps_its_units():
    scene = replace(SURFACE, units=5, sporadic_units=0, beat_hz=6, rates_hz=(25, 35), pauses_s=((0, 15), (24, 40)))
    recording = simulate(scene, 49)
    result = decompose(recording.signal_uv, scene.rate_hz, Settings("surface"))
    assert not [notice for notice in result.notices if notice.kind == "spasm"]
    for match in match_trains(recording.trains, result.trains):
        assert match.accuracy > 0.9 and result.units[match.found].valid
        assert result.units[match.found].measures["tremor_hz"] == pytest.approx(6, rel=0.03)


def test_units_of_one_rate_are_no_tremor_and_neither_is_a_satellite():
    rng = np.random.default_rng(1)
    trains = [np.cumsum(rng.normal(0.125, 0.0125, 90)) for _ in range(40)]
    assert not any(tremor_hz(train, trains[:k]) for k, train in enumerate(trains))
    assert tremor_hz(trains[0], [trains[0] + 0.012]) is None


def test_two_trains_mixed_are_not_taken_for_bursts():
    rng = np.random.default_rng(2)
    for _ in range(40):
        mixed = np.concatenate([np.cumsum(rng.normal(mean, 0.12 * mean, 100)) for mean in rng.uniform(900, 1100, 2)])
        assert FiringModel(PARAMETERS["needle"], 10_000).describe(np.sort(mixed[mixed < 90_000])).state != "bursts"


def test_a_unit_that_skips_beats_in_a_blank_signal_has_missed_none():
    recording = simulate(replace(SITE, units=1, distant_units=0), 10)
    (train,), signal = recording.trains.values(), recording.signal_uv.copy()
    blank = simulate(replace(SITE, units=0, distant_units=0), 10).signal_uv
    for time_s in train[4:-1:5]:  # as near its threshold
        skipped = slice(*(round((time_s + lag_s) * SITE.rate_hz) for lag_s in (-0.02, 0.03)))
        signal[skipped] = blank[skipped]
    result = decompose(signal, SITE.rate_hz)
    (match,) = match_trains({1: np.delete(train, slice(4, -1, 5))}, result.trains)
    assert match.accuracy > 0.97 and result.units[match.found].valid
