"""Compiling the kernels before there is signal to lose."""

import contextlib
import hashlib
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numba

from .. import dsp
from ..drivers.simulator.scene import NEEDLE
from ..drivers.simulator.truth import simulate
from ..dsp.conditioning.resample import cut_windows
from ..dsp.decomposition import classify, restructure, template
from ..dsp.decomposition.relations import interdependence
from ..dsp.engine import Engine
from ..dsp.jitter.aligned import estimate_jitter
from ..dsp.settings import Settings

log = logging.getLogger(__name__)


def _stamp() -> Path:
    """numba notices a change in a kernel's own file, but not in a kernel that it calls. The stamp covers them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(dsp.__file__).parent.rglob("*.py")):
        digest.update(f"{path.name} {path.stat().st_mtime_ns}".encode())
    kernel: Any = classify.classify
    return Path(kernel.stats.cache_path) / f"{digest.hexdigest()[:16]}.compiled"


def is_compiled() -> bool:
    return _stamp().exists()


def compile_kernels() -> None:
    """Does nothing after the first start."""
    stamp = _stamp()
    if stamp.exists():
        return
    log.info("First start: compiling the signal processing. This takes about a minute, once.")
    with contextlib.suppress(OSError):
        for old in stamp.parent.glob("*.compiled"):
            for stale in stamp.parent.glob("*.nbi"):
                stale.unlink(missing_ok=True)
            old.unlink(missing_ok=True)
    load_kernels()
    with contextlib.suppress(OSError):
        stamp.touch()


def load_kernels() -> None:
    """Run every kernel once, so that none is compiled or read from disk in the middle of a recording."""
    scene = replace(NEEDLE, rate_hz=10_000, units=2, distant_units=0, rates_hz=(18, 20), near_fibres=(2, 2))
    recording = simulate(scene, 1)
    engine = Engine(scene.rate_hz, 1, Settings("needle", jitter=False))
    engine.push(recording.signal_uv)
    engine.finish()
    train = recording.trains[1]
    windows = cut_windows(recording.signal_uv, (train - 0.008) * scene.rate_hz, 160)
    estimate_jitter(windows[:, :, 0], scene.rate_hz)
    interdependence(train, train, 1)
    restructure.load_kernels(windows)
    template.match_windows(windows, windows[0], 64, 96, 0, 4)
