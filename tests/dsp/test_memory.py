"""How the kernels use memory."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myostream.dsp.arrays import Tape

DIGEST = """
import hashlib
from myostream import Engine, Settings
from myostream.daemon.codec import pack
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
for scene, seconds in ((NEEDLE, 6), (SURFACE, 20)):
    signal = simulate(scene, seconds).signal_uv
    engine = Engine(scene.rate_hz, signal.shape[1], Settings(waveforms=True))
    events = engine.push(signal) + engine.finish()
    print(len(events) > 50, hashlib.sha256(pack(events)).hexdigest())
"""


@pytest.mark.long
def test_no_result_depends_on_memory_that_is_freed_or_was_never_written():
    def digest(byte):  # glibc fills such memory with this byte
        env = os.environ | {"GLIBC_TUNABLES": f"glibc.malloc.perturb={byte}:glibc.malloc.tcache_count=0"}
        return subprocess.check_output([sys.executable, "-c", DIGEST], env=env, text=True)

    assert (first := digest(77)) == digest(186) and first.count("True") == 2


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 4000)), max_size=30))
def test_a_tape_holds_what_it_was_given(steps):
    tape = Tape(2)
    for count, kept in steps:
        tape.append(np.arange(2 * tape.end, 2 * (tape.end + count)).reshape(-1, 2))
        tape.forget_before(tape.end - kept)
        assert tape.samples.ravel().tolist() == list(range(2 * tape.start, 2 * tape.end))


def test_a_steady_tape_keeps_its_memory():
    tape, places = Tape(1), []
    for _ in range(100):
        tape.append(np.ones((3000, 1)))
        tape.forget_before(tape.end - 20_000)
        places.append(tape.samples.base)
    assert all(place is places[-1] for place in places[30:])
