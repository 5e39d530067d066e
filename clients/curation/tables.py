"""A capture's CSV files. Their columns are the fields of the records that they list."""

import contextlib
import csv
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TextIO, get_origin, get_type_hints

from ...daemon.codec import field_names, fields_of
from ...daemon.storage.folder import private
from ...daemon.storage.results import Results
from ...dsp.clinical.at_rest import GRADES
from ...dsp.clinical.muscles import Figures, Muscle
from ...dsp.events import Activity, Decrement, JitterEstimate, Notice, Stimulus, Validity
from ...dsp.measures import Measures
from ...dsp.metrics.activity import EPOCH_S, epoch_counts
from ...dsp.metrics.thresholds import Ramp, Thresholds
from ...dsp.text import printable
from .capture import Capture

Row = Mapping[str, object]

_OF_UNIT = ("unit", "discharges", "valid", "accuracy", "reason", "site", "muscle", "side", "kind", "counted", "group")
_OF_PAIR = ("unit", "ipi_us", *field_names(JitterEstimate), "reason", "pair", "site", "methods", "agree", "comparable")
_OF_RAMP = ("unit", "group", "valid", "ramp", *Ramp._fields, *Thresholds._fields, "force_unit")
_OF_PERIOD = ("name", "start_s", "end_s", "unit", "discharges", "on_s", "duty_pct", "per_minute", "rate_hz")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return None if math.isnan(value) else round(value, 4) if abs(value) >= 1 else f"{value:.4g}"
    if isinstance(value, str):
        text = printable(value)
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text  # a spreadsheet would run it
    return value


