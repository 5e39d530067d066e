"""NumPy and MATLAB files: long arrays are channels, and the variables beside them give rate, unit and names."""

import re
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..source import SourceOptions, UserError, millivolts
from .clock import Clock, find_clock, keeps_count, with_jumps
from .evidence import IMPLIED, SECONDS, Claim, names_a_rate, names_an_interval, settle
from .table import Chunk, Column, Table, check_channels

_TIME = re.compile(r"(?:t|times?|timestamps?)(?:_?(s|ms|us))?", re.IGNORECASE)
_ROWS = 1 << 16
_LOADED_BYTES = 64 << 20
_SHORTEST = 100  # a shorter vector is not a signal


class _Vector(NamedTuple):
    array: Any
    k: int = 0  # which of a matrix's

    def __call__(self, start: int, end: int) -> np.ndarray:
        if self.array.ndim == 1:
            return self.array[start:end]
        tall = self.array.shape[0] >= self.array.shape[1]
        return self.array[start:end, self.k] if tall else self.array[self.k, start:end]


class _Signal(NamedTuple):
    column: Column
    values: _Vector
    times: tuple[_Vector, Clock] | None = None


def _groups(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """The file's own arrays, then each struct's."""
    named = {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}
    arrays = {name: np.asarray(value) if np.isscalar(value) else value for name, value in named.items()}
    yield prefix, {name: value for name, value in arrays.items() if hasattr(value, "dtype") and value.ndim <= 2}
    for name, value in named.items():
        if isinstance(value, Mapping) and prefix.count(".") < 4:
            yield from _groups(value, f"{prefix}{name}.")


def _words(group: Mapping[str, Any], *names: str) -> list[str]:
    for name, value in group.items():
        if name.lower() in names and value.dtype.kind in "UO":
            return [str(word).strip() for word in np.ravel(value)]
        if name.lower() in names and getattr(value, "attrs", {}).get("MATLAB_class") == b"char":
            return ["".join(map(chr, row)).strip() for row in np.asarray(value).T]
    return []


def _claims(prefix: str, group: Mapping[str, Any]) -> Iterator[Claim]:
    for name, value in group.items():
        if value.size == 1 and value.dtype.kind in "iuf" and (number := float(np.asarray(value).item())):
            where, said = f"its variable `{prefix}{name}`", [*_words(group, f"{name}_units"), name.rpartition("_")[2]]
            if (strength := names_a_rate(name)) is not None:
                yield Claim(number * (1000 if name.lower().endswith("khz") else 1), where, strength)
            elif (strength := names_an_interval(name)) is not None:
                yield Claim(round(1 / (number * SECONDS.get(said[0], 1.0)), 6), where, strength)


def _labchart(path: Path, group: Mapping[str, Any]) -> Iterator[_Signal]:
    """One vector holds every block of every channel, end to end."""
    titles, units, data = _words(group, "titles"), _words(group, "unittext"), np.ravel(group["data"])
    if "scaleunits" in group:
        raise UserError(f"{path.name} is LabChart's 16-bit export. Export it as 32-bit floating point.")
    starts = np.reshape(group["datastart"], (len(titles), -1))
    if "unittextmap" not in group and len(units) > 1:
        units = []
    ends, rates, kinds = (
        np.reshape(group.get(key, np.ones(starts.size)), starts.shape)
        for key in ("dataend", "samplerate", "unittextmap")
    )
    for k, block in np.argwhere(starts > 0).tolist():
        mv = millivolts(units[int(kinds[k, block]) - 1]) if units else None
        values = data[int(starts[k, block]) - 1 : int(ends[k, block])]
        name = titles[k] + f" block {block + 1}" * (starts.shape[1] > 1)
        yield _Signal(Column(name, float(rates[k, block]), 1 / mv if mv else None, length=len(values)), _Vector(values))


def _signals(path: Path, variables: Mapping[str, Any]) -> Iterator[_Signal]:
    groups = dict(_groups(variables))
    if {"data", "datastart", "dataend", "samplerate", "titles"} <= set(groups[""]):
        yield from _labchart(path, groups[""])
        return
    long = [
        (prefix, name, value)
        for prefix, group in groups.items()
        for name, value in group.items()
        if value.dtype.kind in "iuf" and value.ndim and max(value.shape) >= _SHORTEST
    ]
    holders = {prefix for prefix, _, _ in long}
    for prefix, name, array in long:
        if _TIME.fullmatch(name):
            continue
        group, length, count = groups[prefix], max(array.shape), min(array.shape) if array.ndim == 2 else 1
        check_channels(path, count)
        # What stands beside an array is about it. Failing that, a struct that holds only settings may be.
        claims = list(_claims(prefix, group)) or [
            claim
            for other in groups
            if other not in holders or prefix.startswith(other)
            for claim in _claims(other, groups[other])
            if claim.strength > IMPLIED or "filt" not in other.lower()
        ]
        vectors = [_Vector(array, k) for k in range(count)]
        spare = [count > 1 and keeps_count(np.asarray(vector(0, _ROWS), float)) for vector in vectors]
        keepers = [
            (_Vector(value), f"its variable `{other}{key}`", SECONDS.get((found[1] or "").lower()))
            for other, key, value in long
            if (found := _TIME.fullmatch(key)) and value.size == length and prefix.startswith(other)
        ][-1:] + [(vectors[0], "its first column", None)] * spare[0]
        times = None
        for vector, where, seconds in keepers[:1]:
            if clock := find_clock(np.asarray(vector(0, _ROWS), float)):
                times = (vector, clock)
                claims += [clock.claim(seconds, where)] * (abs(clock.step - 1) > 1e-9 or seconds is not None)
        labels, units = _words(group, "labels", "title"), _words(group, "units", "unit")
        for k, vector in enumerate(vectors):
            mv = millivolts(units[k % len(units)]) if len(units) in (1, count) else None
            plain = f"{prefix}{name} {k + 1}".strip() if count > 1 or not name else prefix + name
            alone = sum(other == prefix and not _TIME.fullmatch(key) for other, key, _ in long) == 1
            about = {"per_mv": 1 / mv if mv else None, "length": None if times else length, "spare": spare[k]}
            column = Column.at_rate(settle(claims), plain, **about)
            yield _Signal(replace(column, alias=labels[k]) if alone and len(labels) == count else column, vector, times)


def _unpacked(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """A large array goes to a temporary file, and is mapped from there."""
    if entry.file_size > shutil.disk_usage(tempfile.gettempdir()).free / 2:
        raise UserError(
            f"{path.name} unpacks to {entry.file_size / 1e9:.0f} GB, too much for the temporary folder. "
            "Save its signal as .npy, which is streamed."
        )
    with archive.open(entry) as packed, tempfile.TemporaryFile() as file:
        old = np.lib.format.read_magic(packed) == (1, 0)
        shape, by_column, kind = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            packed
        )
        shutil.copyfileobj(packed, file)
        file.flush()
        if kind.hasobject:
            raise ValueError("it holds Python objects")
        return np.memmap(file, kind, "r", shape=shape, order="F" if by_column else "C")


def _load(path: Path) -> Mapping[str, Any]:
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"\x93NUMPY"):
        return {"": np.load(path, mmap_mode="r")}
    if head.startswith(b"PK"):
        with np.load(path) as archive:
            large = {entry.filename[:-4]: entry for entry in archive.zip.infolist() if entry.file_size > _LOADED_BYTES}
            return {
                name: _unpacked(path, archive.zip, large[name]) if name in large else archive[name] for name in archive
            }
    if head.startswith(b"MATLAB 7.3"):
        try:
            import h5py
        except ImportError:
            raise UserError(f"{path.name} is a MATLAB 7.3 file. Install myostream's matlab extra.") from None
        return h5py.File(path, "r")
    from scipy.io import loadmat, matlab

    try:
        return loadmat(path, simplify_cells=True)
    except (matlab.MatReadError, IndexError, TypeError) as error:
        raise ValueError(error) from None


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        signals = list(_signals(path, _load(path)))
    except MemoryError:
        raise UserError(
            f"{path.name} is too large to load whole. Save its signal as .npy, which is streamed."
        ) from None
    except (
        ValueError,
        EOFError,
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        SyntaxError,
        tokenize.TokenError,
        TypeError,
        IndexError,
    ) as error:
        raise UserError(f"{path.name} is cut off, or is not a file of plain numeric arrays ({error}).") from None
    if not signals:
        raise UserError(f"{path.name} holds no numeric array of one or two dimensions that could be a signal.")

    def read(columns: list[int]) -> Iterator[Chunk]:
        first, vectors = signals[columns[0]], [signals[k].values for k in columns]
        if len(lengths := {max(vector.array.shape) for vector in vectors}) > 1:
            raise UserError(f"The chosen arrays of {path.name} differ in length. Choose one with --channels.")
        vectors += [first.times[0]] if first.times else []
        chunks = (np.column_stack([v(at, at + _ROWS) for v in vectors]) for at in range(0, lengths.pop(), _ROWS))
        if first.times is None:
            return chunks
        rate_hz = options.rate_hz or first.column.rate_hz or 1.0
        return with_jumps(path, (chunk.astype(float) for chunk in chunks), first.times[1], rate_hz)

    blocks = any(re.search(r" block \d+$", signal.column.name) for signal in signals)
    return Table([signal.column for signal in signals], read, simultaneous=not blocks)
