"""HDF5 files: NWB, OpenSignals', MATLAB's from version 7.3, and any other that holds plain arrays."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..clocks import find_clock
from ..source import Marker, SourceOptions, millivolts
from . import vendors
from .clock import find_counter, rate_claim
from .evidence import Rate
from .table import Column, Table, check_channels, check_unpacked, complaint
from .variables import ROWS, Signal, Vector, find_signals, groups_of, table_of

_DEEPEST = 12  # groups within groups; a link can lead in a circle


def open_hdf5(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise UserError(f"{path.name} is an HDF5 file, which needs h5py. Install myostream's matlab extra.") from None
    file, sizes = h5py.File(path, "r"), []
    file.visititems(
        lambda _, node: sizes.append(math.prod(node.shape or ()) * node.dtype.itemsize if hasattr(node, "shape") else 0)
    )
    check_unpacked(path, sum(sizes))
    return file


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def variables_of(node: Any, depth: int = 0) -> Any:
    """As SciPy gives an older MATLAB file's, with a group's attributes among its members. Long arrays stay on disk."""
    if not hasattr(node, "dtype"):
        told = {name: _text(value) if isinstance(value, bytes) else value for name, value in node.attrs.items()}
        inside = [name for name in node if not name.startswith("#")] if depth < _DEEPEST else []
        own = {name: value for name, value in told.items() if not name.startswith("MATLAB_")}
        return own | {name: variables_of(node[name], depth + 1) for name in inside}
    kind = node.attrs.get("MATLAB_class")
    if node.attrs.get("MATLAB_empty"):
        return ""
    if kind == b"char":
        rows = ["".join(map(chr, row)) for row in node[()].T]
        return rows[0] if len(rows) == 1 else rows
    if (node.dtype.metadata or {}).get("ref"):
        cells = [variables_of(node.file[each], depth + 1) for each in np.ravel(node[()]) if depth < _DEEPEST]
        return cells[0] if len(cells) == 1 else cells
    if node.dtype.kind in "SO":
        return [_text(word) for word in np.ravel(node[()])]
    # MATLAB stores its arrays transposed. Only a long one can be told by its shape.
    return node[()].T if kind and (node.ndim > 2 or node.size < ROWS) else node


def _opensignals(file: Any) -> Iterator[Signal]:
    """A group for each device, with its samples in counts."""
    for device in file.values():
        raw, times = device["raw"], None
        if "nSeq" in raw and (counter := find_counter(np.ravel(raw["nSeq"][:ROWS]).astype(float), named=True)):
            times = Vector(raw["nSeq"]), counter
        for name in (name for name in raw if name != "nSeq"):
            about = raw[name].attrs
            label = f"{_text(about.get('label', name))} {_text(about.get('sensor', ''))}".strip()
            yield Signal(Column(label, float(device.attrs["sampling rate"])), Vector(raw[name]), times)


def _series(group: Any, depth: int = 0) -> Iterator[Any]:
    if "data" in group and ("starting_time" in group or "timestamps" in group):
        yield group
    elif depth < _DEEPEST:
        for member in group.values():
            yield from _series(member, depth + 1) if hasattr(member, "keys") else ()


def _nwb_events(file: Any, series: list[Any]) -> Iterator[tuple[float, str]]:
    for each in (each for each in series if each["data"].dtype.kind in "SO" and "timestamps" in each):
        yield from zip(each["timestamps"][()].tolist(), map(_text, each["data"][()]), strict=False)
    for name, table in file.get("intervals", {}).items():
        starts_s = table["start_time"][()].tolist() if name != "invalid_times" else []
        tagged = "tags" in table and len(starts_s)
        tags = np.split(table["tags"][()], table["tags_index"][:-1]) if tagged else [[] for _ in starts_s]
        for k, (time_s, words) in enumerate(zip(starts_s, tags, strict=True), 1):
            yield time_s, " ".join(map(_text, words)).removeprefix("marker ") or f"{name} {k}"


def _nwb(path: Path, file: Any) -> Iterator[Signal]:
    """A value in its unit is data × conversion × channel_conversion + offset."""
    series = [each for part in ("acquisition", "processing") for each in _series(file.get(part, {}))]
    events, invalid = list(_nwb_events(file, series)), file.get("intervals/invalid_times")
    if "myostream" in _text(file["session_description"][()]):
        invalid = None  # ours also lists spasms there, whose signal is sound. Its gaps are NaN
    invalid_s = np.column_stack([invalid["start_time"][()], invalid["stop_time"][()]]) if invalid else np.zeros((0, 2))
    # All times count from the reference, which is the session's start unless another is given.
    reference = datetime.fromisoformat(_text(file.get("timestamps_reference_time", file["session_start_time"])[()]))
    for each in (each for each in series if each["data"].dtype.kind in "iuf" and each["data"].ndim <= 2):
        data, times, name = each["data"], None, each.name.rpartition("/")[2]
        count, mv = data.shape[1] if data.ndim == 2 else 1, millivolts(_text(data.attrs.get("unit", "")))
        if len(data) <= count:
            continue
        check_channels(path, count)
        if "starting_time" in each:
            start_s, rate = float(each["starting_time"][()]), Rate(float(each["starting_time"].attrs["rate"]))
        elif clock := find_clock(each["timestamps"][:ROWS]):
            times, start_s = (Vector(each["timestamps"]), clock), float(each["timestamps"][0])
            rate = Rate(rate_claim(clock, 1.0, "").rate_hz, "its timestamps")
        else:
            start_s, rate = 0.0, Rate(doubt="its timestamps do not rise evenly")
        labels = _text(each.attrs.get("description", "")).split(", ")  # as our own export names its channels
        own = np.ravel(each.get("channel_conversion", np.ones(count)))
        markers = tuple(Marker(text, time_s - start_s) for time_s, text in events if time_s >= start_s)
        for k in range(count):
            step = float(f"{data.attrs.get('conversion', 1.0) * own[k]:.7g}")  # it may be stored as a float32
            about = {"per_mv": 1 / step / mv if mv else None, "zero": -data.attrs.get("offset", 0.0) / step}
            about |= {"alias": labels[k] if name == "emg" and len(labels) == count else "", "scale": 1 / step}
            column = Column.at_rate(rate, f"{name} {k + 1}" if count > 1 else name, **about)
            column = replace(column, started=reference + timedelta(seconds=start_s))
            yield Signal(column, Vector(data, k), times, markers=markers, invalid_s=invalid_s - start_s)


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        file = open_hdf5(path)
        if "nwb_version" in file.attrs:
            signals = list(_nwb(path, file))
        elif len(file) and all(hasattr(member, "keys") and "raw" in member for member in file.values()):
            signals = list(_opensignals(file))
        else:
            with contextlib.suppress(UserError):  # a vendor's layout may hide a scale that neo knows
                return vendors.read_table(path, options)
            signals = list(find_signals(path, dict(groups_of(variables_of(file)))))
    except (OSError, KeyError, ValueError, TypeError, ZeroDivisionError, OverflowError) as error:
        raise UserError(f"{path.name} is cut off or damaged: {complaint(error)}.") from None
    return table_of(path, options, signals)
