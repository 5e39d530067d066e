"""NumPy and MATLAB files."""

import math
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import UserError
from ..source import SourceOptions
from .hdf5 import open_hdf5, variables_of
from .layouts import CED_SIGNAL, LABCHART, ced_signal, labchart
from .table import Table, check_unpacked, complaint
from .variables import Group, Signal, find_signals, groups_of, table_of

_LOADED_BYTES = 64 << 20
_DAMAGE = (ValueError, EOFError, OSError, zipfile.BadZipFile, zlib.error, SyntaxError, tokenize.TokenError)


def _read_header(packed: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """An array's shape, whether it is stored by columns, and its type."""
    old = np.lib.format.read_magic(packed) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(packed)


def _claimed_bytes(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> int:
    with archive.open(entry) as packed:
        shape, _, kind = _read_header(packed) if entry.filename.endswith(".npy") else ((), False, np.dtype("u1"))
    return max(entry.file_size, math.prod(shape) * kind.itemsize)


def _unpacked(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """A large array goes to a temporary file, and is mapped from there."""
    if entry.file_size > shutil.disk_usage(tempfile.gettempdir()).free / 2:
        raise UserError(
            f"{path.name} unpacks to {entry.file_size / 1e9:.0f} GB, too much for the temporary folder. "
            "Save its signal as .npy, which is streamed."
        )
    with archive.open(entry) as packed, tempfile.TemporaryFile() as file:
        shape, by_column, kind = _read_header(packed)
        shutil.copyfileobj(packed, file)
        file.flush()
        if kind.hasobject:
            raise ValueError("it holds Python objects")
        return np.memmap(file, kind, "r", shape=shape, order="F" if by_column else "C")


def _load(path: Path) -> Group:
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"\x93NUMPY"):
        return {"": np.load(path, mmap_mode="r")}
    if head.startswith(b"PK"):
        with np.load(path) as archive:
            check_unpacked(path, sum(_claimed_bytes(archive.zip, entry) for entry in archive.zip.infolist()))
            large = {entry.filename[:-4]: entry for entry in archive.zip.infolist() if entry.file_size > _LOADED_BYTES}
            return {
                name: _unpacked(path, archive.zip, large[name]) if name in large else archive[name] for name in archive
            }
    if head.startswith(b"MATLAB 7.3"):
        return variables_of(open_hdf5(path))
    from scipy.io import loadmat, matlab

    try:
        return loadmat(path, simplify_cells=True)
    except (matlab.MatReadError, IndexError, TypeError) as error:
        raise ValueError(error) from None


def _signals(path: Path, groups: dict[str, dict]) -> Iterator[Signal]:
    if set(groups[""]) >= LABCHART:
        return labchart(path, groups[""])
    if sweeps := [group for group in groups.values() if set(group) >= CED_SIGNAL]:
        return (signal for group in sweeps for signal in ced_signal(path, group))
    return find_signals(path, groups)


def read_table(path: Path, options: SourceOptions) -> Table:
    try:
        signals = list(_signals(path, dict(groups_of(_load(path)))))
    except MemoryError:
        raise UserError(
            f"{path.name} is too large to load whole. Save its signal as .npy, which is streamed."
        ) from None
    except (*_DAMAGE, TypeError, IndexError, KeyError) as error:
        raise UserError(f"{path.name} is cut off, or is no file of plain numeric arrays: {complaint(error)}.") from None
    blocks = any(" block " in signal.column.name for signal in signals)
    return table_of(path, options, signals, simultaneous=not blocks)
