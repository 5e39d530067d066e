"""An exam is muscles, and a muscle is sites. Every mean, tally and study is of one muscle on one side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from ...errors import UserError
from ..arrays import F64
from ..events import Activity, JitterUpdate, UnitUpdate
from ..measures import number_of
from ..metrics.polarity import is_from_outside, negative_sign
from ..metrics.potential import LEAST_UV
from .anatomy import supply_of
from .jitter_limits import STIMULATED
from .jitter_study import Judgement, Study, tally_study
from .limits import (
    MEANS,
    MIN_EXAMS,
    OF_MUSCLE,
    Flag,
    Limits,
    Range,
    Reference,
    built_ranges,
    flag_of,
    jitter_limits,
    outliers_of,
)
from .responses import Responses, unit_number
from .twins import first_sightings
from .visits import Asked, MuscleKey, Visit, visit_at

TARGET_POTENTIALS = 20
_POLYPHASIC = 5  # phases
_LEAST_REST_S = 3.5  # a fibrillation must last 3 s to be named, so less rest than this can rule none out
_LEAST_IN_STUDY = 15  # of a unit's discharges, those that must come in a slight effort
_ONLY_AT_REST = ("fasciculation", "myokymic")  # a brief or a repeated effort looks the same
_FOR_A_STUDY = ("slight", "unstated")


class Figures(TypedDict, total=False):
    """A row of muscles.csv."""

    muscle: str
    side: str
    potentials: int
    duration_ms: float | None
    amplitude: float | None
    size_index: float | None
    pairs: int
    mcd_us: float | None
    duration_ms_sd: float | None
    amplitude_sd: float | None
    size_index_sd: float | None
    simple_duration_ms: float | None
    polyphasic_pct: float | None
    nf_jiggle_pct: float | None
    nf_segment_jitter_us: float | None
    sites: int
    nerve: str
    root: str

    rest_s: float  # no seconds of a kind means that it was not examined
    spontaneous: str
    strong_s: float
    turns_per_s: float | None
    amplitude_per_turn: float | None
    envelope: float | None
    tremor_hz: float | None

    stimulated_fibres: int
    stimulated_mcd_us: float | None
    m_wave: float | None
    mune: float
    mune_low: float
    mune_high: float | None
    mune_units: int


@dataclass(frozen=True, slots=True)
class Exam:
    """A capture's results, with all that the examiner has said of them."""

    needle: bool
    duration_s: float
    visits: Sequence[Visit]
    asked: Asked
    trains: Mapping[int, F64]
    units: Mapping[int, UnitUpdate]
    jitter: Mapping[int, JitterUpdate]
    activity: Sequence[Activity]
    responses: Responses
    m_wave: float | None  # if it was given, in the samples' unit
    limits_of: Callable[[MuscleKey], Limits]
    judgements: Sequence[Judgement]
    chosen: Mapping[int, bool]  # MUAPs that the examiner put in the study, or took out
    grades: Mapping[MuscleKey, Mapping[str, str]]
    groups: Sequence[str] = ()  # muscles that were recorded side by side, in place of visits


@dataclass(frozen=True, slots=True)
class Muscle:
    muscle: str
    side: str
    spans: list[tuple[float, float]]
    units: list[int]
    studied: bool  # it was recorded in a slight effort, so that MUAPs and pairs were looked for
    counted: list[int]  # the units that go into the means
    left_out: dict[int, str]  # and why the others do not
    spontaneous: list[int]
    study: Study
    activity: list[Activity]
    strong: list[Activity]  # the seconds of a strong effort that was asked for
    responses: Responses
    stimulated: Study
    grades: Mapping[str, str]
    figures: Figures
    limits: Limits
    flags: dict[str, Flag]  # of the figures
    outliers: dict[int, dict[str, Flag]]


