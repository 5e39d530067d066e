"""Draw the manual's pictures, all from the simulator. It needs Chromium, and pdftoppm for the report's page."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import COMMAND, myostream
from matplotlib.axes import Axes
from playwright.sync_api import sync_playwright

from myostream import Settings, decompose
from myostream.clients.api.arrays import Decomposition
from myostream.drivers.simulator.scene import SCENES
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.events import FibrePair, Waveform

DOCS = Path(__file__).resolve().parents[1] / "docs"
SCENE = SCENES["healthy"]
RATE_HZ = SCENE.rate_hz


def times_ms(wave: Waveform) -> np.ndarray:
    return wave.start_ms + 1000 * np.arange(len(wave.samples)) / wave.rate_hz


def draw_discharges(axes: Axes, signal: np.ndarray, train_s: np.ndarray, first_ms: float, last_ms: float) -> None:
    around = np.arange(round(first_ms * RATE_HZ / 1000), round(last_ms * RATE_HZ / 1000))
    for at in train_s[10:30] * RATE_HZ:
        axes.plot(1000 * (around - at % 1) / RATE_HZ, signal[int(at) + around], color="0.5", alpha=0.25, linewidth=0.6)


def draw_sweeps(axes: Axes, signal: np.ndarray, train_s: np.ndarray, pair: FibrePair) -> None:
    draw_discharges(axes, signal, train_s, pair.fibres_ms[0] - 0.7, pair.fibres_ms[1] + 0.9)
    axes.set(title=f"A fibre pair: MCD {pair.whole.mcd_us:.0f} µs", xlabel="ms", ylabel="µV")


def save(name: str) -> None:
    plt.savefig(DOCS / name, dpi=90)


def overview(signal: np.ndarray, result: Decomposition, units: list[int], paired: int) -> None:
    layout = [["signal", "signal", "shapes", "pair"], ["trains", "trains", "shapes", "pair"]]
    axes = plt.figure(figsize=(11, 3.6), layout="constrained").subplot_mosaic(layout)
    shown = np.arange(round(10 * RATE_HZ), round(10.6 * RATE_HZ))
    axes["signal"].plot(shown / RATE_HZ, signal[shown], color="black", linewidth=0.5)
    axes["signal"].set(title="Needle EMG, and its trains", ylabel="µV", xlim=(10, 10.6), xticks=[])
    colours = [f"C{k}" for k in range(len(units))]
    axes["trains"].eventplot([result.trains[unit] for unit in units], colors=colours, linelengths=0.7)
    axes["trains"].set(xlim=(10, 10.6), xlabel="s", ylabel="Unit", yticks=range(len(units)), yticklabels=units)
    for k, unit in enumerate(units):
        template = result.units[unit].template
        axes["shapes"].plot(times_ms(template), template.samples[:, 0] + 500 * k, color=colours[k])
    axes["shapes"].set(title="Templates, 500 µV apart", xlabel="ms", xlim=(-8, 10), yticks=[])
    draw_sweeps(axes["pair"], signal, result.trains[paired], result.jitter[paired].pairs[0])
    save("overview.png")


def muap(signal: np.ndarray, result: Decomposition, unit: int) -> None:
    axes, update = plt.figure(figsize=(6, 3), layout="constrained").subplots(), result.units[unit]
    draw_discharges(axes, signal, result.trains[unit], -12, 14)
    axes.plot(times_ms(update.template), update.template.samples[:, 0], label="template")
    for name, style in (("onset_ms", "--"), ("end_ms", ":")):
        axes.axvline(update.measures[name], color="C3", linestyle=style, label=name)
    axes.set(xlabel="ms", ylabel="µV", xlim=(-12, 14))
    axes.legend(frameon=False)
    save("muap.png")


def jitter(signal: np.ndarray, result: Decomposition, unit: int) -> None:
    (left, right), pair = plt.figure(figsize=(8, 3), layout="constrained").subplots(1, 2), result.jitter[unit].pairs[0]
    draw_sweeps(left, signal, result.trains[unit], pair)
    right.plot(pair.intervals_us[-100:], ".-", linewidth=0.5)
    right.set(title="The interval between its spikes", xlabel="Discharge", ylabel="µs")
    save("jitter.png")


def charts() -> None:
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11})
    signal = -simulate(SCENE, 30).signal_uv[:, 0]  # negative up, as on a clinical machine
    result = decompose(signal, RATE_HZ, Settings("needle", waveforms=True))
    units = [unit for unit, update in result.units.items() if update.valid]
    paired = next(unit for unit in units if any(pair.whole for pair in result.jitter[unit].pairs))
    overview(signal, result, units, paired)
    muap(signal, result, max(set(units) - {paired}, key=lambda unit: result.units[unit].measures["amplitude"]))
    jitter(signal, result, paired)


def day() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        myostream("simulate", "troubled", "--duration", 7200, "--out", f"{scratch}/day")
        myostream("analyze", f"{scratch}/day.hea", "--out", f"{scratch}/out")
        myostream("report", f"{scratch}/out", "--out", f"{scratch}/day.pdf")
        subprocess.run(["pdftoppm", "-png", "-singlefile", "-r", "80", f"{scratch}/day.pdf", DOCS / "day"], check=True)


def _photograph(kind: list[str], name: str, height: int, wait_ms: int) -> None:
    demo = subprocess.Popen([*COMMAND, "demo", *kind, "--no-browser", "--web", "0"], stdout=subprocess.PIPE, text=True)
    try:
        address = next(word for row in demo.stdout for word in row.split() if word.startswith("http"))
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1280, "height": height})
            page.goto(address)
            page.get_by_text("● Recording").wait_for()
            page.keyboard.press("2")
            page.wait_for_timeout(wait_ms)
            page.screenshot(path=DOCS / name)
    finally:
        demo.terminate()
        demo.wait()


def monitor() -> None:
    _photograph([], "monitor.png", 720, 20_000)


def lab() -> None:
    _photograph(["lab"], "lab.png", 860, 38_000)


def tutorial() -> None:
    sys.path.append(str(DOCS.parent / "tests"))
    from support import follow_tutorial

    with tempfile.TemporaryDirectory() as scratch:
        follow_tutorial(Path(scratch))
        for name in ("units", "rates"):
            shutil.copy(f"{scratch}/{name}.png", DOCS / f"tutorial-{name}.png")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("charts", "day", "monitor", "lab", "tutorial"):
        globals()[name]()
