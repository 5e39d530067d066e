"""The engine with every index checked.

The mode is fixed when the kernels are compiled, so `.ci/run --all` gives these a process of their own:

    MYOSTREAM_CHECKED=1 NUMBA_OPT=1 pytest --noconftest tests/dsp/checked.py
"""

import gc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from myostream import Engine, Settings
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp._kernels.compiling import CHECKED
from myostream.dsp._kernels.windows import best_matches
from myostream.dsp.events import Potentials

SEEDED = settings(derandomize=True, deadline=None, database=None)
gc.set_threshold(200_000)  # most of the time goes on compiling, which makes many objects


def test_a_kernel_that_overruns_an_array_is_stopped():
    signal, phases = np.zeros(40, np.float32), np.zeros((4, 16), np.float32)
    assert CHECKED and len(best_matches(signal, 1, np.array([0]), 16, phases)[0]) == 1
    with pytest.raises(IndexError):
        best_matches(signal, 1, np.array([20]), 16, phases)


def run(signal, rate_hz, electrode, rng):
    """In blocks of any size, with a gap and a new site on the way."""
    engine, found = Engine(rate_hz, signal.shape[1], Settings(electrode, waveforms=True)), []
    for k, block in enumerate(np.split(signal, np.sort(rng.integers(len(signal), size=12)))):
        found += engine.push(block)
        if k == 4:
            engine.skip(int(rng.integers(rate_hz)))
        if k == 9:
            engine.new_site()
    found += engine.finish()
    assert not [event.text for event in found if "could not be measured" in getattr(event, "text", "")]
    assert any(isinstance(event, Potentials) and event.rows["unit"].any() for event in found)


@settings(SEEDED, max_examples=4)
@example(10_000, 8, 6, 0)  # the widest templates that there are
@given(st.sampled_from([2000, 3200, 10_000, 44_100]), st.integers(1, 2), st.integers(1, 6), st.integers(0, 999))
def test_needle(rate_hz, channels, fibres, seed):
    scene = replace(NEEDLE, rate_hz=rate_hz, seed=seed, polyphasic=fibres, giant=6, jitter_us=90, blocking=0.15)
    signal = simulate(scene, 6).signal_uv
    delayed = [np.roll(signal, k * rate_hz // 600) for k in range(channels)]
    run(np.hstack(delayed), rate_hz, "needle", np.random.default_rng(seed))


@settings(SEEDED, max_examples=3)
@given(st.sampled_from([2000, 3200, 8000]), st.integers(1, 2), st.integers(0, 999))
def test_surface(rate_hz, channels, seed):
    scene = replace(SURFACE, rate_hz=rate_hz, seed=seed, heart_uv=150, spasms_per_hour=200, leads_off_s=((1, 20, 25),))
    run(simulate(scene, 40).signal_uv[:, :channels], rate_hz, "surface", np.random.default_rng(seed))
