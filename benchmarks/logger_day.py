"""Score myostream, given no flags, on half-hours of logger signal made from real parts.

    logger_day.py [--seed N] [--without TROUBLE ...] [--options "FLAGS"] [--list] [--save FOLDER]

Each is 2 channels at 3.2 kHz and 12 bits, and its header names no electrode. It holds
  efforts   cuts of a real contraction (surface/scd_*), in which one or two units a channel are labelled
  tonic     those units' real potentials firing alone, at about 6 Hz or sporadically
and these troubles:
  spasms    a real dense contraction (surface/otb_vl_2ch), at several times the size
  heart     a real ECG (noise/ecg), about as large as the potentials
  motion    real electrode motion (noise/motion)
  pops, phone, drift, lead (channel 2 is off for three minutes)
Efforts reuse 10 s of signal, so their background repeats as a real one would not.

A false train is a motor unit most of whose discharges come when no muscle is active.
"""

import argparse
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import score
from common import data
from scipy import signal

from myostream import open_capture

RATE_HZ, PER_UV, SECONDS = 3200, 1.0, 1800
SITES = [("scd_e01", "scd_e41"), ("scd_e52", "scd_e60"), ("scd_e41", "scd_e23")]
TROUBLES = ("spasms", "heart", "motion", "pops", "phone", "drift", "lead")
LEAD_OFF_S = (1300, 1480)
REACH = 80  # samples to either side of a discharge

Spans = list[tuple[float, float]]


@dataclass
class Day:
    name: str
    uv: np.ndarray
    trains: score.Trains
    first_channel: list[str]  # the units that are labelled on channel 1
    active: Spans = field(default_factory=list)
    spasms: Spans = field(default_factory=list)


def read_uv(header: Path) -> np.ndarray:
    """A format-16 record at the logger's rate, a column a channel."""
    first, second = header.read_text().splitlines()[:2]
    channels, rate_hz = int(first.split()[1]), round(float(first.split()[2]))
    uv = (
        np.fromfile(header.with_suffix(".dat"), "<i2").reshape(-1, channels)
        * 1000.0
        / float(second.split()[2].split("/")[0])
    )
    return signal.resample_poly(uv - uv.mean(axis=0), RATE_HZ, rate_hz, axis=0)


def highpass(wave: np.ndarray) -> np.ndarray:
    return signal.sosfilt(signal.butter(1, 10, "highpass", fs=RATE_HZ, output="sos"), wave, axis=0)


def add(uv: np.ndarray, start_s: float, wave: np.ndarray) -> None:
    first = int(start_s * RATE_HZ)
    uv[first : first + len(wave)] += wave[: len(uv) - first]


def cut(rng: np.random.Generator, wave: np.ndarray, seconds: float) -> tuple[np.ndarray, float]:
    first = rng.integers(len(wave) - int(seconds * RATE_HZ))
    return wave[first : first + int(seconds * RATE_HZ)], first / RATE_HZ


def add_effort(
    day: Day, rng: np.random.Generator, wave: np.ndarray, labels: score.Trains, start_s: float, end_s: float
) -> None:
    at = round(start_s)
    while end_s - at > 0.5:
        seconds = min(rng.integers(40, 90) / 10, end_s - at)
        piece, offset_s = cut(rng, wave, seconds)
        add(day.uv, at + 1e-6, piece * signal.windows.tukey(len(piece), 32 / len(piece))[:, None])
        for unit, train in labels.items():
            inside = train[(train > offset_s + 0.005) & (train < offset_s + seconds - 0.005)]
            day.trains[unit] = np.append(day.trains[unit], inside - offset_s + at)
        at += seconds


