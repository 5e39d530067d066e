"""An exam is muscles, and a muscle is sites. Every mean, tally and study is of one muscle on one side."""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from ...daemon.storage.results import m_wave_of
from ..arrays import F64
from ..events import Activity, JitterUpdate, Notice, UnitUpdate, Validity
from ..metrics.polarity import is_from_outside, negative_sign
from ..metrics.potential import LEAST_UV
from .anatomy import muscle_key, supply_of
from .jitter_limits import MUSCLES, STIMULATED, Limits
from .jitter_study import Study, tally_study
from .responses import Responses, unit_number
from .twins import first_sightings
from .visits import Asked, visits

TARGET_POTENTIALS = 20
MEANS = ("duration_ms", "amplitude", "size_index")
_PLUSES = ("0", "1+", "2+", "3+", "4+")
RATINGS = {  # what the examiner grades, and the grades
    "insertional": ("normal", "increased", "decreased"),
    "fibrillations": _PLUSES,
    "positive_waves": _PLUSES,
    "fasciculations": _PLUSES,
    "recruitment": ("normal", "reduced", "early"),
    "interference": ("full", "reduced", "discrete"),
}
COLUMNS = (
    *("muscle", "side", "potentials", *MEANS, "pairs", "mcd_us"),
    *("duration_ms_sd", "amplitude_sd", "size_index_sd", "polyphasic_pct", "nf_jiggle_pct", "nf_segment_jitter_us"),
    *("sites", "spontaneous", "grade", "turns_per_s", "amplitude_per_turn", "envelope"),
    *("simple_duration_ms", "rest_s", "strong_s", "nerve", "root", *RATINGS, "tremor_hz"),
    *("stimulated_fibres", "stimulated_mcd_us", "m_wave", "mune", "mune_low", "mune_high", "mune_units"),
)
_POLYPHASIC = 5  # phases
_LEAST_REST_S = 3.5  # a fibrillation must last 3 s to be named, so less rest than this can rule none out
_ONLY_AT_REST = ("fasciculation", "myokymic")  # a brief or a repeated effort looks the same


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
    chosen: Mapping[int, bool] | None = None  # potentials that the examiner put in the study, or took out
    ratings: Sequence[tuple[float, str, str]] = ()  # when, which of RATINGS, and the grade
    responses: Responses = Responses()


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
    strong: list[Activity]  # the seconds of a strong effort that was asked for
    figures: dict[str, Any]  # by the names in COLUMNS
    responses: Responses
    stimulated: Study


def _objection(unit: UnitUpdate, negative: int, needle: bool) -> str:
    """Why a potential by itself does not belong in a study."""
    measures = unit.measures
    if not unit.valid:
        return f"not valid: {unit.reason}"
    if measures.get("duration_ms") is None:
        return f"no duration: {measures.get('duration_reason') or 'no template'}"
    if needle and not measures.get("near", True):
        small = measures["amplitude"] < LEAST_UV
        return f"too small: under {LEAST_UV:g} µV" if small else "too slow, by the rule of an earlier version"
    if needle and is_from_outside(unit, negative):
        return "from outside the territory: slow, and upside down"
    return ""


