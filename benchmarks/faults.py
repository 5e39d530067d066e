"""A logger on a pseudo-terminal, recorded through kills and other faults into one capture.

Each sample's value names its own number, so every stored sample can be checked. Give a number of
kills to change it from 100. It ends with status 1 if anything is wrong.
"""

import contextlib
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
import tty
from pathlib import Path

import numpy as np
from common import COMMAND, heading, line

from myostream import Subscriber, UserError, open_capture
from myostream.clients.api.subscriber import request
from myostream.daemon.warmup import compile_kernels
from myostream.drivers.serial.logger import SAMPLES, encode_frame

RATE = 3200
rng = random.Random(5)


class Logger(threading.Thread):
    def __init__(self, path: Path) -> None:
        super().__init__(daemon=True)
        self.path, self.counter, self.corrupt, self.plugged, self.running = path, 0, 0.0, True, True
        self._ends: tuple[int, int] | None = None

    def run(self) -> None:
        began = time.monotonic()
        while self.running:
            self._follow_the_plug()
            numbers = self.counter + np.arange(SAMPLES, dtype=np.int32)
            frame = bytearray(encode_frame(self.counter, np.column_stack([numbers % 4096, numbers // 4096])))
            if rng.random() < self.corrupt:
                at = rng.randrange(len(frame))
                frame[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(4))
            self.counter += SAMPLES
            time.sleep(max(0.0, began + self.counter / RATE - time.monotonic()))
            with contextlib.suppress(BlockingIOError):
                self._ends and os.write(self._ends[0], frame)

    def _follow_the_plug(self) -> None:
        if self.plugged and not self._ends:
            self._ends = os.openpty()
            tty.setraw(self._ends[1])
            os.set_blocking(self._ends[0], False)
            self.path.symlink_to(os.ttyname(self._ends[1]))
        elif self._ends and not self.plugged:
            self.path.unlink()
            for end in self._ends:
                os.close(end)
            self._ends = None


class Bench:
    def __init__(self, folder: Path) -> None:
        self.out, self.pub, self.control = folder / "out", f"ipc://{folder}/pub", f"ipc://{folder}/control"
        self.logger = Logger(folder / "port")
        self.logger.start()
        self.kills: list[int] = []  # the logger's counter at each

    def launch(self) -> None:
        words = ["run", f"serial:{self.logger.path}", "--out", self.out, "--resume", "--electrode", "surface"]
        self.daemon = subprocess.Popen(
            [*COMMAND, *words, "--pub", self.pub, "--control", self.control], stderr=subprocess.PIPE, text=True
        )

    def wait_for(self, key: str) -> float:
        began = time.monotonic()
        while time.monotonic() - began < 30:
            with contextlib.suppress(UserError):
                if request(self.control, "status", timeout_s=0.3)["status"].get(key):
                    return time.monotonic() - began
            time.sleep(0.02)
        raise TimeoutError(key)

    def kill_at_random(self) -> None:
        self.launch()
        if rng.random() < 0.8:
            self.wait_for("recording")
        time.sleep(rng.uniform(0, 1.5))
        self.daemon.kill()
        self.kills.append(self.logger.counter)
        self.daemon.communicate()

    def other_faults(self) -> float:
        self.launch()
        self.wait_for("recording")
        stalled = Subscriber(self.pub)  # it never reads
        time.sleep(2)
        self.logger.plugged = False
        noticed_s = self.wait_for("alarms")
        time.sleep(2)
        self.logger.plugged, self.logger.corrupt = True, 0.05
        time.sleep(5)
        self.logger.corrupt = 0
        for size, seconds in ((0, 4), (resource.RLIM_INFINITY, 2)):  # writes fail, as on a full disk
            resource.prlimit(self.daemon.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
            time.sleep(seconds)
        for seconds in (0.2, 0.5, 1.2, 3, 8):  # no processor at all
            self.daemon.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
            self.daemon.send_signal(signal.SIGCONT)
            time.sleep(1.5)
        stalled.close()
        self.daemon.terminate()
        log = self.daemon.communicate()[1]
        assert self.daemon.returncode == 0, f"{log}\nIt ended with {self.daemon.returncode}."
        self.logger.running = False
        return noticed_s


def main(folder: Path, kills: int) -> int:
    compile_kernels()
    bench = Bench(folder)
    for _ in range(kills):
        bench.kill_at_random()
    noticed_s = bench.other_faults()
    capture = open_capture(bench.out)
    stored = capture.signal() + 2048
    at = np.flatnonzero(np.isfinite(stored[:, 0]))
    numbers = (stored[at, 0] + 4096 * stored[at, 1].astype(np.float64)).astype(int)
    reported = np.zeros(len(stored), bool)
    for gap in capture.gaps():
        reported[round(gap.time_s * RATE) : round(gap.end_s * RATE)] = True
    broken = np.diff(at) > 1
    wrong = int(np.count_nonzero(np.where(broken, np.diff(numbers) < 1, np.diff(numbers) != 1)))
    unreported = int(np.count_nonzero(np.isnan(stored[:, 0]) & ~reported))
    # Only a run that had begun to record can have lost its end.
    starts, ends = numbers[np.append(True, broken)], numbers[np.append(broken, True)]
    runs = [
        (before, kill)
        for before, kill in zip([0, *bench.kills], bench.kills, strict=False)
        if np.any((starts > before) & (starts < kill))
    ]
    tail_s = max((kill - ends[ends <= kill].max()) / RATE for _, kill in runs)
    heading(
        "Kills",
        "Samples stored",
        "Wrong",
        "Missing, unreported",
        "Gaps",
        "Worst gap length error ms",
        "Most lost at a kill s",
        "Unplugging noticed s",
    )
    error_ms = 1000 * np.abs(np.diff(numbers) - np.diff(at))[broken].max() / RATE
    line(kills, len(at), wrong, unreported, len(capture.gaps()), f"{error_ms:.0f}", f"{tail_s:.2f}", f"{noticed_s:.2f}")
    return int(bool(wrong or unreported or tail_s > 1 or error_ms > 100))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 100))
