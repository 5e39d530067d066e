"""XDF, as LabRecorder writes it, through pyxdf."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..lsl import JUMP_S, channel_scale, lasting_jumps
from ..source import Gap, Marker, SourceOptions
from .choice import role_of
from .table import Chunk, Column, Table, check_channels, interrupted

_ROWS = 1 << 16


class _Complaints(logging.Handler):
    """pyxdf logs damage and goes on."""

    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        self.seen |= record.levelno >= logging.ERROR


def _field(node: Any, *names: str) -> Any:
    """pyxdf gives each XML element as a list."""
    for name in names:
        node = (node.get(name) or [None])[0] if node else None
    return node or ""


def _columns(stream: Any, qualified: bool) -> Iterator[Column]:
    info = stream["info"]
    described = (_field(info, "desc", "channels") or {}).get("channel", [])
    for k in range(stream["time_series"].shape[1]):
        entry = described[k] if k < len(described) else None
        label = _field(entry, "label") or str(k + 1)
        name = f"{_field(info, 'name')} {label}" if qualified else label
        mv = channel_scale(_field(entry, "unit"), _field(entry, "scaling_factor"))
        rate_hz = float(_field(info, "nominal_srate"))
        yield Column(name, rate_hz, 1 / mv if mv else None, **role_of(label, bool(mv)))


def read_xdf(pyxdf: Any, path: Path, options: SourceOptions) -> Table:
    logger, complaints = logging.getLogger("pyxdf"), _Complaints()
    logger.addHandler(complaints)
    logger.propagate = False
    try:  # its smoothing of the time stamps would hide a loss of under a second
        streams = [each for each in pyxdf.load_xdf(str(path), dejitter_timestamps=False)[0] if len(each["time_stamps"])]
    finally:
        logger.removeHandler(complaints)
    irregular = [s for s in streams if _field(s["info"], "channel_format") == "string"]
    irregular += [s for s in streams if not float(_field(s["info"], "nominal_srate") or 0)]
    irregular = list({id(stream): stream for stream in irregular}.values())
    signals = [stream for stream in streams if not any(stream is other for other in irregular)]
    if not signals:
        raise UserError(f"{path.name} holds no regularly sampled stream.")
    places = [(stream, k) for stream in signals for k in range(stream["time_series"].shape[1])]
    check_channels(path, len(places))
    columns = [column for stream in signals for column in _columns(stream, len(signals) > 1)]

    def read(chosen: list[int]) -> Iterator[Chunk]:
        stream, wanted = places[chosen[0]][0], [places[k][1] for k in chosen]
        if any(places[k][0] is not stream for k in chosen):
            raise UserError(f"The chosen channels of {path.name} are of two streams. Choose one with --channels.")
        stamps, rate_hz = stream["time_stamps"], columns[chosen[0]].rate_hz or 1.0
        news: list[tuple[int, Chunk]] = [
            (row + 1, Gap(missing, "the stream skipped samples")) for row, missing in lasting_jumps(stamps, rate_hz)
        ]
        # A marker goes by the nearest sample's stamp, since the true rate differs from the stated one.
        rising = np.maximum.accumulate(stamps)
        for other in irregular:
            for stamp, values in zip(other["time_stamps"], other["time_series"], strict=True):
                if stamps[0] - JUMP_S <= stamp <= stamps[-1]:
                    news.append(
                        (int(np.searchsorted(rising, stamp - 0.5 / rate_hz)), Marker(" ".join(map(str, values))))
                    )
        blocks = (stream["time_series"][at : at + _ROWS, wanted] for at in range(0, len(stamps), _ROWS))
        return interrupted(blocks, news)

    notes = (f"{path.name} is damaged or cut off. What could be read of it is.",) * complaints.seen
    return Table(columns, read, notes=notes)
