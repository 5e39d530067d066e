"""A folder that `spikeinterface.load` opens as a sorting. Validity, measures and templates are its properties."""

import json
from pathlib import Path

import numpy as np

from ..curation.capture import Capture
from ..curation.columns import UNIT_COLUMNS
from ..curation.rows import unit_rows
from .templates import stacked_templates

_SPIKE = np.dtype([("sample_index", "i8"), ("unit_index", "i8"), ("segment_index", "i8")])
_FOLDER = {
    "class": "spikeinterface.core.sortingfolder.NumpyFolderSorting",
    "module": "spikeinterface",
    "version": "0.106.0",  # with which the format was tried
    "kwargs": {"folder_path": "."},
    "annotations": {},
    "properties": {},
    "relative_paths": True,
}


def write(capture: Capture, path: Path) -> None:
    (path / "properties").mkdir(parents=True)
    trains, rate_hz = {unit: capture.trains[unit] for unit in capture.units}, capture.info.rate_hz
    spikes = np.zeros(sum(map(len, trains.values())), _SPIKE)
    spikes["sample_index"] = np.round(np.concatenate([np.zeros(0), *trains.values()]) * rate_hz).clip(0)
    spikes["unit_index"] = np.repeat(np.arange(len(trains)), np.array([len(train) for train in trains.values()], int))
    np.save(path / "spikes.npy", np.sort(spikes, order=["sample_index", "unit_index"]))
    rows = {row["unit"]: row for row in unit_rows(capture)}
    for name in UNIT_COLUMNS[1:]:
        values = [rows[unit].get(name) for unit in trains]
        if any(value is not None for value in values):
            missing = "" if any(isinstance(value, str) for value in values) else np.nan
            np.save(path / f"properties/{name}.npy", np.array([missing if each is None else each for each in values]))
    annotations = {"amplitude_unit": capture.info.unit}
    if stack := stacked_templates(capture):
        np.save(path / "properties/template.npy", stack.samples)
        annotations |= {"template_rate_hz": stack.rate_hz, "template_start_ms": stack.start_ms}
    about = {"sampling_frequency": rate_hz, "unit_ids": list(trains), "num_segments": 1}
    for name, content in (("si_folder", _FOLDER), ("numpysorting_info", about), ("annotations", annotations)):
        (path / f"{name}.json").write_text(json.dumps(content))
