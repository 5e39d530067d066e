"""Any supported file as a source: pick its reader, choose channels, and turn its values into counts."""

import importlib
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from threading import Event

import numpy as np

from ...dsp.settings import MIN_RATE_HZ
from ...errors import UserError
from ..dropouts import LIVE_PATIENCE_S, without_dropouts
from ..selection import Choice, with_gain
from ..source import (
    Channel,
    Piece,
    Source,
    SourceInfo,
    SourceOptions,
    millivolts,
    split_missing,
)
from .auxiliary import Auxiliary
from .choice import choose_columns, event_columns, with_events
from .repeats import AS_STORED, without_repeats
from .survey import survey
from .table import CHUNK_BYTES, Column, Table

_BY_SUFFIX = {
    "wfdb": (".hea",),
    "sound": (".wav", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".caf"),
    "edf": (".edf", ".bdf"),
    "arrays": (".npy", ".npz", ".mat"),
    "text": (".csv", ".tsv", ".txt", ".asc", ".lvm"),
    "libraries": (".acq", ".c3d", ".xlsx", ".xdf"),
    "brainvision": (".vhdr",),
    "openephys": (".continuous", ".oebin"),
}
_BY_MAGIC = {
    "sound": (b"RIFF", b"RF64", b"BW64", b"fLaC"),
    "edf": (b"0       ", b"\xffBIOSEMI"),
    "arrays": (b"\x93NUMPY", b"MATLAB"),
    "hdf5": (b"\x89HDF",),
}
_LARGEST_MV = 100.0  # peak to peak. A compound potential reaches a third of it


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
            f"{error.filename} does not exist. A source is a file, or one of `myostream devices`."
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


def _per_mv(column: Column, unit: str | None) -> float | None:
    return column.scale / mv if unit and (mv := millivolts(unit)) else column.per_mv


def _stated_rate(path: Path, columns: list[Column], options: SourceOptions) -> float:
    if (doubt := next((c.rate_doubt for c in columns if c.rate_doubt), None)) and not options.rate_hz:
        raise UserError(f"The sampling rate of {path.name} is not clear: {doubt}. Give it with --rate.")
    _check_one_rate(path, columns, [column.rate_hz for column in columns])
    rate_hz = options.rate_hz or columns[0].rate_hz
    if rate_hz is None:
        raise UserError(f"{path.name} has no time column and states no sampling rate. Give it with --rate.")
    return float(rate_hz)


def _check_one_rate(path: Path, columns: list[Column], rates_hz: list[float | None]) -> None:
    if len(set(rates_hz)) > 1:
        rates = " and ".join(f"{c.name} at {hz or math.nan:g} Hz" for c, hz in zip(columns, rates_hz, strict=True))
        raise UserError(f"The channels of {path.name} differ in rate: {rates}. Choose one with --channels.")


def _check_units(path: Path, columns: list[Column], options: SourceOptions) -> None:
    if options.unit and millivolts(options.unit) is None:
        raise UserError(f"--unit is V, mV, uV or nV, not {options.unit!r}.")
    for column in columns if not (options.unit or options.gain or options.stored) else ():
        if column.unreadable_unit:
            raise UserError(
                f"The unit of {column.name} in {path.name} is unreadable: {column.unreadable_unit!r}. "
                "Give it with --unit, as in --unit uV."
            )


def _overruled(path: Path, columns: list[Column], options: SourceOptions) -> Iterator[str]:
    stated_hz = columns[0].rate_hz
    if stated_hz and options.rate_hz and abs(options.rate_hz / stated_hz - 1) > 1e-4:
        yield f"{path.name} states {stated_hz:g} Hz, but is read as {options.rate_hz:g} Hz because of --rate."
    if any(c.per_mv and not math.isclose(c.per_mv, _per_mv(c, options.unit) or 0) for c in columns):
        yield f"{path.name} states another unit, but is read as {options.unit} because of --unit."


def _channel(column: Column, scale: float, unit: str | None, believed: bool) -> Channel:
    """`scale` is the counts in one of the file's values. If its voltage is not `believed`, they stay as stored."""
    name, zero, per_mv = column.alias or column.name, round(column.zero * scale), _per_mv(column, unit)
    if per_mv is None:
        return Channel(name, scale * column.scale, zero)
    return Channel(name, scale * per_mv, zero, True) if believed else Channel(name, scale, zero)