def _objection(unit: UnitUpdate, exam: Exam, negative: int) -> str:
    """Why a MUAP by itself does not belong in a study. Each reason begins with its kind, and a colon."""
    measures, asked = unit.measures, exam.asked.at_each(exam.trains[unit.unit])
    if not unit.valid:
        return f"not valid: {unit.reason}"
    if measures.get("duration_ms") is None:
        return f"no duration: {measures.get('duration_reason') or 'no template'}"
    if exam.needle and not measures.get("near", True):
        small = measures["amplitude"] < LEAST_UV
        return f"too small: under {LEAST_UV:g} µV" if small else "too slow, by the rule of an earlier version"
    if exam.needle and is_from_outside(unit, negative):
        return "from outside the territory: slow, and upside down"
    if asked[len(asked) // 2] == "strong":
        return "in a strong effort: a study is of the units that are recruited first"
    if "rest" in asked and np.count_nonzero(np.isin(asked, _FOR_A_STUDY)) < _LEAST_IN_STUDY:
        return "at rest: it fired while rest was asked for"
    return ""


def _left_out(units: list[UnitUpdate], first: Mapping[int, int], exam: Exam) -> dict[int, str]:
    """The examiner's word on a motor unit holds at every site where it is seen."""
    negative, left_out = negative_sign(exam.units.values()), dict[int, str]()
    counted_as = {first[unit.unit]: unit.unit for unit in units if exam.chosen.get(unit.unit)}
    taken_out = {first[unit.unit] for unit in units if exam.chosen.get(unit.unit) is False}
    for unit in (unit for unit in units if not exam.chosen.get(unit.unit)):
        if first[unit.unit] in taken_out:
            left_out[unit.unit] = "taken out: by the examiner"
        elif objection := _objection(unit, exam, negative):
            left_out[unit.unit] = objection
        elif counted_as.setdefault(first[unit.unit], unit.unit) != unit.unit:
            left_out[unit.unit] = f"already counted: as unit {counted_as[first[unit.unit]]}"
    return left_out


def _is_spontaneous(unit: UnitUpdate, train_s: F64, rest: Sequence[Activity]) -> bool:
    if unit.kind not in _ONLY_AT_REST:
        return unit.kind not in ("motor_unit", "interference", "heart", "evoked")
    edges = np.ravel([(second.time_s, second.end_s) for second in rest])
    return bool((np.searchsorted(edges, train_s) % 2).any())


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _values(units: Sequence[UnitUpdate], name: str) -> list[float]:
    return [value for unit in units if (value := number_of(unit.measures, name)) is not None]


def _potential_figures(counted: list[UnitUpdate]) -> Figures:
    def sd(name: str) -> float | None:
        values = _values(counted, name)
        return float(np.std(values, ddof=1)) if len(values) > 1 else None

    simple = [unit for unit in counted if unit.measures["phases"] < _POLYPHASIC]
    return {
        "potentials": len(counted),
        "duration_ms": _mean(_values(counted, "duration_ms")),
        "amplitude": _mean(_values(counted, "amplitude")),
        "size_index": _mean(_values(counted, "size_index")),
        "duration_ms_sd": sd("duration_ms"),
        "amplitude_sd": sd("amplitude"),
        "size_index_sd": sd("size_index"),
        "simple_duration_ms": _mean(_values(simple, "duration_ms")),
        "polyphasic_pct": 100 * (1 - len(simple) / len(counted)) if counted else None,
        "nf_jiggle_pct": _mean(_values(counted, "nf_jiggle_pct")),
        "nf_segment_jitter_us": _mean(_values(counted, "nf_segment_jitter_us")),
    }


def _effort_figures(rest: list[Activity], strong: list[Activity], units: list[UnitUpdate]) -> Figures:
    rest_s, strong_s = (sum(second.end_s - second.time_s for second in each) for each in (rest, strong))
    beats_hz = _values([unit for unit in units if unit.valid], "tremor_hz")
    return {
        "rest_s": rest_s if rest_s >= _LEAST_REST_S else 0.0,
        "strong_s": strong_s,
        "turns_per_s": _mean([second.turns_per_s for second in strong]),
        "amplitude_per_turn": _mean([second.amplitude_per_turn for second in strong]),
        "envelope": _mean([second.envelope for second in strong]),
        "tremor_hz": float(np.median(beats_hz)) if beats_hz else None,
    }


def _evoked_figures(stimulated: Study, m_wave: float | None, units: list[UnitUpdate]) -> Figures:
    figures = Figures(stimulated_fibres=stimulated.counted, stimulated_mcd_us=stimulated.mean_mcd_us, m_wave=m_wave)
    if number := unit_number(m_wave, _values(units, "macro_amplitude")):
        figures.update(mune=number.estimate, mune_low=number.low, mune_high=number.high, mune_units=number.units)
    return figures


def _at_its_strongest(seconds: list[Activity]) -> list[Activity]:
    """A patient takes a moment to push and to let go, and that is no part of the strong effort."""
    most = max((second.envelope for second in seconds), default=0.0)
    return [second for second in seconds if second.effort != "rest" and second.envelope >= most / 3]


def _middle_s(second: Activity) -> float:
    return (second.time_s + second.end_s) / 2


def figure_of(figures: Figures, name: str) -> float | None:
    """For a name that is known only at run time."""
    value = figures.get(name)
    return value if isinstance(value, int | float) else None


def _summarise(exam: Exam, visit: Visit) -> Muscle:
    """Of the muscle of this visit, over all its visits."""
    key, ends_s = visit.key, [*(each.time_s for each in exam.visits[1:]), exam.duration_s]
    own_visits = {each for each in exam.visits if each.key == key}

    def is_mine(time_s: float) -> bool:
        return visit_at(exam.visits, time_s) in own_visits

    units = [exam.units[unit] for unit, train in exam.trains.items() if is_mine(train[len(train) // 2])]
    first, limits = first_sightings(units), exam.limits_of(key)
    left_out = _left_out(units, first, exam)
    counted = [unit for unit in units if unit.unit not in left_out]
    jitter = [exam.jitter[unit.unit] for unit in units if unit.unit in exam.jitter]
    study = tally_study(jitter, exam.units, jitter_limits(limits), exam.judgements, first)

    activity = [second for second in exam.activity if is_mine(_middle_s(second))]
    sound = [(second, exam.asked.at(_middle_s(second))) for second in activity if not second.fault]
    rest = [second for second, asked in sound if asked == second.effort == "rest"]
    strong = _at_its_strongest([second for second, asked in sound if asked == "strong"])
    in_effort = any(asked == "slight" or (asked == "unstated" and second.effort != "rest") for second, asked in sound)
    spontaneous = [unit for unit in units if _is_spontaneous(unit, exam.trains[unit.unit], rest)]

    responses = exam.responses.only(is_mine)
    stimulated = responses.study(STIMULATED.get(key[0]))
    distinct = [unit for unit in units if unit.valid and first[unit.unit] == unit.unit]

    nerve, root = supply_of(visit.muscle)
    figures = Figures(muscle=visit.muscle, side=visit.side, nerve=nerve, root=root)
    figures.update(pairs=study.counted, mcd_us=study.mean_mcd_us, sites=len({x.site for x in (*units, *activity)}))
    figures.update(spontaneous="+".join(sorted({unit.kind for unit in spontaneous})))
    figures.update(_potential_figures(counted))
    figures.update(_effort_figures(rest, strong, units))
    figures.update(_evoked_figures(stimulated, exam.m_wave or responses.m_wave(), distinct))
    flags: dict[str, Flag | None] = {
        name: flag_of(figure_of(figures, name), limits[name].range) for name in OF_MUSCLE if name in limits
    }
    return Muscle(
        muscle=visit.muscle,
        side=visit.side,
        spans=[(each.time_s, end_s) for each, end_s in zip(exam.visits, ends_s, strict=True) if each in own_visits],
        units=[unit.unit for unit in units],
        studied=in_effort or bool(counted) or bool(units and not activity),
        counted=[unit.unit for unit in counted],
        left_out=left_out,
        spontaneous=[unit.unit for unit in spontaneous],
        study=study,
        activity=activity,
        strong=strong,
        responses=responses,
        stimulated=stimulated,
        grades=exam.grades.get(key, {}),
        figures=figures,
        limits=limits,
        flags={name: flag for name, flag in flags.items() if flag},
        outliers=outliers_of({unit.unit: unit.measures for unit in counted}, limits),
    )


def _summarise_group(exam: Exam, group: str) -> Muscle:
    visit = Visit.named(0.0, group, "")
    units = {number: unit for number, unit in exam.units.items() if unit.group == group}
    activity = [second for second in exam.activity if second.group == group]
    trains = {unit: exam.trains[unit] for unit in units}
    return _summarise(replace(exam, visits=[visit], units=units, trains=trains, activity=activity), visit)


def summarise_muscles(exam: Exam) -> list[Muscle]:
    """In the order of their first visits, or of the groups."""
    if exam.groups:
        return [_summarise_group(exam, group) for group in exam.groups]
    firsts: dict[MuscleKey, Visit] = {}
    for visit in exam.visits:
        firsts.setdefault(visit.key, visit)

    def was_examined(key: MuscleKey, muscle: Muscle) -> bool:
        """Not so the time before the first muscle was named, or a name that was corrected at once."""
        named = bool(muscle.muscle) and any(start < end for start, end in muscle.spans)
        found = muscle.units or muscle.responses.stimuli or any(muscle.grades.values())
        return named or bool(found) or key == exam.visits[-1].key

    muscles = {key: _summarise(exam, visit) for key, visit in firsts.items()}
    return [muscle for key, muscle in muscles.items() if was_examined(key, muscle)]


def build_reference(name: str, ages: Range, exams: Sequence[tuple[Muscle, Mapping[int, UnitUpdate]]]) -> Reference:
    """From one muscle of each healthy person."""
    counted = [units[unit] for muscle, units in exams for unit in muscle.counted]
    pairs = [row.pair.whole for muscle, _ in exams for row in muscle.study.pairs if not row.excluded]
    singles = {each: _values(counted, each) for each in MEANS} | {"mcd_us": [pair.mcd_us for pair in pairs if pair]}
    means = {each: [v for m, _ in exams if (v := figure_of(m.figures, each)) is not None] for each in OF_MUSCLE}
    if not (ranges := built_ranges(means, singles)):
        raise UserError(
            f"Limits for {name} need at least {MIN_EXAMS} exams with potentials of it in that range of ages."
        )
    return Reference(name, f"{len(exams)} healthy exams of this laboratory", ages, ranges)
