import numpy as np
import pytest

from myostream import decompose
from myostream.dsp.preprocessing.mains import MainsCanceller
from myostream.dsp.preprocessing.resample import Resampler

RATE = 3200
TIMES = np.arange(20 * RATE)[:, None] / RATE
NOISE = np.random.default_rng(1).normal(0, 3, TIMES.shape)


def cancel(signal):
    canceller = MainsCanceller(RATE, 1)
    return canceller.process(signal.astype(np.float32)), canceller


@pytest.mark.parametrize("hz", [49.7, 50.0, 60.2])
def test_hum_and_harmonics_are_found_and_followed(hz):
    phase = 2 * np.pi * (hz * TIMES + 0.002 * TIMES**2)
    out, canceller = cancel(NOISE + 200 * np.sin(phase) + 60 * np.sin(3 * phase) + 20 * np.sin(7 * phase))
    assert (out - NOISE)[10 * RATE :].std() < 3
    assert canceller.hum[0] == pytest.approx(hz + 0.08, abs=0.03)


def test_hum_that_starts_late_is_cancelled():
    out, _ = cancel(NOISE + 300 * np.sin(2 * np.pi * 50 * TIMES) * (TIMES > 5))
    assert (out - NOISE)[15 * RATE :].std() < 3


def test_a_potential_does_not_ring():
    spike = 2000 * np.exp(-(((TIMES - 10) / 0.002) ** 2))
    hum = NOISE + 50 * np.sin(2 * np.pi * 50 * TIMES)
    assert np.abs(cancel(hum + spike)[0] - cancel(hum)[0] - spike).max() < 0.5


def test_resampling_keeps_time_and_stops_aliases():
    times = np.arange(44_100)[:, None] / 44_100
    out = Resampler(44_100, 10_000, 1).process(
        (np.sin(2 * np.pi * 1000 * times) + np.sin(2 * np.pi * 9000 * times)).astype(np.float32)
    )
    assert np.abs(out[:, 0] - np.sin(2 * np.pi * np.arange(len(out)) / 10))[20:].max() < 0.01


@pytest.mark.parametrize("mains_hz", [49.95, 60.0])
@pytest.mark.long
def test_spikes_locked_to_the_mains_are_named_and_plain_hum_is_not(mains_hz):
    def warnings(signal):
        return [notice.text for notice in decompose(signal, RATE).notices if "locked" in notice.text]

    spikes = 200.0 * (np.diff(np.floor(mains_hz * TIMES), axis=0, prepend=0) > 0)
    assert [f"{mains_hz:.0f} Hz" in text for text in warnings(NOISE + spikes)] == [True]
    assert not warnings(NOISE + 200 * np.sin(2 * np.pi * mains_hz * TIMES))
