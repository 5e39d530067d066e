"""A capture's CSV files. Their columns are the fields of the records that they list."""

import contextlib
import csv
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

from ...daemon.codec import field_names, fields_of
from ...daemon.storage.folder import private
from ...daemon.storage.results import Results
from ...dsp.clinical.at_rest import GRADES
from ...dsp.clinical.muscles import Figures, Muscle
from ...dsp.events import Activity, Decrement, Notice, Stimulus, Validity
from ...dsp.metrics.activity import EPOCH_S, epoch_counts
from ...dsp.text import printable
from .capture import Capture
from .columns import PAIR_COLUMNS, RAMP_COLUMNS, TEMPLATE_COLUMNS, UNIT_COLUMNS, Row, scalars
from .rows import pair_rows, ramp_rows, template_rows, unit_rows

_OF_PERIOD = ("name", "start_s", "end_s", "unit", "discharges", "on_s", "duty_pct", "per_minute", "rate_hz")


def as_cell(value: object) -> object:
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
        writer.writerows([as_cell(row.get(name)) for name in columns] for row in rows)


def _spans(kind: type) -> list[str]:
    """The columns of a record with an end, whose time is called its start."""
    return ["start_s" if name == "time_s" else name for name in field_names(kind)]


def _from_start(record: object) -> Row:
    fields = fields_of(record)
    return fields | {"start_s": fields["time_s"]}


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


def write_summaries(capture: Capture, folder: Path) -> None:
    muscles = capture.muscles()
    write_table(folder / "units.csv", UNIT_COLUMNS, unit_rows(capture, muscles))
    write_table(folder / "jitter.csv", PAIR_COLUMNS, pair_rows(capture, muscles))
    write_table(folder / "muscles.csv", [*scalars(Figures), *GRADES], ({**m.figures, **m.grades} for m in muscles))
    notices = [{**_from_start(notice), "channel": notice.channel or None} for notice in capture.notices]
    write_table(folder / "events.csv", _spans(Notice), notices)
    write_table(
        folder / "spasms.csv", ["start_s", "end_s", "size", "group"], (n for n in notices if n["kind"] == "spasm")
    )
    write_table(folder / "ramps.csv", RAMP_COLUMNS, ramp_rows(capture))
    write_table(folder / "templates.csv", TEMPLATE_COLUMNS, template_rows(capture.units))
    _write_responses(capture, muscles, folder)
    _write_activity(capture, folder)


def write_firings(capture: Capture, folder: Path) -> None:
    with _creating(folder / "firings.csv") as file:
        file.write("time_s,unit,certainty,valid\n")
        valid = {number: as_cell(unit.valid) for number, unit in capture.units.items()}
        for batch in capture.firing_batches():
            rows = batch.tolist()
            file.writelines(
                f"{at_s:.6f},{unit or ''},{sure:.3f},{valid.get(unit, '')}\n" for _, at_s, unit, sure in rows
            )


def write_tables(folder: Path) -> None:
    """All of a folder's own, when its run or analysis has ended."""
    with Results(folder) as results, _creating(folder / "live.csv") as file:
        file.write("time_s,unit,certainty,published_s\n")
        rows = results.first_assignments()
        file.writelines(f"{time_s:.6f},{unit or ''},{sure:.3f},{at_s:.6f}\n" for time_s, unit, sure, at_s in rows)
    capture = Capture(folder)
    write_firings(capture, folder)
    write_summaries(capture, folder)
