"""Short runs on a simulated signal that, between them, call every kernel."""

import functools
from dataclasses import replace

import numpy as np

from ..drivers.simulator.scene import NEEDLE
from ..drivers.simulator.truth import Recording, simulate
from ..dsp._kernels.trains import label_chain
from ..dsp.decomposition.layout import Layout
from ..dsp.decomposition.matching.reconstruction import Reconstruction
from ..dsp.engine import Engine
from ..dsp.jitter.aligned import estimate_jitter
from ..dsp.jitter.criteria import high_passed
from ..dsp.metrics.average import Neighbours, TemplateAverage
from ..dsp.metrics.effort import interference_measures
from ..dsp.preprocessing.resample import cut_windows
from ..dsp.settings import Settings

_RATE_HZ = 10_000
_LAYOUT = Layout("needle", _RATE_HZ, 1)
_SCENE = replace(
    NEEDLE, rate_hz=_RATE_HZ, units=2, distant_units=0, rates_hz=(18, 20), near_fibres=(2, 2), jitter_us=60
)


@functools.cache
def _recording() -> Recording:
    return simulate(_SCENE, 1)


def run_search() -> None:
    """The kernels of the search: about half of the compiling."""
    fit = Reconstruction(_LAYOUT)
    fit.write(lambda start, end: np.zeros((end - start, 1), np.float32), 0, _RATE_HZ)
    fit.match_new([], 0, _RATE_HZ)
    fit.match_again([], np.array([[500.0, 490.0, 510.0]]), 0, _RATE_HZ, 1)


def run_rest() -> None:
    """The others. Those that need the search come last, so that another process may have compiled it by then."""
    signal, train = _recording().signal_uv.astype(np.float32), _recording().trains[1] * _RATE_HZ
    windows = cut_windows(signal, train - _LAYOUT.half, _LAYOUT.length)
    estimate_jitter(windows[:, :, 0], _RATE_HZ)
    high_passed(signal, 1e6 / _RATE_HZ)
    interference_measures(signal, 1, calibrated=True)
    label_chain(train, train)
    average = TemplateAverage(_RATE_HZ, 1, calibrated=True, instability=True)
    average.add(signal, train, Neighbours(np.zeros(0), np.zeros(0, np.int64), windows), np.ones((len(train), 1), bool))
    average.update(force=True)
    assert average.measures
    engine = Engine(_RATE_HZ, 1, Settings("needle", jitter=False))
    engine.push(_recording().signal_uv)
    engine.finish()
