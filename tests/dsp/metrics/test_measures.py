from dataclasses import replace

import numpy as np
import pytest

from myostream import Settings, decompose
from myostream.clients.api.scoring import match_trains
from myostream.drivers.simulator.scene import NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.events import Waveform
from myostream.dsp.metrics.activity import activity_measures, epoch_counts, on_regions
from myostream.dsp.metrics.calibration import fit_sine
from myostream.dsp.metrics.firing import filter_intervals, firing_measures, instantaneous_rates
from myostream.dsp.metrics.jiggle import jiggle
from myostream.dsp.metrics.potential import macro_measures, shape_measures


def drawn(corners_ms, values, length_ms=50):
    ms = np.arange(-20, length_ms - 20, 0.05)
    return Waveform(np.interp(ms, corners_ms, values).astype(np.float32)[:, None], 20_000, -20)


def test_shape_measures_of_a_drawn_potential():
    # Three triangles, of areas 100, 600 and 200 µV·ms. The second has a notch that adds two turns.
    template = drawn([-3, -2, -1, 0, 0.2, 0.4, 1, 3, 5], [0, -100, 0, 500, 400, 500, 0, -100, 0])
    m = shape_measures(template, calibrated=True)
    area = 100 + (250 + 180 + 150) + 200
    assert (m["amplitude"], m["phases"], m["turns"]) == (pytest.approx(600), 3, 5)
    assert (m["onset_ms"], m["end_ms"], m["duration_ms"]) == pytest.approx((-3, 5, 8), abs=0.11)
    assert (m["area"], m["thickness_ms"]) == pytest.approx((area, area / 600), rel=0.01)
    assert m["size_index"] == pytest.approx(2 * np.log10(0.6) + area / 600, abs=0.01)
    assert shape_measures(template, calibrated=False)["size_index"] is None
    assert shape_measures(template, True, (-1, 1))["area"] == pytest.approx(580, rel=0.01)


def test_macro_measures_of_a_drawn_potential():
    m = macro_measures(drawn([0, 5, 10, 15, 20], [0, -200, 0, 100, 0], 100), rate_hz=10)
    expected = {
        "amplitude": 300,
        "area": 1500,
        "duration_ms": 19.5,
        "negative_amplitude": 200,
        "negative_area": 1000,
        "negative_duration_ms": 10,
    }
    assert {name: m[f"macro_{name}"] for name in expected} == pytest.approx(expected, rel=0.03)
    assert m["electrotonic_twitch"] == pytest.approx(15_000, rel=0.01)


def test_the_engine_averages_the_macro_channel_and_the_template():
    recording = simulate(replace(NEEDLE, rate_hz=16_000, units=2, distant_units=0), 12)
    times = np.arange(len(recording.signal_uv)) / 16_000
    macro = np.random.default_rng(0).normal(0, 10, len(times))
    for unit, size in ((1, 100), (2, 250)):
        for time_s in recording.trains[unit]:
            macro -= size * np.exp(-(((times - time_s) / 0.003) ** 2))
    result = decompose(np.column_stack([recording.signal_uv[:, 0], macro]), 16_000, Settings(macro=True))
    for match, size in zip(match_trains(recording.trains, result.trains), (100, 250), strict=True):
        measures, truth = result.units[match.found].measures, recording.trains[match.reference]
        peaks = [np.ptp(recording.signal_uv[int(t * 16_000) - 50 : int(t * 16_000) + 100]) for t in truth[1:-1]]
        assert measures["macro_negative_amplitude"] == pytest.approx(size, rel=0.15)
        assert measures["amplitude"] == pytest.approx(np.median(peaks), rel=0.07)
        assert measures["rate_hz"] == pytest.approx(1 / np.diff(truth).mean(), rel=0.04)


def test_firing_measures_ignore_missed_and_false_discharges():
    rng = np.random.default_rng(0)
    true = np.cumsum(rng.normal(0.1, 0.01, 2000))
    m = firing_measures(np.sort(np.append(true[rng.random(2000) < 0.8], rng.uniform(0, 200, 20))))
    assert (m["interval_ms"], m["rate_hz"], m["firing"]) == (
        pytest.approx(100, rel=0.01),
        pytest.approx(10, rel=0.01),
        "tonic",
    )
    assert (m["interval_sd_ms"], m["interval_cov"], m["rate_mcd_hz"]) == pytest.approx((10, 0.1, 1.16), rel=0.08)
    assert m["identification_pct"] == pytest.approx(80, abs=3)
    assert np.argmax(m["interval_histogram"]) in (9, 10)
    assert firing_measures(np.cumsum(rng.exponential(1, 300)))["firing"] == "sporadic"


def test_the_instantaneous_rate_follows_a_ramp():
    rates = np.linspace(9, 11, 200)
    times = np.cumsum(1 / rates)
    assert instantaneous_rates(times, filter_intervals(np.diff(times))) == pytest.approx(rates, abs=0.05)


def test_jiggle_is_the_change_beyond_noise():
    rng = np.random.default_rng(0)
    sizes = 1 + 0.1 * (-1) ** np.arange(50)[:, None]
    spike = np.append(np.zeros(100), np.full(100, 100))
    assert jiggle(sizes * spike, slice(100, 200), slice(0, 100)) == pytest.approx(0.2)
    assert jiggle(spike + rng.normal(0, 10, (50, 200)), slice(100, 200), slice(0, 100)) < 0.02


def test_activity_leaves_out_excluded_time():
    times = np.concatenate([np.arange(100, 200, 0.2), np.arange(400, 500, 0.2)])
    assert on_regions(times) == pytest.approx(np.array([[100, 199.8], [400, 499.8]]))
    assert epoch_counts(times + 0.01, 720).tolist() == [400, 100, 500, 0]
    m = activity_measures(times, np.array([[250.0, 350.0]]), 0, 600)
    assert (m["duty_pct"], m["per_minute"], m["rate_hz"]) == pytest.approx((40, 120, 5), rel=0.01)
    assert activity_measures(times, np.zeros((0, 2)), 150, 250)["duty_pct"] == pytest.approx(50, abs=0.5)


def test_a_sine_is_measured_through_noise():
    sine = fit_sine(
        2048
        + 341 * np.sin(np.arange(16_000) * 2 * np.pi * 100.4 / 3200)
        + np.random.default_rng(0).normal(0, 5, 16_000),
        3200,
        100,
    )
    assert (sine.hz, sine.peak_to_peak) == pytest.approx((100.4, 682), rel=0.002)
