"""AcqKnowledge, C3D, Excel, XDF and unusual WFDB files, each through its own library."""

import importlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..source import Marker, SourceOptions, millivolts
from .table import Chunk, Column, Table, check_channels, complaint, cut_off, unchecked
from .workbook import read_workbook
from .xdf import read_xdf

_ROWS = 1 << 16
_C3D_LAST_FRAME, _C3D_BLOCK_BYTES = 65_535, 512


def _in_memory(
    path: Path, signals: list[tuple[str, float, str, np.ndarray]], markers: Sequence[Marker] = (), started: Any = None
) -> Table:
    """From each signal's name, rate, unit and values."""
    check_channels(path, len(signals))

    def read(columns: list[int]) -> Iterator[Chunk]:
        yield from markers
        for at in range(0, length := min(len(signals[k][3]) for k in columns), _ROWS):
            yield np.column_stack([signals[k][3][at : min(length, at + _ROWS)] for k in columns])

    columns = [
        Column(name.strip(), float(rate_hz), 1 / mv if (mv := millivolts(unit)) else None, length=len(values))
        for name, rate_hz, unit, values in signals
    ]
    return Table(columns, read, started=started)


def _acqknowledge(bioread: Any, path: Path, options: SourceOptions) -> Table:
    logging.getLogger("bioread").disabled = True  # it logs an error and goes on
    file = bioread.read_file(str(path))
    if any(c.raw_data is None or len(c.raw_data) != c.point_count for c in file.channels) or file.event_markers is None:
        raise ValueError("it ends early")
    signals = [(c.name, c.samples_per_second, c.units, np.asarray(c.data)) for c in file.channels]
    markers = [Marker(marker.text or marker.type, marker.time_index) for marker in file.event_markers]
    table = _in_memory(path, signals, markers, file.earliest_marker_created_at)
    return replace(table, notes=(unchecked(path, "bioread"),))


def _wfdb(wfdb: Any, path: Path, options: SourceOptions) -> Table:
    record = wfdb.rdrecord(str(path.resolve().with_suffix("")), smooth_frames=False)
    about = zip(record.sig_name, record.samps_per_frame, record.units, record.e_p_signal, strict=True)
    signals = [(name or "", record.fs * per_frame, unit, values) for name, per_frame, unit, values in about]
    return _in_memory(path, signals, started=record.base_datetime)


def _c3d(c3d: Any, path: Path, options: SourceOptions) -> Table:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of absent markers, which we do not need
        reader = c3d.Reader(file)
        for name in ("ANALOG:OFFSET", "ANALOG:SCALE"):  # of one channel they may be scalars, which it cannot take
            if (parameter := reader.get(name)) and not parameter.dimensions:
                parameter.dimensions.append(1)
        frames, ends = [], [0]
        for _, _, analog in reader.read_frames():
            frames.append(np.array(analog))
            ends = [ends[-1], file.tell()]
    if not reader.analog_used:
        raise UserError(f"{path.name} has no analog channels.")
    if len(frames) < reader.frame_count:
        raise cut_off(path, len(frames), reader.frame_count, "frames")
    unread, frame_bytes = path.stat().st_size - ends[-1], ends[-1] - ends[0]
    if unread > _C3D_BLOCK_BYTES and reader.last_frame <= _C3D_LAST_FRAME < reader.last_frame + unread / frame_bytes:
        raise UserError(
            f"{path.name} goes on past the {_C3D_LAST_FRAME:,} frames that its header can count, and states no other "
            "length. Export it again, or in parts."
        )
    values, said = np.concatenate(frames, axis=1), reader.get("ANALOG:UNITS")
    units = [*(np.ravel(said.string_array) if said and said.total_bytes else ()), *[""] * len(values)]
    about = zip(reader.analog_labels, units, values, strict=False)
    signals, markers = [(str(name), reader.analog_rate, str(unit), row) for name, unit, row in about], []
    if (times := reader.get("EVENT:TIMES")) and (labels := reader.get("EVENT:LABELS")) and times.total_bytes:
        # An event has minutes and seconds from frame 1, which may have been cut away.
        times_s = times.float_array.reshape(-1, 2) @ (60, 1) - (reader.first_frame - 1) / reader.point_rate
        events = zip(np.ravel(labels.string_array), times_s.tolist(), strict=False)
        markers = [Marker(str(label).strip(), time_s) for label, time_s in events if time_s >= 0]
    return _in_memory(path, signals, markers)


_READERS: dict[str, tuple[str, Callable[[Any, Path, SourceOptions], Table]]] = {
    ".acq": ("bioread", _acqknowledge),
    ".c3d": ("c3d", _c3d),
    ".hea": ("wfdb", _wfdb),
    ".xdf": ("pyxdf", read_xdf),
    ".xlsx": ("openpyxl", read_workbook),
}


def read_table(path: Path, options: SourceOptions) -> Table:
    return read_by_library(path.suffix.lower(), path, options)


def read_by_library(suffix: str, path: Path, options: SourceOptions, why: str = "") -> Table:
    name, reader = _READERS[suffix]
    try:
        library = importlib.import_module(name)
    except ImportError:
        raise UserError(f"{why}{path.name} needs the library {name}. Install myostream's formats extra.") from None
    try:
        return reader(library, path, options)
    except UserError:
        raise
    except Exception as error:  # each library fails in its own way
        raise UserError(f"{why}{path.name} is damaged or of another format. {name} says: {complaint(error)}.") from None
