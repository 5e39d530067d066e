"""The rows of the CSV files as columns, with their full precision."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...dsp.clinical.observed import whole_activity
from ..curation import columns, rows
from ..curation.capture import Capture
from ..curation.columns import Row
from ..curation.study import STUDY_COLUMNS, study_rows
from .arrays import Decomposition

Trial = Decomposition | Capture
Table = dict[str, Sequence[object] | np.ndarray]


def _table(names: Iterable[str], found: Iterable[Row]) -> Table:
    found = list(found)
    return {name: [row.get(name) for row in found] for name in names}


def discharges(trial: Trial) -> Table:
    """Those that are assigned, in time order."""
    updates, counts = [trial.units[unit] for unit in trial.trains], [len(train) for train in trial.trains.values()]
    times_s = np.concatenate([np.zeros(0), *trial.trains.values()])
    order = times_s.argsort(kind="stable")
    of_units = {
        name: np.repeat([getattr(each, name) for each in updates], counts) for name in ("unit", "group", "valid")
    }
    idis_s = np.concatenate([np.zeros(0), *(np.diff(train, prepend=np.nan) for train in trial.trains.values())])
    return {name: values[order] for name, values in ({"time_s": times_s} | of_units | {"idi_s": idis_s}).items()}


def units(trial: Trial) -> Table:
    if isinstance(trial, Capture):
        return _table(columns.UNIT_COLUMNS, rows.unit_rows(trial))
    found = []
    for unit, train in zip(trial.units.values(), trial.trains.values(), strict=True):
        measures = unit.measures | whole_activity(unit, train, trial.notices, trial.duration_s)
        found.append(rows.unit_row(unit, measures, train))
    return _table(columns.UNIT_COLUMNS, found)


def pairs(trial: Trial) -> Table:
    """The fibre pairs that have an estimate."""
    found = rows.pair_rows(trial) if isinstance(trial, Capture) else rows.voluntary_pair_rows(trial.units, trial.jitter)
    return _table(columns.PAIR_COLUMNS, (row for row in found if "mcd_us" in row))


def templates(trial: Trial) -> Table:
    return _table(columns.TEMPLATE_COLUMNS, rows.template_rows(trial.units))


def ramps(capture: Capture) -> Table:
    return _table(columns.RAMP_COLUMNS, rows.ramp_rows(capture))


def study(folders: Iterable[str | Path]) -> Table:
    """A row for each unit of each of several output folders."""
    return _table(STUDY_COLUMNS, study_rows([Path(folder) for folder in folders]))
