"""Repetitive stimulation as an examiner gives it: test shocks, a train, and tests of facilitation."""

import numpy as np
import pytest

from myostream import Engine, Settings
from myostream.dsp.clinical.responses import Responses
from myostream.dsp.events import Decrement, Stimulus
from support import shared

RATE_HZ, AT = 6400, 64  # of a sweep's stimulus, in samples
MS = (np.arange(640) - AT) * 1000 / RATE_HZ
FALL = np.array([1, 0.9, 0.84, 0.81, 0.81, 0.82, 0.83, 0.84, 0.84, 0.84])


def half_sine(start_ms, length_ms):
    return np.sin(np.pi * ((MS - start_ms) / length_ms).clip(0, 1)) ** 2


def made():
    """Its artefact, and a response whose negative peak is 5 mV, after a small positive phase."""
    return -6000 * half_sine(0, 0.8), 800 * half_sine(3, 2.5) - 5000 * half_sine(4.5, 6) + 3500 * half_sine(9.5, 8)


def real(number):
    sweep = np.fromfile(shared("evoked/m_waves.dat"), "<i2").reshape(-1, 640)[number] / 1.31072
    sweep = (sweep - sweep[:50].mean()) * np.r_[np.ones(560), np.linspace(1, 0, 80)]
    response = sweep * np.clip((np.arange(640) - AT - 12) / 8, 0, 1)
    return sweep - response, response


def responses_to(times_s, sizes, waves=None, block=None):
    (artefact, response), signal = (
        waves or made(),
        np.random.default_rng(1).normal(0, 8, int(times_s[-1] + 3) * RATE_HZ),
    )
    for time_s, size in zip(times_s, sizes, strict=True):
        signal[(first := round(time_s * RATE_HZ) - AT) : first + 640] += artefact + size * response
    engine, block = Engine(RATE_HZ, 1, Settings("surface", stimulus="auto")), block or len(signal)
    events = [event for k in range(0, len(signal), block) for event in engine.push(signal[k : k + block])]
    events += engine.finish()
    return Responses(*([event for event in events if isinstance(event, kind)] for kind in (Stimulus, Decrement)))


@pytest.mark.parametrize("shocks_s", [[4.4], [3.1], [2, 3.5], [2, 3, 4], [3.9, 4.4]])
def test_a_test_shock_is_no_part_of_the_train_after_it(shocks_s):
    found = responses_to([*shocks_s, *(5 + np.arange(10) / 3)], [*[0.88] * len(shocks_s), *FALL], block=999)
    (train,) = found.trains
    assert (train.stimuli, round(train.time_s, 2)) == (10, 5) and train.decrement_pct == pytest.approx(19, abs=1)
    assert [each.train == train.train for each in found.stimuli] == [False] * len(shocks_s) + [True] * 10


def test_a_train_at_one_hertz_is_whole():
    (train,) = responses_to(2.0 + np.arange(10), FALL).trains
    assert train.stimuli == 10 and train.decrement_pct == pytest.approx(19, abs=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_sizes_are_of_the_negative_phase_whichever_way_up(sign):
    (shock,) = responses_to([2], [1], [sign * wave for wave in made()]).stimuli
    assert shock.negative_amplitude == pytest.approx(5000, rel=0.02) and shock.amplitude == pytest.approx(
        8500, rel=0.02
    )
    assert shock.negative_area == pytest.approx(5000 * 3, rel=0.03)


def test_single_shocks_around_an_effort_give_the_increment():
    (pair,) = responses_to([1, 2.5, 4.5, 18, 40.0 + 60], [0.3, 0.45, 0.5, 1, 0.5]).shock_pairs()
    assert (round(pair.before.time_s, 1), pair.increment_pct) == (4.5, pytest.approx(100, abs=3))


@pytest.mark.parametrize("rate_hz", [20, 30, 50])
@pytest.mark.parametrize(("sweep", "rise"), [(None, 1.5), (None, 0), (0, 0), (7, 0)])
def test_a_quick_train_is_found_and_gives_its_increment(rate_hz, sweep, rise):
    sizes = 1 + rise * (1 - np.exp(-np.arange(40) / 8))
    found = responses_to(2 + np.arange(40) / rate_hz, sizes, None if sweep is None else real(sweep))
    (train,) = found.trains
    assert (train.stimuli, len(found.stimuli)) == (40, 40) and train.rate_hz == pytest.approx(rate_hz, rel=0.01)
    assert 1 + train.facilitation_pct / 100 == pytest.approx(sizes[-1] / sizes[0], rel=0.05)
