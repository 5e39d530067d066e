"""Short runs on a simulated signal that, between them, call every kernel."""

import functools
from dataclasses import replace

import numpy as np

from ..drivers.simulator.scene import NEEDLE
from ..drivers.simulator.truth import Recording, simulate
from ..dsp.arrays import F32
from ..dsp.conditioning.highpass import HighPass
from ..dsp.conditioning.leads import LeadMonitor
from ..dsp.conditioning.mains import MainsCanceller
from ..dsp.conditioning.quality import QualityMonitor
from ..dsp.conditioning.resample import Resampler, cut_windows
from ..dsp.conditioning.whiten import TAPS, Whitener
from ..dsp.conditioning.wild import WildSamples
from ..dsp.decomposition.classify.live import Knowledge, LiveClassifier
from ..dsp.decomposition.layout import Layout
from ..dsp.decomposition.learn.explanation import Explanation
from ..dsp.decomposition.learn.likeness import align
from ..dsp.decomposition.learn.terms import Terms, choice_cost
from ..dsp.decomposition.learn.unit import Bank, build_model
from ..dsp.decomposition.trains.firing import describe_firing, may_be_one
from ..dsp.engine import Engine, quick_sizes
from ..dsp.jitter.aligned import estimate_jitter
from ..dsp.jitter.criteria import high_passed
from ..dsp.measures.average import Neighbours, TemplateAverage
from ..dsp.measures.bursts import bursts_with_another
from ..dsp.measures.effort import interference_measures
from ..dsp.measures.firing import firing_measures
from ..dsp.settings import Settings

_RATE_HZ = 10_000
_LAYOUT = Layout("needle", _RATE_HZ, 1)
_SCENE = replace(
    NEEDLE, rate_hz=_RATE_HZ, units=2, distant_units=0, rates_hz=(18, 20), near_fibres=(2, 2), jitter_us=60
)


@functools.cache
def _recording() -> Recording:
    return simulate(_SCENE, 1)


def _windows() -> F32:
    return cut_windows(_recording().signal_uv, _recording().trains[1] * _RATE_HZ - _LAYOUT.half, _LAYOUT.length)


def run_classifier() -> None:
    """The classifier's kernels and the jitter's: about half of the compiling."""
    silence, live = np.zeros((_RATE_HZ // 10, 1), np.float32), LiveClassifier(_LAYOUT)
    live.adopt(Knowledge(Whitener(np.zeros(0), silence[:TAPS]), build_model([], _LAYOUT), (), {}, ()))
    live.process(silence)
    Explanation(_LAYOUT).classify([], np.zeros((1, 2)), 0)
    estimate_jitter(_windows()[:, :, 0], _RATE_HZ)
    high_passed(silence, 1e6 / _RATE_HZ)


def run_rest() -> None:
    """The others. Those that need the classifier come last, so that another process may have compiled it by then."""
    signal, train = _recording().signal_uv.astype(np.float32), _recording().trains[1] * _RATE_HZ
    QualityMonitor(_RATE_HZ, 1, 0).process(signal)
    WildSamples(_RATE_HZ, 1, 0).process(signal)
    LeadMonitor(_RATE_HZ, 1, 0).watch(signal)
    for stage in (HighPass(2, _RATE_HZ, 1), MainsCanceller(_RATE_HZ, 1), Resampler(_RATE_HZ, _RATE_HZ, 1)):
        stage.process(signal)
    windows = _windows()
    twice = (windows + np.roll(windows, _LAYOUT.half // 2, axis=1)) * np.float32(10)  # it has parts
    banks = [Bank(train, each, np.ones(len(train)), np.ones(len(train))) for each in (windows, twice)]
    align(template := banks[0].template(_LAYOUT), banks[1].template(_LAYOUT))
    describe_firing(train, _RATE_HZ)
    choice_cost(train > train[0])
    may_be_one(train, train, _LAYOUT.rate_hz)
    firing_measures(train / _RATE_HZ)
    bursts_with_another(train / _RATE_HZ, [])
    interference_measures(signal, 1, calibrated=True)
    average = TemplateAverage(_RATE_HZ, 1, calibrated=True, instability=True)
    average.add(signal, train, Neighbours(np.zeros(0), np.zeros(0, np.int64), windows))
    average.update(force=True)
    assert average.measures
    terms = Terms(_LAYOUT, Explanation(_LAYOUT).work, 0, 0)
    terms.following(train, train)
    terms.shapes(template, banks[0])
    engine = Engine(_RATE_HZ, 1, Settings("needle", jitter=False))
    engine.push(_recording().signal_uv)
    quick_sizes(engine)
    engine.finish()
