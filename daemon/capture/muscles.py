"""An exam is muscles, and a muscle is sites. Every mean, tally and study is of one muscle on one side."""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...drivers.source import UserError
from ...dsp.arrays import F64
from ...dsp.events import Activity, JitterUpdate, Notice, UnitUpdate, Validity
from ...dsp.jitter.limits import MUSCLES, Limits
from ...dsp.jitter.study import Study, tally_study
from ...dsp.measures.potential import alike

TARGET_POTENTIALS = 20
MEANS = ("duration_ms", "amplitude", "size_index")
COLUMNS = (
    *("muscle", "side", "potentials", *MEANS, "pairs", "mcd_us"),
    *("duration_ms_sd", "amplitude_sd", "size_index_sd", "polyphasic_pct", "nf_jiggle_pct", "nf_segment_jitter_us"),
    *("sites", "spontaneous", "grade", "turns_per_s", "amplitude_per_turn", "envelope"),
)
_POLYPHASIC = 5  # phases
_MAX_NAME = 60


class Findings(NamedTuple):
    """A capture's results, with or without the examiner's edits."""

    meta: dict[str, Any]
    trains: Mapping[int, F64]
    units: Mapping[int, UnitUpdate]
    jitter: Mapping[int, JitterUpdate]
    notices: list[Notice]
    activity: list[Activity]
    judged: Mapping[tuple[int, int], bool] | None = None  # pairs that the examiner kept or rejected
    grades: Sequence[tuple[float, int]] = ()  # of activity at rest, each with the time at which it was given
    validity: Sequence[Validity] = ()


class Visit(NamedTuple):
    time_s: float
    muscle: str
    side: str


@dataclass(frozen=True, slots=True)
class Muscle:
    muscle: str
    side: str
    spans: list[tuple[float, float]]
    units: list[int]
    counted: list[int]  # the units that go into the means
    left_out: dict[int, str]  # and why the others do not
    spontaneous: list[int]
    study: Study
    activity: list[Activity]
    figures: dict[str, Any]  # by the names in COLUMNS


def muscle_name(text: str) -> str:
    name = " ".join(text.split())
    if not 0 < len(name) <= _MAX_NAME:
        raise UserError(f"A muscle needs a name of up to {_MAX_NAME} characters.")
    return name


def muscle_key(name: str) -> str:
    """Spellings of one name, such as `Extensor digitorum` and `extensor-digitorum`, are one muscle."""
    return "-".join(name.casefold().replace("_", " ").replace("-", " ").split())


def visits(meta: dict[str, Any], notices: Sequence[Notice]) -> list[Visit]:
    settings = meta["settings"]
    first = Visit(0.0, settings.get("muscle") or "", settings.get("side") or "")
    return [first, *(Visit(n.time_s, n.text, n.side) for n in notices if n.kind == "muscle")]


def _why_left_out(unit: UnitUpdate, counted: Sequence[UnitUpdate], needle: bool) -> str:
    if not unit.valid:
        return unit.reason
    if unit.measures.get("duration_ms") is None:
        return f"no duration: {unit.measures.get('duration_reason') or 'no template'}"
    if needle and not unit.measures.get("near", True):
        return "too far from the needle"
    twin = next((other for other in counted if other.site != unit.site and alike(other.template, unit.template)), None)
    return f"already counted as unit {twin.unit}" if twin else ""


def _is_spontaneous(unit: UnitUpdate, train_s: F64, activity: Sequence[Activity]) -> bool:
    """During an effort, a unit that is recruited for a moment looks just like a fasciculation."""
    if unit.kind != "fasciculation":
        return unit.kind not in ("motor_unit", "interference", "heart")
    rests = [(second.time_s, second.end_s) for second in activity if second.effort == "rest"]
    return bool((np.searchsorted(np.ravel(rests), train_s) % 2).any())


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _figures(counted: list[UnitUpdate], units: list[UnitUpdate], activity: list[Activity]) -> dict[str, Any]:
    figures: dict[str, Any] = {"potentials": len(counted), "sites": len({each.site for each in (*units, *activity)})}
    for name in (*MEANS, "nf_jiggle_pct", "nf_segment_jitter_us"):
        values = [value for unit in counted if (value := unit.measures.get(name)) is not None]
        figures |= {name: _mean(values), f"{name}_sd": float(np.std(values, ddof=1)) if len(values) > 1 else None}
    figures["polyphasic_pct"] = _mean([100.0 * (unit.measures["phases"] >= _POLYPHASIC) for unit in counted])
    strong = [second for second in activity if second.effort == "strong"]
    names = ("turns_per_s", "amplitude_per_turn", "envelope")
    return figures | {name: _mean([getattr(second, name) for second in strong]) for name in names}


def summarise_muscles(findings: Findings, limits_of: Callable[[str], Limits | None] | None = None) -> list[Muscle]:
    """In the order of their first visits. `limits_of` gives a laboratory's own jitter limits for a muscle."""
    meta, stops = findings.meta, visits(findings.meta, findings.notices)
    starts = [visit.time_s for visit in stops]
    keys = [(muscle_key(visit.muscle), visit.side) for visit in stops]

    def key_at(time_s: float) -> tuple[str, str]:
        return keys[max(0, bisect.bisect_right(starts, time_s) - 1)]

    homes = {unit: key_at(train[len(train) // 2]) for unit, train in findings.trains.items() if unit in findings.units}
    given, muscles = meta["settings"].get("limits"), []
    for key in dict.fromkeys(keys):
        units = [findings.units[unit] for unit, home in homes.items() if home == key]
        spans = [(a, b) for a, b, k in zip(starts, [*starts[1:], meta["duration_s"]], keys, strict=True) if k == key]
        if not units and key != keys[-1] and (not key[0] or all(a >= b for a, b in spans)):
            continue  # before the first muscle was named, or a name that was corrected
        counted, left_out = [], {}
        for unit in units:
            if reason := _why_left_out(unit, counted, meta["electrode"] == "needle"):
                left_out[unit.unit] = reason
            else:
                counted.append(unit)
        limits = (
            Limits("This laboratory", *given) if given else (limits_of and limits_of(key[0])) or MUSCLES.get(key[0])
        )
        jitter = [findings.jitter[unit.unit] for unit in units if unit.unit in findings.jitter]
        study = tally_study(jitter, findings.units, limits, findings.judged)
        activity = [second for second in findings.activity if key_at((second.time_s + second.end_s) / 2) == key]
        name, grades = stops[keys.index(key)].muscle, [grade for at, grade in findings.grades if key_at(at) == key]
        figures = {"muscle": name, "side": key[1], "pairs": study.counted, "mcd_us": study.mean_mcd_us}
        figures |= _figures(counted, units, activity) | {"grade": grades[-1] if grades else None}
        unbidden = [unit for unit in units if _is_spontaneous(unit, findings.trains[unit.unit], activity)]
        figures["spontaneous"] = "+".join(sorted({unit.kind for unit in unbidden}))
        numbers = [unit.unit for unit in units], [unit.unit for unit in counted]
        muscles.append(
            Muscle(name, key[1], spans, *numbers, left_out, [u.unit for u in unbidden], study, activity, figures)
        )
    return muscles
