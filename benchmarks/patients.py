"""Figures on real recordings that the records' own trials do not give: people, routine exams and the skin."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import score
import wfdb
from common import data, heading, line, myostream, rows
from scipy.signal import resample_poly

from myostream import Engine, Settings, decompose, events, open_capture

NEAR_FIBRE = ("nf_jiggle_pct", "nf_segment_jitter_us")


def read(path: Path) -> tuple[np.ndarray, float]:
    record = wfdb.rdrecord(str(path.with_suffix("")))
    return record.p_signal * 1000, record.fs


def person(name: str) -> list[Any]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / name
        myostream("analyze", *sorted(data("clinic").glob(f"N2001{name}*.hea")), "--exam", "--out", out)
        muscle, units, capture = rows(out / "muscles.csv")[0], rows(out / "units.csv"), open_capture(out)
        ends = sorted(capture.trains[int(unit["unit"])][-1] for unit in units if unit["counted"] == "true")
    valid = [unit for unit in units if unit["valid"] == "true"]
    near_fibre = [[float(unit[key]) for unit in valid if unit[key]] for key in NEAR_FIBRE]
    return [
        *(name, muscle["potentials"], f"{ends[19]:.0f}" if len(ends) >= 20 else "–"),
        f"{float(muscle['duration_ms']):.1f} ± {float(muscle['duration_ms_sd']):.1f}",
        *(f"{float(muscle['size_index']):.2f}", f"{len(near_fibre[0])} of {len(valid)}"),
        *(f"{np.median(values):.0f}" for values in near_fibre),
        muscle["spontaneous"].replace("_", " ").replace("+", ", "),
    ]


def people(pool: ProcessPoolExecutor) -> None:
    names = sorted({path.name[5:8] for path in data("clinic").glob("*.hea")})
    potentials = ("Person", "Potentials", "Seconds to the 20th", "Duration ms", "Size index")
    heading(*potentials, "Valid units with a near-fibre measure", "Jiggle %", "Segment jitter µs", "At rest")
    for row in pool.map(person, names):
        line(*row)


def near_fibre_halves(path: Path) -> list[Any]:
    """For each unit that is valid in both halves of a record, decomposed apart: halves by measures."""
    signal, rate_hz = read(path)
    middle, settings = len(signal) // 2, Settings(jitter=False)
    whole, *halves = (decompose(part, rate_hz, settings) for part in (signal, signal[:middle], signal[middle:]))
    found = []
    for train in whole.trains.values():
        parts = train[train < middle / rate_hz], train[train >= middle / rate_hz] - middle / rate_hz
        units = [
            half.units.get(score.score_units({"1": part}, half.trains)[0][0].partner) if len(part) else None
            for part, half in zip(parts, halves, strict=True)
        ]
        if all(unit and unit.valid for unit in units):
            found.append([[unit.measures.get(key) for key in NEAR_FIBRE] for unit in units])
    return found


def halves(pool: ProcessPoolExecutor) -> None:
    paths = sorted(data("clinic").glob("*.hea"))[::3]
    values = np.array([unit for units in pool.map(near_fibre_halves, paths) for unit in units], float)
    heading("Measure", "Units", "ICC between halves")
    for key, both in zip(NEAR_FIBRE, values.transpose(2, 0, 1), strict=True):
        both = both[np.isfinite(both).all(axis=1)]
        line(key, len(both), f"{1 - np.mean(np.diff(both) ** 2) / 2 / both.var():.2f}")


def routine_record(path: Path) -> tuple[bool, bool, bool]:
    signal, rate_hz = read(path)
    engine = Engine(rate_hz)
    found = engine.push(signal) + engine.finish()
    units = {event.unit: event for event in found if isinstance(event, events.UnitUpdate)}
    seconds = [event for event in found if isinstance(event, events.Activity)]
    valid = any(unit.valid and unit.state not in ("merged", "dropped") for unit in units.values())
    return valid, any(second.effort == "strong" for second in seconds), any(second.turns_per_s for second in seconds)


def routine(pool: ProcessPoolExecutor) -> None:
    valid, strong, turns = np.array(list(pool.map(routine_record, sorted(data("routine").glob("*.hea"))))).T
    heading("Routine records", "With a valid unit", "With none, called strong", "Neither", "With turns")
    line(len(valid), valid.sum(), (strong & ~valid).sum(), (~strong & ~valid).sum(), turns.sum())


def surface_record(path: Path) -> list[float]:
    signal, rate_hz = read(path)
    labels, ratio = score.read_trains(path.with_suffix(".firings.csv")), Fraction(3200, round(rate_hz))
    forms = (signal, rate_hz), (resample_poly(signal, ratio.numerator, ratio.denominator), 3200)

    def accuracy(signal: np.ndarray, rate_hz: float, start_s: float) -> float:
        result = decompose(signal[round(start_s * rate_hz) :], rate_hz, Settings("surface"))
        later = {unit: train[train > start_s] - start_s for unit, train in labels.items()}
        return 100 * np.mean([unit.accuracy for unit in score.score_units(later, result.trains)[0]])

    # Whether a marginal unit is found depends on where the record starts.
    return [np.mean([accuracy(*form, 0.053 * k) for k in range(24)]) for form in forms]


def surface(pool: ProcessPoolExecutor) -> None:
    paths = sorted(data("surface").glob("*.hea"))
    table = list(pool.map(surface_record, paths))
    heading("Record", "As recorded %", "At 3.2 kHz %")
    for name, row in zip([*(path.stem for path in paths), "mean"], [*table, np.mean(table, axis=0)], strict=True):
        line(name, *(f"{value:.0f}" for value in row))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (surface, routine, people, halves)}
    with ProcessPoolExecutor() as workers:
        for chosen in sys.argv[1:] or parts:
            parts[chosen](workers)
