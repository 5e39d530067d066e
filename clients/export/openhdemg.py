"""openhdemg's file: gzipped JSON, each of whose values is JSON again. Tables are in pandas's "split" form.

Its functions take every train for a result, so only the valid ones go in. EXTRAS lists them all.
"""

import gzip
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np

from ...errors import UserError
from ..curation.capture import Capture
from ..curation.columns import UNIT_COLUMNS
from ..curation.rows import unit_rows

log = logging.getLogger(__name__)

_MOST_VALUES = 50_000_000  # openhdemg holds them all in memory, as text too


def _json(value: object) -> str:
    return msgspec.json.encode(value, enc_hook=lambda array: array.tolist()).decode()


def _frame(rows: np.ndarray | list[list[object]], columns: Sequence[object]) -> str:
    return _json({"columns": list(columns), "index": list(range(len(rows))), "data": rows})


def _numbered(values: np.ndarray) -> str:
    return _frame(values, range(values.shape[1]))


def _in_grid_order(capture: Capture) -> list[int]:
    """The EMG, with the auxiliary channels that are in its unit. EMG2 comes before EMG10."""
    info = capture.info
    columns = [k for k, channel in enumerate(info.channels) if channel.role != "force" and info.units[k] == info.unit]
    return sorted(columns, key=lambda k: re.sub(r"\d+", lambda number: number[0].zfill(9), info.channels[k].name))


def _force(capture: Capture, signal: np.ndarray) -> np.ndarray:
    if capture.info.force is None:
        return np.zeros((0, 1))
    rest, maximum = capture.meta["settings"].get("mvc") or (0, 100)
    if capture.force and capture.force.unit != "%MVC":
        log.warning("openhdemg takes the force for %%MVC, but it is in %s. Mark a maximal effort.", capture.force.unit)
    return 100 * (signal[:, [capture.info.force]].astype(float) - rest) / (maximum - rest)


def _extras(capture: Capture, valid: list[int]) -> str:
    rows: list[list[object]] = []
    for row, (number, unit) in zip(unit_rows(capture), capture.units.items(), strict=True):
        template = unit.template
        shape = [template.samples, template.rate_hz, template.start_ms] if template else [None] * 3
        rows.append([valid.index(number) if unit.valid else None, *map(row.get, UNIT_COLUMNS), *shape])
    return _frame(rows, ["mu", *UNIT_COLUMNS, "template", "template_rate_hz", "template_start_ms"])


def write(capture: Capture, path: Path) -> None:
    info, valid = capture.info, [number for number, unit in capture.units.items() if unit.valid]
    length = round(capture.meta["duration_s"] * info.rate_hz)
    if length * (len(info.channels) + 2 * len(valid)) > _MOST_VALUES:
        raise UserError("This capture is too long for openhdemg, which is made for single trials. Export it as NWB.")
    if left_out := len(capture.units) - len(valid):
        log.warning("%d of %d trains are not valid, and are only listed in EXTRAS.", left_out, len(capture.units))
    pulses = [np.round(capture.trains[unit] * info.rate_hz).astype(int).clip(0, length - 1) for unit in valid]
    signal, firing = capture.signal(), np.zeros((length, len(valid)), np.int8)
    for column, samples in enumerate(pulses):
        firing[samples, column] = 1
    content = {
        "SOURCE": _json("CUSTOMCSV"),
        "FILENAME": _json(path.name),
        "RAW_SIGNAL": _numbered(signal[:, _in_grid_order(capture)].astype(float).round(4)),
        "REF_SIGNAL": _numbered(_force(capture, signal).round(6)),
        "ACCURACY": _frame([[capture.units[unit].accuracy] for unit in valid], [0]),
        "IPTS": (binary := _numbered(firing)),  # there are no separated sources here, only their discharges
        "BINARY_MUS_FIRING": binary,
        "MUPULSES": _json(pulses),
        "FSAMP": _json(info.rate_hz),
        "IED": "NaN",  # the electrodes' spacing is not known
        "EMG_LENGTH": _json(length),
        "NUMBER_OF_MUS": _json(len(valid)),
        "EXTRAS": _extras(capture, valid),
    }
    path.write_bytes(gzip.compress(msgspec.json.encode(content), compresslevel=4))
