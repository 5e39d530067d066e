"""Does myostream's result depend on what it should not? Through its public API.

    invariance.py [TRIAL ...] [--every N] [--seed N] [--list]

starts    Four minutes of records/surface_20min, begun in a spasm, just before one, or anywhere. Each must score alike.
leads     records/surface_3min with one lead flat for a stretch. Amplitudes must be those of the whole record.
shifts    Labelled needle records, begun up to 30 samples later. The spread is the noise in every other figure:
          a change that gains less than it has gained nothing.
channels  Nested sets of 1, 2, 4 and 8 neighbouring differential channels of the real grids in grids/. A further channel
          must not cost units, and eight must give more than two. A unit is found at 80% accuracy or more.
"""

from pathlib import Path

import clinic
import numpy as np
import score
from clinic import Case, Figures, mean
from common import data

from myostream import Settings, decompose

CUT_S, FOUND = 240, 0.8
SET_SIZES = (1, 2, 4, 8)


def read(header: Path) -> Case:
    """A format-16 record in µV, a column a channel."""
    first, *lines = (line.split() for line in header.read_text().splitlines() if not line.startswith("#"))
    per_mv = np.array([float(line[2].split("/")[0].split("(")[0]) for line in lines])
    uv = np.fromfile(header.with_suffix(".dat"), "<i2").reshape(-1, len(lines)) / per_mv * 1000
    return Case(header.stem, uv, score.read_trains(header.with_suffix(".firings.csv")), {"rate_hz": float(first[2])})


def cut(record: Case, start_s: float, seconds: float) -> Case:
    rate_hz = record.truth["rate_hz"]
    first = round(start_s * rate_hz)
    trains = {
        unit: train[(train > start_s) & (train < start_s + seconds)] - first / rate_hz
        for unit, train in record.trains.items()
    }
    uv = record.uv[first : first + round(seconds * rate_hz)]
    return Case(
        f"{record.name}_from_{start_s:.5g}s", uv, {u: t for u, t in trains.items() if len(t) >= 20}, record.truth
    )


def starts(header: Path, rng: np.random.Generator) -> list[Case]:
    record, spasms = read(header), score.read_rows(header.with_suffix(".spasms.csv"))
    last_s = len(record.uv) / record.truth["rate_hz"] - CUT_S
    at = [float(row["start_s"]) + lead_s for row in spasms for lead_s in (-0.5, 1.5)] + list(rng.uniform(0, last_s, 4))
    return [cut(record, start_s, CUT_S) for start_s in at if start_s <= last_s]


def judge_accuracy(case: Case) -> list[dict]:
    accuracy = np.mean(
        [unit.accuracy for unit in clinic.matched(case.trains, decompose(case.uv, case.truth["rate_hz"]))]
    )
    return [{"record": case.name.split("_from_")[0], "accuracy": accuracy, "ok": accuracy >= 0.9}]


def sum_up_starts(rows: list[dict]) -> Figures:
    return {"cuts": len(rows), "accuracy": mean(rows, "accuracy"), "worst": min(row["accuracy"] for row in rows)}


def leads(header: Path, rng: np.random.Generator) -> list[Case]:
    record = read(header)
    return [
        Case(
            f"{record.name}_lead{lead + 1}_off_{start_s}s",
            record.uv,
            record.trains,
            record.truth | {"lead": lead, "start_s": start_s},
        )
        for lead in (0, 1)
        for start_s in (int(rng.integers(40, 70)), 100)
    ]


def judge_leads(case: Case) -> list[dict]:
    rate_hz, uv, amplitudes = round(case.truth["rate_hz"]), case.uv.copy(), []
    uv[case.truth["start_s"] * rate_hz : (case.truth["start_s"] + 70) * rate_hz, case.truth["lead"]] = 0
    for wave in (case.uv, uv):
        result = decompose(wave, rate_hz)
        amplitudes.append(
            {
                u.unit: result.units[u.partner].measures["amplitude"]
                for u in clinic.matched(case.trains, result)
                if u.partner
            }
        )
    errors = [abs(amplitudes[1].get(unit, 0) / whole - 1) for unit, whole in amplitudes[0].items()]
    return [{"error": error, "ok": error <= 0.05} for error in errors]


def sum_up_leads(rows: list[dict]) -> Figures:
    return {"units": len(rows), "within 5%": mean(rows, "ok"), "worst error": max(row["error"] for row in rows)}


def shifts(rng: np.random.Generator) -> list[Case]:
    records = [read(data("records") / f"needle_{name}.hea") for name in ("moderate", "dense", "unstable")]
    return [
        cut(record, shift / record.truth["rate_hz"], 60)
        for record in records
        for shift in rng.choice(30, 4, replace=False)
    ]


def sum_up_shifts(rows: list[dict]) -> Figures:
    figures = {}
    for name in dict.fromkeys(row["record"] for row in rows):
        values = [row["accuracy"] for row in rows if row["record"] == name]
        figures |= {name: np.mean(values), f"{name} range": np.ptp(values)}
    return figures


def channel_sets(rng: np.random.Generator) -> list[Case]:
    cases = []
    for header in sorted(data("grids").glob("*.hea")):
        record = read(header)
        pairs = (
            np.array(
                [
                    [int(row["plus"]), int(row["minus"])]
                    for row in score.read_rows(header.with_suffix(".neighbours.csv"))
                ]
            )
            - 1
        )
        for first in rng.choice(len(pairs) - 2 * max(SET_SIZES), 3, replace=False):
            chosen = pairs[first + 2 * rng.permutation(max(SET_SIZES))]
            uv = record.uv[:, chosen[:, 0]] - record.uv[:, chosen[:, 1]]
            cases.append(Case(f"{record.name}_pair{first}", uv, record.trains, record.truth))
    return cases


def judge_channels(case: Case) -> list[dict]:
    row = {}
    for size in SET_SIZES:
        result = decompose(case.uv[:, :size], case.truth["rate_hz"], Settings(electrode="surface"))
        accuracies = np.array([unit.accuracy for unit in clinic.matched(case.trains, result)])
        row[size], row[f"sum {size}"] = int(np.sum(accuracies >= FOUND)), round(float(accuracies.sum()), 2)
    sums = np.array([row[f"sum {size}"] for size in SET_SIZES])
    return [row | {"ok": bool(np.all(np.diff(sums) > -0.3))}]


def sum_up_channels(rows: list[dict]) -> Figures:
    return (
        {"sets": len(rows)}
        | {f"found with {size}": mean(rows, size) for size in SET_SIZES}
        | {"never worse": mean(rows, "ok")}
    )


def trials(records: list[Case], seed: int) -> dict:
    rng = np.random.default_rng
    return {
        "starts": (lambda: starts(data("records") / "surface_20min.hea", rng(seed)), judge_accuracy, sum_up_starts),
        "leads": (lambda: leads(data("records") / "surface_3min.hea", rng(seed)), judge_leads, sum_up_leads),
        "shifts": (lambda: shifts(rng(seed)), judge_accuracy, sum_up_shifts),
        "channels": (lambda: channel_sets(rng(seed)), judge_channels, sum_up_channels),
    }


if __name__ == "__main__":
    clinic.main(__doc__, trials)
