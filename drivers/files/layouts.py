"""Programs whose MATLAB exports arrange their signal in a way of their own."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..source import Marker, millivolts
from .table import Chunk, Column, pause
from .variables import Group, Signal, Vector, words_of

LABCHART = {"data", "datastart", "dataend", "samplerate", "titles"}
CED_SIGNAL = {"values", "interval", "points", "frames", "chaninfo"}


def _comments(group: Group, block: int) -> tuple[Marker, ...]:
    """A row of `com` is a comment's channel, block, tick and type, and its row of `comtext`."""
    texts, table = words_of(group, "comtext"), np.reshape(group.get("com", ()), (-1, 5))
    ticks_hz = np.ravel(group.get("tickrate", group["samplerate"]))
    rows = table[table[:, 1] == block + 1].tolist() if texts else []
    return tuple(Marker(texts[int(text) - 1], tick / float(ticks_hz[block])) for _, _, tick, _, text in rows)


def labchart(path: Path, group: Group) -> Iterator[Signal]:
    """One vector holds every block of every channel, end to end."""
    titles, units, data = words_of(group, "titles"), words_of(group, "unittext"), np.ravel(group["data"])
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
        column = Column(name, float(rates[k, block]), 1 / mv if mv else None, length=len(values))
        yield Signal(column, Vector(values), markers=_comments(group, block))


def _field(structs: Any, name: str) -> list[Any]:
    """Of each of an array of structs, which each version of MATLAB's files gives in another form."""
    if isinstance(structs, Mapping):
        value = structs.get(name, [])
        return value if isinstance(value, list) else [value]
    return [each.get(name, "") for each in structs]


def ced_signal(path: Path, group: Group) -> Iterator[Signal]:
    """Sweeps, as points by channels by frames. They are laid out at the times when they were taken."""
    points, frames = (int(np.asarray(group[name]).item()) for name in ("points", "frames"))
    rate_hz = round(1 / float(np.asarray(group["interval"]).item()), 6)
    sweeps = np.reshape(group["values"], (points, -1, frames))
    starts_s = [float(np.asarray(start).item()) for start in _field(group.get("frameinfo", []), "start")]
    news: list[tuple[int, Chunk]] = []
    for frame in range(frames):
        if frame:
            known = len(starts_s) == frames
            missing = round((starts_s[frame] - starts_s[frame - 1]) * rate_hz) - points if known else None
            news += [(frame * points, piece) for piece in pause(missing, rate_hz, "between two sweeps")]
        news.append((frame * points, Marker(f"Sweep {frame + 1}")))
    about = zip(_field(group["chaninfo"], "title"), _field(group["chaninfo"], "units"), strict=True)
    for k, (title, unit) in enumerate(about):
        mv = millivolts(str(unit)) if np.size(unit) else None
        column = Column(str(title) if np.size(title) else str(k + 1), rate_hz, 1 / mv if mv else None)
        yield Signal(column, Vector(sweeps[:, k].T.ravel()), news=tuple(news))
