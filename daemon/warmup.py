"""Compiling the kernels before there is signal to lose."""

import contextlib
import hashlib
import logging
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .. import dsp
from ..drivers.simulator.scene import NEEDLE
from ..drivers.simulator.truth import simulate
from ..dsp.conditioning.resample import cut_windows
from ..dsp.decomposition.classify.stream import classify
from ..dsp.engine import Engine
from ..dsp.jitter.aligned import estimate_jitter
from ..dsp.measures.average import Neighbours, TemplateAverage
from ..dsp.settings import Settings

log = logging.getLogger(__name__)

_SCENE = replace(NEEDLE, rate_hz=10_000, units=2, distant_units=0, rates_hz=(18, 20), near_fibres=(2, 2), jitter_us=60)


def _stamp() -> Path:
    """numba notices a change in a kernel's own file, but not in a kernel that it calls. The stamp covers them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(dsp.__file__).parent.rglob("*.py")):
        digest.update(f"{path.name} {path.stat().st_mtime_ns}".encode())
    kernel: Any = classify
    return Path(kernel.stats.cache_path) / f"{digest.hexdigest()[:16]}.compiled"


def is_compiled() -> bool:
    return _stamp().exists()


def compile_kernels() -> None:
    """Does nothing after the first start."""
    stamp = _stamp()
    if stamp.exists():
        return
    log.info("First start: compiling the signal processing. This takes a minute or two, once.")
    with contextlib.suppress(OSError):
        for old in stamp.parent.glob("*.compiled"):
            for stale in (
                stamp.parent.parent.parent.rglob("*.nbi")
                if stamp.parent.name == "__pycache__"
                else stamp.parent.glob("*.nbi")
            ):
                stale.unlink(missing_ok=True)
            old.unlink(missing_ok=True)
    # A second process takes the kernels that the engine needs last, and leaves them in the cache.
    helper = f"from {__name__} import _load_later_kernels; _load_later_kernels()"
    with subprocess.Popen(
        [sys.executable, "-c", helper], stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            load_kernels()
        finally:
            process.terminate()
    with contextlib.suppress(OSError):
        stamp.touch()


def load_kernels() -> None:
    """Run every kernel once, so that none is compiled or read from disk in the middle of a recording."""
    engine = Engine(_SCENE.rate_hz, 1, Settings("needle", jitter=False))
    engine.push(simulate(_SCENE, 1).signal_uv)
    engine.finish()
    _load_later_kernels()


def _load_later_kernels() -> None:
    recording = simulate(_SCENE, 1)
    train = recording.trains[1]
    windows = cut_windows(recording.signal_uv, (train - 0.008) * _SCENE.rate_hz, 160)
    average = TemplateAverage(_SCENE.rate_hz, 1, calibrated=True)
    average.add(recording.signal_uv, train * _SCENE.rate_hz, Neighbours(np.zeros(0), np.zeros(0, np.int64), windows))
    average.update(force=True)
    estimate_jitter(windows[:, :, 0], _SCENE.rate_hz)
