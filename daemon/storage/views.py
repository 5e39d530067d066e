"""The CSV files of an output folder."""

import contextlib
import csv
import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ...dsp.arrays import F64, Records
from ...dsp.clinical.muscles import COLUMNS, Findings, Muscle, summarise_muscles
from ...dsp.clinical.responses import Responses
from ...dsp.events import Activity, JitterUpdate, StimulatedJitter, UnitUpdate
from ...dsp.metrics.activity import EPOCH_S, epoch_counts, on_regions
from ...dsp.metrics.bursts import BURST_MEASURES
from ...dsp.metrics.firing import FIRING_MEASURES
from ...dsp.metrics.kinds import KIND_MEASURES
from ...dsp.metrics.near_fibre import NEAR_FIBRE_MEASURES
from ...dsp.metrics.potential import DETAIL_MEASURES, MACRO_MEASURES, SHAPE_MEASURES
from ...dsp.text import printable
from .folder import private
from .results import Results, whole_activity, whole_measures
from .store import Store

UNIT_MEASURES = (
    "amplitude_unit",
    *SHAPE_MEASURES,
    "m_wave_pct",
    *FIRING_MEASURES,
    "on_s",
    "duty_pct",
    "jiggle",
    "acceleration_jiggle",
    "fibre_count",
    *MACRO_MEASURES,
)
_LATER_MEASURES = (*DETAIL_MEASURES, *NEAR_FIBRE_MEASURES, *KIND_MEASURES, "epoch_duty_pct", *BURST_MEASURES)
_JITTER_COLUMNS = (
    "unit,ipi_us,n,mcd_us,mcd_low_us,mcd_high_us,blocking_pct,reason,pair,site,msd_us,noise_us,methods,agree,comparable"
    ",blocking_low_pct,blocking_high_pct,activation,start_s,blocking_reason"
)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, float):
        return round(value, 4) if abs(value) >= 1 else f"{value:.4g}"
    if isinstance(value, str):
        text = printable(value)
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text  # a spreadsheet would run it
    return value


@contextlib.contextmanager
def _creating(path: Path) -> Iterator[TextIO]:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{path.name}.new")
    try:
        with open(draft, "w", encoding="utf-8", newline="", opener=private) as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with _creating(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(value) for value in row] for row in rows)


def write_firings(folder: Path, batches: Iterable[Records]) -> dict[int, F64]:
    """Returns each unit's train."""
    parts: dict[int, list[F64]] = {}
    with _creating(folder / "firings.csv") as file:
        file.write("time_s,unit,certainty\n")
        for batch in batches:
            file.writelines(f"{time_s:.6f},{unit or ''},{sure:.3f}\n" for _, time_s, unit, sure in batch.tolist())
            for unit in np.unique(batch["unit"][batch["unit"] > 0]).tolist():
                parts.setdefault(unit, []).append(batch["time_s"][batch["unit"] == unit])
    return {unit: np.concatenate(parts.pop(unit)) for unit in sorted(parts)}


def _jitter_rows(unit: UnitUpdate, update: JitterUpdate | None) -> Iterator[list[Any]]:
    pairs = [(pair, pair.whole) for pair in update.pairs if pair.whole] if update else []
    for pair, e in pairs:
        first = [unit.unit, pair.ipi_us, e.n, e.mcd_us, e.mcd_low_us, e.mcd_high_us, e.blocking_pct, ""]
        later = [pair.pair, unit.site, e.msd_us, e.noise_us, "+".join(pair.methods), pair.agree, pair.comparable]
        yield [*first, *later, e.blocking_low_pct, e.blocking_high_pct, "voluntary", None, e.blocking_reason]
    if not pairs:
        yield [
            unit.unit,
            *[None] * 6,
            update.reason if update else "jitter was not estimated",
            None,
            unit.site,
            *[None] * 7,
            "voluntary",
            None,
            None,
        ]


def _stimulated_rows(site: StimulatedJitter) -> Iterator[list[Any]]:
    rows: list[dict[str, Any]] = [
        (dataclasses.asdict(fibre.whole) if fibre.whole else {})
        | {"ipi_us": fibre.latency_us, "reason": fibre.reason or fibre.warning, "pair": number}
        for number, fibre in enumerate(site.fibres, 1)
    ]
    for row in rows or [{"reason": site.reason}]:
        row |= {"activation": "stimulated", "start_s": site.start_s}
        yield [row.get(column) for column in _JITTER_COLUMNS.split(",")]


