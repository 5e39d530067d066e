"""The text export of Natus's EMG machines: settings, then each sweep as one long list."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..source import millivolts
from .evidence import Claim, settle
from .headings import NUMBER, number_of
from .table import Chunk, Column, Table, cut_off

SWEEP = re.compile(r"^([\w ]*Data)\((\w+)\)<(\d+)>=", re.M)


def _last_setting(text: str, name: str) -> float:
    found = re.findall(rf"^{re.escape(name)}=({NUMBER})", text, re.M)
    return number_of(found[-1]) if found else 0.0


def read_sweeps(path: Path, text: str) -> Table:
    columns, sweeps = [], []
    for found in SWEEP.finditer(text):
        count, listed = int(found[3]), re.compile(r"[-+\d.,eE/\s]*?(?=\n[^-\d]|\Z)").match(text, found.end())
        cells = re.findall(r"[^,/\s]+", listed[0] if listed else "")
        if len(cells) == 2 * count:  # with decimal commas
            cells = [f"{whole}.{part}" for whole, part in zip(cells[::2], cells[1::2], strict=True)]
        if len(cells) != count:
            raise cut_off(path, len(cells), count)
        try:
            sweeps.append(np.array(cells, float))
        except ValueError:
            raise UserError(f"Sweep {len(sweeps) + 1} of {path.name} holds something that is not a number.") from None
        above = text[: found.start()]
        key = "Subsampled(kHz)" if _last_setting(above, "Subsampled(kHz)") else "Sampling Frequency(kHz)"
        claims = [Claim(1000 * _last_setting(above, key), f"its line `{key}`")]
        if found[1].startswith("Sweep") and (duration_ms := _last_setting(above, "Sweep Duration(ms)")):
            claims.append(Claim(1000 * count / duration_ms, "the sweep's duration"))
        mv, name = millivolts(found[2]), f"{' '.join(found[1].split())} {len(sweeps)}"
        columns.append(Column.at_rate(settle(claims), name, per_mv=1 / mv if mv else None, length=count))

    def read(chosen: list[int]) -> Iterator[Chunk]:
        if len({len(sweeps[k]) for k in chosen}) > 1:
            raise UserError(f"The chosen sweeps of {path.name} differ in length. Choose one with --channels.")
        yield np.column_stack([sweeps[k] for k in chosen])

    return Table(columns, read, simultaneous=False)
