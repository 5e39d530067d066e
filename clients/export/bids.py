"""A BIDS dataset of one recording. The trains, with their validity and templates, are its derivative.

What myostream was not told, such as where the electrodes lay, is "n/a".
"""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from ... import __version__
from ..curation.capture import Capture
from ..curation.tables import as_cell, write_firings, write_summaries
from . import edf
from .samples import Stretch, stretches

_SUBJECT, _TASK, _UNKNOWN = "sub-01", "recording", "n/a"
_MADE_BY = {"BIDSVersion": "1.11.0", "GeneratedBy": [{"Name": "myostream", "Version": __version__}]}
_README = """An EMG recording, exported by myostream.

derivatives/myostream holds its motor unit trains as CSV files. Use only those whose `valid` is true.
The times there count from the start of the first run.
"""


def _write_json(path: Path, content: object) -> None:
    path.write_text(json.dumps(content, indent=2), "utf-8")


def _write_tsv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("x", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_UNKNOWN if value in (None, "") else as_cell(value) for value in row] for row in rows)


def _write_run(stretch: Stretch, stem: Path) -> None:
    capture, info = stretch.capture, stretch.capture.info
    edf.write(stretch, Path(f"{stem}_emg.edf"))
    muscles = capture.muscles()
    only = muscles[0].muscle if len(muscles) == 1 else ""
    rows = []
    for label, channel, unit in zip(edf.labels_of(info), info.channels, info.units, strict=True):
        kind, muscle = ("EMG", channel.group or only) if channel.role == "emg" else ("MISC", "")
        rows.append((label, kind, "" if unit == "counts" else unit, muscle))
    _write_tsv(Path(f"{stem}_channels.tsv"), ("name", "type", "units", "target_muscle"), rows)
    about = {
        "TaskName": _TASK,
        "SamplingFrequency": info.rate_hz,
        "RecordingDuration": stretch.duration_s,
        "RecordingType": "continuous",
        "EMGChannelCount": info.emg_count,
        "EMGPlacementScheme": "Other",
        "EMGPlacementSchemeDescription": "Not recorded.",
    }
    unknown = dict.fromkeys(("EMGReference", "PowerLineFrequency", "SoftwareFilters"), _UNKNOWN)
    _write_json(Path(f"{stem}_emg.json"), about | unknown)
    notices = sorted(stretch.notices(), key=lambda notice: notice.time_s)
    events = ((n.time_s, n.end_s - n.time_s if n.end_s else 0, n.kind, n.text) for n in notices)
    _write_tsv(Path(f"{stem}_events.tsv"), ("onset", "duration", "trial_type", "text"), events)
    _write_json(Path(f"{stem}_events.json"), {"text": {"Description": "The words of a marker, an alarm or a gap"}})


def write(capture: Capture, path: Path) -> None:
    (raw := path / _SUBJECT / "emg").mkdir(parents=True)
    (derived := path / "derivatives/myostream").mkdir(parents=True)
    _write_json(path / "dataset_description.json", {"Name": "EMG recording", "DatasetType": "raw"} | _MADE_BY)
    _write_json(derived / "dataset_description.json", {"Name": "Motor units", "DatasetType": "derivative"} | _MADE_BY)
    (path / "README").write_text(_README)
    age, sex = (capture.patient.age, capture.patient.sex) if capture.patient else (None, "")
    _write_tsv(path / "participants.tsv", ("participant_id", "age", "sex"), [(_SUBJECT, age, sex)])
    runs = stretches(capture)
    for number, stretch in enumerate(runs, 1):
        _write_run(stretch, raw / (f"{_SUBJECT}_task-{_TASK}" + f"_run-{number}" * (len(runs) > 1)))
    write_firings(capture, derived)
    write_summaries(capture, derived)
