"""Score what myostream concludes from real needle records. clinic.py scores the trains themselves.

    findings.py [TRIAL ...] [--records FOLDER] [--every N] [--seed N] [--list] [--save FOLDER]

hold      Each unit's duration from the first 3.7 s and 5.5 s, against that from all 11 s. Holding the needle longer
          may make it surer, but must not move it.
twice     Each record as two sites of one exam, as when the key is pressed and the needle has not moved. No unit may
          count twice, and every plain unit must count once.
pairs     Each fibre pair, seen through the 1 kHz high-pass of a jitter study: both marks must lie on a spike's edge.
nothing   Signals with no muscle in them: noise, hum, a real ECG, real electrode motion. There must be no valid unit,
          no spontaneous activity, no fibre pair and no strong effort.
patterns  Real potentials over a real background, fired as in a ramp, a facial muscle, a cramp, a tremor or tapping.
          They must come out whole and valid, so none may be called spontaneous.
"""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import clinic
import numpy as np
import score
from clinic import RATE_HZ, Case, Figures, mean
from common import data
from scipy import signal

from myostream import Engine, Settings, decompose, events
from myostream.clients.api.arrays import Decomposition

NOISE = data("noise")
HOLDS_S = (3.7, 5.5)
EDGE_UV = 40  # within 0.3 ms; the guidelines ask for 50
SPONTANEOUS = {"fibrillation", "positive_wave", "fasciculation", "myotonic", "complex_repetitive", "myokymic"}
PATTERNS = {"ramp": 3, "face": 3, "cramp": 2, "tremor": 3, "tapping": 3}  # and the units in each


# Making cases


def people(records: list[Case]) -> list[Case]:
    """One case a person: the records end to end, with each plain unit's train under its record's number."""
    cases = []
    for person, group in itertools.groupby(records, lambda record: record.person):
        sites = list(group)[:10]
        trains = {str(k): site.trains["1"] + k * len(site.uv) / RATE_HZ for k, site in enumerate(sites) if site.trains}
        cases.append(
            Case(f"N2001{person}", np.concatenate([site.uv for site in sites]), trains, {"records": len(sites)})
        )
    return cases


def without_muscle(rng: np.random.Generator, ecg: np.ndarray | None = None) -> list[Case]:
    def real(name: str) -> np.ndarray:
        return np.fromfile(NOISE / f"{name}.dat", "<i2").reshape(-1, 2).astype(float)

    def piece(wave: np.ndarray, uv: float) -> np.ndarray:
        first = rng.integers(len(wave) - 360 * 12)
        wave = signal.resample_poly(wave[first : first + 360 * 12, rng.integers(2)], 3125, 48, padtype="line")[:length]
        wave = signal.sosfilt(signal.butter(1, 10, "highpass", fs=RATE_HZ, output="sos"), wave - wave[0])
        return wave * uv / np.ptp(wave)

    length = round(11 * RATE_HZ)
    hum = np.sin(2 * np.pi * 50.02 * np.arange(length) / RATE_HZ)
    waves = {f"noise{uv}": rng.normal(0, uv, length) for uv in (5, 20, 40)}
    waves |= {"hum": 200 * hum, "clipped_hum": (3000 * hum).clip(-2500, 2500)}
    for uv in (100, 200, 500, 1500):
        waves |= {f"ecg{uv}": piece(real("ecg") if ecg is None else ecg, uv), f"motion{uv}": piece(real("motion"), uv)}
    return [Case(name, wave + rng.normal(0, 3, length)) for name, wave in waves.items()]


def fire(pattern: str, rng: np.random.Generator, seconds: float) -> np.ndarray:
    pace, times = rng.uniform(0.8, 1.2), [rng.uniform(0.05, 0.2)]
    if pattern == "tremor":  # one to three discharges in each beat of 5 Hz, all units together
        beats = np.arange(0.1, seconds - 0.2, 0.2) + rng.uniform(0, 0.04)
        return np.concatenate(
            [beat + rng.normal(0, 0.008) + np.cumsum(rng.uniform(0.02, 0.035, rng.integers(1, 4))) for beat in beats]
        )
    while (now := times[-1]) < seconds:
        rate_hz = pace * {"ramp": 26 - 20 * abs(2 * now / seconds - 1), "face": 35, "cramp": 60, "tapping": 25}[pattern]
        now += max(0.006, rng.normal(1, 0.18) / rate_hz)
        times.append(
            now // 1.1 * 1.1 + 1.1 + rng.uniform(0, 0.08) if pattern == "tapping" and now % 1.1 > 0.35 else now
        )
    return np.array([time for time in times if time < seconds - 0.05])


