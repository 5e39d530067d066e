"""A simulated day of 2 × 3.2 kHz: accuracy, identity, time and memory of `analyze`, and the monitor's views of it.

Give a number of hours, then a seed, to change them from 24 and 1: 168 is a week, and takes 10 GB.
MYOSTREAM_DAY may name a folder in which to keep the record from run to run.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import numpy as np
import psutil
from common import COMMAND, heading, line, myostream, versions

from myostream import UserError, open_capture
from myostream.clients.api.scoring import count_common, match_trains
from myostream.clients.api.trains import read_trains
from myostream.daemon.storage.results import Results
from myostream.dsp.metrics.activity import epoch_counts

ON_DISCHARGES = 3  # in an epoch


def analyse(record: Path, out: Path) -> np.ndarray:
    """Rows of seconds spent, hours done and MB resident."""
    began, samples = time.monotonic(), [(0.0, 0.0, 0.0)]
    process = psutil.Popen([*COMMAND, "analyze", record, "--out", out], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        try:
            with Results(out) as results:
                samples.append(
                    (time.monotonic() - began, results.meta["duration_s"] / 3600, process.memory_info().rss / 1e6)
                )
        except (UserError, KeyError, psutil.Error):
            pass
        time.sleep(1)
    assert process.returncode == 0
    return np.array(samples)


def view_times(out: Path, duration_s: float) -> None:
    with subprocess.Popen([*COMMAND, "monitor", out, "--port", "0"], stdout=subprocess.PIPE, text=True) as monitor:
        began = time.monotonic()
        address, _, token = monitor.stdout.readline().split()[-1].partition("?")
        starting_s, taken = time.monotonic() - began, []
        lengths = [length for length in (duration_s, duration_s / 10, 100, 20, 0.2) if length <= duration_s]
        for query in (
            "summary",
            "study",
            *(f"stretch?start_s={(duration_s - s) * 0.9}&end_s={(duration_s - s) * 0.9 + s}" for s in lengths),
        ):
            began = time.monotonic()
            url = f"{address}api/{query}{'&' if '?' in query else '?'}{token}"
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
                assert not answer.read().startswith(b'{"error"')
            taken.append(time.monotonic() - began)
        monitor.terminate()
    opening_s = starting_s + sum(taken[:3])
    print(f"The monitor starts and shows all of it in {opening_s:.1f} s; a closer view takes {max(taken[3:]):.2f} s.")


def main(folder: Path, hours: float = 24, seed: float = 1) -> None:
    if not (folder / "day.hea").exists():
        myostream("simulate", "day", "--duration", 3600 * hours, "--seed", int(seed), "--out", folder / "day")
    shutil.rmtree(folder / "out", ignore_errors=True)
    spent_s, done_h, resident_mb = analyse(folder / "day.hea", folder / "out").T
    truth, capture = read_trains(folder / "day.firings.csv"), open_capture(folder / "out")
    matches = match_trains(truth, capture.trains)
    spare = [train for unit, train in capture.trains.items() if unit not in {match.found for match in matches}]
    second_ids = sum(any(count_common(true, train) > len(train) / 2 for true in truth.values()) for train in spare)

    def on(train: np.ndarray) -> np.ndarray:
        return epoch_counts(train, 3600 * hours)[: int(20 * hours)] >= ON_DISCHARGES

    agreement = np.mean([on(truth[m.reference]) == on(capture.trains.get(m.found, np.zeros(0))) for m in matches])
    print(
        f"Mean accuracy {np.mean([m.accuracy for m in matches]):.1%}, "
        f"worst unit {min(m.accuracy for m in matches):.1%}."
    )
    print(
        f"{len(capture.trains)} ids for {len(truth)} units (second ids: {second_ids}). Epoch agreement {agreement:.1%}."
    )
    print(f"`analyze` took {spent_s[-1]:.0f} s and at most {resident_mb.max():.0f} MB.")
    if hours <= 24:
        (release, earlier), _ = versions().items()
        with tempfile.TemporaryDirectory() as out:
            began, words = time.monotonic(), [*COMMAND, "analyze", folder / "day.hea", "--out", out]
            subprocess.run(words, env=earlier, stdout=subprocess.DEVNULL, check=True)
            print(f"With {release} it took {time.monotonic() - began:.0f} s.")
    heading("Hours", "Seconds an hour", "MB at the end")
    edges = np.unique(np.minimum([0, 1, 6, 12, *range(24, int(hours), 24), hours], hours - 0.1))
    reached = np.searchsorted(done_h, edges)
    for k in range(1, len(edges)):
        line(
            f"{edges[k - 1]:g} to {edges[k]:g}",
            f"{(spent_s[reached[k]] - spent_s[reached[k - 1]]) / (edges[k] - edges[k - 1]):.1f}",
            f"{resident_mb[reached[k]]:.0f}",
        )
    view_times(folder / "out", 3600 * hours)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(os.environ.get("MYOSTREAM_DAY", scratch)), *map(float, sys.argv[1:]))
