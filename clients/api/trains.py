"""Trains from wherever they are kept: an output folder, an EMGLAB .eaf file, or a CSV with time_s and unit."""

import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...drivers.files.encoding import encoding_of
from ...drivers.files.evidence import SECONDS
from ...dsp.arrays import F64
from ...errors import UserError
from ..curation.editing import open_capture

_NO_UNIT = ("", "0", "-1", "na", "n/a", "#n/a", "nan", "none", "null")


def _gather(path: Path, rows: Iterable[dict[str, str]], time: str) -> dict[str, F64]:
    times: dict[str, list[float]] = {}
    for number, row in enumerate(rows, 1):
        try:
            unit, time_s = row["unit"].strip(), float(row[time].replace(",", "."))
            if not math.isfinite(time_s) or None in row:  # more cells than names, as with decimal commas
                raise ValueError
        except (KeyError, ValueError, AttributeError):
            raise UserError(f"Discharge {number} of {path.name} needs one number for {time}, and a unit.") from None
        unit = re.sub(r"^(-?\d+)[.,]0*$", r"\1", unit)
        if unit.lower() not in _NO_UNIT:
            times.setdefault(unit, []).append(time_s)
    return {unit: np.sort(train) for unit, train in times.items()}


def read_trains(path: Path) -> dict[str, F64]:
    if path.is_dir():
        return {str(unit): train for unit, train in open_capture(path).trains.items()}
    text = path.read_text(encoding_of(path), "replace").removeprefix("\ufeff")
    if "<emglab_annotation_file" not in text:
        lines = [line for line in text.splitlines() if line.strip(" ,;\t")]
        start = next(
            (k for k, line in enumerate(lines) if re.search(r"(^|[,;\t])\W*time_s\W*([,;\t]|$)", line, re.I)), None
        )
        if start is None:
            raise UserError(f"{path.name} is neither an .eaf file nor a table with the columns time_s and unit.")
        separator = max(",;\t", key=lines[start].count)
        names = [name.strip(' "').lower() for name in lines[start].split(separator)]
        below = (line.rstrip(separator) for line in lines[start + 1 :])
        rows = list(csv.DictReader(below, names, delimiter=separator, restval=""))
        said = rows[0].get("time_s", "").strip(" ()[]").lower() if rows else ""
        if SECONDS.get(said, 1) != 1:
            raise UserError(f"The column time_s of {path.name} is in {said}, by its row of units. Save it in seconds.")
        return _gather(path, rows[said in SECONDS :], "time_s")
    text = re.sub(r"<!--.*?-->", "", text, flags=re.DOTALL)
    header, events = (
        re.search(f"<emglab_spike_{part}>(.*?)</emglab_spike_{part}>", text, re.DOTALL) for part in ("header", "events")
    )
    if not events:
        raise UserError(f"{path.name} has no list of spike events, or is cut off.")
    names = re.findall(r"<(\w+)", header[1]) if header else ["time", "unit"]
    return _gather(
        path, (dict(zip(names, line.split(), strict=False)) for line in events[1].splitlines() if line.strip()), "time"
    )
