"""From a discharge to a subscriber, for a logger of 2 × 3.2 kHz on a pseudo-terminal.

The delay is by this script's own clock, from the moment at which the logger would have taken the discharge's sample.
"""

import os
import subprocess
import tempfile
import threading
import time
import tty

import numpy as np
from common import COMMAND, heading, line

from myostream import Subscriber
from myostream.drivers.serial.logger import RATE_HZ, SAMPLES, ZERO, encode_frame
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate

SECONDS, SETTLE_S = 120, 15


def play(port: int, counts: np.ndarray, began: float) -> None:
    for first in range(0, len(counts), SAMPLES):
        time.sleep(max(0, began + (first + SAMPLES) / RATE_HZ - time.time()))
        os.write(port, encode_frame(first, counts[first : first + SAMPLES]))


def main(folder: str) -> None:
    counts = np.round(simulate(SURFACE, SECONDS).signal_uv * 0.682).astype(np.int32) + ZERO
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    sockets = ["--pub", f"ipc://{folder}/pub", "--control", f"ipc://{folder}/control"]
    words = ["run", f"serial:{os.ttyname(theirs)}", "--out", f"{folder}/out", "--duration", str(SECONDS), *sockets]
    with subprocess.Popen([*COMMAND, *words]) as daemon, Subscriber(sockets[1]) as subscriber:
        next(message for message in subscriber if message.topic == "status" and "rate_hz" in message.details)
        began, delays = time.time(), []
        threading.Thread(target=play, args=(ours, counts, began), daemon=True).start()
        while daemon.poll() is None:
            message = subscriber.receive(1)
            if message and message.topic == "potential" and message.unit and SETTLE_S < message.time_s < SECONDS - 1:
                delays.append(
                    (time.time() - began - message.time_s, message.age_s, message.published_s - message.time_s)
                )
    heading(f"{len(delays)} discharges", "Median ms", "99th percentile")
    names = "Delay", "`age_s`", "Of that, waiting for the MUAP to end"
    for name, seconds in zip(names, np.transpose(delays), strict=True):
        line(name, *(f"{1000 * each:.0f}" for each in np.quantile(seconds, (0.5, 0.99))))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