def _write_responses(folder: Path, responses: Responses, muscles: list[Muscle]) -> None:
    write_table(
        folder / "stimuli.csv",
        ["time_s", "train", "latency_ms", "amplitude", "area"],
        ((f"{s.time_s:.6f}", s.train, s.latency_ms, s.amplitude, s.area) for s in responses.stimuli),
    )
    columns = "train,start_s,rate_hz,stimuli,decrement_pct,area_decrement_pct,reason"
    columns += ",amplitude,increment_pct,muscle,side"
    rows = []
    for muscle in muscles:
        for t, increment in zip(muscle.responses.trains, muscle.responses.increments_pct(), strict=True):
            falls = t.decrement_pct, t.area_decrement_pct, t.reason
            rows.append(
                (t.train, t.time_s, t.rate_hz, t.stimuli, *falls, t.amplitude, increment, muscle.muscle, muscle.side)
            )
    write_table(folder / "decrement.csv", columns.split(","), sorted(rows, key=lambda row: row[1]))


def write_summaries(folder: Path, findings: Findings) -> dict[int, dict[str, Any]]:
    """Returns each unit's `whole_activity`."""
    meta, trains, units, jitter, notices = findings[:5]
    muscles = summarise_muscles(findings)
    homes = {unit: muscle for muscle in muscles for unit in muscle.units}
    listed = [units[unit] for unit in trains if unit in units]
    measured, rows = {unit.unit: whole_activity(unit, trains[unit.unit], notices, meta) for unit in listed}, []
    for unit in listed:
        measures = whole_measures(unit, measured[unit.unit], meta, findings.responses)
        first = [
            unit.unit,
            len(trains[unit.unit]),
            unit.valid,
            unit.accuracy,
            unit.reason,
            unit.site,
            measures.get("name"),
        ]
        muscle = homes[unit.unit]
        place = [muscle.muscle, muscle.side, unit.kind, unit.unit in muscle.counted]
        rows.append([*first, *map(measures.get, UNIT_MEASURES), *place, *map(measures.get, _LATER_MEASURES)])
    write_table(
        folder / "units.csv",
        [
            "unit",
            "discharges",
            "valid",
            "accuracy",
            "reason",
            "site",
            "name",
            *UNIT_MEASURES,
            "muscle",
            "side",
            "kind",
            "counted",
            *_LATER_MEASURES,
        ],
        rows,
    )
    write_table(
        folder / "jitter.csv",
        _JITTER_COLUMNS.split(","),
        [
            *(row for u in listed for row in _jitter_rows(u, jitter.get(u.unit))),
            *(row for site in findings.responses.sites for row in _stimulated_rows(site)),
        ],
    )
    _write_responses(folder, findings.responses, muscles)
    write_table(
        folder / "spasms.csv",
        ["start_s", "end_s", "size"],
        ((n.time_s, n.end_s, n.size) for n in notices if n.kind == "spasm"),
    )
    write_table(
        folder / "events.csv",
        ["kind", "start_s", "end_s", "text", "size", "lost_to", "side", "channel"],
        ((n.kind, n.time_s, n.end_s, n.text, n.size, n.lost_to, n.side, n.channel or None) for n in notices),
    )
    write_table(folder / "muscles.csv", COLUMNS, ([muscle.figures[name] for name in COLUMNS] for muscle in muscles))
    columns = [field.name for field in dataclasses.fields(Activity)]
    write_table(folder / "activity.csv", columns, map(dataclasses.astuple, findings.activity))
    regions = ((unit, *region) for unit, train in trains.items() for region in on_regions(train).tolist())
    write_table(folder / "on_regions.csv", ["unit", "start_s", "end_s"], regions)
    counts = (
        (unit, k * EPOCH_S, count)
        for unit, train in trains.items()
        for k, count in enumerate(epoch_counts(train, meta["duration_s"]).tolist())
    )
    write_table(folder / "epochs.csv", ["unit", "start_s", "discharges"], counts)
    write_table(
        folder / "validity.csv",
        ["unit", "start_s", "end_s", "discharges", "valid", "accuracy", "reason"],
        (
            (v.unit, v.time_s, v.end_s, v.discharges, v.valid, v.accuracy, v.reason)
            for v in findings.validity
            if v.unit in trains
        ),
    )
    return measured


def write_views(folder: Path) -> None:
    with Results(folder) as results:
        trains = write_firings(folder, results.firings())
        found = Findings(results.meta, trains, results.units(), results.jitter(), results.notices(), results.activity())
        measures = write_summaries(folder, found._replace(validity=results.validity(), responses=results.responses()))
        columns = "live_time_s, live_unit, live_certainty, published_s"
        query = f"SELECT {columns} FROM potentials WHERE published_s > 0 ORDER BY id"
        with _creating(folder / "live.csv") as file:
            file.write("time_s,unit,certainty,published_s\n")
            file.writelines(
                f"{t:.6f},{unit or ''},{sure:.3f},{at:.6f}\n" for t, unit, sure, at in results.database.execute(query)
            )
    with contextlib.closing(Store(folder, durable=False)) as store:
        store.keep_trains(trains, measures)
