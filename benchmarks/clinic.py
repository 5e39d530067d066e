"""Score myostream on real clinical needle recordings, through its public API.

    clinic.py [TRIAL ...] [--records FOLDER] [--every N] [--seed N] [--list] [--save FOLDER]

plain    Records with one unit that anyone can see. It must come out whole (95%), under one id, and valid.
exam     Up to five such records of one person, end to end, as when the needle is moved. The same.
sum3     Three such records added together, as in a stronger contraction.
sum6     Six, and sum12 twelve.
live     The plain records again, by first verdicts only, from 2 s after the unit's first discharge.
logger   The plain records as a 12-bit logger would take them at 3.2 kHz.
survey   Every record, forwards and backwards. Valid units must hold the large potentials, and be found
         again (90%) in the reversed signal. Also the jitter found, processor time over signal time (load),
         and trains too punctual for a motor unit (clockwork), which are single fibres firing by themselves.
rough    Every record in one rough form, by --seed: a low rate, clipped, with gaps, or beside a second channel.
         There must be no exception and no numerical warning.
halves   A plain unit's duration from each half of its record. The two must agree within 15%.
implant  Two real spikes with known jitter and blocking, fired at real times, added to a real record.

--list names each case that falls short. --save writes the cases (not rough's) as WFDB records with their labels.
"""

import argparse
import itertools
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import score
from common import data
from scipy import signal

from myostream import Engine, Settings, decompose, events
from myostream.clients.api.arrays import Decomposition

CLINIC = data("clinic")
RATE_HZ, PER_UV = 23_437.5, 13.107
WHOLE, REPEATED = 0.95, 0.90
FINE = 8  # oversampling of an implanted spike
BAND = signal.butter(2, (400, 5000), "bandpass", fs=RATE_HZ, output="sos")
GROUPS = {"C": "control", "A": "ALS", "M": "myopathy"}

Figures = dict[str, float]


@dataclass
class Case:
    name: str
    uv: np.ndarray
    trains: score.Trains = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)

    @property
    def person(self) -> str:
        return self.name[5:8]

    @cached_property
    def band(self) -> np.ndarray:
        return signal.sosfiltfilt(BAND, self.uv)

    def cut(self, wave: np.ndarray, before_ms: float, after_ms: float) -> np.ndarray:
        """A row for each discharge of the plain unit."""
        at = np.round(self.trains["1"] * RATE_HZ).astype(int)[1:-1]
        return wave[at[:, None] + np.arange(-round(before_ms * RATE_HZ / 1000), round(after_ms * RATE_HZ / 1000))]

    @cached_property
    def size(self) -> float:
        return float(np.ptp(np.median(self.cut(self.band, 3, 3), axis=0)))


def read_records(folder: Path) -> list[Case]:
    records = []
    for path in sorted(folder.glob("N2001*.dat")):
        labels = path.with_suffix(".firings.csv")
        records.append(
            Case(path.stem, np.fromfile(path, "<i2") / PER_UV, score.read_trains(labels) if labels.exists() else {})
        )
    return records


