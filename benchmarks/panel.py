"""A panel of labelled signals from every trial, small enough to be run once for each term of the model."""

import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from common import RECORDS, SHARED, scorer

from myostream import Settings, decompose
from myostream.drivers.files.source import FileSource
from myostream.drivers.source import SourceOptions

score = scorer()
sys.path.insert(0, str(SHARED / "tools"))
import clinic  # noqa: E402
import findings  # noqa: E402
import invariance  # noqa: E402
import logger_day  # noqa: E402

NEEDLE_RECORDS = ("R00108", "needle_moderate", "needle_dense", "needle_unstable", "needle_single_fibre")


@dataclass
class Case:
    group: str
    name: str
    uv: np.ndarray
    rate_hz: float
    trains: dict[str, np.ndarray]
    ignored: list[tuple[float, float]] = field(default_factory=list)  # spans that are not scored
    active: list[tuple[float, float]] = field(default_factory=list)  # if known, all in which a muscle is


@dataclass
class Outcome:
    group: str
    name: str
    accuracies: list[float]  # of each labelled unit
    valid: list[bool]
    false_trains: int
    seconds: float


def record(group: str, name: str, folder: Path = RECORDS) -> Case:
    source = FileSource(folder / f"{name}.hea", SourceOptions())
    info = source.describe(threading.Event())
    uv = np.concatenate([info.physical(piece) for piece in source.pieces(threading.Event())])
    return Case(group, name, uv, info.rate_hz, score.read_trains(folder / f"{name}.firings.csv"))


def needle_cases(seed: int) -> Iterator[Case]:
    for name in (*NEEDLE_RECORDS, "jitter_100us_blocking"):
        yield record("labelled", name)
    records, rng = clinic.read_records(clinic.SHARED_RECORDS), np.random.default_rng(seed)
    plain = [each for each in records if each.trains]
    for group, cases in {
        "sums": clinic.sums(plain, rng, 12, 2) + clinic.sums(plain, rng, 6, 4),
        "sites": clinic.exams(plain)[seed % 4 :: 4],
        "plain": plain[seed % 5 :: 5],
        "patterns": findings.patterned(records, rng)[::4],
    }.items():
        yield from (Case(group, case.name, case.uv, clinic.RATE_HZ, case.trains) for case in cases)
    yield record("breaths", "diaphragm")


def surface_cases(seed: int) -> Iterator[Case]:
    ecg = logger_day.read_uv(SHARED / "noise/ecg.hea")
    for site in logger_day.SITES[1:]:
        day = logger_day.make_day(site, seed, set(logger_day.TROUBLES), ecg)
        uv, active = np.round(day.uv).clip(-2048, 2047).astype(np.float32), day.active + day.spasms
        yield Case("days", day.name, uv, logger_day.RATE_HZ, day.trains, [logger_day.LEAD_OFF_S], active)
    yield from (record("simulated", name) for name in ("surface_20min", "surface_3min"))
    for case in invariance.starts(RECORDS / "surface_20min.hea", np.random.default_rng(seed))[seed % 4 :: 4]:
        yield Case("starts", case.name, case.uv, case.truth["rate_hz"], case.trains)
    for path in sorted((SHARED / "surface").glob("*.hea")):
        yield record("contractions", path.stem, path.parent)


def judge(case: Case, electrode: str, shift: int = 0) -> Outcome:
    """With the first `shift` samples left out."""
    began = time.process_time()
    result = decompose(case.uv[shift:], case.rate_hz, Settings(electrode, jitter=False))
    seconds = time.process_time() - began
    found = {u: train + shift / case.rate_hz for u, train in result.trains.items() if result.units[u].kind != "heart"}
    units = score.score_units(*(logger_day.part(trains, case.ignored, False) for trains in (case.trains, found)))[0]
    motor = [train for unit, train in found.items() if case.active and result.units[unit].kind == "motor_unit"]
    false_trains = sum(logger_day.within(train, case.active, 0.1).mean() < 0.5 for train in motor)
    # The diaphragm's labels are partial, so only the share found can be judged.
    accuracies = [unit.hits / unit.labelled if case.group == "breaths" else unit.accuracy for unit in units]
    valid = [unit.partner is not None and result.units[unit.partner].valid for unit in units]
    return Outcome(case.group, case.name, accuracies, valid, int(false_trains), seconds)
