"""What a file's values show of how to read them: the step of their counts, their true rate, and their size."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..source import MISSING
from .repeats import AS_STORED, share_of_new
from .table import Table

_SENTINEL = 1e15  # instruments write such values for a missing sample
_HEADROOM = 500  # times the largest of the first values that counts must be able to hold
_FIRST_ROWS = 200_000
_WHOLE_ROWS = 1 << 21  # of a file of whole numbers, which need not be read through
_SPAN_S = 0.02  # holds a MUAP
_SPAN_SHARE = 0.05  # of such spans: one unit at 2.5 Hz fills so many, and a stray artefact does not


@dataclass(frozen=True, slots=True)
class Survey:
    scales: np.ndarray  # for each column, the counts in one of its values
    shares: list[Fraction]  # of its rows, those that are no repeats
    swings: np.ndarray  # its larger peak-to-peak values


def _are_counts(chunk: np.ndarray) -> bool:
    return chunk.dtype.kind in "iu" and chunk.dtype.itemsize <= 4 and chunk.dtype != np.uint32


def _swings(values: np.ndarray, span: int) -> np.ndarray:
    """For each column, the peak-to-peak value of each span."""
    whole = np.ascontiguousarray(values[: len(values) // span * span].T, np.float32)
    whole = np.where(whole == MISSING, 0, whole)
    return np.ptp(whole.reshape(values.shape[1], -1, span), axis=2)


def _scales(first: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """A power of ten, as fine as leaves headroom.

    The first values set it, unless the rest of the file would not fit: a start can be quiet, or at a rail.
    """
    largest = np.where((usual > _HEADROOM / 10 * first) | (first == 0), usual, first)
    return 10 ** np.floor(np.log10(2**31 / _HEADROOM / np.where(largest > 0, largest, largest.max() or 1)))


def survey(path: Path, table: Table, columns: list[int], rate_hz: float) -> Survey:
    first, usual, whole, seen = np.zeros(len(columns)), np.zeros(len(columns)), True, 0
    shares, longest, swings = [AS_STORED] * len(columns), 0, []
    for chunk in table.read(columns):
        if not isinstance(chunk, np.ndarray) or not len(chunk):
            continue
        if seen <= _FIRST_ROWS and len(chunk) > longest:
            shares, longest = [share_of_new(values) for values in chunk.T], len(chunk)
        if not _are_counts(chunk):
            chunk = chunk[(np.abs(chunk, dtype=float) < _SENTINEL).all(axis=1)]
            if not len(sizes := np.abs(chunk, dtype=float)):
                continue
            if seen <= _FIRST_ROWS or not first.any():
                first = np.maximum(first, sizes.max(axis=0))
            usual = np.maximum(usual, np.quantile(sizes, 0.999, axis=0, method="lower"))
            whole = whole and bool((sizes == np.round(sizes)).all())
        swings.append(_swings(chunk, max(2, round(_SPAN_S * rate_hz))))
        seen += len(chunk)
        if whole and _are_counts(chunk) and seen > _WHOLE_ROWS:
            break
    if not seen:
        raise UserError(f"{path.name} holds no samples.")
    as_they_are = whole and max(first.max(), usual.max()) < 2**31 - 1
    spans = np.hstack([np.zeros((len(columns), 1), np.float32), *swings])
    scales = np.ones(len(columns)) if as_they_are else _scales(first, usual)
    return Survey(scales, shares, np.quantile(spans, 1 - _SPAN_SHARE, axis=1))
