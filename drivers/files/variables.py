"""Signals among named arrays: long ones are channels, and the variables beside them give rate, unit and names."""

import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import UserError
from ..clocks import Clock, find_clock
from ..pacing import length_of
from ..source import Gap, Marker, SourceOptions, millivolts
from .choice import role_of
from .clock import keeps_count, rate_claim, with_jumps
from .evidence import IMPLIED, SECONDS, Claim, names_a_rate, names_an_interval, settle
from .headings import Heading, heading_of
from .table import Chunk, Column, Table, check_channels, interrupted

ROWS = 1 << 16
_TIME = re.compile(r"(?:t|times?|timestamps?)(?:_?(s|ms|us))?", re.IGNORECASE)
_SHORTEST = 100  # a shorter vector is not a signal
_DEEPEST = 12  # structs within structs

Group = Mapping[str, Any]


class Vector(NamedTuple):
    array: Any
    k: int = 0  # which of a matrix's

    def __call__(self, start: int, end: int) -> np.ndarray:
        if self.array.ndim == 1:
            return self.array[start:end]
        tall = self.array.shape[0] >= self.array.shape[1]
        return self.array[start:end, self.k] if tall else self.array[self.k, start:end]


class Signal(NamedTuple):
    column: Column
    values: Vector
    times: tuple[Vector, Clock] | None = None
    news: tuple[tuple[int, Chunk], ...] = ()  # gaps and markers, by row; only without `times`
    markers: tuple[Marker, ...] = ()  # with their own times
    invalid_s: np.ndarray = np.zeros((0, 2))  # the start and end of each stretch that the file says is no signal


def _members(value: Any) -> Group | None:
    """Of a struct. A cell array, or an array of structs, is one whose members are numbered; unless it holds words."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        cells = value if isinstance(value, list) else list(np.ravel(value))
        if any(not isinstance(cell, str) and np.size(cell) for cell in cells):
            return {str(k): cell for k, cell in enumerate(cells, 1)}
    return None


def groups_of(variables: Group, prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """The file's own variables, then each struct's."""
    named = {name: value for name, value in variables.items() if not name.startswith(("__", "#"))}
    yield prefix, {name: np.asarray(value) if np.isscalar(value) else value for name, value in named.items()}
    for name, value in named.items():
        if (members := _members(value)) and prefix.count(".") < _DEEPEST:
            yield from groups_of(members, f"{prefix}{name}.")


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "iuf" and value.ndim <= 2


def words_of(group: Group, *names: str) -> list[str]:
    """Of the first of these variables that holds any."""
    lowered = {name.lower(): value for name, value in group.items()}
    for name in names:
        value = lowered.get(name)
        if value is not None and _members(value) is None and not _is_numeric(value):
            return [str(word).strip() if np.size(word) else "" for word in np.ravel(np.asarray(value, object))]
    return []


def _claims(prefix: str, group: Group) -> Iterator[Claim]:
    for name, value in group.items():
        if _is_numeric(value) and value.size == 1 and (number := float(np.asarray(value).item())):
            where, said = f"its variable `{prefix}{name}`", [*words_of(group, f"{name}_units"), name.rpartition("_")[2]]
            if (strength := names_a_rate(name)) is not None:
                yield Claim(number * (1000 if name.lower().endswith("khz") else 1), where, strength)
            elif (strength := names_an_interval(name)) is not None:
                yield Claim(round(1 / (number * SECONDS.get(said[0], 1.0)), 6), where, strength)


def _headings(group: Group, count: int, alone: bool) -> list[Heading]:
    """Labels are an array's only if it is `alone` in its struct. A label may hold a unit."""
    labels = words_of(group, "labels", "label", "title", "name", "names", "channel_names", "description")
    units = words_of(group, "units", "unit")
    headings = list(map(heading_of, labels)) if alone and len(labels) == count else [Heading() for _ in range(count)]
    for k, heading in enumerate(headings):
        heading.unit = units[k % len(units)] if len(units) in (1, count) else heading.unit
    return headings


