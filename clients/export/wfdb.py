"""One WFDB record, with the discharges in an MIT annotation file (.mu): a note each, whose text is the unit."""

import re
from pathlib import Path

import numpy as np
import wfdb

from ...daemon.storage.writer import wfdb_header
from ...errors import UserError
from .samples import Stretch

_NOTE = '"'  # the symbol of a comment


def write(stretch: Stretch, path: Path) -> None:
    if not re.fullmatch(r"[\w-]+", path.stem, re.ASCII):
        raise UserError("A WFDB record's name may hold only letters, digits, - and _. Choose another --out.")
    bits, length = 16 if stretch.largest_counts(spare_lowest=True).max() < 2**15 else 32, 0
    firsts, sums = np.zeros((2, len(stretch.capture.info.channels)), np.int64)
    with path.with_suffix(".dat").open("xb") as file:
        for counts in stretch.filled(-(1 << bits - 1)):
            file.write(counts.astype(f"<i{bits // 8}").tobytes())
            firsts, sums = firsts if length else counts[0], sums + counts.sum(axis=0, dtype=np.int64)
            length += len(counts)
    checks = list(zip(firsts.tolist(), sums.astype(np.int16).tolist(), strict=True))
    comments: dict[str, object] = {
        f"{notice.kind} {k} at {notice.time_s:.4f} s" + (f" to {notice.end_s:.4f} s" if notice.end_s else ""): " ".join(
            notice.text.split()
        )
        for k, notice in enumerate(stretch.notices(), 1)
        if notice.kind in ("marker", "muscle")
    }
    path.write_text(
        wfdb_header(path.stem, stretch.capture.info, bits, length, stretch.began, comments, checks), "utf-8"
    )
    firings = stretch.firings()
    firings = firings[firings["unit"] > 0]
    samples = np.round(firings["time_s"] * stretch.capture.info.rate_hz).astype(int).clip(1)  # notes at 0 define terms
    units = firings["unit"].astype(str).tolist()
    if units:
        invalid = np.isin(firings["unit"], [n for n, unit in stretch.capture.units.items() if not unit.valid]).astype(
            int
        )
        wfdb.wrann(path.stem, "mu", samples, [_NOTE] * len(units), invalid, aux_note=units, write_dir=str(path.parent))
    else:
        path.with_suffix(".mu").write_bytes(bytes(2))  # only the end mark, which the library does not write alone
