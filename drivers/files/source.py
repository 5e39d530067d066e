"""Any supported file as a source: pick its reader, choose channels, and turn its values into counts."""

import importlib
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from threading import Event

import numpy as np

from ...dsp.settings import MIN_RATE_HZ
from ..source import (
    Channel,
    Piece,
    Source,
    SourceInfo,
    SourceOptions,
    UserError,
    millivolts,
    split_missing,
    with_gain,
    with_trigger,
)
from .choice import choose_columns, event_columns, with_events
from .table import CHUNK_BYTES, Column, Table

_BY_SUFFIX = {
    "wfdb": (".hea",),
    "sound": (".wav", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".caf"),
    "edf": (".edf", ".bdf"),
    "arrays": (".npy", ".npz", ".mat"),
    "text": (".csv", ".tsv", ".txt", ".asc", ".lvm"),
    "libraries": (".acq", ".c3d", ".xlsx"),
    "brainvision": (".vhdr",),
    "openephys": (".continuous", ".oebin"),
}
_BY_MAGIC = {
    "sound": (b"RIFF", b"RF64", b"BW64", b"fLaC"),
    "edf": (b"0       ", b"\xffBIOSEMI"),
    "arrays": (b"\x93NUMPY", b"MATLAB"),
    "hdf5": (b"\x89HDF",),
}
_SENTINEL = 1e15  # instruments write such values for a missing sample
_HEADROOM = 500  # times the largest of the first values that counts must be able to hold


def _reader_for(path: Path, options: SourceOptions) -> tuple[str, Path]:
    from .card import is_card_dump
    from .openephys import find_recording

    if path.is_dir():
        held = None if (path / "signal").is_dir() else find_recording(path)
        return ("openephys", held) if held else ("capture", path)
    if not path.exists() and (header := Path(f"{path}.hea")).exists():
        path = header
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if not head:
        raise UserError(f"{path.name} is empty.")
    if options.raw:
        return "raw", path
    if path.suffix.lower() == ".dat" and path.with_suffix(".hea").exists():
        return "wfdb", path.with_suffix(".hea")
    if path.suffix.lower() in (".eeg", ".vmrk", ".dat") and path.with_suffix(".vhdr").exists():
        return "brainvision", path.with_suffix(".vhdr")
    named = [name for name, suffixes in _BY_SUFFIX.items() if path.suffix.lower() in suffixes]
    named += [name for name, magics in _BY_MAGIC.items() if head.startswith(magics)]
    if named or is_card_dump(head):
        return (named or ["card"])[0], path
    printable = head.startswith((b"\xff\xfe", b"\xfe\xff")) or all(byte >= 9 for byte in head[:4096])
    return "text" if printable else "vendors", path


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        reader, path = _reader_for(path, options)
        return importlib.import_module(f".{reader}", __package__).read_table(path, options)
    except FileNotFoundError as error:
        raise UserError(
            f"{error.filename} does not exist. A source is a file, serial:, audio:, lsl: or sim:."
        ) from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror or error}.") from None


def fingerprint(path: Path) -> str:
    """Of a file's size and its two ends, and those of its signal file. A capture, which may grow, has none."""
    parts = []
    for each in (path, *(path.with_suffix(s) for s in (".dat", ".eeg") if path.suffix in (".hea", ".vhdr"))):
        if each.is_file():
            with each.open("rb") as file:
                head, size = file.read(CHUNK_BYTES), each.stat().st_size
                file.seek(max(0, size - CHUNK_BYTES))
                parts.append(f"{size}:{zlib.crc32(head + file.read()):08x}")
    return " ".join(parts)