@contextlib.contextmanager
def _creating(path: Path) -> Iterator[TextIO]:
    """The file appears whole or not at all. A page and a run that is ending may both be writing it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with open(draft, "w", encoding="utf-8", newline="", opener=private) as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_table(path: Path, columns: Iterable[str], rows: Iterable[Row]) -> None:
    columns = list(dict.fromkeys(columns))
    with _creating(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def _scalars(kind: type) -> list[str]:
    return [name for name, hint in get_type_hints(kind).items() if get_origin(hint) is not list]


def _spans(kind: type) -> list[str]:
    """The columns of a record with an end, whose time is called its start."""
    return ["start_s" if name == "time_s" else name for name in field_names(kind)]


def _from_start(record: object) -> Row:
    fields = fields_of(record)
    return fields | {"start_s": fields["time_s"]}


def unit_rows(capture: Capture, muscles: Sequence[Muscle]) -> Iterator[Row]:
    homes = {unit: muscle for muscle in muscles for unit in muscle.units}
    for unit, update in capture.units.items():
        place = {"muscle": homes[unit].muscle, "side": homes[unit].side, "counted": unit in homes[unit].counted}
        yield {**fields_of(update), **capture.measures(unit), **place, "discharges": len(capture.trains[unit])}


def pair_rows(capture: Capture, muscles: Sequence[Muscle]) -> Iterator[Row]:
    left_out = {(row.unit, row.pair.pair): row.excluded for muscle in muscles for row in muscle.study.pairs}
    for unit, update in capture.units.items():
        about, jitter = {"unit": unit, "site": update.site, "activation": "voluntary"}, capture.jitter.get(unit)
        pairs = [pair for pair in jitter.pairs if pair.whole] if jitter else []
        for pair in pairs:
            why = left_out.get((unit, pair.pair), "its train is not valid")
            yield about | fields_of(pair) | fields_of(pair.whole) | {"methods": "+".join(pair.methods), "left_out": why}
        if not pairs:
            yield about | {"reason": jitter.reason if jitter else "jitter was not estimated"}
    for site in capture.responses.sites:
        about = {"activation": "stimulated", "start_s": site.start_s}
        for number, fibre in enumerate(site.fibres, 1):
            own = {"ipi_us": fibre.latency_us, "reason": fibre.reason or fibre.warning, "pair": number}
            yield about | own | (fields_of(fibre.whole) if fibre.whole else {})
        if not site.fibres:
            yield about | {"reason": site.reason}


def _write_responses(capture: Capture, muscles: Sequence[Muscle], folder: Path) -> None:
    stimuli, trains = [], []
    for muscle in muscles:
        responses, place = muscle.responses, {"muscle": muscle.muscle, "side": muscle.side}
        for train, change in zip(responses.trains, responses.increments_pct(), strict=True):
            trains.append({**_from_start(train), **place, "increment_pct": change})
        rises = {pair.after: pair.increment_pct for pair in responses.shock_pairs()}
        stimuli += [fields_of(stimulus) | {"increment_pct": rises.get(stimulus)} for stimulus in responses.stimuli]
    timed = (row | {"time_s": f"{row['time_s']:.6f}"} for row in sorted(stimuli, key=lambda row: row["time_s"]))
    write_table(folder / "stimuli.csv", [*field_names(Stimulus), "increment_pct"], timed)
    columns = [*(name for name in _spans(Decrement) if name != "responses"), "increment_pct", "muscle", "side"]
    write_table(folder / "decrement.csv", columns, sorted(trains, key=lambda row: row["start_s"]))


def _write_activity(capture: Capture, folder: Path) -> None:
    regions = (
        {"unit": unit, "start_s": start_s, "end_s": end_s}
        for unit in capture.trains
        for start_s, end_s in capture.on_regions(unit).tolist()
    )
    write_table(folder / "on_regions.csv", ["unit", "start_s", "end_s"], regions)
    counts = (
        {"unit": unit, "start_s": k * EPOCH_S, "discharges": count}
        for unit, train in capture.trains.items()
        for k, count in enumerate(epoch_counts(train, capture.meta["duration_s"]).tolist())
    )
    write_table(folder / "epochs.csv", ["unit", "start_s", "discharges"], counts)
    periods: list[Row] = []
    for period in capture.periods:
        about = {"name": period.name, "start_s": period.start_s, "end_s": period.end_s}
        periods += [{**capture.period_measures(unit, period), **about, "unit": unit} for unit in capture.units] or [
            about
        ]
    write_table(folder / "periods.csv", _OF_PERIOD, periods)
    write_table(folder / "validity.csv", ["unit", *_spans(Validity)], map(_from_start, capture.validity))
    write_table(folder / "activity.csv", field_names(Activity), map(fields_of, capture.activity))


def ramp_rows(capture: Capture) -> Iterator[Row]:
    force_unit = capture.force.unit if capture.force else ""
    for unit, update in capture.units.items():
        about = {"unit": unit, "group": update.group, "valid": update.valid, "force_unit": force_unit}
        for number, (ramp, found) in enumerate(zip(capture.ramps, capture.thresholds(unit), strict=True), 1):
            yield about | {"ramp": number} | ramp._asdict() | found._asdict()


def write_summaries(capture: Capture, folder: Path) -> None:
    muscles = capture.muscles()
    write_table(folder / "units.csv", [*_OF_UNIT, *_scalars(Measures)], unit_rows(capture, muscles))
    write_table(folder / "jitter.csv", [*_OF_PAIR, "left_out", "activation", "start_s"], pair_rows(capture, muscles))
    write_table(folder / "muscles.csv", [*_scalars(Figures), *GRADES], ({**m.figures, **m.grades} for m in muscles))
    notices = [{**_from_start(notice), "channel": notice.channel or None} for notice in capture.notices]
    write_table(folder / "events.csv", _spans(Notice), notices)
    write_table(
        folder / "spasms.csv", ["start_s", "end_s", "size", "group"], (n for n in notices if n["kind"] == "spasm")
    )
    write_table(folder / "ramps.csv", _OF_RAMP, ramp_rows(capture))
    _write_responses(capture, muscles, folder)
    _write_activity(capture, folder)


def write_firings(capture: Capture, folder: Path) -> None:
    with _creating(folder / "firings.csv") as file:
        file.write("time_s,unit,certainty\n")
        for batch in capture.firing_batches():
            file.writelines(f"{time_s:.6f},{unit or ''},{sure:.3f}\n" for _, time_s, unit, sure in batch.tolist())


def write_tables(folder: Path) -> None:
    """All of a folder's own, when its run or analysis has ended."""
    with Results(folder) as results, _creating(folder / "live.csv") as file:
        file.write("time_s,unit,certainty,published_s\n")
        rows = results.first_assignments()
        file.writelines(f"{time_s:.6f},{unit or ''},{sure:.3f},{at_s:.6f}\n" for time_s, unit, sure, at_s in rows)
    capture = Capture(folder)
    write_firings(capture, folder)
    write_summaries(capture, folder)
