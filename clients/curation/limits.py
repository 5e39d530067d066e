"""A laboratory's own limits, by muscle and age. They are kept in limits.json, in the folder that holds its exams."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.clinical.anatomy import muscle_key
from ...dsp.clinical.jitter_limits import MUSCLES, PUBLISHED, Limits
from ...dsp.clinical.muscles import MEANS, Muscle
from ...dsp.clinical.visits import muscle_name
from ...dsp.events import UnitUpdate
from ...errors import UserError
from .documents import damaged, load_document, save_document

FILE = "limits.json"
VERSION = 1
OF_MUSCLE = (*MEANS, "polyphasic_pct", "mcd_us")
RANGES = (*OF_MUSCLE, *(f"each_{name}" for name in MEANS), "each_mcd_us")  # each_: of one potential or pair
MIN_EXAMS = 3

Range = tuple[float | None, float | None]


@dataclasses.dataclass(frozen=True, slots=True)
class Reference:
    muscle: str
    source: str
    ages: Range
    ranges: dict[str, Range]

    @property
    def jitter(self) -> Limits | None:
        mean, each = (self.ranges.get(name, (None, None))[1] for name in ("mcd_us", "each_mcd_us"))
        return Limits(self.source, mean, each) if mean and each else None


def _range(name: str, values: Any) -> Range:
    if not isinstance(values, list | tuple) or len(values) != 2:
        raise UserError(f"The limits of {name} are a lowest and a highest value.")
    low, high = values
    if any(value is not None and (type(value) not in (int, float) or not math.isfinite(value)) for value in values):
        raise UserError(f"The limits of {name} must be numbers.")
    if low is not None and high is not None and low > high:
        raise UserError(f"The lower limit of {name} is above the upper one.")
    return low, high


def checked_reference(values: Any) -> Reference:
    if (
        not isinstance(values, dict)
        or not isinstance(ranges := values.get("ranges"), dict)
        or set(ranges) - set(RANGES)
    ):
        raise UserError(f"Limits need ranges, of: {', '.join(RANGES)}.")
    if not isinstance(source := values.get("source"), str) or not 0 < len(source.strip()) <= 200:
        raise UserError("Limits need a source, of up to 200 characters, which is shown beside what they mark.")
    ages, ranges = _range("age", values.get("ages", (None, None))), {k: _range(k, v) for k, v in ranges.items()}
    return Reference(muscle_name(str(values.get("muscle") or "")), source.strip(), ages, ranges)


def load_references(folder: Path) -> list[Reference]:
    entries = load_document(folder / FILE, VERSION).get("limits", [])
    if not isinstance(entries, list):
        raise damaged(folder / FILE)
    return [checked_reference(entry) for entry in entries]


def save_references(folder: Path, references: Sequence[Reference]) -> None:
    save_document(folder / FILE, VERSION, {"limits": [dataclasses.asdict(each) for each in references]})


def side_of(value: float | None, limits: Range | None) -> int:
    """-1 below the limits, 1 above them, else 0."""
    if value is None or limits is None:
        return 0
    return int(limits[1] is not None and value > limits[1]) - int(limits[0] is not None and value < limits[0])


def reference_for(references: Sequence[Reference], muscle: str, age: float | None) -> Reference | None:
    """The latest that fits. Limits for some ages only do not apply where the age is unknown."""
    fitting = [
        each
        for each in references
        if muscle_key(each.muscle) == muscle_key(muscle)
        and (each.ages == (None, None) if age is None else not side_of(age, each.ages))
    ]
    return fitting[-1] if fitting else None


def marks_of(muscle: Muscle, reference: Reference | None) -> dict[str, int]:
    """The muscle's figures that lie outside the limits."""
    ranges, limits = dict(reference.ranges) if reference else {}, muscle.study.limits
    if limits:
        ranges["mcd_us"] = (None, limits.mean_mcd_us)
    return {name: side for name in OF_MUSCLE if (side := side_of(muscle.figures[name], ranges.get(name)))}


def sources_of(muscle: Muscle, reference: Reference | None) -> str:
    """Where the limits come from that a muscle is held against."""
    limits = muscle.study.limits
    jitter = limits and (f"{PUBLISHED} (jitter)" if limits in MUSCLES.values() else limits.name)
    return "; ".join(dict.fromkeys(filter(None, (reference and reference.source, jitter))))


def outliers_of(
    muscle: Muscle, units: Mapping[int, UnitUpdate], reference: Reference | None
) -> dict[int, dict[str, int]]:
    """Potentials outside the limits for one potential. With no limits, those far from the muscle's others (Tukey)."""
    outliers: dict[int, dict[str, int]] = {}
    for name in MEANS:
        values = {unit: value for unit in muscle.counted if (value := units[unit].measures.get(name)) is not None}
        limits = reference.ranges.get(f"each_{name}") if reference else None
        if not reference and len(values) >= 8:
            low, high = np.quantile(list(values.values()), (0.25, 0.75)).tolist()
            limits = (low - 1.5 * (high - low), high + 1.5 * (high - low))
        for unit, value in values.items():
            if side := side_of(value, limits):
                outliers.setdefault(unit, {})[name] = side
    return outliers


def build_reference(name: str, ages: Range, exams: Sequence[tuple[Muscle, Mapping[int, UnitUpdate]]]) -> Reference:
    """From one muscle of each healthy person: the range in which 95% of further people's figures should lie."""
    from scipy.stats import t

    ranges: dict[str, Range] = {}
    for figure in OF_MUSCLE:
        values = [value for muscle, _ in exams if (value := muscle.figures[figure]) is not None]
        if (count := len(values)) >= MIN_EXAMS:
            mean = float(np.mean(values))
            reach = float(t.ppf(0.975, count - 1) * np.std(values, ddof=1) * math.sqrt(1 + 1 / count))
            low = mean - reach if figure == "size_index" else max(0.0, mean - reach)
            ranges[figure] = (round(low, 2) if figure in MEANS else None, round(mean + reach, 2))
    if not ranges:
        raise UserError(
            f"Limits for {name} need at least {MIN_EXAMS} exams with potentials of it in that range of ages."
        )
    singles = {f: [units[u].measures.get(f) for muscle, units in exams for u in muscle.counted] for f in MEANS}
    singles["mcd_us"] = [
        r.pair.whole.mcd_us for m, _ in exams for r in m.study.pairs if r.pair.whole and not r.excluded
    ]
    for figure, values in singles.items():
        if len(known := [value for value in values if value is not None]) >= 20:
            low, high = np.quantile(known, (0.025, 0.975)).round(2).tolist()
            ranges[f"each_{figure}"] = (low if figure in MEANS else None, high)
    return Reference(muscle_name(name), f"{len(exams)} healthy exams of this laboratory", ages, ranges)
