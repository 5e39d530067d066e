"""Headerless binary files, with the layout given as TYPE[,CHANNELS[,HEADER_BYTES]]."""

import re
from pathlib import Path

from ...errors import UserError
from ..source import SourceOptions
from .table import Column, Table, check_channels, read_frames

_TYPES = {"int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2", "int24": "i3", "int32": "i4"}
_TYPES |= {"float32": "f4", "float64": "f8"}


def read_table(path: Path, options: SourceOptions) -> Table:
    layout = re.fullmatch(r"([a-z]+\d+)(le|be)?(?:,(\d+))?(?:,(\d+))?", options.raw or "")
    if not layout or layout[1] not in _TYPES:
        raise UserError(
            f"--raw is TYPE[,CHANNELS[,HEADER_BYTES]], as in int16,2 or int16be,1,512. Types: {', '.join(_TYPES)}."
        )
    kind, channels, offset = (
        (">" if layout[2] == "be" else "<") + _TYPES[layout[1]],
        int(layout[3] or 1),
        int(layout[4] or 0),
    )
    check_channels(path, channels)
    frames, spare = divmod(max(0, path.stat().st_size - offset), channels * int(kind[2:]))
    notes = (f"{path.name} ends with {spare} bytes that are not a whole sample. Check --raw.",) * (spare > 0)
    columns = [Column(str(k + 1), length=frames) for k in range(channels)]
    return Table(columns, lambda chosen: read_frames(path, offset, frames, channels, kind, chosen), notes=notes)