def patterned(records: list[Case], rng: np.random.Generator) -> list[Case]:
    donors = [record for record in records if record.trains and record.size >= 140]
    hosts, cases = sorted(records, key=lambda record: record.band.std())[:15], []
    for (pattern, count), k in itertools.product(PATTERNS.items(), range(4)):
        uv, trains = hosts[rng.integers(len(hosts))].uv.copy(), {}
        for index in rng.choice(len(donors), count, replace=False):
            wave = np.median(donors[index].cut(donors[index].uv, 8, 10), axis=0)
            wave = (wave - np.linspace(wave[0], wave[-1], len(wave))) * signal.windows.tukey(len(wave), 0.4)
            wave, grid = wave * rng.uniform(250, 600) / donors[index].size, np.arange(len(wave))
            trains[str(len(trains) + 1)] = train = fire(pattern, rng, len(uv) / RATE_HZ)
            for start in (train - 0.008) * RATE_HZ:
                uv[int(start) + grid] += np.interp(grid - start % 1, grid, wave) * rng.normal(1, 0.03)
        cases.append(Case(f"{pattern}_{k}", uv, trains))
    return cases


# Judging one case


def durations(result: Decomposition) -> dict:
    return {
        unit: update.measures["duration_ms"]
        for unit, update in result.units.items()
        if update.valid and update.measures.get("duration_ms")
    }


def judge_hold(case: Case) -> list[dict]:
    whole, rows = decompose(case.uv, RATE_HZ), []
    for seconds in HOLDS_S:
        brief = decompose(case.uv[: round(seconds * RATE_HZ)], RATE_HZ)
        trains = {
            unit: early
            for unit in durations(whole)
            if len(early := whole.trains[unit][whole.trains[unit] < seconds]) >= 15
        }
        for unit in clinic.matched(trains, brief):
            given = durations(brief).get(unit.partner, np.nan) if unit.accuracy >= 0.8 else np.nan
            ratio = given / durations(whole)[unit.unit]
            rows.append({"seconds": seconds, "ratio": ratio, "ok": not abs(ratio - 1) > 0.15})
    return rows


def judge_twice(case: Case) -> list[dict]:
    records = np.split(case.uv, case.truth["records"])
    with tempfile.TemporaryDirectory() as scratch:
        halves = [
            Case(f"site{k:02}", half)
            for k, half in enumerate(h for record in records for h in np.array_split(record, 2))
        ]
        for half in halves:
            clinic.save(half, Path(scratch))
        out, files = Path(scratch) / "out", [Path(scratch) / f"{half.name}.hea" for half in halves]
        subprocess.run(
            [sys.executable, "-m", "myostream", "analyze", *files, "--exam", "--muscle", "biceps", "--out", out],
            check=True,
            capture_output=True,
        )
        counted = {row["unit"] for row in score.read_rows(out / "units.csv") if row["counted"] == "true"}
        found = {unit: train for unit, train in score.read_trains(out / "firings.csv").items() if unit in counted}

    def times_counted(train: np.ndarray) -> int:
        return sum(
            score.count_hits(train, other) >= max(10, 0.6 * np.sum((other > train[0]) & (other < train[-1])))
            for other in found.values()
        )

    rows = [
        {"record": k, "plain counted": (n := times_counted(train)) > 0, "ok": n > 0} for k, train in case.trains.items()
    ]
    for k, record in enumerate(records):
        result = decompose(record, RATE_HZ)
        counts = [
            times_counted(train + k * len(record) / RATE_HZ)
            for unit, train in result.trains.items()
            if result.units[unit].valid
        ]
        rows += [{"record": k, "twice": n > 1, "ok": n == 1} for n in counts if n]
    return rows


def edge_uv(sharp: np.ndarray, times_s: np.ndarray, reach_s: float) -> float:
    """The median rise over 0.3 ms about the steepest point within reach. Here a spike's sharp edge rises."""
    rate_hz = 4 * RATE_HZ
    reach, half = round(reach_s * rate_hz), round(0.00015 * rate_hz)
    near = np.round(times_s * rate_hz).astype(int)[:, None] + np.arange(-reach, reach + 1)
    steepest = near[:, :1] + np.diff(sharp[near], axis=1).argmax(axis=1)[:, None]
    return float(
        np.median(sharp[steepest + np.arange(half + 1)].max(axis=1) - sharp[steepest - np.arange(half + 1)].min(axis=1))
    )


