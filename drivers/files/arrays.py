"""NumPy and MATLAB files: numeric variables as channels, and a scalar with a telling name as the rate."""

import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..source import SourceOptions, UserError
from .table import Chunk, Column, Table, check_channels

_RATE = re.compile(r"(fs|sr|srate|rate|s?freq|(sampl(e|ing))_?(rate|freq(uency)?))(_?hz)?", re.IGNORECASE)
_TIME = re.compile(r"t|times?|time_?s|timestamps?", re.IGNORECASE)
_ROWS = 1 << 16
_SHORTEST = 100  # a shorter vector is not a signal


def _flatten(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping) and prefix.count(".") < 4 and not name.startswith("#"):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith(("__", "#")):
            value = value if hasattr(value, "dtype") else np.asarray(value) if np.isscalar(value) else None
            if value is not None and value.dtype.kind in "iuf" and value.ndim <= 2:
                yield prefix + name, value


def _load(path: Path) -> Mapping[str, Any]:
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"\x93NUMPY"):
        return {"": np.load(path, mmap_mode="r")}
    if head.startswith(b"PK"):
        with np.load(path) as archive:
            return dict(archive)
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
        variables = dict(_flatten(_load(path)))
    except (
        ValueError,
        EOFError,
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        SyntaxError,
        tokenize.TokenError,
        TypeError,
    ) as error:
        raise UserError(f"{path.name} is cut off, or is not a file of plain numeric arrays ({error}).") from None
    rate_hz, signals = None, []
    for name, value in variables.items():
        short = name.rpartition(".")[2]
        if value.size == 1 and _RATE.fullmatch(short):
            rate_hz = float(np.asarray(value).item())
        elif value.size >= _SHORTEST and _TIME.fullmatch(short):
            times = np.asarray(value).ravel()
            rate_hz = rate_hz or (round((len(times) - 1) / float(np.ptp(times)), 3) if np.ptp(times) else None)
        elif value.ndim and max(value.shape) >= _SHORTEST:
            count = min(value.shape) if value.ndim == 2 else 1
            check_channels(path, count)
            signals += [(f"{name} {k + 1}".strip() if count > 1 or not name else name, value, k) for k in range(count)]
    if not signals:
        raise UserError(f"{path.name} holds no numeric array of one or two dimensions that could be a signal.")

    def rows(value: Any, k: int, start: int, end: int) -> np.ndarray:
        return (
            value[start:end]
            if value.ndim == 1
            else value[start:end, k]
            if value.shape[0] >= value.shape[1]
            else value[k, start:end]
        )

    def read(columns: list[int]) -> Iterator[Chunk]:
        lengths = {max(signals[k][1].shape) for k in columns}
        if len(lengths) > 1:
            raise UserError(f"The chosen arrays of {path.name} differ in length. Choose one with --channels.")
        for start in range(0, lengths.pop(), _ROWS):
            yield np.column_stack([rows(signals[k][1], signals[k][2], start, start + _ROWS) for k in columns])

    return Table([Column(name, rate_hz, length=max(value.shape)) for name, value, _ in signals], read)
