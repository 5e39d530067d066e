"""A channel that was sampled more slowly than its file's rows, and was stored by repeating each sample."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..source import Gap
from .table import Chunk

AS_STORED = Fraction(1)
_LONGEST_CYCLE = 200  # rows: 200 kHz over 1 kHz
_LEAST_CHANGES = 50  # at each place in the cycle, so that a place with none is no accident
_LEAST_LEVELS = 8  # a square wave or a switch also changes only at set places
_STRAYS = 0.1  # share of the changes that may be out of place in a chunk, where rows went missing unnoticed


def _changes(values: np.ndarray) -> np.ndarray:
    """The rows that differ from the one before."""
    return np.flatnonzero((np.abs(np.diff(values.astype(float), axis=0)) > 0).any(axis=1)) + 1


def _cycle(share: Fraction) -> np.ndarray:
    """For each row of a cycle, whether it holds a new sample."""
    return np.arange(share.denominator) * share.numerator % share.denominator < share.numerator


def _fit(changes: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """How many of the changes are in place, for each row at which the cycle might start."""
    counts = np.bincount(changes % len(cycle), minlength=len(cycle))
    return np.array([counts @ np.roll(cycle, start) for start in range(len(cycle))])


def share_of_new(values: np.ndarray) -> Fraction:
    """Of one channel's rows, those that are new samples: 1/5 if each comes five times, 2/5 for 4 kHz in 10 kHz."""
    changes = _changes(values[:, None])
    if len(changes) < _LEAST_CHANGES or (np.diff(changes) == 1).any() or len(np.unique(values)) < _LEAST_LEVELS:
        return AS_STORED
    shares = [AS_STORED]
    for rows in range(2, _LONGEST_CYCLE + 1):
        share = Fraction(places := len(np.unique(changes % rows)), rows)
        enough = len(changes) >= _LEAST_CHANGES * places
        if enough and share < min(shares) and _fit(changes, _cycle(share)).max() == len(changes):
            shares.append(share)
    return min(shares)


def without_repeats(path: Path, chunks: Iterable[Chunk], share: Fraction) -> Iterator[Chunk]:
    cycle, row, start = _cycle(share), 0, 0
    for chunk in chunks:
        if isinstance(chunk, np.ndarray):
            changes = _changes(chunk) + row
            fits = _fit(changes, cycle)
            if fits.max() < (1 - _STRAYS) * len(changes):
                raise UserError(f"{path.name} changes its true rate near row {row}. Save each rate as its own file.")
            start = start if fits[start] == fits.max() else int(fits.argmax())  # a new block starts its own cycle
            yield chunk[cycle[(row - start + np.arange(len(chunk))) % len(cycle)]]
            row += len(chunk)
        elif isinstance(chunk, Gap):
            yield Gap(max(1, round(chunk.samples * share)), chunk.reason)
            row += chunk.samples
        else:
            yield chunk