def judge_pairs(case: Case) -> list[dict]:
    result, rows = decompose(case.uv, RATE_HZ), [{"record": True, "ok": True}]
    sharp = signal.sosfilt(signal.butter(1, 1000, "highpass", fs=RATE_HZ, output="sos"), case.uv)
    sharp = signal.resample_poly(signal.sosfiltfilt(signal.butter(2, 7000, fs=RATE_HZ, output="sos"), sharp), 4, 1)
    for unit, update in result.jitter.items():
        for pair in (pair for pair in update.pairs if pair.whole and pair.comparable):
            reach_s = max(1e-4, 2e-6 * pair.whole.mcd_us)
            smaller = min(edge_uv(sharp, result.trains[unit][1:-1] + ms / 1000, reach_s) for ms in pair.fibres_ms)
            rows.append({"unit": unit, "mcd_us": pair.whole.mcd_us, "smaller edge": smaller, "ok": smaller >= EDGE_UV})
    return rows


def judge_nothing(case: Case) -> list[dict]:
    engine = Engine(RATE_HZ, settings=Settings(electrode="needle"))
    found = engine.push(case.uv) + engine.finish()
    units = {event.unit: event for event in found if isinstance(event, events.UnitUpdate)}
    units = [update for update in units.values() if update.state not in ("dropped", "merged")]
    claims = [
        "valid unit" if update.valid else update.kind for update in units if update.valid or update.kind in SPONTANEOUS
    ]
    claims += [
        "pair" for event in found if isinstance(event, events.JitterUpdate) for pair in event.pairs if pair.whole
    ]
    claims += ["strong effort" for event in found if isinstance(event, events.Activity) and event.effort == "strong"]
    return [{"claims": sorted(set(claims)), "ok": not claims}]


def judge_patterns(case: Case) -> list[dict]:
    return [row | {"pattern": case.name.split("_")[0]} for row in clinic.judge_labelled(case)]


# Figures


def sum_up_hold(rows: list[dict]) -> Figures:
    figures = {}
    for seconds in HOLDS_S:
        ratios = np.array([row["ratio"] for row in rows if row["seconds"] == seconds])
        given = ratios[np.isfinite(ratios)]
        figures |= {
            f"bias at {seconds} s": np.expm1(np.log(given).mean()),
            f"within 15% at {seconds} s": np.mean(abs(given - 1) <= 0.15),
            f"given at {seconds} s": len(given) / len(ratios),
        }
    return figures


def sum_up_twice(rows: list[dict]) -> Figures:
    counted, plain = ([row for row in rows if key in row] for key in ("twice", "plain counted"))
    return {
        "units counted": len(counted),
        "counted twice": mean(counted, "twice"),
        "plain units counted": mean(plain, "plain counted"),
    }


def sum_up_pairs(rows: list[dict]) -> Figures:
    pairs = [row for row in rows if "mcd_us" in row]
    return {
        "pairs": len(pairs),
        "two spikes": mean(pairs, "ok"),
        "such pairs a record": sum(row["ok"] for row in pairs) / (len(rows) - len(pairs)),
    }


def sum_up_nothing(rows: list[dict]) -> Figures:
    return {"signals": len(rows), "with a claim": sum(not row["ok"] for row in rows)}


def sum_up_patterns(rows: list[dict]) -> Figures:
    groups = {pattern: [row for row in rows if row["pattern"] == pattern] for pattern in PATTERNS}
    return {f"{pattern} accuracy": mean(group, "accuracy") for pattern, group in groups.items()} | {
        "whole and valid": mean(rows, "ok")
    }


def trials(records: list[Case], seed: int) -> dict:
    rng = np.random.default_rng
    return {
        "hold": (lambda: records[::2], judge_hold, sum_up_hold),
        "twice": (lambda: people(records), judge_twice, sum_up_twice),
        "pairs": (lambda: records, judge_pairs, sum_up_pairs),
        "nothing": (lambda: without_muscle(rng(seed)), judge_nothing, sum_up_nothing),
        "patterns": (lambda: patterned(records, rng(seed)), judge_patterns, sum_up_patterns),
    }


if __name__ == "__main__":
    clinic.main(__doc__, trials)
