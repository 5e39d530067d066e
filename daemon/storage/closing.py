"""At the end of a run: a copy of each train in one piece, since days of rows are slow to read."""

import contextlib
from pathlib import Path

import numpy as np

from ...dsp.arrays import F64
from ...dsp.clinical.observed import whole_activity
from .results import Results
from .store import Store


def close_results(folder: Path) -> None:
    parts: dict[int, list[F64]] = {}
    with Results(folder) as results:
        for batch in results.firings():
            for unit in np.unique(batch["unit"][batch["unit"] > 0]).tolist():
                parts.setdefault(unit, []).append(batch["time_s"][batch["unit"] == unit])
        units, notices, duration_s = results.units(), results.notices(), results.meta["duration_s"]
    trains = {unit: np.concatenate(parts.pop(unit)) for unit in sorted(parts) if unit in units}
    totals = {unit: whole_activity(units[unit], train, notices, duration_s) for unit, train in trains.items()}
    with contextlib.closing(Store(folder, durable=False)) as store:
        store.keep_trains(trains, totals)