class FileSource(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._path = path
        self._table = table = read_table(path, options)
        # Say first what no choice of channel can mend.
        fastest = options.rate_hz or max(column.rate_hz or math.inf for column in table.columns)
        if fastest < MIN_RATE_HZ:
            raise UserError(
                f"{path.name} is sampled at {fastest:g} Hz, too low a rate for motor units: they need 1000 Hz on the "
                "skin, and 2000 Hz under a needle. If that is not its rate, give --rate."
            )
        chosen, names = choose_columns(path, table, options.channels), [c.alias or c.name for c in table.columns]
        self._columns = with_trigger(path.name, names, chosen, options.trigger)
        columns = [table.columns[k] for k in self._columns]
        if (doubt := next((c.rate_doubt for c in columns if c.rate_doubt), None)) and not options.rate_hz:
            raise UserError(f"The sampling rate of {path.name} is not clear: {doubt}. Give it with --rate.")
        if len({column.rate_hz for column in columns}) > 1:
            rates = " and ".join(f"{c.name} at {c.rate_hz or math.nan:g} Hz" for c in columns)
            raise UserError(f"The channels of {path.name} differ in rate: {rates}. Choose one with --channels.")
        rate_hz = options.rate_hz or columns[0].rate_hz
        if rate_hz is None:
            raise UserError(f"{path.name} has no time column and states no sampling rate. Give it with --rate.")
        if options.unit and millivolts(options.unit) is None:
            raise UserError(f"--unit is V, mV, uV or nV, not {options.unit!r}.")
        self._scales = self._choose_scales()
        channels = tuple(
            self._channel(c, scale, options.unit) for c, scale in zip(columns, self._scales.tolist(), strict=True)
        )
        if options.trigger:  # whatever it is in, it must not cost the signal its calibration
            channels = (channels[0], replace(channels[1], calibrated=channels[0].calibrated))
        notes = table.notes
        if columns[0].rate_hz and abs(rate_hz / columns[0].rate_hz - 1) > 1e-4:
            notes += (
                f"{path.name} states {columns[0].rate_hz:g} Hz, but is read as {rate_hz:g} Hz because of --rate.",
            )
        if any(c.per_mv and not math.isclose(c.per_mv, self._per_mv(c, options.unit) or 0) for c in columns):
            notes += (f"{path.name} states another unit, but is read as {options.unit} because of --unit.",)
        info = SourceInfo(str(path), float(rate_hz), channels, table.electrode, columns[0].length, notes)
        info = with_gain(info, options.gain)
        unit_from = "--gain" if options.gain else "--unit" if options.unit else "the file"
        reading = (
            f"{' and '.join(channel.name for channel in channels)}{table.part and f' of {table.part}'}; "
            f"{rate_hz:g} Hz from {'--rate' if options.rate_hz else columns[0].rate_from}; "
            + (f"calibrated by {unit_from}" if info.calibrated else "not calibrated, as no voltage unit is stated")
        )
        self._info = replace(info, reading=reading, started=table.started)

    @staticmethod
    def _per_mv(column: Column, unit: str | None) -> float | None:
        return column.scale / mv if unit and (mv := millivolts(unit)) else column.per_mv

    def _channel(self, column: Column, scale: float, unit: str | None) -> Channel:
        per_mv = self._per_mv(column, unit)
        return Channel(
            column.alias or column.name,
            scale * (per_mv or column.scale),
            round(column.zero * scale),
            per_mv is not None,
        )

    def _choose_scales(self) -> np.ndarray:
        """Whole numbers are counts already. Others are stored to a power of ten, as fine as leaves headroom.

        The first values set it, unless the rest of the file would not fit: a start can be quiet, or at a rail.
        """
        first, usual, whole, seen = np.zeros(len(self._columns)), np.zeros(len(self._columns)), True, 0
        for chunk in self._table.read(self._columns):
            if isinstance(chunk, np.ndarray) and len(chunk):
                if chunk.dtype.kind in "iu" and chunk.dtype.itemsize <= 4 and chunk.dtype != np.uint32 and whole:
                    return np.ones(len(self._columns))
                sizes = np.abs(chunk, dtype=float)
                if not len(sizes := sizes[(sizes < _SENTINEL).all(axis=1)]):
                    continue
                if seen <= 200_000 or not first.any():
                    first = np.maximum(first, sizes.max(axis=0))
                usual = np.maximum(usual, np.quantile(sizes, 0.999, axis=0, method="lower"))
                whole, seen = whole and bool((sizes == np.round(sizes)).all()), seen + len(sizes)
        if not seen:
            raise UserError(f"{self._path.name} holds no samples.")
        if whole and max(first.max(), usual.max()) < 2**31 - 1:
            return np.ones(len(self._columns))
        largest = np.where((usual > _HEADROOM / 10 * first) | (first == 0), usual, first)
        return 10 ** np.floor(np.log10(2**31 / _HEADROOM / np.where(largest > 0, largest, largest.max() or 1)))

    def describe(self, stop: Event) -> SourceInfo:
        return self._info

    def pieces(self, stop: Event) -> Iterator[Piece]:
        marking = event_columns(self._table, self._columns)
        names = [self._table.columns[k].alias or self._table.columns[k].name for k in marking]
        try:
            for chunk in with_events(self._table.read(self._columns + marking), names):
                if stop.is_set():
                    return
                if not isinstance(chunk, np.ndarray):
                    yield chunk
                elif chunk.dtype.kind in "iu" and chunk.dtype.itemsize <= 2:
                    yield chunk.astype(np.int32)
                else:
                    values = chunk * self._scales
                    values[np.abs(values) > 2**31 - 1] = np.nan
                    yield from split_missing(values, "values were missing or out of range")
        except OSError as error:
            raise UserError(f"Cannot read {self._path}: {error.strerror or error}.") from None
