"""A panel of labelled signals from every trial, small enough to be run once for each term of the model."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import clinic
import findings
import invariance
import logger_day
import numpy as np
import score
from common import data

from myostream import Settings, decompose
from myostream.drivers.files.source import FileSource
from myostream.drivers.simulator.scene import NEEDLE, SURFACE, Scene
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import SourceOptions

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


def record(group: str, name: str, kind: str = "records") -> Case:
    folder = data(kind)
    source = FileSource(folder / f"{name}.hea", SourceOptions())
    info = source.describe(threading.Event())
    uv = np.concatenate([info.physical(piece) for piece in source.pieces(threading.Event())])
    return Case(group, name, uv, info.rate_hz, score.read_trains(folder / f"{name}.firings.csv"))


def simulated(group: str, scene: Scene, seconds: float, seeds: range) -> Iterator[Case]:
    for seed in seeds:
        recording = simulate(replace(scene, seed=seed), seconds)
        trains = {str(unit): train for unit, train in recording.trains.items()}
        yield Case(group, f"{group}_{seed}", recording.signal_uv, scene.rate_hz, trains)


def needle_cases(seed: int) -> Iterator[Case]:
    for name in (*NEEDLE_RECORDS, "jitter_100us_blocking"):
        yield record("labelled", name)
    records, rng = clinic.read_records(clinic.CLINIC), np.random.default_rng(seed)
    plain = [each for each in records if each.trains]
    for group, cases in {
        "sums": clinic.sums(plain, rng, 12, 2) + clinic.sums(plain, rng, 6, 4),
        "sites": clinic.exams(plain)[seed % 4 :: 4],
        "plain": plain[seed % 8 :: 8],
        "patterns": findings.patterned(records, rng)[::6],
    }.items():
        yield from (Case(group, case.name, case.uv, clinic.RATE_HZ, case.trains) for case in cases)
    blocking = replace(NEEDLE, rate_hz=24_000, jitter_us=100, blocking=0.2, near_fibres=(2, 3))
    yield from simulated("blocking", blocking, 12, range(20 * seed, 20 * seed + 8))


def duration_cases(seed: int) -> Iterator[Case]:
    plain = [each for each in clinic.read_records(clinic.CLINIC) if each.trains]
    yield from (Case("agree", case.name, case.uv, clinic.RATE_HZ, case.trains) for case in plain[seed % 2 :: 2])


def surface_cases(seed: int) -> Iterator[Case]:
    ecg = logger_day.read_uv(data("noise") / "ecg.hea")
    for site in logger_day.SITES[2:]:  # the one with two like units
        day = logger_day.make_day(site, seed, set(logger_day.TROUBLES), ecg)
        uv, active = np.round(day.uv).clip(-2048, 2047).astype(np.float32), day.active + day.spasms
        yield Case("days", day.name, uv, logger_day.RATE_HZ, day.trains, [logger_day.LEAD_OFF_S], active)
    yield record("simulated", "surface_3min")
    clonus = replace(SURFACE, units=5, sporadic_units=0, beat_hz=6, rates_hz=(25, 35), pauses_s=((0, 15), (24, 40)))
    yield from simulated("clonus", clonus, 49, range(seed, seed + 6))
    for case in invariance.starts(data("records") / "surface_20min.hea", np.random.default_rng(seed))[seed % 4 :: 4]:
        yield Case("starts", case.name, case.uv, case.truth["rate_hz"], case.trains)
    for path in sorted(data("surface").glob("*.hea")):
        yield record("contractions", path.stem, "surface")


def judge(case: Case, electrode: str, shift: int = 0) -> Outcome:
    """With the first `shift` samples left out."""
    began = time.process_time()
    result = decompose(case.uv[shift:], case.rate_hz, Settings(electrode, jitter=False))
    seconds = time.process_time() - began
    found = {u: train + shift / case.rate_hz for u, train in result.trains.items() if result.units[u].kind != "heart"}
    units = score.score_units(*(logger_day.part(trains, case.ignored, False) for trains in (case.trains, found)))[0]
    motor = [train for unit, train in found.items() if case.active and result.units[unit].kind == "motor_unit"]
    false_trains = sum(logger_day.within(train, case.active, 0.1).mean() < 0.5 for train in motor)
    accuracies = [unit.accuracy for unit in units]
    valid = [unit.partner is not None and result.units[unit.partner].valid for unit in units]
    return Outcome(case.group, case.name, accuracies, valid, int(false_trains), seconds)


def judge_halves(case: Case, shift: int = 0) -> Outcome:
    """Whether the durations from a record's halves agree. A pair that is given and does not is valid but wrong."""
    (row,) = clinic.judge_halves(clinic.Case(case.name, case.uv[shift:], case.trains))
    return Outcome(case.group, case.name, [float(row["ok"])], [bool(np.isfinite(row["durations"]).all())], 0, 0)
