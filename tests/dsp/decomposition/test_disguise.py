"""Surface units that can be mistaken for others, or for their sum."""

import numpy as np

from myostream import Settings, decompose
from myostream.clients.scoring import match_trains
from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.sums import is_sum
from myostream.dsp.decomposition.unit import Unit

RATE = 2000
TIMES = np.arange(-40, 41) / RATE


def wave(size, hz, lag_s=0.0, times=TIMES):
    x = (times - lag_s) * hz
    return size * np.sin(2 * np.pi * x) * np.exp(-2 * x**2)


def tonic(rng, start_s, end_s, interval_s):
    times = start_s + np.cumsum(rng.normal(interval_s, 0.15 * interval_s, 2000))
    return np.round(times[times < end_s] * RATE) / RATE


def accuracies(duration_s, *units):
    """Each unit is a train and a shape."""
    signal = np.random.default_rng(0).normal(0, 3, duration_s * RATE)
    for train, shape in units:
        for at in np.round(train * RATE).astype(int):
            signal[at - 40 : at + 41] += shape
    found = decompose(signal, RATE, Settings("surface")).trains
    assert len(found) == len(units)
    return [match.accuracy for match in match_trains({k: train for k, (train, _) in enumerate(units)}, found)]


def test_a_late_unit_that_looks_like_the_sum_of_two_is_its_own():
    rng, a, b = np.random.default_rng(1), wave(60, 110), wave(-50, 200)
    whole = a + wave(-50, 200, 0.004)
    trains = tonic(rng, 0, 99, 0.17), tonic(rng, 0, 99, 0.21), tonic(rng, 50, 99, 0.19)
    assert min(accuracies(100, *zip(trains, (a, b, whole), strict=True))) > 0.93


def test_a_silent_unit_does_not_turn_into_a_like_newcomer():
    rng, shape = np.random.default_rng(2), wave(22, 110)
    first = np.append(tonic(rng, 0, 50, 0.17), tonic(rng, 120, 149, 0.17))
    assert min(accuracies(150, (first, shape), (tonic(rng, 60, 110, 0.17), shape + wave(8, 240, 0.002)))) > 0.93


def test_two_rare_units_of_like_shape_are_told_apart():
    rng, shape = np.random.default_rng(3), wave(40, 110)
    times = np.round(np.cumsum(rng.uniform(1, 3, 120)) * RATE) / RATE
    side = rng.random(len(times)) < 0.5
    assert min(accuracies(270, (times[side], shape), (times[~side], shape + wave(22, 240, 0.002)))) > 0.9


def test_potentials_that_nearly_cancel_are_still_a_sum():
    layout, rng = Layout("surface", 3200, 1), np.random.default_rng(4)
    times = (np.arange(layout.length) - layout.half) / RATE

    def unit(key, shape):
        windows = (shape + rng.normal(0, 1, (60, layout.length))).astype(np.float32)[:, :, None]
        return Unit(key, np.cumsum(rng.uniform(500, 5000, 60)), windows, layout, 0)

    known = [unit(0, wave(40, 110, 0, times)), unit(1, wave(-38, 125, 0, times)), unit(2, wave(12, 200, 0, times))]
    assert is_sum(unit(3, wave(40, 110, 0, times) + wave(-38, 125, 0.0005, times)), known, layout, 2)
    assert not is_sum(unit(3, wave(25, 330, 0, times)), known, layout)
