"""Compiling the kernels, in other processes so that this one is free to record, and loading them."""

import contextlib
import hashlib
import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba

from ..dsp import _kernels
from ..dsp._kernels.compiling import CHECKED
from ..dsp._kernels.matching import match_stream
from . import rehearsal
from .storage.system import lock_folder

log = logging.getLogger(__name__)

_SETTINGS = {"NUMBA_OPT": "2", "OPENBLAS_NUM_THREADS": "1"}


@contextlib.contextmanager
def _alone(folder: Path) -> Iterator[None]:
    """Wait for any other process or thread that is compiling."""
    lock = None
    with contextlib.suppress(OSError):
        while (lock := lock_folder(folder)) is None:
            time.sleep(0.2)
    try:
        yield
    finally:
        if lock is not None:
            os.close(lock)


def _stamp() -> Path:
    """numba notices a change in a kernel's own file, but not in a kernel that it calls. The stamp covers them all."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(_kernels.__file__).parent.rglob("*.py")):
        digest.update(f"{path.name} {path.stat().st_mtime_ns}".encode())
    kernel: Any = match_stream
    return Path(kernel.stats.cache_path) / f"{digest.hexdigest()[:16]}.{'checked' if CHECKED else 'plain'}.compiled"


def is_compiled() -> bool:
    return _stamp().exists()


def _forget_stale(stamp: Path) -> None:
    """Every kernel, unless this same source has been compiled in the other mode."""
    stamps = list(stamp.parent.glob("*.compiled"))
    if any(other.name.partition(".")[0] == stamp.name.partition(".")[0] for other in stamps):
        return
    for stale in [*stamp.parent.glob("*.nb[ic]"), *stamps]:
        stale.unlink(missing_ok=True)


def _start(part: str) -> subprocess.Popen[bytes]:
    """In a session of its own, so that Ctrl-C does not undo the work that the last results are waiting for."""
    code = f"import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; import {rehearsal.__name__} as r; "
    return subprocess.Popen(
        [sys.executable, "-c", code + f"r.{part}()", *sys.path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=_SETTINGS | dict(os.environ),
        start_new_session=True,
    )


def compile_kernels() -> None:
    """Does nothing after the first start."""
    if (stamp := _stamp()).exists():
        return
    log.info("First start: compiling the signal processing. This takes about a minute, once.")
    with _alone(stamp.parent):
        if stamp.exists():
            return
        with contextlib.suppress(OSError):
            _forget_stale(stamp)
        processes = []
        try:
            with contextlib.suppress(OSError):
                processes += (_start(part) for part in ("run_search", "run_rest"))
            for process in processes:
                process.wait()
        finally:
            for process in processes:
                process.kill()
        load_kernels()  # whatever they could not compile is compiled here
        with contextlib.suppress(OSError):
            stamp.touch()


def load_kernels() -> None:
    """Run every kernel once, so that none is compiled or read from disk in the middle of a recording."""
    rehearsal.run_search()
    rehearsal.run_rest()
