"""The daemon in real time: processor use, delay to ten subscribers, start-up, and the monitor's frame rate."""

import gc
import shutil
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import soundfile
import zmq
from common import COMMAND, heading, line
from playwright.sync_api import sync_playwright

from myostream import Subscriber
from myostream.daemon.codec import unpack
from myostream.daemon.warmup import compile_kernels
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate

SETTLE_S, MEASURE_S = 15, 30
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
FRAMES = """() => new Promise((done) => {
  let [count, end] = [0, performance.now() + 10000];
  const tick = () => (performance.now() < end ? (count++, requestAnimationFrame(tick)) : done(count / 10));
  tick();
})"""


def start(source: Path, folder: Path, *flags: str) -> psutil.Popen:
    sockets = ["--pub", f"ipc://{folder}/pub", "--control", f"ipc://{folder}/control"]
    words = ["run", source, "--out", tempfile.mkdtemp(dir=folder), "--gain", "1000", *sockets, *flags]
    return psutil.Popen([*COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)


def load(name: str, source: Path, folder: Path) -> None:
    """A potential's delay runs from when the block that decided it was sent, to when each subscriber has it."""
    with Subscriber(f"ipc://{folder}/pub", topics=["raw"]) as first:
        began, daemon = time.monotonic(), start(source, folder)
        first.receive()
        first_s = time.monotonic() - began
    time.sleep(SETTLE_S)
    context, poller, received = zmq.Context(), zmq.Poller(), []
    sockets = [context.socket(zmq.SUB) for _ in range(10)]
    for socket in sockets:
        socket.subscribe("")
        socket.connect(f"ipc://{folder}/pub")
        poller.register(socket)
    gc.disable()  # the subscribers' own pauses are not the daemon's
    used_s, end = sum(daemon.cpu_times()[:2]), time.monotonic() + MEASURE_S
    while time.monotonic() < end:
        received += [(socket.recv_multipart(), time.time()) for socket, _ in poller.poll(100)]
    share, resident = (sum(daemon.cpu_times()[:2]) - used_s) / MEASURE_S, daemon.memory_info().rss / 1e6
    gc.enable()
    daemon.terminate()
    daemon.communicate()
    context.destroy(0)
    raw = [unpack(data) for (topic, data), _ in received if topic == b"raw"]
    arrivals = {body["time_s"] + len(body["samples"]) / body["rate_hz"]: body["sent"] for body in raw}
    ends, sent = np.array(sorted(arrivals.items())).T
    needed, got = np.array(
        [(unpack(data)["published_s"], at) for (topic, data), at in received if topic == b"potential"]
    ).T
    blocks = np.searchsorted(ends, needed - 1e-7)
    known = (blocks > 0) & (blocks < len(ends))
    delays_ms = 1000 * (got[known] - sent[blocks[known]])
    line(
        name,
        f"{share:.1%}",
        f"{resident:.0f}",
        *(f"{np.quantile(delays_ms, q):.1f}" for q in (0.5, 0.99)),
        f"{first_s:.1f}",
    )


def page(source: Path, folder: Path) -> None:
    daemon = start(source, folder, "--web", "0")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET) as browser,
    ):
        tab = browser.new_page(viewport={"width": 1440, "height": 900})
        tab.goto(daemon.stdout.readline().split()[-1])
        tools = tab.context.new_cdp_session(tab)
        heading("Seconds", "Frames a second", "Unit cards", "Heap MB")
        for k in range(4):
            tab.wait_for_timeout(10_000)
            rate = tab.evaluate(FRAMES)
            tools.send("HeapProfiler.collectGarbage")
            line(
                20 * (k + 1),
                f"{rate:.0f}",
                tab.locator(".card").count(),
                f"{tools.send('Runtime.getHeapUsage')['usedSize'] / 1e6:.1f}",
            )
        daemon.kill()
        tab.wait_for_selector("body.stale", state="attached")
    daemon.communicate()


def main(folder: Path) -> None:
    compile_kernels()
    needle = replace(NEEDLE, rate_hz=48_000, near_fibres=(1, 3))
    signals = {
        "2 × 3.2 kHz, 16 units": (replace(SURFACE, units=16, sporadic_units=8), 50),
        "2 × 48 kHz, 4 near and 6 distant units": (needle, 50),
    }
    signals["page"] = (replace(needle, units=12, distant_units=0, near_fibres=(1, 2), rates_hz=(6, 10)), 100)
    heading("Signal", "Of one core", "MB", "Delay ms, median", "99th percentile", "First samples s")
    for name, (scene, seconds) in signals.items():
        signal = simulate(scene, seconds).signal_uv
        if signal.shape[1] == 1:  # a second contact near the first
            signal = np.hstack(
                [signal, 0.5 * np.roll(signal, 10) + np.random.default_rng(0).normal(0, 4, signal.shape)]
            )
        soundfile.write(folder / "signal.wav", signal.round().astype(np.int16), int(scene.rate_hz))
        page(folder / "signal.wav", folder) if name == "page" else load(name, folder / "signal.wav", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
