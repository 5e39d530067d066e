"""Score an analysis folder against a record's labels.

    score.py RECORD.hea FOLDER [--live] [--skip SECONDS]

Reads RECORD.firings.csv (time_s, unit) and FOLDER/firings.csv, or FOLDER/live.csv with --live.
Where RECORD.pairs.csv exists, FOLDER/jitter.csv is scored too. Needs numpy only.

A found unit may sit at one constant offset from its labelled unit. After that offset, a discharge
within 1 ms is a hit. Units pair one to one. Accuracy is hits / (hits + missed + false), and a
labelled unit with no partner scores 0.
"""

import argparse
import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

TOLERANCE_S = 0.001
MAX_OFFSET_S = 0.035
MIN_SHARE = 0.2  # of a labelled unit's discharges, for a found unit to be its partner
PAIR_TOLERANCE_US = 400  # between a reported interval and a true one

Trains = dict[str, np.ndarray]


@dataclass
class UnitScore:
    unit: str
    partner: str | None
    labelled: int
    hits: int = 0
    false: int = 0

    @property
    def accuracy(self) -> float:
        return self.hits / (self.labelled + self.false)


@dataclass
class PairScore:
    """One reported fibre pair. `truth` is None where no such pair exists."""

    report: dict[str, str]
    truth: dict[str, str] | None

    @property
    def error(self) -> float:
        if self.truth is None:
            return float("inf")
        return float(self.report["mcd_us"]) / float(self.truth["mcd_us"]) - 1


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def read_trains(path: Path, skip_s: float = 0) -> Trains:
    """Discharge times by unit. Rows with an empty unit are unassigned potentials."""
    times: dict[str, list[float]] = {}
    for row in read_rows(path):
        if row["unit"] and float(row["time_s"]) >= skip_s:
            times.setdefault(row["unit"], []).append(float(row["time_s"]))
    return {unit: np.sort(train) for unit, train in times.items()}


def count_hits(labelled: np.ndarray, found: np.ndarray) -> int:
    after = np.searchsorted(found, labelled)
    neighbours = np.clip([after - 1, after], 0, len(found) - 1)
    lags = found[neighbours] - labelled
    close = np.sort(lags[np.abs(lags) <= MAX_OFFSET_S])
    if not len(close):
        return 0
    ends = np.searchsorted(close, close + TOLERANCE_S, side="right")
    densest = np.argmax(ends - np.arange(len(close)))
    errors = np.abs(lags - np.median(close[densest : ends[densest]]))
    nearest = np.take_along_axis(neighbours, errors.argmin(axis=0)[None], axis=0)[0]
    return len(np.unique(nearest[errors.min(axis=0) <= TOLERANCE_S]))


def score_units(labels: Trains, found: Trains) -> tuple[list[UnitScore], list[str]]:
    """Each labelled unit's score, and the found units that duplicate a paired one."""
    hits = {(a, b): count_hits(labels[a], found[b]) for a in labels for b in found}
    scores = {unit: UnitScore(unit, None, len(train)) for unit, train in labels.items()}
    free = set(found)
    for (a, b), n in sorted(hits.items(), key=lambda item: -item[1]):
        if scores[a].partner is None and b in free and n >= MIN_SHARE * len(labels[a]):
            scores[a] = UnitScore(a, b, len(labels[a]), n, len(found[b]) - n)
            free.remove(b)
    duplicates = [
        b for b in sorted(free) if any(scores[a].partner and hits[a, b] >= max(10, len(found[b]) / 2) for a in labels)
    ]
    return list(scores.values()), duplicates


def score_pairs(units: list[UnitScore], truth_csv: Path, jitter_csv: Path) -> list[PairScore]:
    labelled_as = {score.partner: score.unit for score in units}
    truths = read_rows(truth_csv)
    scores = []
    for report in read_rows(jitter_csv):
        if not report["mcd_us"]:
            continue
        candidates = [
            (abs(float(truth["ipi_us"]) - abs(float(report["ipi_us"]))), index)
            for index, truth in enumerate(truths)
            if truth["unit"] == labelled_as.get(report["unit"])
        ]
        distance, index = min(candidates, default=(np.inf, 0))
        scores.append(PairScore(report, truths[index] if distance <= PAIR_TOLERANCE_US else None))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("record", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--live", action="store_true")
    parser.add_argument("--skip", type=float, default=0, metavar="SECONDS")
    args = parser.parse_args()

    labels = read_trains(args.record.with_suffix(".firings.csv"), args.skip)
    found = read_trains(args.folder / ("live.csv" if args.live else "firings.csv"), args.skip)
    units, duplicates = score_units(labels, found)
    for s in units:
        print(f"unit {s.unit} -> {s.partner}: {s.hits}/{s.labelled} hits, {s.false} false, {s.accuracy:.1%}")

    truth_csv, jitter_csv = args.record.with_suffix(".pairs.csv"), args.folder / "jitter.csv"
    if truth_csv.exists() and jitter_csv.exists():
        for p in score_pairs(units, truth_csv, jitter_csv):
            verdict = "no such pair"
            if p.truth:
                verdict = f"{p.error:+.1%}, blocking {p.report['blocking_pct']} (true {p.truth['blocking_pct']})"
            print(f"pair of {p.report['unit']} at {p.report['ipi_us']} us: MCD {p.report['mcd_us']} us, {verdict}")

    hits, false = sum(s.hits for s in units), sum(s.false for s in units)
    print(
        f"mean accuracy {np.mean([s.accuracy for s in units]):.1%}, "
        f"discharges found {hits / sum(s.labelled for s in units):.1%}, "
        f"wrong {false / max(1, hits + false):.1%}, "
        f"{len(found)} units for {len(labels)} labelled, {len(duplicates)} duplicates"
    )


if __name__ == "__main__":
    main()
