"""Any supported file as a source: pick its reader, choose channels, and turn its values into counts."""

import importlib
import itertools
import math
from collections.abc import Iterator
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
    choose_channels,
    millivolts,
    split_missing,
    with_gain,
)
from .table import Column, Table

_BY_SUFFIX = {
    "wfdb": (".hea",),
    "wav": (".wav", ".rf64"),
    "edf": (".edf", ".bdf"),
    "arrays": (".npy", ".npz", ".mat"),
    "text": (".csv", ".tsv", ".txt", ".asc"),
}
_BY_MAGIC = {
    "wav": (b"RIFF", b"RF64", b"BW64"),
    "edf": (b"0       ", b"\xffBIOSEMI"),
    "arrays": (b"\x93NUMPY", b"MATLAB"),
}
_HEADROOM = 500  # times the largest of the first values that counts must be able to hold


def _reader_for(path: Path, options: SourceOptions) -> tuple[str, Path]:
    from .card import is_card_dump

    if path.is_dir():
        return ("capture", path)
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


class FileSource(Source):
    def __init__(self, path: Path, options: SourceOptions) -> None:
        self._path = path
        self._table = table = read_table(path, options)
        # Say first what no choice of channel can mend.
        fastest = options.rate_hz or max(column.rate_hz or math.inf for column in table.columns)
        if fastest < MIN_RATE_HZ:
            raise UserError(
                f"{path.name} is sampled at {fastest:g} Hz, too low a rate for motor units: they need 2000 Hz."
            )
        self._columns = choose_channels(path.name, [column.name for column in table.columns], options.channels)
        columns = [table.columns[k] for k in self._columns]
        if len({column.rate_hz for column in columns}) > 1:
            raise UserError(f"The chosen channels of {path.name} differ in rate. Choose one with --channels.")
        rate_hz = options.rate_hz or columns[0].rate_hz
        if rate_hz is None:
            raise UserError(f"{path.name} has no time column and states no sampling rate. Give it with --rate.")
        if options.unit and millivolts(options.unit) is None:
            raise UserError(f"--unit is V, mV, uV or nV, not {options.unit!r}.")
        self._scales = self._choose_scales()
        channels = tuple(
            self._channel(c, scale, options.unit) for c, scale in zip(columns, self._scales.tolist(), strict=True)
        )
        notes = table.notes
        if columns[0].rate_hz and abs(rate_hz / columns[0].rate_hz - 1) > 1e-4:
            notes += (
                f"{path.name} states {columns[0].rate_hz:g} Hz, but is read as {rate_hz:g} Hz because of --rate.",
            )
        info = SourceInfo(str(path), float(rate_hz), channels, table.electrode, columns[0].length, notes)
        self._info = with_gain(info, options.gain)

    @staticmethod
    def _channel(column: Column, scale: float, unit: str | None) -> Channel:
        mv = millivolts(unit) if unit and column.per_mv is None else None
        per_mv = column.scale / mv if mv else column.per_mv
        return Channel(column.name, scale * (per_mv or column.scale), round(column.zero * scale), per_mv is not None)

    def _choose_scales(self) -> np.ndarray:
        """Whole numbers are counts already. Others are stored to a power of ten, as fine as leaves headroom."""
        largest, whole, seen = np.zeros(len(self._columns)), True, 0
        for chunk in itertools.islice(self._table.read(self._columns), 2000):
            if isinstance(chunk, np.ndarray) and len(chunk):
                if chunk.dtype.kind in "iu" and chunk.dtype.itemsize <= 4 and chunk.dtype != np.uint32:
                    return np.ones(len(self._columns))
                finite = chunk[np.isfinite(chunk).all(axis=1)]
                largest = np.maximum(largest, np.abs(finite).max(axis=0, initial=0))
                whole, seen = whole and bool((finite == np.round(finite)).all()), seen + len(finite)
                if seen > 200_000 and largest.any():
                    break
        if not seen:
            raise UserError(f"{self._path.name} holds no samples.")
        if whole and largest.max() < 2**31 - 1:
            return np.ones(len(self._columns))
        return 10 ** np.floor(np.log10(2**31 / _HEADROOM / np.where(largest > 0, largest, largest.max())))

    def describe(self, stop: Event) -> SourceInfo:
        return self._info

    def pieces(self, stop: Event) -> Iterator[Piece]:
        try:
            for chunk in self._table.read(self._columns):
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