def _auxiliary_channel(column: Column, choice: Choice, scale: float, unit: str | None, believed: bool) -> Channel:
    """One that may be more EMG is taken as the EMG is. A force, and whatever is no voltage, keeps its own unit."""
    if choice.role == "aux" and (column.per_mv or not column.unit):
        return _channel(column, scale, unit, believed)
    if column.per_mv and not column.unit:
        return _channel(column, scale, None, True)
    return Channel(column.alias or column.name, scale * column.scale, round(column.zero * scale), unit=column.unit)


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
        choices = choose_columns(path, table, options)
        self.columns = [choice.column for choice in choices]
        self._columns = [choice.column for choice in choices if choice.role == "emg"]
        columns = [table.columns[k] for k in self._columns]
        signals = columns[: 1 if options.trigger else None]
        rows_hz = _stated_rate(path, columns, options)
        _check_units(path, signals, options)
        found = survey(path, table, self._columns, rows_hz)
        self._scales, notes = found.scales, [*table.notes, *_overruled(path, columns, options)]

        # A capture is read as it was analysed live. A trigger's pulse could fall between the slower samples.
        self._is_capture = (path / "signal").is_dir()
        as_stored = self._is_capture or options.trigger or (options.stored and options.stored.rate_hz == rows_hz)
        shares = [AS_STORED] * len(columns) if as_stored else found.shares
        _check_one_rate(path, columns, [rows_hz * share for share in shares])
        self._share: Fraction = shares[0]
        rate_hz, length = rows_hz * self._share, columns[0].length if self._share == AS_STORED else None
        if self._share != AS_STORED:
            notes.append(f"{path.name} repeats samples to fill its {rows_hz:g} Hz. It is read at {rate_hz:g} Hz.")

        swings = zip(signals, found.swings.tolist(), strict=False)
        swing_mv = max(swing / abs(_per_mv(column, options.unit) or math.inf) for column, swing in swings)
        amplified = swing_mv > _LARGEST_MV and not options.gain
        if amplified:
            notes.append(
                f"{path.name} holds potentials of {swing_mv / 1000:.2g} V, which no muscle gives. It is taken for an "
                "amplifier's output, and is not calibrated. Give --gain, as its values for 1 mV at the electrode."
            )
        believed = not (amplified or options.gain)
        scales = zip(columns, self._scales.tolist(), strict=True)
        channels = tuple(_channel(column, scale, options.unit, believed) for column, scale in scales)
        if options.trigger:  # whatever it is in, it must not cost the signal its calibration
            channels = (channels[0], replace(channels[1], calibrated=channels[0].calibrated))
        others = choices[len(channels) :]
        stretch = rows_hz / (columns[0].rate_hz or rows_hz)
        self._auxiliary = Auxiliary(path, table, [choice.column for choice in others], rate_hz, stretch)
        for choice, scale in zip(others, self._auxiliary.scales, strict=True):
            channels += (_auxiliary_channel(table.columns[choice.column], choice, scale, options.unit, believed),)
        channels = tuple(choice.applied_to(channel) for choice, channel in zip(choices, channels, strict=True))
        info = with_gain(SourceInfo(str(path), rate_hz, channels, table.electrode, length, tuple(notes)), options.gain)

        unit_from = "--gain" if options.gain else "--unit" if options.unit else "the file"
        rate_from = "--rate" if options.rate_hz else columns[0].rate_from
        why_not = "it is an amplifier's output" if amplified else "no voltage unit is stated"
        reading = (
            f"{info.naming}{table.part and f' of {table.part}'}; "
            f"{rate_hz:g} Hz from {rate_from if self._share == AS_STORED else 'its repeated samples'}; "
            + (f"calibrated by {unit_from}" if info.calibrated else f"not calibrated, as {why_not}")
        )
        self._info = replace(info, reading=reading, started=columns[0].started or table.started)

    def describe(self, stop: Event) -> SourceInfo:
        return self._info

    def pieces(self, stop: Event) -> Iterator[Piece]:
        longest = LIVE_PATIENCE_S * self._info.rate_hz if self._is_capture else math.inf
        emg = self._info.channels[: len(self._columns)]
        return self._auxiliary.beside(without_dropouts(self._counts(stop), emg, longest))

    def _counts(self, stop: Event) -> Iterator[Piece]:
        marking = event_columns(self._table, self._columns)
        names = [self._table.columns[k].alias or self._table.columns[k].name for k in marking]
        try:
            chunks = with_events(self._table.read(self._columns + marking), names)
            for chunk in chunks if self._share == AS_STORED else without_repeats(self._path, chunks, self._share):
                if stop.is_set():
                    return
                if not isinstance(chunk, np.ndarray):
                    yield chunk
                elif chunk.dtype.kind in "iu" and chunk.dtype.itemsize <= 2:
                    yield chunk.astype(np.int32)
                else:
                    values = chunk * self._scales
                    values[(values > 2**31 - 1) | (values < -(2**31))] = np.nan
                    yield from split_missing(values, "values were missing or out of range")
        except OSError as error:
            raise UserError(f"Cannot read {self._path}: {error.strerror or error}.") from None
