"""Trains that are too punctual to be alive, and those that are nearly so."""

import numpy as np
import pytest

from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.tracking.machines import is_interference

LAYOUT = Layout("needle", 10_000, 1)


@pytest.mark.parametrize(
    ("rate_hz", "jitter_us", "expected"),
    [(50.05, 35, True), (46, 35, False), (46, 10, True), (216.7, 10, True), (50, 2000, False), (8, 500, False)],
    ids=["rough hum", "a fibre as rough", "any clock", "a phone", "a cramp", "a fibrillation"],
)
def test_the_mains_may_be_less_punctual_than_an_unknown_clock(rate_hz, jitter_us, expected):
    times_s = np.arange(100) / rate_hz + np.random.default_rng(1).normal(0, jitter_us * 1e-6, 100)
    assert is_interference(times_s * LAYOUT.rate_hz, LAYOUT) == expected
