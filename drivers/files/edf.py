"""EDF and BDF, also discontinuous or still being written, which the usual libraries refuse."""

import itertools
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..source import Gap, Marker, SourceOptions, millivolts
from .choice import role_of
from .table import CHUNK_BYTES, Chunk, Column, Table, check_channels, cut_off, decode_samples, voltage

SIGNAL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_MAX_RECORD_BYTES = 256 << 20
_TRIGGER_BITS = 0xFFFF  # of BioSemi's Status. The rest tell of the amplifier


def _text(field: bytes) -> str:
    """The standard asks for ASCII and spaces. Writers also use NULs, UTF-8 and Latin-1."""
    field = field.replace(b"\0", b" ").strip()
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("latin-1")


def _started(head: bytes) -> datetime | None:
    if head[88:100] == b"Startdate X ":  # withheld
        return None
    try:
        day, month, year, *clock = map(int, re.findall(rb"\d\d", head[168:184]))
        return datetime(year + (1900 if year >= 85 else 2000), month, day, clock[0], clock[1], clock[2])
    except (ValueError, IndexError):
        return None


def _markers(lists: bytes, first_s: float) -> Iterator[Marker]:
    """Discharges, which our own export writes, are results and not markers."""
    for onset, texts in re.findall(rb"([-+]\d+\.?\d*)(?:\x15[\d.]*)?\x14([^\0]*)", lists):
        for text in map(_text, texts.split(b"\x14")):
            if text and not re.fullmatch(r"MU \d+", text):
                yield Marker(text.removeprefix("marker "), max(0.0, float(onset) - first_s))


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        with path.open("rb") as file:
            head = file.read(256).replace(b"\0", b" ")
            stated, duration_s, count = int(head[236:244]), float(head[244:252]), int(head[252:256])
            check_channels(path, count)
            fields = [[_text(file.read(width)) for _ in range(count)] for width in SIGNAL_FIELD_WIDTHS]
        labels, _, units = fields[:3]
        low, high, digital_low, digital_high = (np.array([float(v.replace(",", ".")) for v in f]) for f in fields[3:7])
        samples = [int(value) for value in fields[8]]
        if duration_s <= 0 or min(samples) < 1:
            raise ValueError
    except ValueError:
        raise UserError(f"{path.name} is not an EDF or BDF recording, or its header is cut off.") from None
    kind = "<i3" if head[0] == 0xFF else "<i2"
    edges = [0, *itertools.accumulate(n * int(kind[2]) for n in samples)]
    record_bytes, start = edges[-1], 256 * (count + 1)
    if record_bytes > _MAX_RECORD_BYTES:
        raise UserError(f"{path.name} has data records of {record_bytes} bytes; the limit is {_MAX_RECORD_BYTES}.")
    records = max(0, path.stat().st_size - start) // record_bytes
    if records < stated:
        raise cut_off(path, records, stated, "data records")
    clocks = [k for k, label in enumerate(labels) if label.endswith("DF Annotations")]
    signals = [k for k in range(count) if k not in clocks]
    check_channels(path, len(signals))
    clock = clocks[0] if clocks and head[193:197] == b"DF+D" else None

    def is_status(k: int) -> bool:
        return kind == "<i3" and labels[k] == "Status"

    def column(k: int) -> Column:
        gain = float((digital_high[k] - digital_low[k]) / (high[k] - low[k])) if high[k] != low[k] else 0.0
        mv = millivolts(units[k])
        zero = float(digital_low[k] - low[k] * gain) if gain else 0.0
        length = None if clock is not None else records * samples[k]
        per_mv = gain / mv if mv and gain else None
        spare = role_of(labels[k], bool(mv))["spare"] or is_status(k)
        about: dict[str, Any] = {"spare": spare, "events": is_status(k)} | voltage(units[k]) | {"per_mv": per_mv}
        return Column(labels[k], samples[k] / duration_s, zero=zero, length=length, scale=gain or 1, **about)

    def samples_of(data: np.ndarray, k: int) -> np.ndarray:
        values = decode_samples(data[:, edges[k] : edges[k + 1]].tobytes(), kind)
        return values & _TRIGGER_BITS if is_status(k) else values

    def read(columns: list[int]) -> Iterator[Chunk]:
        chosen = [signals[k] for k in columns]
        step, position, first_s = 1 if clock is not None else max(1, CHUNK_BYTES // record_bytes), 0, None
        with path.open("rb") as file:
            file.seek(start)
            for done in range(0, records, step):
                data = np.frombuffer(file.read(min(step, records - done) * record_bytes), np.uint8).reshape(
                    -1, record_bytes
                )
                if clock is not None:
                    onset = re.match(rb"[-+]\d+\.?\d*", data[0, edges[clock] : edges[clock + 1]].tobytes())
                    if not onset:
                        raise UserError(f"Data record {done + 1} of {path.name} does not say when it starts.")
                    first_s = float(onset[0]) if first_s is None else first_s
                    missing = round((float(onset[0]) - first_s) / duration_s * samples[chosen[0]]) - position
                    if missing < -1:
                        raise UserError(f"Data record {done + 1} of {path.name} starts before the last one ends.")
                    if missing > 1:
                        position += missing
                        yield Gap(missing, "the file is discontinuous")
                lists = b"\0".join(data[:, edges[k] : edges[k + 1]].tobytes() for k in clocks)
                if first_s is None:
                    first_s = float(found[0]) if (found := re.match(rb"[-+]\d+\.?\d*", lists)) else 0.0
                yield from _markers(lists, first_s)
                position += len(data) * samples[chosen[0]]
                yield np.column_stack([samples_of(data, k) for k in chosen])

    notes = (f"{path.name} was not closed, or is still growing. Its {records} whole records are read.",) * (
        records != stated
    )
    return Table([column(k) for k in signals], read, notes=notes, started=_started(head))
