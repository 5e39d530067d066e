"""The simulator's two outlets: a labelled WFDB record, and a logger on a pseudo-terminal."""

import contextlib
import itertools
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...daemon.storage.writer import wfdb_header
from ...drivers.serial.logger import RATE_HZ, SAMPLES, ZERO, encode_frame
from ...drivers.simulator.scene import Scene
from ...drivers.simulator.source import describe_scene, simulator_of
from ...drivers.simulator.stream import Simulator
from ...drivers.simulator.truth import TruePair, true_pairs
from ...errors import UserError
from ..curation.tables import write_table


def write_record(scene: Scene, duration_s: float, path: Path) -> None:
    files = {suffix: Path(f"{path}.{suffix}") for suffix in ("hea", "dat", "firings.csv", "pairs.csv", "spasms.csv")}
    for file in files.values():
        if file.exists():
            raise UserError(f"{file} exists already. Choose another --out.")
    path.parent.mkdir(parents=True, exist_ok=True)
    simulator, length, written = simulator_of(scene), max(1, round(duration_s * scene.rate_hz)), 0
    rises: dict[int, list[np.ndarray]] = {}
    spasms = []
    with files["dat"].open("xb") as signal, files["firings.csv"].open("x") as firings:
        firings.write("time_s,unit\n")
        while written < length:
            second = simulator.next_second()
            counts = second.counts[: length - written]
            signal.write((np.full_like(counts, -32768) if second.lost else counts).astype("<i2").tobytes())
            firings.writelines(f"{time_s:.6f},{unit}\n" for time_s, unit in second.firings if time_s < duration_s)
            written, spasms = written + len(counts), spasms + second.spasms
            for unit, part in second.rises_us.items():
                rises.setdefault(unit, []).append(part)
    files["hea"].write_text(
        wfdb_header(path.name, describe_scene(path.name, scene), 16, length, None, {"simulated": f"seed {scene.seed}"})
    )
    if rises:
        write_table(files["pairs.csv"], TruePair._fields, (pair._asdict() for pair in true_pairs(rises)))
    if spasms:
        write_table(
            files["spasms.csv"], ("start_s", "end_s"), ({"start_s": start, "end_s": end} for start, end in spasms)
        )


def play_logger(scene: Scene, duration_s: float | None, announce: Callable[[str], None]) -> None:
    """As a real logger does, it sends whether or not anyone listens."""
    if sys.platform == "win32":
        raise UserError("Windows has no pseudo-terminals. Use the source sim:surface.")
    import tty

    ours, theirs = os.openpty()
    try:
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        simulator = Simulator(scene)
        second = simulator.next_second()
        announce(os.ttyname(theirs))
        began = time.monotonic()
        for counter in itertools.count(0, SAMPLES):
            if duration_s and counter >= duration_s * RATE_HZ:
                break
            at = counter % len(second.counts)
            second = simulator.next_second() if counter and not at else second
            time.sleep(max(0.0, began + (counter + SAMPLES) / RATE_HZ - time.monotonic()))
            if not second.lost:
                with contextlib.suppress(BlockingIOError):
                    os.write(ours, encode_frame(counter, second.counts[at : at + SAMPLES].astype(np.int32) + ZERO))
        time.sleep(0.2)  # closing discards what has not been read
    finally:
        os.close(ours)
        os.close(theirs)