def _spike2_scale(group: Group, mv: float | None) -> dict[str, Any]:
    """Spike2 may export whole counts. A value in its unit is then count × scale + offset."""
    scale, offset = (float(np.ravel(group.get(name, 0))[0]) for name in ("scale", "offset"))
    return {"per_mv": 1 / scale / mv if mv else None, "zero": -offset / scale, "scale": 1 / scale} if scale else {}


def find_signals(path: Path, groups: dict[str, dict[str, Any]]) -> Iterator[Signal]:
    long = [
        (prefix, name, value)
        for prefix, group in groups.items()
        for name, value in group.items()
        if _is_numeric(value) and value.ndim and max(value.shape) >= _SHORTEST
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
        vectors = [Vector(array, k) for k in range(count)]
        counts = [count > 1 and keeps_count(np.asarray(vector(0, ROWS), float)) for vector in vectors]
        keepers = [
            (Vector(value), f"its variable `{other}{key}`", SECONDS.get((found[1] or "").lower()))
            for other, key, value in long
            if (found := _TIME.fullmatch(key)) and value.size == length and prefix.startswith(other)
        ][-1:] + [(vectors[0], "its first column", None)] * counts[0]
        times = None
        for vector, where, seconds in keepers[:1]:
            if clock := find_clock(np.asarray(vector(0, ROWS), float)):
                times = (vector, clock)
                claims += [rate_claim(clock, seconds, where)] * (abs(clock.step - 1) > 1e-9 or seconds is not None)
        alone = sum(other == prefix and not _TIME.fullmatch(key) for other, key, _ in long) == 1
        for k, heading in enumerate(_headings(group, count, alone)):
            plain = f"{prefix}{name} {k + 1}".strip() if count > 1 or not name else prefix + name
            mv = millivolts(heading.unit)
            spare = counts[k] or role_of(heading.name or name, bool(mv))["spare"]
            about = {"per_mv": 1 / mv if mv else None, "length": None if times else length, "spare": spare}
            about |= _spike2_scale(group, mv) if name == "values" and array.dtype.kind == "i" else {}
            yield Signal(Column.at_rate(settle(claims), plain, alias=heading.name, **about), vectors[k], times)


def _without(chunks: Iterator[Chunk], stretches: np.ndarray) -> Iterator[Chunk]:
    """With a gap in place of each stretch, which is given by its first sample and the one after its last."""
    position = 0
    for chunk in chunks:
        start, position = position, position + length_of(chunk)
        inside = stretches[(stretches[:, 0] < position) & (stretches[:, 1] > start)] - start
        if not (isinstance(chunk, np.ndarray) and len(inside)):
            yield chunk
            continue
        invalid = np.zeros(len(chunk), bool)
        for low, high in np.clip(inside, 0, len(chunk)).astype(int).tolist():
            invalid[low:high] = True
        for low, high in itertools.pairwise([0, *(np.flatnonzero(np.diff(invalid)) + 1).tolist(), len(chunk)]):
            yield Gap(high - low, "the file marks this time as invalid") if invalid[low] else chunk[low:high]


def table_of(path: Path, options: SourceOptions, signals: list[Signal], **about: Any) -> Table:
    if not signals:
        raise UserError(f"{path.name} holds no numeric array of one or two dimensions that could be a signal.")

    def read(columns: list[int]) -> Iterator[Chunk]:
        first, vectors = signals[columns[0]], [signals[k].values for k in columns]
        if len(lengths := {max(vector.array.shape) for vector in vectors}) > 1:
            raise UserError(f"The chosen arrays of {path.name} differ in length. Choose one with --channels.")
        vectors += [first.times[0]] if first.times else []
        chunks = (np.column_stack([v(at, at + ROWS) for v in vectors]) for at in range(0, lengths.pop(), ROWS))
        rate_hz = options.rate_hz or first.column.rate_hz or 1.0
        if first.times is None:
            pieces = interrupted(chunks, first.news)
        else:
            pieces = with_jumps(path, (chunk.astype(float) for chunk in chunks), first.times[1], rate_hz)
        yield from first.markers
        yield from _without(pieces, np.round(first.invalid_s * (first.column.rate_hz or rate_hz)))

    return Table([signal.column for signal in signals], read, **about)
