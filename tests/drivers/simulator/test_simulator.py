from dataclasses import replace

import numpy as np
import pytest

from myostream.drivers.simulator.fibre import fibre_potential
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate


def test_a_fibre_arrives_on_time_and_fades_with_distance():
    near, far = (fibre_potential(radial, 20, 4, 0.01, 1200) for radial in (0.15, 1.0))
    assert np.diff(near).argmin() * 0.01 == pytest.approx(5.1, abs=0.2)
    assert np.ptp(near) > 10 * np.ptp(far)


def test_jitter_and_blocking_are_as_asked():
    pairs = simulate(
        replace(NEEDLE, rate_hz=8000, jitter_us=60, blocking=0.2, near_fibres=(2, 2), distant_units=0), 60
    ).pairs
    assert np.mean([(pair.mcd_us, pair.blocking_pct) for pair in pairs], axis=0) == pytest.approx((60, 20), rel=0.1)


def test_a_longer_run_starts_the_same_and_another_seed_differs():
    short, long, other = simulate(SURFACE, 2), simulate(SURFACE, 4), simulate(replace(SURFACE, seed=2), 2)
    assert np.array_equal(short.signal_uv, long.signal_uv[:6400])
    assert not np.array_equal(short.signal_uv, other.signal_uv)
