"""Decomposition accuracy on every labelled record, with default settings."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import score
from common import data, heading, line, myostream, rows
from scipy.signal import resample_poly

from myostream import decompose, open_capture


def accuracy(labels: dict[str, np.ndarray], found: dict[Any, np.ndarray]) -> str:
    return f"{100 * np.mean([unit.accuracy for unit in score.score_units(labels, found)[0]]):.1f}"


def spasm_cover(truth: Path, out: Path) -> str:
    capture = open_capture(out)
    grid = np.arange(0, capture.meta["duration_s"], 0.01)

    def inside(spans: Any) -> np.ndarray:
        return np.searchsorted(np.ravel(spans), grid) % 2 == 1

    true, found = (
        inside([[float(r["start_s"]), float(r["end_s"])] for r in rows(path)]) for path in (truth, out / "spasms.csv")
    )
    excluded = inside(capture.excluded)[~true].mean()
    return f"{found[true].mean():.1%} of spasm time found; {excluded:.2%} of other time excluded"


def main(scratch: Path) -> None:
    heading("Record", "Final %", "Live %", "Delay p99 ms", "Labelled units", "Found", "Valid")
    totals, notes = np.zeros(5), []
    for path in sorted(data("records").glob("*.firings.csv")):
        name = path.name.partition(".")[0]
        myostream("analyze", data("records") / f"{name}.hea", "--out", out := scratch / name)
        surface = name.startswith("surface")
        labels, found, skip_s = score.read_trains(path), score.read_trains(out / "firings.csv"), 60 if surface else 4
        valid = {row["unit"]: found[row["unit"]] for row in rows(out / "units.csv") if row["valid"] == "true"}
        delay = np.quantile([float(row["published_s"]) - float(row["time_s"]) for row in rows(out / "live.csv")], 0.99)
        live = accuracy(score.read_trains(path, skip_s), score.read_trains(out / "live.csv", skip_s))
        line(name, accuracy(labels, found), live, f"{1000 * delay:.1f}", len(labels), len(found), len(valid))
        if not surface:
            units, duplicates = score.score_units(labels, valid)
            counts = [sum(getattr(unit, name) for unit in units) for name in ("hits", "false", "labelled")]
            totals += [*counts, len(duplicates), sum(map(len, valid.values()))]
        if (spasms := data("records") / f"{name}.spasms.csv").exists():
            notes.append(f"{name}: {spasm_cover(spasms, out)}.")
    hits, false, labelled, duplicates, assigned = totals
    print(
        f"\nValid needle units hold {hits / labelled:.1%} of the labelled discharges; {duplicates:.0f} are duplicates."
    )
    print(f"In those with a labelled partner, {false / (hits + false):.2%} of the discharges are wrong.")
    print(f"Those without one hold {1 - (hits + false) / assigned:.0%} of all valid discharges.", *notes, sep="\n")

    signal, labels = (
        open_capture(scratch / "R00108").signal(),
        score.read_trains(data("records") / "R00108.firings.csv"),
    )
    phase = 2 * np.pi * 50.1 * np.arange(len(signal))[:, None] / 10_000
    heading("R00108, electrode not given", "Final %")
    for name, changed, rate_hz in (
        ("inverted", -signal, 10_000),
        ("scaled by 0.001", signal / 1000, 10_000),
        ("at 22.05 kHz", resample_poly(signal, 441, 200), 22_050),
        ("at 48 kHz", resample_poly(signal, 24, 5), 48_000),
        ("with 0.5 mV of hum", signal + 500 * np.sin(phase) + 150 * np.sin(3 * phase), 10_000),
    ):
        line(name, accuracy(labels, decompose(changed, rate_hz).trains))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
