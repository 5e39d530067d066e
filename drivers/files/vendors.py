"""Spike2 and other vendors' formats, through neo's raw readers."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..source import Gap, Marker, SourceOptions, millivolts
from .table import Chunk, Column, Table, complaint, unchecked

_ROWS = 1 << 16
_CLOSED = {".adicht": "LabChart", ".hpf": "Delsys", ".otb+": "OTBioLab+", ".cfs": "CED Signal", ".xls": "Excel 2003"}
_ANY_BINARY = (".dat", ".bin", ".raw", "")  # these say nothing of a format
# The readers whose source takes gain and offset from the file's header. Some others set a gain of 1 beside a unit.
_CHECKED = ("Axon", "Blackrock", "Ced", "Intan", "Micromed", "Neuralynx", "RawMCS", "Spike2", "WinEdr", "WinWcp")


def _whole_blocks(path: Path, folder: Path) -> Path:
    """An Intan file whose recorder was killed ends within a block, which neo refuses. Gives a copy without that."""
    from neo.rawio import intanrawio

    read_header: Any = intanrawio.read_rhd if path.suffix == ".rhd" else intanrawio.read_rhs
    _, _, block, header_bytes, *_ = read_header(path, "header-attached")
    size = path.stat().st_size
    if not (spare := (size - header_bytes) % np.dtype(block).itemsize):
        return path
    os.truncate(copy := shutil.copyfile(path, folder / path.name), size - spare)
    return copy


def _open(path: Path, scratch: Path) -> Any:
    export, raw = "Export it from its own program, as text or EDF.", "If it is headerless binary, give --raw."
    if program := _CLOSED.get(path.suffix.lower()):
        raise UserError(f"{path.name} is in the format of {program}, which cannot be read. {export}")
    advice = export if path.suffix.lower() in (".smr", ".smrx") else raw
    try:
        import neo.rawio
    except ImportError:
        raise UserError(
            f"{path.name} is in no built-in format. For a vendor's, install myostream's neo extra. {advice}"
        ) from None
    kinds: Any = neo.rawio.get_rawio(path, exclusive_rawio=False)
    cause = ""
    for kind in kinds or []:
        if kind.__name__ in ("RawBinarySignalRawIO", "ExampleRawIO"):  # they would accept anything
            continue
        try:
            whole = _whole_blocks(path, scratch) if path.suffix in (".rhd", ".rhs") and path.stem != "info" else path
            reader = kind(dirname=str(path.parent)) if "dir" in kind.rawmode else kind(filename=str(whole))
            reader.parse_header()
            if len(reader.header["signal_channels"]):
                return reader
        except Exception as error:  # each vendor's reader fails in its own way
            cause = f"neo cannot read it as {kind.__name__.removesuffix('RawIO')}: {complaint(error)}"
    if cause and path.suffix.lower() not in _ANY_BINARY:
        raise UserError(f"{path.name} is damaged, or of a later version. {cause}. {export}")
    raise UserError(f"{path.name} is in no format that is known. {advice}")


def _markers(reader: Any, segment: int, began_s: float) -> Iterator[Marker]:
    for k, channel in enumerate(reader.header["event_channels"]):
        stamps, _, labels = reader.get_event_timestamps(0, segment, k)
        times_s = reader.rescale_event_timestamp(stamps, "float64", k) - began_s
        for time_s, label in zip(times_s.tolist(), labels, strict=False):
            yield Marker(f"{channel['name']} {label}".strip(), max(0.0, time_s))


def read_table(path: Path, options: SourceOptions) -> Table:
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    reader = _open(path, Path(scratch.name))
    weakref.finalize(reader, scratch.cleanup)
    checked = type(reader).__name__.removesuffix("RawIO") in _CHECKED
    channels, streams = reader.header["signal_channels"], list(reader.header["signal_streams"]["id"])

    def column(entry: Any) -> Column:
        gain, mv = 1 / float(entry["gain"] or 1), millivolts(str(entry["units"]))
        return Column(
            str(entry["name"]),
            float(entry["sampling_rate"]),
            gain / mv if mv and checked else None,
            -float(entry["offset"]) * gain,
            scale=gain,
        )

    def read(columns: list[int]) -> Iterator[Chunk]:
        if len(set(channels["stream_id"][columns])) > 1:
            raise UserError(
                f"The chosen channels of {path.name} were not sampled together. Choose one with --channels."
            )
        first = channels[columns[0]]
        stream, position = streams.index(first["stream_id"]), 0
        began_s = reader.get_signal_t_start(0, 0, stream)
        for segment in range(reader.segment_count(0)):
            missing = (
                round((reader.get_signal_t_start(0, segment, stream) - began_s) * first["sampling_rate"]) - position
            )
            if missing > 1:
                position += missing
                yield Gap(missing, "the recording was paused")
            yield from _markers(reader, segment, began_s)
            size = reader.get_signal_size(0, segment, stream)
            for start in range(0, size, _ROWS):
                yield reader.get_analogsignal_chunk(
                    0, segment, start, min(size, start + _ROWS), stream, channel_ids=list(channels["id"][columns])
                )
            position += size

    started = reader.raw_annotations["blocks"][0].get("rec_datetime")
    started = started if isinstance(started, datetime) else None
    notes = (unchecked(path, "neo"),)
    if not (checked or options.unit):
        stated = f" If its values are in {channels[0]['units'] or 'a voltage'}, as neo says, give --unit."
        notes = (unchecked(path, "neo", "scale, pauses and events") + stated,)
    if any(Path(scratch.name).iterdir()):
        notes += (f"{path.name} ends within a block of samples, which is left out.",)
    return Table([column(entry) for entry in channels], read, notes=notes, started=started)
