"""What the result must not depend on: when the recording began, a lead that was off, or a further channel."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import wfdb

from myostream import Settings, decompose
from myostream.clients.api.scoring import match_trains, mean_accuracy
from myostream.clients.api.trains import read_trains
from myostream.drivers.simulator.scene import SURFACE
from support import SKIN_HZ, decomposed, render, shared, tonic, wave


@pytest.mark.parametrize(
    "start_s", [270, 272, 684.82, 690.7], ids=["just before one", "in one", "just before two", "in the second of two"]
)
@pytest.mark.long
def test_a_recording_may_begin_in_a_spasm(start_s):
    first, name = round(3200 * start_s), shared("records/surface_20min.hea").with_suffix("")
    signal = 1000 * wfdb.rdrecord(name, sampfrom=first, sampto=first + 3200 * 120).p_signal
    labels = read_trains(shared("records/surface_20min.firings.csv"))
    truth = {unit: train[(train > start_s) & (train < start_s + 120)] - start_s for unit, train in labels.items()}
    result = decompose(signal, 3200)
    assert mean_accuracy({unit: train for unit, train in truth.items() if len(train) >= 20}, result.trains) > 0.9
    assert min(notice.time_s for notice in result.notices if notice.kind == "spasm") < 1


@pytest.mark.parametrize("lead", [0, 1])
def test_a_lead_that_was_flat_changes_no_amplitude(lead):
    recording, whole = decomposed(replace(SURFACE, units=3, sporadic_units=0), 60)
    signal = recording.signal_uv.copy()
    signal[25 * SURFACE.rate_hz :, lead] = 0
    part = decompose(signal, SURFACE.rate_hz)
    for match in match_trains(whole.trains, part.trains):
        expected = whole.units[match.reference].measures["amplitude"]
        assert part.units[match.found].measures["amplitude"] == pytest.approx(expected, rel=0.05)


@functools.cache
def array_signal():
    """Four units of one shape that differ only in where they lie, under a noise that all eight channels share."""
    rng = np.random.default_rng(1)
    trains = [tonic(rng, 0, 29, 0.1 + 0.01 * k) for k in range(4)]
    gains = np.exp(-((np.arange(8) - 2 * np.arange(4)[:, None]) ** 2) / 6)
    channels = [
        render(30, *((train, wave(60 * g, 110)) for train, g in zip(trains, row, strict=True))) for row in gains.T
    ]
    signal = np.column_stack(channels) + rng.normal(0, 2, (30 * SKIN_HZ, 8)) + rng.normal(0, 15, (30 * SKIN_HZ, 1))
    return dict(enumerate(trains)), signal


def test_each_further_channel_finds_no_fewer_units():
    trains, signal = array_signal()
    results = [decompose(signal[:, :count], SKIN_HZ, Settings("surface")).trains for count in (1, 3, 8)]
    found = [sum(match.accuracy > 0.9 for match in match_trains(trains, result)) for result in results]
    assert found == sorted(found) and found[0] < 2 and found[-1] == 4


def test_in_a_diaphragm_the_large_unit_is_whole_and_no_mixture_of_the_like_ones_is_valid():
    record = wfdb.rdrecord(shared("records/diaphragm.hea").with_suffix(""))
    result = decompose(1000 * record.p_signal, record.fs)
    matches = {
        m.reference: m for m in match_trains(read_trains(shared("records/diaphragm.firings.csv")), result.trains)
    }
    assert matches["2"].accuracy > 0.95 and result.units[matches["2"].found].valid
    small = matches["1"]
    assert small.found is None or small.accuracy > 0.7 or not result.units[small.found].valid
