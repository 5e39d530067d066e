"""Following units from one trial to the next, with `units_from`.

needle   The halves of each clinic record with a plain unit are two trials. The second is also tried at another gain,
         with the unit left out of the first's, and with the units of another person's record.
surface  The same with the real surface records and grids, and with simulated muscles in ramps of force.
"""

import dataclasses

import clinic
import invariance
import numpy as np
import score
from clinic import Case, Figures, mean
from common import data

from myostream import Engine, Settings, decompose, events
from myostream.clients.api.arrays import collect
from myostream.drivers.simulator.rig import MUSCLE
from myostream.drivers.simulator.truth import simulate

GAINS = (0.4, 2.5)
FOUND = 0.7  # the accuracy from which a labelled unit counts as found
EARLY = 8  # discharges


@dataclasses.dataclass
class Pair:
    own: Case
    other: Case
    gain: float
    electrode: str

    @property
    def name(self) -> str:
        return self.own.name


def half(case: Case, second: bool) -> tuple[np.ndarray, float, score.Trains]:
    rate_hz, middle = case.truth.get("rate_hz", clinic.RATE_HZ), len(case.uv) // 2
    trains = {unit: train[(train > middle / rate_hz) == second] for unit, train in case.trains.items()}
    trains = {unit: train - second * middle / rate_hz for unit, train in trains.items() if len(train) > EARLY}
    return case.uv[middle:] if second else case.uv[:middle], rate_hz, trains


def judge(pair: Pair) -> list[dict]:
    settings = Settings(pair.electrode, jitter=False, interim=False)
    (before, rate_hz, labels_before), (after, _, labels) = half(pair.own, False), half(pair.own, True)
    first = decompose(before, rate_hz, settings)
    numbers = {unit.unit: unit.partner for unit in clinic.matched(labels_before, first) if unit.accuracy > FOUND}
    engine = Engine(rate_hz, after.size // len(after), settings, units_from=first)
    told = [*engine.push(after), *engine.finish()]
    same, live = collect(told), np.concatenate([e.rows for e in told if isinstance(e, events.Potentials)])
    louder = decompose(pair.gain * after, rate_hz, settings, units_from=first)
    foreign = decompose(*half(pair.other, True)[:2], settings, units_from=first)
    gone = set(list(numbers.values())[::2])
    rest = dataclasses.replace(
        first, units={number: unit for number, unit in first.units.items() if number not in gone}
    )
    without = decompose(after, rate_hz, settings, units_from=rest) if rest.units else None
    rows = [{"took an old number": bool(unit.measures.get("match"))} for unit in foreign.units.values() if unit.valid]
    for unit, other in zip(clinic.matched(labels, same), clinic.matched(labels, louder), strict=True):
        if number := numbers.get(unit.unit):
            kept, train = unit.partner == number, same.trains.get(number, np.zeros(0))
            row = {"kept": kept, "kept at another gain": other.partner == number, "accuracy": unit.accuracy}
            if without and number in gone:
                (again,) = clinic.matched({unit.unit: labels[unit.unit]}, without)
                row["left out, took another's"] = again.partner in rest.units and again.accuracy > FOUND
            at_once = {
                "first 8 live": score.count_hits(train[:EARLY], np.sort([-1, *live["time_s"][live["unit"] == number]]))
                / EARLY
            }
            rows.append(row | (at_once if kept else {}))
    return [row | {"ok": row.get("kept", not row.get("took an old number"))} for row in rows]


def sum_up(rows: list[dict]) -> Figures:
    names = (
        "kept",
        "kept at another gain",
        "left out, took another's",
        "accuracy",
        "first 8 live",
        "took an old number",
    )
    counts = {
        name: sum(key in row for row in rows)
        for name, key in (("units", "kept"), ("foreign units", "took an old number"))
    }
    return counts | {name: mean([row for row in rows if name in row], name) for name in names}


def needle(records: list[Case], rng: np.random.Generator) -> list[Pair]:
    def stranger_to(case: Case) -> Case:
        others = [other for other in records if other.person != case.person]
        return others[rng.integers(len(others))]

    return [Pair(case, stranger_to(case), rng.choice(GAINS), "needle") for case in records if case.trains]


def surface(rng: np.random.Generator) -> list[Pair]:
    cases = [invariance.read(path) for path in sorted(data("surface").glob("*.hea"))]
    cases += [dataclasses.replace(case, uv=case.uv[:, :4]) for case in invariance.channel_sets(rng)]
    pairs = []
    for case in cases:  # the records are of two people, which their names tell apart
        others = [other for other in cases if ("scd" in other.name) != ("scd" in case.name)]
        other = next(
            other for other in rng.permutation(others) if other.uv.size // len(other.uv) >= case.uv.size // len(case.uv)
        )
        uv = other.uv.reshape(len(other.uv), -1)[:, : case.uv.size // len(case.uv)]
        pairs.append(Pair(case, dataclasses.replace(other, uv=uv), rng.choice(GAINS), "surface"))
    return pairs


def ramps(rng: np.random.Generator) -> list[Pair]:
    cases = []
    for seed in rng.integers(1000, size=6).tolist():
        made = simulate(dataclasses.replace(MUSCLE, seed=seed), 50)
        trains = {str(unit): train for unit, train in made.trains.items()}
        cases.append(Case(f"ramps_{seed}", made.signal_uv, trains, {"rate_hz": MUSCLE.rate_hz}))
    return [Pair(case, cases[k - 1], rng.choice(GAINS), "surface") for k, case in enumerate(cases)]


def trials(records: list[Case], seed: int) -> dict:
    rng = np.random.default_rng
    return {
        "needle": (lambda: needle(records, rng(seed)), judge, sum_up),
        "surface": (lambda: surface(rng(seed)), judge, sum_up),
        "ramps": (lambda: ramps(rng(seed)), judge, sum_up),
    }


if __name__ == "__main__":
    clinic.main(__doc__, trials)