def save(case: Case, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    np.round(case.uv * 4).astype("<i2").tofile(folder / f"{case.name}.dat")
    (folder / f"{case.name}.hea").write_text(f"{case.name} 1 {RATE_HZ} {len(case.uv)}\n{case.name}.dat 16 4000/mV\n")
    rows = sorted((t, unit) for unit, train in case.trains.items() for t in train)
    (folder / f"{case.name}.firings.csv").write_text("time_s,unit\n" + "".join(f"{t:.6f},{u}\n" for t, u in rows))


# Making cases


def exams(plain: list[Case]) -> list[Case]:
    cases = []
    for person, group in itertools.groupby(plain, lambda record: record.person):
        records = list(group)
        for sites in (records[k : k + 5] for k in range(0, len(records) - 1, 5)):
            uv, trains = np.zeros(1), {}
            for site in sites:
                trains[str(len(trains) + 1)] = site.trains["1"] + len(uv) / RATE_HZ
                uv = np.concatenate([uv, site.uv - site.uv[0] + uv[-1]])
            cases.append(Case(f"exam_{person}_" + "_".join(site.name[-2:] for site in sites), uv, trains))
    return cases


def sums(plain: list[Case], rng: np.random.Generator, parts: int, count: int) -> list[Case]:
    donors, cases = [record for record in plain if record.size >= 140], []
    for _ in range(count):
        shuffled = [donors[k] for k in rng.permutation(len(donors))]
        chosen = list({record.person if parts <= 6 else record.name: record for record in shuffled}.values())
        chosen = [chosen[k] for k in rng.permutation(len(chosen))[:parts]]
        uv = sum(record.uv * rng.uniform(140, 280) / record.size for record in chosen)
        trains = {str(k + 1): record.trains["1"] for k, record in enumerate(chosen)}
        cases.append(Case("sum_" + "_".join(record.person + record.name[-2:] for record in chosen), uv, trains))
    return cases


def roughened(records: list[Case], rng: np.random.Generator) -> list[Case]:
    cases = []
    for record in records:
        rate_hz = rng.choice([2000, 3200, 3200, 3200, 5000, 10_000])
        uv = signal.resample_poly(record.uv, 2 * rate_hz, 46_875, padtype="line")
        form = rng.choice(["clean", "clipped", "gaps", "dead", "pair"])
        if form == "clipped":
            uv = uv.clip(*np.percentile(uv, [2, 98]))
        elif form == "gaps":
            for start in rng.integers(len(uv), size=5):
                uv[start : start + round(rate_hz * 10 ** rng.uniform(-3, 0))] = np.nan
        elif form != "clean":
            other = signal.resample_poly(records[rng.integers(len(records))].uv, 2 * rate_hz, 46_875, padtype="line")
            uv = np.stack([uv, other * (form == "pair")], axis=1)
        cases.append(Case(f"{record.name}_{rate_hz}hz_{form}", uv, truth={"rate_hz": float(rate_hz)}))
    return cases


def single_spike(record: Case) -> np.ndarray | None:
    """The plain unit's mean potential, oversampled, its steep edge at the centre. None unless it is one sharp spike."""
    rows = signal.resample_poly(record.cut(record.uv, 8, 8), FINE, 1, axis=1, padtype="line")
    slopes = np.gradient(signal.resample_poly(record.cut(record.band, 8, 8), FINE, 1, axis=1), axis=1)
    slope = np.median(slopes, axis=0)
    edge, half, near = int(np.abs(slope).argmax()), round(0.004 * RATE_HZ * FINE), 3 * FINE
    sign = np.sign(slope[edge])
    lobes, shape = signal.find_peaks(sign * slope, height=0.25 * abs(slope[edge]), width=0)
    if len(lobes) > 1 or shape["widths"][0] > 0.00028 * RATE_HZ * FINE:
        return None
    edges = edge - near + (sign * slopes[:, edge - near : edge + near]).argmax(axis=1)
    wave = np.median([row[at - half : at + half] for row, at in zip(rows, edges, strict=True)], axis=0)
    wave = (wave - np.linspace(wave[0], wave[-1], len(wave))) * signal.windows.tukey(len(wave), 0.5)
    return sign * wave / np.ptp(wave)


def implants(records: list[Case], plain: list[Case], rng: np.random.Generator) -> list[Case]:
    spikes = [spike for record in plain if (spike := single_spike(record)) is not None]
    rhythms = [record for record in plain if len(record.trains["1"]) >= 90]
    hosts = sorted(records, key=lambda record: record.band.std())[: len(records) // 2]
    cases = []
    for k, (mcd_us, blocking) in enumerate([(20, 0), (50, 0), (100, 0.1), (200, 0.25)] * 8):
        host = hosts[rng.integers(len(hosts))]
        others = [record for record in rhythms if record is not host]
        times = others[rng.integers(len(others))].trains["1"][1:-1]
        lags = rng.uniform(0.0008, 0.003) + rng.normal(0, mcd_us * 1e-6 * np.sqrt(np.pi) / 2, len(times))
        fired = rng.random(len(times)) >= blocking
        fine = np.zeros(len(host.uv) * FINE)
        for index, when in zip(rng.permutation(len(spikes)), (times, (times + lags)[fired]), strict=False):
            wave = spikes[index] * rng.uniform(250, 600)
            for start in when * RATE_HZ * FINE - len(wave) / 2:
                grid = np.arange(len(wave))
                fine[int(start) + grid] += np.interp(grid - start % 1, grid, wave)
        truth = {
            "ipi_us": lags.mean() * 1e6,
            "mcd_us": np.abs(np.diff(lags[fired])).mean() * 1e6,
            "blocking_pct": 100 * np.mean(~fired),
        }
        cases.append(Case(f"implant{k}_{mcd_us}us_{host.name[5:]}", host.uv + fine[::FINE], {"1": times}, truth))
    return cases


# Judging one case


def matched(trains: score.Trains, result: Decomposition) -> list[score.UnitScore]:
    return score.score_units(trains, {unit: train for unit, train in result.trains.items() if len(train)})[0]


def judge_labelled(case: Case, result: Decomposition | None = None) -> list[dict]:
    result = result or decompose(case.uv, RATE_HZ)
    rows = []
    for unit in matched(case.trains, result):
        valid = unit.partner is not None and result.units[unit.partner].valid
        rows.append(
            {"unit": unit.unit, "accuracy": unit.accuracy, "valid": valid, "ok": valid and unit.accuracy >= WHOLE}
        )
    return rows


def judge_logger(case: Case) -> list[dict]:
    uv = signal.resample_poly(case.uv, 256, 1875, padtype="line")
    step_uv = np.ptp(uv) / 2048  # half of the converter's range is used
    return judge_labelled(case, decompose(np.round(uv / step_uv) * step_uv, 3200, Settings(electrode="needle")))


def judge_live(case: Case) -> list[dict]:
    engine, start_s = Engine(RATE_HZ), case.trains["1"][0] + 2
    found = engine.push(case.uv) + engine.finish()
    rows = np.concatenate([event.rows for event in found if isinstance(event, events.Potentials)])
    for event in found:
        if isinstance(event, events.UnitUpdate) and event.merged_into:
            moved = rows["unit"] == event.unit
            rows["time_s"][moved] += event.shift_s
            rows["unit"][moved] = event.merged_into
    rows = rows[(rows["time_s"] >= start_s) & (rows["unit"] > 0)]
    trains = {unit: np.sort(rows["time_s"][rows["unit"] == unit]) for unit in set(rows["unit"])}
    accuracy = score.score_units({"1": case.trains["1"][case.trains["1"] >= start_s]}, trains)[0][0].accuracy
    return [{"accuracy": accuracy, "ok": accuracy >= WHOLE}]


def is_clockwork(train: np.ndarray) -> bool:
    intervals = np.diff(train)
    return len(train) >= 12 and np.median(np.abs(np.diff(intervals))) < 0.02 * np.median(intervals)


def judge_survey(case: Case) -> list[dict]:
    began, seconds = time.process_time(), len(case.uv) / RATE_HZ
    result = decompose(case.uv, RATE_HZ)
    load = (time.process_time() - began) / seconds
    valid = {unit: train for unit, train in result.trains.items() if result.units[unit].valid and len(train)}
    again = matched(
        {unit: seconds - train[::-1] for unit, train in valid.items()}, decompose(case.uv[::-1].copy(), RATE_HZ)
    )
    size = np.abs(case.band)
    peaks = signal.find_peaks(size, distance=round(0.008 * RATE_HZ))[0]
    large = peaks[size[peaks] >= max(9 * np.median(size), 0.3 * np.sort(size[peaks])[-60:][0], 25)] / RATE_HZ
    held = np.sort(np.concatenate([*valid.values(), [-1, seconds + 1]]))
    after = np.searchsorted(held, large)
    cover = np.mean(np.minimum(held[after] - large, large - held[after - 1]) < 0.004) if len(large) >= 20 else np.nan
    repeated = sum(unit.accuracy >= REPEATED for unit in again)
    mcds = [round(pair.whole.mcd_us) for update in result.jitter.values() for pair in update.pairs if pair.whole]
    clockwork, mistaken = (sum(map(is_clockwork, trains.values())) for trains in (result.trains, valid))
    row = {
        "group": case.person[0],
        "valid": len(valid),
        "repeated": repeated,
        "cover": cover,
        "mcds": mcds,
        "load": load,
    }
    ok = not cover < 0.8 and repeated == len(valid) and load < 0.5 and not mistaken
    return [row | {"clockwork": clockwork, "valid clockwork": mistaken, "ok": ok}]


def judge_rough(case: Case) -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            decompose(case.uv, case.truth["rate_hz"], Settings(electrode="needle"))
        except Exception as error:
            place = [frame for frame in traceback.extract_tb(error.__traceback__) if "/dsp/" in frame.filename][-1:]
            return [
                {
                    "error": repr(error),
                    "in": [f"{Path(frame.filename).name}:{frame.lineno}" for frame in place],
                    "ok": False,
                }
            ]
    return [{"ok": True}]


def judge_halves(case: Case) -> list[dict]:
    durations, middle = [], round(np.median(case.trains["1"]) * RATE_HZ)
    for start, end in ((0, middle), (middle, len(case.uv))):
        result, train = decompose(case.uv[start:end], RATE_HZ), case.trains["1"] - start / RATE_HZ
        partner = matched({"1": train[(train > 0) & (train < (end - start) / RATE_HZ)]}, result)[0].partner
        durations.append((partner and result.units[partner].measures.get("duration_ms")) or np.nan)
    return [{"durations": np.round(durations, 1), "ok": abs(durations[0] - durations[1]) <= 0.15 * np.mean(durations)}]


def judge_implant(case: Case) -> list[dict]:
    result = decompose(case.uv, RATE_HZ)
    update = result.jitter.get(matched(case.trains, result)[0].partner)
    pairs = [
        p.whole for p in (update.pairs if update else ()) if p.whole and abs(p.ipi_us - case.truth["ipi_us"]) < 400
    ]
    row = {"high": case.truth["mcd_us"] > 70, "ok": False, "reason": update.reason if update else "unit not found"}
    if pairs:
        error = abs(pairs[0].mcd_us / case.truth["mcd_us"] - 1)
        row |= {
            "error": error,
            "blocking_error": abs(pairs[0].blocking_pct - case.truth["blocking_pct"]),
            "ok": error <= 0.15,
        }
    return [row]


# Figures


def mean(rows: list[dict], key: str) -> float:
    return float(np.nanmean([row[key] for row in rows])) if rows else np.nan


def sum_up_labelled(rows: list[dict]) -> Figures:
    wrong = np.mean([row["valid"] and row["accuracy"] < 0.85 for row in rows])
    return {
        "units": len(rows),
        "accuracy": mean(rows, "accuracy"),
        "whole and valid": mean(rows, "ok"),
        "valid but under 85%": wrong,
    }


def sum_up_live(rows: list[dict]) -> Figures:
    return {"units": len(rows), "accuracy": mean(rows, "accuracy"), "whole": mean(rows, "ok")}


def sum_up_survey(rows: list[dict]) -> Figures:
    figures = {
        "records": len(rows),
        "repeated valid units a record": mean(rows, "repeated"),
        "valid units that repeat": mean(rows, "repeated") / mean(rows, "valid"),
        "median load": np.median([row["load"] for row in rows]),
        "worst load": max(row["load"] for row in rows),
        "clockwork trains": sum(row["clockwork"] for row in rows),
        "valid clockwork trains": sum(row["valid clockwork"] for row in rows),
    }
    for letter, name in GROUPS.items():
        group = [row for row in rows if row["group"] == letter]
        mcds = [mcd for row in group for mcd in row["mcds"]]
        figures[f"{name} cover"] = mean(group, "cover")
        figures[f"{name} pairs a record"] = len(mcds) / max(1, len(group))
        figures[f"{name} pairs over 50 us"] = np.mean(np.array(mcds) > 50) if mcds else np.nan
    return figures


def sum_up_rough(rows: list[dict]) -> Figures:
    return {"records": len(rows), "failures": sum(not row["ok"] for row in rows)}


def sum_up_halves(rows: list[dict]) -> Figures:
    both = np.array([row["durations"] for row in rows if np.isfinite(row["durations"]).all()]).reshape(-1, 2)
    return {
        "units": len(rows),
        "agree": mean(rows, "ok"),
        "correlation": np.corrcoef(both.T)[0, 1],
        "mean ms": mean(rows, "durations"),
    }


def sum_up_implant(rows: list[dict]) -> Figures:
    found = [row for row in rows if "error" in row]
    return {
        "pairs": len(rows),
        "yield to 50 us": np.mean(["error" in row for row in rows if not row["high"]]),
        "yield from 100 us": np.mean(["error" in row for row in rows if row["high"]]),
        "median error": np.median([row["error"] for row in found]) if found else np.nan,
        "within 15%": mean(found, "ok"),
        "blocking error, points": mean(found, "blocking_error"),
    }


def trials(records: list[Case], seed: int) -> dict:
    plain = [record for record in records if record.trains]
    rng = np.random.default_rng
    return {
        "plain": (lambda: plain, judge_labelled, sum_up_labelled),
        "exam": (lambda: exams(plain), judge_labelled, sum_up_labelled),
        "sum3": (lambda: sums(plain, rng(seed), 3, 16), judge_labelled, sum_up_labelled),
        "sum6": (lambda: sums(plain, rng(seed), 6, 8), judge_labelled, sum_up_labelled),
        "sum12": (lambda: sums(plain, rng(seed), 12, 4), judge_labelled, sum_up_labelled),
        "live": (lambda: plain, judge_live, sum_up_live),
        "logger": (lambda: plain, judge_logger, sum_up_labelled),
        "survey": (lambda: records, judge_survey, sum_up_survey),
        "rough": (lambda: roughened(records, rng(seed)), judge_rough, sum_up_rough),
        "halves": (lambda: plain, judge_halves, sum_up_halves),
        "implant": (lambda: implants(records, plain, rng(seed)), judge_implant, sum_up_implant),
    }


def warm_up() -> None:
    decompose(np.fromfile(CLINIC / "N2001C01BB52.dat", "<i2", round(6 * RATE_HZ)) / PER_UV, RATE_HZ)


def run(cases: list[Case], judge: Callable, sum_up: Callable, listing: bool = False) -> Figures:
    with ProcessPoolExecutor(initializer=warm_up) as pool:
        rows = [
            row | {"case": case.name} for case, some in zip(cases, pool.map(judge, cases), strict=True) for row in some
        ]
    for row in rows:
        if listing and not row["ok"]:
            shown = (
                f"{k} {v:.2f}" if isinstance(v, float) else f"{k} {v}"
                for k, v in row.items()
                if k not in ("case", "ok")
            )
            print(f"  {row['case']}: {', '.join(shown)}")
    return sum_up(rows)


def main(description: str, trials: Callable, save: Callable = save) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trials", nargs="*", metavar="TRIAL")
    parser.add_argument("--records", type=Path, default=CLINIC)
    parser.add_argument("--every", type=int, default=1, help="take every Nth case, for a quick look")
    parser.add_argument("--seed", type=int, default=1, help="of the cases that are made at random")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--save", type=Path)
    args = parser.parse_args()

    known = trials(read_records(args.records), args.seed)
    if unknown := set(args.trials) - set(known):
        parser.error(f"no trial {', '.join(unknown)}")
    for name in args.trials or known:
        make, judge, sum_up = known[name]
        cases = make()[:: args.every]
        for case in cases if args.save and name != "rough" else []:
            save(case, args.save / name)
        figures = run(cases, judge, sum_up, args.list)
        print(f"{name}: " + "; ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main(__doc__, trials)