def _sort_out(
    units: list[UnitUpdate], first: Mapping[int, int], findings: Findings, negative: int, asked: Asked
) -> tuple[list[UnitUpdate], dict[int, str]]:
    """Those that count, and why the others do not. Each reason begins with its kind, and a colon."""
    chosen, needle = findings.chosen or {}, findings.meta["electrode"] == "needle"
    counted_as = {first[unit.unit]: unit.unit for unit in units if chosen.get(unit.unit)}
    left_out = {}
    for unit in (unit for unit in units if not chosen.get(unit.unit)):
        reason = "taken out: by the examiner" if unit.unit in chosen else _objection(unit, negative, needle)
        train_s = findings.trains[unit.unit]
        if not reason and asked.at(train_s[len(train_s) // 2]) == "strong":
            reason = "in a strong effort: a study is of the units that are recruited first"
        if not reason and counted_as.setdefault(first[unit.unit], unit.unit) != unit.unit:
            reason = f"already counted: as unit {counted_as[first[unit.unit]]}"
        if reason:
            left_out[unit.unit] = reason
    return [unit for unit in units if unit.unit not in left_out], left_out


def _is_spontaneous(unit: UnitUpdate, train_s: F64, rest: Sequence[Activity]) -> bool:
    if unit.kind not in _ONLY_AT_REST:
        return unit.kind not in ("motor_unit", "interference", "heart", "evoked")
    edges = np.ravel([(second.time_s, second.end_s) for second in rest])
    return bool((np.searchsorted(edges, train_s) % 2).any())


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _potential_figures(counted: list[UnitUpdate]) -> dict[str, Any]:
    figures: dict[str, Any] = {"potentials": len(counted)}
    for name in (*MEANS, "nf_jiggle_pct", "nf_segment_jitter_us"):
        values = [value for unit in counted if (value := unit.measures.get(name)) is not None]
        figures |= {name: _mean(values), f"{name}_sd": float(np.std(values, ddof=1)) if len(values) > 1 else None}
    simple = [unit for unit in counted if unit.measures["phases"] < _POLYPHASIC]
    figures["polyphasic_pct"] = 100 * (1 - len(simple) / len(counted)) if counted else None
    return figures | {"simple_duration_ms": _mean([unit.measures["duration_ms"] for unit in simple])}


def _effort_figures(rest: list[Activity], strong: list[Activity]) -> dict[str, Any]:
    """No seconds of a kind means that it was not examined."""
    rest_s, strong_s = (sum(second.end_s - second.time_s for second in each) for each in (rest, strong))
    names = ("turns_per_s", "amplitude_per_turn", "envelope")
    pattern = {name: _mean([getattr(second, name) for second in strong]) for name in names}
    return pattern | {"rest_s": rest_s if rest_s >= _LEAST_REST_S else 0.0, "strong_s": strong_s}


def _evoked_figures(stimulated: Study, m_wave: float | None, units: list[UnitUpdate]) -> dict[str, Any]:
    sizes = [size for unit in units if (size := unit.measures.get("macro_amplitude"))]
    number = unit_number(m_wave, sizes)
    counted = astuple(number) if number else (None,) * 4
    figures = {"stimulated_fibres": stimulated.counted, "stimulated_mcd_us": stimulated.mean_mcd_us, "m_wave": m_wave}
    return figures | dict(zip(("mune", "mune_low", "mune_high", "mune_units"), counted, strict=True))


def _at_its_strongest(seconds: list[Activity]) -> list[Activity]:
    """A patient takes a moment to push and to let go, and that is no part of the strong effort."""
    most = max((second.envelope for second in seconds), default=0.0)
    return [second for second in seconds if second.effort != "rest" and second.envelope >= most / 3]


def _grades(findings: Findings, is_mine: Callable[[float], bool]) -> dict[str, Any]:
    """The one grade of activity at rest stands for fibrillations and positive waves, unless they have their own."""
    grade = next((grade for at, grade in reversed(findings.grades) if is_mine(at)), None)
    rated = dict.fromkeys(RATINGS, "") | {name: value for at, name, value in findings.ratings if is_mine(at)}
    for name in ("fibrillations", "positive_waves") if grade is not None else ():
        rated[name] = rated[name] or _PLUSES[grade or 0]
    return rated | {"grade": grade}


def summarise_muscles(findings: Findings, limits_of: Callable[[str], Limits | None] | None = None) -> list[Muscle]:
    """In the order of their first visits. `limits_of` gives a laboratory's own jitter limits for a muscle."""
    meta, stops, asked = findings.meta, visits(findings.meta, findings.notices), Asked(findings.notices)
    starts = [visit.time_s for visit in stops]
    keys = [(muscle_key(visit.muscle), visit.side) for visit in stops]

    def key_at(time_s: float) -> tuple[str, str]:
        return keys[max(0, bisect.bisect_right(starts, time_s) - 1)]

    homes = {unit: key_at(train[len(train) // 2]) for unit, train in findings.trains.items() if unit in findings.units}
    given, negative, muscles = meta["settings"].get("limits"), negative_sign(findings.units.values()), []
    for key in dict.fromkeys(keys):
        units = [findings.units[unit] for unit, home in homes.items() if home == key]
        spans = [(a, b) for a, b, k in zip(starts, [*starts[1:], meta["duration_s"]], keys, strict=True) if k == key]
        responses = findings.responses.only(lambda time_s, key=key: key_at(time_s) == key)
        if not units and not responses.stimuli and key != keys[-1] and (not key[0] or all(a >= b for a, b in spans)):
            continue  # before the first muscle was named, or a name that was corrected
        first = first_sightings(units)
        counted, left_out = _sort_out(units, first, findings, negative, asked)
        limits = (
            Limits("This laboratory", *given) if given else (limits_of and limits_of(key[0])) or MUSCLES.get(key[0])
        )
        jitter = [findings.jitter[unit.unit] for unit in units if unit.unit in findings.jitter]
        study = tally_study(jitter, findings.units, limits, findings.judged, first)

        activity = [second for second in findings.activity if key_at(_middle_s(second)) == key]
        sound = [(second, asked.at(_middle_s(second))) for second in activity if not second.fault]
        rest = [second for second, wanted in sound if wanted == second.effort == "rest"]
        strong = _at_its_strongest([second for second, wanted in sound if wanted == "strong"])
        unbidden = [unit for unit in units if _is_spontaneous(unit, findings.trains[unit.unit], rest)]

        name = stops[keys.index(key)].muscle
        figures = {"muscle": name, "side": key[1], "pairs": study.counted, "mcd_us": study.mean_mcd_us}
        figures |= supply_of(name)._asdict() | _potential_figures(counted) | _effort_figures(rest, strong)
        figures |= _grades(findings, lambda time_s, key=key: key_at(time_s) == key)
        beats = [hz for unit in units if unit.valid and (hz := unit.measures.get("tremor_hz"))]
        figures["tremor_hz"] = float(np.median(beats)) if beats else None
        figures["sites"] = len({each.site for each in (*units, *activity)})
        figures["spontaneous"] = "+".join(sorted({unit.kind for unit in unbidden}))
        stimulated = responses.study(STIMULATED.get(key[0]))
        distinct = [unit for unit in units if unit.valid and first[unit.unit] == unit.unit]
        figures |= _evoked_figures(stimulated, m_wave_of(meta, responses), distinct)
        every, in_means, spontaneous = ([unit.unit for unit in each] for each in (units, counted, unbidden))
        muscles.append(
            Muscle(
                name,
                key[1],
                spans,
                every,
                in_means,
                left_out,
                spontaneous,
                study,
                activity,
                strong,
                figures,
                responses,
                stimulated,
            )
        )
    return muscles


def _middle_s(second: Activity) -> float:
    return (second.time_s + second.end_s) / 2
