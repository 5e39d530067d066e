"""A laboratory's rig: thresholds on made ramps and on a real grid, and the cost of a live run.

rig.py [ramps] [grid] [muscles] [needles] [--minutes 30]
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import score
import wfdb
from common import COMMAND, data, heading, line, myostream, rows

from myostream import Subscriber, open_capture
from myostream.drivers.simulator.rig import MUSCLE, RAMP, Rig
from myostream.drivers.simulator.scene import NEEDLE, Scene
from myostream.drivers.simulator.schedule import force_at

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from stand_ins import Otb

CYCLE_S = 2 * RAMP[1] + RAMP[2] + RAMP[3]
LOOP_S = round(10 * CYCLE_S)  # of signal, which a live run is sent over and over


def ramps(folder: Path) -> None:
    """Against the force at each unit's true first and last discharge of a ramp."""
    errors, units = [], 0
    for seed in range(0, 8, 2):
        myostream("simulate", "lab", "--out", folder / f"lab{seed}", "--duration", 3 * CYCLE_S + 2, "--seed", seed)
        myostream("analyze", folder / f"lab{seed}.hea", "--out", folder / str(seed))
        capture, truth = open_capture(folder / str(seed)), score.read_trains(folder / f"lab{seed}.firings.csv")
        for unit in score.score_units(truth, capture.trains)[0]:
            train, units = truth[unit.unit], units + 1
            for k, found in enumerate(capture.thresholds(unit.partner) if unit.partner else ()):
                true = force_at(MUSCLE, train[train // CYCLE_S == k][[0, -1]])
                errors.append(np.abs(np.array(found[:2], float) - true))
    heading("Made ramps", "Given", "Median error %MVC", "Worst", "Within 1")
    for name, each in zip(("Recruitment", "Derecruitment"), np.transpose(errors), strict=True):
        given = each[np.isfinite(each)]
        line(name, f"{len(given)} of {3 * units}", f"{np.median(given):.2f}", f"{given.max():.2f}", (given <= 1).sum())


def grid(folder: Path) -> None:
    """Each column of the grid is a group of eight electrodes. A labelled unit is shown with its best valid train."""
    record = data("grids") / "vl_grid"
    groups = [f"--group=column{k}={first}-{first + 7}" for k, first in enumerate((3, 15, 28, 41, 54), 1)]
    myostream("analyze", f"{record}.hea", *groups, "--force", "force", "--out", folder / "grid")
    capture, labels = open_capture(folder / "grid"), score.read_trains(record.with_suffix(".firings.csv"))
    heading("Unit", "Trains", "Accuracy %", "Valid", "Recruitment %MVC", "Labelled", "Derecruitment", "Labelled")
    for row in rows(record.with_suffix(".thresholds.csv")):
        own = {row["unit"]: labels[row["unit"]]}
        scores = {unit: score.score_units(own, {unit: train})[0][0].accuracy for unit, train in capture.trains.items()}
        found = [unit for unit, accuracy in scores.items() if accuracy > 0.5]
        if best := max(found, key=lambda unit: (capture.units[unit].valid, scores[unit]), default=None):
            first, last = (capture.measures(best)[name] for name in ("recruitment", "derecruitment"))
            figures = first and f"{first:.2f}", row["recruitment_pct"], last and f"{last:.2f}", row["derecruitment_pct"]
            line(row["unit"], len(found), f"{100 * scores[best]:.0f}", capture.units[best].valid, *figures)
        else:
            line(row["unit"], 0, "", "", "", row["recruitment_pct"], "", row["derecruitment_pct"])


def simulated(scene: Scene, count: int) -> np.ndarray:
    rig = Rig({f"M{k}": replace(scene, seed=k) for k in range(count)})
    return np.concatenate([rig.next_second().counts for _ in range(LOOP_S)])


def run_live(name: str, source: str, flags: list[str], folder: Path, minutes: float) -> None:
    """With one subscriber to every topic."""
    sockets = ["--pub", f"ipc://{folder}/pub", "--control", f"ipc://{folder}/control"]
    words = ["run", source, "--out", str(folder / name), "--duration", str(60 * minutes), *sockets, *flags]
    daemon, readings, lag_s = psutil.Popen([*COMMAND, *words], env=os.environ), [], 0.0
    with Subscriber(sockets[1]) as subscriber:
        while daemon.poll() is None:
            message = subscriber.receive(1)
            if message and message.topic == "status" and 20 < message.time_s < 60 * minutes - 1:
                readings.append((time.monotonic(), sum(daemon.cpu_times()[:2]), daemon.memory_info().rss / 1e6))
                lag_s = max(lag_s, message.details["analysis_lag_s"])
    (wall_s, used_s, resident), capture = np.transpose(readings), open_capture(folder / name)
    thirds = ", ".join(f"{third.max():.0f}" for third in np.array_split(resident, 3))
    heading("Rig", "Channels", "Minutes", "Of one core", "MB in each third", "Worst lag s", "Gaps", "Valid units")
    valid, share = sum(unit.valid for unit in capture.units.values()), np.ptp(used_s) / np.ptp(wall_s)
    line(name, len(capture.info.channels), minutes, f"{share:.0%}", thirds, f"{lag_s:.1f}", len(capture.gaps()), valid)


def muscles(folder: Path, minutes: float) -> None:
    counts = simulated(MUSCLE, 4)
    noise = np.random.default_rng(0).integers(-20, 20, (len(counts), 120), np.int16)
    noise[:, :16], noise[:, 96] = counts[:, :16], counts[:, 16]
    flags = [f"--group=M{k}={4 * k + 1}-{4 * k + 4}" for k in range(4)]
    flags += ["--force", "AUX1", "--aux", "33-96", "--inputs", "120"]
    with Otb(
        "quattrocento", lambda first, size, _: noise.take(range(first, first + size), 0, mode="wrap").astype(int)
    ) as amplifier:
        run_live("Four muscles", amplifier.source, flags, folder, minutes)


def needles(folder: Path, minutes: float) -> None:
    scene = replace(NEEDLE, rate_hz=24_000, ramp=RAMP)
    counts = simulated(scene, 2)
    gains, units = [scene.counts_per_mv] * 2 + [100], ["mV", "mV", "%MVC"]
    about = {"d_signal": counts, "fmt": ["16"] * 3, "adc_gain": gains, "baseline": [0] * 3, "write_dir": str(folder)}
    wfdb.wrsamp("needles", scene.rate_hz, units, ["A", "B", "force"], **about)
    header, loops = folder / "needles.hea", int(60 * minutes // LOOP_S) + 1
    header.write_text(header.read_text().replace(f" {len(counts)}", f" {loops * len(counts)}", 1))
    (folder / "needles.dat").write_bytes(loops * counts.astype("<i2").tobytes())
    flags = ["--group=A=A", "--group=B=B", "--force", "force", "--electrode", "needle"]
    run_live("Two needles", str(header), flags, folder, minutes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["ramps", "grid", "muscles", "needles"])
    parser.add_argument("--minutes", type=float, default=30)
    args = parser.parse_args()
    for part in args.parts:
        with tempfile.TemporaryDirectory() as scratch:
            globals()[part](Path(scratch), *[args.minutes] * (part in ("muscles", "needles")))