def add_tonic(
    day: Day, rng: np.random.Generator, wave: np.ndarray, labels: score.Trains, start_s: float, end_s: float
) -> None:
    for unit in rng.permutation(list(labels))[:2]:
        at = np.round(labels[unit][1:-1] * RATE_HZ).astype(int)
        mean = wave[at[:, None] + np.arange(-REACH, REACH)].mean(axis=0) * signal.windows.tukey(2 * REACH, 0.5)[:, None]
        fine = signal.resample_poly(mean, 8, 1, axis=0)
        intervals = (
            rng.normal(1, 0.15, 2000) / rng.uniform(5, 7) if rng.random() < 0.7 else 0.1 + rng.exponential(0.4, 2000)
        )
        steps = np.round((start_s + np.cumsum(intervals)) * RATE_HZ * 8).astype(int)
        steps = steps[steps < end_s * RATE_HZ * 8]
        for step in steps:
            first = -(-step // 8) - REACH
            day.uv[first : first + 2 * REACH] += fine[-step % 8 :: 8] * rng.normal(1, 0.04)
        day.trains[unit] = np.append(day.trains[unit], steps / 8 / RATE_HZ)


def add_troubles(day: Day, rng: np.random.Generator, troubles: set[str], ecg: np.ndarray) -> None:
    uv, time_s = day.uv, np.arange(len(day.uv)) / RATE_HZ
    if "drift" in troubles:
        uv *= 1 + np.outer(time_s / SECONDS, [0.2, -0.15])
    if "heart" in troubles:
        beat = highpass(ecg)
        uv += np.resize(beat, uv.shape) * rng.uniform(80, 250) / np.ptp(np.percentile(beat[:, 0], [0.05, 99.95]))
    motion = highpass(read_uv(data("noise") / "motion.hea"))
    for start_s in rng.uniform(20, SECONDS - 10, 8) if "motion" in troubles else ():
        piece = cut(rng, motion, rng.uniform(2, 8))[0]
        add(uv, start_s, piece / motion.std() * rng.uniform(30, 120) * np.hanning(len(piece))[:, None])
    for start_s in [5, *rng.uniform(20, SECONDS - 5, 25)] if "pops" in troubles else ():
        add(
            uv,
            start_s,
            np.outer(np.exp(-np.arange(320) / 50), np.eye(2)[rng.integers(2)])
            * rng.uniform(100, 450)
            * rng.choice([-1, 1]),
        )
    for start_s in rng.uniform(20, SECONDS - 30, 2) if "phone" in troubles else ():
        frames = np.arange(20 * RATE_HZ * 8) / (RATE_HZ * 8 * 0.004615)
        buzz = signal.resample_poly(((frames % 1 < 0.125) & (frames // 1 % 26 != 25)) * 1.0, 1, 8)
        add(uv, start_s, np.outer(buzz - buzz.mean(), [60, 40]))
    mains = 2 * np.pi * rng.choice([50, 60]) * time_s + 3 * np.sin(time_s / 90)
    uv += rng.normal(0, 2, uv.shape) + 4 * np.sin(mains)[:, None]
    if "lead" in troubles:
        off = slice(*(RATE_HZ * seconds for seconds in LEAD_OFF_S))
        uv[off, 1] = 2800 * np.sin(mains[off]) + rng.normal(0, 20, len(mains[off]))


def make_day(site: tuple[str, str], seed: int, troubles: set[str], ecg: np.ndarray, backwards: bool = False) -> Day:
    rng = np.random.default_rng([seed, *map(ord, "".join(site))])
    wave = np.hstack([read_uv(data("surface") / f"{name}.hea") for name in site])
    first, second = (score.read_trains(data("surface") / f"{name}.firings.csv") for name in site)
    labels = first | second
    if backwards:
        wave, labels = -wave[::-1], {unit: (len(wave) - 1) / RATE_HZ - train[::-1] for unit, train in labels.items()}
    day = Day("_".join(site), np.zeros((SECONDS * RATE_HZ, 2)), {unit: np.zeros(0) for unit in labels}, list(first))
    dense, at = read_uv(data("surface") / "otb_vl_2ch.hea")[8 * RATE_HZ : 24 * RATE_HZ], 60
    for kind in "etesteetse" * 5:
        seconds = int(rng.choice({"e": [6, 9, 20, 40], "t": [30, 60, 90], "s": [2, 4, 7]}[kind]))
        if at + seconds > SECONDS - 5:
            break
        if kind != "s":
            (add_effort if kind == "e" else add_tonic)(day, rng, wave, labels, at, at + seconds)
            day.active.append((at, at + seconds))
        elif "spasms" in troubles:
            piece = cut(rng, dense, seconds)[0]
            add(day.uv, at, piece / dense.std() * 5 * wave.std() * signal.windows.tukey(len(piece), 0.3)[:, None])
            day.spasms.append((at, at + seconds))
        at += seconds + int(rng.integers(15, 70))
    day.trains = {unit: np.sort(train) for unit, train in day.trains.items()}
    add_troubles(day, rng, troubles, ecg)
    return day


def save(day: Day, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    np.round(day.uv * PER_UV).clip(-2048, 2047).astype("<i2").tofile(folder / f"{day.name}.dat")
    channels = "".join(f"{day.name}.dat 16 {1000 * PER_UV:g}/mV 12 0 0 0 0 EMG{k}\n" for k in (1, 2))
    (folder / f"{day.name}.hea").write_text(f"{day.name} 2 {RATE_HZ} {len(day.uv)}\n{channels}")
    rows = sorted((t, unit) for unit, train in day.trains.items() for t in train)
    (folder / f"{day.name}.firings.csv").write_text("time_s,unit\n" + "".join(f"{t:.6f},{u}\n" for t, u in rows))
    return folder / f"{day.name}.hea"


def within(times: np.ndarray, spans: Spans, margin_s: float = 0) -> np.ndarray:
    return sum(((times >= a - margin_s) & (times <= b + margin_s) for a, b in spans), np.zeros(len(times))) > 0


def part(trains: score.Trains, spans: Spans, inside: bool) -> score.Trains:
    return {unit: kept for unit, train in trains.items() if len(kept := train[within(train, spans) == inside])}


def judge(day: Day, options: list[str], listing: bool = False) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "out"
        command = [sys.executable, "-m", "myostream", "analyze", save(day, Path(scratch)), "--out", out, *options]
        subprocess.run(command, check=True, capture_output=True)
        electrode, found = open_capture(out).meta["electrode"], score.read_trains(out / "firings.csv")
        rows = {row["unit"]: row for row in score.read_rows(out / "units.csv")}
        spasms = [(float(row["start_s"]), float(row["end_s"])) for row in score.read_rows(out / "spasms.csv")]
    found = {unit: train for unit, train in found.items() if rows[unit]["kind"] == "motor_unit"}
    units = score.score_units(part(day.trains, [LEAD_OFF_S], False), part(found, [LEAD_OFF_S], False))[0]
    valid = {unit for unit in found if rows[unit]["valid"] == "true"}
    stray = {unit: ~within(train, day.active + day.spasms, 0.1) for unit, train in found.items()}
    labels_off, found_off = part(day.trains, [LEAD_OFF_S], True), part(found, [LEAD_OFF_S], True)
    one_lead = [
        score.score_units({u.unit: labels_off[u.unit]}, {p: t for p, t in found_off.items() if p == u.partner})[0][
            0
        ].accuracy
        for u in units
        if u.unit in day.first_channel and u.unit in labels_off
    ]
    grid = np.arange(0, SECONDS, 0.1)
    figures = {
        "taken for surface": electrode == "surface",
        "accuracy": np.mean([unit.accuracy for unit in units]),
        "valid and 90% right": np.mean([unit.accuracy >= 0.9 and unit.partner in valid for unit in units]),
        "valid but under 80%": sum(unit.accuracy < 0.8 and unit.partner in valid for unit in units),
        "false trains": sum(share.mean() > 0.5 for share in stray.values()),
        "stray discharges a minute": sum(share.sum() for share in stray.values()) / (SECONDS / 60),
        "accuracy on one lead": np.mean(one_lead) if one_lead else np.nan,
        "spasm time found": within(grid[within(grid, day.spasms, -0.3)], spasms).mean() if day.spasms else np.nan,
        "effort called spasm": within(grid[within(grid, day.active)], spasms).mean(),
    }
    if listing:
        print(
            f"  {day.name}: {show(figures)}\n    "
            + ", ".join(f"{u.unit} -> {u.partner} {u.accuracy:.2f}" for u in units)
        )
    return figures


def show(figures: dict[str, float]) -> str:
    return "; ".join(f"{key} {value:.3g}" for key, value in figures.items())


def run(days: list[Day], options: list[str], listing: bool = False) -> dict[str, float]:
    """Means over the days."""
    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(lambda day: judge(day, options, listing), days))
    return {
        key: float(np.mean(known)) for key in rows[0] if (known := [row[key] for row in rows if not np.isnan(row[key])])
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--without", nargs="+", default=[], choices=TROUBLES)
    parser.add_argument("--options", default="", help="for analyze, to look into a failure")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--save", type=Path)
    args = parser.parse_args()

    ecg = read_uv(data("noise") / "ecg.hea")
    days = [make_day(site, args.seed, set(TROUBLES) - set(args.without), ecg) for site in SITES]
    for day in days if args.save else []:
        save(day, args.save)
    print(show(run(days, args.options.split(), args.list)))


if __name__ == "__main__":
    main()
