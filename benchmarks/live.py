"""The daemon in real time: processor use and delay beside the release, start-up, and the monitor's frame rate."""

import gc
import itertools
import os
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
from common import COMMAND, heading, line, versions
from playwright.sync_api import sync_playwright

from myostream import Subscriber, open_capture
from myostream.daemon.codec import unpack
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate

SETTLE_S, MEASURE_S, ROUNDS = 15, 30, 2
BATTERY_S = (15, 45, 240, 420)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
FRAMES = """() => new Promise((done) => {
  let [count, end] = [0, performance.now() + 10000];
  const tick = () => (performance.now() < end ? (count++, requestAnimationFrame(tick)) : done(count / 10));
  tick();
})"""


def start(source: Path | str, folder: Path, env: dict[str, str], *flags: str) -> psutil.Popen:
    sockets = ["--pub", f"ipc://{folder}/pub", "--control", f"ipc://{folder}/control"]
    words = ["run", source, "--out", tempfile.mkdtemp(dir=folder), "--gain", "1000", *sockets, *flags]
    return psutil.Popen([*COMMAND, *words], env=env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)


def load(source: Path, folder: Path, env: dict[str, str]) -> tuple[float, float, np.ndarray]:
    """Share of a core, MB, and each potential's delay in ms: from the block that decided it to the subscriber."""
    daemon, context, received = start(source, folder, env), zmq.Context(), []
    time.sleep(SETTLE_S)
    socket = context.socket(zmq.SUB)
    socket.subscribe("")
    socket.connect(f"ipc://{folder}/pub")
    gc.disable()  # the subscriber's own pauses are not the daemon's
    used_s, end = sum(daemon.cpu_times()[:2]), time.monotonic() + MEASURE_S
    while time.monotonic() < end:
        received.append((socket.recv_multipart(), time.time()))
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
    return share, resident, 1000 * (got[known] - sent[blocks[known]])


def on_a_battery(folder: Path) -> None:
    """A logger on a pseudo-terminal with no subscriber, while it learns its units and after."""
    heading("No subscriber", *(f"{a} to {b} s" for a, b in itertools.pairwise(BATTERY_S)))
    with subprocess.Popen([*COMMAND, "simulate", "day", "--pty"], stdout=subprocess.PIPE, text=True) as logger:
        began, daemon, used_s = time.monotonic(), start(logger.stdout.readline().strip(), folder, dict(os.environ)), []
        for seconds in BATTERY_S:
            time.sleep(began + seconds - time.monotonic())
            used_s.append(sum(daemon.cpu_times()[:2]))
        daemon.terminate()
        daemon.communicate()
        logger.terminate()
    line("Of one core", *(f"{share:.1%}" for share in np.diff(used_s) / np.diff(BATTERY_S)))


def first_start(source: Path, folder: Path) -> None:
    heading("Version", "Compile cache", "First raw message s", "First potential s", "Samples lost")
    for (version, env), cache in itertools.product(versions().items(), ("warm", "empty")):
        env = env | ({"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if cache == "empty" else {})
        with Subscriber(f"ipc://{folder}/pub", topics=["raw", "potential"]) as subscriber:
            began, daemon, first_s = time.monotonic(), start(source, folder, env), {}
            while len(first_s) < 2:
                first_s.setdefault(type(subscriber.receive()).__name__, time.monotonic() - began)
        daemon.terminate()
        daemon.communicate()
        capture = open_capture(daemon.args[daemon.args.index("--out") + 1])
        gaps_s = sum(notice.end_s - notice.time_s for notice in capture.notices if notice.kind == "gap")
        line(
            version, cache, *(f"{seconds:.1f}" for seconds in first_s.values()), round(gaps_s * capture.meta["rate_hz"])
        )


def page(source: Path, folder: Path) -> None:
    daemon = start(source, folder, dict(os.environ), "--web", "0")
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
    needle = replace(NEEDLE, rate_hz=48_000, near_fibres=(1, 3))
    signals = {
        "2 × 3.2 kHz, 16 units": (replace(SURFACE, units=16, sporadic_units=8), 300),
        "2 × 48 kHz, 4 near and 6 distant units": (needle, 50),
    }
    signals["page"] = (replace(needle, units=12, distant_units=0, near_fibres=(1, 2), rates_hz=(6, 10)), 100)
    heading("Signal", "Version", "Of one core", "MB", "Delay ms, median", "99th percentile")
    for k, (name, (scene, seconds)) in enumerate(signals.items()):
        signal = simulate(scene, seconds).signal_uv
        if signal.shape[1] == 1:  # a second contact near the first
            signal = np.hstack(
                [signal, 0.5 * np.roll(signal, 10) + np.random.default_rng(0).normal(0, 4, signal.shape)]
            )
        soundfile.write(source := folder / f"{k}.wav", signal.round().astype(np.int16), int(scene.rate_hz))
        runs: dict[str, list] = {version: [] for version in versions() if name != "page"}
        for version in list(runs) * ROUNDS:
            runs[version].append(load(source, folder, versions()[version]))
        for version, figures in runs.items():
            shares, resident, delays_ms = zip(*figures, strict=True)
            quantiles = np.quantile(np.concatenate(delays_ms), (0.5, 0.99))
            line(name, version, f"{np.mean(shares):.1%}", f"{max(resident):.0f}", *(f"{ms:.2f}" for ms in quantiles))
    on_a_battery(folder)
    first_start(folder / "0.wav", folder)
    page(folder / "2.wav", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
