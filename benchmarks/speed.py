"""Every figure of speed in one run, beside the last release and the offline sorter. It takes 40 minutes.

Name some of cost, vectors, channels, load, peer, live and day to run only those.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from threading import Event

import numpy as np
import wfdb
from common import data, heading, line, versions

from myostream import Settings, decompose
from myostream.drivers.files.source import FileSource
from myostream.drivers.source import SourceOptions

RATE_HZ = 23_437.5


def read(path: Path) -> tuple[np.ndarray, float]:
    source = FileSource(path, SourceOptions())
    info = source.describe(Event())
    blocks = [
        info.physical(piece) if isinstance(piece, np.ndarray) else np.full((getattr(piece, "samples", 0), 1), np.nan)
        for piece in source.pieces(Event())
    ]
    return np.concatenate(blocks), info.rate_hz


def processor_s(signal: np.ndarray, rate_hz: float, settings: Settings | None = None) -> float:
    began = time.process_time()
    decompose(signal, rate_hz, settings)
    return time.process_time() - began


def warm_up() -> None:
    for path in sorted(data("clinic").glob("N2001C*.hea"))[:3]:
        processor_s(*read(path))


def serve() -> None:
    """Time each record that is named on standard input."""
    warm_up()
    for name in sys.stdin:
        print(processor_s(*read(Path(name.strip()))), flush=True)


def race(environments: dict[str, dict[str, str]], paths: list[Path]) -> None:
    """They take each record in turn, so a busy host slows them alike."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = {
        name: subprocess.Popen([sys.executable, __file__, "serve"], env=env, **options)
        for name, env in environments.items()
    }
    seconds: dict[str, list[float]] = {name: [] for name in workers}
    for path in paths:
        for name, worker in workers.items():
            print(path, file=worker.stdin)
            seconds[name].append(float(worker.stdout.readline()))
    heading("ALS and myopathy records", "Processor seconds", "Median", "Worst")
    for name, worker in workers.items():
        worker.communicate()
        line(name, *(f"{figure(seconds[name]):.2f}" for figure in (sum, np.median, max)))


def cost() -> None:
    race(versions(), sorted(data("clinic").glob("N2001[AM]*.hea"))[::3])


def vectors() -> None:
    """What the three loops that are written in vector instructions gain over their plain forms."""
    with tempfile.TemporaryDirectory() as cache:
        plain = os.environ | {"MYOSTREAM_PLAIN_LOOPS": "1", "NUMBA_CACHE_DIR": cache}
        race({"vectors": dict(os.environ), "plain loops": plain}, sorted(data("clinic").glob("N2001[AM]*.hea"))[::9])


def channels() -> None:
    warm_up()
    record = wfdb.rdrecord(data("grids") / "vl_grid", channels=list(range(14, 38, 3)))
    heading("Channels of a grid", "Processor seconds")
    for count in (2, 8):
        line(count, f"{processor_s(1000 * record.p_signal[:, :count], record.fs, Settings('surface')):.2f}")


def load() -> None:
    warm_up()
    rng, count = np.random.default_rng(1), round(11 * RATE_HZ)
    phase = 2 * np.pi * 50.05 * np.arange(count) / RATE_HZ
    made = {
        "White noise": rng.normal(0, 50, count),
        "A flat line": np.zeros(count),
        "Mains hum": 500 * np.sin(phase) + 150 * np.sin(3 * phase),
        "Random spikes, 400 a second": np.convolve(
            rng.normal(0, 300, count) * (rng.random(count) < 400 / RATE_HZ), [1, 2, 0, -2, -1], "same"
        )
        + rng.normal(0, 5, count),
    }
    cases = {
        f"{name}/": [(*read(path), None) for path in sorted(data(name).glob("*.hea"))] for name in ("clinic", "routine")
    }
    cases |= {
        name: [(signal, RATE_HZ, Settings(kind)) for kind in (None, "needle", "surface")]
        for name, signal in made.items()
    }
    heading("Signal", "Median load", "Worst")
    for name, some in cases.items():
        loads = [processor_s(signal, rate_hz, settings) * rate_hz / len(signal) for signal, rate_hz, settings in some]
        line(name, f"{np.median(loads):.3f}", f"{max(loads):.3f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cost", "vectors", "channels", "load", "peer", "live", "day"):
        if part in ("cost", "vectors", "channels", "load", "serve"):
            globals()[part]()
        else:
            subprocess.run([sys.executable, Path(__file__).with_name(f"{part}.py")], check=True)
